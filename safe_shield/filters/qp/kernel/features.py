"""Catch what the dynamics do between the points at which the integrator samples them."""

import math

from safe_shield.filters.qp.kernel.curve import cubic, enclose
from safe_shield.filters.qp.kernel.records import Work
from safe_shield.native.jit import call, inlined, kernel

WIDEST_GAP = 0.55  # The middle of the half of a piece in which the Dormand–Prince pair has no stage.


@kernel
def widest_gauge(w: Work) -> float:
    """Return the largest change of any gauge over any piece. Up to 1, the pieces resolve every feature."""
    widest = 0.0
    for piece in range(w.path.pieces):
        widest = max(widest, _gauge(w, piece))
    return widest


@kernel
def _gauge(w: Work, piece: int) -> float:
    bounds, widest = w.path.bounds, 0.0
    enclose(w, piece, 0.0, 1.0)
    call(w.model.gauge_bounds, (w.path.box, bounds))
    for gauge in range(w.model.gauges):
        width = bounds[gauge, 1] - bounds[gauge, 0]
        widest = max(widest, width if width < math.inf else math.inf)
    return widest


@kernel
def bound_unresolved(w: Work) -> None:
    """Widen the tube by the whole range of the rates over each piece that leaves a feature unresolved."""
    model, path = w.model, w.path
    enclose_action(w)
    for piece in range(path.pieces):
        if _gauge(w, piece) > 1:
            call(model.flow_bounds, (path.box, path.action, path.bounds))
            for i in range(model.n):
                if model.featured[i]:
                    _add_error(w, i, path.bounds[i, 1] - path.bounds[i, 0])


@kernel
def probe_defect(w: Work, piece: int) -> None:
    """Count by how much the path misses the dynamics at one more point. A callable cannot be bounded."""
    path, n, rate = w.path, w.model.n, w.path.stage[0]
    for i in range(n):
        path.point[i] = w.x[i] + cubic(w, piece, i, WIDEST_GAP)[0]
    call(w.model.flow, (path.point, w.u, rate))
    for i in range(n):
        _add_error(w, i, abs(cubic(w, piece, i, WIDEST_GAP)[1] * path.pieces / w.dt - rate[i]))


@inlined
def _add_error(w: Work, i: int, error: float) -> None:
    """Count an error in the rate of state i that lasts for one piece."""
    path = w.path
    if path.rough and not error <= path.credible[i]:
        path.offset[i] += error * w.dt / path.pieces
    elif error > path.noise[i] or math.isnan(error):
        path.noise[i] = error


@inlined
def enclose_action(w: Work) -> None:
    """Set `path.action`."""
    for j in range(w.model.m):
        w.path.action[j, 0] = w.path.action[j, 1] = w.u[j]
