"""Sample the edge of the safe set, and find where the limits leave no safe action."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import sympy
from numpy.typing import NDArray

from safe_shield.core.names import counted, shown
from safe_shield.envs.checking.report import Finding
from safe_shield.envs.checking.rollouts import Subject, explore
from safe_shield.envs.checking.steps import Array, Steps
from safe_shield.errors import InputError, SolverError
from safe_shield.filters import STATUSES, Shield
from safe_shield.filters.qp.binding import Binding
from safe_shield.filters.qp.discrete import bound_shield
from safe_shield.model import System
from safe_shield.model.structure import steerable_states

WALKERS = 256
PROBES = 24  # Points along a ray at which it is tested before the first crossing is bisected.
HALVINGS = 24
INSIDE = 1e-4  # Samples stand back from the edge by this share of the states' range: on it, rounding decides.
WIDENINGS = (1, 4, 16, 64)  # The range seen, times this, is added on each side; the later ones only for unmet barriers.
STRONGER = (1.25, 1.5, 2, 3, 5, 10, 100)
GENTLER = (2, 5, 20, 100)  # What chain_gains are divided by, in turn. Each try compiles a shield.
NEARBY = 2000  # States that are drawn in search of one at which the model is undefined.
RETRIED = 100  # Failing states on which a remedy is tried.
_UNDEFINED = -1
_USE_REGION = "If the environment cannot get there, leave such states out with --region, or in Python with region=."
_INFEASIBLE = STATUSES.index("infeasible")


class Edge(NamedTuple):
    """States just inside the edge, the barrier that each belongs to, and what the shield said there."""

    states: Array
    barrier: NDArray[np.int64]
    infeasible: NDArray[np.bool_]
    undefined: NDArray[np.bool_]

    def failing_places(self, visited: Array) -> list[str]:
        """Say how many states had no safe action: first of those `visited`, and then of these."""
        places = [f"{counted(len(visited), 'state')} that the environment reached"] if len(visited) else []
        if self.infeasible.any():
            places.append(f"{self.infeasible.sum():,} of {len(self.states):,} states on the edge")
        return places


def _ranges(system: System, seen: Array) -> tuple[Array, Array, Array]:
    """Return each state's least and greatest value, and its span, which is 0 if no input affects the state."""
    low, high = seen.min(axis=0), seen.max(axis=0)
    return low, high, np.where(steerable_states(system), high - low, 0.0)


class _Walk:
    """A hit-and-run walk through the safe set, from states that the environment really visited.

    States that no input affects, such as an obstacle's position, keep the values that the environment gave them.
    """

    def __init__(self, shield: Shield, seen: Array, region: Sequence[sympy.Expr], rng: np.random.Generator) -> None:
        system, self._rng = shield.system, rng
        self._levels, self._region = shield._engine.levels, system.evaluator(region)
        self._owner = np.array([*(k for k, chain in enumerate(shield.chains) for _ in chain), *[-1] * len(region)])
        self._low, self._high, self._span = _ranges(system, seen)
        self._origins = seen[self._inside(seen)]

    def _conditions(self, states: Array) -> Array:
        return np.hstack([self._levels(states), self._region(states)])

    def _inside(self, states: Array) -> NDArray[np.bool_]:
        return np.asarray((self._conditions(states) >= 0).all(axis=1))

    def sample(self, count: int, widening: float, wanted: NDArray[np.bool_]) -> tuple[Array, NDArray[np.int64]]:
        """Return up to `count` states on the edges of the wanted barriers, shared out evenly, and those barriers."""
        states, barriers = [np.empty((0, len(self._span)))], [np.empty(0, np.int64)]
        lacking = np.where(wanted, count / wanted.sum(), 0.0)
        for turn in range(16 + 16 * count // WALKERS):
            if not (len(self._origins) and self._span.any() and (lacking > 0).any()):
                break
            if turn % 8 == 0:
                walkers = self._rng.choice(self._origins, WALKERS)
            ends, met = self._shoot(walkers, widening)
            kept = (met >= 0) & wanted[met]
            states.append(ends[kept])
            barriers.append(met[kept])
            lacking -= np.bincount(met[kept], minlength=len(wanted))
            # Half of the walkers stop near the edge, from where they find the corners between two barriers.
            share = self._rng.random((WALKERS, 1)) ** self._rng.choice([1.0, 0.02], (WALKERS, 1))
            moved = walkers + share * (ends - walkers)
            walkers = np.where(self._inside(moved)[:, None], moved, walkers)
        owners = np.concatenate(barriers)
        rank = np.empty(len(owners), np.int64)
        for k in np.unique(owners):
            rank[owners == k] = self._rng.permutation((owners == k).sum())
        chosen = rank.argsort(kind="stable")[:count]
        return np.vstack(states)[chosen], owners[chosen]

    def _shoot(self, origins: Array, widening: float) -> tuple[Array, NDArray[np.int64]]:
        """Follow a random ray from each origin. Return its last safe state, and the barrier that ended it or −1."""
        # Most rays move only some states. Otherwise a tight barrier, as on the speed, would end nearly all of them.
        lots = np.where(self._span > 0, self._rng.random(origins.shape), np.inf)
        moving = lots <= np.maximum(self._rng.random((len(origins), 1)), lots.min(axis=1, keepdims=True))
        direction = self._rng.normal(size=origins.shape) * moving
        direction *= self._span / np.linalg.norm(direction, axis=1, keepdims=True)
        wall = np.where(direction > 0, self._high + widening * self._span, self._low - widening * self._span)
        reach = np.divide(wall - origins, direction, out=np.full(origins.shape, np.inf), where=direction != 0)
        length = reach.min(axis=1, keepdims=True)
        near, far = np.zeros_like(length), np.full_like(length, np.inf)
        for share in np.linspace(0, 1, PROBES + 1)[1:] ** 2:
            probe, going = share * length, np.isinf(far)
            inside = self._inside(origins + probe * direction)[:, None]
            near, far = np.where(going & inside, probe, near), np.where(going & ~inside, probe, far)
        crossed = np.isfinite(far)
        far = np.where(crossed, far, near)
        for _ in range(HALVINGS):
            middle = (near + far) / 2
            inside = self._inside(origins + middle * direction)[:, None]
            near, far = np.where(inside, middle, near), np.where(inside, far, middle)
        met = self._owner[(self._conditions(origins + far * direction) >= 0).argmin(axis=1)]
        ends = origins + np.maximum(near - INSIDE, 0.0) * direction
        return ends, np.where(crossed[:, 0] & self._inside(ends), met, -1)


def sample_edge(subject: Subject, steps: Steps, region: Sequence[sympy.Expr], count: int, seed: int) -> Edge:
    """Ask the shield for an action at about `count` states on the edge, in and around the range that `steps` cover."""
    seen = np.vstack([steps.before, steps.after])
    assert isinstance(subject.shield, Shield)
    walk = _Walk(subject.shield, seen[np.isfinite(seen).all(axis=1)], region, np.random.default_rng(seed))
    unmet, parts = np.ones(len(subject.shield.barriers), bool), []
    for widening in WIDENINGS:
        if unmet.any():
            parts.append(walk.sample(max(int(count * unmet.mean()), 1), widening, unmet))
            unmet[parts[-1][1]] = False
    states, barrier = np.vstack([part[0] for part in parts]), np.concatenate([part[1] for part in parts])
    status = _statuses(subject.binding(), states, steps.precision)
    return Edge(states, barrier, status == _INFEASIBLE, status == _UNDEFINED)


def _statuses(binding: Binding, states: Array, precision: type = np.float64) -> NDArray[np.int64]:
    """Return the shield's status at each state, or `_UNDEFINED` where the model cannot be evaluated."""
    if len(states) == 0:
        return np.empty(0, np.int64)
    bound = bound_shield(binding._replace(actuator=binding.actuator._replace(pending=())), len(states))
    bound.allow_for(precision)
    bound.request.state[...] = states
    bound.request.nominal[...] = np.clip(0.0, binding.actuator.low, binding.actuator.high)
    try:
        bound.run()
    except (ArithmeticError, LookupError, ValueError, SolverError):  # Callables raise these outside their domain.
        if len(states) == 1:
            return np.array([_UNDEFINED])
        return np.concatenate([_statuses(binding, half, precision) for half in np.array_split(states, 2)])
    return bound.request.status.astype(np.int64)


def undefined_nearby(subject: Subject, steps: Steps, region: Sequence[sympy.Expr], seed: int) -> Array | None:
    """Return a state within the barriers, about the range of `steps`, at which the model's formulas have no value."""
    shield, system, rng = subject.shield, subject.shield.system, np.random.default_rng(seed)
    if not system.is_symbolic:
        return None
    low, high, span = _ranges(system, steps.before)
    states = rng.uniform(low - span, high + span, (NEARBY, len(span)))
    allowed = (np.hstack([shield._engine.barriers(states), system.evaluator(region)(states)]) >= 0).all(axis=1)
    found = states[allowed & np.isnan(system.rate(states, steps.action[0])).any(axis=1)]
    return min(found, key=lambda state: np.sum(((state - (low + high) / 2) / (span + 1e-300)) ** 2), default=None)


def gentler_gains(
    subject: Subject, edge: Edge, region: Sequence[sympy.Expr], steps: int, samples: int, seed: int
) -> Any:
    """Return lower `chain_gains` with which no state on the new edge fails, or None if none are found or needed.

    They are judged on the very states that the same check would try once the user has set them.
    """
    shield = subject.shield
    assert isinstance(shield, Shield)
    if not any(shield.relative_degree[k] > 1 for k in np.unique(edge.barrier[edge.infeasible])):
        return None
    for divisor in GENTLER:
        gains = _divided(shield._arguments["chain_gains"], divisor)
        try:
            gentler = dataclasses.replace(subject, shield=shield.replace(chain_gains=gains))
            anew = sample_edge(gentler, explore(gentler, steps, seed).steps, region, samples, seed)
        except InputError:
            return None
        if np.isin(edge.barrier, anew.barrier).all() and not anew.infeasible.any():
            return gains
    return None


def _divided(gains: Any, divisor: float) -> Any:
    if isinstance(gains, list | tuple) or np.ndim(gains):
        return [_divided(gain, divisor) for gain in gains]
    return float(f"{float(gains) / divisor:.3g}")


def limit_findings(subject: Subject, edge: Edge, visited: Array, gains: Any) -> list[Finding]:
    """Return the findings on the edge, and on the safe states `visited` at which a real step was infeasible.

    `gains` are those that `gentler_gains` found.
    """
    names, findings = subject.shield.system.states, []
    if edge.undefined.any():
        state = edge.states[edge.undefined][0]
        findings.append(
            Finding(
                "model",
                f"the model cannot be evaluated at {edge.undefined.sum():,} safe states, such as "
                f"{shown(names, state)}.",
                f"Add a barrier that keeps the state where the dynamics are defined. {_USE_REGION}",
                state.tolist(),
            )
        )
    failing = np.vstack([visited, edge.states[edge.infeasible]])
    if len(failing):
        barriers = np.unique(edge.barrier[edge.infeasible]).tolist()
        places = edge.failing_places(visited)
        if barriers:
            which = ", ".join(f"barriers[{k}]" for k in barriers[:5]) + " and others" * (len(barriers) > 5)
            places[-1] += f" ({which})"
        problem = f"the shield finds no safe action at {' and at '.join(places)}, such as {shown(names, failing[0])}."
        fix = _remedies(subject, failing[:: len(failing) // RETRIED + 1], barriers, gains)
        if not len(visited):
            fix += f" {_USE_REGION}"
        findings.append(Finding("limits", problem, fix, failing[0].tolist()))
    return findings


def _remedies(subject: Subject, failing: Array, barriers: list[int], gains: Any) -> str:
    """Say how to reshape the safe set, and which other changes were seen to cure the failing states."""
    shield, binding = subject.shield, subject.binding()
    assert isinstance(shield, Shield)
    system, actuator = shield.system, binding.actuator

    def cured(changed: Binding) -> bool:
        return not np.isin(_statuses(changed, failing), (_INFEASIBLE, _UNDEFINED)).any()

    def stronger(factor: float) -> Binding:
        width = actuator.high - actuator.low
        size = np.maximum(np.abs(np.nan_to_num([actuator.low, actuator.high], posinf=0, neginf=0)).max(axis=0), 1.0)
        extra = (factor - 1) * np.where(np.isfinite(width), width / 2, size)
        wider = actuator._replace(low=actuator.low - extra, high=actuator.high + extra)
        if (table := binding.table) is not None:
            table = table + (factor - 1) * (table - (actuator.low + actuator.high) / 2)
        return binding._replace(actuator=wider, table=table)

    if gains is not None:
        advice = f"Lower chain_gains to brake earlier: with chain_gains = {gains}, no sample of the edge fails."
    elif any(shield.relative_degree[k] > 1 for k in barriers or range(len(shield.barriers))):
        advice = "Lower chain_gains so that braking starts earlier, and limit the speed if no barrier does yet."
    else:
        advice = "Shrink or reshape the safe set so that it leaves those states out, as a braking distance does."
    cures = []
    if factor := next((factor for factor in STRONGER if cured(stronger(factor))), None):
        cures.append(f"input limits {factor:g} times as wide")
    if cured(binding._replace(dt=binding.dt / 10)):
        cures.append("a step a tenth as long")
    for name, cure in (("disturbance", "a model that needs no disturbance"), ("sensor_error", "an exact sensor")):
        without = subject.declared._replace(**{name: subject.declared.exact().disturbance})  # type: ignore[arg-type]
        if getattr(system, name).any() and cured(subject.redeclared(without).binding()):
            cures.append(cure)
    if actuator.pending and cured(binding):  # The states are tried with no action pending.
        return f"{advice} They were reached with actions still on their way, so a shorter delay would help too."
    if cures:
        return f"{advice} The states tried again do have a safe action with {', or with '.join(cures)}."
    if gains is not None:
        return advice
    return f"{advice} Wider limits would not be enough: the input has little hold there, or barriers conflict."
