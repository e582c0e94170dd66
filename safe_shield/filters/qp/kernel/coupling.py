"""Bound how fast a deviation from the path can grow, while it stays within `tube.guess`.

The deviation e of state i obeys d|eᵢ|/dt ≤ Σⱼ couplingᵢⱼ·|eⱼ| + forcingᵢ + Dᵢ. The coupling comes from the bounds on
∂ẋ/∂x. Where a slope has no bound, as at a jump or a root, the range of the rate itself is the forcing.
"""

import math

from safe_shield.filters.qp.kernel.curve import enclose, widen
from safe_shield.filters.qp.kernel.defect import bound_by_range
from safe_shield.filters.qp.kernel.records import Work
from safe_shield.native.jit import call, inlined, kernel

STEEP = 2.0  # A slope is of no use once it promises this many times the rate's whole range.


@inlined
def worst_slope(w: Work, i: int, e: int) -> float:
    """Return the coupling that the bounds on entry e, of state i's rate, allow. A state's own slope keeps its sign."""
    low, high = w.tube.slopes[e, 0], w.tube.slopes[e, 1]
    return (high if w.model.slope_state[e] == i else max(-low, high)) if low <= high else math.inf


@kernel
def bound_coupling(w: Work, piece: int) -> None:
    """Set `tube.coupling` and `tube.forcing` for a piece."""
    model, path, tube = w.model, w.path, w.tube
    enclose(w, piece, 0.0, 1.0)
    for i in range(model.n):
        widen(w, i, tube.guess[i])
        tube.steep[i] = tube.ranged[i] = False
    call(model.slope_bounds, (path.box, path.action, tube.slopes))
    call(model.rate_bounds, (path.box, path.action, tube.rates))
    any_steep = False
    for i in range(model.n):
        tube.forcing[i] = path.defect[piece, i]
        for e in range(model.first_slope[i], model.first_slope[i + 1]):
            j, coupling = model.slope_state[e], worst_slope(w, i, e)
            tube.coupling[e] = coupling
            if coupling == math.inf or coupling * tube.guess[j] > STEEP * (tube.rates[i, 1] - tube.rates[i, 0]) > 0:
                tube.steep[j] = tube.ranged[i] = any_steep = True
    if any_steep:
        _use_ranges(w, piece)


@kernel
def _use_ranges(w: Work, piece: int) -> None:
    """Let the steep states deviate first, which the rate's range covers; the slopes cover the others' deviations."""
    model, path, tube = w.model, w.path, w.tube
    enclose(w, piece, 0.0, 1.0)
    for i in range(model.n):
        widen(w, i, tube.guess[i] if tube.steep[i] else path.resolution[i])
    call(model.rate_bounds, (path.box, path.action, tube.rates))
    for i in range(model.n):
        if tube.ranged[i]:
            tube.forcing[i] = bound_by_range(w, i)
            for e in range(model.first_slope[i], model.first_slope[i + 1]):
                if tube.steep[model.slope_state[e]]:
                    tube.coupling[e] = 0.0
