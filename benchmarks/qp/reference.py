"""The filter's QP written out explicitly for qpsolvers, and random problems to compare on.

Nothing here uses the library's own derivatives or solver.
"""

from typing import NamedTuple

import numpy as np
import qpsolvers
from numpy.typing import NDArray

from safe_shield import ControlAffineSystem, Shield

Array = NDArray[np.float64]
CENTRE = np.array([0.0, 4.0])
P = 100.0


class Rows(NamedTuple):
    """Lf b + Lg b·u + s·b ≥ 0 for each barrier, and Lf V + Lg V·u + rate ≤ 0."""

    b: Array
    lfb: Array
    lgb: Array
    lfv: float
    lgv: Array
    rate: float


def linear_rows(x: Array) -> Rows:
    """Return the rows of the linear benchmark."""
    offset, v = x - CENTRE, x @ x
    b = offset @ offset - 4
    return Rows(np.array([b]), np.array([2 * offset @ x]), 2 * offset[None], 2 * v, 2 * x, np.tanh(1000 * b) * v)


def solve_rows(rows: Rows, nominal: Array, limit: float = np.inf, weights: Array | None = None) -> Array | None:
    """Return (u, s) by daqp, or None if the QP is infeasible."""
    count, m = rows.lgb.shape
    matrix = np.block([[-rows.lgb, -np.diag(rows.b)], [rows.lgv, np.zeros(count)]])
    bound = np.append(rows.lfb, -rows.lfv - rows.rate)
    length = np.linalg.norm(matrix, axis=1)
    length[length == 0] = 1
    price = np.append(np.ones(m) if weights is None else weights, np.full(count, P))
    high = np.append(np.full(m, limit), np.full(count, np.inf))
    return qpsolvers.solve_qp(
        np.diag(price),
        -price * np.append(nominal, np.ones(count)),
        matrix / length[:, None],
        bound / length,
        lb=-high,
        ub=high,
        solver="daqp",
        primal_tol=1e-11,
    )


def linear_shield(limit: float | None = None, **options: object) -> Shield:
    """Return the linear benchmark's shield, with input limits ±limit."""
    system = ControlAffineSystem(
        ["x1", "x2"], ["u1", "u2"], ["x1 + u1", "x2 + u2"], input_low=limit and -limit, input_high=limit
    )
    return Shield(system, ["x1^2 + (x2 - 4)^2 - 4"], "x1^2 + x2^2", **options)


def safe_states(rng: np.random.Generator, count: int) -> Array:
    """Return states uniform over the safe part of the benchmark's start box."""
    states = rng.uniform([-6, -2], [6, 10], (2 * count + 20, 2))
    return states[((states - CENTRE) ** 2).sum(axis=1) > 4][:count]


class Balls:
    """A random linear system among balls, each of which depends on three of its states."""

    def __init__(self, rng: np.random.Generator, n: int, m: int, count: int, limit: float = np.inf) -> None:
        self.a, self.g, self.limit = (0.3 * rng.normal(size=(n, n))).round(2), rng.normal(size=(n, m)).round(2), limit
        self.used = np.array([rng.permutation(n) < 3 for _ in range(count)])
        directions = rng.normal(size=(count, n)) * self.used
        centres = directions / np.linalg.norm(directions, axis=1, keepdims=True) * rng.uniform(2, 4, (count, 1))
        self.centres = centres.round(2)

    def shield(self, lyapunov: bool = True, scales: Array | None = None, **options: object) -> Shield:
        """Return the shield, with each barrier multiplied by its scale."""
        states, inputs = [f"x{i}" for i in range(len(self.a))], [f"u{j}" for j in range(self.g.shape[1])]
        dynamics = [" + ".join(map("{}*{}".format, row, states + inputs)) for row in np.hstack([self.a, self.g])]
        barriers = [
            f"{scale}*(" + " + ".join(f"(x{i} - {centre[i]})^2" for i in np.flatnonzero(used)) + " - 1)"
            for centre, used, scale in zip(
                self.centres, self.used, np.ones(len(self.used)) if scales is None else scales, strict=True
            )
        ]
        system = ControlAffineSystem(states, inputs, dynamics, input_low=-self.limit, input_high=self.limit)
        return Shield(system, barriers, " + ".join(f"{x}^2" for x in states) if lyapunov else None, **options)

    def barriers(self, x: Array) -> Array:
        """Return b at one state or many."""
        return (((x[..., None, :] - self.centres) * self.used) ** 2).sum(axis=-1) - 1

    def rows(self, x: Array, lyapunov: bool = True) -> Rows:
        """Return the QP's rows."""
        slopes, b, f = 2 * (x - self.centres) * self.used, self.barriers(x), self.a @ x
        on = float(lyapunov)
        return Rows(
            b, slopes @ f, slopes @ self.g, on * 2 * x @ f, on * 2 * x @ self.g, on * np.tanh(1000 * b.min()) * x @ x
        )

    def safe_states(self, rng: np.random.Generator, count: int, spread: float = 1.2) -> Array:
        """Return states outside every ball."""
        found = np.empty((0, len(self.a)))
        while len(found) < count:
            states = spread * rng.normal(size=(200, len(self.a)))
            found = np.vstack([found, states[self.barriers(states).min(axis=1) > 0]])
        return found[:count]
