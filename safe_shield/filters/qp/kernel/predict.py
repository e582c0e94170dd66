"""Predict a held step as a piecewise cubic, with a tube around it that holds the real state.

Time is measured by the phase τ from 0 to 1. The exact flow is integrated by the Dormand–Prince pair, whose two error
terms widen the tube. The Euler rules jump, and their path is the straight segment between the two states.
"""

import math

from safe_shield.filters.qp.kernel.curve import cubic, locate
from safe_shield.filters.qp.kernel.features import bound_unresolved, probe_defect, widest_gauge
from safe_shield.filters.qp.kernel.records import EXACT_FLOW, MAX_PIECES, SEMI_IMPLICIT, Work
from safe_shield.filters.qp.kernel.tube import NUDGE, pass_down, spread_disturbance
from safe_shield.filters.qp.kernel.vectors import all_finite, copy
from safe_shield.native.jit import call, inlined, kernel
from safe_shield.native.structs import Vector

NODES = MAX_PIECES + 1
ACCURACY = 2e-5  # Sub-step until the error is this share of the motion. The error counts in the tube either way.
CREDIBLE = 1e-2  # Beyond this share of a state's own motion, the error estimate itself is not to be trusted.


@kernel
def predict(w: Work) -> bool:
    """Predict path 0 and its tube for the action `w.u`. If that cannot be done, return False, and the end is NaN."""
    if _predict(w):
        return True
    for i in range(w.model.n):
        w.path.end[i] = math.nan
    return False


@inlined
def _predict(w: Work) -> bool:
    model, path, n = w.model, w.path, w.model.n
    path.pieces, path.rough = 1, False
    while True:
        _integrate(w, w.u, 0)
        if model.integrator != EXACT_FLOW:
            break
        coarseness = _coarseness(w)
        if coarseness <= 1 and model.gauges:
            coarseness = widest_gauge(w) ** 3
        if coarseness <= 1:
            break
        if path.pieces == MAX_PIECES:
            _integrate_roughly(w)
            break
        wanted = path.pieces * (coarseness ** (1 / 3) if coarseness < 1e3 else 10.0)
        while path.pieces < min(wanted, MAX_PIECES):
            path.pieces *= 2
    shift, slope = path.shift[path.pieces], path.slope[0]
    for i in range(n):
        path.end[i] = w.x[i] + shift[i]
        still = shift[i] == 0 and slope[i] == 0 and path.drift[i] == 0  # Adding nothing rounds nothing.
        path.resolution[i] = 0.0 if still else model.state_resolution * (abs(w.x[i]) + abs(shift[i]))
        path.resolution[i] += model.action_resolution * abs(slope[i] - path.drift[i]) * w.dt
    if model.integrator == SEMI_IMPLICIT:
        pass_down(w, path.resolution)
    for i in range(n):
        path.noise[i] += path.resolution[i] / w.dt
        path.push[i] = path.growth[i] = 0.0
    if not (all_finite(path.end, n) and all_finite(path.noise, n) and all_finite(path.offset, n)):
        return False
    return not (model.disturbed or path.rough) or spread_disturbance(w)


@kernel
def _integrate_roughly(w: Work) -> None:
    """Integrate again, and bound the error of each piece whose estimate is not credible by the range of its rates."""
    path = w.path
    for i in range(w.model.n):
        travel = 0.0
        for node in range(path.pieces):
            travel += abs(path.shift[node + 1, i] - path.shift[node, i])
        path.credible[i] = CREDIBLE * travel / w.dt
    path.rough = True
    _integrate(w, w.u, 0)
    if w.model.gauges:
        bound_unresolved(w)


@inlined
def _integrate(w: Work, u: Vector, first: int) -> None:
    """Fill one path's nodes, which start at row `first`."""
    path = w.path
    call(w.model.flow, (w.x, u, path.slope[first]))
    if first == 0:
        for i in range(w.model.n):
            path.noise[i] = path.end_error[i] = path.offset[i] = 0.0
    if w.model.integrator == EXACT_FLOW:
        for piece in range(path.pieces):
            _dormand_prince(w, u, first + piece, first == 0)
            if first == 0 and w.model.needs_fields:
                probe_defect(w, piece)
    else:
        _jump(w, first)


@kernel
def _jump(w: Work, first: int) -> None:
    slope, n = w.path.slope[first], w.model.n
    if w.model.integrator == SEMI_IMPLICIT:
        pass_down(w, slope)
    for i in range(n):
        w.path.shift[first + 1, i] = w.dt * slope[i]
    copy(slope, w.path.slope[first + 1], n)


@kernel
def _dormand_prince(w: Work, u: Vector, node: int, estimate: bool) -> None:
    """Advance from `node` to the next one. With `estimate`, add this piece's errors to the tube."""
    path, n, flow = w.path, w.model.n, w.model.flow
    h, x, y, start, end = w.dt / path.pieces, w.x, path.point, path.shift[node], path.shift[node + 1]
    k1, k7, stage = path.slope[node], path.slope[node + 1], path.stage
    k2, k3, k4, k5, k6 = stage[0], stage[1], stage[2], stage[3], stage[4]
    for i in range(n):
        y[i] = x[i] + start[i] + h / 5 * k1[i]
    call(flow, (y, u, k2))
    for i in range(n):
        y[i] = x[i] + start[i] + h * (3 / 40 * k1[i] + 9 / 40 * k2[i])
    call(flow, (y, u, k3))
    for i in range(n):
        y[i] = x[i] + start[i] + h * (44 / 45 * k1[i] - 56 / 15 * k2[i] + 32 / 9 * k3[i])
    call(flow, (y, u, k4))
    for i in range(n):
        mean = 19372 / 6561 * k1[i] - 25360 / 2187 * k2[i] + 64448 / 6561 * k3[i] - 212 / 729 * k4[i]
        y[i] = x[i] + start[i] + h * mean
    call(flow, (y, u, k5))
    for i in range(n):
        mean = 9017 / 3168 * k1[i] - 355 / 33 * k2[i] + 46732 / 5247 * k3[i] + 49 / 176 * k4[i] - 5103 / 18656 * k5[i]
        y[i] = x[i] + start[i] + h * mean
    call(flow, (y, u, k6))
    for i in range(n):
        mean = 35 / 384 * k1[i] + 500 / 1113 * k3[i] + 125 / 192 * k4[i] - 2187 / 6784 * k5[i] + 11 / 84 * k6[i]
        end[i] = start[i] + h * mean
        y[i] = x[i] + end[i]
    call(flow, (y, u, k7))
    if estimate:
        for i in range(n):
            d3, d4, d5, d6, d7 = k3[i] - k1[i], k4[i] - k1[i], k5[i] - k1[i], k6[i] - k1[i], k7[i] - k1[i]
            step_error = abs(-71 / 16695 * d3 + 71 / 1920 * d4 - 17253 / 339200 * d5 + 22 / 525 * d6 - 1 / 40 * d7)
            # The pair's quartic interpolant differs from the cubic by h·θ²(1 − θ)²·bulge, less than h·θ·bulge/6.
            bulge = 87487479700 / 32700410799 * d3 - 10690763975 / 1880347072 * d4 + 701980252875 / 199316789632 * d5
            bulge += -1453857185 / 822651844 * d6 + 69997945 / 29380423 * d7
            error = 2 * step_error + abs(bulge) / 4
            if path.rough and error > path.credible[i]:
                d2 = k2[i] - k1[i]
                path.offset[i] += 2 * h * (max(0.0, d2, d3, d4, d5, d6, d7) - min(0.0, d2, d3, d4, d5, d6, d7))
            elif not error <= path.noise[i]:
                path.noise[i] = error
            path.end_error[i] += h * step_error


@inlined
def _coarseness(w: Work) -> float:
    """Return the estimated error over what is allowed."""
    path, n = w.path, w.model.n
    if not (all_finite(path.noise, n) and all_finite(path.shift[path.pieces], n)):
        return math.inf
    fastest = error = worst = 0.0
    for i in range(n):
        speed = 0.0
        for node in range(path.pieces + 1):
            speed = max(speed, abs(path.slope[node, i]))
        noise = path.noise[i] - 1e-13 * (abs(path.drift[i]) + abs(w.x[i]) / w.dt)  # Sub-steps do not cure rounding.
        if noise > CREDIBLE * speed:
            worst = max(worst, noise / (CREDIBLE * speed + 1e-300))
        fastest, error = max(fastest, speed), max(error, noise)
    if error > ACCURACY * fastest and path.pieces < MAX_PIECES:
        worst = max(worst, error / (ACCURACY * fastest + 1e-300))
    return worst


@kernel
def predict_nudged(w: Work) -> None:
    """Predict the path once more for each input, with that input nudged and the same sub-steps."""
    model, path = w.model, w.path
    for j in range(model.m):
        copy(w.u, path.nudged, model.m)
        path.nudged[j] += NUDGE * (abs(w.u[j]) + model.input_scale[j])
        path.nudge[j] = path.nudged[j] - w.u[j]
        _integrate(w, path.nudged, (j + 1) * NODES)


@kernel
def measure_sensitivity(w: Work, phase: float) -> None:
    """Set `search.sensitivity` to ∂x/∂u at a phase, from the nudged paths."""
    piece, theta = locate(w, phase)
    shift, end = w.path.shift, w.path.pieces
    for j in range(w.model.m):
        first, scale, row = (j + 1) * NODES, 1 / w.path.nudge[j], w.search.sensitivity[j]
        for i in range(w.model.n):
            if phase == 1:
                row[i] = scale * (shift[first + end, i] - shift[end, i])
            else:
                row[i] = scale * (cubic(w, first + piece, i, theta)[0] - cubic(w, piece, i, theta)[0])
