"""The closed loop ẋ = f(x) + g(x)·u*(x) of a shield and a nominal controller, and the box in which it is studied."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import sympy
from numpy.typing import ArrayLike, NDArray

from safe_shield.core.arrays import as_floats, by_name, per_name, require_whole
from safe_shield.core.names import listed, quoted
from safe_shield.errors import InputError, ShieldError
from safe_shield.filters import Shield
from safe_shield.filters.qp.barriers import Chain
from safe_shield.filters.qp.external import COMPILED
from safe_shield.filters.qp.methods import RELAXED
from safe_shield.filters.qp.pool import WorkspacePool
from safe_shield.model import BARRIER
from safe_shield.model.formulas.expressions import Expression
from safe_shield.model.formulas.kinks import Lesser, gradient, lowered
from safe_shield.model.structure import steerable_states
from safe_shield.model.system import PerName, check_limits

Floats = NDArray[np.float64]
Flags = NDArray[np.bool_]
Function = Callable[[Floats], Floats]
Nominal: TypeAlias = Callable[[Floats], ArrayLike] | Sequence[Expression] | Mapping[str, Expression] | Expression | None

MAX_SAMPLES = 1_000_000


class Box(NamedTuple):
    """Limits on the states, and the length in which each state's distances are measured."""

    low: Floats
    high: Floats
    unit: Floats

    @classmethod
    def read(cls, shield: Shield, low: PerName, high: PerName) -> "Box":
        """Check the limits that a user gave. A state whose two limits are equal borrows the largest unit."""
        if low is None or high is None:
            raise InputError("give both low and high, the corners of the box of states to look in.")
        states = shield.system.states
        least, most = per_name(low, states, "low", np.inf), per_name(high, states, "high", np.inf)
        if not np.isfinite(most - least if np.isfinite([least, most]).all() else np.inf).all():
            raise InputError(f"low and high must give a finite number for each of {listed(states)}.")
        check_limits(least, most, states, "low")
        if not (width := most - least).any():
            raise InputError("low equals high, so the box is a single point. Widen it.")
        return cls(least, most, np.where(width > 0, width, width.max()))

    def fill(self, count: int, seed: int = 0) -> Floats:
        """Return points that fill the box evenly."""
        from scipy.stats import qmc

        return self.low + (self.high - self.low) * qmc.Halton(len(self.low), seed=seed).random(count)

    def holds(self, states: Floats) -> Flags:
        """Return which states lie in the box, up to the accuracy of a root."""
        return np.all((states >= self.low - 1e-7 * self.unit) & (states <= self.high + 1e-7 * self.unit), axis=-1)


def directions(dimension: int, count: int) -> Floats:
    """Return unit vectors all around, always the same ones. They include the axes."""
    if dimension == 2:
        angles = np.arange(4 * (count // 4)) * (np.pi / 2 / (count // 4))
        return np.column_stack([np.cos(angles), np.sin(angles)]).round(15)
    extra = np.random.default_rng(0).normal(size=(count // 2 if dimension > 1 else 0, dimension))
    half = np.vstack([np.eye(dimension), extra / np.linalg.norm(extra, axis=1, keepdims=True)])
    return np.vstack([half, -half])


class Loop:
    """The closed loop in continuous time. Every function takes a batch, and gives NaN where the model is undefined.

    The shield switches to recovery one rounding error outside the safe set, which no root finder or integrator can
    follow. Here the edge's own QP, with α = 0 and β = β(0), is continued outward instead.
    """

    def __init__(self, shield: Shield, nominal: Nominal = None) -> None:
        if not isinstance(shield, Shield):
            raise InputError(f"shield must be a Shield, not {quoted(shield)}. For a config, use Shield.from_config.")
        self.shield, self.system = shield, shield.system
        self.nominal = _read_nominal(shield, nominal)
        self.steerable = steerable_states(self.system)
        self.levels = self.system.evaluator(shield.problem.levels)
        self.own_levels = np.cumsum([0, *shield.relative_degree[:-1]])  # Which levels are the user's b.
        self.has_lyapunov = shield.lyapunov is not None

    def field(self, states: Floats) -> Floats:
        """Return ẋ."""
        return self._rate(self._inner, states)

    def edge_field(self, states: Floats) -> Floats:
        """Return ẋ with β as on the edge. It equals `field` there, without its boundary layer."""
        return self._rate(self._edge, states)

    def margin(self, states: Floats) -> Floats:
        """Return the smallest level of any barrier."""
        return self.levels(states).min(axis=-1)

    def level_slopes(self, states: Floats, which: NDArray[np.intp]) -> Floats:
        """Return the gradient of one level at each state."""
        slopes = np.zeros((len(states), len(self.steerable) + 1))
        evaluate, entries, places = self._level_slopes
        values = np.column_stack([evaluate(states), np.zeros(len(states))])
        rows = np.arange(len(states))[:, None]
        slopes[rows, places[which]] = values[rows, entries[which]]
        return slopes[:, :-1]

    def lyapunov(self, states: Floats) -> tuple[Floats, Floats, Floats]:
        """Return V, γ and ∇V."""
        values = self._lyapunov(states)
        return values[..., 0], values[..., 1], values[..., 2:]

    def time_constant(self, states: Floats) -> float:
        """Return the typical V/γ at some states; without a V, the typical time to cover the distance to the goal."""
        with np.errstate(all="ignore"):
            if self.has_lyapunov:
                times = np.divide(*self.lyapunov(states)[:2])
            else:
                times = self.distance(states) / np.linalg.norm(self.field(states)[:, self.steerable], axis=1)
        times = times[np.isfinite(times) & (times > 0)]
        return float(np.median(times)) if len(times) else 1.0

    def distance(self, states: Floats, unit: Floats | float = 1.0) -> Floats:
        """Return the distance from the goal, over the states that the inputs can affect."""
        return np.linalg.norm(((states - self.at_goal(states)) / unit)[..., self.steerable], axis=-1)

    @functools.cached_property
    def at_goal(self) -> Function:
        """The function that moves each state that the goal names to it."""
        return self.system.evaluator(
            [self.shield.goal.get(name, self.system.names[name]) for name in self.system.states]
        )

    def held(self, box: Box) -> Box:
        """Return the box with each state that no input affects held: at its goal if V has it, else in the middle."""
        middle, lyapunov = (box.low + box.high) / 2, self.shield.lyapunov or sympy.S.Zero
        aimed = np.array([lyapunov.has(symbol) for symbol in self.system.state_symbols])
        place = np.where(aimed, np.clip(self.at_goal(middle), box.low, box.high), middle)
        return Box(np.where(self.steerable, box.low, place), np.where(self.steerable, box.high, place), box.unit)

    def safe_states(self, box: Box, count: int, seed: int) -> Floats:
        """Return states that are uniform over the safe part of the box."""
        rng, found = np.random.default_rng(require_whole(seed, "seed", 0)), np.empty((0, len(box.low)))
        for _ in range(200):
            batch = rng.uniform(box.low, box.high, (max(2 * count, 4096), len(box.low)))
            if len(found := np.vstack([found, batch[self.margin(batch) >= 0]])) >= count:
                return found[:count]
        raise InputError("low and high: next to none of the box is safe. Move it, or check the barriers' signs.")

    def describe(self, states: Floats, name: str, missing: Any) -> NDArray[Any]:
        """Return one field of the shield's own `FilterResult` at each state, or `missing` where there is none."""
        result = np.full(len(states), missing, dtype=object)
        for rows, answer in self._answers(self._own, states):
            values = getattr(answer, name)
            result[rows] = values if values.ndim == 1 else values.any(axis=1)
        return result

    @functools.cached_property
    def _lyapunov(self) -> Function:
        value = self.shield.lyapunov or sympy.S.Zero
        return self.system.evaluator(
            [value, self.shield.gamma or sympy.S.Zero, *gradient(value, self.system.state_symbols)]
        )

    @functools.cached_property
    def _level_slopes(self) -> tuple[Function, NDArray[np.intp], NDArray[np.intp]]:
        """The non-zero partials, and for each level their indices and their states, padded with −1."""
        derivatives = [derivative for chain in self.shield.problem.chains for derivative in chain.derivatives]
        used = [[i for i, partial in enumerate(each.partials) if partial != 0] for each in derivatives]
        entries, places = np.full((2, len(used), max(map(len, used))), -1, np.intp)
        partials: list[sympy.Expr] = []
        for level, states in enumerate(used):
            entries[level, : len(states)], places[level, : len(states)] = len(partials) + np.arange(len(states)), states
            partials += [derivatives[level].partials[i] for i in states]
        return self.system.evaluator(partials), entries, places

    @functools.cached_property
    def _own(self) -> WorkspacePool:
        return WorkspacePool(dataclasses.replace(self.shield.problem, solver=COMPILED))

    @functools.cached_property
    def _inner(self) -> WorkspacePool:
        return self._continued(self.shield.beta)

    @functools.cached_property
    def _edge(self) -> WorkspacePool:
        return self._continued(self.shield.beta.xreplace({BARRIER: sympy.S.Zero}))

    def _continued(self, beta: sympy.Expr) -> WorkspacePool:
        if self.shield.method != RELAXED:  # A baseline has no recovery and no β.
            return self._own
        chains = [
            Chain((-Lesser(-lowered(chain.levels[-1]), sympy.S.Zero),), chain.derivatives[-1:])
            for chain in self.shield.problem.chains
        ]
        return WorkspacePool(dataclasses.replace(self.shield.problem, chains=chains, beta=beta, solver=COMPILED))

    def _rate(self, pool: WorkspacePool, states: Floats) -> Floats:
        rates = np.full(states.shape, np.nan)
        for rows, answer in self._answers(pool, states):
            f, g = self.system.dynamics.fields(states[rows])
            rates[rows] = f + np.einsum("nij,nj->ni", g, answer.action)
        return rates

    def _answers(self, pool: WorkspacePool, states: Floats) -> list[tuple[NDArray[np.intp], Any]]:
        """Filter the states at which the model is defined, in as few batches as that takes."""
        rows = np.flatnonzero(np.isfinite(self.levels(states).sum(axis=1) + states.sum(axis=1)))
        actions = np.full((len(states), len(self.system.inputs)), np.nan)
        actions[rows] = self.nominal(states[rows])
        pending, answers = [np.flatnonzero(np.isfinite(actions).all(axis=1))], []
        while pending:
            rows = pending.pop()
            try:
                answers.append((rows, pool.filter(states[rows], actions[rows], None, 1)))
            except ShieldError:
                self.system.dynamics.fields(states[rows[:1]])  # A callable's own error is not an undefined state.
                pending += np.array_split(rows, min(len(rows), 8)) if len(rows) > 1 else []
        return answers


def _read_nominal(shield: Shield, nominal: Nominal) -> Function:
    """Return the nominal controller as a function of a batch."""
    system, m = shield.system, len(shield.system.inputs)
    if nominal is None:
        return lambda states: np.zeros((len(states), m))
    if callable(nominal) and not isinstance(nominal, sympy.Basic):

        def at(state: Floats) -> Floats:
            action = as_floats(nominal(state.copy()), "nominal(state)")
            if action.shape != (m,) and not (m == 1 and action.shape == ()):
                raise InputError(f"nominal(state) has shape {action.shape}. Return ({m},) for one state.")
            return action

        return lambda states: np.reshape([at(state) for state in states], (len(states), m))
    given: Any = nominal
    if isinstance(nominal, Mapping):
        named = by_name(nominal, system.inputs, "nominal")
        given = [named.get(name, 0) for name in system.inputs]
    if len(expressions := system.parse_list(given, "nominal")) != m:
        raise InputError(
            f"nominal: got {len(expressions)} expression(s). Give one for each of {listed(system.inputs)}."
        )
    return system.evaluator(expressions)
