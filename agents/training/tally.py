"""Count what the shield did over the steps of a training, in constant memory."""

import collections
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from safe_shield.filters import EQUILIBRIA, STATUSES

FIELDS = ("slack", "cbf_active", "barrier", "clf_active", "status", "intervened", "correction", "violation")
RECENT_EPISODES = 100
_PENDING_ROWS = 4096  # Steps are summed this many at once, since each NumPy call costs more than a step of the shield.


class Tally:
    """Sums since the last row of the log (`window`), and since the start (`totals`)."""

    def __init__(self) -> None:
        self.window: dict[str, float] = collections.defaultdict(int)
        self.totals: dict[str, float] = collections.defaultdict(int)
        self.recent: collections.deque[float] = collections.deque(maxlen=RECENT_EPISODES)
        self.barriers = 0  # It stays 0 without a shield.
        self._costs: list[NDArray[Any]] = []
        self._reports: list[Sequence[NDArray[Any]]] = []

    def add_step(self, cost: NDArray[Any], report: Mapping[str, Any] | None) -> None:
        """Take a step of all environments: their costs, and the batched `info["shield"]` if there is a shield."""
        self._costs.append(cost)
        if report is not None:
            self._reports.append([report[name] for name in FIELDS])
        if len(self._costs) * len(cost) >= _PENDING_ROWS:
            self._sum_pending()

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
            report = dict(zip(FIELDS, map(np.concatenate, zip(*self._reports, strict=True)), strict=True))
            unsafe |= report["violation"]
            statuses = report["status"].tolist()
            counts |= {status: statuses.count(status) for status in STATUSES}
            counts["interventions"] = int(np.count_nonzero(report["intervened"]))
            self.barriers = report["slack"].shape[1]
            for k, active in enumerate(np.count_nonzero(report["cbf_active"], axis=0).tolist()):
                window[f"cbf_{k}"] += active
            window["cbf"] += int(np.count_nonzero(report["cbf_active"].any(axis=1)))
            window["clf"] += int(np.count_nonzero(report["clf_active"]))
            window["correction"] += float(report["correction"].sum())
            window["slack"] += float(report["slack"].sum()) / self.barriers
            window["max_slack"] = max(window.get("max_slack", -math.inf), float(report["slack"].max()))
            window["min_barrier"] = min(window.get("min_barrier", math.inf), float(report["barrier"].min()))
        counts["violations"] = int(np.count_nonzero(unsafe))
        for name, count in counts.items():
            window[name] += count
            self.totals[name] += count
        self._costs.clear()
        self._reports.clear()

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
        if not self.barriers:
            return row
        row |= {
            "intervention_rate": window["interventions"] / steps,
            "mean_correction": window["correction"] / steps,
            "mean_slack": window["slack"] / steps,
            "max_slack": window["max_slack"],
            "min_barrier": window["min_barrier"],
            "clf_active_rate": window["clf"] / steps,
            "cbf_active_rate": window["cbf"] / steps,
        }
        row |= {f"cbf_active_rate_{k}": window[f"cbf_{k}"] / steps for k in range(self.barriers)}
        row |= {f"status_{status}": window[status] for status in STATUSES}
        return row | {f"equilibrium_{kind}": window[f"equilibrium_{kind}"] for kind in EQUILIBRIA}

    def summary(self) -> dict[str, Any]:
        """Return the totals so far."""
        self._sum_pending()
        totals = self.totals
        summary: dict[str, Any] = {name: totals[name] for name in ("steps", "episodes", "violations")}
        summary["recent_return"] = sum(self.recent) / len(self.recent) if self.recent else None
        if self.barriers:
            summary["intervention_rate"] = totals["interventions"] / totals["steps"]
            summary["status_counts"] = {status: totals[status] for status in STATUSES}
        return summary

    def state(self) -> dict[str, Any]:
        """Return what `restore` needs, fit for JSON."""
        self._sum_pending()
        sums = {"window": dict(self.window), "totals": dict(self.totals)}
        return sums | {"recent": list(self.recent), "barriers": self.barriers}

    def restore(self, state: Mapping[str, Any]) -> None:
        """Carry on from `state`."""
        self.window.update(state["window"])
        self.totals.update(state["totals"])
        self.recent.extend(state["recent"])
        self.barriers = state["barriers"]
