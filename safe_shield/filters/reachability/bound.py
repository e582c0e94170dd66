"""`ReachabilityShield` in a wrapper. It is driven as the QP is, with the set's margin in place of the QP's fields."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from safe_shield.errors import InputError
from safe_shield.filters.protocol import Plant
from safe_shield.filters.qp.bound import Binding, BoundShield, actuator_of
from safe_shield.filters.qp.discrete import BoundTable, TableLedger
from safe_shield.filters.qp.kernel.records import STATUSES
from safe_shield.filters.qp.ledger import KernelLedger
from safe_shield.filters.reachability.problem import Task

_DECIDED = ("action", "nominal", "barrier", "status", "intervened", "correction")
_SUMMARY = ("steps", "return", "interventions", "violations", "min_barrier", "status_counts")


class _Ledger(KernelLedger):
    def _observer(self) -> Callable[..., Any]:
        bound = self.bound
        next_state_in, compare, safe_codes = bound.log.next_state[0], bound.compare, bound.safe_codes
        arrays = [(name, self._first(name)) for name, column in self._columns.items() if column.ndim > 1]
        numbers = [(name, self._first(name)) for name, column in self._columns.items() if column.ndim == 1]

        def observe_one(next_state: NDArray[Any]) -> dict[str, Any]:
            next_state_in[...] = next_state
            if compare():
                self._report_surprise()
            report = {name: copy() for name, copy in arrays} | {name: column[0] for name, column in numbers}
            report["safe"], report["status"] = report["status"] < safe_codes, STATUSES[report["status"]]
            return report

        return observe_one

    def summaries(self, returns: NDArray[np.float64]) -> dict[str, Any]:
        return {name: value for name, value in super().summaries(returns).items() if name in _SUMMARY}


class _TableLedger(TableLedger, _Ledger):
    pass


class BoundGrid(BoundShield):
    """For continuous actions."""

    ledger_type: type = _Ledger

    def __init__(self, binding: Binding, count: int) -> None:
        super().__init__(binding, count)
        self.decided = {name: self.decided[name] for name in _DECIDED} | {"margin": self.request.lyapunov}
        del self.observed["equilibrium"]

    def _rebound(self, plant: Plant) -> Binding:
        return read_binding(self.binding.shield, plant)

    def explain_infeasible(self, state: NDArray[Any], row: int) -> tuple[str, str]:
        problem, advice = super().explain_infeasible(state, row)
        return problem, advice if self.request.hindered[row] else (
            "Either the episode began outside the safe set (set safe_reset=True), or the model is wrong or the grid "
            "too coarse: `safe-shield check` tells which."
        )


class BoundGridTable(BoundGrid, BoundTable):
    """For discrete actions."""

    ledger_type = _TableLedger


def read_binding(shield: Any, plant: Plant) -> Binding:
    """Check that the environments have the step and the inputs that the set was computed for."""
    task: Task = shield.problem.task
    actuator = actuator_of(task.system, plant)
    if plant.dt is not None and not math.isclose(plant.dt, task.dt, rel_tol=1e-6):
        raise InputError(f"the set was computed for dt={task.dt:g}, and the step here is {plant.dt:g}. Solve it anew.")
    slack = 1e-6 * np.abs(task.inputs).max(axis=0)
    offered = ((task.inputs >= actuator.low - slack) & (task.inputs <= actuator.high + slack)).all(axis=1)
    if plant.table is not None:
        offered = (np.abs(task.inputs[:, None] - plant.table) <= slack).all(axis=2).any(axis=1)
    if not offered.all():
        fix = "the action space's limits in its system" if plant.table is None else "the same table as its `actions`"
        raise InputError(
            f"the set counts on the input {task.inputs[offered.argmin()].tolist()}, which this environment does not "
            f"offer. Solve it anew, with {fix}."
        )
    return Binding(shield, actuator, plant.dt or task.dt, True, False, plant.action_space, plant.table)
