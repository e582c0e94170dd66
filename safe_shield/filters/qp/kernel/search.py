"""Find the nearest action that passes the held-step check, by sequential convex programming.

Only an action that `assess` has proved safe is ever returned as safe, so safety does not rest on convergence.
"""

import math

from safe_shield.filters.qp.kernel.check import assess, foresee
from safe_shield.filters.qp.kernel.cuts import CLEARANCE, update_cuts
from safe_shield.filters.qp.kernel.last_resort import SEEDS, choose_least_unsafe, choose_seed, find_rest, polish, seed
from safe_shield.filters.qp.kernel.lyapunov_model import modelled_change
from safe_shield.filters.qp.kernel.predict import predict_nudged
from safe_shield.filters.qp.kernel.proposal import GAP, begin_proposals, cost, propose
from safe_shield.filters.qp.kernel.records import MAX_ROUNDS, Work
from safe_shield.filters.qp.kernel.vectors import copy, dot, make_executable
from safe_shield.native.jit import inlined, kernel

NEAR_GOAL = 1e-4  # V now, as a share of V after the QP's answer.
PATIENCE = 5  # Rounds without a better action before the steps are shortened.


@kernel
def search_action(w: Work) -> bool:
    """Replace `w.u`, which has just failed the check, and predict its step. Return whether it is safe."""
    model, search = w.model, w.search
    search.found, search.tries = False, 0
    for k in range(model.barriers):
        search.binding[k] = w.cbf_active[k]
    search.binding_lyapunov = w.clf_active
    begin_proposals(w)
    # Close to the goal, the actions that pass are too few to be resolved from as far off as the QP's answer.
    from_rest = w.stabilise and w.conditions.lyapunov[0] < NEAR_GOAL * w.check.lyapunov[0]
    current = _descend_from_rest(w) if from_rest else _descend(w)
    if search.found and search.best_excess > 0 and not from_rest:  # Curved dynamics may have led to the wrong basin.
        current = _descend_from_rest(w)
    elif not search.found:
        current = not _search_everywhere(w) or _descend_from_nearest(w)
    if not current:
        copy(search.best, w.u, model.m)
        foresee(w)
    _report(w)
    return search.found


@kernel
def _search_everywhere(w: Work) -> bool:
    """Look for any safe action, without regard to the nominal one or to V, and leave it in `search.best`.

    If there is none, `w.u` is the least unsafe of all that were tried, and its step is assessed.
    """
    model, search = w.model, w.search
    own_tries, stabilise = search.tries, w.stabilise
    copy(w.nominal, search.nominal, model.m)
    choose_seed(w)
    copy(search.best, w.nominal, model.m)
    w.stabilise = False
    if not _best_is_safe(w):
        _descend(w)
    w.stabilise = stabilise
    copy(search.nominal, w.nominal, model.m)
    if search.found:
        return True
    choose_least_unsafe(w, own_tries, search.tries)
    polish(w)
    if _best_is_safe(w):
        return True
    choose_least_unsafe(w, 0, own_tries)  # These keep what the policy wanted, where that does no harm.
    return _best_is_safe(w)


@kernel
def _descend_from_nearest(w: Work) -> bool:
    """Turn toward the nominal action again, from the safe action just found or from a safe seed that is nearer."""
    search = w.search
    copy(search.best, w.u, w.model.m)
    search.found = False
    assess(w)
    _record(w)
    for number in range(SEEDS):
        seed(w, number)
        assess(w)
        _record(w)
    copy(search.best, w.u, w.model.m)
    assess(w)
    return _descend(w)


@kernel
def _best_is_safe(w: Work) -> bool:
    copy(w.search.best, w.u, w.model.m)
    assess(w)
    w.search.found = w.check.safe
    return w.check.safe


@kernel
def _descend_from_rest(w: Work) -> bool:
    find_rest(w)
    seed(w, 0)
    assess(w)
    return _descend(w)


@kernel
def _descend(w: Work) -> bool:
    """Improve on the action last assessed. Return whether the last one assessed is the best so far."""
    model, search, check, qp = w.model, w.search, w.check, w.program
    search.cuts = 0
    for level in range(model.levels):
        search.watched[level] = False
    fall = w.conditions.lyapunov[0] - check.target
    clearance = CLEARANCE * (min(fall, abs(check.overshoot)) if math.isfinite(check.overshoot) else fall)
    best, stalls = _record(w), 0
    for _ in range(MAX_ROUNDS):
        proposed_by_model = check.predicted
        if proposed_by_model:
            predict_nudged(w)
            update_cuts(w)
            if not propose(w, -check.overshoot - clearance) or (best and _converged(w)):
                break
            make_executable(model, qp.u)
        else:  # The step blows up under this action. Back off toward one under which it does not.
            if not search.found:
                find_rest(w)
            for j in range(model.m):
                qp.u[j] = 0.25 * w.u[j] + 0.75 * (search.best[j] if search.found else search.rest[j])
        share, moved = 0.5 ** (stalls - PATIENCE) if stalls > PATIENCE else 1.0, False
        for j in range(model.m):
            proposed = qp.u[j] if share == 1 else search.best[j] + share * (qp.u[j] - search.best[j])
            moved |= proposed != w.u[j]
            w.u[j] = proposed
        if not moved and (check.safe or not _boosted(w)):
            break
        make_executable(model, w.u)
        assess(w)
        best = _record(w)
        stalls = 0 if best or not search.found else stalls + 1
        # With no cut in play the round was exact up to V's model, and duality bounds what is left to gain.
        exact = proposed_by_model and search.cuts == 0 and share == 1 and check.excess == 0
        if best and exact and -search.price * (check.overshoot + clearance) <= 10 * GAP * search.best_cost:
            break
    return best


@inlined
def _boosted(w: Work) -> bool:
    """Return whether some level is being given more room, which may yet move the action."""
    boosted = False
    for level in range(w.model.levels):
        boosted |= w.search.watched[level] and w.search.boost[level] > 0 and w.search.failures[level] == 0
    return boosted


@inlined
def _converged(w: Work) -> bool:
    """Return whether the proposal promises too little over the current action, which is safe and the best so far."""
    if w.check.excess == 0:
        return cost(w, w.program.u) >= (1 - GAP) * w.search.best_cost
    rise = w.check.lyapunov[0] - w.conditions.lyapunov[0] - w.check.tolerance
    return -modelled_change(w) <= GAP * (rise if rise > 0 else w.check.excess)


@kernel
def _record(w: Work) -> bool:
    """Keep the action last assessed if it is the best: safe first, then with V least over target, then nearest."""
    model, search, check = w.model, w.search, w.check
    if not check.safe:
        if not search.found:
            copy(w.u, search.tried[search.tries], model.m)
            search.tries += 1
        return False
    distance = cost(w, w.u)
    tied = check.excess == search.best_excess
    if search.found and not (check.excess < search.best_excess or (tied and distance <= search.best_cost)):
        return False
    search.found, search.best_excess, search.best_cost = True, check.excess, distance
    copy(w.u, search.best, model.m)
    for k in range(model.barriers):
        search.best_binding[k] = search.binding[k]
    search.best_binding_lyapunov = search.binding_lyapunov
    return True


@inlined
def _report(w: Work) -> None:
    """Set the slacks and the activity that belong to the chosen action."""
    c, search = w.conditions, w.search
    for k in range(w.model.barriers):
        w.cbf_active[k] = search.best_binding[k]
        needed = -(c.drift[k] + dot(c.gain[k], w.u, w.model.m)) / c.alpha[k] if c.alpha[k] > 0 else 1.0
        w.slack[k] = min(needed, 1e300) if needed > 1 else 1.0
    w.clf_active = search.best_binding_lyapunov
