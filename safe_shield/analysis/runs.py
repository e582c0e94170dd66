"""Advance many runs of the closed loop at once, each with its own step size, and judge how each ends.

The loop is stiff in β's layer beside the edge, and has kinks and jumps wherever a row of the QP switches, which mislead
tests of stiffness. So a run that lasts tries the explicit and the implicit method in turn, and favours the faster.
"""

import numpy as np
from numpy.typing import NDArray

from safe_shield.analysis.loop import Flags, Floats, Loop
from safe_shield.analysis.roots import clearance
from safe_shield.analysis.steppers import dormand_prince, rosenbrock
from safe_shield.filters.qp.methods import RELAXED

Rows = NDArray[np.intp]
OUTCOMES = ("goal", "boundary", "interior", "moving", "unsafe", "diverged")
GOAL, BOUNDARY, INTERIOR, MOVING, UNSAFE, DIVERGED = range(6)

# Distances are shares of the start's distance from the goal, and times are multiples of V's time constant V/γ.
STIFF_TOLERANCE = 1e-6  # Of one step's error with the second-order method.
ARRIVED = 1e-5
CAPTURED = 1e-3  # Where π(goal) ≠ 0 the steps shrink with the distance. A run then ends here, if V has its rate.
AT_REST = 1e-6  # The distance that the state would cover in one time constant.
BESIDE_EDGE = 1e-4
BREACH = 1e-6  # A state this far outside the safe set is unsafe if the field leads farther out,
OUTWARD = 1e-6  # at an angle with this sine. Otherwise it is there by the integrator's error.
LEAP = 1e-3  # A longer step must not pass where a falling level would, to first order, reach 0.
ESCAPED = 1e6
DURATION = 200.0
WINDOW = 32  # Steps over which a method's progress and the mean speed are taken, since a stiff loop jitters at rest.
TRIALS = 6  # Every so many windows, a run tries the method that was slower.
ADVANTAGE = 3.0  # The implicit method is less accurate, so it must be this much faster.
PATIENCE = 400  # Steps before a run may count as captured.


class Runs:
    """The runs from N safe starts: their `states`, `times`, `lowest` barrier, and outcomes so far as `codes`."""

    def __init__(self, loop: Loop, starts: Floats, end: float | None, tolerance: float) -> None:
        count, distance = len(starts), loop.distance(starts)
        self._loop, self._tolerance, self._tau = loop, tolerance, loop.time_constant(starts)
        self.end = DURATION * self._tau if end is None else end
        self.states, self.times, self.codes = starts.copy(), np.zeros(count), np.full(count, MOVING)
        self.lowest = loop.levels(starts)[:, loop.own_levels].min(axis=1)
        self._reach = np.where(distance > 0, np.maximum(distance, np.median(distance) / 10), distance.max() or 1.0)
        self._rates, self._gaps = loop.field(starts), self._gap(starts)
        self._steps, self._number = np.full(count, 1e-3 * self._tau), 0
        self._marks, self._mark_times = starts.copy(), np.zeros(count)
        self._stiff, self._progress = np.zeros(count, bool), np.zeros((count, 2))
        self._unnamed = loop.steerable & [name not in loop.shield.goal for name in loop.system.states]

    def advance(self, rows: Rows) -> Rows:
        """Try one step of some runs, and return those that took it."""
        self._number += 1
        parts = [(rows[self._stiff[rows] == stiff], stiff) for stiff in (False, True)]
        moved = np.concatenate([self._step(part, stiff) for part, stiff in parts if len(part)])
        speed = np.linalg.norm(self._rates[rows][:, self._loop.steerable], axis=1)
        if self._number % WINDOW == 0:
            speed = np.fmin(speed, self._close_window(rows))
        self.codes[rows] = self._outcome(rows, speed * self._tau)
        return moved

    def _step(self, rows: Rows, stiff: bool) -> Rows:
        loop, states, rates, reach = self._loop, self.states[rows], self._rates[rows], self._reach[rows]
        step = np.minimum(np.fmin(self._steps[rows], self._longest(states, rates, reach)), self.end - self.times[rows])
        scale = loop.distance(states) + ARRIVED * reach + 1e-3 * np.linalg.norm(states, axis=1)
        following, following_rates, error = (
            rosenbrock(scale, loop, states, rates, step) if stiff else dormand_prince(loop, states, rates, step)
        )
        error = np.nan_to_num(error / ((STIFF_TOLERANCE if stiff else self._tolerance) * scale), nan=np.inf)
        gaps = self._gap(following)
        sunk = (np.minimum(self._gaps[rows], 0) - gaps) / (BREACH * reach)  # A small step tells whether it is real.
        passed = (error <= 1) & ~(sunk > 1)
        factor = np.clip(0.9 * error ** (-1 / (3 if stiff else 5)), 0.2, 5.0)
        self._steps[rows] = step * np.where(sunk > 1, np.minimum(factor, 0.5), factor)
        moved = rows[passed]
        self.states[moved], self._rates[moved], self._gaps[moved] = (
            a[passed] for a in (following, following_rates, gaps)
        )
        self.times[moved] += step[passed]
        self.lowest[moved] = np.minimum(
            self.lowest[moved], loop.levels(following[passed])[:, loop.own_levels].min(axis=1)
        )
        return moved

    def _gap(self, states: Floats) -> Floats:
        return clearance(self._loop, states, np.ones(states.shape[1]))

    def _longest(self, states: Floats, rates: Floats, reach: Floats) -> Floats:
        """Return the longest steps. Where the flow is simple, the error alone would let one jump an obstacle."""
        leap = LEAP * reach / np.linalg.norm(rates, axis=1)
        shifts = np.reshape([-1.0, 0.0, 1.0], (3, 1, 1)) * leap[:, None] * rates
        before, levels, after = self._loop.levels((states + shifts).reshape(-1, states.shape[1])).reshape(
            3, len(leap), -1
        )
        fall, bend = (before - after) / 2, np.abs(before - 2 * levels + after)
        approaching = (levels > 0) & (fall > bend)  # Not sliding along the edge.
        return leap * np.maximum(np.where(approaching, levels / fall, np.inf).min(axis=1), 1.0)

    def _close_window(self, rows: Rows) -> Floats:
        """Choose the next window's method, and return the mean speed over the last."""
        elapsed = self.times[rows] - self._mark_times[rows]
        way = np.linalg.norm((self.states[rows] - self._marks[rows])[:, self._loop.steerable], axis=1)
        self._marks[rows], self._mark_times[rows] = self.states[rows], self.times[rows]
        self._progress[rows, self._stiff[rows].astype(int)] = elapsed
        self._stiff[rows] = (self._progress[rows, 1] > ADVANTAGE * self._progress[rows, 0]) ^ (
            self._number // WINDOW % TRIALS == 0
        )
        return way / elapsed

    def _leaving(self, rows: Rows) -> Flags:
        """Return which runs are outside the safe set, and are led farther out."""
        leaving = self._gaps[rows] < -BREACH * self._reach[rows]
        if leaving.any():
            states, rates = self.states[rows[leaving]], self._rates[rows[leaving]]
            slopes = self._loop.level_slopes(states, self._loop.levels(states).argmin(axis=1))
            sizes = np.linalg.norm(slopes, axis=1) * np.linalg.norm(rates, axis=1)
            leaving[leaving] = (slopes * rates).sum(axis=1) < -OUTWARD * sizes
        return leaving

    def _outcome(self, rows: Rows, pace: Floats) -> Rows:
        """Return each run's outcome so far. `pace` is the distance that it would cover in one time constant."""
        loop, states, rates, reach = self._loop, self.states[rows], self._rates[rows], self._reach[rows]
        distance, over = loop.distance(states), self.times[rows] >= self.end
        # While something else moves, such as an obstacle, rest may only be a pause.
        resting = (pace <= AT_REST * distance) & (over | ~rates[:, ~loop.steerable].any(axis=1))
        arrived = (distance <= ARRIVED * reach) & ((pace <= ARRIVED * reach) | over)
        if self._number > PATIENCE and loop.has_lyapunov and loop.shield.method == RELAXED:
            _, rate, slope = loop.lyapunov(states)
            adrift = np.linalg.norm(rates[:, self._unnamed], axis=1) * self._tau
            arrived |= ((slope * rates).sum(axis=1) <= -rate / 2) & (distance + adrift <= CAPTURED * reach)
        blocked = self._gaps[rows] <= BESIDE_EDGE * reach
        if loop.system.disturbance.any() and resting.any():
            blocked[resting] |= loop.describe(states[resting], "cbf_active", False).astype(bool)
        lost = ~(distance < ESCAPED * reach) | ((self._steps[rows] < 1e-15 * self._tau) & ~over)
        conditions = [self._leaving(rows), lost, arrived, resting & blocked, resting]
        return np.select(conditions, [UNSAFE, DIVERGED, GOAL, BOUNDARY, INTERIOR], MOVING)
