"""Step traces as CSV: one row a step, written as the episodes end."""

import csv
import os
from typing import Any, TextIO

import numpy as np
from numpy.typing import NDArray

from safe_shield.agents.policies.episodes import Episode
from safe_shield.errors import InputError
from safe_shield.filters import Shield

FORMAT_VERSION = 1
_ESCAPED = ("=", "+", "-", "@", "\t", "\r", "\n", " ", "'")  # A spreadsheet reads a formula after one of these.
_PER_BARRIER = ("slack", "cbf_active")
_PER_STEP = (
    "clf_active",
    "lyapunov_rose",
    "intervened",
    "correction",
    "model_error",
    "status",
    "region",
    "equilibrium",
)
_TEXT = ("policy", "status", "region", "equilibrium")


def text_cell(text: str) -> str:
    """Return `text` for a CSV cell, with an apostrophe in front if a spreadsheet would run it as a formula."""
    return f"'{text}" if text.startswith(_ESCAPED) else text


class TraceWriter:
    """Writes episodes of either side to one file. Without the shield, the shield's cells are empty."""

    def __init__(self, file: TextIO, shield: Shield, policy: str, dt: float) -> None:
        self._writer, self._shield, self._dt = csv.writer(file), shield, dt
        self._policy = text_cell(policy)
        self._started = False

    def add(self, episode: Episode) -> None:
        """Append an episode's steps."""
        columns = self._columns(episode)
        if not self._started:
            self._writer.writerow(columns)
            self._started = True
        steps = len(episode.reward)
        cells = [
            (value.astype(int) if value.dtype == bool else value).tolist()
            if isinstance(value, np.ndarray)
            else [value] * steps
            for value in columns.values()
        ]
        self._writer.writerows(zip(*cells, strict=True))

    def _columns(self, episode: Episode) -> dict[str, Any]:
        system, log, steps = self._shield.system, episode.shield, np.arange(len(episode.reward))
        barriers = range(len(self._shield.barriers))
        columns: dict[str, Any] = {
            "format_version": FORMAT_VERSION,
            "policy": self._policy,
            "shielded": int(log is not None),
            "episode": episode.number,
            "step": steps,
            "time": np.round(steps * self._dt, 12),
        }
        for group, names, values in (
            ("state", system.states, episode.state[:-1]),
            ("nominal", system.inputs, episode.nominal),
            ("action", system.inputs, episode.action),
            ("next_state", system.states, episode.state[1:]),
            ("barrier", barriers, episode.barrier[:-1]),
        ):
            columns |= {f"{group}.{name}": values[:, i] for i, name in enumerate(names)}
        columns |= {
            "lyapunov": "" if self._shield.lyapunov is None else episode.lyapunov[:-1],
            "reward": episode.reward,
            "cost": episode.cost,
            "diverged": episode.diverged,
        }
        columns |= {f"{key}.{k}": "" if log is None else log[key][:, k] for key in _PER_BARRIER for k in barriers}
        return columns | {key: "" if log is None else log[key] for key in _PER_STEP}


def read_trace(path: str | os.PathLike[str]) -> dict[str, NDArray[Any]]:
    """Return a trace's columns by name: text for the policy, status, region and equilibrium, and otherwise floats.

    An empty number is NaN.
    """
    try:
        with open(path, newline="", encoding="utf-8-sig") as file:
            header, *rows = filter(None, csv.reader(file))
        cells = dict(zip(header, zip(*rows, strict=True), strict=True))
        if (versions := set(cells["format_version"])) == {str(FORMAT_VERSION)}:
            return {
                name: np.array([c.removeprefix("'") if name in _TEXT else float(c or "nan") for c in column])
                for name, column in cells.items()
            }
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}.") from None
    except (ValueError, KeyError, csv.Error):
        raise InputError(f"{path} is not a whole trace. Give the trace.csv that evaluate wrote.") from None
    raise InputError(
        f"{path}: this release reads trace format {FORMAT_VERSION}, not {max(versions)}. Upgrade safe-shield."
    )
