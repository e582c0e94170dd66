"""Compute the values: take every step from every node once, and sweep until the values settle."""

import concurrent.futures
import contextlib
import dataclasses
import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import sympy
from numpy.typing import NDArray

from safe_shield.core.progress import Report
from safe_shield.filters.reachability.grid import Grid, Vector
from safe_shield.filters.reachability.kernel.records import Job, Successors
from safe_shield.filters.reachability.problem import Task
from safe_shield.model import System
from safe_shield.model.codegen.compiled import Evaluator
from safe_shield.native.structs import Struct, allocate

SETTLED = 1e-4
"""The values have converged once none falls by more in a sweep: in cells, or as a share of a value above one cell."""
ACCURACY = 0.02
"""In cells: of the grid's prediction of a step, and the room that a trial must keep."""
_DEEPEST_DIP = 0.05
"""In cells: how far a barrier may sag between the ends of a sub-step, which are all that the grid sees."""
MOST_SUBSTEPS = 64
_SAMPLES = 1000
_LONGEST_GUIDE = 150
"""In steps."""
_WORTH_A_THREAD = 15_000
"""Nodes."""

Values = NDArray[np.float32]


def barrier_scales(system: System, barriers: list[sympy.Expr], grid: Grid) -> tuple[float, ...]:
    """Return each barrier's change over a cell near its edge, so that barriers in different units can be compared."""
    evaluate, states = Evaluator(system.state_symbols, barriers), grid.sample(_SAMPLES)
    with np.errstate(all="ignore"):
        values = np.abs(evaluate(states))
        slopes = np.linalg.norm(
            [evaluate(states + h) - evaluate(states - h) for h in np.diag(grid.spacing / 2)], axis=0
        )
        nearest = np.argsort(values / slopes, axis=0)[: _SAMPLES // 25]
    near = np.take_along_axis(slopes, nearest, axis=0).T
    return tuple(float(np.median(usable)) if len(usable := row[(row > 0) & (row < np.inf)]) else 1.0 for row in near)


def with_substeps(task: Task) -> tuple[Task, float, bool]:
    """Return the task with as many sub-steps as it needs, the dip that they can still hide, and if they are enough."""
    field, states = task.field(np.zeros(0, np.float32)), task.grid.sample(10 * _SAMPLES)
    rooms = np.nan_to_num(task.rooms(states), nan=-1.0)
    nearest = np.argpartition(np.where(rooms > 0, rooms, np.inf), _SAMPLES)
    starts = states[np.append(nearest[:_SAMPLES], np.flatnonzero(rooms > 0)[: _SAMPLES // 2])]

    def path(count: int) -> Vector:
        """Return where each sub-step ends. An Euler rule moves in a straight line."""
        exact, points = task.system.integrator == "rk4", [starts]
        field.repeats, field.dt = 1, task.dt / (count if exact else task.repeats)
        for _ in range(count if exact else 1):
            points.append(points[-1].copy())
            task.over("take_steps", field, points[-1])
        return np.array(points) if exact else np.linspace(starts, points[1], count + 1)

    count, ends = 1, path(1)[-1]
    while True:
        with np.errstate(all="ignore"):
            finer = path(2 * count)
            errors = np.nan_to_num(np.abs(ends - finer[-1]) / task.grid.spacing, nan=np.inf).max(axis=1)
            rooms = task.rooms(finer.reshape(-1, starts.shape[1])).reshape(len(finer), -1)
            before, middle, after = rooms[:-1:2], rooms[1::2], rooms[2::2]
            sags = ((before + after) / 2 - middle)[(before > 0) & (after > 0) & (middle < 2)]
        dip, errors = float(sags[sags < np.inf].max(initial=0.0)), errors[rooms[-1] > -2]
        # A step across a jump is never accurate, and such steps are few.
        accurate = int((errors > ACCURACY).sum()) <= 0.02 * len(errors) and dip <= _DEEPEST_DIP
        if accurate or count == MOST_SUBSTEPS:
            return dataclasses.replace(task, substeps=count), dip, accurate
        count, ends = 2 * count, finer[-1]


def bytes_a_node(task: Task) -> int:
    """Return what the solver allocates for each node: its steps' ends, its inputs' worth, and a few numbers."""
    return len(task.inputs) * (len(task.corners) * 4 * (1 + len(task.grid.states)) + 4) + 30


class Crew:
    """Threads that share the rows of a job. The results do not depend on their number."""

    def __init__(self, task: Task, values: Values, threads: int) -> None:
        self.task = task
        count = threads if task.system.is_symbolic else 1  # Python runs on one thread at a time.
        self.fields = [task.field(values) for _ in range(count)]
        self._pool = concurrent.futures.ThreadPoolExecutor(count)

    def close(self) -> None:
        """End the threads."""
        self._pool.shutdown()

    def jobs(self, first: int, last: int, least: int, **shared: Any) -> list[Job]:
        """Split rows evenly, into jobs of `least` rows or more."""
        count = min(max((last - first) // least, 1), len(self.fields))
        edges = np.linspace(first, last, count + 1).astype(int).tolist()
        return [
            allocate(Job, {"states": (0, 0), "results": 1}, first=start, last=end, **shared)
            for start, end in itertools.pairwise(edges)
        ]

    def run(self, entry: Callable[..., None], jobs: list[Job], *shared: Struct) -> None:
        """Do the jobs, and wait for them all."""
        others = [self._pool.submit(entry, *pair, *shared) for pair in zip(self.fields[1:], jobs[1:], strict=False)]
        entry(self.fields[0], jobs[0], *shared)
        for other in others:
            other.result()


def stretches(count: int, size: int) -> Iterator[tuple[int, int]]:
    """Yield ranges that are short enough for progress to show, and for Ctrl-C to be heard."""
    return ((first, min(first + size, count)) for first in range(0, count, size))


class Settled(NamedTuple):
    """The values, the number of sweeps, whether they converged, and the steps that they were computed from."""

    values: Values
    sweeps: int
    converged: bool
    table: Successors


def settle(task: Task, threads: int, max_sweeps: int, report: Report) -> Settled:
    """Compute the values."""
    nodes, steps = math.prod(task.grid.shape), len(task.inputs) * len(task.corners)
    shapes = {"cells": nodes * steps, "fractions": (nodes * steps, len(task.grid.states)), "following": nodes}
    shapes["settled"] = 0
    table, spare = allocate(Successors, shapes | {"worth": (nodes, len(task.inputs))}), np.zeros(nodes, np.float32)
    link, sweep = task.entry("link_nodes", 3), task.entry("sweep_nodes", 3)
    with contextlib.closing(Crew(task, spare, threads)) as crew:
        pace = 2_000_000 if task.system.is_symbolic else 5000
        for first, last in stretches(nodes, max(pace // (steps * task.substeps * task.repeats), 1)):
            crew.run(link, crew.jobs(first, last, 1000), table)
            report("steps", last / nodes, f"from {nodes:,} points")
        jobs, fall = crew.jobs(0, nodes, _WORTH_A_THREAD), 1.0
        for sweeps in range(1, max_sweeps + 1):
            values, table.following = table.following, spare
            for field in crew.fields:
                field.values = spare = values
            crew.run(sweep, jobs, table)
            if (fall := max(job.results[0] for job in jobs)) <= SETTLED:
                break
            report("sweeps", min(max(math.log(fall) / math.log(SETTLED), 0), 0.99), f"{sweeps * task.dt:.3g} s ahead")
    report("sweeps", 1, f"{'converged' if fall <= SETTLED else 'not converged'} after {sweeps:,}")
    return Settled(table.following.reshape(task.grid.shape), sweeps, bool(fall <= SETTLED), table)


def guide(task: Task, settled: Settled, threads: int, report: Report) -> Values:
    """Return the guide, which looks about as far ahead as the values had to."""
    values, sweeps = settled.values.ravel(), min(max(settled.sweeps, 20), _LONGEST_GUIDE)
    table, sweep = settled.table.replace(settled=values, following=values.copy()), task.entry("sweep_guide", 3)
    with contextlib.closing(Crew(task, spare := values.copy(), threads)) as crew:
        jobs = crew.jobs(0, len(values), _WORTH_A_THREAD, discount=1 - 3 / sweeps)
        for number in range(1, sweeps + 1):
            latest, table.following = table.following, spare
            for field in crew.fields:
                field.values = spare = latest
            crew.run(sweep, jobs, table)
            report("guide", number / sweeps, "toward the middle of the set")
    return table.following.reshape(task.grid.shape)
