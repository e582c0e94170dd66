"""Decide whether held steps keep some levels ≥ 0 at every instant, under the worst disturbance that can be found.

The step is cut into parts, and a play gives the disturbance in each. Every step meets each constant corner, a play
that is greedy against the closest level's gradient, and a random bang-bang one. The closest steps also climb: each
sign of their worst play is flipped if that does more harm, which is what the adjoint gives, and works across jumps.

The worst play is then integrated ever more finely. The error is taken as the change from one fineness to the next.
A step is safe once two runs agree and each minimum clears the error. It is unsafe once, at a tolerance of about 10⁻¹¹
or less, a minimum is below zero by more than the error of three successive runs, and than what moving the start by its
rounding does. Otherwise it is undecided.

This finds faults and proves nothing. Where a flow has several solutions it follows one, and it can miss a feature
that is far narrower than its sub-steps.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from benchmarks.soundness.formulas import Array, Formulas
from benchmarks.soundness.integrator import trace
from benchmarks.soundness.models import Model

SAFE, UNSAFE, UNDECIDED = range(3)
TOLERANCE = 1e-9  # A shallower dip is not told from the rounding of a long integration.
CAUTION = 4  # The true error may be this many times the estimate.
AGREEMENT = 0.02  # Runs that differ by more may both be on the wrong side of a hilltop, however safe they look.
CONFIRMING, FINEST = 4, 7  # The least fineness that can convict, and the greatest that is tried.
MOST_ROWS = {5: 256, 6: 32, 7: 8}  # Only this many steps of a batch, the lowest, go on to these degrees of fineness.


class Verdicts(NamedTuple):
    """For each step: the verdict, the lowest level with its error, and the disturbance (parts, states) behind them.

    The error is NaN where the path leaves the formulas' domain.
    """

    verdict: Array
    lowest: Array
    error: Array
    play: Array


class Judge:
    """The judge of a model's barriers, and of any deeper levels of their chains."""

    def __init__(self, model: Model, deeper_levels: Sequence[str] = ()) -> None:
        self.model = model
        self.flow = Formulas(model.dynamics, model.states + model.inputs, model.parameters)
        self.levels = Formulas([*model.barriers, *deeper_levels], model.states, model.parameters)
        slopes = [f"slope{i}" for i in range(len(model.states))]
        self._straight = Formulas(slopes, model.states + slopes)
        self._bound = np.broadcast_to(np.array(model.disturbance, dtype=float), len(model.states))
        self._corners = np.array(list(itertools.product(*(sorted({-d, d}) for d in self._bound))))
        self._switches = model.integrator == "rk4" and self._bound.any()
        self._parts = 8 if self._switches else 4

    def trace(self, states: Array, actions: Array, plays: Array, fineness: int) -> tuple[Array, Array]:
        """Return the minima and nodes of the exact flow, or of an Euler rule's segment under the first part's play."""
        model = self.model
        if model.integrator == "rk4":
            return trace(self.flow, self.levels, states, actions, plays, model.dt, fineness)
        slopes = self.slopes(states, actions, plays[:, 0])
        return trace(self._straight, self.levels, states, slopes, 0 * plays, model.dt, fineness)

    def slopes(self, states: Array, actions: Array, pushes: Array) -> Array:
        """Return the mean rate over a step of an Euler rule."""
        model, slopes = self.model, self.flow(np.hstack([states, actions])) + pushes
        if model.integrator == "semi-implicit":
            for i, rate in reversed(list(enumerate(model.dynamics))):
                if rate in model.states[i + 1 :]:
                    slopes[:, i] += model.dt * slopes[:, model.states.index(rate)]
        return slopes

    @np.errstate(all="ignore")
    def __call__(self, states: Array, actions: Array, climbing: float = 1.0) -> Verdicts:
        """Judge each step. The share `climbing` of them, the closest, get the search for a worse play."""
        plays, lows = self.play(states, actions, climbing)
        rows = np.arange(len(states))
        chosen = np.argmin(lows.reshape(*plays.shape[:2], -1)[:, rows, _closest(lows)[0]], axis=0)
        verdicts, errors = self._settle(states, actions, plays[chosen, rows], lows[chosen, rows])
        # Another play is settled too if it comes within the first error of the chosen one.
        doubtful = ~(lows - CAUTION * errors >= -TOLERANCE).all(axis=(2, 3))
        for play, low, again in zip(plays, lows, doubtful, strict=True):
            again = np.flatnonzero(again & (verdicts.verdict == SAFE) & (play != verdicts.play).any(axis=(1, 2)))
            others, _ = self._settle(states[again], actions[again], play[again], low[again])
            worse = others.verdict != SAFE
            for field, values in zip(verdicts, others, strict=True):
                field[again[worse]] = values[worse]
        return verdicts

    @np.errstate(all="ignore")
    def play(self, states: Array, actions: Array, climbing: float, fineness: int = 0) -> tuple[Array, Array]:
        """Return the plays, (plays, N, parts, states), and their minima, (plays, N, parts, levels)."""
        rng, rows = np.random.default_rng(0), np.arange(len(states))
        shape = (len(states), self._parts, len(self._bound))
        plays = [np.broadcast_to(corner, shape) for corner in self._corners]
        if self._switches:
            plays.append(self._bound * rng.choice([-1, 1], shape))
        elif self._bound.any():  # An Euler step can pass an obstacle on both sides, and hit it in between.
            plays.append(np.broadcast_to(self._bound * rng.uniform(-1, 1, (shape[0], 1, shape[2])), shape))
        lows, nodes = map(list, zip(*(self.trace(states, actions, play, fineness) for play in plays), strict=True))
        if self._switches:
            cell, closeness = _closest(np.array(lows))
            harm = np.array(lows).reshape(len(plays), len(rows), -1)[:, rows, cell]
            worst = harm.argmin(axis=0)
            gradients = self.levels.gradients(np.array(nodes)[worst, rows].reshape(-1, shape[2]))
            gradients = gradients.reshape(*shape[:2], -1, shape[2])[rows, :, cell % gradients.shape[1]]
            play, low = np.array(plays)[worst, rows], np.array(lows)[worst, rows]

            def attempt(some: Array, trial: Array) -> None:
                new = (trial != play[some]).any(axis=(1, 2))
                some, trial = some[new], trial[new]
                found = self.trace(states[some], actions[some], trial, fineness)[0]
                at = (np.arange(len(some)), *np.divmod(cell[some], low.shape[2]))
                better = found[at] < low[some][at]
                play[some[better]], low[some[better]] = trial[better], found[better]

            attempt(rows, np.where(np.abs(gradients) > 0, -np.sign(gradients) * self._bound, play))
            climbers = np.argsort(closeness)[: int(np.ceil(climbing * len(rows)))]
            for part, i in itertools.product(range(self._parts), np.flatnonzero(self._bound)):
                trial = play[climbers]
                trial[:, part, i] *= -1
                attempt(climbers, trial)
            plays.append(play)
            lows.append(low)
        return np.array(plays), np.array(lows)

    def _settle(self, states: Array, actions: Array, plays: Array, lows: Array) -> tuple[Verdicts, Array]:
        """Refine one play for each step. Also return the error of the coarse minima `lows`."""
        verdicts = Verdicts(np.full(len(states), UNDECIDED), np.zeros(len(states)), np.zeros(len(states)), plays)
        rows, coarse, lows, changes = np.arange(len(states)), lows, lows.copy(), np.zeros_like(lows)
        for fineness in range(1, FINEST + 1):
            rows = rows[np.argsort(verdicts.lowest[rows])[: MOST_ROWS.get(fineness)]]
            if not len(rows):
                break
            low = self.trace(states[rows], actions[rows], plays[rows], fineness)[0]
            change = np.abs(low - lows[rows])
            error = np.maximum(change, changes[rows])
            lows[rows], changes[rows] = low, change
            safe = ((low - CAUTION * change >= -TOLERANCE) & (change <= AGREEMENT * (1 + low))).all(axis=(1, 2))
            suspect = (low + CAUTION * error < -TOLERANCE).any(axis=(1, 2)) & (fineness >= CONFIRMING)
            for side in (-np.inf, np.inf):
                some = rows[suspect]
                moved = self.trace(np.nextafter(states[some], side), actions[some], plays[some], fineness)[0]
                error[suspect] = np.maximum(error[suspect], np.abs(moved - low[suspect]))
            ceiling = np.nan_to_num(low + CAUTION * error, nan=np.inf).reshape(len(rows), -1)
            unsafe = suspect & (ceiling.min(axis=1) < -TOLERANCE)
            at = (np.arange(len(rows)), *np.divmod(ceiling.argmin(axis=1), low.shape[2]))
            verdicts.lowest[rows] = low[at]
            verdicts.error[rows] = np.where(np.isnan(low).any(axis=(1, 2)) & ~unsafe, np.nan, error[at])
            verdicts.verdict[rows[safe]], verdicts.verdict[rows[unsafe]] = SAFE, UNSAFE
            rows = rows[~safe & ~unsafe]
        return verdicts, np.abs(lows - coarse)


def _closest(lows: Array) -> tuple[Array, Array]:
    """Return each step's closest (part, level), as a flat index, and its minimum over the spread among the plays."""
    worst, best = np.fmin.reduce(lows), np.fmax.reduce(lows)
    ratios = np.nan_to_num((worst + TOLERANCE) / (best - worst), nan=np.inf).reshape(len(worst), -1)
    return ratios.argmin(axis=1), ratios.min(axis=1)
