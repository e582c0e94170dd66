"""Make up for what interpolation gets wrong: lower the values where it overshoots, and test the set on the model."""

import contextlib
from typing import NamedTuple

import numpy as np

from safe_shield.core.progress import Report
from safe_shield.filters.reachability.grid import Grid, Vector
from safe_shield.filters.reachability.problem import Task
from safe_shield.filters.reachability.solver import ACCURACY, Crew, Settled, Values, guide, stretches

_CLEAN_ROUNDS, _MOST_ROUNDS = 2, 12
"""Trials end after this many rounds in a row without a failure above the buffer, or this many in all."""
CLEAR = 2.0
"""A trial has succeeded once its value has risen by this many cells, and by the highest that failed."""
_FEWEST_TRIALS, _MOST_TRIALS = 200, 4000
"""In a round."""
_CAUTION = 1.25
"""The buffer is this many times the highest value from which a trial failed."""
_WIDE = 0.5
"""A buffer of more cells than this calls for a guide, and may be due to a cliff."""


class Trusted(NamedTuple):
    """The values with any guide, the buffer above which trials found no fault, their number, and whether they held."""

    layers: Values
    buffer: float
    trials: int
    held: bool


def trusted(task: Task, settled: Settled, dip: float, threads: int, report: Report) -> Trusted:
    """Return the largest set that trials bear out. `dip` is what their sub-steps can hide.

    Where the values are flat, the input with the highest one has no reason to turn back. It then follows whatever
    interpolation gets wrong, and may creep out of the set however deep it began. So if trials fail, it gets a guide.
    """
    values, steps = _lowered_at_kinks(settled.values, task.grid), settled.sweeps * (1 + settled.converged)
    options = [_tried(task, values[None], dip, steps, threads, report, _WIDE)]
    if options[0].buffer > _WIDE:
        way = guide(task, settled, threads, report)
        options = [_tried(task, np.stack([values, way]), dip, steps, threads, report)]
        if options[0].buffer > _WIDE:
            layers = np.stack([_without_cliffs(values, task.grid), way])
            options.append(_tried(task, layers, dip, steps, threads, report))
    best = max(options, key=lambda option: (option.held, int((option.layers[0] >= option.buffer).sum())))
    report("trials", 1, f"{best.trials:,} from the edge")
    return best


def _lowered_at_kinks(values: Values, grid: Grid) -> Values:
    """Return values that are lower where they bend more sharply than beside, which interpolation cannot follow.

    They bend upward where two ways out meet, as left and right of an obstacle. Within a cell, a straight line passes
    above that by at most half the second difference. A downward bend is where the sweeps themselves were least exact.
    """
    result = values.copy()
    for axis, wraps in enumerate(grid.wraps):
        line, target = np.moveaxis(values, axis, 0), np.moveaxis(result, axis, 0)
        padded = np.concatenate([line[-3:-1], line, line[1:3]]) if wraps else line
        bends = np.diff(padded, 2, axis=0)
        if not wraps:
            bends = np.pad(bends, [(2, 2)] + [(0, 0)] * (values.ndim - 1))
        for share in (0.5, -0.25):
            sharp = np.maximum(share * bends, 0)
            target -= np.maximum(sharp[1:-1] - np.minimum(sharp[:-2], sharp[2:]), 0)
    return result


def _without_cliffs(values: Values, grid: Grid) -> Values:
    """Return values that are at most the number of cells to the nearest node that is not safe.

    Where an unstable state passes its point of no return, the value drops at once from all the room that there is. A
    buffer that covered such a drop would take that much room everywhere.
    """
    distances = np.where(values > 0, np.float32(np.inf), np.float32(0))
    for axis, wraps in enumerate(grid.wraps):
        line = np.moveaxis(distances, axis, 0)
        steps = np.arange(len(line), dtype=np.float32).reshape(-1, *[1] * (values.ndim - 1))
        for way in (line, line[::-1]) * (1 + wraps):
            way[...] = np.minimum.accumulate(way - steps) + steps
            if wraps:
                way[0] = way[-1]
    return np.minimum(values, distances)


def _tried(
    task: Task, layers: Values, dip: float, steps: int, threads: int, report: Report, widest: float = np.inf
) -> Trusted:
    """Play the filter's last resort on the model itself, from near the set's edge, until it stops failing there.

    Each round starts some of its trials around the highest values that have failed so far. They are given up
    once the buffer is wider than `widest`.
    """
    values = layers[0]
    rng, grid, play = np.random.default_rng(0), task.grid, task.entry("play_trials")
    failed, heights, total, clean, highest = np.empty((0, len(grid.states))), np.empty(0), 0, 0, 0.0
    most = _MOST_TRIALS if task.system.is_symbolic else _FEWEST_TRIALS
    count = int(np.clip(values.size ** (1 - 1 / values.ndim), _FEWEST_TRIALS, most))  # As the edge grows.
    with contextlib.closing(Crew(task, layers, threads)) as crew:
        for number in range(_MOST_ROUNDS):
            states = near_edge(task, values, highest, count, rng)
            if len(leads := failed[np.argsort(heights)[-10:]]):
                around = rng.choice(leads, count // 2)
                spread = grid.spacing * 10 ** rng.uniform(-1, 0, (len(around), 1))
                states = np.vstack([states, grid.clipped(around + spread * rng.normal(size=around.shape))])
            levels = task.over("read_values", crew.fields[0], states)
            states, levels = states[levels > highest], levels[levels > highest]
            rooms, total = np.empty(len(states)), total + len(states)
            trial = {"states": states, "results": rooms, "steps": steps, "clear": highest + CLEAR}
            for first, last in stretches(len(states), 1000):
                crew.run(play, crew.jobs(first, last, 50, **trial))
            lost = rooms < ACCURACY + dip
            failed, heights = np.vstack([failed, states[lost]]), np.append(heights, levels[lost])
            clean = 0 if (levels[lost] > _buffer(highest, dip)).any() else clean + 1
            highest = float(heights.max(initial=0.0))
            if clean == _CLEAN_ROUNDS or _buffer(highest, dip) > widest:
                break
            report("trials", (number + 1) / (number + 1 + _CLEAN_ROUNDS - clean), f"{total:,} from the edge")
    return Trusted(layers, _buffer(highest, dip), total, clean == _CLEAN_ROUNDS)


def _buffer(highest: float, dip: float) -> float:
    return _CAUTION * max(highest, dip) + 2 * ACCURACY


def near_edge(task: Task, values: Values, level: float, count: int, rng: np.random.Generator) -> Vector:
    """Return random states in the cells across which the values pass `level`, if any do. Most lie just above it."""
    grid, above = task.grid, values > level
    crossings = [np.argwhere(np.diff(above, axis=axis)) for axis in range(values.ndim)]
    axes = np.repeat(np.arange(values.ndim), list(map(len, crossings)))
    chosen = rng.choice(len(axes), count * bool(len(axes)))
    across = np.eye(values.ndim)[axes[chosen]]
    places = np.vstack(crossings)[chosen] + rng.uniform(-0.5, 0.5, across.shape) * (1 - across)
    first, field = grid.low + places * grid.spacing, task.field(values)
    near, far = (task.over("read_values", field, first + share * across * grid.spacing) for share in (0, 1))
    # The values may be so steep that a state drawn evenly would hardly ever lie just above the level.
    spans, low = np.maximum(near, far) - level, rng.random(len(near)) < 0.5
    targets = level + rng.random(len(near)) * np.where(low, np.minimum(spans, level + 1), spans)
    with np.errstate(all="ignore"):
        shares = np.nan_to_num((targets - near) / (far - near)).clip(-1, 2)
    return grid.clipped(first + shares[:, None] * across * grid.spacing)
