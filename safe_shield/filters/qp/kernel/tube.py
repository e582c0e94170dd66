"""The tube around a predicted path: how far its defect, rounding and a disturbance can carry the real state from it.

The radius r keeps ṙ ≥ coupling·r + forcing + D, so whatever enters the tube grows with the flow. The coupling has to
hold over the whole tube. So on each piece a radius is guessed, and accepted once the tube that follows lies within it.
"""

import math

from safe_shield.filters.qp.kernel.coupling import bound_coupling, worst_slope
from safe_shield.filters.qp.kernel.defect import bound_defect
from safe_shield.filters.qp.kernel.ellipsoid import narrow_by_ellipsoid
from safe_shield.filters.qp.kernel.records import MAX_PIECES, MOST_TURNED, Work
from safe_shield.filters.qp.kernel.sampling import sample_coupling
from safe_shield.filters.qp.kernel.vectors import all_finite
from safe_shield.native.jit import call, inlined, kernel

NUDGE = 1e-5  # The relative step of the finite differences.
HEADROOM = 1.25  # A guess of the radius is this much wider than the last tube.
LEEWAY = 0.05  # The first guess also has this share of the piece's own motion, which spares most pieces a second.
THINNEST = 1e-30  # A guess has some width even at rest, since a root or a jump can carry the state off from there.
GUESSES = 24  # From the thinnest guess, a square root takes about ten.
SWEEPS = 5  # Beyond one for each state. More are needed only if a deviation grows several times over on one piece.
FEWEST_TURNED = 4  # A step of fewer pieces is too short for the flow to turn the tube far.
OVERSHOOT = 1.1  # The sweeps step this far past what is needed, so that they end.


@inlined
def radius(w: Work, i: int, phase: float) -> float:
    """Return how far state i may be from the path. At a node, this is the radius of the piece that ends there."""
    piece = max(math.ceil(phase * w.path.pieces) - 1, 0)
    return radius_on_piece(w, i, piece, phase)


@inlined
def radius_on_piece(w: Work, i: int, piece: int, phase: float) -> float:
    """Return the radius at a phase within a piece. It is convex in the phase."""
    tube, time = w.tube, (phase * w.path.pieces - piece) * w.path.duration
    grown = tube.radius[piece, i] + time * (tube.widening[piece, i] + time * tube.curvature[piece, i])
    return grown + phase * w.path.resolution[i]


@inlined
def cover_flow(w: Work) -> bool:
    """Set the tube of the exact flow. Return False if no width is enough."""
    model, path, tube = w.model, w.path, w.tube
    if model.linear:
        call(model.slope_bounds, (path.box, path.action, tube.slopes))
    for i in range(model.n):
        tube.error[i] = 0.0
    w.ellipsoid.gain = 1.0
    for piece in range(path.pieces):
        if model.rate_bounds:
            bound_defect(w, piece)
        if not (_cover_linear_piece(w, piece) if model.linear else _cover_piece(w, piece)):
            return False
        if path.pieces >= FEWEST_TURNED and 1 < model.n <= MOST_TURNED:
            narrow_by_ellipsoid(w, piece)
        for i in range(model.n):
            tube.error[i] += path.duration * (tube.forcing[i] if model.rate_bounds else path.defect[piece, i])
    return all_finite(tube.radius[path.pieces], model.n)


@inlined
def _cover_linear_piece(w: Work, piece: int) -> bool:
    model, tube = w.model, w.tube
    for i in range(model.n):
        tube.forcing[i] = w.path.defect[piece, i]
        for e in range(model.first_slope[i], model.first_slope[i + 1]):
            tube.coupling[e] = worst_slope(w, i, e)
    return _grow(w, piece)


@kernel
def _cover_piece(w: Work, piece: int) -> bool:
    model, path, tube = w.model, w.path, w.tube
    h = path.duration
    for i in range(model.n):
        reach = tube.radius[piece, i] + h * (path.defect[piece, i] + model.disturbance[i]) + path.resolution[i]
        least = THINNEST if model.rate_bounds else NUDGE * max(abs(w.x[i]), 1e-4)
        motion = abs(path.shift[piece + 1, i] - path.shift[piece, i])
        tube.guess[i] = HEADROOM * reach + LEEWAY * motion + model.state_resolution * abs(w.x[i]) + least
    for _ in range(1 if w.hasty else GUESSES):
        if not all_finite(tube.guess, model.n):
            return False
        if model.rate_bounds:
            bound_coupling(w, piece)
        else:
            sample_coupling(w, piece)
        if not (_grow(w, piece) or (path.pieces == MAX_PIECES and _grow_from_guess(w, piece))):
            return False
        enclosed = True
        for i in range(model.n):
            reach = max(tube.radius[piece + 1, i], tube.radius[piece, i]) + path.resolution[i]
            enclosed &= reach < tube.guess[i]
            tube.guess[i] = max(tube.guess[i], HEADROOM * reach)
        if enclosed:
            return True
    return False


@kernel
def _grow_from_guess(w: Work, piece: int) -> bool:
    """Count all that drives the deviation outward at its guessed size. A steep slope may end within a wider guess."""
    model, tube = w.model, w.tube
    for i in range(model.n):
        for e in range(model.first_slope[i], model.first_slope[i + 1]):
            if tube.coupling[e] > 0:
                tube.forcing[i] += tube.coupling[e] * tube.guess[model.slope_state[e]]
                tube.coupling[e] = 0.0
    return _grow(w, piece)


@inlined
def _grow(w: Work, piece: int) -> bool:
    """Set the radius r + a·s + b·s² over a piece of length h. Return False if the piece is too long for the coupling M.

    It grows fast enough if a = M·r + forcing + D, and 2b ≥ M·a + h·M·b with b ≥ 0. Rounding is a deviation too.
    """
    model, tube, n = w.model, w.tube, w.model.n
    h, most_damping = w.path.duration, -w.path.frequency  # More would overshoot zero.
    r, a, b = tube.radius[piece], tube.widening[piece], tube.curvature[piece]
    for i in range(n):
        a[i], b[i] = tube.forcing[i] + model.disturbance[i], 0.0
        for e in range(model.first_slope[i], model.first_slope[i + 1]):
            j, coupling = model.slope_state[e], max(tube.coupling[e], most_damping)
            tube.coupling[e] = coupling
            a[i] += coupling * r[j] + max(coupling, 0.0) * w.path.resolution[j]
    if not all_finite(a, n):
        return False
    for _ in range(n + (2 if w.hasty else SWEEPS)):
        settled = True
        for i in range(n):
            direct = indirect = 0.0
            for e in range(model.first_slope[i], model.first_slope[i + 1]):
                direct += tube.coupling[e] * a[model.slope_state[e]]
                indirect += h * max(tube.coupling[e], 0.0) * b[model.slope_state[e]]
            if not 2 * b[i] >= direct + indirect:
                b[i], settled = (direct + OVERSHOOT * indirect) / 2, False
        if settled:
            for i in range(n):
                tube.radius[piece + 1, i] = r[i] + h * (a[i] + h * b[i])
            return True
    return False
