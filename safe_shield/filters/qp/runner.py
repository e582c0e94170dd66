"""Run the kernel on a request, and turn its faults into errors."""

import functools
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from safe_shield.errors import InputError, ShieldWarning, SolverError
from safe_shield.filters.qp.external import COMPILED, ExternalSolver
from safe_shield.filters.qp.hindrance import describe
from safe_shield.filters.qp.kernel.records import (
    BAD_ACTION,
    BAD_MODEL,
    BAD_STATE,
    INFEASIBLE,
    NOTEWORTHY,
    Model,
    Request,
    Starts,
)
from safe_shield.filters.qp.problem import Formulation
from safe_shield.filters.qp.workspace import new_starts
from safe_shield.native import callbacks


class KernelRunner:
    """One workspace, for one thread at a time."""

    def __init__(self, problem: Formulation, model: Model) -> None:
        self.work = problem.new_work(model)
        self._problem, self._address = problem, self.work.address
        self._external = None if problem.solver == COMPILED else ExternalSolver(self.work.program, problem.solver)
        self.calls_python = self._external is not None or not problem.system.is_symbolic
        self._short_entry = self.guarded(problem.kernel.entry("filter_states", 2))
        self._long_entry = self.guarded(problem.kernel.entry("filter_states", 2, release_gil=True))
        self._explained = False

    def guarded(self, entry: Callable[..., int]) -> Callable[..., int]:
        """Return `entry`, made to raise an interrupt that arrives while the kernel calls Python."""
        return functools.partial(callbacks.run, entry, self._raise_pending) if self.calls_python else entry

    def run(self, request: Request, address: int) -> int:
        """Fill in the results of `request`, at `address`. Return whether some row is infeasible or hindered."""
        outcome = self._short_entry(self._address, address)
        return self.conclude(request, outcome) if outcome else outcome

    def entry(self, request: Request) -> Callable[[], int]:
        """Return the first half of `run`, which is all of it unless it returns a code."""
        return functools.partial(self._short_entry, self._address, request.address)

    def run_many(self, request: Request) -> None:
        """Fill in the results of a long request, and let other threads run meanwhile."""
        self.conclude(request, self._long_entry(self._address, request.address))

    def judge_starts(self, states: NDArray[Any], pending: Sequence[Sequence[float]] = (), dt: float = 0.0) -> Starts:
        """Take readings through the steps of the `pending` inputs, and bound the levels where those end."""
        starts = new_starts(self.work.model, np.array(states, np.float64, order="C"), pending, dt)
        self.guarded(self._problem.kernel.entry("judge_starts", 2))(self._address, starts.address)
        return starts

    def _raise_pending(self) -> None:
        try:
            self._problem.system.dynamics.raise_pending()
        finally:
            if self._external is not None:
                self._external.raise_pending()

    def conclude(self, request: Request, outcome: int) -> int:
        """Raise what went wrong in the kernel, if anything did."""
        if outcome > NOTEWORTHY:
            raise self._error(request, outcome)
        if outcome and not request.supervised:
            self.explain(request)
        return outcome

    def explain(self, request: Request) -> None:
        """Warn if the check itself held back an action of a finished request. A wrapper words its own."""
        if request.step_check and not self._explained and (words := self.hindrance(request)):
            self._explained = True
            warnings.warn(f"{'. '.join(words)} This warning is given once.", ShieldWarning, stacklevel=5)

    def hindrance(self, request: Request) -> tuple[str, str] | None:
        """Return the words for the first row in which the check held an action back, if there are any."""
        rows = request.hindered & ~request.skipped
        worst = rows * (1 + (request.status == INFEASIBLE))
        return describe(self._problem.system, request, int(worst.argmax())) if rows.any() else None

    def _error(self, request: Request, outcome: int) -> Exception:
        row = int(request.fault[0])
        place = f" in row {row}" if len(request.state) > 1 else ""
        state, nominal = request.state[row].tolist(), request.nominal[row].tolist()
        if outcome == BAD_STATE:
            return InputError(f"the state{place} is {state}, which holds a NaN or an infinity. It must be finite.")
        if outcome == BAD_ACTION:
            return InputError(
                f"the nominal action{place} is {nominal}, which holds a NaN or an infinity. It must be finite."
            )
        if outcome == BAD_MODEL:
            return InputError(
                f"{self._culprit()} is NaN or infinite at the state{place} {state}, so nothing can be checked there. "
                "Look for a root, a logarithm or a division that is undefined there. Write a distance as its square."
            )
        return SolverError(f"the QP has no finite answer at the state{place} {state} for {nominal}. Rescale the model.")

    def _culprit(self) -> str:
        """Name the first part of the model that is not finite at the state last filtered."""
        model, c = self.work.model, self.work.conditions
        if not np.isfinite(c.level).all():
            k = model.level_barrier[level := np.isfinite(c.level).argmin()]
            return f"{'' if level == model.first_level[k] else 'a derivative of '}barriers[{k}]"
        if not np.isfinite(self._problem.system.rate(self.work.x, self.work.nominal)).all():
            return "the dynamics"
        sound = np.isfinite(c.drift) & np.isfinite(c.alpha) & np.isfinite(c.gain).all(axis=1)
        if not sound.all():
            return f"the derivative or alpha of barriers[{sound.argmin()}]"
        return "lyapunov, its derivative, gamma or beta"
