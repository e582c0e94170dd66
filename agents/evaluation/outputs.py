"""The files of an evaluation. They are all written or none is, and none replaces another file."""

import contextlib
import errno
import json
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from safe_shield.agents.evaluation.report import Evaluation
from safe_shield.agents.evaluation.scene import Scene, Timeline
from safe_shield.agents.evaluation.traces import TraceWriter
from safe_shield.agents.policies.episodes import Episode
from safe_shield.core.files import output_folder, write_new
from safe_shield.errors import InputError
from safe_shield.filters import ModelShield, SafetyFilter

FILES = {"report": "report.json", "trace": "trace.csv", "picture": "trajectories.png", "gif": "episodes.gif"}
DRAWN = 20  # The picture shows this many of the first episodes of each side,
DRAWN_UNSAFE = 5  # and this many later ones that have a violation.
_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


class Outputs:
    """Takes the episodes as they end. With no folder, it keeps nothing."""

    def __init__(self, out: str | os.PathLike[str] | None, *, trace: bool, gif: bool) -> None:
        if out is None and gif:
            raise InputError("gif: it needs a folder to go in. Give out (--out on the command line).")
        wanted = {"trace": trace, "gif": gif}
        self.paths: dict[str, Path] = {}
        if out is not None:
            # Even a file that is not wanted must be absent: it would pass for a part of this evaluation.
            folder = output_folder(out, FILES.values())
            self.paths = {kind: folder / name for kind, name in FILES.items() if wanted.get(kind, True)}
        self._drawn: dict[bool, list[Episode]] = {}
        self._written: list[Path] = []
        self._trace: TraceWriter | None = None

    @contextlib.contextmanager
    def recording(self, shield: SafetyFilter, policy: str, dt: float) -> Iterator[None]:
        """Open the trace before the first episode, and take back what was written if the evaluation fails."""
        try:
            with contextlib.ExitStack() as stack:
                if "trace" in self.paths:
                    path = self._write("trace", "")
                    self._file = stack.enter_context(path.open("a", newline="", encoding="utf-8", errors="replace"))
                    self._trace = TraceWriter(self._file, shield, policy, dt)
                yield
        except BaseException as error:
            for path in self._written:
                path.unlink(missing_ok=True)
            if isinstance(error, OSError) and self._trace is not None and error.errno in _FULL:
                raise InputError(
                    f"cannot write {self.paths['trace']}: {error.strerror}. Make room, or skip the trace."
                ) from error
            raise

    def add(self, episode: Episode) -> None:
        """Trace an episode, and keep it if it is to be drawn."""
        if self._trace is not None:
            self._trace.add(episode)
            self._file.flush()
        if self.paths:
            drawn = self._drawn.setdefault(episode.shield is not None, [])
            if len(drawn) < (DRAWN + DRAWN_UNSAFE if episode.violation.any() else DRAWN):
                drawn.append(episode)

    def finish(self, result: Evaluation, shield: SafetyFilter, raw_env: Any, plane: list[int]) -> None:
        """Write the pictures, and last the report."""
        if not self.paths:
            return
        from safe_shield.agents.evaluation.animation import animation
        from safe_shield.agents.evaluation.plots import picture
        from safe_shield.agents.evaluation.timeline import timeline

        if isinstance(shield, ModelShield):
            scene = Scene(shield, raw_env, result, self._drawn, plane)
            self._write("picture", picture(scene))
            if "gif" in self.paths:
                self._write("gif", animation(scene))
        else:
            self._write("picture", timeline(Timeline(result, self._drawn), shield))
        self._write("report", json.dumps(result.as_dict(), indent=2, allow_nan=False) + "\n")

    def _write(self, kind: str, content: str | bytes) -> Path:
        self._written.append(write_new(self.paths[kind], content))
        return self.paths[kind]
