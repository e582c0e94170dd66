"""Linear conditions on the action that stand in for the levels which have failed the check."""

import math

from safe_shield.filters.qp.kernel.check import measure_margins
from safe_shield.filters.qp.kernel.predict import OWN_SHARE, measure_sensitivity
from safe_shield.filters.qp.kernel.records import STANDOFF, Work
from safe_shield.filters.qp.kernel.vectors import all_finite, copy, dot
from safe_shield.native.jit import inlined, kernel

CLEARANCE = 1e-4  # A cut aims this share of the level's start above the floor, so that the search ends in finite time.
JITTER = 0.25  # It also leaves this share of the tube's own error, which changes from one action to the next.
EARLIEST = 1e-3  # Before this phase a level's change is lost in rounding.


@kernel
def update_cuts(w: Work) -> None:
    """Linearise each level that has ever failed, at the current action.

    A level that still fails keeps its older cuts, which wrap around a curved limit. One that passes drops them, since
    around an obstacle they are stricter than need be.
    """
    search, check = w.search, w.check
    kept = 0
    for cut in range(search.cuts):
        if not check.safe:
            search.cut_level[kept], search.cut_bound[kept] = search.cut_level[cut], search.cut_bound[cut]
            copy(search.cut_normal[cut], search.cut_normal[kept], w.model.m)
            kept += 1
    search.cuts = search.fresh = kept if kept + 2 * w.model.levels <= search.capacity else 0
    for level in range(w.model.levels):
        failed = not check.safe and check.failed[level]
        if failed or search.watched[level]:
            _cut_level(w, level, failed)


@inlined
def _clearance(w: Work, level: int) -> float:
    """Return the value that a cut keeps a level above. It is never more than the level has at the start."""
    start = w.check.start[level]
    if start < 0:
        return start
    wanted = max(w.model.edge_floor if w.stabilise else 0.0, STANDOFF * (w.check.origin[level] - start))
    return max(CLEARANCE * start, min(0.999 * start, wanted))


@kernel
def _cut_level(w: Work, level: int, failed: bool) -> None:
    search, check = w.search, w.check
    if not search.watched[level]:
        search.watched[level], search.failures[level], search.boost[level], search.critical[level] = True, 0, 0.0, 1.0
    clearance = _clearance(w, level)
    phase = _critical_phase(w, level, clearance, check.failed_at if failed else search.critical[level])
    search.critical[level] = phase
    measure_margins(w, phase)
    deficit = check.floor[level] - check.margin[level]
    if not failed:
        search.boost[level] /= 4
    elif deficit <= 0:  # The failure is one that no cut can see: too early, or not provable. Ask for more room.
        room = 4 * check.deficit[level] / max(check.failed_at, EARLIEST)
        search.boost[level] = max(8 * search.boost[level], room if room < math.inf else 0.0)
    else:
        search.failures[level] += 1
        if search.failures[level] > 3:  # The cuts are closing in from outside, slowly. Step over the rest.
            search.boost[level] = max(search.boost[level], deficit / phase)
    _add_cut(w, level, phase, phase, clearance)
    if failed and phase < 1:  # The path may leave on the far side of an obstacle: keep its end on this side too.
        _add_cut(w, level, phase, 1.0, clearance)


@kernel
def _descent(w: Work, level: int, clearance: float, phase: float) -> float:
    """Return the mean slope that takes a level from its clearance to its margin at a phase; ∞ where it is undefined."""
    measure_margins(w, phase)
    slope = (w.check.margin[level] - clearance) / phase
    return slope if math.isfinite(slope) else math.inf


@kernel
def _critical_phase(w: Work, level: int, clearance: float, guess: float) -> float:
    """Return the phase of the lowest `_descent`.

    Unlike the level's own minimum, this is close to linear in the action, and lies on the near side of an obstacle.
    """
    phase = max(guess, EARLIEST)
    lowest = _descent(w, level, clearance, phase)
    while lowest == math.inf and phase > EARLIEST:
        phase /= 2
        lowest = _descent(w, level, clearance, phase)
    if phase < 1:
        at_end = _descent(w, level, clearance, 1.0)
        if at_end <= lowest:
            phase, lowest = 1.0, at_end
    if phase == 1 and lowest < _descent(w, level, clearance, 0.99):
        return phase
    factor = 2.0
    while factor > 1.002:
        centre = phase
        for side in range(2):
            trial = min(centre * factor, 1.0) if side else max(centre / factor, EARLIEST)
            descent = _descent(w, level, clearance, trial) if trial != centre and phase == centre else math.inf
            if descent < lowest:
                phase, lowest = trial, descent
        if phase == centre:
            factor = math.sqrt(factor)
    return phase


@kernel
def _add_cut(w: Work, level: int, touch: float, phase: float, clearance: float) -> None:
    """Keep the state at `phase` on the safe side of the level's tangent plane at `touch`, the phase last measured."""
    model, search, check, path = w.model, w.search, w.check, w.path
    measure_sensitivity(w, phase)
    normal = search.cut_normal[search.cuts]
    for j in range(model.m):
        normal[j] = 0.0
    need = clearance + phase * search.boost[level] - check.margin[level]
    for e in range(model.first_partial[level], model.first_partial[level + 1]):
        i, partial = model.partial_state[e], check.partial[e]
        jitter = path.resolution[i] + JITTER * min(w.tube.error[i], OWN_SHARE * path.pace[i] * w.dt)
        need += abs(partial) * jitter * phase
        if phase != touch:
            need -= partial * (path.end[i] - path.point[i])
        for j in range(model.m):
            normal[j] += partial * search.sensitivity[j, i]
    if all_finite(normal, model.m) and math.isfinite(need):
        search.cut_level[search.cuts], search.cut_bound[search.cuts] = level, need + dot(normal, w.u, model.m)
        search.cuts += 1
