"""Step traces as CSV: one row a step, written as the episodes end."""

import csv
import os
from typing import Any, TextIO

import numpy as np
from numpy.typing import NDArray

from safe_shield.agents.policies.episodes import Episode, avoids_termination
from safe_shield.envs.fitting.recordings import TRACE_VERSION
from safe_shield.errors import InputError
from safe_shield.filters import SafetyFilter, Shield
from safe_shield.filters.protocol import declared

FORMAT_VERSION = TRACE_VERSION  # `fit` reads traces too, and its layer cannot import this one.
_ESCAPED = ("=", "+", "-", "@", "\t", "\r", "\n", " ", "'")  # A spreadsheet reads a formula after one of these.
_SHOWN = ("action", "nominal", "barrier", "lyapunov", "violation", "cost")  # Other columns hold these already.
_COMMON = ("intervened", "correction", "status", "safe")
# The QP's fields, in order. They have their columns even without the shield, the first two one for each barrier.
_PER_BARRIER = ("slack", "cbf_active")
_QP = (
    "clf_active",
    "lyapunov_rose",
    "intervened",
    "correction",
    "model_error",
    "status",
    "region",
    "equilibrium",
    "beyond_model",
)
_TEXT = ("policy", "status", "region", "equilibrium")


def text_cell(text: str) -> str:
    """Return `text` for a CSV cell, with an apostrophe in front if a spreadsheet would run it as a formula."""
    return f"'{text}" if text.startswith(_ESCAPED) else text


class TraceWriter:
    """Writes episodes of either side to one file. Without the shield, the shield's cells are empty."""

    def __init__(self, file: TextIO, shield: SafetyFilter, policy: str, dt: float) -> None:
        self._writer, self._shield, self._dt = csv.writer(file), shield, dt
        self._policy = text_cell(policy)
        self._header: list[str] = []

    def add(self, episode: Episode) -> None:
        """Append an episode's steps."""
        columns = self._columns(episode)
        if not self._header:
            self._header = list(columns)
            self._writer.writerow(map(text_cell, columns))
        steps = len(episode.reward)
        cells = [
            (value.astype(int) if value.dtype == bool else value).tolist()
            if isinstance(value, np.ndarray)
            else [value] * steps
            for value in (columns.get(name, "") for name in self._header)
        ]
        self._writer.writerows(zip(*cells, strict=True))

    def _columns(self, episode: Episode) -> dict[str, Any]:
        shield, log, steps = self._shield, episode.shield, np.arange(len(episode.reward))
        states = declared(shield, "states") or [f"obs{i}" for i in range(episode.state.shape[1])]
        inputs: Any = declared(shield, "inputs") or range(episode.action.shape[1])
        barriers, is_qp = range(episode.barrier.shape[1]), isinstance(shield, Shield)
        columns: dict[str, Any] = {
            "format_version": FORMAT_VERSION,
            "policy": self._policy,
            "shielded": int(log is not None),
            "episode": episode.number,
            "step": steps,
            "time": np.round(steps * self._dt, 12),
        }
        for group, names, table in (
            ("state", states, episode.state[:-1]),
            ("nominal", inputs, episode.nominal),
            ("action", inputs, episode.action),
            ("next_state", states, episode.state[1:]),
            ("barrier", barriers, episode.barrier[:-1]),
        ):
            columns |= {f"{group}.{name}": table[:, i] for i, name in enumerate(names)}
        columns |= {
            "lyapunov": "" if getattr(shield, "lyapunov", None) is None or not is_qp else episode.lyapunov[:-1],
            "reward": episode.reward,
            "cost": episode.cost,
            "diverged": episode.diverged,
        }
        if is_qp:
            columns |= {f"{key}.{k}": "" for key in _PER_BARRIER for k in barriers}
        else:
            columns["violation"] = episode.violation
        if avoids_termination(shield):
            columns["fell"] = episode.fell & (steps == steps[-1])
        columns |= dict.fromkeys(_QP if is_qp else _COMMON, "")
        values: Any
        for key, values in (log or {}).items():
            if values.dtype.kind == "U" and key not in _TEXT:
                values = np.char.add("'", values)  # It marks a column as text, and is never a formula.
            if key not in _SHOWN and values.ndim == 1:
                columns[key] = values
            elif key not in _SHOWN:
                columns |= {f"{key}.{k}": column for k, column in enumerate(values.reshape(len(steps), -1).T)}
        return {name: column for name, column in columns.items() if not (is_qp and name == "safe")}


def _parsed(name: str, cells: tuple[str, ...]) -> NDArray[Any]:
    if name in _TEXT or any(cell.startswith("'") for cell in cells):
        return np.array([cell.removeprefix("'") for cell in cells])
    return np.array([float(cell or "nan") for cell in cells])


def read_trace(path: str | os.PathLike[str]) -> dict[str, NDArray[Any]]:
    """Read the `trace.csv` that `evaluate` wrote.

    Args:
        path: The file.

    Returns:
        The columns by name, each an array with an entry for each step. They include `episode`, `step`, `shielded`,
            `state.NAME`, `nominal.NAME`, `action.NAME`, `next_state.NAME`, `barrier.K`, `reward`, `cost` and the fields
            of `info["shield"]`. Columns such as `policy` and `status` are text. The others are floats, with a flag as 0
            or 1 and an empty cell as NaN.

    Raises:
        InputError: If the file cannot be read, is not a whole trace, or has a later format.

    Examples:
        >>> from safe_shield.agents import evaluate, read_trace
        >>> result = evaluate("linear", "zero", starts=[3, 3], steps=5, out="results")
        >>> read_trace(result.files["trace"])["step"].tolist()
        [0.0, 1.0, 2.0, 3.0, 4.0]
    """
    try:
        with open(path, newline="", encoding="utf-8-sig") as file:
            header, *rows = filter(None, csv.reader(file))
        cells = dict(zip(header, zip(*rows, strict=True), strict=True))
        if (versions := set(cells["format_version"])) == {str(FORMAT_VERSION)}:
            return {name: _parsed(name, column) for name, column in cells.items()}
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}.") from None
    except (ValueError, KeyError, csv.Error):
        raise InputError(f"{path} is not a whole trace. Give the trace.csv that evaluate wrote.") from None
    raise InputError(
        f"{path}: this release reads trace format {FORMAT_VERSION}, not {max(versions)}. Upgrade safe-shield."
    )
