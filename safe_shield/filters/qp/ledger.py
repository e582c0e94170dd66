"""The fast path of `Shield` in a wrapper: the kernel keeps the tallies, and reports are read from its own arrays."""

import types
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from safe_shield.filters.actions import shaped
from safe_shield.filters.ledger import Ledger, Mask, Words
from safe_shield.filters.protocol import Plant
from safe_shield.filters.qp.kernel.records import EQUILIBRIA, INFEASIBLE, REGIONS, STATUSES

if TYPE_CHECKING:
    from safe_shield.filters.qp.bound import BoundShield

_WORDS = {
    field: np.array(words, dtype=object).view(Words)
    for field, words in (("region", REGIONS), ("status", STATUSES), ("equilibrium", EQUILIBRIA))
}


def named(fields: dict[str, Any]) -> dict[str, Any]:
    """Return `fields` with words in place of the kernel's codes."""
    return fields | {name: words.take(fields[name]) for name, words in _WORDS.items() if name in fields}


class KernelLedger(Ledger):
    """Does what `Ledger` would, and adds the QP's own tallies and the warning about the model."""

    bound: "BoundShield"

    def __init__(self, bound: "BoundShield", plant: Plant, on_infeasible: str) -> None:
        self.bound, self.plant, self.on_infeasible, self.warned = bound, plant, on_infeasible, set()
        self._columns = bound.decided | bound.observed
        self._make_views()

    def _make_views(self) -> None:
        """Make views of the first row once, because making one costs as much as the QP."""
        request, space = self.bound.request, self.plant.action_space
        self._shape, self._dtype = space.shape or (), space.dtype
        self._state, self._next_state = request.state[0], self.bound.log.next_state[0]
        if space.dtype is not None and space.dtype.kind == "f":
            self._nominal, self._action = (each[0].reshape(self._shape) for each in (request.nominal, request.action))
        # An array's copy, or a memoryview, which gives Python's own numbers faster than an array does.
        self._first = types.SimpleNamespace(
            **{name: column[0].copy if column.ndim > 1 else column.data for name, column in self._columns.items()}
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.bound, self.plant, self.on_infeasible), {"warned": self.warned}

    def refit(self, plant: Plant) -> None:
        super().refit(plant)
        self._make_views()

    def begin(self, states: NDArray[Any], mask: Mask, judged: bool) -> Mask:
        self.bound.allow_for(states.dtype)
        unsafe = mask & judged
        if judged:
            unsafe[mask] = ~(self.bound.binding.shield.margin(states[mask]) >= 0)
        return unsafe

    def clear(self, mask: Mask) -> None:
        self.bound.clear(mask if len(mask) > 1 else 0)

    def filter(self, states: NDArray[Any], actions: Any, mask: Mask) -> NDArray[Any]:
        request, shape = self.bound.request, (len(mask), *self._shape)
        request.nominal[...] = shaped(actions, shape, True).reshape(request.nominal.shape)
        request.state[...] = states
        np.logical_not(mask, out=request.skipped)
        if self.bound.run():
            self._report_trouble()
        return request.action.reshape(shape).astype(self._dtype)

    def filter_one(self, state: NDArray[Any], action: Any) -> Any:
        if not (type(action) is np.ndarray and action.shape == self._shape and action.dtype.kind == "f"):
            action = shaped(action, self._shape, False)
        self._nominal[...] = action
        self._state[...] = state
        if self.bound.run():
            self._report_trouble()
        return self._action.astype(self._dtype)

    def _report_trouble(self) -> None:
        request = self.bound.request
        infeasible = (request.status == INFEASIBLE) & ~request.skipped
        if infeasible.any():
            row, first = int(infeasible.argmax()), "infeasible" not in self.warned
            self.report_infeasible(request.state[row], row)
            if first and request.hindered[row]:
                self.warned.add("check")
        unsaid = self.on_infeasible != "ignore" and "check" not in self.warned
        if unsaid and (words := self.bound.runner.hindrance(request)):
            self.warn_once("check", ". ".join(words))

    def observe(self, next_states: NDArray[Any], mask: Mask) -> None:
        self.bound.log.next_state[...] = next_states
        np.logical_not(mask, out=self.bound.request.skipped)
        if self.bound.compare():
            self._report_surprise()

    def _report_surprise(self) -> None:
        if "model" not in self.warned:
            self.warn_once("model", self.bound.explain_surprise())

    def observe_one(self, next_state: NDArray[Any]) -> dict[str, Any]:
        bound, first = self.bound, self._first
        self._next_state[...] = next_state
        if bound.compare():
            self._report_surprise()
        status = first.status[0]
        return {  # Spelt out, because a loop over the fields would take twice as long.
            "action": first.action(),
            "nominal": first.nominal(),
            "slack": first.slack(),
            "cbf_active": first.cbf_active(),
            "barrier": first.barrier(),
            "clf_active": first.clf_active[0],
            "lyapunov": first.lyapunov[0],
            "lyapunov_rose": first.lyapunov_rose[0],
            "region": REGIONS[first.region[0]],
            "status": STATUSES[status],
            "intervened": first.intervened[0],
            "correction": first.correction[0],
            "violation": first.violation[0],
            "equilibrium": EQUILIBRIA[first.equilibrium[0]],
            "model_error": first.model_error[0],
            "safe": status < bound.safe_codes,
        }

    def fields(self) -> dict[str, Any]:
        fields = named(self._columns)
        fields["safe"] = self.bound.request.status < self.bound.safe_codes
        return fields

    def summaries(self, returns: NDArray[np.float64]) -> dict[str, Any]:
        log = self.bound.log
        return {
            "steps": log.steps,
            "return": returns,
            "interventions": log.interventions,
            "violations": log.violations,
            "min_barrier": log.min_barrier,
            "max_slack": log.max_slack,
            "status_counts": dict(zip(STATUSES, log.status_counts.T, strict=True)),
            "cbf_active_counts": log.cbf_counts,
            "clf_active_count": log.clf_counts,
            "equilibrium": _WORDS["equilibrium"].take(log.equilibrium),
        }
