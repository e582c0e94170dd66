"""Proofs, and their check in exact arithmetic. A verdict of `verified` rests on this file and on conditions.py."""

from dataclasses import dataclass
from itertools import islice

import flint
import numpy as np

from safe_shield.sos.algebra.polynomials import Poly, Rational, Ring
from safe_shield.sos.proofs.conditions import CLAIMS, Inequality
from safe_shield.sos.proofs.problem import Problem

# The integers of the congruence keep as many bits as the floats that they come from.
_CONGRUENCE_BITS = 52


@dataclass(frozen=True)
class Squares:
    """The sum of squares zᵀQz, for a basis z of polynomials and a positive definite Gram matrix Q."""

    basis: tuple[Poly, ...]
    gram: tuple[tuple[Rational, ...], ...]

    def expand(self, ring: Ring) -> Poly:
        zero = ring.constant(0)
        rows = (sum((z * q for z, q in zip(self.basis, row, strict=True)), zero) for row in self.gram)
        return sum((z * row for z, row in zip(self.basis, rows, strict=True)), zero)

    def is_definite(self) -> bool:
        """Return True only if Q is symmetric and positive definite.

        Floats merely suggest a matrix T. If TQTᵀ, computed exactly, has a positive diagonal that dominates each
        row, then it is positive definite, and so is Q.
        """
        if not self.basis:
            return True
        numerators, _ = flint.fmpq_mat([list(row) for row in self.gram]).numer_denom()
        if numerators != numerators.transpose():
            return False
        rows = [[int(entry) for entry in row] for row in numerators.tolist()]
        largest = max(abs(entry) for row in rows for entry in row) or 1
        try:
            inverse = np.linalg.inv(np.linalg.cholesky([[entry / largest for entry in row] for row in rows]))
        except np.linalg.LinAlgError:
            return False
        if not np.isfinite(inverse).all():
            return False
        scaled = inverse / np.abs(inverse).max() * 2.0**_CONGRUENCE_BITS
        congruence = flint.fmpz_mat([[int(entry) for entry in row] for row in scaled])
        product = (congruence * numerators * congruence.transpose()).tolist()
        return all(2 * row[i] > sum(abs(entry) for entry in row) for i, row in enumerate(product))


@dataclass(frozen=True)
class Identity:
    """The multipliers that prove one condition: σ0 and one σ an inequality, then one λ an equation."""

    squares: tuple[Squares, ...]
    multipliers: tuple[Poly, ...]


@dataclass(frozen=True)
class Proof:
    """A claim's witness, and an identity for each of its conditions, in their order."""

    witness: tuple[Poly, ...]
    identities: tuple[Identity, ...]


def _identity_flaw(ring: Ring, condition: Inequality, identity: Identity) -> str | None:
    generators = (ring.constant(1), *condition.inside, *condition.within)
    if len(identity.squares) != len(generators) or len(identity.multipliers) != len(condition.on):
        return "it has the wrong number of multipliers"
    if not all(squares.is_definite() for squares in identity.squares):
        return "a Gram matrix is not positive definite"
    if condition.strict and not any(z.is_constant() and not z.is_zero() for z in identity.squares[0].basis):
        return "its sum of squares may vanish"
    rest = condition.expression
    for squares, generator in zip(identity.squares, generators, strict=True):
        rest = rest - squares.expand(ring) * generator
    for multiplier, generator in zip(identity.multipliers, condition.on, strict=True):
        rest = rest - multiplier * generator
    return None if rest.is_zero() else "the two sides of its identity differ"


def find_flaw(problem: Problem, name: str, proof: Proof) -> str | None:
    """Rebuild a claim's conditions from the problem, and return why the proof fails, or None if it holds."""
    claim = CLAIMS[name]
    for field in claim.needs:
        value = getattr(problem, field)
        if value is None or (isinstance(value, tuple) and not value):
            return f"the problem has no {field}"
    if len(proof.witness) != claim.witness_length(problem):
        return f"its witness has {len(proof.witness)} polynomials, and needs {claim.witness_length(problem)}"
    conditions = list(islice(claim.conditions(problem, proof.witness), len(proof.identities) + 1))
    if len(conditions) < len(proof.identities):
        return "it has more identities than there are conditions"
    for condition, identity in zip(conditions, proof.identities, strict=False):
        if flaw := _identity_flaw(problem.ring, condition, identity):
            return f"'{condition.name}' is not proved: {flaw}"
    if len(conditions) > len(proof.identities):
        return f"'{conditions[-1].name}' has no proof"
    return None
