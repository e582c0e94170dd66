"""Estimate the defect and the coupling of a callable model, which can be sampled but not bounded."""

import math

from safe_shield.filters.qp.kernel.coupling import worst_slope
from safe_shield.filters.qp.kernel.curve import cubic
from safe_shield.filters.qp.kernel.records import Work
from safe_shield.native.jit import call, kernel

WIDEST_GAP = 0.55  # The middle of the half of a piece in which the Dormand–Prince pair has no stage.
JUMP = 0.1  # A jump gives an estimated error of more than this share of the stages' spread; smooth dynamics do not.
NEARBY = 0.125  # A second secant, this much shorter, tells a jump at the path from a slope.


@kernel
def sample_defect(w: Work, piece: int) -> None:
    """Raise the integrator's estimate of the defect, on the piece just made, to what one more point shows."""
    path, n, rate = w.path, w.model.n, w.tube.samples[0]
    for i in range(n):
        path.point[i] = w.x[i] + cubic(w, piece, i, WIDEST_GAP)[0]
    call(w.model.flow, (path.point, w.u, rate))
    for i in range(n):
        low, high = (
            min(path.slope[piece, i], path.slope[piece + 1, i]),
            max(path.slope[piece, i], path.slope[piece + 1, i]),
        )
        for stage in range(5):
            low, high = min(low, path.stage[stage, i]), max(high, path.stage[stage, i])
        if path.defect[piece, i] > JUMP * (high - low):
            path.defect[piece, i] = max(path.defect[piece, i], 2 * (high - low))
        miss = abs(cubic(w, piece, i, WIDEST_GAP)[1] * path.frequency - rate[i])
        if miss > path.defect[piece, i] or math.isnan(miss):
            path.defect[piece, i] = miss


@kernel
def sample_coupling(w: Work, piece: int) -> None:
    """Set `tube.coupling` from the gentlest secants at a piece's end. What the steepest add is part of the forcing."""
    model, tube, n = w.model, w.tube, w.model.n
    _begin_secants(w, piece + 1, 1.0)
    for j in range(n if model.wide else 0):  # The tube is wide, so the slopes may differ across it.
        _add_secant(w, piece + 1, j, 0.0, -1.0)
        _add_secant(w, piece + 1, j, 1.0, -1.0)
        _add_secant(w, piece + 1, j, -1.0, 1.0)
    for i in range(n):
        tube.forcing[i] = 0.0
        for j in range(n):
            low, high = tube.slopes[i * n + j, 0], tube.slopes[i * n + j, 1]
            tube.coupling[i * n + j] = (
                0.0 if low > high else min(max(low, 0.0), high) if i == j else max(low, -high, 0.0)
            )
    _cover_secants(w, piece, 1.0)
    if model.wide:
        _begin_secants(w, piece + 1, NEARBY)
        _cover_secants(w, piece, NEARBY)


@kernel
def _begin_secants(w: Work, node: int, reach: float) -> None:
    n = w.model.n
    for e in range(n * n):
        w.tube.slopes[e, 0], w.tube.slopes[e, 1] = math.inf, -math.inf
    for j in range(n):
        _add_secant(w, node, j, 0.0, reach)


@kernel
def _cover_secants(w: Work, piece: int, reach: float) -> None:
    """Raise the forcing to what the secants add to the coupling. No real state lies where the model gives none."""
    tube, n = w.tube, w.model.n
    for i in range(n):
        forcing = w.path.defect[piece, i]
        for j in range(n):
            e = i * n + j
            if tube.slopes[e, 0] <= tube.slopes[e, 1]:
                forcing += max(worst_slope(w, i, e) - tube.coupling[e], 0.0) * reach * tube.guess[j]
        if not forcing <= tube.forcing[i]:
            tube.forcing[i] = forcing


@kernel
def _add_secant(w: Work, node: int, j: int, corner: float, reach: float) -> None:
    """Widen column j of `tube.slopes` by one secant. The arguments place it, in units of `tube.guess` from a node."""
    path, tube, n = w.path, w.tube, w.model.n
    near, far = tube.samples[0], tube.samples[1]
    for i in range(n):
        path.point[i] = w.x[i] + path.shift[node, i] + (0.0 if i == j else corner * tube.guess[i])
        near[i] = path.slope[node, i]
    if corner:
        call(w.model.flow, (path.point, w.u, near))
    path.point[j] += reach * tube.guess[j]
    call(w.model.flow, (path.point, w.u, far))
    for i in range(n):
        secant = (far[i] - near[i]) / (reach * tube.guess[j])
        if not math.isnan(secant):
            e = i * n + j
            tube.slopes[e, 0], tube.slopes[e, 1] = min(tube.slopes[e, 0], secant), max(tube.slopes[e, 1], secant)


@kernel
def sample_spread(w: Work, piece: int) -> None:
    """Set `tube.forcing` to how far the rate moves, over the box at the start of an Euler rule's piece."""
    path, tube, n = w.path, w.tube, w.model.n
    centre, moved = tube.samples[0], tube.samples[1]
    for i in range(n):
        path.point[i], tube.forcing[i] = w.x[i] + path.shift[piece, i], 0.0
    call(w.model.flow, (path.point, w.u, centre))
    for j in range(n):
        for i in range(n):
            tube.guess[i] = 0.0
        for side in range(2 if tube.radius[piece, j] > 0 else 0):
            path.point[j] = w.x[j] + path.shift[piece, j] + (2 * side - 1) * tube.radius[piece, j]
            call(w.model.flow, (path.point, w.u, moved))
            for i in range(n):
                if abs(moved[i] - centre[i]) > tube.guess[i]:  # No real state lies where the model gives NaN.
                    tube.guess[i] = abs(moved[i] - centre[i])
        path.point[j] = w.x[j] + path.shift[piece, j]
        for i in range(n):
            tube.forcing[i] += tube.guess[i]
