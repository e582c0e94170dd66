"""Derive the barrier of the config inverted-pendulum from its model, limits and disturbance.

It is the largest ellipsoid xᵀQ⁻¹x ≤ 1 that a linear feedback u = YQ⁻¹x holds against the disturbance, both at each
instant and over a held step. Run: python -m benchmarks.configs.ellipsoid
"""

import cvxpy as cp
import numpy as np
import scipy.linalg

from safe_shield import Shield

DT = 0.04
REACH = {"x": 0.9, "theta": 0.18, "omega": 2.5}  # The last keeps the model's error, which grows with ω², in bounds.
FORCE_SHARE = 0.9
SPARE = 1.35  # The design takes this much more disturbance, since the step check encloses its effect in a box.
DECAY = 1.2  # The rate at which the feedback shrinks the ellipsoid, to make room for the disturbance.


def ellipsoid() -> np.ndarray:
    """Return the matrix Z of the ellipsoid |Zx|² ≤ 1."""
    system = Shield.from_config("inverted-pendulum").system
    a, b = system.f(np.eye(4)).T, system.g(np.zeros(4))
    flow = scipy.linalg.expm(DT * np.block([[a, np.eye(4)], [np.zeros((4, 8))]]))
    step, held = flow[:4, :4], flow[:4, 4:]
    q, y = cp.Variable((4, 4), PSD=True), cp.Variable((1, 4))
    conditions = [q[(i := system.states.index(name)), i] <= reach**2 for name, reach in REACH.items()]
    conditions.append(cp.bmat([[np.diag(FORCE_SHARE * system.input_high) ** 2, y], [y.T, q]]) >> 0)
    rate, moved, kept = a @ q + b @ y, step @ q + held @ b @ y, np.exp(-DECAY * DT)
    for sign in (1, -1):  # The other two corners of the disturbance mirror these.
        push = SPARE * system.disturbance * [1, 1, 1, sign]
        conditions.append(rate + rate.T + DECAY * q + np.outer(push, push) / DECAY << 0)
        spread = np.outer(held @ push, held @ push) / (1 - kept)
        conditions.append(cp.bmat([[kept * q, moved.T], [moved, q - spread]]) >> 0)
    cp.Problem(cp.Maximize(cp.log_det(q)), conditions).solve(solver="CLARABEL")
    return np.linalg.cholesky(np.linalg.inv(q.value)[::-1, ::-1]).T[:, ::-1]


if __name__ == "__main__":
    for number, row in enumerate(ellipsoid(), start=1):
        terms = [
            f"{weight:.3f}*{name}" for weight, name in zip(row, ("x", "theta", "v", "omega"), strict=True) if weight
        ]
        print(f'z{number} = "{" + ".join(terms)}"')
