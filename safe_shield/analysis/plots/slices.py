"""The plane of states that a picture shows."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from safe_shield.analysis.loop import Box, Floats, Loop
from safe_shield.analysis.plots.extent import padded, safe_extent
from safe_shield.core.arrays import by_name, per_name
from safe_shield.core.names import listed, quoted
from safe_shield.errors import InputError
from safe_shield.model.structure import kinematic_rows

IN_PLANE = 1e-3  # A state this near the plane, in the box's units, is drawn as lying in it.


class Slice(NamedTuple):
    """A box in which only the states `axes` vary: two of them, or the only one that there is."""

    loop: Loop
    box: Box
    axes: list[int]
    seed: int = 0

    @classmethod
    def through(cls, loop: Loop, box: Box, axes: list[int], values: Floats, *, fit: bool, seed: int) -> "Slice":
        """Cut a box at `values`, or where they are NaN at the goal. With `fit`, close in on a bounded safe set."""
        drawn = np.isin(np.arange(len(values)), axes)
        middle = np.where(np.isnan(values), (box.low + box.high) / 2, values)
        place = np.where(np.isnan(values) & loop.steerable, np.clip(loop.at_goal(middle), box.low, box.high), middle)
        room = (box.high == box.low) * box.unit / 2
        low, high = box.low - room, box.high + room
        if fit and not drawn.all() and loop.margin(place) > 0 and (edge := safe_extent(loop, place, drawn)) is not None:
            low, high = padded(edge, drawn)
        return cls(loop, Box(np.where(drawn, low, place), np.where(drawn, high, place), box.unit), axes, seed)

    @property
    def is_whole(self) -> bool:
        """Whether there are no other states."""
        return len(self.axes) == len(self.box.low)

    @property
    def aspect(self) -> float:
        """The height of a panel over its width. The scales are equal unless that would make it a sliver."""
        widths = (self.box.high - self.box.low)[self.axes]
        return float(ratio) if 1 / 3 <= (ratio := widths[-1] / widths[0]) <= 1.25 else 1.0

    def grid(self, count: int) -> tuple[list[Floats], Floats]:
        """Return the ticks of each axis and the grid's states, along the first axis first."""
        ticks = [np.linspace(self.box.low[axis], self.box.high[axis], count) for axis in self.axes]
        states = np.tile(self.box.low, (count ** len(ticks), 1))
        states[:, self.axes] = np.stack(np.meshgrid(*ticks), axis=-1).reshape(len(states), -1)
        return ticks, states

    def holds(self, states: Floats) -> Any:
        """Return which states lie in the plane."""
        return np.delete(np.abs(states - self.box.low) <= IN_PLANE * self.box.unit, self.axes, axis=-1).all(axis=-1)

    def caption(self) -> str:
        """Say where the other states are."""
        others = [i for i in np.argsort(~self.loop.steerable, kind="stable") if i not in self.axes]
        values = [f"{self.loop.system.states[i]} = {self.box.low[i] + 0:.4g}" for i in others]
        more = f" and {len(values) - 6} more" if len(values) > 6 else ""
        return f"slice at {', '.join(values[:6])}{more}" if values else ""


def read_values(loop: Loop, at: Mapping[str, float] | None) -> Floats:
    """Return the value that the user gave each state, or NaN."""
    states = loop.system.states
    if not isinstance(at, Mapping | None):
        raise InputError(f"at must be a table of states' names and values, not {quoted(at)}.")
    given = by_name(at or {}, states, "at")
    if not np.isfinite(values := per_name(given, states, "at", 0.0)).all():
        raise InputError(f"at: {quoted(given)} holds a value that is not finite. Give numbers.")
    return np.where([name in given for name in states], values, np.nan)


def read_plane(loop: Loop, plane: Sequence[str] | None, values: Floats) -> list[int]:
    """Return the indices of the states to draw, none of which may have one of the `values`."""
    states, count = loop.system.states, min(len(values), 2)
    if plane is None:
        axes = sorted(range(len(states)), key=lambda i: (not np.isnan(values[i]), not loop.steerable[i]))[:count]
        rate = int(kinematic_rows(loop.system)[0][axes[0]])
        # Two positions show no motion. They are still the plane to see when the barriers are on positions.
        if rate >= 0 and np.isnan(values[rate]) and max(loop.shield.relative_degree) == 1:
            axes = [axes[0], rate]
    elif (
        isinstance(plane, str) or not isinstance(plane, Sequence) or not len(plane) == len({*map(str, plane)}) == count
    ):
        raise InputError(f"plane: give {count} different state(s) of {listed(states)}, not {quoted(plane)}.")
    else:
        axes = [states.index(name) for name in by_name(dict.fromkeys(map(str, plane)), states, "plane")]
    for axis in axes:
        if loop.steerable[axis] and not np.isnan(values[axis]):
            raise InputError(f"at: {states[axis]} is drawn, so it cannot be held. Leave it out, or draw another plane.")
    return axes
