"""A grid over a box of states, and what it costs to solve on."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from safe_shield.core.arrays import per_name, require_choice
from safe_shield.core.names import quoted
from safe_shield.errors import InputError
from safe_shield.filters.reachability.kernel.records import MAX_AXES
from safe_shield.model.system import PerName, System, some_states

FEWEST_POINTS = 5
USUAL_POINTS = {1: 1001, 2: 201, 3: 61, 4: 31, 5: 15, 6: 9}
MAX_NODES = 2**31 - 1
Vector = NDArray[np.float64]


@dataclasses.dataclass(frozen=True)
class Grid:
    """The evenly spaced points along each state on which a safe set was computed.

    Attributes:
        states: The names of the axes.
        low: The first point of each.
        high: The last one; for a periodic state, the first one again a period later.
        points: How many points each has.
        periodic: The states that wrap around, such as a heading.
        outside: Whether a state beyond the box counts as "unsafe", or as "safe" if it is within the limits.
    """

    states: tuple[str, ...]
    low: tuple[float, ...]
    high: tuple[float, ...]
    points: tuple[int, ...]
    periodic: tuple[str, ...]
    outside: str

    @property
    def wraps(self) -> NDArray[np.bool_]:
        """Which axes are periodic."""
        return np.array([name in self.periodic for name in self.states])

    @property
    def shape(self) -> tuple[int, ...]:
        """The nodes along each axis. A periodic one repeats its first at its end."""
        return tuple((np.array(self.points) + self.wraps).tolist())

    @property
    def spacing(self) -> Vector:
        """The width of a cell."""
        return np.subtract(self.high, self.low) / (np.array(self.shape) - 1)

    @property
    def distinct(self) -> tuple[slice, ...]:
        """The index that leaves the repeated nodes out."""
        return tuple(map(slice, self.points))

    def states_at(self, nodes: NDArray[Any]) -> Vector:
        """Return the states of `nodes`, by their flat numbers."""
        return self.low + np.column_stack(np.unravel_index(nodes, self.shape)) * self.spacing

    def clipped(self, states: Vector) -> Vector:
        """Return the nearest point within the box to each of `states`."""
        return np.where(self.wraps, states, states.clip(self.low, self.high))

    def sample(self, count: int) -> Vector:
        """Return `count` states that are spread over the box, the same each time."""
        return np.random.default_rng(0).uniform(self.low, self.high, (count, len(self.low)))


def require_room(grid: Grid, bytes_a_node: int, max_memory: float) -> None:
    """Raise unless the solver's arrays fit in `max_memory` gigabytes, and name a grid that does."""
    nodes, most = math.prod(grid.shape), min(max_memory * 1e9 / bytes_a_node, MAX_NODES)
    if nodes <= most:
        return
    share, fitting = (most / nodes) ** (1 / len(grid.points)), grid
    while math.prod(fitting.shape) > most and max(fitting.points) > FEWEST_POINTS:
        points = tuple(max(int(share * count), FEWEST_POINTS) for count in grid.points)
        fitting, share = dataclasses.replace(grid, points=points), share * 0.995
    fix = f"points={list(fitting.points)} fits" if math.prod(fitting.shape) <= most else "No grid fits"
    raise InputError(
        f"points: {list(grid.points)} would take {nodes * bytes_a_node / 1e9:,.3g} GB, and max_memory is "
        f"{max_memory:g}. {fix}. Or raise max_memory, or try fewer inputs."
    )


def read_grid(
    system: System, low: PerName, high: PerName, points: PerName, periodic: Sequence[str], outside: str
) -> Grid:
    """Return the grid of these arguments of `solve`, or say what is wrong with them."""
    states, angles = system.states, system.angles
    if len(states) > MAX_AXES:
        raise InputError(
            f"the system has {len(states)} states, and a grid takes at most {MAX_AXES}. Leave out those that the "
            "limits do not depend on, or use Shield or LookaheadShield."
        )
    lows, highs = per_name(low, states, "low", -np.inf), per_name(high, states, "high", np.inf)
    for name, least, most in zip(states, lows.tolist(), highs.tolist(), strict=True):
        if not 0 < most - least < math.inf:
            raise InputError(f"low: the box runs from {least} to {most} in {name}. Give finite ends, the lower first.")
    counts = per_name(points, states, "points", USUAL_POINTS[len(states)])
    if not ((counts >= FEWEST_POINTS) & (counts <= MAX_NODES) & (counts == np.round(counts))).all():
        raise InputError(f"points: give whole numbers from {FEWEST_POINTS} to {MAX_NODES:,}, not {quoted(points)}.")
    wrapping = set(some_states(periodic, states, "periodic"))
    for name, width in zip(states, (highs - lows).tolist(), strict=True):
        if name in angles and math.isclose(width, math.tau, rel_tol=1e-6):
            wrapping.add(name)
        elif name in angles and width > 0.99 * math.tau:
            raise InputError(
                f"low: the box is {width:.6g} wide in the angle {name}. Make it one turn, from -pi to pi, or narrower."
            )
    return Grid(
        states,
        tuple(lows.tolist()),
        tuple(highs.tolist()),
        tuple(map(int, counts)),
        tuple(name for name in states if name in wrapping),
        require_choice(outside, ("unsafe", "safe"), "outside"),
    )
