"""Solve a `Program` in time linear in its rows, even where many of them bind.

The active-set method spends a coordinate on each binding row that has a slack. But such a row is only a quadratic
penalty on u, so it can be folded into the objective. Which rows to fold is guessed from the last answer, and an answer
that confirms its own guess is exact. This is Newton's method on a piecewise quadratic.
"""

import math

from safe_shield.filters.qp.kernel.active_set import CROWDED, SOLVED, solve_from
from safe_shield.filters.qp.kernel.records import Program
from safe_shield.filters.qp.kernel.vectors import dot, largest
from safe_shield.native.jit import inlined, kernel

FEW = 4  # Up to this many more active rows than inputs, the active-set method is the faster.
SOFT = 1e-2  # A row that is stiffer than this, beside the objective, would cost digits if it were folded.
GUESSES = 16


@kernel
def solve(qp: Program) -> bool:
    """Set `u`, `multiplier`, `is_active` and `binds`. Return False if the rows conflict or arithmetic broke down."""
    _release(qp, math.inf)
    outcome = solve_from(qp, qp.centre, qp.transform, qp.m + FEW)
    qp.binds = qp.size > 0
    if outcome == CROWDED:
        outcome = _solve_folded(qp)
    if outcome == CROWDED:  # The guesses went round in a circle.
        _release(qp, math.inf)
        outcome = solve_from(qp, qp.centre, qp.transform, qp.rows)
    return outcome == SOLVED


@inlined
def _release(qp: Program, soft: float) -> None:
    """Clear the multipliers, and hide the rows of at least this softness from the active-set method."""
    for r in range(qp.rows):
        qp.multiplier[r], qp.is_active[r] = 0.0, qp.softness[r] >= soft


@kernel
def _solve_folded(qp: Program) -> int:
    m, soft = qp.m, 0.0
    for j in range(m):
        soft = max(soft, SOFT * largest(qp.transform[j], m))
    for guess in range(GUESSES):
        if not _fold(qp, soft) and guess > 0:
            for r in range(qp.rows):
                if qp.softness[r] >= soft:
                    qp.is_active[r] = qp.folded[r]
                    qp.multiplier[r] = _penalised(qp, r) / qp.softness[r] ** 2 if qp.folded[r] else 0.0
            return SOLVED
        _complete_square(qp)
        _release(qp, soft)
        outcome = solve_from(qp, qp.folded_centre, qp.folded_transform, qp.rows)
        if outcome != SOLVED:
            return outcome
    return CROWDED


@inlined
def _penalised(qp: Program, r: int) -> float:
    return qp.bound[r] - dot(qp.normal[r], qp.u, qp.m)


@kernel
def _fold(qp: Program, soft: float) -> bool:
    """Sum the penalties of the soft rows that `u` violates, into `stiffness` and `pull`. Return if they are new."""
    m, changed = qp.m, False
    for j in range(m):
        qp.pull[j] = 0.0
        for i in range(m):
            qp.stiffness[j, i] = 0.0
    for r in range(qp.rows):
        folded = qp.softness[r] >= soft and _penalised(qp, r) > 0
        changed |= folded != qp.folded[r]
        qp.folded[r] = folded
        if folded:
            normal, weight = qp.normal[r], 1 / qp.softness[r] ** 2
            shortfall = qp.bound[r] - dot(normal, qp.centre, m)
            for j in range(m):
                qp.pull[j] += weight * normal[j] * shortfall
                for i in range(m):
                    qp.stiffness[j, i] += weight * normal[j] * normal[i]
    return changed


@kernel
def _complete_square(qp: Program) -> None:
    """Write the objective with those penalties in the program's own form: T·L⁻ᵀ, where L·Lᵀ = I + Tᵀ·stiffness·T."""
    m, old, new, lower, image = qp.m, qp.transform, qp.folded_transform, qp.factor, qp.across
    for j in range(m):
        qp.folded_centre[j] = qp.centre[j]
    for a in range(m):
        for j in range(m):
            image[j] = 0.0
            for i in range(m):
                image[j] += qp.stiffness[j, i] * old[i, a]
        for b in range(a + 1):
            entry = (1.0 if a == b else 0.0) - dot(lower[a], lower[b], b)
            for j in range(m):
                entry += old[j, b] * image[j]
            lower[a, b] = math.sqrt(entry) if a == b else entry / lower[b, b]
        step = 0.0
        for j in range(m):
            new[j, a] = (old[j, a] - dot(lower[a], new[j], a)) / lower[a, a]
            step += new[j, a] * qp.pull[j]
        for j in range(m):
            qp.folded_centre[j] += step * new[j, a]
