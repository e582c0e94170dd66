"""`escape_deadlock`: choose a detour that takes a state off a boundary equilibrium.

A detour cancels the drift as far as the inputs can, and adds a constant push. The push is chosen by rehearsal: each of
a fan of pushes is run on the model through the shield's own kernel, and then the policy's last action takes over. The
gentlest rung of pushes after which V is well below its value at rest wins. So nothing here knows the shape of the edge,
and a push that gains too little distance from it, where β would stall V again, simply loses.

Nothing here is trusted with safety: the kernel filters and checks a detour like any other action.
"""

import dataclasses
import functools
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from safe_shield.errors import SolverError
from safe_shield.filters.qp.external import COMPILED
from safe_shield.filters.qp.kernel.records import BOUNDARY, INFEASIBLE, Log, Request
from safe_shield.filters.qp.runner import KernelRunner
from safe_shield.filters.qp.workspace import new_request

if TYPE_CHECKING:
    from safe_shield.filters.qp.binding import Binding

Floats = NDArray[np.float64]
Counts = NDArray[np.int64]

# Each rung's length, as a share of the distance to the goal, and its duration in beats.
RUNGS = ((0.125, 1), (0.35, 1), (0.7, 2), (1.5, 4), (3.0, 8))
BEAT_STEPS = (10, 50)  # A beat is half of V's time constant V/γ, within these numbers of steps.
FOLLOW_BEATS = 3  # How long the policy's action is rehearsed after the push.
FREED = 0.5  # A push has worked if V then ends this share of the way to where its full rate would take it.
WORTHWHILE = 0.98  # If none works, the best is still taken if it leaves at most this share of V.
SAME_PLACE = 0.01  # Rest this near a detour's start, as a share of the distance to the goal, shows that it was in vain.
FIRST_WAIT = 100  # Steps before trying again where no push helped. It doubles each time.
MAX_DIRECTIONS = 32
BATCH = 256  # Environments that rehearse together, which bounds the memory.


class Plan(NamedTuple):
    """The push of each environment and its number of steps, which is 0 where no push helps."""

    push: Floats
    steps: Counts


class Escape:
    """The detours of N environments. Its clock is each episode's step count, so a failed call changes nothing."""

    def __init__(self, binding: "Binding", count: int) -> None:
        self._planner = Planner(binding)
        self._push = np.zeros((count, len(binding.shield.system.inputs)))
        self._until, self._next_try, self._failures = np.zeros((3, count), np.int64)
        self._left = np.full((count, len(binding.shield.system.states)), np.nan)  # Where the last detour began.
        self._busy = False

    def begin(self, rows: Any) -> None:
        """Forget the detours of `rows`, an index or a mask."""
        self._until[rows] = self._next_try[rows] = self._failures[rows] = 0
        self._left[rows] = np.nan

    def steer(self, request: Request, log: Log) -> None:
        """Set `request.escaping` and `request.detour` for the coming step."""
        if not (self._busy or BOUNDARY in log.equilibrium.tobytes()):
            return
        usable = ~request.skipped & np.isfinite(request.state).all(axis=1) & np.isfinite(request.nominal).all(axis=1)
        stuck = np.flatnonzero(usable & (log.equilibrium == BOUNDARY) & (log.steps >= self._next_try))
        for first in range(0, len(stuck), BATCH):
            rows = stuck[first : first + BATCH]
            plan = self._planner.plan(request.state[rows], request.nominal[rows], self._left[rows])
            self._left[rows] = np.where(plan.steps[:, None], request.state[rows], np.nan)
            self._push[rows], self._until[rows] = plan.push, log.steps[rows] + plan.steps
            self._next_try[rows] = self._until[rows] + np.where(plan.steps, 0, FIRST_WAIT << self._failures[rows])
            self._failures[rows] += plan.steps == 0
        under_way = log.steps < self._until
        self._busy = bool(under_way.any())
        request.escaping[:] = False
        if len(rows := np.flatnonzero(under_way & usable)):
            detour = self._planner.detour(request.state[rows], self._push[rows])
            request.detour[rows], request.escaping[rows] = detour, np.isfinite(detour).all(axis=1)


class Planner:
    """Rehearses pushes on the model."""

    def __init__(self, binding: "Binding") -> None:
        self._binding, self._system = binding, binding.shield.system
        self._has_lyapunov = binding.shield.lyapunov is not None

    def __reduce__(self) -> tuple[type, tuple["Binding"]]:
        return Planner, (self._binding,)

    @functools.cached_property
    def _runner(self) -> KernelRunner:
        problem = self._binding.shield.problem
        model = problem.model(self._binding.actuator._replace(pending=()))
        problem.add_step_functions(model)
        return KernelRunner(dataclasses.replace(problem, solver=COMPILED), model)

    @functools.cached_property
    def _gauges(self) -> Any:
        """V, γ, and each state's offset from the goal."""
        shield, names = self._binding.shield, self._system.names
        offsets = [names[name] - shield.goal.get(name, names[name]) for name in self._system.states]
        return self._system.evaluator([shield.lyapunov or 0, shield.gamma or 0, *offsets])

    def detour(self, states: Floats, pushes: Floats) -> Floats:
        """Return the inputs that cancel the drift in the least-squares sense, plus the pushes."""
        f, g = self._system.dynamics.fields(states)
        with np.errstate(all="ignore"):
            gram = np.einsum("nij,nik->njk", g, g)
            diagonal = np.einsum("njj->nj", gram)
            diagonal += 1e-9 * diagonal + 1e-100  # Redundant or powerless inputs leave it singular.
            return pushes - np.linalg.solve(gram, np.einsum("nij,ni->nj", g, f)[..., None])[..., 0]

    def plan(self, states: Floats, nominals: Floats, left: Floats) -> Plan:
        """Return the gentlest push that frees each state, and none if it is back where the last one `left` from."""
        dt, gauges = self._binding.dt, self._gauges(states)
        with np.errstate(all="ignore"):
            decay = np.nan_to_num(gauges[:, 1] / gauges[:, 0]) * dt  # V's share that its rate takes in a step.
            beat = np.clip(0.5 / decay if self._has_lyapunov else decay, *BEAT_STEPS).round().astype(np.int64)
        steerable = self._runner.work.model.steerable
        distance = np.linalg.norm(gauges[:, 2:][:, steerable], axis=1)
        fan = _fan(self._system.g(states)) * (np.where(distance > 0, distance, 1.0) / dt)[:, None, None]
        at_rest = self._rehearse(states, nominals, np.zeros_like(nominals), 0 * beat, 1 + 0 * beat)
        enough = at_rest * (1 - FREED * (-np.expm1(-decay * beat * FOLLOW_BEATS) if self._has_lyapunov else 1.0))
        plan, best = Plan(np.zeros_like(nominals), 0 * beat), WORTHWHILE * at_rest
        back = np.linalg.norm((states - left)[:, steerable], axis=1) <= SAME_PLACE * distance
        waiting = np.flatnonzero(np.isfinite(at_rest) & ~back)
        for length, beats in RUNGS:
            if not len(waiting):
                break
            steps, each = beats * beat, waiting.repeat(fan.shape[1])
            pushes = fan[waiting] * (length / steps[waiting])[:, None, None]
            total = steps + FOLLOW_BEATS * beat
            scores = self._rehearse(states[each], nominals[each], np.vstack(list(pushes)), steps[each], total[each])
            scores = scores.reshape(len(waiting), -1)
            choice, score = scores.argmin(axis=1), scores.min(axis=1)
            better = score < WORTHWHILE * best[waiting]
            rows = waiting[better]
            plan.push[rows], plan.steps[rows], best[rows] = pushes[better, choice[better]], steps[rows], score[better]
            waiting = waiting[(score > enough[waiting]) | (plan.steps[waiting] == 0)]
        return plan

    def _rehearse(self, states: Floats, nominals: Floats, pushes: Floats, pushed: Counts, total: Counts) -> Floats:
        """Return V after `total` steps, the first `pushed` on the detour; without a V, the last correction.

        It is infinite where a step is infeasible or leaves the model's domain: rest is better than that.
        """
        request = new_request(self._runner.work.model, len(states), supervised=True, dt=self._binding.dt)
        request.step_check = True
        request.state[:], request.nominal[:] = states, nominals
        failed = np.zeros(len(states), bool)
        for step in range(total.max()):
            request.skipped[:] = failed | (step >= total)
            request.escaping[:] = on_detour = (step < pushed) & ~failed
            if on_detour.any():
                request.detour[on_detour] = self._guarded_detour(request.state[on_detour], pushes[on_detour])
            self._run(request, failed)
            failed |= request.status == INFEASIBLE
            np.copyto(request.state, request.predicted, where=~failed[:, None] & ~request.skipped[:, None])
        return np.where(failed, np.inf, request.lyapunov if self._has_lyapunov else request.correction)

    def _guarded_detour(self, states: Floats, pushes: Floats) -> Floats:
        """Return the detours, or where a callable model refuses a state the bare pushes, for `_run` to find it."""
        try:
            return self.detour(states, pushes)
        except (ArithmeticError, LookupError, ValueError):
            return pushes

    def _run(self, request: Request, failed: NDArray[np.bool_]) -> None:
        """Filter the request, and mark the rows at which the model is undefined. The real state never gets there."""
        request.first = 0
        while request.first < request.last:
            request.fault[0] = -1
            try:
                self._runner.run(request, request.address)
                return
            except (ArithmeticError, LookupError, ValueError, SolverError):
                if (row := int(request.fault[0])) < 0:  # A callable failed within some predicted step.
                    failed |= ~request.skipped & ~np.isfinite(request.predicted).all(axis=1)
                    return
                failed[row], request.first = True, row + 1


def _fan(g: Floats) -> Floats:
    """Return inputs of shape (N, directions, m) that move each state at unit speed, in directions all around."""
    reach = np.linalg.norm(g, axis=1)
    inputs = _directions(g.shape[2]) / np.where(reach > 0, reach, np.inf)[:, None, :]
    speed = np.linalg.norm(np.einsum("nij,ndj->ndi", g, inputs), axis=2, keepdims=True)
    return inputs / np.maximum(speed, 0.25)  # Inputs that cancel each other are not scaled up without end.


@functools.cache
def _directions(m: int) -> Floats:
    """Return unit vectors that spread over the m inputs, always the same ones."""
    if m <= 2:
        angles = np.arange(0, 2 * np.pi, np.pi if m == 1 else np.pi / 6)
        return np.column_stack([np.cos(angles), np.sin(angles)])[:, :m]
    half = np.vstack([np.eye(m)[: MAX_DIRECTIONS // 4], np.random.default_rng(0).normal(size=(MAX_DIRECTIONS, m))])
    half = half[: MAX_DIRECTIONS // 2] / np.linalg.norm(half[: MAX_DIRECTIONS // 2], axis=1, keepdims=True)
    return np.vstack([half, -half])
