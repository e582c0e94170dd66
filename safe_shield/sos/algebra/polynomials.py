"""Polynomials with rational coefficients (python-flint's), and the coordinates in which a solver sees them."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from decimal import Decimal
from fractions import Fraction
from itertools import combinations_with_replacement
from typing import Any, TypeAlias

import flint
import numpy as np
from numpy.typing import NDArray

Poly: TypeAlias = Any  # flint.fmpq_mpoly, or an Affine where a program has unknowns
Ring: TypeAlias = Any  # flint.fmpq_mpoly_ctx
Rational: TypeAlias = flint.fmpq
Floats: TypeAlias = NDArray[np.float64]
Exponents: TypeAlias = tuple[int, ...]

# A decimal with no more digits than this survives any reader that goes through a float.
_FLOAT_DIGITS = 15


def ring_of(dimension: int) -> Ring:
    """Return the ring of polynomials in `dimension` variables. The states' own names never reach flint."""
    return flint.fmpq_mpoly_ctx.get(("x", dimension), "deglex")


def rational(value: float | Fraction) -> Rational:
    """Return a number exactly, reading a float as the decimal that it prints as."""
    fraction = value if isinstance(value, Fraction) else Fraction(repr(float(value)))
    return flint.fmpq(fraction.numerator, fraction.denominator)


def significant(value: float, digits: int) -> Rational:
    """Return the nearest decimal with so many significant digits."""
    return rational(float(f"{value:.{digits - 1}e}"))


def degree(poly: Poly) -> int:
    """Return the total degree, which is 0 for the zero polynomial."""
    return max(int(poly.total_degree()), 0)


def size(poly: Poly) -> float:
    """Return the largest magnitude of a coefficient."""
    return max((abs(float(c)) for c in poly.coeffs()), default=0.0)


def constant_term(poly: Poly) -> Rational:
    """Return the value at the origin."""
    return poly[(0,) * poly.context().nvars()]


def is_positive_multiple(poly: Poly, other: Poly) -> bool:
    """Return whether poly = c·other for a number c > 0."""
    if poly.is_zero() or other.is_zero():
        return False
    ratio = poly.leading_coefficient() / other.leading_coefficient()
    return ratio > 0 and poly == other * ratio


def monomials(ring: Ring, highest: int, lowest: int = 0) -> list[Poly]:
    """Return every monomial whose degree lies between the bounds."""
    return [
        math.prod(factors, start=ring.constant(1))
        for order in range(lowest, highest + 1)
        for factors in combinations_with_replacement(ring.gens(), order)
    ]


def count_monomials(dimension: int, highest: int) -> int:
    """Return how many monomials have at most this degree."""
    return math.comb(dimension + highest, highest)


def coefficient_matrix(polys: Sequence[Poly]) -> Floats:
    """Return the coefficients as floats: one column a polynomial, one row a monomial that any of them has."""
    rows: dict[Exponents, int] = {}
    entries = [
        (rows.setdefault(exponents, len(rows)), column, float(coefficient))
        for column, poly in enumerate(polys)
        for exponents, coefficient in poly.terms()
    ]
    matrix = np.zeros((len(rows), len(polys)))
    for row, column, value in entries:
        matrix[row, column] = value
    return matrix


def evaluate(polys: Iterable[Poly], points: Floats) -> Floats:
    """Return the values at points of shape (N, n), with one column a polynomial."""
    polys = list(polys)
    values = np.zeros((len(polys), len(points)))
    powers = [np.ones_like(points.T)]
    for _ in range(max(map(degree, polys), default=0)):
        powers.append(powers[-1] * points.T)
    for row, poly in zip(values, polys, strict=True):
        for exponents, coefficient in poly.terms():
            row += math.prod((powers[k][i] for i, k in enumerate(exponents) if k), start=float(coefficient))
    return values.T


def number_text(value: Rational) -> str:
    """Return a number exactly: as a decimal if it has a short one, else as a fraction."""
    if value.height_bits() < 200:
        decimal = Decimal(f"{float(value):.{_FLOAT_DIGITS}g}")
        if rational(Fraction(decimal)) == value:
            return f"{decimal:f}"
    return str(value)


def text(poly: Poly, names: Sequence[str]) -> str:
    """Return the polynomial exactly, as an expression that a config can hold."""
    written = ""
    for exponents, coefficient in poly.terms():
        factors = [name if k == 1 else f"{name}^{k}" for name, k in zip(names, exponents, strict=True) if k]
        if abs(coefficient) != 1 or not factors:
            factors.insert(0, number_text(abs(coefficient)))
        signs = (" + ", " - ") if written else ("", "-")
        written += signs[coefficient < 0] + "*".join(factors)
    return written or "0"


@dataclass(frozen=True)
class Frame:
    """Coordinates z with x = centre + radius·z, chosen so that the states that matter have |z| of about 1."""

    centre: tuple[Rational, ...]
    radius: tuple[Rational, ...]

    @classmethod
    def around(cls, low: Floats, high: Floats, pinned: Sequence[Rational | None] = ()) -> "Frame":
        """Return a frame that covers a box, with short numbers, centred on the coordinates that `pinned` gives."""
        centres, radii = [], []
        for index, (left, right) in enumerate(zip(low, high, strict=True)):
            centre = pinned[index] if pinned else None
            if centre is None:
                grid = Fraction(2) ** (math.frexp(right - left)[1] - 5)
                centre = rational(round((left + right) / 2 / grid) * grid)
            mantissa, exponent = math.frexp(max(right - float(centre), float(centre) - left))
            centres.append(centre)
            radii.append(rational(round(mantissa * 8) * Fraction(2) ** (exponent - 3)))
        return cls(tuple(centres), tuple(radii))

    @property
    def ring(self) -> Ring:
        return ring_of(len(self.centre))

    def inward(self, poly: Poly) -> Poly:
        """Return a polynomial of x as one of z."""
        return poly.compose(*(c + r * z for c, r, z in zip(self.centre, self.radius, self.ring.gens(), strict=True)))

    def outward(self, poly: Poly) -> Poly:
        """Return a polynomial of z as one of x."""
        return poly.compose(*((x - c) / r for c, r, x in zip(self.centre, self.radius, self.ring.gens(), strict=True)))

    def size(self, poly: Poly) -> float:
        """Return about how large a polynomial of x gets within the frame."""
        return size(self.inward(poly))

    def states(self, points: Floats) -> Floats:
        """Return the states x at coordinates z."""
        return np.array([float(c) for c in self.centre]) + np.array([float(r) for r in self.radius]) * points
