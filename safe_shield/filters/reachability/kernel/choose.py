"""Pick the input nearest the policy's that *passes*: its next state is in the set, and the check proves it safe."""

import math

from safe_shield.filters.qp.kernel.check import assess
from safe_shield.filters.qp.kernel.vectors import copy, make_executable
from safe_shield.filters.reachability.kernel.records import GridWork
from safe_shield.filters.reachability.kernel.steps import rank, score
from safe_shield.native.jit import inlined, kernel
from safe_shield.native.structs import Matrix, Vector

HALVINGS = 8  # The nearest input is found to 1/256 of the way to one that passes.
TURNS = 2  # With several inputs: how often that way is turned square to the set's edge.
PROBE = 0.01  # Of each input's half range, to find that direction.


@inlined
def take(w: GridWork, u: Vector) -> None:
    """Set `w.u` to u as it would be executed."""
    copy(u, w.u, w.model.m)
    make_executable(w.model, w.u)


@kernel
def passes(w: GridWork, checked: bool) -> bool:
    """Return whether `w.u` keeps the next state in the set and, if `checked`, is proved safe."""
    if not score(w.field, w.x, w.u) >= w.buffer:
        return False
    if checked:
        assess(w)
    return w.check.safe or not checked


@inlined
def _distance(w: GridWork, u: Vector) -> float:
    total = 0.0
    for j in range(w.model.m):
        total += (u[j] - w.nominal[j]) ** 2
    return min(total, 1e300)


@kernel
def nearest_passing(w: GridWork, inputs: Matrix, count: int, wanted: int) -> int:
    """Return the nearest of `inputs` that passes, or −1. The row `wanted` goes before any equal to it."""
    for a in range(count):
        w.scores[a] = 1.0 if a == wanted else -_distance(w, inputs[a])
    for _ in range(count):
        a = _take_highest(w, count)
        take(w, inputs[a])
        if passes(w, True):
            return a
    return -1


@kernel
def last_resort(w: GridWork, inputs: Matrix, count: int) -> int:
    """Return the input with the highest value among those proved safe, or else among all. It is left assessed.

    Beyond a limit, the way back counts for more than this one step.
    """
    for a in range(count):
        take(w, inputs[a])
        w.scores[a] = rank(w.field, w.x, w.u)
    best = a = _take_highest(w, count)
    for tried in range(1, count + 1):
        take(w, inputs[a])
        assess(w)
        if w.check.safe or w.unsafe:
            return a
        a = _take_highest(w, count) if tried < count else best
    take(w, inputs[best])
    assess(w)
    return best


@inlined
def _take_highest(w: GridWork, count: int) -> int:
    highest = 0
    for a in range(1, count):
        highest = a if w.scores[a] > w.scores[highest] else highest
    w.scores[highest] = -math.inf
    return highest


@kernel
def come_nearer(w: GridWork) -> None:
    """Move `w.u`, which has passed, toward the policy's action for as long as it passes. It is left assessed."""
    m = w.model.m
    copy(w.u, w.search.best, m)
    for checked in (False, True):  # The check seldom objects to what the grid allows, and it costs far more.
        copy(w.search.best, w.anchor, m)
        take(w, w.nominal)
        for j in range(m):
            w.origin[j], w.direction[j] = w.u[j], w.anchor[j] - w.u[j]
        _halve(w, checked)
        for _ in range(TURNS if m > 1 else 0):
            if _turn(w):
                _halve(w, checked)
        take(w, w.anchor)
        assess(w)
        if w.check.safe:
            return


@kernel
def _halve(w: GridWork, checked: bool) -> None:
    """Search from `origin` along `direction`, and keep as the anchor any nearer input that passes."""
    near, far = 0.0, 1.0
    for _ in range(HALVINGS):
        middle = (near + far) / 2
        for j in range(w.model.m):
            w.u[j] = w.origin[j] + middle * w.direction[j]
        make_executable(w.model, w.u)
        if _distance(w, w.u) >= _distance(w, w.anchor):
            far = middle
        elif passes(w, checked):
            far = middle
            copy(w.u, w.anchor, w.model.m)
        else:
            near = middle


@inlined
def _turn(w: GridWork) -> bool:
    """Aim from the policy's action the way in which the value rises at the anchor. Return False if there is none."""
    model, length = w.model, 0.0
    take(w, w.anchor)
    here = score(w.field, w.x, w.u)
    for j in range(model.m):
        step = math.copysign(PROBE * model.input_scale[j], model.low[j] + model.high[j] - 2 * w.anchor[j])
        w.u[j] = w.anchor[j] + step
        w.direction[j] = (score(w.field, w.x, w.u) - here) / step
        w.u[j], w.origin[j] = w.anchor[j], w.nominal[j]
        length += w.direction[j] ** 2
    reach = 2 * math.sqrt(_distance(w, w.anchor) / length)  # Twice, since the limits may cut the way short.
    for j in range(model.m):
        w.direction[j] *= reach
    return math.isfinite(reach)
