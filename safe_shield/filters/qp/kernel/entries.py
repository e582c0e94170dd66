"""The kernel's entry points. One state, a batch and the wrappers all come through here."""

import math

from safe_shield.filters.qp.kernel.check import assess, begin_step, foresee
from safe_shield.filters.qp.kernel.choose import choose
from safe_shield.filters.qp.kernel.last_resort import check_is_the_obstacle
from safe_shield.filters.qp.kernel.menu import Menu
from safe_shield.filters.qp.kernel.observe import observe_step
from safe_shield.filters.qp.kernel.qp import NO_ANSWER, solve_directly, solve_qp
from safe_shield.filters.qp.kernel.reading import conclude, find_start, judge_starts, tighten_conditions
from safe_shield.filters.qp.kernel.records import (
    ADJUSTED,
    BAD_ACTION,
    BAD_MODEL,
    BAD_STATE,
    DONE,
    INFEASIBLE,
    NOTEWORTHY,
    OK,
    RECOVERING,
    SOLVER_FAILED,
    STABILITY_RELAXED,
    Log,
    Request,
    Shares,
    Work,
)
from safe_shield.filters.qp.kernel.search import search_action
from safe_shield.filters.qp.kernel.tube import radius
from safe_shield.filters.qp.kernel.vectors import all_finite, copy, dot, dot_magnitude, make_executable, rounded
from safe_shield.native.jit import call, fetch_add, inlined, kernel

SHARE = 64  # Rows: a cache line of each array of flags, and short enough for threads to finish together.
SPINS = 50_000  # A few hundred microseconds.


def filter_states(w: Work, request: Request) -> int:
    """Filter the request's rows. NOTEWORTHY means that some row is infeasible or hindered."""
    return _filter_rows(w, request, request.first, request.last)


def take_shares(w: Work, request: Request, shares: Shares) -> int:
    """Filter rows, a share at a time, until other threads have taken the rest."""
    while True:
        first = fetch_add(shares.taken, SHARE)
        if first >= request.last:
            return DONE
        last = min(first + SHARE, request.last)
        if _filter_rows(w, request, first, last) > NOTEWORTHY:
            fetch_add(shares.faults, 1)
        fetch_add(shares.finished, last - first)


def await_shares(request: Request, shares: Shares) -> int:
    """Return 1 once all rows are finished, or 0 after a short wait. Waking from a sleep takes longer than a share."""
    for _ in range(SPINS):
        if fetch_add(shares.finished, 0) == request.last:
            return 1
    return 0


def observe_states(w: Work, request: Request, log: Log) -> int:
    """Log the steps that followed the request. NOTEWORTHY means that some step strayed from the model."""
    outcome = DONE
    for row in range(request.first, request.last):
        if not request.skipped[row]:
            observe_step(w, request, log, row)
            outcome |= NOTEWORTHY if log.surprising[row] else DONE
    return outcome


def choose_actions(w: Work, request: Request, menu: Menu) -> int:
    """Filter the request's rows with the inputs of `menu` alone. The slacks are the QP's for the wanted input."""
    outcome = DONE
    w.dt = request.dt
    for row in range(request.first, request.last):
        if not request.skipped[row]:
            result = _choose_action(w, request, menu, row)
            if result > NOTEWORTHY:
                request.fault[0] = row
                return result
            outcome |= result
    return outcome


def skim_states(request: Request) -> int:
    """Run `skim_state` on each row. It is called by address, so that `specialise` can give it a new workspace."""
    each_row = request.each_row
    for row in range(request.first, request.last):
        request.first = row  # This is a copy of the caller's request.
        call(each_row, (request,))
    return DONE


def skim_state(w: Work, request: Request) -> int:
    """Try the closed form and, in a `hasty` workspace, one check on the request's first row.

    The row is marked as `skipped` if that settles it. Otherwise what is written means nothing, and `filter_states` has
    to follow. That runs the same code. But here no loop's length depends on the state, so the rows can be vectorised.
    """
    row, w.dt = request.first, request.dt
    settled = load_row(w, request, row, False) == DONE and solve_directly(w)
    make_executable(w.model, w.u)
    if request.step_check:
        begin_step(w)
        assess(w)
        settled &= all_finite(w.path.drift, w.model.n) & _passed(w)
    write_row(w, request, row, OK)
    request.lyapunov_rose[row], request.skipped[row] = request.step_check & _lyapunov_rises(w), settled
    return DONE


ENTRIES = (filter_states, take_shares, await_shares, observe_states, choose_actions, judge_starts)


@kernel
def _filter_rows(w: Work, request: Request, first: int, last: int) -> int:
    outcome = DONE
    w.dt = request.dt
    for row in range(first, last):
        if not request.skipped[row]:
            result = _filter_state(w, request, row)
            if result > NOTEWORTHY:
                request.fault[0] = row
                return result
            outcome |= result
    return outcome


@inlined
def load_row(w: Work, request: Request, row: int, escaping: bool) -> int:
    """Take in one row, and evaluate the model at the state in which its action takes effect."""
    model = w.model
    copy(request.state[row], w.x, model.n)
    nominal = request.detour[row] if escaping else request.nominal[row]
    for j in range(model.m):
        w.nominal[j] = rounded(model, nominal[j])
    if not all_finite(w.x, model.n):
        return BAD_STATE
    if not all_finite(request.nominal[row], model.m):
        return BAD_ACTION
    if model.indirect and not find_start(w, request.state[row], row):
        return BAD_MODEL
    if not _evaluate_conditions(w, request.step_check):
        return BAD_MODEL
    if model.uncertain and request.step_check:
        begin_step(w)
        tighten_conditions(w)
    w.stabilise = model.has_lyapunov and not escaping and (model.baseline or not w.unsafe)
    return DONE


@inlined
def _filter_state(w: Work, request: Request, row: int) -> int:
    model = w.model
    escaping = request.supervised and request.escaping[row]
    fault = load_row(w, request, row, escaping)
    if fault != DONE:
        return fault
    status = solve_qp(w)
    if status == NO_ANSWER:
        return SOLVER_FAILED
    make_executable(model, w.u)
    if request.dt > 0:
        begin_step(w)
        if not all_finite(w.path.drift, model.n):
            return BAD_MODEL
        status = _hold(w, request, row, status)
        if escaping and model.has_lyapunov and status < STABILITY_RELAXED:
            status = STABILITY_RELAXED
    else:
        gain, drift = w.conditions.lyapunov_gain, w.conditions.lyapunov_drift[0]
        rising = status != OK and drift + dot(gain, w.u, model.m) > 1e-9 * (
            abs(drift) + dot_magnitude(gain, w.u, model.m)
        )
        request.lyapunov_rose[row] = rising
    write_row(w, request, row, status)
    if model.uncertain and request.dt > 0:
        conclude(w, request, row)
    return NOTEWORTHY if status == INFEASIBLE or (request.step_check and request.hindered[row]) else DONE


@kernel
def _choose_action(w: Work, request: Request, menu: Menu, row: int) -> int:
    fault = load_row(w, request, row, False)
    if fault != DONE:
        return fault
    if solve_qp(w) == NO_ANSWER:
        return SOLVER_FAILED
    begin_step(w)
    if not all_finite(w.path.drift, w.model.n):
        return BAD_MODEL
    status = choose(w, menu, row)
    request.hindered[row] = status == INFEASIBLE and check_is_the_obstacle(w)
    request.step_check = False  # It has been checked, and no search may replace it: only record the prediction.
    _hold(w, request, row, status)
    request.step_check = True
    write_row(w, request, row, status)
    if w.model.uncertain:
        conclude(w, request, row)
    return NOTEWORTHY if request.status[row] == INFEASIBLE else DONE


@inlined
def _evaluate_conditions(w: Work, step_check: bool) -> bool:
    """Evaluate the model at `w.x`. Return False if it is not finite there."""
    model, c = w.model, w.conditions
    if model.needs_fields:
        call(model.fields, (w.x, c.fields))
    call(
        model.conditions,
        (
            w.x,
            c.fields,
            c.level,
            c.drift,
            c.gain,
            c.alpha,
            c.lyapunov,
            c.lyapunov_drift,
            c.lyapunov_gain,
            c.rate,
            c.stabilizer,
        ),
    )
    unsafe, total = False, 0.0 * (c.lyapunov[0] + c.lyapunov_drift[0] + c.rate[0])
    for level in range(model.levels):
        unsafe |= c.level[level] < 0
        total += 0.0 * c.level[level]
    w.unsafe = unsafe
    if not (total == 0 and all_finite(c.lyapunov_gain, model.m)):
        return False
    for k in range(model.barriers):
        if not (math.isfinite(c.drift[k] + c.alpha[k]) and all_finite(c.gain[k], model.m)):
            # At a cusp, such as the centre of 1 − sqrt(x² + y²), there is no row. The step check needs none.
            if not (step_check and math.isfinite(c.alpha[k])):
                return False
            c.drift[k] = 0.0
            for j in range(model.m):
                c.gain[k, j] = 0.0
    return True


@kernel
def _hold(w: Work, request: Request, row: int, status: int) -> int:
    """Predict the held step and, if asked, check it and replace an action that fails. Return the final status."""
    check = w.check
    if request.step_check:
        assess(w)
        safe, changed, followed = check.safe, False, check.predicted and not w.tube.loose
        if not _passed(w):
            safe, changed = search_action(w), True
        request.hindered[row] = changed and not followed if safe else check_is_the_obstacle(w)
        if not safe:
            status = INFEASIBLE
        elif w.unsafe:
            status = RECOVERING
        elif check.excess > 0:
            status = STABILITY_RELAXED
        elif changed or status == INFEASIBLE:
            status = ADJUSTED
    else:
        foresee(w)
    request.lyapunov_rose[row] = _lyapunov_rises(w)
    write_prediction(w, request, row)
    return status


@inlined
def _passed(w: Work) -> bool:
    """Return whether the step last assessed is safe, and lets V fall as it should."""
    return w.check.safe and w.check.excess == 0


@inlined
def _lyapunov_rises(w: Work) -> bool:
    return w.model.has_lyapunov and not w.check.lyapunov[0] <= w.conditions.lyapunov[0] + w.check.tolerance


@inlined
def write_prediction(w: Work, request: Request, row: int) -> None:
    """Keep the end of the step last predicted, if a wrapper will compare it with the real one."""
    if request.supervised:
        for i in range(w.model.n):
            request.predicted[row, i] = w.path.end[i]
            request.allowance[row, i] = radius(w, i, 1.0) if w.check.predicted else math.inf


@inlined
def write_row(w: Work, request: Request, row: int, status: int) -> None:
    """Write out `w.u` as the answer of one row."""
    model = w.model
    action, nominal = request.action[row], request.nominal[row]
    total, intervened = 0.0, False
    for j in range(model.m):
        action[j] = w.u[j]
        intervened |= w.u[j] != rounded(model, nominal[j])
        total += (w.u[j] - nominal[j]) ** 2
    for k in range(model.barriers):
        request.slack[row, k] = w.slack[k]
        request.cbf_active[row, k] = w.cbf_active[k]
        request.barrier[row, k] = w.conditions.level[model.first_level[k]]
    request.clf_active[row], request.lyapunov[row] = w.clf_active, w.conditions.lyapunov[0]
    request.region[row], request.status[row] = w.region, status
    request.intervened[row], request.correction[row] = intervened, math.sqrt(total) if intervened else 0.0
