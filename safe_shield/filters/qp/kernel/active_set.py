"""A dual active-set solver (Goldfarb and Idnani) for the `Program` record.

It starts at the unconstrained minimum and takes in one violated row at a time, keeping a thin QR factorisation of the
active rows. A slack belongs to one row, so it gets a coordinate only while that row is active: a row that never binds
costs one dot product a round, and nothing else.
"""

import math

from safe_shield.filters.qp.kernel.records import Program
from safe_shield.filters.qp.kernel.vectors import ROUNDING, all_finite, copy, dot, largest
from safe_shield.native.jit import inlined, kernel
from safe_shield.native.structs import Matrix, Vector

SOLVED, FAILED, CROWDED = range(3)
DEPENDENT = 1e-24  # A row with a smaller squared sine to the active rows adds no direction that rounding would spare.
LONG_STEP = 16.0  # After a step this much longer than u, cancellation has cost digits.


@inlined
def add_row(qp: Program, gain: Vector, sign: float, bound: float, magnitude: float, softness: float) -> None:
    """Append sign·gain·u + softness·t ≥ bound, scaled so that its largest coefficient is 1."""
    r, m = qp.rows, qp.m
    length = max(largest(gain, m), softness)
    scale = 1 / length if length > 1e-300 and all_finite(gain, m) and math.isfinite(bound) else 0.0
    normal = qp.normal[r]
    for j in range(m):
        normal[j] = sign * scale * gain[j] if scale else 0.0
    # A row that no variable can change is left empty. The caller judges the answer by the original.
    qp.softness[r] = scale * softness if scale else 0.0
    qp.bound[r] = scale * bound if scale else -1.0
    qp.magnitude[r] = scale * magnitude if scale else 0.0
    qp.rows = r + 1


@kernel
def solve_from(qp: Program, centre: Vector, transform: Matrix, most: int) -> int:
    """Solve for this objective, leaving out the rows already marked active. Give up beyond `most` active rows."""
    copy(centre, qp.u, qp.m)
    qp.axes, qp.size, qp.width = transform, 0, qp.m
    for _ in range(10 * qp.rows + 20):  # The method is finite; the cap only stops a cycle made by rounding.
        row = _most_violated(qp)
        if row < 0:
            return SOLVED if all_finite(qp.u, qp.m) else FAILED
        if qp.size > most:
            return CROWDED
        if not _enter(qp, row):
            return FAILED
    return FAILED


@inlined
def _shortfall(qp: Program, r: int) -> float:
    return qp.bound[r] - dot(qp.normal[r], qp.u, qp.m) - qp.softness[r] ** 2 * qp.multiplier[r]


@inlined
def _most_violated(qp: Program) -> int:
    m, u, normal, bound, is_active = qp.m, qp.u, qp.normal, qp.bound, qp.is_active
    worst, row = 0.0, -1
    for r in range(qp.rows):
        if not is_active[r]:
            violation = bound[r] - dot(normal[r], u, m)
            if violation > worst and violation > ROUNDING * _size(qp, r):
                worst, row = violation, r
    return row


@inlined
def _size(qp: Program, r: int) -> float:
    return qp.magnitude[r] + largest(qp.normal[r], qp.m) * largest(qp.u, qp.m)


@kernel
def _enter(qp: Program, row: int) -> bool:
    """Raise the row's multiplier until it holds, dropping each active row whose own multiplier reaches 0."""
    if qp.softness[row] > 0:
        qp.slot[row] = _free_slot(qp)
    while True:
        reach = _split(qp, row)
        full = max(_shortfall(qp, row), 0.0) / reach if reach > 0 else math.inf
        step, leaving = full, -1
        for a in range(qp.size):
            if qp.dual_step[a] > 0 and qp.multiplier[qp.active[a]] < step * qp.dual_step[a]:
                step, leaving = qp.multiplier[qp.active[a]] / qp.dual_step[a], a
        if not step < math.inf:
            return False
        for a in range(qp.size):
            qp.multiplier[qp.active[a]] = max(qp.multiplier[qp.active[a]] - step * qp.dual_step[a], 0.0)
        qp.multiplier[row] += step
        moved = _move(qp, step) if reach > 0 else 0.0
        if leaving < 0:
            _append(qp, row, math.sqrt(reach))
            for _ in range(20):  # Each pass regains about 15 digits of the 308 that there are.
                if not moved > LONG_STEP * largest(qp.u, qp.m):
                    break
                moved = _refine(qp)
            return True
        _drop(qp, leaving)


@inlined
def _free_slot(qp: Program) -> int:
    slot = qp.m
    while slot < qp.width and qp.slot_taken[slot]:
        slot += 1
    qp.width = max(qp.width, slot + 1)
    qp.slot_taken[slot] = True
    for a in range(qp.size):
        qp.basis[a, slot] = 0.0
    return slot


@kernel
def _split(qp: Program, row: int) -> float:
    """Split a row into its parts `along` and `across` the active rows. Return |across|², or 0 if it is dependent."""
    m, width, size, along, across = qp.m, qp.width, qp.size, qp.along, qp.across
    for i in range(width):
        across[i] = 0.0
    for j in range(m):
        coefficient, column = qp.normal[row, j], qp.axes[j]
        for i in range(m):
            across[i] += coefficient * column[i]
    if qp.softness[row] > 0:
        across[qp.slot[row]] = qp.softness[row]
    whole = reach = dot(across, across, width)
    for a in range(size):
        along[a] = 0.0
    for _ in range(2):  # Gram–Schmidt is exact to rounding once a pass no longer cancels much.
        before = reach
        for a in range(size):
            column = qp.basis[a]
            part = dot(column, across, width)
            along[a] += part
            for i in range(width):
                across[i] -= part * column[i]
        reach = dot(across, across, width)
        if reach > 0.01 * before:
            break
    for back in range(size):
        a = size - 1 - back
        total = along[a]
        for later in range(a + 1, size):
            total -= qp.triangle[a, later] * qp.dual_step[later]
        qp.dual_step[a] = total / qp.triangle[a, a]
    return reach if reach > DEPENDENT * whole else 0.0


@inlined
def _move(qp: Program, step: float) -> float:
    """Move u by `step` times `across`, and return how far."""
    moved = 0.0
    for j in range(qp.m):
        change = step * dot(qp.axes[j], qp.across, qp.m)
        qp.u[j] += change
        moved = max(moved, abs(change))
    return moved


@inlined
def _append(qp: Program, row: int, length: float) -> None:
    size, scale = qp.size, 1 / length
    for i in range(qp.width):
        qp.basis[size, i] = qp.across[i] * scale
    for a in range(size):
        qp.triangle[a, size] = qp.along[a]
    qp.triangle[size, size] = length
    qp.active[size], qp.is_active[row], qp.size = row, True, size + 1


@kernel
def _drop(qp: Program, position: int) -> None:
    """Remove an active row, and restore the triangle by Givens rotations."""
    row, size, triangle = qp.active[position], qp.size - 1, qp.triangle
    qp.is_active[row], qp.multiplier[row], qp.size = False, 0.0, size
    if qp.softness[row] > 0:
        qp.slot_taken[qp.slot[row]] = False
    for a in range(position, size):
        qp.active[a] = qp.active[a + 1]
        for above in range(a + 2):
            triangle[above, a] = triangle[above, a + 1]
    for a in range(position, size):
        radius = math.sqrt(triangle[a, a] ** 2 + triangle[a + 1, a] ** 2)
        cosine, sine = triangle[a, a] / radius, triangle[a + 1, a] / radius
        _rotate(triangle[a], triangle[a + 1], a, size, cosine, sine)
        _rotate(qp.basis[a], qp.basis[a + 1], 0, qp.width, cosine, sine)


@inlined
def _rotate(upper: Vector, lower: Vector, first: int, last: int, cosine: float, sine: float) -> None:
    for i in range(first, last):
        upper[i], lower[i] = cosine * upper[i] + sine * lower[i], cosine * lower[i] - sine * upper[i]


@kernel
def _refine(qp: Program) -> float:
    """Put u back on the active rows by the shortest move, and return how far."""
    for i in range(qp.m):
        qp.across[i] = 0.0
    for a in range(qp.size):
        total = _shortfall(qp, qp.active[a])
        for earlier in range(a):
            total -= qp.triangle[earlier, a] * qp.along[earlier]
        qp.along[a] = total / qp.triangle[a, a]
        for i in range(qp.m):
            qp.across[i] += qp.along[a] * qp.basis[a, i]
    return _move(qp, 1.0)
