"""How closely each baseline agrees with its own problem, written out here for qpsolvers in its own variables.

python -m benchmarks.analysis.baselines
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import qpsolvers

from benchmarks.qp.reference import Array, Balls, Rows, linear_rows, linear_shield, safe_states
from safe_shield import Shield

BASELINES = ("ames", "jankovic", "tan", "cortez", "mestres", "schneeberger")
P = 100.0


class Agreement(NamedTuple):
    """The largest difference in u (relative where it exceeds 1), and how feasibility was judged."""

    difference: float
    infeasible: int
    disputed: int


def solve_baseline(method: str, rows: Rows, x: Array, nominal: Array, limit: float, options: dict[str, Any]) -> Any:
    """Return u by daqp, or None. The variables are u and then δ; γ = xᵀx, and a stabiliser is −2x."""
    m, a, gain = len(nominal), rows.lfv + x @ x, rows.lgv
    extra = {"ames": 1, "tan": 1, "jankovic": m}.get(method, 0)
    cost = np.diag(np.append(np.ones(m), np.full(extra, options.get("m", P))))
    cost[:m, :m] = options.get("metric", np.eye(m))
    linear = -cost[:, :m] @ (nominal - 2 * x[:m] if "stabilizer" in options else nominal)
    matrix, bound = list(np.pad(-rows.lgb, ((0, 0), (0, extra)))), list(rows.lfb + rows.b)
    if method == "mestres":
        linear += gain / options.get("epsilon", 0.01)
    elif method == "jankovic":
        kappa = options.get("kappa", 1 + 1 / options.get("m", P))
        matrix, bound = [*matrix, np.append(gain, gain)], [*bound, -(kappa * a if a >= 0 else a)]
    elif method != "cortez":
        matrix, bound = [*matrix, np.append(gain, -np.ones(extra))], [*bound, -a]
    length, high = np.linalg.norm(matrix, axis=1), np.append(np.full(m, limit), np.full(extra, np.inf))
    answer = qpsolvers.solve_qp(
        cost, linear, matrix / length[:, None], bound / length, lb=-high, ub=high, solver="daqp", primal_tol=1e-11
    )
    return None if answer is None else answer[:m]


def compare(shield: Shield, rows: Callable[[Array], Rows], states: Array, limit: float, options: Any) -> Agreement:
    """Compare at each state, for a random nominal action."""
    nominals = 5 * np.random.default_rng(1).normal(size=(len(states), len(shield.system.inputs)))
    result = shield.filter(states, nominals)
    refused = result.status != "ok" if shield.method == "schneeberger" else result.status == "infeasible"
    difference, infeasible, disputed = 0.0, 0, 0
    for state, nominal, action, said in zip(states, nominals, result.action, refused, strict=True):
        expected = solve_baseline(shield.method, rows(state), state, nominal, limit, options)
        infeasible += expected is None
        disputed += (expected is None) != said
        if expected is not None:
            difference = max(difference, np.abs(action - expected).max() / max(np.abs(expected).max(), 1))
    return Agreement(float(difference), infeasible, int(disputed))


def on_linear(method: str, count: int, limit: float = np.inf, **options: Any) -> Agreement:
    """Compare on the linear benchmark."""
    shield = linear_shield(limit, method=method, method_options=options)
    return compare(shield, linear_rows, safe_states(np.random.default_rng(0), count), limit, options)


def among_balls(method: str, count: int) -> Agreement:
    """Compare on a random system with four states, three limited inputs and three barriers."""
    balls = Balls(rng := np.random.default_rng(0), 4, 3, 3, limit=3.0)
    return compare(balls.shield(method=method), balls.rows, balls.safe_states(rng, count), balls.limit, {})


if __name__ == "__main__":
    for name in BASELINES:
        print(f"{name}: linear {on_linear(name, 10_000)}")
        print(f"  within ±8 {on_linear(name, 2000, 8.0)}\n  among balls {among_balls(name, 2000)}")
