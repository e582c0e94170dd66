"""Gram bases. Rounding needs a positive definite Gram matrix, so a basis must leave out what is forced to zero."""

from collections.abc import Sequence
from fractions import Fraction

import numpy as np
from scipy.linalg import qr

from safe_shield.sos.algebra.polynomials import (
    Floats,
    Poly,
    Ring,
    coefficient_matrix,
    degree,
    monomials,
    rational,
    size,
)

# A pivot this far below the first is rounding error, not rank.
_RANK_TOLERANCE = 1e-11
# An interior-point solver leaves about the square root of its tolerance in a direction that is forced to zero.
_ZERO_EIGENVALUE = 1e-5
_KERNEL_ERROR = 2e-3
_KERNEL_DENOMINATOR = 24


def independent_columns(matrix: Floats) -> list[int]:
    """Return the indices of a well-conditioned basis of the columns."""
    if not matrix.size:
        return []
    triangle, order = qr(matrix, mode="r", pivoting=True)
    pivots = np.abs(np.diag(triangle))
    return sorted(int(index) for index in order[: np.sum(pivots > _RANK_TOLERANCE * pivots[0])])


def gram_basis(ring: Ring, highest: int, zeros: Sequence[Poly] = ()) -> list[Poly]:
    """Return a basis of the polynomials up to a degree, or of the combinations of `zeros` among them.

    Such combinations vanish wherever all of `zeros` do, even at points with irrational coordinates.
    """
    if not zeros:
        return monomials(ring, highest)
    scaled = [zero / max(map(abs, zero.coeffs())) for zero in zeros if not zero.is_zero()]
    spanning = [zero * monomial for zero in scaled for monomial in monomials(ring, highest - degree(zero))]
    return [spanning[index] for index in independent_columns(coefficient_matrix(spanning))]


def without_zero_rows(basis: Sequence[Poly], gram: Floats) -> list[Poly]:
    """Return the members of the basis that a solver's Gram matrix uses."""
    return [z for z, weight in zip(basis, np.diag(gram), strict=True) if weight > _ZERO_EIGENVALUE]


def without_kernel(basis: Sequence[Poly], gram: Floats) -> list[Poly]:
    """Return a basis of the range of a solver's Gram matrix, if small fractions describe it, else the same basis."""
    if not basis:
        return []
    values, vectors = np.linalg.eigh(gram)
    used = vectors[:, values > _ZERO_EIGENVALUE].T
    if len(used) in (0, len(basis)):
        return list(basis[: len(used)])
    echelon = np.linalg.solve(used[:, independent_columns(used)], used)
    guess = [[Fraction(entry).limit_denominator(_KERNEL_DENOMINATOR) for entry in row] for row in echelon]
    if np.abs(np.array(guess, dtype=float) - echelon).max() > _KERNEL_ERROR:
        return list(basis)
    combined = [sum((z * rational(c) for z, c in zip(basis, row, strict=True)), basis[0] * 0) for row in guess]
    return [z for z in combined if size(z)]
