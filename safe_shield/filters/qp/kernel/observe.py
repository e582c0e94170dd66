"""Compare what the environment really did with the prediction, detect rest, and tally the episode."""

import math

from safe_shield.filters.qp.kernel.reading import remember, take_reading, whole_turns
from safe_shield.filters.qp.kernel.records import (
    BOUNDARY,
    GOAL,
    INTERIOR,
    MOVING,
    RECOVERING,
    UNEXPLAINED,
    Log,
    Request,
    Work,
)
from safe_shield.native.jit import call, inlined
from safe_shield.native.structs import Vector

NEAR_GOAL = 1e-2  # As a share of the episode's largest distance from the goal, or of SMALLEST_REACH.
SMALLEST_REACH = 0.1
STALLED = 5e-5  # A step this short, as a share of the distance to the goal, would need 20,000 more to get there.
SMOOTHING = 0.25  # The last step's share of the pace, since rest on an edge may chatter. Older motion is forgotten.
NEAR_EDGE = 1e-3  # As a share of the distance to the goal.
REST_STEPS = 10  # How long a condition must last to count as rest.


@inlined
def observe_step(w: Work, request: Request, log: Log, row: int) -> None:
    """Log the step of one environment."""
    model, check, state, before = w.model, w.check, log.next_state[row], request.state[row]
    surprising = _measure_error(w, request, log, row)
    if model.indirect:  # The step is judged at the best estimate of the real state.
        take_reading(w, state)
        state = w.x
        if w.memory.rows > 0:
            remember(w, request, row, surprising)
            before = w.memory.estimate[row]
    call(model.level_values, (state, check.value, check.partial))
    violation = False
    for k in range(model.barriers):
        value = check.value[model.first_level[k]]
        violation |= not value >= 0
        log.min_barrier[row] = min(log.min_barrier[row], request.barrier[row, k], value)
        log.max_slack[row] = max(log.max_slack[row], request.slack[row, k])
        log.cbf_counts[row, k] += request.cbf_active[row, k]
    # A promise can only fail beyond the model, even where the error is too small to tell from rounding.
    surprising |= violation and request.step_check and request.status[row] < RECOVERING
    log.violation[row], log.surprising[row] = violation, surprising
    log.surprises[row] += surprising
    log.steps[row] += 1
    log.violations[row] += violation
    log.interventions[row] += request.intervened[row]
    log.clf_counts[row] += request.clf_active[row]
    log.status_counts[row, request.status[row]] += 1
    kind = _rest(w, request, log, row, before, state)
    log.streak[row] = log.streak[row] + 1 if kind == log.candidate[row] else 1
    log.candidate[row] = kind
    log.equilibrium[row] = kind if log.streak[row] >= REST_STEPS else MOVING


@inlined
def _gap(w: Work, i: int, difference: float) -> float:
    """Return a difference in state i, without any whole turns that mean nothing."""
    return difference - whole_turns(difference) if abs(difference) > math.pi and w.model.periodic[i] else difference


@inlined
def _measure_error(w: Work, request: Request, log: Log, row: int) -> bool:
    """Log the distance from the prediction. Return whether that is more than the model allows."""
    before, after = request.state[row], log.next_state[row]
    total, surprising = 0.0, False
    for i in range(w.model.n):
        error = abs(_gap(w, i, after[i] - request.predicted[row, i]))
        allowed = request.allowance[row, i] + w.model.sensor_error[i]
        total += error * error
        surprising |= not error <= allowed + UNEXPLAINED * (abs(before[i]) + abs(after[i]))
    log.model_error[row] = math.sqrt(total) if total < math.inf else math.inf
    return surprising


@inlined
def _rest(w: Work, request: Request, log: Log, row: int, before: Vector, after: Vector) -> int:
    """Return the kind of rest that this step looks like."""
    model, check, offset = w.model, w.check, w.path.point
    call(model.goal_offset, (after, offset))
    distance = moved = 0.0
    for i in range(model.n):
        if model.steerable[i]:
            distance += (_gap(w, i, offset[i]) if model.angle[i] else offset[i]) ** 2
            moved += _gap(w, i, after[i] - before[i]) ** 2
    # Without a goal, the distance from the origin only gives the states' scale.
    distance, moved = max(math.sqrt(distance), 0.0 if model.has_goal else SMALLEST_REACH), math.sqrt(moved)
    log.reach[row] = max(log.reach[row], distance, SMALLEST_REACH)
    log.pace[row] = min((1 - SMOOTHING) * log.pace[row] + SMOOTHING * moved, (1 + SMOOTHING) * STALLED * distance)
    near, stalled = NEAR_GOAL * log.reach[row], log.pace[row] <= STALLED * distance and moved <= distance
    if model.has_goal and distance <= (near / 10 if stalled else near) and moved <= near:
        return GOAL
    if not stalled:
        return MOVING
    for level in range(model.levels):
        steepness = 0.0
        for e in range(model.first_partial[level], model.first_partial[level + 1]):
            steepness += check.partial[e] ** 2
        close = abs(check.value[level]) <= NEAR_EDGE * distance * math.sqrt(steepness)
        if close or request.cbf_active[row, model.level_barrier[level]]:
            return BOUNDARY
    return INTERIOR
