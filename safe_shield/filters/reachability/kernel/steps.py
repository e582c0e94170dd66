"""The grid's own quick prediction of a held step. It picks actions, and never calls one safe."""

import math

from safe_shield.filters.qp.kernel.records import EXACT_FLOW, SEMI_IMPLICIT
from safe_shield.filters.qp.kernel.vectors import all_finite, copy
from safe_shield.filters.reachability.kernel.lookup import capped_value, guide_at, room_at
from safe_shield.filters.reachability.kernel.records import FARTHEST, Field
from safe_shield.native.jit import call, inlined, kernel
from safe_shield.native.structs import Vector

HELD = 4  # Steps for which an input is held to break a tie,
TIE = 1e-3  # and the weight of the value after them.
ENOUGH = 0.25  # In cells.


@kernel
def advance(field: Field, x: Vector, u: Vector, push: Vector) -> float:
    """Leave in `field.end` the end of the step under a disturbance `push`. Return the least room after its start."""
    n, end, h, least = field.n, field.end, field.dt / field.substeps, math.inf
    copy(x, end, n)
    rate = field.stages[0]
    for _ in range(field.repeats):
        if field.integrator != EXACT_FLOW:
            call(field.flow, (end, u, rate))
            for position in range(n):
                i = field.update_order[position]
                follows = field.integrator == SEMI_IMPLICIT and field.source[i] >= 0
                rate[i] += push[i] + (field.dt * rate[field.source[i]] if follows else 0.0)
        for _ in range(field.substeps):
            if field.integrator == EXACT_FLOW:
                _runge_kutta(field, u, push, h)
            for i in range(n):
                end[i] += h * rate[i]
            least = min(least, room_at(field, end))
    return least if all_finite(end, n) else -FARTHEST


@inlined
def _runge_kutta(field: Field, u: Vector, push: Vector, h: float) -> None:
    """Leave in the first stage the mean rate over a sub-step from `field.end`."""
    stages, point = field.stages, field.point
    call(field.flow, (field.end, u, stages[0]))
    for stage in range(1, 4):
        for i in range(field.n):
            point[i] = field.end[i] + (h if stage == 3 else h / 2) * (stages[stage - 1, i] + push[i])
        call(field.flow, (point, u, stages[stage]))
    for i in range(field.n):
        stages[0, i] = (stages[0, i] + 2 * (stages[1, i] + stages[2, i]) + stages[3, i]) / 6 + push[i]


@kernel
def score(field: Field, x: Vector, u: Vector) -> float:
    """Return the value of taking u from x, under the worst corner of the disturbance."""
    least = math.inf
    for d in range(field.corner_count):
        room = advance(field, x, u, field.corners[d])
        least = capped_value(field, field.end, min(least, room))
    return least


@kernel
def rank(field: Field, x: Vector, u: Vector) -> float:
    """`score`, with ties broken by where the input leads if held. One step may not show that it leads back.

    With a guide, that decides among the inputs that leave enough room.
    """
    value, room = score(field, x, u), 0.0
    if field.guide:
        return value if value < ENOUGH else ENOUGH + max(guide_at(field, field.end), 0.0)
    for _ in range(HELD - 1):
        room = advance(field, field.end, u, field.corners[field.corner_count - 1])
    return value + TIE * min(max(capped_value(field, field.end, room) - value, -1.0), 1.0)
