"""One run of a sweep, in a process of its own: on this machine, or started by a dask worker.

Runs cannot share a process, since they seed the global random generators; and a crash must cost only its own run.
"""

import contextlib
import dataclasses
import importlib
import io
import json
import os
import subprocess
import sys
import tempfile
import threading
import warnings
import zipfile
from pathlib import Path
from typing import Any

from safe_shield.agents.training import runs
from safe_shield.core.files import write_atomic
from safe_shield.core.names import described

EVALUATION = "evaluation.json"
_SHOWN = 2000  # Characters of a crashed run's last output.


@dataclasses.dataclass(frozen=True)
class Job:
    """All that a run needs. `sources` holds the text of those `imports` that are the user's own single files."""

    name: str
    config: dict[str, Any]
    episodes: int
    imports: list[str]
    sources: dict[str, bytes]


def evaluation_of(folder: Path, episodes: int) -> dict[str, Any] | None:
    """Return the sweep's evaluation of a finished run, or None if it is yet to be made."""
    run = runs.load_run(folder)
    if not (episodes and run.finished and (folder / EVALUATION).exists()):
        return None
    with runs.reading(folder / EVALUATION):
        saved = runs.versioned((folder / EVALUATION).read_bytes(), folder / EVALUATION)
        return saved if (saved["episodes"], saved["trained_steps"]) == (episodes, run.summary["steps"]) else None


class Launcher:
    """Starts the processes of runs, from any thread, and can stop them all."""

    def __init__(self) -> None:
        self._processes: set[subprocess.Popen[bytes]] = set()
        self._lock, self._stopped = threading.Lock(), False

    def run(self, job: Job, folder: Path, scratch: str | None = None) -> str | None:
        """Finish the run in `folder`. Return None, or why it failed."""
        with tempfile.TemporaryDirectory(dir=scratch) as own, open(Path(own, "output"), "w+b") as output:
            for name, text in job.sources.items():
                Path(own, f"{name}.py").write_bytes(text)
            order = {"config": job.config, "episodes": job.episodes, "imports": job.imports, "folder": str(folder)}
            order["path"] = [*map(os.path.abspath, sys.path), own]
            single = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
            with self._lock:
                if self._stopped:
                    return "the sweep was stopped"
                command = [sys.executable, "-P", "-c", f"from {__name__} import main; main()"]
                process = subprocess.Popen(
                    command, stdin=subprocess.PIPE, stdout=output, stderr=output, env=single | dict(os.environ)
                )
                self._processes.add(process)
            with contextlib.suppress(BrokenPipeError), process:
                assert process.stdin is not None
                process.stdin.write(json.dumps(order).encode() + b"\n")
                process.stdin.flush()
                process.wait()
            self._processes.discard(process)
            if (status := process.wait()) == 0:
                return None
            output.seek(max(output.seek(0, os.SEEK_END) - _SHOWN, 0))
            said = output.read().decode(errors="replace").strip()
        return said if status == 1 and said else f"its process ended with status {status}. {said}".strip()

    def stop(self) -> None:
        """Kill the runs that are going, and start no more. They resume from their checkpoints."""
        with self._lock:
            self._stopped = True
            for process in list(self._processes):
                process.kill()


def run_remotely(job: Job, earlier: bytes | None) -> tuple[str | None, bytes | None]:
    """On a dask worker: finish a run, from the packed folder `earlier` if any. Return the failure and the folder."""
    import distributed

    scratch = distributed.get_worker().local_directory  # dask clears it after a worker has died.
    with tempfile.TemporaryDirectory(dir=scratch) as own:
        folder = Path(own, job.name)
        if earlier is not None:
            unpack(earlier, folder)
        failure = Launcher().run(job, folder, scratch)
        return failure, pack(folder) if (folder / runs.CONFIG).exists() else None


def pack(folder: Path) -> bytes:
    """Return a run folder as a zip."""
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", strict_timestamps=False) as archive:
        for path in sorted(folder.rglob("*")):
            if path.is_file() and not path.name.startswith("."):
                archive.write(path, path.relative_to(folder))
    return file.getvalue()


def unpack(packed: bytes, folder: Path) -> None:
    """Bring a packed run into `folder`. A new folder appears whole; in an old one, run.json changes last."""
    with tempfile.TemporaryDirectory(prefix=".arriving-", dir=folder.parent) as own:
        draft = Path(own, "run")
        with zipfile.ZipFile(io.BytesIO(packed)) as archive:
            archive.extractall(draft)
        if not folder.exists():
            draft.rename(folder)
            return
        with runs.locked(folder):
            for path in sorted(draft.rglob("*"), key=lambda path: path == draft / runs.RECORD):
                if path.is_file():
                    write_atomic(folder / path.relative_to(draft), path.read_bytes())


def main() -> None:
    """Carry out the order on standard input, and end as soon as whoever gave it has gone."""
    order = json.loads(sys.stdin.buffer.readline())
    threading.Thread(target=_end_with_parent, daemon=True).start()
    sys.path += [place for place in order["path"] if place not in sys.path]
    warnings.simplefilter("ignore")  # Only a failure's output is read, and its counts are in the run's summary.
    try:
        for module in order["imports"]:
            importlib.import_module(module)
        _finish(order["config"], Path(order["folder"]), order["episodes"])
    except Exception as error:
        sys.exit(described(error))


def _end_with_parent() -> None:
    while os.read(sys.stdin.fileno(), 1):
        pass
    os._exit(1)


def _finish(config: dict[str, Any], folder: Path, episodes: int) -> None:
    from safe_shield.agents.evaluation.api import evaluate
    from safe_shield.agents.training.api import train

    adjustable = {key: config["train"][key] for key in ("steps", "checkpoint_every")}
    run = train(config, folder, resume=True, **adjustable)
    if episodes and evaluation_of(folder, episodes) is None:
        on = evaluate(run, episodes=episodes, compare=True)
        assert on.unshielded is not None
        figures = {"format_version": runs.FORMAT_VERSION, "episodes": episodes, "trained_steps": run.summary["steps"]}
        for prefix, result in (("", on), ("unshielded_", on.unshielded)):
            figures |= {f"{prefix}return": result.mean_return, f"{prefix}violations": result.violations}
        write_atomic(folder / EVALUATION, json.dumps(figures, indent=2) + "\n")
