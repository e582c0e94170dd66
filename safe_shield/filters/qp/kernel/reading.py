"""From a reading to the box in which the checked step starts: angles, a sensor's error, and actions yet to act.

The box is `w.x` ± `w.tube.radius[0]`. A reading's own box may reach past an edge that the state is proved to be within.
So in a wrapper it is cut down to where the earlier steps can have led, which `Memory` keeps.
"""

import math

import numpy as np

from safe_shield.filters.qp.kernel.check import assess, begin_step
from safe_shield.filters.qp.kernel.predict import predict
from safe_shield.filters.qp.kernel.records import INFEASIBLE, RECOVERING, STANDOFF, Request, Starts, Work
from safe_shield.filters.qp.kernel.tube import radius
from safe_shield.filters.qp.kernel.vectors import all_finite, copy
from safe_shield.native.jit import call, inlined, kernel
from safe_shield.native.structs import Vector


@inlined
def whole_turns(angle: float) -> float:
    """Return the nearest multiple of 2π."""
    return 2 * math.pi * np.rint(angle / (2 * math.pi))


@inlined
def _bring_round(w: Work) -> None:
    for i in range(w.model.n):
        if w.model.angle[i]:
            w.x[i] -= whole_turns(w.x[i] - w.model.angle_centre[i])


@kernel
def take_reading(w: Work, reading: Vector) -> None:
    """Set the box to all that a reading allows."""
    model = w.model
    for i in range(model.n):
        error = model.sensor_error[i]
        w.x[i] = reading[i]
        w.tube.radius[0, i] = error + model.state_resolution * (abs(reading[i]) + error) if error > 0 else 0.0
    _bring_round(w)


@inlined
def _overlap(w: Work, box: Vector, i: int) -> tuple[float, float]:
    """Return the ends of what state i's range shares with `box`. The first is the larger if that is nothing."""
    low, high, reach = box[i], box[w.model.n + i], w.tube.radius[0, i]
    if w.model.periodic[i]:
        if not high - low + 2 * reach < 2 * math.pi:  # They may meet in two places.
            return w.x[i] - reach, w.x[i] + reach
        turns = whole_turns(w.x[i] - (low + high) / 2)
        low, high = low + turns, high + turns
    return max(low, w.x[i] - reach), min(high, w.x[i] + reach)


@kernel
def _meets(w: Work, box: Vector) -> bool:
    meets = True
    for i in range(w.model.n):
        low, high = _overlap(w, box, i)
        meets &= low <= high
    return meets


@kernel
def narrow(w: Work, box: Vector) -> None:
    """Cut the box down to another that holds the state too. Where rounding leaves them apart, it stays as it is."""
    for i in range(w.model.n):
        low, high = _overlap(w, box, i)
        if low <= high:
            w.x[i] = (low + high) / 2
            w.tube.radius[0, i] = max(high - w.x[i], w.x[i] - low)


@kernel
def keep_box(n: int, centre: Vector, reach: Vector, box: Vector) -> None:
    """Write centre ± reach as a box. It is unbounded where either is not finite."""
    for i in range(n):
        finite = math.isfinite(centre[i] + reach[i])
        box[i] = centre[i] - reach[i] if finite else -math.inf
        box[n + i] = centre[i] + reach[i] if finite else math.inf


@kernel
def _advance(w: Work, pending: Vector, number: int, checked: bool) -> bool:
    """Move the box over the step of a pending action. Return whether that is proved safe, if it is to be `checked`."""
    model, check, approach = w.model, w.check, w.approach
    for j in range(model.m):
        w.u[j] = pending[number * model.m + j]
    begin_step(w)
    for i in range(model.n):  # The rate under no input only sizes a margin for rounding, and may be undefined.
        w.path.drift[i] = w.path.drift[i] if math.isfinite(w.path.drift[i]) else 0.0
    if checked:
        assess(w)
    else:
        check.predicted, check.safe = predict(w, 1.0), False
    safe = check.safe and approach.bounded
    for level in range(model.levels):
        safe &= check.start[level] >= 0
    approach.bounded &= check.predicted
    for i in range(model.n):
        w.tube.radius[0, i] = radius(w, i, 1.0) if check.predicted else 0.0
        w.x[i] = w.path.end[i]
    _bring_round(w)
    return safe


@kernel
def find_start(w: Work, reading: Vector, row: int) -> bool:
    """Set the box in which the action chosen now takes effect. Return False if the model is undefined on the way."""
    memory, approach, n = w.memory, w.approach, w.model.n
    take_reading(w, reading)
    remembered = memory.rows > 0 and memory.known[row] and _meets(w, memory.present[row])
    if remembered:
        narrow(w, memory.present[row])
    copy(w.x, approach.estimate, n)
    approach.bounded = True
    if memory.rows > 0:
        memory.consistent[row] = remembered
        copy(w.x, memory.estimate[row], n)
    for number in range(memory.delay):
        promised = remembered and memory.promised[row, number]
        proved = _advance(w, memory.pending[row], number, number == 0 and not promised)
        if not all_finite(w.x, n):
            return False
        if number == 0:
            approach.first_is_safe = promised or proved
            for i in range(n):
                approach.first_end[i] = w.x[i]
                approach.first_radius[i] = w.tube.radius[0, i] if approach.bounded else math.inf
    if remembered and memory.delay > 0 and approach.bounded:
        narrow(w, memory.ahead[row])
    return True


@kernel
def tighten_conditions(w: Work) -> None:
    """Have the QP steer the box's worst corner in place of its middle. `begin_step` must have run."""
    model, c, check = w.model, w.conditions, w.check
    for level in range(model.levels):
        c.level[level] = min(c.level[level], check.start[level])
        w.unsafe |= c.level[level] < 0
    for k in range(model.barriers):
        last = model.first_level[k + 1] - 1
        origin, start = check.origin[last], check.start[last]
        if origin > 0:
            room = max(start - STANDOFF * (origin - start), 0.0) if start >= 0 else max(start, -origin)
            c.alpha[k] *= room / origin


@kernel
def conclude(w: Work, request: Request, row: int) -> None:
    """Make a row that has been written speak of the step under way too, and note what `observe` will take over."""
    model, memory, approach, check = w.model, w.memory, w.approach, w.check
    if not approach.bounded:
        request.status[row], request.hindered[row] = INFEASIBLE, request.step_check
    if memory.delay > 0:
        for i in range(0 if approach.bounded else model.n):
            request.allowance[row, i] = math.inf
        keep_box(model.n, request.predicted[row], request.allowance[row], memory.next_ahead[row])
        memory.next_promised[row] = request.step_check and request.status[row] < RECOVERING
        copy(approach.first_end, request.predicted[row], model.n)
        copy(approach.first_radius, request.allowance[row], model.n)
        if memory.next_promised[row] and not approach.first_is_safe:
            request.status[row] = RECOVERING
    call(model.level_values, (approach.estimate, check.value, check.partial))
    for k in range(model.barriers):
        request.barrier[row, k] = check.value[model.first_level[k]]
    if model.has_lyapunov:
        call(model.lyapunov, (approach.estimate, check.lyapunov, check.lyapunov_gradient))
        request.lyapunov[row] = check.lyapunov[0]


@kernel
def remember(w: Work, request: Request, row: int, surprising: bool) -> None:
    """With the box at the reading after a step, cut it down to the prediction, and move the pending actions on."""
    model, memory = w.model, w.memory
    n, m, last = model.n, model.m, memory.delay - 1
    if not surprising:
        keep_box(n, request.predicted[row], request.allowance[row], memory.present[row])
        narrow(w, memory.present[row])
    keep_box(n, w.x, w.tube.radius[0], memory.present[row])
    memory.known[row] = not surprising
    if last < 0:
        return
    for number in range(last):
        memory.promised[row, number] = memory.promised[row, number + 1] and memory.consistent[row]
        for j in range(m):
            memory.pending[row, number * m + j] = memory.pending[row, (number + 1) * m + j]
    for j in range(m):
        memory.pending[row, last * m + j] = request.action[row, j]
    memory.promised[row, last] = memory.next_promised[row]
    copy(memory.next_ahead[row], memory.ahead[row], 2 * n)


def judge_starts(w: Work, starts: Starts) -> int:
    """Take each start through the steps that no action of the shield's reaches, and bound the levels after them."""
    w.dt, w.stabilise = starts.dt, False
    for row in range(starts.count):
        take_reading(w, starts.state[row])
        proved = w.approach.bounded = True
        for number in range(starts.delay):
            proved = proved and _advance(w, starts.pending, number, True)
        begin_step(w)
        starts.proved[row] = proved
        copy(w.x, starts.reached[row], w.model.n)
        copy(w.check.start, starts.least[row], w.model.levels)
    return 0
