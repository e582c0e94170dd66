"""Bound the arithmetic that an untrusted certificate asks for, before any of it is done.

A short file can ask for a great deal: three sparse polynomials multiply out to the product of their lengths, and
many small denominators have one huge common multiple.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import flint

from safe_shield.errors import InputError
from safe_shield.sos.algebra.polynomials import Poly, Rational, count_monomials, degree
from safe_shield.sos.proofs.problem import MAX_DISTURBED, Problem
from safe_shield.sos.proofs.proof import Proof

MAX_WORK = 10**9  # products of machine words, which take some seconds
_MAX_BITS = 2**18
_MAX_STORED = 2**25  # machine words in one polynomial
_CALL = 500  # what one call from Python costs, in the same unit


def _words(numbers: Iterable[Rational]) -> int:
    """Return the machine words of the largest numerator, once the numbers have a common denominator."""
    common, height = flint.fmpz(1), 0
    for number in numbers:
        common, height = common.lcm(number.q), max(height, number.height_bits())
        if common.bit_length() > _MAX_BITS:
            return MAX_WORK
    return 1 + (common.bit_length() + height) // 64


class _Bulk(NamedTuple):
    """Upper bounds for any sum of some polynomials."""

    degree: int
    terms: int
    words: int


class Budget:
    """The work that one certificate has asked for so far."""

    def __init__(self) -> None:
        self._work, self._where, self._dimension = 0, "", 0

    def _spend(self, work: int, stored: int = 0) -> None:
        self._work += work
        if self._work > MAX_WORK or stored > _MAX_STORED:
            raise InputError(
                f"{self._where}: checking it would pass the limit of {MAX_WORK:,} operations on machine words, or of "
                f"{_MAX_STORED * 8 // 2**20} MB in one polynomial. Its numbers, degrees or lists are too large."
            )

    def for_numbers(self, numbers: Sequence[Rational], passes: int, where: str) -> None:
        """Count some passes over numbers that are brought to a common denominator."""
        self._where, words = where, _words(numbers)
        self._spend(_CALL + len(numbers) * (_CALL + words * (passes + words)), len(numbers) * words)

    def _bulk(self, polys: Iterable[Poly | None]) -> _Bulk:
        known = [poly for poly in polys if poly is not None]
        terms = {exponents for poly in known for exponents in poly.monoms()}
        words = _words(coefficient for poly in known for coefficient in poly.coeffs())
        self._spend(len(known) * len(terms) * words)
        return _Bulk(max(map(degree, known), default=0), max(len(terms), 1), words)

    def _product(self, left: _Bulk, right: _Bulk, times: int) -> _Bulk:
        order = left.degree + right.degree
        terms = min(left.terms * right.terms, count_monomials(self._dimension, order))
        result = _Bulk(order, terms, left.words + right.words)
        stored = terms * (result.words + self._dimension // 8)
        self._spend(times * (_CALL + left.terms * right.terms * left.words * right.words + stored), stored)
        return result

    def _power(self, base: _Bulk, exponent: int, times: int) -> None:
        result = base
        for _ in range(exponent - 1):
            result = self._product(result, base, times)

    def for_proof(self, problem: Problem, proof: Proof, where: str) -> None:
        """Count building a claim's conditions and expanding its identities."""
        self._where, self._dimension = where, len(problem.states)
        sets = self._bulk([*problem.barriers, *problem.region, *problem.safe_set, problem.ring.constant(1)])
        pair = self._bulk([*problem.barriers, problem.lyapunov, problem.gamma])
        numbers = [problem.ring.constant(value) for value in problem.disturbance]
        fields = self._bulk([*problem.drift, *(entry for row in problem.gain for entry in row), *numbers])
        witness = self._bulk([*proof.witness, problem.ring.constant(1)])
        rates = (2 * len(problem.barriers) + 1) * len(problem.states)
        corners = 2 ** min(MAX_DISTURBED, sum(bound != 0 for bound in problem.disturbance))
        velocity = self._product(fields, witness, rates * len(problem.inputs))
        self._product(pair, velocity, rates * corners)
        for chain, alpha in zip(problem.chains, problem.alpha, strict=False):
            self._power(self._bulk([chain[-1], *alpha]), len(alpha) + 1, 1)
        if problem.goal:  # A substitution costs n² a term. V and γ are restricted to each of n axes.
            self._spend((pair.terms * self._dimension + sets.terms) * self._dimension**2 // 2)
        moving = [aim for aim in problem.goal if aim is not None and not aim.is_zero()]
        if moving:
            goal = self._bulk([*moving, *problem.ring.gens()])
            self._power(goal, max(pair.degree, sets.degree, 2), pair.terms + sets.terms * (len(problem.region) + rates))
            self._product(self._product(goal, goal, 1), witness, 1)
        for identity in proof.identities:
            for multiplier in identity.multipliers:
                self._product(self._bulk([multiplier]), sets, 1)
            for squares in identity.squares:
                basis, side = self._bulk(squares.basis), len(squares.basis)
                member = basis._replace(terms=max(map(len, squares.basis), default=1))
                gram = _Bulk(0, 1, _words(entry for row in squares.gram for entry in row))
                row = self._product(member, gram, side**2)._replace(terms=basis.terms)
                self._product(member, row, side)
                self._product(self._product(basis, row, 0), sets, 1)
