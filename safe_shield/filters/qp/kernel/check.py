"""The held-step check: every level stays above its floor along the whole tube, and V falls.

The sweep bounds each level over a stretch of the path by interval arithmetic, and halves the stretch where the bound
does not settle it. So no obstacle is thin enough to slip between two samples, and what is not proved fails.
"""

import math

from safe_shield.filters.qp.kernel.curve import cubic, enclose, locate, widen
from safe_shield.filters.qp.kernel.predict import predict
from safe_shield.filters.qp.kernel.records import Work
from safe_shield.filters.qp.kernel.tube import radius, radius_on_piece
from safe_shield.filters.qp.kernel.vectors import copy
from safe_shield.native.jit import call, inlined, kernel

BUDGET = 200  # Stretches that one sweep may halve before it gives up.
NARROWEST = 2.0**-44  # In phase: narrower stretches are lost in rounding.
RATE_SHARE = 0.5  # V must fall by this share of what the QP's rate would give.
RESOLUTIONS = 4.0  # Staying clear of the edge moves the state by two resolutions, so V may change by that much.
SAG = 0.1  # Bounds over a moving box are looser than over one at rest, so a recovery may lose this share of their span.


@inlined
def begin_step(w: Work) -> None:
    """Set what the step from `w.x` must achieve."""
    model, check = w.model, w.check
    for j in range(model.m):
        w.path.nudged[j] = 0.0
    call(model.flow, (w.x, w.path.nudged, w.path.drift))
    call(model.level_values, (w.x, check.origin, check.partial))
    if model.uncertain:
        _measure_start(w)
    for k in range(model.barriers):
        last = model.first_level[k + 1] - 1
        for level in range(model.first_level[k], last + 1):
            start = lowest = check.origin[level]
            if model.uncertain:
                start = check.margin[level] if check.margin[level] > -math.inf else -math.inf
                lowest = start - SAG * (check.origin[level] - start)
            # A negative lower level may fall until the levels above it have recovered.
            check.start[level] = start
            check.floor[level] = 0.0 if start >= 0 else lowest if level == last else -math.inf
    value = w.conditions.lyapunov[0]
    check.target = value - RATE_SHARE * max(min(w.conditions.rate[0] * w.dt, value), 0.0)


@kernel
def _measure_start(w: Work) -> None:
    """Set each level's margin over the box in which the step starts."""
    copy(w.x, w.path.point, w.model.n)
    copy(w.tube.radius[0], w.check.radius, w.model.n)
    copy(w.check.origin, w.check.value, w.model.levels)
    _measure_wide_margins(w)


@kernel
def assess(w: Work) -> None:
    """Predict the step under `w.u`, and set `predicted`, `safe` and `excess`."""
    foresee(w)
    w.check.safe = w.check.predicted and _sweep(w) and (not w.model.indirect or _keeps_to_its_turns(w))


@kernel
def _keeps_to_its_turns(w: Work) -> bool:
    """Return whether the tube stays within the turn of each angle that is cut."""
    model, keeps = w.model, True
    for i in range(model.n):
        for piece in range(w.path.pieces if model.cut[i] else 0):
            enclose(w, piece, 0.0, 1.0)
            before, after = piece / w.path.pieces, (piece + 1) / w.path.pieces
            room = math.pi - max(radius_on_piece(w, i, piece, before), radius_on_piece(w, i, piece, after))
            keeps &= (
                -room < w.path.box[i, 0] - model.angle_centre[i] and w.path.box[i, 1] - model.angle_centre[i] < room
            )
    return keeps


@kernel
def foresee(w: Work) -> None:
    """Predict the step under `w.u`, and V at its end."""
    model, check, path = w.model, w.check, w.path
    check.predicted = predict(w, 1.0)
    check.overshoot = check.excess = 0.0
    if not model.has_lyapunov:
        return
    call(model.lyapunov, (path.end, check.lyapunov, check.lyapunov_gradient))
    error = blur = 0.0
    for i in range(model.n):
        error += abs(check.lyapunov_gradient[i]) * path.end_error[i]
        blur += abs(check.lyapunov_gradient[i]) * path.resolution[i]
    check.tolerance = RESOLUTIONS * blur
    if w.stabilise:
        check.overshoot = check.lyapunov[0] + error - check.target
        excess = check.overshoot - check.tolerance
        check.excess = 0.0 if excess <= 0 else excess if excess > 0 else math.inf


@kernel
def measure_margins(w: Work, phase: float) -> None:
    """Set each level's value, partials and margin (the least that it may really be) at a phase."""
    model, check, point = w.model, w.check, w.path.point
    piece, theta = locate(w, phase)
    for i in range(model.n):
        point[i] = w.path.end[i] if phase == 1 else w.x[i] + cubic(w, piece, i, theta)[0]
        check.radius[i] = radius(w, i, phase)
    call(model.level_values, (point, check.value, check.partial))
    if model.wide or w.tube.loose:
        _measure_wide_margins(w)
        return
    for level in range(model.levels):
        loss = 0.0
        for e in range(model.first_partial[level], model.first_partial[level + 1]):
            loss += abs(check.partial[e]) * check.radius[model.partial_state[e]]
        check.margin[level] = check.value[level] - (loss if loss < math.inf else 0.0)


@kernel
def _measure_wide_margins(w: Work) -> None:
    """Bound the levels over a tube so wide that their curvature matters."""
    model, check = w.model, w.check
    for i in range(model.n):
        w.path.box[i, 0], w.path.box[i, 1] = w.path.point[i] - check.radius[i], w.path.point[i] + check.radius[i]
    call(model.level_bounds, (w.path.box, check.value_bounds, check.partial_bounds))
    for level in range(model.levels):
        margin = check.value[level]
        for e in range(model.first_partial[level], model.first_partial[level + 1]):
            margin -= _steepest(w, e) * check.radius[model.partial_state[e]]
        least = check.value_bounds[level, 0]
        check.margin[level] = margin if margin > least else least


@inlined
def _steepest(w: Work, e: int) -> float:
    """Return the largest magnitude of partial e over the box, or NaN."""
    low, high = w.check.partial_bounds[e, 0], w.check.partial_bounds[e, 1]
    return max(-low, high) + 0.0 * (low + high)


@kernel
def _sweep(w: Work) -> bool:
    """Return whether every level is proved to stay above its floor. If not, record which fail, where and how far."""
    model, check = w.model, w.check
    piece_width = 1 / w.path.pieces
    piece, phase, width, halvings = 0, 0.0, piece_width, 0
    copy(check.origin, check.before, model.levels)
    while phase < 1:
        theta, node = phase * w.path.pieces - piece, (piece + 1) / w.path.pieces
        until = node if phase + width > node - NARROWEST / 2 else phase + width
        check.failed_at = until
        measure_margins(w, until)
        failed = False
        for level in range(model.levels):
            floor, margin = check.floor[level], check.margin[level]
            stuck = until == 1 and margin == floor < 0  # Recovery has to make headway.
            check.failed[level] = floor > -math.inf and (stuck or not floor <= margin < math.inf)
            check.deficit[level] = floor - margin
            failed |= check.failed[level]
        if failed:
            return False
        if _prove_stretch(w, piece, theta, phase, until):
            copy(check.value, check.before, model.levels)
            piece, phase, width = piece + (until == node), until, min(2 * width, piece_width)
        else:
            halvings, width = halvings + 1, (until - phase) / 2
            if halvings > BUDGET or width < NARROWEST:
                return False
        if w.hasty:
            return phase == 1
    return True


@inlined
def _prove_stretch(w: Work, piece: int, theta: float, phase: float, until: float) -> bool:
    model, check = w.model, w.check
    enclose(w, piece, theta, (until - phase) * w.path.pieces)
    for i in range(model.n):
        check.radius_before[i] = radius_on_piece(w, i, piece, phase)
        widen(w, i, max(check.radius[i], check.radius_before[i]))
    call(model.level_bounds, (w.path.box, check.value_bounds, check.partial_bounds))
    proved = True
    for level in range(model.levels):
        check.failed[level] = not _prove_level(w, level, until - phase)
        proved &= not check.failed[level]
    return proved


@inlined
def _prove_level(w: Work, level: int, width: float) -> bool:
    """Return whether a level stays above its floor over the stretch just bounded. If not, record by how much."""
    check = w.check
    floor, least, most = check.floor[level], check.value_bounds[level, 0], check.value_bounds[level, 1]
    if not floor > -math.inf or floor <= least <= most:
        return True
    deficit = floor - _bound_by_slopes(w, level)
    # ψ̇ ≥ −k·ψ keeps a continuous ψ ≥ 0. No tube could show that for a state at rest on the edge.
    follows = w.model.implied[level] and floor == 0 == check.floor[level + 1] and math.isfinite(deficit)
    if (deficit <= 0 or follows) and math.isfinite(least + most):
        return True
    # The bound's slack grows as the stretch squared; this much margin lets wide stretches through.
    check.deficit[level] = deficit * min(max(1 / (16 * width), 1.0), 1e3) ** 2
    return False


@kernel
def _bound_by_slopes(w: Work, level: int) -> float:
    """Return a lower bound over the stretch, from the values at its ends and the range of the slope between; or NaN."""
    model, check = w.model, w.check
    left, right, down, up = check.before[level], check.value[level], 0.0, 0.0
    for e in range(model.first_partial[level], model.first_partial[level + 1]):
        i, low, high = model.partial_state[e], check.partial_bounds[e, 0], check.partial_bounds[e, 1]
        slow, fast = w.path.change[i, 0], w.path.change[i, 1]
        left_loss, right_loss = _steepest(w, e) * check.radius_before[i], _steepest(w, e) * check.radius[i]
        left, right = left - left_loss, right - right_loss
        down += min(min(low * slow, low * fast), min(high * slow, high * fast)) + (left_loss - right_loss)
        up += max(max(low * slow, low * fast), max(high * slow, high * fast)) + (left_loss - right_loss)
    if down >= 0:
        return left
    if up <= 0:
        return right
    return left + down * (left - right + up) / (up - down)
