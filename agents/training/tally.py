"""Count what the shield did over the steps of a training, in constant memory."""

import collections
import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from safe_shield.filters import EQUILIBRIA, STATUSES

FIELDS = ("barrier", "status", "intervened", "correction", "violation")
RECENT_EPISODES = 100
_PENDING_ROWS = 4096  # Steps are summed this many at once, since each NumPy call costs more than a step of the shield.


class Tally:
    """Sums since the last row of the log (`window`), and since the start (`totals`)."""

    def __init__(self) -> None:
        self.window: dict[str, float] = collections.defaultdict(int)
        self.totals: dict[str, float] = collections.defaultdict(int)
        self.recent: collections.deque[float] = collections.deque(maxlen=RECENT_EPISODES)
        self.extras: tuple[str, ...] = ()  # Those that the shield declares.
        self.finds_rest = False  # Whether the shield tells equilibria.
        self._flags: dict[str, int] = {}  # The extras that are flags, and the number of columns of each.
        self._costs: list[NDArray[Any]] = []
        self._reports: list[Sequence[NDArray[Any]]] = []

    def add_step(self, cost: NDArray[Any], report: Mapping[str, Any] | None) -> None:
        """Take a step of all environments: their costs, and the batched `info["shield"]` if there is a shield."""
        self._costs.append(cost)
        if report is not None:
            self._reports.append([report[name] for name in FIELDS + self.extras])
            self.finds_rest = "equilibrium" in report
            if "beyond_model" in report:
                count = int(np.count_nonzero(report["beyond_model"]))
                self.window["steps_beyond_model"] += count
                self.totals["steps_beyond_model"] += count
        if len(self._costs) * len(cost) >= _PENDING_ROWS:
            self._sum_pending()

    def add_unseen(self, violations: int) -> None:
        """Take unsafe steps whose infos a wrapper outside the shield has dropped."""
        self.window["violations"] += violations
        self.totals["violations"] += violations

    def add_episode(self, plain_return: float, equilibrium: str | None) -> None:
        """Take an episode that has ended."""
        self.recent.append(plain_return)
        self.window["episodes"] += 1
        self.window["return"] += plain_return
        self.totals["episodes"] += 1
        if equilibrium is not None:
            self.window[f"equilibrium_{equilibrium}"] += 1

    def _sum_pending(self) -> None:
        if not self._costs:
            return
        window, unsafe = self.window, np.concatenate(self._costs) > 0
        counts = {"steps": len(unsafe)}
        if self._reports:
            report = dict(zip(FIELDS + self.extras, map(np.concatenate, zip(*self._reports, strict=True)), strict=True))
            unsafe |= report["violation"]
            statuses = report["status"].tolist()
            counts |= {status: statuses.count(status) for status in STATUSES}
            counts["interventions"] = int(np.count_nonzero(report["intervened"]))
            window["correction"] += float(report["correction"].sum())
            least = float(np.fmin.reduce(report["barrier"], axis=None, initial=math.inf))
            window["min_barrier"] = min(window.get("min_barrier", math.inf), least)
            for name in self.extras:
                self._sum_extra(name, report[name])
        counts["violations"] = int(np.count_nonzero(unsafe))
        for name, count in counts.items():
            window[name] += count
            self.totals[name] += count
        self._costs.clear()
        self._reports.clear()

    def _sum_extra(self, name: str, values: NDArray[Any]) -> None:
        window, columns = self.window, values.reshape(len(values), -1)
        if values.dtype == bool:
            self._flags[name] = columns.shape[1] * (values.ndim > 1)
            window[name] += int(np.count_nonzero(columns.any(axis=1)))
            for k in range(self._flags[name]):
                window[f"{name}_{k}"] += int(np.count_nonzero(columns[:, k]))
        else:
            window[name] += float(columns.sum()) / columns.shape[1]
            window[f"max_{name}"] = max(window.get(f"max_{name}", -math.inf), float(columns.max()))

    def take_row(self) -> dict[str, float | None]:
        """Return the figures since the last row, and start afresh. There must have been a step."""
        self._sum_pending()
        window, self.window = self.window, collections.defaultdict(int)
        steps, episodes = window["steps"], window["episodes"]
        row: dict[str, float | None] = {
            "episodes": episodes,
            "mean_return": window["return"] / episodes if episodes else None,
            "violations": window["violations"],
            "total_violations": self.totals["violations"],
        }
        if "interventions" not in window:
            return row
        row |= {"intervention_rate": window["interventions"] / steps, "mean_correction": window["correction"] / steps}
        for name in (name for name in self.extras if name not in self._flags):
            row |= {f"mean_{name}": window[name] / steps, f"max_{name}": window[f"max_{name}"]}
        row["min_barrier"] = window["min_barrier"] if math.isfinite(window["min_barrier"]) else None
        for name, columns in self._flags.items():
            row[f"{name}_rate"] = window[name] / steps
            row |= {f"{name}_rate_{k}": window[f"{name}_{k}"] / steps for k in range(columns)}
        row |= {f"status_{status}": window[status] for status in STATUSES}
        row |= {f"equilibrium_{kind}": window[f"equilibrium_{kind}"] for kind in EQUILIBRIA if self.finds_rest}
        return row | {name: window[name] for name in ("steps_beyond_model",) if name in window}

    def summary(self) -> dict[str, Any]:
        """Return the totals so far."""
        self._sum_pending()
        totals = self.totals
        summary: dict[str, Any] = {name: totals[name] for name in ("steps", "episodes", "violations")}
        summary["recent_return"] = sum(self.recent) / len(self.recent) if self.recent else None
        if "interventions" in totals:
            summary["intervention_rate"] = totals["interventions"] / totals["steps"]
            summary["status_counts"] = {status: totals[status] for status in STATUSES}
        return summary | {name: totals[name] for name in ("steps_beyond_model",) if name in totals}

    def state(self) -> dict[str, Any]:
        """Return what `restore` needs, fit for JSON."""
        self._sum_pending()
        sums = {"window": dict(self.window), "totals": dict(self.totals)}
        return sums | {"recent": list(self.recent), "flags": self._flags}

    def restore(self, state: Mapping[str, Any]) -> None:
        """Carry on from `state`."""
        released = "flags" not in state  # Release 0.1.0 knew only the QP's flags, by shorter names.
        for name, value in state["window"].items():
            self.window[re.sub("^(cbf|clf)", r"\1_active", name) if released else name] = value
        self.totals.update(state["totals"])
        self.recent.extend(state["recent"])
        self._flags = dict(state.get("flags", {}))
