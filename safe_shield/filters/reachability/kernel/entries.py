"""The kernel's entry points. The filter's are named and called as the QP's are, so the same Python drives them."""

import math

from safe_shield.filters.qp.kernel.check import begin_step
from safe_shield.filters.qp.kernel.entries import load_row, observe_states, write_prediction, write_row
from safe_shield.filters.qp.kernel.last_resort import check_is_the_obstacle
from safe_shield.filters.qp.kernel.menu import Menu
from safe_shield.filters.qp.kernel.reading import conclude, judge_starts
from safe_shield.filters.qp.kernel.records import (
    ADJUSTED,
    BAD_MODEL,
    DONE,
    INFEASIBLE,
    NOTEWORTHY,
    OK,
    RECOVERING,
    Request,
)
from safe_shield.filters.qp.kernel.vectors import all_finite
from safe_shield.filters.reachability.kernel.choose import come_nearer, last_resort, nearest_passing, passes, take
from safe_shield.filters.reachability.kernel.lookup import value_at
from safe_shield.filters.reachability.kernel.records import EDGE, GridWork
from safe_shield.filters.reachability.kernel.solve import (
    link_nodes,
    play_trials,
    read_values,
    sweep_guide,
    sweep_nodes,
    take_steps,
)
from safe_shield.native.jit import call, kernel


def filter_states(w: GridWork, request: Request) -> int:
    """Filter the request's rows. NOTEWORTHY means that some row is infeasible."""
    field, outcome = w.field, DONE
    for row in range(request.first, request.last):
        if not request.skipped[row]:
            fault = _begin(w, request, row)
            if fault != DONE:
                return fault
            take(w, w.nominal)
            passed = w.continuous and passes(w, True)
            if not passed:
                passed = nearest_passing(w, field.inputs, field.input_count, -1) >= 0
                if not passed:
                    last_resort(w, field.inputs, field.input_count)
                elif w.continuous:
                    come_nearer(w)
            outcome = max(outcome, _finish(w, request, row, passed))
            if outcome > NOTEWORTHY:
                break
    return outcome


def choose_actions(w: GridWork, request: Request, menu: Menu) -> int:
    """Filter the request's rows with the inputs of `menu` alone."""
    outcome = DONE
    for row in range(request.first, request.last):
        if not request.skipped[row]:
            fault = _begin(w, request, row)
            if fault != DONE:
                return fault
            for a in range(menu.size if menu.exhaustive else 0):
                take(w, menu.inputs[a])
                menu.passes[row, a] = passes(w, True)
            chosen = nearest_passing(w, menu.inputs, menu.size, menu.wanted[row])
            menu.chosen[row] = chosen if chosen >= 0 else last_resort(w, menu.inputs, menu.size)
            menu.passes[row, menu.chosen[row]] = True
            outcome = max(outcome, _finish(w, request, row, chosen >= 0))
            if outcome > NOTEWORTHY:
                break
    return outcome


ENTRIES = (
    *(filter_states, choose_actions, observe_states, judge_starts),
    *(link_nodes, sweep_nodes, sweep_guide, read_values, take_steps, play_trials),
)


@kernel
def _begin(w: GridWork, request: Request, row: int) -> int:
    w.dt, request.fault[0] = request.dt, row
    fault = load_row(w, request, row, False)
    if fault != DONE:
        return fault
    begin_step(w)
    for i in range(w.model.n):  # The rate under no input only sizes a margin for rounding, and may be undefined.
        w.path.drift[i] = w.path.drift[i] if math.isfinite(w.path.drift[i]) else 0.0
    return DONE


@kernel
def _finish(w: GridWork, request: Request, row: int, passed: bool) -> int:
    """Write out `w.u`, which was the last input to be assessed."""
    value = value_at(w.field, w.x) if request.supervised or not passed else 0.0
    status = ADJUSTED
    if not w.check.safe:
        status = INFEASIBLE
        call(w.model.flow, (w.x, w.u, w.path.point))
        if not all_finite(w.path.point, w.model.n):
            return BAD_MODEL
    elif w.unsafe or not (passed or value >= -EDGE):
        status = RECOVERING
    write_prediction(w, request, row)
    write_row(w, request, row, status)
    if status == ADJUSTED and not request.intervened[row]:
        request.status[row] = OK
    if request.supervised:
        request.lyapunov[row] = value - w.buffer  # There is no V, so its column carries the margin.
    request.lyapunov_rose[row], request.hindered[row] = False, status == INFEASIBLE and check_is_the_obstacle(w)
    if w.model.uncertain:
        conclude(w, request, row)
    return NOTEWORTHY if request.status[row] == INFEASIBLE else DONE
