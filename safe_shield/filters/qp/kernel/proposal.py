"""One round of the search: the nearest action under the cuts and the model of V.

The QP's barrier rows stay, with their slacks. Its row for V gives way to the condition on the step. That condition is
met through its multiplier, the price; at the highest price V falls as far as the barriers and limits let it.
"""

import math

from safe_shield.filters.qp.kernel.active_set import add_row
from safe_shield.filters.qp.kernel.folding import solve
from safe_shield.filters.qp.kernel.lyapunov_model import build_model, free_price, modelled_change, set_objective
from safe_shield.filters.qp.kernel.qp import ELASTIC, add_barrier_rows, add_limit_rows, settle_on_limits
from safe_shield.filters.qp.kernel.records import Work
from safe_shield.filters.qp.kernel.vectors import dot, largest
from safe_shield.native.jit import inlined, kernel
from safe_shield.native.structs import Vector

GAP = 1e-3  # A round is solved when the objective can fall by no more than this share.
HIGHEST_PRICE = 1e13  # Relative to the price at which V's curvature equals the objective's.
ROW_SOFTNESS = 1e-4  # Even on the edge a barrier's row gives way to the cuts, which know the whole step.


@inlined
def begin_proposals(w: Work) -> None:
    """Build the rows that all rounds share."""
    add_barrier_rows(w)
    for k in range(w.model.barriers):
        w.program.softness[k] = max(w.program.softness[k], ROW_SOFTNESS)


@kernel
def cost(w: Work, u: Vector) -> float:
    """Return the QP's objective at `u`, with the least slacks that its barrier rows need."""
    qp, m = w.program, w.model.m
    total = 0.0
    for j in range(m):
        total += ((u[j] - w.nominal[j]) / w.model.spread[j]) ** 2
    for k in range(w.model.barriers):
        shortfall = qp.bound[k] - dot(qp.normal[k], u, m)
        if shortfall > 0:
            total += (shortfall / qp.softness[k]) ** 2
    return total / 2


@kernel
def propose(w: Work, room: float) -> bool:
    """Leave the next action to try in `program.u`, one that changes V's end by at most `room` if it can."""
    search, qp, barriers = w.search, w.program, w.model.barriers
    build_model(w)
    first = 0
    _set_rows(w, first, False)
    solved = _solve_priced(w, room)
    if not solved and search.fresh > 0:  # Older cuts may stand on the other side of an obstacle.
        first = search.fresh
        _set_rows(w, first, False)
        solved = _solve_priced(w, room)
    if not solved:  # Safety comes before all else now: violate the cuts as little as possible.
        _set_rows(w, first, True)
        for k in range(barriers):
            qp.bound[k] = -math.inf
        solved = _solve_at(w, 0.0)
    settle_on_limits(w, barriers + search.cuts - first)
    for k in range(barriers):
        search.binding[k] = qp.is_active[k]
    for cut in range(first, search.cuts):
        if qp.is_active[barriers + cut - first]:
            search.binding[w.model.level_barrier[search.cut_level[cut]]] = True
    search.binding_lyapunov = search.price > 0
    if qp.bound[0] == -math.inf:
        begin_proposals(w)
    return solved


@kernel
def _set_rows(w: Work, first: int, elastic: bool) -> None:
    search, qp = w.search, w.program
    qp.rows = w.model.barriers
    for cut in range(first, search.cuts):
        add_row(qp, search.cut_normal[cut], 1.0, search.cut_bound[cut], 0.0, 0.0)
        if elastic:  # A barrier that is still safe counts for more than one that is recovering.
            qp.softness[qp.rows - 1] = ELASTIC * (100.0 if w.check.floor[search.cut_level[cut]] < 0 else 1.0)
    add_limit_rows(w)


@inlined
def _solve_at(w: Work, price: float) -> bool:
    w.search.price = price
    set_objective(w, price)
    return solve(w.program)


@kernel
def _solve_priced(w: Work, room: float) -> bool:
    search, m = w.search, w.model.m
    stiffness = largest(search.curvature, m)
    if stiffness == 0 and room != 0:
        stiffness = dot(search.gradient, search.gradient, m) / abs(room)
    if stiffness == 0:
        return _solve_at(w, 0.0)
    price = free_price(w, room)
    hopeless = not price < math.inf
    price = HIGHEST_PRICE / stiffness if hopeless else price
    if not _solve_at(w, price):
        return price > 0 and _solve_at(w, 0.0)
    if hopeless or not w.program.binds:
        return True
    return _find_price(w, room, price, 1 / stiffness)


@kernel
def _find_price(w: Work, room: float, price: float, unit: float) -> bool:
    """Find the lowest price at which V fits its room, now that rows bind. The program is solved at `price`."""
    highest = max(HIGHEST_PRICE * unit, 1e3 * price)
    low, high, low_miss, high_miss, side = -1.0, math.inf, 0.0, 0.0, 0
    for trial in range(60):
        miss = modelled_change(w) - room
        if miss <= 0:
            if -miss * price <= GAP * cost(w, w.program.u):
                return True
            low_miss *= 0.5 if side < 0 else 1.0  # The Illinois rule keeps one end from going stale.
            high, high_miss, side = price, miss, -1
        elif price >= highest:
            return True
        else:
            high_miss *= 0.5 if side > 0 else 1.0
            low, low_miss, side = price, miss, 1
        if high == math.inf:
            price = 4 * price + unit if trial < 2 else highest
        elif low < 0:
            price = 0.0
        elif high + unit > 4 * (low + unit):
            price = math.sqrt((low + unit) * (high + unit)) - unit
        elif high - low > 1e-9 * high:
            price = low + (high - low) * low_miss / (low_miss - high_miss)
        else:
            break
        if not _solve_at(w, price):
            break
    return _solve_at(w, high if high < math.inf else low)
