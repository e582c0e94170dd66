"""Follow held steps with an adaptive Runge-Kutta pair, and find the lowest value of each level along them."""

import math

import numpy as np
from scipy.integrate import RK45

from benchmarks.soundness.formulas import Array, Formulas, kernel, run

STAGES = np.vstack([np.pad(RK45.A, ((0, 0), (0, 1))), RK45.B])  # The last stage is the end of the sub-step.
ERROR_WEIGHTS = RK45.E
GOLDEN = (math.sqrt(5) - 1) / 2


def trace(
    flow: Formulas, levels: Formulas, states: Array, actions: Array, pushes: Array, dt: float, fineness: int
) -> tuple[Array, Array]:
    """Return each level's minimum in each part of the step, (N, parts, levels), and each part's first state.

    `pushes`, (N, parts, states), is added to the rates. Where the path or a level is undefined, the minimum is NaN.
    Each degree of fineness halves the longest sub-step, and divides the tolerance by 30 and the shortest sub-step by 4.
    """
    count, parts, n = pushes.shape
    lows = np.full((count, parts, len(levels.program[2])), np.nan)
    nodes = np.full(pushes.shape, np.nan)
    limits = (dt / parts, dt / parts / 2**fineness, dt / 24 / 4**fineness, max(1e-5 / 30**fineness, 1e-15))
    arrays = [np.ascontiguousarray(each, dtype=float) for each in (states, actions, pushes)]
    _trace(flow.program, levels.program, *arrays, limits, lows, nodes, np.empty((9, n)), np.empty((4, lows.shape[2])))
    return lows, nodes


@kernel
def _trace(
    flow: tuple, levels: tuple, states: Array, actions: Array, pushes: Array,
    limits: tuple, lows: Array, nodes: Array, work: Array, samples: Array,
) -> None:  # fmt: skip
    """`work` holds the seven slopes, the sub-step's start and its end."""
    span, longest, shortest, tolerance = limits
    parts, n = pushes.shape[1:]
    for row in range(len(states)):
        for i in range(n):
            work[7, i] = states[row, i]
        for j in range(actions.shape[1]):
            flow[1][n + j] = actions[row, j]
        wanted, tries, error = longest, 0, 0.0
        for part in range(parts):
            for i in range(n):
                nodes[row, part, i] = work[7, i]
            _stage(flow, pushes[row, part], work, 0, 0.0)
            _sample(levels, work, 0.0, -1.0, samples[2])
            for level in range(samples.shape[1]):
                lows[row, part, level] = samples[2, level]
            left = span
            while left > 1e-14 * span:
                # A few tiny sub-steps cross a jump. Sliding along one would take them without end.
                least = shortest if tries * shortest > parts * span else 1e-6 * shortest
                h = min(max(wanted, least), longest, left)
                error = _attempt(flow, pushes[row, part], work, h) / tolerance
                wanted = h * (min(5.0, max(0.1, 0.8 * error**-0.2)) if error < math.inf else 0.1)
                tries += 1
                if error <= 1 or h <= least:
                    _lower(levels, work, h, samples, lows[row, part])
                    for i in range(n):
                        work[7, i], work[0, i] = work[8, i], work[6, i]
                    left -= h
                    if not error < math.inf:
                        break
            if not error < math.inf:
                for level in range(samples.shape[1]):
                    lows[row, part, level] = math.nan
                break


@kernel
def _stage(flow: tuple, push: Array, work: Array, stage: int, h: float) -> None:
    code, registers, outputs = flow
    for i in range(len(push)):
        slope = 0.0
        for earlier in range(stage):
            slope += STAGES[stage, earlier] * work[earlier, i]
        registers[i] = work[8, i] = work[7, i] + h * slope
    run(code, registers)
    for i in range(len(push)):
        work[stage, i] = registers[outputs[i]] + push[i]


@kernel
def _attempt(flow: tuple, push: Array, work: Array, h: float) -> float:
    """Take a sub-step, and return its estimated error."""
    for stage in range(1, 7):
        _stage(flow, push, work, stage, h)
    total = 0.0
    for i in range(len(push)):
        error = 0.0
        for stage in range(7):
            error += ERROR_WEIGHTS[stage] * work[stage, i]
        total += abs(h * error) / (1 + abs(work[7, i]))
    return total


@kernel
def _sample(levels: tuple, work: Array, h: float, phase: float, values: Array) -> None:
    """Evaluate the levels on the cubic through both ends of the sub-step; for a negative phase, at its start."""
    code, registers, outputs = levels
    for i in range(work.shape[1]):
        change = work[8, i] - work[7, i]
        bend = (1 - phase) * (h * work[0, i] - change) + phase * (change - h * work[6, i])
        registers[i] = work[7, i] + (phase * (change + (1 - phase) * bend) if phase > 0 else 0.0)
    run(code, registers)
    for level in range(len(outputs)):
        values[level] = registers[outputs[level]]


@kernel
def _lower(levels: tuple, work: Array, h: float, samples: Array, lows: Array) -> None:
    """Lower `lows` to the minima of a sub-step. A level that may dip to zero between the samples is searched."""
    for level in range(len(lows)):
        samples[0, level] = samples[2, level]
    _sample(levels, work, h, 0.5, samples[1])
    _sample(levels, work, h, 1.0, samples[2])
    probe = samples[3]
    for level in range(len(lows)):
        first, middle, last = samples[0, level], samples[1, level], samples[2, level]
        low = np.minimum(np.minimum(first, middle), last)
        if low < 2 * (max(first, middle, last) - low):
            if middle > low:
                _sample(levels, work, h, 1e-5 if first == low else 1 - 1e-5, probe)
            if middle == low or probe[level] < low:
                kept, lowest, far = 0.5, middle, 1.0
                near = 0.0
                for _ in range(40):  # Golden section, which a kink does not mislead.
                    if abs(far - kept) < abs(near - kept):
                        near, far = far, near
                    trial = far + GOLDEN * (kept - far)
                    _sample(levels, work, h, trial, probe)
                    if probe[level] < lowest:
                        near, kept, lowest = kept, trial, probe[level]
                    else:
                        far = trial
                low = min(low, lowest)
        lows[level] = np.minimum(lows[level], low)
