"""Predict a held step as a piecewise cubic, with a tube around it that holds the real state.

Time is measured by the phase τ from 0 to 1. The exact flow is integrated by the Dormand–Prince pair, on as many pieces
as it takes to make the tube narrow. The Euler rules jump, and their path is straight between their states.
"""

import math

from safe_shield.filters.qp.kernel.curve import cubic, locate
from safe_shield.filters.qp.kernel.euler import cover_jump, cover_jumps, jump, pass_down
from safe_shield.filters.qp.kernel.records import EXACT_FLOW, MAX_PIECES, SEMI_IMPLICIT, Work
from safe_shield.filters.qp.kernel.sampling import sample_defect
from safe_shield.filters.qp.kernel.tube import NUDGE, cover_flow
from safe_shield.filters.qp.kernel.vectors import all_finite, copy
from safe_shield.native.jit import call, inlined, kernel
from safe_shield.native.structs import Vector

NODES = MAX_PIECES + 1
# These choose the number of pieces, and so how much room the check wastes. Whatever error is left counts in the tube.
ACCURACY = 2e-5  # The integrator's estimated error, as a share of the fastest state's motion.
TIGHTNESS = 2.5e-4  # The bound on that error, likewise.
OWN_SHARE = 1e-2  # Either of them, as a share of each state's own motion.
TURN = 0.25  # The share by which the tube may swell on one piece, only because the flow turns it.
FEWEST_IF_LOOSE = 16  # With this many pieces, more are added only while they
WORTH_WHILE = 0.7  # leave less than this share of the tube's excess.


@kernel
def predict(w: Work, laxity: float) -> bool:
    """Predict path 0 and its tube for the action `w.u`. Return False if there is no tube.

    The tube is as sound with any `laxity`, which multiplies the errors that are accepted in it.
    """
    model, path = w.model, w.path
    path.pieces, path.duration, path.frequency = model.substeps, w.dt / model.substeps, model.substeps / w.dt
    w.tube.loose = False
    for j in range(model.m):
        path.action[j, 0] = path.action[j, 1] = w.u[j]
    if model.integrator == EXACT_FLOW:
        return _predict_flow(w, laxity)
    _integrate(w, w.u, 0)
    return _measure_path(w) and (cover_jumps(w) if model.uncertain or model.substeps > 1 else cover_jump(w))


@inlined
def _predict_flow(w: Work, laxity: float) -> bool:
    path, looseness = w.path, math.inf
    while True:
        _integrate(w, w.u, 0)
        finite = _measure_path(w)
        # No number of pieces mends a rate that is undefined at the start, as all are once a callback has failed.
        finest = path.pieces == MAX_PIECES or not all_finite(path.slope[0], w.model.n)
        coarseness = _coarseness(w) if finite else math.inf
        if coarseness > laxity and not finest:
            factor = min((coarseness / laxity) ** (1 / 3), 10.0)
        else:
            covered, before = finite and cover_flow(w), looseness
            looseness = _looseness(w) if covered else math.inf
            futile = covered and path.pieces >= FEWEST_IF_LOOSE and looseness > WORTH_WHILE * before
            if looseness <= laxity or finest or futile:
                w.tube.loose = looseness > laxity
                return covered
            factor = min(math.sqrt(looseness / laxity), 4.0)
        if w.hasty:
            return False
        _refine(w, factor)


@inlined
def _refine(w: Work, factor: float) -> None:
    """Multiply the pieces by a power of two that is at least `factor`."""
    path, wanted = w.path, min(w.path.pieces * max(factor, 2.0), MAX_PIECES)
    while path.pieces < wanted:
        path.pieces, path.duration, path.frequency = 2 * path.pieces, path.duration / 2, 2 * path.frequency


@inlined
def _measure_path(w: Work) -> bool:
    """Set the path's end, pace and resolution. Return whether they are finite."""
    model, path = w.model, w.path
    for i in range(model.n):
        pace = reach = 0.0
        for node in range(path.pieces + 1):
            pace, reach = max(pace, abs(path.slope[node, i])), max(reach, abs(path.shift[node, i]))
        path.pace[i], path.end[i] = pace, w.x[i] + path.shift[path.pieces, i]
        still = reach == 0 and pace == 0 and path.drift[i] == 0  # Adding nothing rounds nothing.
        path.resolution[i] = 0.0 if still else model.substeps * model.state_resolution * (abs(w.x[i]) + reach)
        path.resolution[i] += model.action_resolution * abs(path.slope[0, i] - path.drift[i]) * w.dt
    if model.integrator == SEMI_IMPLICIT:
        pass_down(w, path.resolution, w.dt)
    return all_finite(path.end, model.n) and all_finite(path.slope[path.pieces], model.n)


@inlined
def _coarseness(w: Work) -> float:
    """Return the integrator's estimated error over what is allowed."""
    path = w.path
    fastest = largest = worst = 0.0
    for i in range(w.model.n):
        error = 0.0
        for piece in range(path.pieces):
            if not path.defect[piece, i] < math.inf:
                return math.inf
            error = max(error, path.defect[piece, i])
        error -= 1e-13 * (abs(path.drift[i]) + abs(w.x[i]) / w.dt)  # Sub-steps do not cure rounding.
        worst = max(worst, _excess(error, OWN_SHARE * path.pace[i]))
        fastest, largest = max(fastest, path.pace[i]), max(largest, error)
    return max(worst, _excess(largest, ACCURACY * fastest))


@inlined
def _looseness(w: Work) -> float:
    """Return the width that the check's own errors give the tube, over what is allowed."""
    model, path, tube = w.model, w.path, w.tube
    farthest = largest = rounding = 0.0
    worst = _excess(w.ellipsoid.gain - 1, TURN)
    for i in range(model.n):
        motion = (path.pace[i] + model.disturbance[i]) * w.dt
        worst = max(worst, _excess(tube.error[i] - path.resolution[i], OWN_SHARE * motion))
        largest = max(largest, tube.error[i], 0.0 if model.wide else tube.radius[path.pieces, i])
        farthest, rounding = max(farthest, motion), max(rounding, path.resolution[i])
    return max(worst, _excess(largest, TIGHTNESS * farthest + 10 * rounding))


@inlined
def _excess(error: float, allowed: float) -> float:
    """Return how many times too large an error is, or 0 if it is not."""
    return error / (allowed + 1e-300) if error > allowed else 0.0


@inlined
def _integrate(w: Work, u: Vector, first: int) -> None:
    """Fill one path's nodes, which start at row `first`."""
    path = w.path
    call(w.model.flow, (w.x, u, path.slope[first]))
    if first == 0:
        for i in range(w.model.n):
            path.end_error[i] = 0.0
    if w.model.integrator == EXACT_FLOW:
        for piece in range(path.pieces):
            _dormand_prince(w, u, first + piece, first == 0)
            if first == 0 and w.model.needs_fields:
                sample_defect(w, piece)
    else:
        jump(w, u, first)


@kernel
def _dormand_prince(w: Work, u: Vector, node: int, estimate: bool) -> None:
    """Advance from `node` to the next one. With `estimate`, estimate this piece's defect."""
    path, n, flow = w.path, w.model.n, w.model.flow
    h, x, y, start, end = path.duration, w.x, path.point, path.shift[node], path.shift[node + 1]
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
            path.defect[node, i] = 2 * step_error + abs(bulge) / 4
            path.end_error[i] += h * step_error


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
