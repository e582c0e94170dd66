"""The tube around a predicted path: how far an error or a disturbance can carry the real state from it."""

import math

from safe_shield.filters.qp.kernel.curve import enclose
from safe_shield.filters.qp.kernel.features import enclose_action
from safe_shield.filters.qp.kernel.records import EXACT_FLOW, SEMI_IMPLICIT, Work
from safe_shield.filters.qp.kernel.vectors import all_finite, copy
from safe_shield.native.jit import call, inlined, kernel
from safe_shield.native.structs import Vector

NUDGE = 1e-5  # The relative step of the finite differences.
HEADROOM = 1.25  # A guess of the radius is this much wider than the last tube.
GUESSES = 12


@kernel
def pass_down(w: Work, rates: Vector) -> None:
    """Apply the semi-implicit rule: a state whose rate is another state sees that state's new value."""
    source, order = w.model.source, w.model.update_order
    for position in range(w.model.n):
        i = order[position]
        if source[i] >= 0:
            rates[i] += w.dt * rates[source[i]]


@kernel
def spread_disturbance(w: Work) -> bool:
    """Widen the tube by the disturbance. Return False if no width is enough.

    For the exact flow, the radius solves ṙ = |∂ẋ/∂x|·r + D from r = offset. The coupling has to hold over the whole
    tube, so a radius is guessed, and accepted once the tube that follows from it lies within it.
    """
    model, path, n = w.model, w.path, w.model.n
    copy(model.disturbance, path.push, n)
    if model.integrator == SEMI_IMPLICIT:
        pass_down(w, path.push)
    if model.integrator != EXACT_FLOW:
        return True
    for _ in range(GUESSES):
        for i in range(n):
            path.guess[i] = max(HEADROOM * radius(w, i, 1.0), NUDGE * abs(w.x[i]), 1e-9)
        _measure_coupling(w)
        if not _sum_growth(w):
            return False
        enclosed = True
        for i in range(n):
            enclosed &= radius(w, i, 1.0) <= path.guess[i]
        if enclosed:
            return True
    return False


@kernel
def _sum_growth(w: Work) -> bool:
    path, n, dt = w.path, w.model.n, w.dt
    term, following = path.term[0], path.term[1]
    for i in range(n):
        path.push[i] = w.model.disturbance[i]
        for j in range(n):
            path.push[i] += path.coupling[j, i] * path.offset[j]
        term[i], path.growth[i] = path.push[i] / dt, 0.0
    for order in range(2, 200):  # growth = Σ Aᵏ⁻¹·D·dtᵏ⁻²/k!
        settled = True
        for i in range(n):
            following[i] = 0.0
            for j in range(n):
                following[i] += path.coupling[j, i] * term[j] * dt / order
            path.growth[i] += following[i]
            settled &= following[i] <= 1e-9 * path.growth[i]
        if settled:
            return all_finite(path.growth, n)
        copy(following, term, n)
    return False


@kernel
def _measure_coupling(w: Work) -> None:
    """Set how fast a deviation of each state can push each state away: by bounds, or else by secants."""
    model, path, n = w.model, w.path, w.model.n
    for j in range(n):
        for i in range(n):
            path.coupling[j, i] = 0.0 if model.coupling_bounds else math.inf
    if model.coupling_bounds:
        enclose_action(w)
        for piece in range(path.pieces):
            _bound_coupling(w, piece)
    for j in range(n):
        if not all_finite(path.coupling[j], n):
            _sample_coupling(w, j)


@inlined
def _bound_coupling(w: Work, piece: int) -> None:
    path, n = w.path, w.model.n
    enclose(w, piece, 0.0, 1.0)
    for i in range(n):
        path.box[i, 0] -= path.guess[i]
        path.box[i, 1] += path.guess[i]
    call(w.model.coupling_bounds, (path.box, path.action, path.bounds))
    for j in range(n):
        for i in range(n):
            low, high = path.bounds[j * n + i, 0], path.bounds[j * n + i, 1]
            steepest = (high if i == j else max(-low, high)) if low <= high else math.inf
            path.coupling[j, i] = max(path.coupling[j, i], steepest)


@kernel
def _sample_coupling(w: Work, j: int) -> None:
    """Fill the gaps of column j with the steepest secant to either side of some nodes, and of the end's two corners."""
    path, n = w.path, w.model.n
    steepest, base, rate = path.stage[0], path.stage[1], path.stage[2]
    for i in range(n):
        steepest[i] = 0.0
    stride = max(path.pieces // 4, 1)
    nodes = path.pieces // stride + 1
    for place in range(nodes + 2):
        node, corner = min(place, nodes - 1) * stride, 0.0 if place < nodes else 2.0 * (place - nodes) - 1
        for i in range(n):
            path.point[i] = w.x[i] + path.shift[node, i] + (0.0 if i == j else corner * path.guess[i])
        copy(path.slope[node], base, n)
        if corner:
            call(w.model.flow, (path.point, w.u, base))
        for side in range(2):
            offset = path.guess[j] if side else -path.guess[j]
            path.point[j] = w.x[j] + path.shift[node, j] + offset
            call(w.model.flow, (path.point, w.u, rate))
            for i in range(n):
                secant = (rate[i] - base[i]) / offset
                secant = secant if i == j else abs(secant)
                if secant > steepest[i]:  # Not NaN: no real state lies outside the model's domain.
                    steepest[i] = secant
    for i in range(n):
        if not path.coupling[j, i] < math.inf:
            path.coupling[j, i] = steepest[i]


@inlined
def radius(w: Work, i: int, phase: float) -> float:
    """Return how far state i may be from the path."""
    time = phase * w.dt
    return w.path.offset[i] + time * (w.path.noise[i] + w.path.push[i] + time * w.path.growth[i])
