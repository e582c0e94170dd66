"""The value at a state between the nodes."""

import math
from collections.abc import Callable

from safe_shield.filters.reachability.kernel.records import BEYOND, FARTHEST, NOWHERE, Field, Singles
from safe_shield.native.jit import call, inlined, kernel
from safe_shield.native.structs import Vector


@inlined
def room_at(field: Field, x: Vector) -> float:
    """Return the room to the nearest limit, in cells. Where a barrier is undefined there is none."""
    call(field.room, (x, field.scratch))
    room = field.scratch[0]
    return min(room, FARTHEST) if room > -FARTHEST else -FARTHEST


@inlined
def locate(field: Field, x: Vector, fractions: Singles) -> int:
    """Return the cell of x, by the number of its first node, and set how far along each axis x lies."""
    node, beyond = 0, False
    for i in range(field.n):
        place, cells = (x[i] - field.low[i]) * field.density[i], field.cells[i]
        if not abs(place) < 1e15:
            return NOWHERE
        if field.periodic[i]:
            place -= cells * math.floor(place / cells)
        beyond |= not -1e-9 <= place <= cells + 1e-9
        index = min(max(int(place), 0), cells - 1)
        node, fractions[i] = node + index * field.strides[i], place - index
    return node if not beyond else BEYOND - node if field.walled else NOWHERE


@inlined
def _node_value(field: Field, node: int, fractions: Singles) -> float:
    return field.values[node]


def _across(inner: Callable[..., float], axis: int) -> Callable[..., float]:
    """Return the interpolation along one more axis than `inner`. Nested like this, it compiles without loops."""

    @inlined
    def across(field: Field, node: int, fractions: Singles) -> float:
        near = inner(field, node, fractions)
        return near + fractions[axis] * (inner(field, node + field.strides[axis], fractions) - near)

    return across


_LINE = _across(_node_value, 0)
_SQUARE = _across(_LINE, 1)
_CUBE = _across(_SQUARE, 2)
_CUBE_4 = _across(_CUBE, 3)


@kernel
def _beyond_four(field: Field, node: int, fractions: Singles) -> float:
    total = 0.0
    for corner in range(1 << (field.n - 4)):
        weight, first = 1.0, node
        for axis in range(4, field.n):
            far = (corner >> (axis - 4)) & 1
            weight *= fractions[axis] if far else 1 - fractions[axis]
            first += far * field.strides[axis]
        total += weight * _CUBE_4(field, first, fractions)
    return total


@inlined
def value_in(field: Field, cell: int, fractions: Singles) -> float:
    """Return the value at a place that `locate` gave."""
    if cell >= 0:
        return _interpolate(field, cell, fractions)
    return math.inf if cell == NOWHERE else _value_beyond(field, BEYOND - cell, fractions)


@kernel
def _value_beyond(field: Field, node: int, fractions: Singles) -> float:
    """The value goes on falling past a wall. Were it to level off, interpolation would move the set's edge outward."""
    excess = 0.0
    for i in range(field.n):
        field.clamped[i] = min(max(fractions[i], 0.0), 1.0)
        excess = max(excess, abs(fractions[i] - field.clamped[i]))
    return max(_interpolate(field, node, field.clamped) - excess, -FARTHEST)


@inlined
def _interpolate(field: Field, node: int, fractions: Singles) -> float:
    n = field.n
    if n <= 2:
        linear = _SQUARE(field, node, fractions) if n == 2 else _LINE(field, node, fractions)
    elif n <= 4:
        linear = _CUBE(field, node, fractions) if n == 3 else _CUBE_4(field, node, fractions)
    else:
        linear = _beyond_four(field, node, fractions)
    return linear - _bulge(field, node, fractions)


@inlined
def _bulge(field: Field, node: int, fractions: Singles) -> float:
    """Return by how much linear interpolation overshoots a curved value. Left in, that adds up over the sweeps.

    Along each axis it takes the milder of the curvatures at the cell's two ends, and none if they differ in sign. So a
    kink beside the cell does not bend it.
    """
    values, nearest, total = field.values, node, 0.0
    for i in range(field.n):
        nearest += (fractions[i] > 0.5) * field.strides[i]
    for i in range(field.n):
        stride, fraction = field.strides[i], fractions[i]
        left = nearest - (fraction > 0.5) * stride
        if (field.inner[left] & field.inner[left + stride]) >> i & 1:
            slope = values[left + stride] - values[left]
            before = slope - (values[left] - values[left - stride])
            after = values[left + 2 * stride] - values[left + stride] - slope
            total += fraction * (1 - fraction) * (max(min(before, after), 0.0) + min(max(before, after), 0.0))
    return total / 2


@kernel
def capped_value(field: Field, x: Vector, cap: float) -> float:
    """Return the value at x, or `cap` if that is less."""
    return min(cap, value_in(field, locate(field, x, field.fractions), field.fractions))


@kernel
def guide_at(field: Field, x: Vector) -> float:
    """Return the guide at x."""
    cell = locate(field, x, field.fractions)
    return min(value_in(field, cell + field.guide if cell >= 0 else cell, field.fractions), FARTHEST)


@inlined
def value_at(field: Field, x: Vector) -> float:
    """Return the value at x. It is never above the room there, which is exact."""
    return capped_value(field, x, room_at(field, x))
