"""The filter's QP at one state: its rows, what yields when they conflict, and the verdict on the answer.

Rows are in the order barriers, V, limits.
"""

import math

from safe_shield.filters.qp.kernel.active_set import add_row
from safe_shield.filters.qp.kernel.closed_form import critical_region, solve_closed_form
from safe_shield.filters.qp.kernel.folding import solve
from safe_shield.filters.qp.kernel.records import INFEASIBLE, OK, OTHER, RECOVERING, STABILITY_RELAXED, Work
from safe_shield.filters.qp.kernel.vectors import ROUNDING, all_finite, copy, dot, dot_magnitude, largest
from safe_shield.native.jit import call, inlined, kernel

NO_ANSWER = -1
ELASTIC = 1e-5  # The softness of a row that must yield: its violation costs 1e10 times as much as the correction.
HOLDS = 1e-9  # A row holds if it is violated by less than this share of its terms.


@inlined
def solve_qp(w: Work) -> int:
    """Set the action, slacks, activity and region. Return the status, or NO_ANSWER."""
    return OK if solve_directly(w) else _solve_by_active_set(w)


@inlined
def solve_directly(w: Work) -> bool:
    """Set the same by the closed form. Return False if that does not apply."""
    model = w.model
    if model.barriers == 1 and not (w.unsafe or model.baseline or w.program.external) and solve_closed_form(w):
        w.region = critical_region(w, 0)
        return True
    return False


@inlined
def recovers(w: Work, k: int) -> bool:
    """Return whether some level of barrier k is negative."""
    negative = False
    for level in range(w.model.first_level[k], w.model.first_level[k + 1]):
        negative |= w.conditions.level[level] < 0
    return negative


@kernel
def add_barrier_rows(w: Work) -> None:
    """Start the program anew with one row a barrier. An unsafe one has s = 1, and a push that ends in finite time."""
    model, c, qp = w.model, w.conditions, w.program
    qp.rows = 0
    for k in range(model.barriers):
        bound, softness = -c.drift[k] - c.alpha[k], c.alpha[k] * model.slack_spread
        if model.baseline:
            softness = 0.0
        elif w.unsafe and recovers(w, k):
            bound, softness = bound + dot_magnitude(c.gain[k], model.recovery_effort, model.m), 0.0
        add_row(qp, c.gain[k], 1.0, bound, abs(c.drift[k]) + abs(c.alpha[k]), softness)


@kernel
def add_limit_rows(w: Work) -> None:
    """Append a row for each finite limit."""
    model, qp = w.model, w.program
    for side in range(2 * model.m):
        j, sign = side >> 1, -1.0 if side & 1 else 1.0
        bound = -model.high[j] if side & 1 else model.low[j]
        if bound > -math.inf:
            r = qp.rows
            for i in range(model.m):
                qp.normal[r, i] = sign if i == j else 0.0
            qp.softness[r], qp.bound[r], qp.magnitude[r], qp.rows = 0.0, bound, abs(bound), r + 1


@kernel
def settle_on_limits(w: Work, first_row: int) -> bool:
    """Put the program's answer exactly on its active limits, whose rows come last. Return whether there are any."""
    qp, limited = w.program, False
    for r in range(first_row, qp.rows):
        if qp.is_active[r]:
            limited = True
            for j in range(qp.m):
                if qp.normal[r, j] != 0:
                    qp.u[j] = qp.bound[r] * qp.normal[r, j]
    return limited


@inlined
def _add_lyapunov_row(w: Work) -> None:
    model, c = w.model, w.conditions
    need = c.lyapunov_drift[0] + c.rate[0]
    need *= model.lyapunov_boost if need > 0 else 1.0
    gain = math.sqrt(dot(c.lyapunov_gain, c.lyapunov_gain, model.m))
    softness = model.lyapunov_softness + model.lyapunov_softness_per_gain * gain
    bound = need if w.stabilise and model.lyapunov_row else -math.inf
    add_row(w.program, c.lyapunov_gain, -1.0, bound, abs(c.lyapunov_drift[0]) + abs(c.rate[0]), softness)


@kernel
def _solve_by_active_set(w: Work) -> int:
    model, c, qp = w.model, w.conditions, w.program
    barriers = model.barriers
    for j in range(model.m):
        qp.centre[j] = w.nominal[j]
        if model.baseline:
            qp.centre[j] += c.stabilizer[j] - model.lyapunov_price * model.spread[j] ** 2 * c.lyapunov_gain[j]
        copy(model.root[j], qp.transform[j], model.m)
    add_barrier_rows(w)
    for k in range(barriers):
        w.slack[k] = qp.softness[k]  # Kept, since a row that yields gets a softness that is not the paper's slack.
    _add_lyapunov_row(w)
    add_limit_rows(w)
    solved = solve(qp)
    if not (solved or _solve_yielding(w)):
        return NO_ANSWER
    limited = settle_on_limits(w, barriers + 1)
    copy(qp.u, w.u, model.m)
    for k in range(barriers):
        w.slack[k] = 1 + qp.multiplier[k] * w.slack[k] * model.slack_spread
    status = _judge(w, limited)
    if solved and qp.external and qp.binds:
        qp.external_rows[0] = qp.rows
        call(qp.external, (qp.external_rows,))
        copy(qp.u, w.u, model.m)
        for k in range(barriers):
            w.slack[k] = 1 + qp.external_slack[k] * model.slack_spread
    return status if all_finite(w.u, model.m) and all_finite(w.slack, barriers) else NO_ANSWER


@kernel
def _solve_yielding(w: Work) -> bool:
    """Let V yield, then the pace of recovery, then the barriers. What yields is violated as little as it can be."""
    qp, barriers = w.program, w.model.barriers
    if w.stabilise:
        qp.softness[barriers] = max(qp.softness[barriers], ELASTIC)
        if solve(qp):
            return True
        qp.bound[barriers] = -math.inf
    if w.unsafe:
        for k in range(barriers):
            if recovers(w, k):
                qp.softness[k] = ELASTIC
        if solve(qp):
            return True
    for k in range(barriers):
        qp.softness[k] = max(qp.softness[k], ELASTIC)
    return solve(qp)


@kernel
def _judge(w: Work, limited: bool) -> int:
    """Read the status and the activity off the original rows, so that they do not rest on the solver's word."""
    model, c, qp = w.model, w.conditions, w.program
    m, safe, tight, last_tight = model.m, True, 0, 0
    for k in range(model.barriers):
        rise = c.drift[k] + dot(c.gain[k], w.u, m)
        left = rise + w.slack[k] * c.alpha[k]
        size = abs(c.drift[k]) + dot_magnitude(c.gain[k], w.u, m) + abs(w.slack[k] * c.alpha[k])
        w.cbf_active[k] = qp.is_active[k] or left <= ROUNDING * size
        if w.cbf_active[k]:
            tight, last_tight = tight + 1, k
        if c.alpha[k] < 0:
            safe &= rise > 0
        else:
            safe &= left >= -HOLDS * (size + largest(c.gain[k], m) * largest(w.u, m))
    stable = True
    w.clf_active = False
    if w.stabilise:
        left = c.lyapunov_drift[0] + dot(c.lyapunov_gain, w.u, m) + c.rate[0]
        size = abs(c.lyapunov_drift[0]) + dot_magnitude(c.lyapunov_gain, w.u, m) + abs(c.rate[0])
        w.clf_active = qp.is_active[model.barriers] or (model.lyapunov_row and left >= -ROUNDING * size)
        stable = left <= HOLDS * size
    w.region = OTHER if limited or tight > 1 else critical_region(w, last_tight)
    if not safe:
        return INFEASIBLE
    return RECOVERING if w.unsafe else OK if stable else STABILITY_RELAXED
