"""`ReachabilityShield` in a wrapper. It is driven as the QP is, with the set's margin in place of the QP's fields."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from safe_shield.errors import InputError
from safe_shield.filters.protocol import Plant
from safe_shield.filters.qp.binding import Binding, Timing, actuator_of, timed
from safe_shield.filters.qp.bound import BoundShield
from safe_shield.filters.qp.discrete import BoundTable, TableLedger
from safe_shield.filters.qp.kernel.records import STATUSES, Starts
from safe_shield.filters.qp.ledger import KernelLedger
from safe_shield.filters.reachability.problem import Task

_DECIDED = ("action", "nominal", "barrier", "status", "intervened", "correction")
_SUMMARY = ("steps", "return", "interventions", "violations", "steps_beyond_model", "min_barrier", "status_counts")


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
    advice = "Either the model is wrong or the grid too coarse: `safe-shield check` tells which."

    def __init__(self, binding: Binding, count: int) -> None:
        super().__init__(binding, count)
        self.decided = {name: self.decided[name] for name in _DECIDED} | {"margin": self.request.lyapunov}
        del self.observed["equilibrium"]

    def _rebound(self, plant: Plant) -> Binding:
        return read_binding(self.binding.shield, plant, self.binding.timing)

    def _within(self, starts: Starts) -> Any:
        return self.binding.shield.margin(starts.reached) >= 0


class BoundGridTable(BoundGrid, BoundTable):
    """For discrete actions."""

    ledger_type = _TableLedger


def read_binding(shield: Any, plant: Plant, timing: Timing) -> Binding:
    """Check that the environments have the step and the inputs that the set was computed for."""
    task: Task = shield.problem.task
    actuator = timed(actuator_of(task.system, plant), timing, plant)
    if actuator.pending and task.system.disturbance.any():
        raise InputError(
            "delay: a ReachabilityShield takes a delay or a disturbance, not both, since its set leaves no room for "
            "what a disturbance does meanwhile. Use Shield."
        )
    if task.system.integrator != "rk4" and actuator.substeps != task.repeats:
        raise InputError(
            f"substeps: the set was computed for {task.repeats}, and the wrapper has {actuator.substeps}. Give `solve` "
            "and the wrapper the same."
        )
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
    return Binding(shield, actuator, plant.dt or task.dt, True, False, plant.action_space, plant.table, timing)
