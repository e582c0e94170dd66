"""The path and the tube of an Euler rule, which jumps along a straight piece in each of its sub-steps."""

from safe_shield.filters.qp.kernel.records import SEMI_IMPLICIT, Work
from safe_shield.filters.qp.kernel.sampling import sample_spread
from safe_shield.filters.qp.kernel.vectors import all_finite, copy
from safe_shield.native.jit import call, inlined, kernel
from safe_shield.native.structs import Vector


@kernel
def pass_down(w: Work, rates: Vector, duration: float) -> None:
    """Apply the semi-implicit rule: a state whose rate is another state sees that state's new value."""
    source, order = w.model.source, w.model.update_order
    for position in range(w.model.n if w.model.integrator == SEMI_IMPLICIT else 0):
        i = order[position]
        if source[i] >= 0:
            rates[i] += duration * rates[source[i]]


@kernel
def jump(w: Work, u: Vector, first: int) -> None:
    """Fill one path's nodes, which start at row `first` with the rate at `w.x`."""
    path, n, last = w.path, w.model.n, first + w.path.pieces
    for node in range(first, last):
        if node > first:
            for i in range(n):
                path.point[i] = w.x[i] + path.shift[node, i]
            call(w.model.flow, (path.point, u, path.slope[node]))
        pass_down(w, path.slope[node], path.duration)
        for i in range(n):
            path.shift[node + 1, i] = path.shift[node, i] + path.duration * path.slope[node, i]
    copy(path.slope[last - 1], path.slope[last], n)


@inlined
def cover_jump(w: Work) -> bool:
    """Set the tube of a single jump, from a state that is known up to its rounding."""
    model, path, tube = w.model, w.path, w.tube
    if model.rate_bounds:
        for i in range(model.n):
            rounding = min(path.resolution[i], model.state_resolution * abs(w.x[i]))
            path.box[i, 0], path.box[i, 1] = w.x[i] - rounding, w.x[i] + rounding
        call(model.rate_bounds, (path.box, path.action, tube.rates))
    for i in range(model.n):
        doubt = tube.rates[i, 1] - tube.rates[i, 0] if model.rate_bounds else 0.0
        tube.error[i], tube.widening[0, i] = w.dt * doubt, doubt + model.disturbance[i]
    pass_down(w, tube.widening[0], w.dt)
    return all_finite(tube.widening[0], model.n)


@kernel
def cover_jumps(w: Work) -> bool:
    """Set the tube of jumps that each start anywhere within a box."""
    model, tube, h = w.model, w.tube, w.path.duration
    for piece in range(w.path.pieces):
        if model.rate_bounds:
            _bound_spread(w, piece)
        else:
            sample_spread(w, piece)
        for i in range(model.n):
            tube.error[i], tube.widening[piece, i] = 0.0, tube.forcing[i] + model.disturbance[i]
        pass_down(w, tube.widening[piece], h)
        for i in range(model.n):
            tube.radius[piece + 1, i] = tube.radius[piece, i] + h * tube.widening[piece, i]
    return all_finite(tube.radius[w.path.pieces], model.n)


@inlined
def _bound_spread(w: Work, piece: int) -> None:
    """Set `tube.forcing` to how fast a jump can widen the box: the lesser of two bounds."""
    model, path, tube, h = w.model, w.path, w.tube, w.path.duration
    reach, rate = tube.guess, tube.samples[0]
    for i in range(model.n):
        path.point[i], reach[i] = w.x[i] + path.shift[piece, i], tube.radius[piece, i] + path.resolution[i]
        path.box[i, 0], path.box[i, 1] = path.point[i] - reach[i], path.point[i] + reach[i]
    call(model.flow, (path.point, w.u, rate))
    call(model.rate_bounds, (path.box, path.action, tube.rates))
    call(model.slope_bounds, (path.box, path.action, tube.slopes))
    for i in range(model.n):
        by_slopes = 0.0
        for e in range(model.first_slope[i], model.first_slope[i + 1]):
            j, low, high = model.slope_state[e], tube.slopes[e, 0], tube.slopes[e, 1]
            coupling = (
                max(high, -2 / h - low) if j == i else max(-low, high)
            )  # Its own deviation becomes (1 + h·slope)·e.
            by_slopes += coupling * (reach[j] if coupling > 0 else tube.radius[piece, j]) + 0.0 * (low + high)
        low, high = tube.rates[i, 0], tube.rates[i, 1]
        by_range = max(high - rate[i], rate[i] - low) + 0.0 * (low + high)  # max() may drop a NaN.
        tube.forcing[i] = by_slopes if by_slopes < by_range else by_range
