"""Sum-of-squares programs: unknown polynomials and conditions on them, solved through cvxpy and rounded exactly."""

import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
from scipy import sparse

from safe_shield.errors import InputError
from safe_shield.sos.algebra.affine import Affine, known_part
from safe_shield.sos.algebra.bases import gram_basis
from safe_shield.sos.algebra.equations import Equations
from safe_shield.sos.algebra.polynomials import Floats, Frame, Poly, Rational, monomials, rational, size
from safe_shield.sos.proofs.conditions import Inequality
from safe_shield.sos.proofs.proof import Identity, Squares

DEFAULT_SOLVER = "CLARABEL"


def solver_named(name: str) -> str:
    """Return cvxpy's name of an installed solver of semidefinite programs."""
    from cvxpy.constraints import PSD
    from cvxpy.reductions.solvers.defines import INSTALLED_CONIC_SOLVERS, SOLVER_MAP_CONIC

    def solves_sdp(solver: str) -> bool:
        return any(PSD.__name__ in cone.__name__ for cone in SOLVER_MAP_CONIC[solver].SUPPORTED_CONSTRAINTS)

    choices = sorted(filter(solves_sdp, INSTALLED_CONIC_SOLVERS))
    if str(name).upper() not in choices:
        raise InputError(f"solver: {name!r} is not an installed SDP solver. Choose from {', '.join(choices)}.")
    return name.upper()


def power_of_two(value: float) -> Rational:
    """Return a power of two near a magnitude, or 1 for 0. Scaling by it adds no digits."""
    return rational(Fraction(2) ** (round(math.log2(value)) if value else 0))


@dataclass(eq=False)
class Block:
    """One sum of squares in a frame's coordinates, and the polynomial of about unit size that it multiplies."""

    generator: Poly
    unit: Rational  # what the sum of squares is multiplied by to leave the program's scale
    basis: list[Poly]
    group: int  # blocks of one group share a margin
    first: int = 0  # the unknown that holds Q[0, 0]; the upper triangle follows by rows

    def pairs(self) -> Iterator[tuple[int, tuple[int, int]]]:
        return enumerate(combinations_with_replacement(range(len(self.basis)), 2), self.first)

    def positions(self) -> Any:
        """Return the matrix of the unknowns' indices."""
        index = np.zeros((len(self.basis),) * 2, dtype=int)
        for column, (i, j) in self.pairs():
            index[i, j] = index[j, i] = column
        return index

    def form(self) -> Affine:
        """Return zᵀQz."""
        terms = {column: self.basis[i] * self.basis[j] * (1 if i == j else 2) for column, (i, j) in self.pairs()}
        return Affine(self.generator * 0, terms)


@dataclass(eq=False)
class Requirement:
    """A condition in a frame: expression = Σ blocks, with the equations' multipliers moved to the left."""

    frame: Frame
    expression: Affine
    blocks: list[Block]
    multipliers: list[Affine]  # as polynomials of x, in the condition's own scale

    def sum_of_squares(self, index: int) -> Affine:
        """Return one of the σ as a polynomial of x, in the condition's own scale."""
        return self.frame.outward(self.blocks[index].form() * self.blocks[index].unit)

    def identity(self, point: Sequence[Rational]) -> Identity:
        squares = (
            Squares(
                tuple(map(self.frame.outward, block.basis)),
                tuple(tuple(point[column] * block.unit for column in row) for row in block.positions()),
            )
            for block in self.blocks
        )
        return Identity(tuple(squares), tuple(multiplier.at(point) for multiplier in self.multipliers))


@dataclass(frozen=True)
class IdentityDegrees:
    """The degrees in one identity. A multiplier of negative degree is left out."""

    squares: tuple[int, ...]  # half the degree of σ0, and of each inequality's σ
    multipliers: tuple[int, ...]


@dataclass(frozen=True)
class Solution:
    point: Floats
    margins: Floats  # for each group, a lower bound on its Gram matrices' eigenvalues


@dataclass
class SosProgram:
    """Unknown polynomials, and conditions that are affine in them. Every unknown is scaled to about 1."""

    free: int = 0
    requirements: list[Requirement] = field(default_factory=list)
    equations: Equations = field(default_factory=Equations)
    width: int = 0
    status: str = "not solved"

    @property
    def blocks(self) -> list[Block]:
        return [block for requirement in self.requirements for block in requirement.blocks if block.basis]

    def unknown(self, frame: Frame, highest: int, magnitude: float = 1.0, lowest: int = 0) -> Affine:
        """Return a new polynomial of x, whose values within the frame are expected to have about this magnitude."""
        basis = [frame.outward(z) * power_of_two(magnitude) for z in monomials(frame.ring, highest, lowest)]
        self.free += len(basis)
        return Affine(frame.ring.constant(0), dict(enumerate(basis, self.free - len(basis))))

    def require(
        self, condition: Inequality, frame: Frame, shape: IdentityDegrees, zeros: Sequence[Poly] = (), group: int = 0
    ) -> Requirement:
        """Add a condition, with Gram bases that vanish at the common roots of `zeros`."""
        expression = frame.inward(Affine.of(condition.expression))
        weight = power_of_two(max(map(size, [expression.constant, *expression.terms.values()])))
        expression *= 1 / weight
        multipliers = []
        for equation, order in zip(map(known_part, condition.on), shape.multipliers, strict=True):
            multipliers.append(self.unknown(frame, order, float(weight / power_of_two(frame.size(equation)))))
            expression -= frame.inward(multipliers[-1]) * (frame.inward(equation) / weight)
        blocks = []
        generators = (frame.ring.constant(1), *condition.inside, *condition.within)
        for generator, half in zip(generators, shape.squares, strict=True):
            local = frame.inward(known_part(generator))
            scale = power_of_two(size(local))
            basis = gram_basis(frame.ring, half, [frame.inward(zero) for zero in zeros])
            blocks.append(Block(local / scale, weight / scale, basis, group))
        self.requirements.append(Requirement(frame, expression, blocks, multipliers))
        return self.requirements[-1]

    def assemble(self) -> None:
        """Match coefficients, dropping from the bases whatever the equations plainly force to zero."""
        while True:
            self._match_coefficients()
            diagonals = {block: np.diag(block.positions()).tolist() for block in self.blocks}
            zero = self.equations.forced_to_zero({column for columns in diagonals.values() for column in columns})
            if not zero:
                return
            for block, columns in diagonals.items():
                block.basis = [z for z, column in zip(block.basis, columns, strict=True) if column not in zero]

    def _match_coefficients(self) -> None:
        self.equations, self.width = Equations(), self.free
        for number, requirement in enumerate(self.requirements):
            self.equations.equate(number, requirement.expression.constant)
            for column, term in requirement.expression.terms.items():
                self.equations.add(number, column, -term)
            for block in requirement.blocks:
                block.first = self.width
                self.width += math.comb(len(block.basis) + 1, 2)
                for column, term in block.form().terms.items():
                    self.equations.add(number, column, term * block.generator)

    def solve(self, solver: str, aim: Callable[[Any, Any, Any], tuple[Any, list[Any]]]) -> Solution | None:
        """Maximise what `aim(cvxpy, unknowns, margins)` returns, under the constraints that it returns with it.

        Return None if the solver has no answer; `status` then says why.
        """
        import cvxpy as cp

        unknowns = cp.Variable(max(self.width, 1))
        margins = cp.Variable(1 + max((block.group for block in self.blocks), default=0))
        matrix, target = self.equations.floats(unknowns.size)
        objective, constraints = aim(cp, unknowns, margins)
        if len(target):
            constraints.append(matrix @ unknowns == target)
        for block in self.blocks:
            side = len(block.basis)
            entries = (np.ones(side**2), (np.arange(side**2), block.positions().ravel()))
            pick = sparse.csr_array(entries, shape=(side**2, unknowns.size))
            gram = cp.reshape(pick @ unknowns - margins[block.group] * np.eye(side).ravel(), (side, side), order="C")
            constraints.append(gram >> 0)
        problem = cp.Problem(cp.Maximize(objective), constraints)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # An inaccurate answer is of use: only the exact check trusts one.
                problem.solve(solver=solver)
        except (KeyboardInterrupt, SystemExit):
            raise
        except BaseException as error:  # A panic in Clarabel's Rust is not an Exception.
            self.status = f"the solver failed ({type(error).__name__})"
            return None
        if unknowns.value is None or not np.isfinite(unknowns.value).all():
            self.status = f"the solver reports '{problem.status}'"
            return None
        self.status = "solved"
        return Solution(np.asarray(unknowns.value), np.asarray(margins.value))

    def coefficients(self, poly: Affine, frame: Frame) -> tuple[sparse.csr_array, Floats]:
        """Return M and c such that the polynomial's coefficients in the frame are M·unknowns + c."""
        local, rows = frame.inward(poly), Equations()
        rows.equate(0, local.constant)
        for column, term in local.terms.items():
            rows.add(0, column, term)
        return rows.floats(max(self.width, 1))
