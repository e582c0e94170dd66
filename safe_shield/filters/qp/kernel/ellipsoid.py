"""Carry the deviation from the path as an ellipsoid too, which turns with the flow.

A box has to grow whenever the flow turns it, so around a fast spring it swells though no real deviation does. Both hold
the deviation, so at each node the tube takes the narrower.
"""

import math

from safe_shield.filters.qp.kernel.records import Work
from safe_shield.native.jit import inlined, kernel
from safe_shield.native.structs import Matrix

ORDER = 4  # Terms of the series for the linear flow over one piece. The remainder is bounded, and added.
CANCELLATION = 1e-7  # The ellipsoid holds squares, so rounding may take the root of its usual share from a width.
UNDERFLOW = 1e-150  # The square of anything smaller is lost.


@kernel
def narrow_by_ellipsoid(w: Work, piece: int) -> None:
    """Advance the ellipsoid over a piece whose box is set, and narrow the radius at its end."""
    ellipsoid, n, end = w.ellipsoid, w.model.n, w.tube.radius[piece + 1]
    if piece == 0:
        _surround(w, 0)
    _split_flow(w, piece)
    _apply_linear_flow(w)
    _add_remainder(w)
    useful, ellipsoid.gain = False, 1.0
    for i in range(n):
        width = math.sqrt(ellipsoid.shape[i, i]) + UNDERFLOW
        useful |= width < math.sqrt(n) * end[i]
        if width < end[i]:
            ellipsoid.gain, end[i] = max(ellipsoid.gain, end[i] / width), width
    if not useful:  # As after a jump, which has no linear part.
        _surround(w, piece + 1)


@inlined
def _surround(w: Work, node: int) -> None:
    """Make the ellipsoid the one through the corners of the box at a node."""
    n = w.model.n
    for i in range(n):
        for j in range(n):
            w.ellipsoid.shape[i, j] = n * w.tube.radius[node, i] ** 2 if i == j else 0.0


@inlined
def _split_flow(w: Work, piece: int) -> None:
    """Split the deviation's change over the piece into a linear part, by the mean slopes, and a bounded remainder."""
    model, tube, ellipsoid, n = w.model, w.tube, w.ellipsoid, w.model.n
    linear, remainder, forced, following = ellipsoid.linear, ellipsoid.remainder, ellipsoid.forced, ellipsoid.following
    for i in range(n):  # To begin with, the remainder is all that the deviation can be.
        remainder[i] = max(tube.radius[piece, i], tube.radius[piece + 1, i]) + 2 * w.path.resolution[i]
    for i in range(n):
        rate = tube.forcing[i] + model.disturbance[i]
        for j in range(n):
            linear[i, j] = 0.0
        for e in range(model.first_slope[i], model.first_slope[i + 1]):
            j, middle = model.slope_state[e], (tube.slopes[e, 0] + tube.slopes[e, 1]) / 2
            if not (tube.ranged[i] and tube.steep[j]):
                linear[i, j] = w.path.duration * middle
                rate += (tube.slopes[e, 1] - middle) * remainder[j] + abs(middle) * w.path.resolution[j]
        forced[i] = w.path.duration * rate + CANCELLATION * remainder[i]
    for order in range(ORDER, 0, -1):
        for i in range(n):
            following[i] = forced[i]
            for j in range(n):
                following[i] += abs(linear[i, j]) * remainder[j]
        for i in range(n):
            remainder[i] = following[i] / order


@inlined
def _apply_linear_flow(w: Work) -> None:
    ellipsoid, n = w.ellipsoid, w.model.n
    flow, product = ellipsoid.flow, ellipsoid.product  # Horner's rule builds the flow's transpose.
    for order in range(ORDER, 0, -1):
        if order < ORDER:
            _multiply(flow, ellipsoid.linear, product, n)
        for i in range(n):
            for j in range(n):
                flow[i, j] = (1.0 if i == j else 0.0) + (product[i, j] / order if order < ORDER else 0.0)
    for i in range(n):
        for j in range(i):
            flow[i, j], flow[j, i] = flow[j, i], flow[i, j]
    _multiply(flow, ellipsoid.shape, product, n)
    _multiply(product, flow, ellipsoid.shape, n)


@kernel
def _multiply(left: Matrix, right: Matrix, product: Matrix, n: int) -> None:
    """Set `product` to left·rightᵀ."""
    for i in range(n):
        for j in range(n):
            total = 0.0
            for k in range(n):
                total += left[i, k] * right[j, k]
            product[i, j] = total


@inlined
def _add_remainder(w: Work) -> None:
    """Grow the ellipsoid to hold its sum with the remainder's box.

    Shapes Qₖ sum to within ΣQₖ/shareₖ, for any shares that add up to 1. Each gets one in proportion to its size.
    """
    shape, remainder, width, n = w.ellipsoid.shape, w.ellipsoid.remainder, w.ellipsoid.following, w.model.n
    own = others = 0.0
    for i in range(n):
        before = math.sqrt(abs(shape[i, i]))
        width[i] = before + remainder[i] + UNDERFLOW
        own, others = own + (before / width[i]) ** 2, others + remainder[i] / width[i]
    own = math.sqrt(own)
    for i in range(n):
        for j in range(n):
            shape[i, j] *= 1 + (others / own if own else 0.0)
        shape[i, i] = abs(shape[i, i]) + remainder[i] * width[i] * (own + others)
