"""The fast path of `Shield` in a wrapper: the kernel keeps the tallies, and reports are read from its own arrays."""

import functools
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from safe_shield.errors import ShieldWarning
from safe_shield.filters.actions import shaped
from safe_shield.filters.ledger import AGAIN, MUCH_LARGER, Ledger, Mask, Words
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
        self.remembers = bound.runner.work.memory.rows > 0
        self._warned_error = 0.0  # The error at the last warning about the model.
        self._prepare()

    def _prepare(self) -> None:
        space = self.plant.action_space
        self._shape, self._dtype = space.shape or (), space.dtype
        safe = np.arange(len(STATUSES)) < self.bound.safe_codes
        self._readers: dict[str, Callable[[], Any]] = {
            name: functools.partial(_WORDS[name].take, column) if name in _WORDS else column.copy
            for name, column in self._columns.items()
        }
        self._readers["safe"] = functools.partial(safe.take, self._columns["status"])
        self._selected: Mask | None = None
        if self.plant.count == 1:
            for name, shortcut in self._shortcuts().items():
                setattr(self, name, shortcut)

    def _shortcuts(self) -> dict[str, Callable[..., Any]]:
        """Return `filter_one` and `observe_one` as closures over views, since making a view costs as much as the QP."""
        return {"filter_one": self._filterer(), "observe_one": self._observer()}

    def _filterer(self) -> Callable[..., Any]:
        bound, shape, dtype, array = self.bound, self._shape, self._dtype, np.ndarray
        request, runner = bound.request, bound.runner
        plain = not bound.binding.escape_deadlock  # Then `run` is little but the kernel's entry.
        enter, run = runner.entry(request), bound.run
        state_in = request.state[0]
        nominal_in, executed = request.nominal[0].reshape(shape), request.action[0].reshape(shape).astype

        def filter_one(state: NDArray[Any], wanted: Any) -> Any:
            fits = (
                type(wanted) is array and wanted.shape == shape and (wanted.dtype is dtype or wanted.dtype.kind == "f")
            )
            nominal_in[...] = wanted if fits else shaped(wanted, shape, False)
            state_in[...] = state
            if ((outcome := enter()) and runner.conclude(request, outcome)) if plain else run():
                self._report_trouble()
            return executed(dtype)

        return filter_one

    def _first(self, name: str) -> Any:
        """Return an array's `copy`, or a memoryview, which gives Python's own numbers faster than an array."""
        column = self._columns[name]
        return column[0].copy if column.ndim > 1 else column.data

    def _observer(self) -> Callable[..., Any]:
        bound, first = self.bound, self._first
        next_state_in, compare, safe_codes = bound.log.next_state[0], bound.compare, bound.safe_codes
        action, nominal, barrier = first("action"), first("nominal"), first("barrier")
        status, intervened, correction = first("status"), first("intervened"), first("correction")
        slack, cbf_active, region = first("slack"), first("cbf_active"), first("region")
        lyapunov, clf_active, lyapunov_rose = first("lyapunov"), first("clf_active"), first("lyapunov_rose")
        violation, equilibrium, model_error = first("violation"), first("equilibrium"), first("model_error")
        beyond_model = first("beyond_model")

        def observe_one(next_state: NDArray[Any]) -> dict[str, Any]:
            next_state_in[...] = next_state
            if compare():
                self._report_surprise()
            code = status[0]
            report = {  # Spelt out, because a loop over the fields would take twice as long.
                "action": action(),
                "nominal": nominal(),
                "slack": slack(),
                "cbf_active": cbf_active(),
                "barrier": barrier(),
                "clf_active": clf_active[0],
                "lyapunov": lyapunov[0],
                "lyapunov_rose": lyapunov_rose[0],
                "region": REGIONS[region[0]],
                "status": STATUSES[code],
                "intervened": intervened[0],
                "correction": correction[0],
                "violation": violation[0],
                "equilibrium": EQUILIBRIA[equilibrium[0]],
                "model_error": model_error[0],
            }
            report["safe"] = code < safe_codes  # Python builds a literal of more than 15 keys in a slower way.
            report["beyond_model"] = beyond_model[0]
            return report

        return observe_one

    def __reduce__(self) -> tuple[Any, ...]:
        state = {"warned": self.warned, "_warned_error": self._warned_error}
        return type(self), (self.bound, self.plant, self.on_infeasible), state

    def refit(self, plant: Plant) -> None:
        super().refit(plant)
        self._prepare()

    def begin(self, states: NDArray[Any], mask: Mask, judged: bool) -> Mask:
        self.bound.restart(states[mask], mask)
        unsafe = mask & judged
        if judged:
            unsafe[mask] = ~self.bound.safe_starts(states[mask])
        return unsafe

    def clear(self, mask: Mask) -> None:
        self.bound.clear(mask if len(mask) > 1 else 0)

    def filter(self, states: NDArray[Any], actions: Any, mask: Mask) -> NDArray[Any]:
        request, shape = self.bound.request, (len(mask), *self._shape)
        request.nominal[...] = shaped(actions, shape, True).reshape(request.nominal.shape)
        request.state[...] = states
        self._select(mask)
        if self.bound.run():
            self._report_trouble()
        return request.action.reshape(shape).astype(self._dtype)

    def _select(self, mask: Mask) -> None:
        if mask is not self._selected:
            self._selected = mask
            np.logical_not(mask, out=self.bound.request.skipped)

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
        self._select(mask)
        if self.bound.compare():
            self._report_surprise()

    def _report_surprise(self) -> None:
        errors = np.where(self.bound.log.surprising & ~self.bound.request.skipped, self.bound.log.model_error, -1.0)
        row = int(errors.argmax())
        if "model" not in self.warned or errors[row] > MUCH_LARGER * self._warned_error:
            self.warned.add("model")
            self._warned_error = float(errors[row])
            warnings.warn(f"{self.bound.explain_surprise(row)} {AGAIN}", ShieldWarning, stacklevel=4)

    def fields(self) -> dict[str, Any]:
        return {name: read() for name, read in self._readers.items()}

    def summaries(self, returns: NDArray[np.float64]) -> dict[str, Any]:
        log = self.bound.log
        return {
            "steps": log.steps,
            "return": returns,
            "interventions": log.interventions,
            "violations": log.violations,
            "steps_beyond_model": log.surprises,
            "min_barrier": log.min_barrier,
            "max_slack": log.max_slack,
            "status_counts": dict(zip(STATUSES, log.status_counts.T, strict=True)),
            "cbf_active_counts": log.cbf_counts,
            "clf_active_count": log.clf_counts,
            "equilibrium": _WORDS["equilibrium"].take(log.equilibrium),
        }
