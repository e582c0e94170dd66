"""Choose among a table of inputs. Each goes through the held-step check exactly as it would be executed.

The inputs are graded, whatever the policy asked for, and those of the best grade that occurs pass. So V yields before
a barrier's row does, and a row before the check.
"""

import math

from safe_shield.filters.qp.kernel.check import assess
from safe_shield.filters.qp.kernel.menu import Menu
from safe_shield.filters.qp.kernel.qp import HOLDS
from safe_shield.filters.qp.kernel.records import ADJUSTED, INFEASIBLE, OK, RECOVERING, STABILITY_RELAXED, Work
from safe_shield.filters.qp.kernel.vectors import copy, dot, dot_magnitude
from safe_shield.native.jit import call, inlined, kernel

# The step is safe and all rows hold; V does not fall enough; the edge is approached faster than α allows; it fails.
FREE, RELAXED, HURRIED, FAILED = range(4)


@kernel
def choose(w: Work, menu: Menu, row: int) -> int:
    """Set `w.u` to the input that passes and is nearest to the wanted one. Return its status."""
    wanted = menu.wanted[row]
    _grade(w, menu, wanted)
    chosen = wanted
    if menu.exhaustive or menu.grade[wanted] != FREE:
        chosen = _nearest_of_the_best(w, menu, row)
        _grade(w, menu, chosen)
    menu.chosen[row], grade = chosen, menu.grade[chosen]
    if not w.check.safe:
        return INFEASIBLE
    if w.unsafe:
        return RECOVERING
    if grade == RELAXED or w.check.excess > 0:
        return STABILITY_RELAXED
    return OK if grade == FREE else ADJUSTED


@inlined
def _nearest_of_the_best(w: Work, menu: Menu, row: int) -> int:
    model, wanted = w.model, menu.wanted[row]
    grade, shortfall = menu.grade[wanted], menu.shortfall[wanted]
    for a in range(menu.size):
        if a != wanted:
            _grade(w, menu, a)
            if menu.grade[a] < grade or (menu.grade[a] == grade and menu.shortfall[a] < shortfall):
                grade, shortfall = menu.grade[a], menu.shortfall[a]
    chosen, least = -1, math.inf
    for a in range(menu.size):
        menu.passes[row, a] = menu.grade[a] == grade and menu.shortfall[a] == shortfall
        distance = 0.0
        for j in range(model.m):
            distance += ((menu.inputs[a, j] - menu.inputs[wanted, j]) / model.spread[j]) ** 2
        if menu.passes[row, a] and (chosen < 0 or distance < least or a == wanted):
            chosen, least = a, distance
    return chosen


@kernel
def _grade(w: Work, menu: Menu, a: int) -> None:
    """Check the step under input a, and set its grade and shortfall."""
    model, c, check = w.model, w.conditions, w.check
    copy(menu.inputs[a], w.u, model.m)
    assess(w)
    shortfall = 0.0
    for k in range(model.barriers):
        terms = abs(c.drift[k]) + abs(c.alpha[k]) + dot_magnitude(c.gain[k], w.u, model.m)
        shortfall += max(-(c.drift[k] + c.alpha[k] + dot(c.gain[k], w.u, model.m)) - HOLDS * terms, 0.0)
    if not check.safe:
        menu.grade[a], shortfall = FAILED, _depth(w)
    elif shortfall > 0:
        menu.grade[a] = HURRIED
    else:
        menu.grade[a] = RELAXED if w.stabilise and not _lyapunov_falls(w) else FREE
    menu.shortfall[a] = shortfall if shortfall < math.inf else math.inf


@inlined
def _lyapunov_falls(w: Work) -> bool:
    c, m = w.conditions, w.model.m
    terms = abs(c.lyapunov_drift[0]) + abs(c.rate[0]) + dot_magnitude(c.lyapunov_gain, w.u, m)
    return w.check.excess == 0 and c.lyapunov_drift[0] + c.rate[0] + dot(c.lyapunov_gain, w.u, m) <= HOLDS * terms


@inlined
def _depth(w: Work) -> float:
    """Return how far below zero the step leaves the lowest of the levels in which the input counts."""
    model, check = w.model, w.check
    call(model.level_values, (w.path.end, check.value, check.partial))
    depth = -math.inf
    for k in range(model.barriers):
        value = check.value[model.first_level[k + 1] - 1]
        depth = max(depth, -value) if math.isfinite(value) else math.inf
    return depth
