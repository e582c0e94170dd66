"""Compare what the environment really did with the prediction, detect rest, and tally the episode."""

import math

from safe_shield.filters.qp.kernel.records import BOUNDARY, GOAL, INTERIOR, MOVING, Log, Request, Work
from safe_shield.native.jit import call, inlined

UNEXPLAINED = 1e-6  # An error beyond the tube by this share of the state is more than float32 arithmetic explains.
NEAR_GOAL = 1e-2  # As a share of the episode's largest distance from the goal, or of SMALLEST_REACH.
SMALLEST_REACH = 0.1
STALLED = 5e-5  # A step this short, as a share of the distance to the goal, would need 20,000 more to get there.
SMOOTHING = 0.25  # The last step's share of the pace, since rest on an edge may chatter. Older motion is forgotten.
NEAR_EDGE = 1e-3  # As a share of the distance to the goal.
REST_STEPS = 10  # How long a condition must last to count as rest.


@inlined
def observe_step(w: Work, request: Request, log: Log, row: int) -> None:
    """Log the step of one environment."""
    model, check, state = w.model, w.check, log.next_state[row]
    call(model.level_values, (state, check.value, check.partial))
    violation = False
    for k in range(model.barriers):
        value = check.value[model.first_level[k]]
        violation |= not value >= 0
        log.min_barrier[row] = min(log.min_barrier[row], request.barrier[row, k], value)
        log.max_slack[row] = max(log.max_slack[row], request.slack[row, k])
        log.cbf_counts[row, k] += request.cbf_active[row, k]
    log.violation[row] = violation
    log.steps[row] += 1
    log.violations[row] += violation
    log.interventions[row] += request.intervened[row]
    log.clf_counts[row] += request.clf_active[row]
    log.status_counts[row, request.status[row]] += 1
    _measure_error(w, request, log, row)
    kind = _rest(w, request, log, row)
    log.streak[row] = log.streak[row] + 1 if kind == log.candidate[row] else 1
    log.candidate[row] = kind
    log.equilibrium[row] = kind if log.streak[row] >= REST_STEPS else MOVING


@inlined
def _measure_error(w: Work, request: Request, log: Log, row: int) -> None:
    before, after = request.state[row], log.next_state[row]
    total, surprising = 0.0, False
    for i in range(w.model.n):
        error = abs(after[i] - request.predicted[row, i])
        total += error * error
        surprising |= not error <= request.allowance[row, i] + UNEXPLAINED * (abs(before[i]) + abs(after[i]))
    log.model_error[row] = math.sqrt(total) if total < math.inf else math.inf
    log.surprising[row] = surprising


@inlined
def _rest(w: Work, request: Request, log: Log, row: int) -> int:
    """Return the kind of rest that this step looks like."""
    model, check, offset = w.model, w.check, w.path.point
    call(model.goal_offset, (log.next_state[row], offset))
    distance = moved = 0.0
    for i in range(model.n):
        if model.steerable[i]:
            distance += offset[i] ** 2
            moved += (log.next_state[row, i] - request.state[row, i]) ** 2
    distance, moved = math.sqrt(distance), math.sqrt(moved)
    log.reach[row] = max(log.reach[row], distance, SMALLEST_REACH)
    log.pace[row] = min((1 - SMOOTHING) * log.pace[row] + SMOOTHING * moved, (1 + SMOOTHING) * STALLED * distance)
    near, stalled = NEAR_GOAL * log.reach[row], log.pace[row] <= STALLED * distance and moved <= distance
    if distance <= (near / 10 if stalled else near) and moved <= near:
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
