"""Search for a state at which no allowed input meets a check's rows. It needs no polynomial.

Rows a + A·u ≥ 0 have no solution within the limits exactly if some mix y ≥ 0 of them has y·a + max y·A·u < 0.
Along an unlimited input y·A must then vanish, which happens only on a thin set of states. So samples are moved
onto that set by Newton's method, and judged there.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import sympy
from numpy.typing import NDArray

from safe_shield.model.formulas.kinks import gradient
from safe_shield.model.system import ControlAffineSystem
from safe_shield.sos.algebra.geometry import CONVERGED, Function, is_root, project
from safe_shield.sos.algebra.polynomials import Floats, Frame

_SAMPLES = 600
_GENERATIONS = 4
_PARENTS = 12
_CONFIRMED = 5
# A failure counts only if it is this share of the terms that it is made of, and holds at states this far around.
_SIGNIFICANT = 1e-7
_NEIGHBOURHOOD = 1000 * CONVERGED
_DIGITS = 30


@dataclass(frozen=True)
class Row:
    """d/dt function + offset ≥ 0, for the worst disturbance if `disturbed`."""

    function: sympy.Expr
    offset: sympy.Expr
    disturbed: bool = False


@dataclass(frozen=True)
class Obligation:
    """One input meets one or two rows at each state where all of `on` are 0 and all of `inside` are ≥ 0."""

    failure: str
    rows: tuple[Row, ...]
    on: tuple[sympy.Expr, ...] = ()
    inside: tuple[sympy.Expr, ...] = ()


class _Reading(NamedTuple):
    on: Floats
    inside: Floats
    pull: Floats  # y·A
    best: Floats  # y·a + max y·A·u over the limited inputs
    terms: Floats  # the sum of the magnitudes in `best`, for judging cancellation


class _Hunt:
    """A point here is a state, followed by an angle that mixes two rows."""

    def __init__(self, system: ControlAffineSystem, obligation: Obligation, frame: Frame) -> None:
        self.system, self.obligation, self.frame = system, obligation, frame
        self.expressions = [*obligation.on, *obligation.inside]
        for row in obligation.rows:
            self.expressions += [row.offset, *gradient(row.function, system.state_symbols)]
        self.values = system.evaluator(self.expressions)
        self.unit = np.array([*map(float, frame.radius), 1.0])
        self.random = np.random.default_rng(0)
        self.moves = any(row.function.free_symbols for row in obligation.rows)
        self.weights = np.array([1 / (self._typical_slope(index) or 1.0) for index in range(len(obligation.rows))])

    def _typical_slope(self, index: int) -> float:
        slopes = np.linalg.norm(self._rows(self.values(self.samples()[:, :-1]))[:, index, 1:], axis=1)
        return float(np.median(np.nan_to_num(slopes, posinf=0)))

    def _rows(self, values: Floats) -> Floats:
        start = len(self.obligation.on) + len(self.obligation.inside)
        return values[:, start:].reshape(len(values), len(self.obligation.rows), len(self.unit))

    def samples(self) -> Floats:
        """Return points in the frame, on its axes, and at scales far below and above it."""
        count = _SAMPLES if self.system.is_symbolic else _SAMPLES // 4
        points = self.random.uniform(-1.1, 1.1, (count, len(self.unit) - 1))
        points[::3] *= 10 ** self.random.uniform(-3, 3, (len(points[::3]), 1))
        points[::4] *= self.random.random(points[::4].shape) < 0.5
        return np.column_stack([self.frame.states(points), self.random.uniform(0.1, 1.4, count)])

    def read(self, points: Floats, values: Floats | None = None) -> _Reading:
        states, system = np.ascontiguousarray(points[:, :-1]), self.system
        values = self.values(states) if values is None else values
        rows = self._rows(values)
        shares = np.column_stack([np.cos(points[:, -1]), np.sin(points[:, -1])]) ** 2
        mix = self.weights * (shares if len(self.weights) == 2 else np.ones((len(points), 1)))
        parts = [mix * rows[:, :, 0]]
        pull = np.zeros((len(points), len(system.inputs)))
        if self.moves and len(points):
            slopes = mix[:, :, None] * rows[:, :, 1:]
            disturbed = [row.disturbed for row in self.obligation.rows]
            pull = np.einsum("nri,nij->nj", slopes, system.g(states))
            parts.append((slopes * system.f(states)[:, None, :]).reshape(len(points), -1))
            parts.append(-(np.abs(slopes) @ system.disturbance) * disturbed)
            parts.append(pull * np.nan_to_num(self._limit(pull), posinf=0, neginf=0))
        terms = np.column_stack(parts)
        on, inside = np.split(values[:, : values.shape[1] - rows[0:1].size], [len(self.obligation.on)], axis=1)
        return _Reading(on, inside, pull, terms.sum(axis=1), np.abs(terms).sum(axis=1))

    def _limit(self, pull: Floats) -> Floats:
        return np.where(pull > 0, self.system.input_high, self.system.input_low)

    def residuals(self, every_input: bool) -> Function:
        """Return the equations of a candidate. Under wide limits a failure lies close to where every pull is 0."""

        def equations(points: Floats) -> Floats:
            reading = self.read(points)
            pull = reading.pull if every_input else np.where(np.isinf(self._limit(reading.pull)), reading.pull, 0)
            return np.column_stack([reading.on, pull])

        return equations

    def fails(self, reading: _Reading) -> NDArray[np.bool_]:
        return (reading.inside >= 0).all(axis=1) & (reading.best < -_SIGNIFICANT * reading.terms)

    def fails_firmly(self, points: Floats) -> NDArray[np.bool_]:
        """Return where a failure is much the same all around, which it is not next to a state that is merely tight."""
        centre = self.read(points)
        firm = self.fails(centre)
        lengths = _NEIGHBOURHOOD * np.maximum(np.abs(points), self.unit)
        for direction in (*np.eye(len(self.unit)), *-np.eye(len(self.unit))):
            near = self.read(points + lengths * direction)
            firm &= self.fails(near) & (np.abs(near.best - centre.best) < 0.1 * np.abs(centre.best))
        return firm

    def confirm(self, point: Floats) -> Floats | None:
        """Return the state, tidied, if it also fails with the user's formulas worked out to 30 digits."""
        tidy = np.where(np.abs(point) < CONVERGED * self.unit, 0.0, [float(f"{value:.12g}") for value in point])
        for candidate in (tidy[None], point[None]):
            if not (is_root(self.residuals(False), candidate[0], self.unit) and self.fails_firmly(candidate)[0]):
                continue
            state = dict(zip(self.system.state_symbols, map(sympy.Rational, candidate[0]), strict=False))
            precise = [expression.evalf(_DIGITS, subs=state) for expression in self.expressions]
            values = self.values(candidate[:, :-1])  # These stay where a kink keeps sympy from giving a number.
            values[0] = [float(new) if new.is_Number else old for new, old in zip(precise, values[0], strict=True)]
            if self.fails(self.read(candidate, values))[0]:
                return candidate[0, :-1]
        return None

    def run(self, every_input: bool) -> Floats | None:
        points = self.samples()
        for generation in range(_GENERATIONS):
            points = project(self.residuals(every_input), points, self.unit)
            if not len(points):
                return None
            reading = self.read(points)
            failing = self.fails(reading)
            usable = (reading.inside >= 0).all(axis=1) & np.isfinite(reading.best)
            if failing.any():
                usable[failing] = self.fails_firmly(points[failing])
            if not usable.any():
                return None
            # Failures within the frame come first, since they are the easiest to make sense of.
            reach = np.abs((points[:, :-1] - self.frame.states(np.zeros(1))) / self.unit[:-1]).max(axis=1)
            typical = np.median(np.abs(reading.best[usable])) + np.finfo(float).tiny
            score = reading.best / (reading.terms + typical)
            order = np.argsort(np.where(usable, score / np.where(score < 0, np.maximum(reach, 1) ** 2, 1), np.inf))
            for index in order[(failing & usable)[order]][:_CONFIRMED]:
                if (state := self.confirm(points[index])) is not None:
                    return state
            parents = np.repeat(points[order[usable[order]][:_PARENTS]], _PARENTS, axis=0)
            points = parents + 0.2 * 0.3**generation * self.unit * self.random.standard_normal(parents.shape)
        return None


def find_counterexample(system: ControlAffineSystem, obligation: Obligation, frame: Frame) -> Floats | None:
    """Return a state at which the obligation fails, or None if the search finds none."""
    with np.errstate(all="ignore"):
        hunt = _Hunt(system, obligation, frame)
        state = hunt.run(every_input=False)
        if state is None and hunt.moves and np.isfinite([system.input_low, system.input_high]).any():
            state = hunt.run(every_input=True)
    return state
