"""Bound the defect of a predicted path: by how much its own rate misses the model's formulas.

The defect vanishes at the nodes. Between them it is bounded, not sampled, so no bump in the dynamics goes unseen.
"""

from safe_shield.filters.qp.kernel.curve import coefficients, enclose, travel, widen
from safe_shield.filters.qp.kernel.records import Work
from safe_shield.native.jit import call, inlined

ODD_PEAK = 0.0482  # At least the largest θ(1 − θ)|θ − ½| for θ in [0, 1], which is √3/36.


@inlined
def bound_defect(w: Work, piece: int) -> None:
    """Set `path.defect` for a piece. For a linear model, `tube.slopes` must be set."""
    model, path, tube = w.model, w.path, w.tube
    if not model.linear:
        enclose(w, piece, 0.0, 1.0)
        for i in range(model.n):
            widen(w, i, path.resolution[i])
        call(model.slope_bounds, (path.box, path.action, tube.slopes))
        call(model.rate_bounds, (path.box, path.action, tube.rates))
    for i in range(model.n):
        defect = _bound_by_slopes(w, piece, i)
        if not (model.linear or defect <= bound_by_range(w, i)):
            defect = bound_by_range(w, i)
        path.defect[piece, i] = defect


@inlined
def bound_by_range(w: Work, i: int) -> float:
    """Return the most by which a rate within `tube.rates` differs from the path's, over the piece last enclosed."""
    low, high, per_second = w.tube.rates[i, 0], w.tube.rates[i, 1], w.path.frequency
    gap = max(high - per_second * w.path.change[i, 0], per_second * w.path.change[i, 1] - low)
    return gap + 0.0 * (low + high)  # max() may drop a NaN.


@inlined
def _bound_by_slopes(w: Work, piece: int, i: int) -> float:
    """Return a bound from the defect's own rate of change, ∂ẋ/∂x·ṗ − p̈ on the path p; or NaN.

    With each slope at the middle of its interval, the defect is the cubic θ(θ − 1)(even + odd·(θ − ½)). The rest of the
    intervals can add half of what they add to its change over the piece, since it returns to zero.
    """
    model, slopes = w.model, w.tube.slopes
    even, odd, rest = -3 * coefficients(w, piece, i)[2] * w.path.frequency, 0.0, 0.0
    for e in range(model.first_slope[i], model.first_slope[i + 1]):
        j, middle = model.slope_state[e], (slopes[e, 0] + slopes[e, 1]) / 2
        _, square, cube = coefficients(w, piece, j)
        even += middle * (square + 1.5 * cube)
        odd += middle * cube
        if not model.linear:
            rest += (slopes[e, 1] - middle) * travel(w, j)
    return abs(even) / 4 + ODD_PEAK * abs(odd) + rest / 2
