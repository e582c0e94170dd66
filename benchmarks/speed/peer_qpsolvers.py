"""Our QP through qpsolvers and daqp, as a careful user would write it: only the changing entries are rebuilt."""

import math

import numpy as np
import qpsolvers

from benchmarks.qp.reference import CENTRE, Array, Balls, P

_PRICE = np.diag([1.0, 1.0, P])


def on_linear(x: Array, nominal: Array) -> Array:
    """Return the filtered action on the linear benchmark."""
    (x1, x2), (u1, u2) = x.tolist(), nominal.tolist()
    d1, d2 = (x - CENTRE).tolist()
    b, v = d1 * d1 + d2 * d2 - 4, x1 * x1 + x2 * x2
    rows = np.array([[-2 * d1, -2 * d2, -b], [2 * x1, 2 * x2, 0.0]])
    bounds = np.array([2 * (d1 * x1 + d2 * x2), -2 * v - math.tanh(1000 * b) * v])
    return qpsolvers.solve_qp(_PRICE, np.array([-u1, -u2, -P]), rows, bounds, solver="daqp")[:2]


class AmongBalls:
    """The filtered action among balls, or None if the QP is infeasible."""

    def __init__(self, balls: Balls) -> None:
        count, self.m = len(balls.centres), balls.g.shape[1]
        self.balls, self.price = balls, np.diag(np.append(np.ones(self.m), np.full(count, P)))
        self.rows, self.linear = np.zeros((count + 1, self.m + count)), np.full(self.m + count, -P)
        self.high = np.append(np.full(self.m, balls.limit), np.full(count, np.inf))
        self.slacks = np.arange(count), self.m + np.arange(count)

    def __call__(self, x: Array, nominal: Array) -> Array | None:
        rows, m = self.balls.rows(x), self.m
        self.rows[:-1, :m], self.rows[-1, :m], self.rows[self.slacks] = -rows.lgb, rows.lgv, -rows.b
        self.linear[:m] = -nominal
        bounds = np.append(rows.lfb, -rows.lfv - rows.rate)
        answer = qpsolvers.solve_qp(
            self.price, self.linear, self.rows, bounds, lb=-self.high, ub=self.high, solver="daqp"
        )
        return None if answer is None else answer[:m]
