"""Make up for what interpolation gets wrong: lower the values where it overshoots, and test the set on the model."""

import contextlib

import numpy as np

from safe_shield.core.progress import Report
from safe_shield.filters.reachability.grid import Grid, Vector
from safe_shield.filters.reachability.problem import Task
from safe_shield.filters.reachability.solver import ACCURACY, Crew, Values, stretches

_ROUNDS = 4
_FEWEST_TRIALS, _MOST_TRIALS = 100, 4000
"""In a round."""
_CAUTION = 1.25
"""The buffer is this many times the highest value from which a trial failed."""
_WIDE = 0.5
"""A buffer of more cells than this may be due to a cliff."""


def trusted(task: Task, values: Values, steps: int, threads: int, report: Report) -> tuple[Values, float, int]:
    """Return the values to use, the buffer above which they can be trusted, and the number of trials that say so."""
    values = _lowered_at_kinks(values, task.grid)
    options = [(values, *_find_buffer(task, values, steps, threads, report))]
    if options[0][1] > _WIDE:
        gentle = _without_cliffs(values, task.grid)
        options.append((gentle, *_find_buffer(task, gentle, steps, threads, report)))
    return max(options, key=lambda option: int((option[0] >= option[1]).sum()))


def _lowered_at_kinks(values: Values, grid: Grid) -> Values:
    """Return values whose interpolation does not overshoot where they bend upward.

    They do so sharply where two ways out meet, as left and right of an obstacle. Within a cell, a straight line passes
    above such a bend by at most half the second difference at the cell's ends.
    """
    result = values.copy()
    for axis, wraps in enumerate(grid.wraps):
        line, target = np.moveaxis(values, axis, 0), np.moveaxis(result, axis, 0)
        target[1:-1] -= np.maximum(np.diff(line, 2, axis=0), 0) / 2
        if wraps:
            target[[0, -1]] -= np.maximum(line[1] - 2 * line[0] + line[-2], 0) / 2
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


def _find_buffer(task: Task, values: Values, steps: int, threads: int, report: Report) -> tuple[float, int]:
    """Return by how much the values may be too high, and the number of trials that say so.

    A trial plays the filter's last resort on the model itself, from near the set's edge. Each round starts half of its
    trials around the highest values that failed so far.
    """
    rng, grid, play = np.random.default_rng(0), task.grid, task.entry("play_trials")
    failed, heights, total = np.empty((0, len(grid.states))), np.empty(0), 0
    most = _MOST_TRIALS if task.system.is_symbolic else _FEWEST_TRIALS
    count = int(np.clip(values.size ** (1 - 1 / values.ndim), _FEWEST_TRIALS, most))  # As the edge grows.
    with contextlib.closing(Crew(task, values, threads)) as crew:
        for number in range(_ROUNDS):
            highest = heights.max(initial=0.0)
            if not len(states := near_edge(grid, values, highest, 4 * count, rng)):
                break
            if len(leads := failed[np.argsort(heights)[-10:]]):
                around = rng.choice(leads, 2 * count)
                states[::2] = around + grid.spacing * rng.normal(size=around.shape) * 10 ** rng.uniform(
                    -1, 0, (2 * count, 1)
                )
            levels = task.over("read_values", crew.fields[0], states)
            chosen = np.flatnonzero((levels > highest) & (levels < 2 * highest + 1))[:count]
            states, levels, rooms = states[chosen], levels[chosen], np.empty(len(chosen))
            trial = {"states": states, "results": rooms, "steps": steps, "clear": 3 * highest + 2}
            for first, last in stretches(len(states), 500):
                crew.run(play, crew.jobs(first, last, 20, **trial))
            failed, heights = (
                np.vstack([failed, states[rooms < ACCURACY]]),
                np.append(heights, levels[rooms < ACCURACY]),
            )
            total += len(states)
            report("trials", (number + 1) / _ROUNDS, f"{total:,} from the edge")
    return _CAUTION * float(heights.max(initial=0.0)) + 2 * ACCURACY, total


def near_edge(grid: Grid, values: Values, level: float, count: int, rng: np.random.Generator) -> Vector:
    """Return random states within a cell of the nodes above `level` that have a neighbour which is not, if any do."""
    above, edge = values > level, np.zeros(values.shape, np.bool_)
    for axis in range(values.ndim):
        inside, marks = np.moveaxis(above, axis, 0), np.moveaxis(edge, axis, 0)
        marks[1:] |= inside[1:] > inside[:-1]
        marks[:-1] |= inside[:-1] > inside[1:]
    states = grid.states_at(rng.choice(np.flatnonzero(edge), count * edge.any()))
    return states + grid.spacing * rng.uniform(-1, 1, states.shape)
