"""A `LookaheadShield` in a wrapper: a guard beside each environment."""

from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray

from safe_shield.errors import InputError
from safe_shield.filters.guards import Guards
from safe_shield.filters.ledger import Ledger
from safe_shield.filters.lookahead.guard import Decision, Guard, Outcome
from safe_shield.filters.lookahead.spaces import distance
from safe_shield.filters.protocol import Plant, Site
from safe_shield.filters.qp.kernel.records import STATUSES


class _Ledger(Ledger):
    """Reports a single environment's steps without batching them, which costs as much as three steps of a robot."""

    bound: "BoundLookahead"

    def __init__(self, bound: "BoundLookahead", plant: Plant, on_infeasible: str) -> None:
        super().__init__(bound, plant, on_infeasible)
        self._counts["steps_beyond_model"] = np.zeros(plant.count, np.int64)

    def filter_one(self, state: NDArray[Any], action: Any) -> Any:
        decision = self.bound.filter_one(action)
        if decision.status == "infeasible":
            self.report_infeasible(state, 0)
        executed, discrete = decision.action, decision.action.dtype.kind != "f"
        correction = distance(executed, decision.nominal)
        self._report = {
            **vars(decision),
            "action": np.array(executed, np.float64).ravel(),
            "nominal": np.array(decision.nominal, np.float64).ravel(),
            "intervened": correction > 0,
            "correction": float(correction > 0) if discrete else correction,
        }
        if discrete:
            self._report["action_index"] = executed.copy() if executed.ndim else executed.item()
        return executed

    def observe_one(self, next_state: NDArray[Any]) -> dict[str, Any]:
        outcome = self.bound.observe_one()
        report, counts = vars(outcome) | self._report, self._counts
        counts["steps"][0] += 1
        counts["interventions"][0] += report["intervened"]
        counts["violations"][0] += outcome.violation
        counts["steps_beyond_model"][0] += outcome.beyond_model
        self._statuses[0, STATUSES.index(report["status"])] += 1
        self._least[0] = min([self._least[0], *report["barrier"].tolist(), *outcome.barrier.tolist()])
        return report


def _refit(site: Site) -> None:
    site.resident.refit()


class BoundLookahead(Guards):
    """`Guards`, with advice of its own."""

    def __init__(self, plant: Plant, new_guard: Callable[[gym.Env[Any, Any]], Guard]) -> None:
        super().__init__(plant, new_guard)
        self.ledger_type = _Ledger if plant.table is None else Ledger

    def filter_one(self, action: Any) -> Decision:
        """`filter` for a single environment in this process."""
        return self._plant.visit(lambda site: site.resident.filter(action), [0])[0]

    def observe_one(self) -> Outcome:
        """`observe` for the same."""
        outcome = self._plant.visit(lambda site: site.resident.observe(*site.last), [0])[0]
        self._barriers[0] = outcome.barrier
        return outcome

    def refit(self, plant: Plant) -> None:
        if plant.action_space.shape != self._plant.action_space.shape:
            raise InputError("the action space has changed its shape. Wrap the wrapper's inner `env` anew.")
        plant.visit(_refit, np.arange(plant.count))

    def explain_infeasible(self, state: NDArray[Any], row: int) -> tuple[str, str]:
        return (
            "every action that was tried leads the backup to an unsafe step",
            "Either the episode began unsafe (set safe_reset=True), or home is missing or has a hole: give a smaller "
            "home or a longer horizon, or learn the shield again.",
        )
