"""The picture of a computed safe set against its limits. Above two states, it shows slices."""

import io
import itertools
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from numpy.typing import NDArray

from safe_shield.filters import ReachabilityShield
from safe_shield.model.structure import has_circle

INSIDE, DOOMED, UNSAFE, EDGE = "#bcd9f2", "#fdebc8", "#f2c4bf", "#1560a8"
_SLICES = ((4,), (3, 3))  # Of the one or two further states that vary from panel to panel.
_SIZE = 300
Array = NDArray[np.float64]


def draw(shield: ReachabilityShield, plane: list[int]) -> bytes:
    """Return the PNG, in the plane of these one or two states."""
    grid, problem = shield.grid, shield.problem
    inside = grid.states_at(np.flatnonzero(problem.values >= problem.buffer))
    middle = inside[np.linalg.norm((inside - np.median(inside, axis=0)) / grid.spacing, axis=1).argmin()]
    others = [i for i in range(len(grid.states)) if i not in plane]
    counts = _SLICES[min(len(others), 2) - 1] if others else ()
    levels = [_levels(shield, inside, i, count) for i, count in zip(others, counts, strict=False)]
    rows, columns = {0: (1, 1), 1: (2, 2), 2: (3, 3)}[len(counts)]
    with matplotlib.style.context("default"):
        figure = Figure(figsize=(3.6 + 2.4 * columns, 2.9 + 1.9 * rows), layout="constrained")
        panels = figure.subplots(rows, columns, sharex=True, sharey=True, squeeze=False)
        for panel, values in zip(panels.flat, itertools.product(*levels), strict=True):
            state = middle.copy()
            state[others[:2]] = values
            _slice(panel, shield, plane, state)
            panel.set_title(_places(shield, state, others[:2]), fontsize=10, parse_math=False)
            panel.label_outer()
        title = f"The safe set for dt = {shield.dt:g}" + (
            f", at {_places(shield, middle, others[2:])}" if others[2:] else ""
        )
        figure.suptitle(title, parse_math=False)
        legend = {INSIDE: "safe set", DOOMED: "within the limits, but may not stay so", UNSAFE: "beyond a limit"}
        handles = [Patch(facecolor=colour, edgecolor="0.5", label=label) for colour, label in legend.items()]
        figure.legend(handles=handles, loc="outside lower center", ncols=3, frameon=False, fontsize=9)
        buffer = io.BytesIO()
        figure.savefig(buffer, format="png", dpi=110)
    return buffer.getvalue()


def _levels(shield: ReachabilityShield, inside: Array, axis: int, count: int) -> Array:
    """Return where to slice: evenly round a periodic state, and else across the bulk of the set."""
    grid = shield.grid
    if grid.wraps[axis]:
        return np.linspace(grid.low[axis], grid.high[axis], count, endpoint=False)
    least, most = np.quantile(inside[:, axis], [0.1, 0.9])
    return np.linspace(least, most, count)


def _places(shield: ReachabilityShield, state: Array, axes: list[int]) -> str:
    return ", ".join(f"{shield.states[i]} = {round(state[i], 12) + 0:.3g}" for i in axes)


def _slice(panel: Any, shield: ReachabilityShield, plane: list[int], state: Array) -> None:
    grid = shield.grid
    lines = [np.linspace(grid.low[i], grid.high[i], _SIZE) for i in plane] + [np.linspace(0, 1, 2)] * (len(plane) == 1)
    mesh = np.stack(np.meshgrid(*lines), axis=-1)
    states = np.tile(state, (*mesh.shape[:2], 1))
    states[..., plane] = mesh[..., : len(plane)]
    states = states.reshape(-1, len(state))
    limits = np.nan_to_num(
        shield.problem.task.barrier_values(states).min(axis=1), nan=-1.0, posinf=1e300, neginf=-1e300
    )
    panel.set_facecolor(UNSAFE)
    for values, colour, line in ((limits, DOOMED, "#8c2d24"), (shield.margin(states), INSIDE, EDGE)):
        if values.max() > 0:
            panel.contourf(*lines, values.reshape(mesh.shape[:2]), [0, values.max()], colors=[colour])
        if values.min() < 0 < values.max():
            panel.contour(*lines, values.reshape(mesh.shape[:2]), [0], colors=[line], linewidths=1)
    panel.set(xlim=lines[0][[0, -1]], ylim=lines[1][[0, -1]])
    if has_circle(shield.barriers, [shield.system.state_symbols[i] for i in plane]):
        panel.set_aspect("equal")
    panel.set_xlabel(shield.states[plane[0]], parse_math=False)
    if len(plane) == 2:
        panel.set_ylabel(shield.states[plane[1]], parse_math=False)
    else:
        panel.set_yticks([])
