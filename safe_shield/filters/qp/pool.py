"""Serve `Shield.filter`: check the arguments, and lend each call a workspace."""

import functools
import os
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from safe_shield.core.arrays import as_points, require_positive, require_whole
from safe_shield.errors import InputError
from safe_shield.filters.qp.batch import filter_batch
from safe_shield.filters.qp.kernel.records import Model, Request
from safe_shield.filters.qp.methods import RELAXED
from safe_shield.filters.qp.problem import Actuator, Formulation
from safe_shield.filters.qp.runner import KernelRunner
from safe_shield.filters.qp.skim import Skimmer
from safe_shield.filters.qp.workspace import new_request
from safe_shield.filters.result import FilterResult, single_results
from safe_shield.model.codegen.compiled import Evaluator

_ALL = slice(None)  # Made once: at a microsecond a call, building it shows.


class _Seat:
    """A workspace with a request for one state."""

    __slots__ = ("checked", "dt", "enter", "nominal", "read", "request", "runner", "state")

    def __init__(self, problem: Formulation, model: Model) -> None:
        self.runner, self.request = KernelRunner(problem, model), new_request(model, 1)
        self.read, self.checked = single_results(self.request)
        self.enter = self.runner.entry(self.request)
        self.state, self.nominal = self.request.state[0].data, self.request.nominal[0].data
        self.dt: float | None = None


class WorkspacePool:
    """The workspaces of one shield, each built on first use and lent to one call at a time."""

    def __init__(self, problem: Formulation) -> None:
        self._problem = problem
        self._free: list[_Seat] = []

    def __reduce__(self) -> tuple[type, tuple[Formulation]]:
        return WorkspacePool, (self._problem,)

    def levels(self, state: ArrayLike) -> NDArray[np.float64]:
        """Return the least that every level of every barrier may be, at one reading or a batch."""
        states = self._problem.brought_round(state)
        if not self._problem.system.sensor_error.any():
            return self._levels(states)
        self._problem.add_step_functions(self._model)
        seat = self._borrow()
        least = seat.runner.judge_starts(np.atleast_2d(states)).least
        self._free.append(seat)
        return least if states.ndim == 2 else least[0]

    def barriers(self, state: ArrayLike) -> NDArray[np.float64]:
        """Return the first level of each, as it is read."""
        return self._barriers(self._problem.brought_round(state))

    @functools.cached_property
    def _levels(self) -> Evaluator:
        return Evaluator(self._problem.system.state_symbols, self._problem.levels)

    @functools.cached_property
    def _barriers(self) -> Evaluator:
        return Evaluator(self._problem.system.state_symbols, [chain.levels[0] for chain in self._problem.chains])

    @functools.cached_property
    def _model(self) -> Model:
        system = self._problem.system
        return self._problem.model(Actuator(system.input_low, system.input_high, substeps=self._problem.substeps))

    @functools.cached_property
    def _skimmer(self) -> Skimmer:
        return Skimmer(self._problem, self._model)

    def filter(self, state: Any, nominal: Any, dt: float | None, threads: int) -> FilterResult:
        """Filter one state or a batch."""
        free = self._free
        try:
            seat = free.pop()
        except IndexError:
            seat = self._borrow()
        try:
            if dt is not seat.dt and (type(dt) is not float or dt != seat.dt):
                self._set_step(seat.request, dt)
                seat.dt, seat.checked[0] = None if dt is None else float(dt), seat.request.step_check
            try:  # A memoryview takes nothing but float64 of its own shape, so this is the check as well as the copy.
                seat.state[_ALL] = state
                seat.nominal[_ALL] = nominal
                taken = True
            except (TypeError, ValueError, BufferError, NotImplementedError):
                taken = False
            if not taken:
                state, nominal = self._checked(state, nominal)
                if state.ndim == 2:
                    return self._filter_batch(seat, state, nominal, threads)
                seat.request.state[0], seat.request.nominal[0] = state, nominal
            if outcome := seat.enter():
                seat.runner.conclude(seat.request, outcome)
            return seat.read()
        finally:
            free.append(seat)

    def _borrow(self) -> _Seat:
        try:
            return self._free.pop()
        except IndexError:
            pass
        return _Seat(self._problem, self._model)

    def _checked(self, state: ArrayLike, nominal: ArrayLike) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        system = self._problem.system
        states = as_points(state, len(system.states), "state")
        actions = as_points(nominal, len(system.inputs), "nominal action")
        if states.shape[:-1] != actions.shape[:-1]:
            raise InputError(
                f"state has shape {states.shape} and nominal action {actions.shape}. Give one action a state."
            )
        return states, actions

    def _set_step(self, request: Request, dt: float | None) -> None:
        if dt is not None:
            dt = require_positive(dt, "dt")
            self._problem.add_step_functions(self._model)
        request.dt = dt or 0.0
        request.step_check = dt is not None and self._problem.method.name == RELAXED

    def _filter_batch(
        self, seat: _Seat, states: NDArray[np.float64], nominals: NDArray[np.float64], threads: int
    ) -> FilterResult:
        threads = min(require_whole(threads, "threads", 1), os.cpu_count() or 1)
        # Python's own code runs on one thread at a time, so more would not help a model that calls it.
        others = [self._borrow() for _ in range(0 if seat.runner.calls_python else threads - 1)]
        runners = [each.runner for each in (seat, *others)]
        result = filter_batch(seat.request, states, nominals, self._skimmer, runners)
        self._free.extend(others)  # Not after an interruption, when a thread may still be at work in one.
        return result
