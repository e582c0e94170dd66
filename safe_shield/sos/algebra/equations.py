"""The linear equations that match coefficients: in floats for the solver, and exactly for the rounding."""

import math
from collections import defaultdict
from collections.abc import Hashable, Iterable

import flint
import numpy as np
from scipy import sparse

from safe_shield.sos.algebra.bases import independent_columns
from safe_shield.sos.algebra.polynomials import Floats, Poly, Rational


class Equations:
    """Σ entries[row][column]·y[column] = target[row], with one row for each monomial of each identity."""

    def __init__(self) -> None:
        self.entries: dict[Hashable, dict[int, Rational]] = defaultdict(dict)
        self.target: dict[Hashable, Rational] = defaultdict(flint.fmpq)

    def add(self, identity: int, column: int, poly: Poly) -> None:
        for exponents, coefficient in poly.terms():
            self.entries[identity, exponents][column] = coefficient

    def equate(self, identity: int, poly: Poly) -> None:
        for exponents, coefficient in poly.terms():
            self.entries.setdefault((identity, exponents), {})
            self.target[identity, exponents] = coefficient

    def floats(self, width: int, rows: Iterable[Hashable] | None = None) -> tuple[sparse.csr_array, Floats]:
        """Return the matrix and the right-hand side."""
        keys = list(self.entries if rows is None else rows)
        values = [float(value) for key in keys for value in self.entries[key].values()]
        columns = [column for key in keys for column in self.entries[key]]
        starts = np.cumsum([0, *(len(self.entries[key]) for key in keys)])
        matrix = sparse.csr_array((values, columns, starts), shape=(len(keys), width), dtype=float)
        return matrix, np.array([float(self.target[key]) for key in keys])

    def forced_to_zero(self, nonnegative: set[int]) -> set[int]:
        """Return the columns of every row in which unknowns that are ≥ 0, with like signs, sum to 0."""
        return {
            column
            for key, row in self.entries.items()
            if self.target[key] == 0 and nonnegative.issuperset(row) and len({c > 0 for c in row.values()}) == 1
            for column in row
        }

    def round(self, solution: Floats, spacing: float) -> list[Rational]:
        """Return a rational point near the solver's that meets the equations exactly, if they can be met.

        An unknown that stands in one row alone takes up that row's residual. The other rows are solved together,
        for as few unknowns as they need, which keeps most of the numbers short.
        """
        scale = 2 ** max(0, -math.floor(math.log2(spacing)))
        point = [flint.fmpq(round(value * scale), scale) for value in solution]
        uses = np.bincount([column for row in self.entries.values() for column in row], minlength=len(point))
        own = {
            key: max(alone, key=lambda column: abs(row[column]))
            for key, row in self.entries.items()
            if (alone := [column for column, c in row.items() if uses[column] == 1 and abs(float(c)) >= 0.5])
        }
        self._solve_together([key for key in self.entries if key not in own], point)
        for key, column in own.items():
            point[column] += self._residual(key, point) / self.entries[key][column]
        return point

    def _residual(self, key: Hashable, point: list[Rational]) -> Rational:
        return self.target[key] - sum(c * point[column] for column, c in self.entries[key].items())

    def _solve_together(self, keys: list[Hashable], point: list[Rational]) -> None:
        matrix = self.floats(len(point), keys)[0].toarray()
        matrix /= np.maximum(np.abs(matrix).max(axis=1, keepdims=True, initial=0.0), np.finfo(float).tiny)
        columns = independent_columns(matrix)
        rows = [keys[index] for index in independent_columns(matrix[:, columns].T)]
        if not rows or len(rows) != len(columns):
            return
        square = flint.fmpq_mat([[self.entries[key].get(column, 0) for column in columns] for key in rows])
        try:
            change = square.solve(flint.fmpq_mat([[self._residual(key, point)] for key in rows]))
        except ZeroDivisionError:
            return  # The point stays off the equations, and the exact check says so.
        for index, column in enumerate(columns):
            point[column] += change[index, 0]
