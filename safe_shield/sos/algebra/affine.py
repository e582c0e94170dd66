"""Polynomials whose coefficients are affine in a program's unknowns."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from safe_shield.sos.algebra.polynomials import Poly, Rational, degree


@dataclass(frozen=True, eq=False)
class Affine:
    """The polynomial constant + Σ y[k]·terms[k]. It mixes with known polynomials in sums and products.

    The product of two of them drops the terms in y[j]·y[k], so it is the first-order expansion about y = 0.
    Only the design's proposals use that, and each proposal is proved afterwards with one factor known.
    """

    constant: Poly
    terms: dict[int, Poly] = field(default_factory=dict)

    @classmethod
    def of(cls, poly: Poly) -> "Affine":
        return poly if isinstance(poly, Affine) else cls(poly)

    def map(self, linear: Callable[[Poly], Poly]) -> "Affine":
        """Apply a linear map of polynomials."""
        images = ((k, linear(term)) for k, term in self.terms.items())
        return Affine(linear(self.constant), {k: image for k, image in images if not image.is_zero()})

    def at(self, unknowns: Sequence[Rational]) -> Poly:
        """Return the known polynomial that these values of the unknowns make."""
        return sum((term * unknowns[k] for k, term in self.terms.items()), self.constant)

    def change(self) -> "Affine":
        """Return the part that depends on the unknowns."""
        return Affine(self.constant * 0, self.terms)

    def derivative(self, index: int) -> "Affine":
        return self.map(lambda term: term.derivative(index))

    def compose(self, *arguments: Poly) -> "Affine":
        return self.map(lambda term: term.compose(*arguments))

    def total_degree(self) -> int:
        return max(map(degree, [self.constant, *self.terms.values()]))

    def __add__(self, other: Poly) -> "Affine":
        if not isinstance(other, Affine):
            return Affine(self.constant + other, self.terms)
        terms = dict(self.terms)
        for k, term in other.terms.items():
            terms[k] = terms[k] + term if k in terms else term
        return Affine(self.constant + other.constant, terms)

    def __mul__(self, other: Poly) -> "Affine":
        if isinstance(other, Affine):
            return self * other.constant + other.change() * self.constant
        return self.map(lambda term: term * other)

    def __neg__(self) -> "Affine":
        return self * -1

    def __sub__(self, other: Poly) -> "Affine":
        return self + -other

    def __rsub__(self, other: Poly) -> "Affine":
        return -self + other

    __radd__ = __add__
    __rmul__ = __mul__


def known_part(poly: Poly) -> Poly:
    """Return the polynomial with every unknown at zero."""
    return Affine.of(poly).constant
