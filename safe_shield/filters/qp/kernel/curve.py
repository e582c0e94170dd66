"""Read a predicted path, which is a cubic between each two nodes."""

from safe_shield.filters.qp.kernel.records import Work
from safe_shield.native.jit import inlined


@inlined
def locate(w: Work, phase: float) -> tuple[int, float]:
    """Return the piece that holds a phase, and the share θ of that piece which has passed."""
    piece = min(int(phase * w.path.pieces), w.path.pieces - 1)
    return piece, phase * w.path.pieces - piece


@inlined
def coefficients(w: Work, node: int, i: int) -> tuple[float, float, float]:
    """Return the coefficients of θ, θ² and θ³ for state i, on the piece that starts at `node`."""
    path = w.path
    whole = path.shift[node + 1, i] - path.shift[node, i]
    if w.model.substeps > 1:  # An Euler rule's pieces are straight, and meet at an angle.
        return whole, 0.0, 0.0
    first, last = path.duration * path.slope[node, i], path.duration * path.slope[node + 1, i]
    return first, 3 * whole - 2 * first - last, first + last - 2 * whole


@inlined
def cubic(w: Work, node: int, i: int, theta: float) -> tuple[float, float, float]:
    """Return the shift of state i on the piece that starts at `node`, and its two derivatives by θ."""
    first, square, cube = coefficients(w, node, i)
    shift = w.path.shift[node, i] + theta * (first + theta * (square + theta * cube))
    return shift, first + theta * (2 * square + 3 * theta * cube), 2 * square + 6 * theta * cube


@inlined
def enclose(w: Work, piece: int, theta: float, span: float) -> None:
    """Set `path.box` and `path.change` for the share `span` of a piece, from θ on."""
    box, change = w.path.box, w.path.change
    for i in range(w.model.n):
        # A cubic, and its derivative, lie within the hull of their Bézier control points.
        start, pace, turn = cubic(w, piece, i, theta)
        end, end_pace, _ = cubic(w, piece, i, theta + span)
        first, middle, last = span * pace, span * (pace + span * turn / 2), span * end_pace
        near, far = start + first / 3, end - last / 3
        box[i, 0] = w.x[i] + min(min(start, end), min(near, far))
        box[i, 1] = w.x[i] + max(max(start, end), max(near, far))
        change[i, 0], change[i, 1] = min(min(first, last), middle), max(max(first, last), middle)


@inlined
def widen(w: Work, i: int, amount: float) -> None:
    """Widen `path.box` to both sides of state i."""
    w.path.box[i, 0] -= amount
    w.path.box[i, 1] += amount


@inlined
def travel(w: Work, i: int) -> float:
    """Return the most that state i can move over the stretch last enclosed."""
    return max(-w.path.change[i, 0], w.path.change[i, 1])
