"""What came of solving: the set's size, how far it can be trusted, and the likely cause if it is empty or cut off."""

import dataclasses
import json
import math
from typing import Any

import numpy as np

from safe_shield.core.names import listed
from safe_shield.errors import InputError
from safe_shield.filters.reachability.problem import Task
from safe_shield.filters.reachability.solver import Values

_FEW_POINTS = 8
_WIDEST_BUFFER = 4


@dataclasses.dataclass(frozen=True)
class Findings:
    """How a set was found. Print it for a summary.

    Attributes:
        converged: Whether the values settled. If not, the set may be too large.
        sweeps: How many steps ahead they look.
        share: The share of the grid's points that lie in the set.
        volume: Their number times the volume of a cell.
        buffer: By how many cells the set was shrunk, for what interpolation may have got wrong.
        trials: The runs from the set's edge that sized the buffer.
        held: Whether they had stopped failing above it.
        cut_off: The states in which the set reaches the grid's box, where no limit ends it.
        accurate: Whether the grid's sub-steps follow a step of the model closely.
    """

    converged: bool
    sweeps: int
    share: float
    volume: float
    buffer: float
    trials: int
    held: bool
    cut_off: tuple[str, ...]
    accurate: bool

    def __str__(self) -> str:
        return (
            f"The values {'converged' if self.converged else 'had not converged'} after {self.sweeps:,} sweeps.\n"
            f"The set holds {self.share:.1%} of the grid's points, a volume of {self.volume:.4g}.\n"
            f"{self.trials:,} trials from its edge shrank it by {self.buffer:.2g} cells."
        )


def doubts(found: Findings, task: Task, values: Values) -> list[str]:
    """Return what the user should know before relying on the set."""
    unsettled = (
        f"the set was still shrinking after {found.sweeps:,} sweeps, so it keeps the limits for about "
        f"{found.sweeps * task.dt:.3g} s and perhaps not for ever. Raise max_sweeps. If that does not help, a state "
        "drifts slowly toward a limit, or the grid is so coarse that interpolation wears the set away."
    )
    sides = [side for name in found.cut_off for side in _open_sides(task, values, task.grid.states.index(name))]
    cut = (
        f"the set is cut off by the grid's box in {listed(found.cut_off)}, so the shield keeps the state in the box "
        f"as if that were a limit. If that will do, add {json.dumps(sides, ensure_ascii=False)} to the barriers. "
        'Otherwise widen the box there, or name an angle in `periodic`. Set outside="safe" only if a state that '
        "leaves it can never meet a limit."
    )
    rough = f"{task.substeps} sub-steps do not follow a step closely, so the set may be wrong. Shorten dt."
    doubtful = (
        f"trials failed from {found.buffer:.2g} cells inside the computed set{' and more' * (not found.held)}, so it "
        "may hold states that cannot keep the limits. Check that the inputs can steer every state both ways, or "
        "give more points."
    )
    applies = {
        unsettled: not found.converged,
        doubtful: not found.held or found.buffer > _WIDEST_BUFFER,
        cut: bool(found.cut_off),
        rough: not found.accurate,
    }
    return [message for message, due in applies.items() if due]


def findings(task: Task, values: Values, buffer: float, **known: Any) -> Findings:
    """Return the findings, or raise if the set is empty."""
    grid, inside = task.grid, values >= buffer
    if not inside.any():
        raise InputError(f"the safe set is empty: {_why_empty(task, values)}")
    share, cell = float(inside[grid.distinct].mean()), float(np.prod(grid.spacing))
    volume = share * math.prod(grid.points) * cell
    cut_off = [name for axis, name in enumerate(grid.states) if _open_sides(task, values, axis)]
    return Findings(share=share, volume=volume, buffer=buffer, cut_off=tuple(cut_off), **known)


def _open_sides(task: Task, values: Values, axis: int) -> list[str]:
    """Return the box's faces, as inequalities, that have safe nodes beside them and no limit within a cell beyond."""
    grid, sides = task.grid, list[str]()
    if grid.wraps[axis] or task.constant[axis] or grid.outside == "safe":
        return sides
    faces = ((1, -2, f">= {grid.low[axis]:.12g}"), (grid.shape[axis] - 2, 2, f"<= {grid.high[axis]:.12g}"))
    for layer, outward, bound in faces:
        found = np.argwhere(np.take(values, [layer], axis) > 0.5)
        found[:, axis] = layer + outward
        if (task.rooms(grid.low + found * grid.spacing) > 0).any():
            sides.append(f"{grid.states[axis]} {bound}")
    return sides


def _why_empty(task: Task, values: Values) -> str:
    grid, system = task.grid, task.system
    states = grid.sample(20_000)
    if not len(states := states[task.rooms(states) >= 0][:500]):
        return "hardly any of the box is within the barriers. Check their signs, and that low and high enclose them."
    rates = np.vstack([system.rate(states, u) for u in task.inputs[:: -(-len(task.inputs) // 27)]])
    for name, wraps, rate in zip(grid.states, grid.wraps, rates.T, strict=True):
        if not wraps and ((rate > 0).all() or (rate < 0).all()):
            return (
                f"{name} only ever {'rises' if rate[0] > 0 else 'falls'}, so it must meet a limit or leave the box. "
                'If it is an angle, name it in `periodic`. If all is safe beyond the box, set outside="safe".'
            )
    spans = np.ptp(states, axis=0) / grid.spacing
    if values.max() > 0 or spans.min() < _FEW_POINTS:
        return (
            f"the grid is too coarse to hold it. The limits span {spans.min():.0f} cells of "
            f"{grid.states[spans.argmin()]}. Give more points, or a smaller box."
        )
    forces = "the input limits are too weak" + " for the disturbance" * bool(system.disturbance.any())
    return (
        f"from every point, the state meets a limit or leaves the box in the end. Most likely {forces}. Otherwise "
        "dt is too long, or the box too small or its grid too coarse."
    )


def require_periodic(task: Task) -> None:
    """Raise unless the dynamics and the barriers are the same a period further on."""
    grid, states = task.grid, task.grid.sample(20)
    for axis in np.flatnonzero(grid.wraps):
        period = grid.high[axis] - grid.low[axis]
        moved = states + period * (np.arange(len(grid.states)) == axis)
        for name, function in (
            ("dynamics", lambda x: np.vstack([task.system.rate(x, u) for u in task.inputs[[0, -1]]])),
            ("barriers", task.barrier_values),
        ):
            here, there = function(states), function(moved)
            if not np.allclose(here, there, atol=1e-4 * np.nanmax(np.abs(here), axis=0, initial=0), equal_nan=True):
                raise InputError(
                    f"periodic: the {name} change when {grid.states[axis]} moves by high − low = {period:.6g}. Make "
                    "the box exactly one period wide, and write a limit on an angle with its cosine."
                )
