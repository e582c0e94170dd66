"""How closely the compiled solver agrees with qpsolvers: `python -m benchmarks.qp.agreement`."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from benchmarks.qp.reference import Array, Balls, Rows, linear_rows, linear_shield, safe_states, solve_rows
from safe_shield import Shield


class Agreement(NamedTuple):
    """The largest difference in u or s (relative where they exceed 1), and how feasibility was judged."""

    difference: float
    infeasible: int
    disputed: int


def compare(shield: Shield, rows: Callable[[Array], Rows], states: Array, nominals: Array, limit: float) -> Agreement:
    """Compare the filter with daqp at each state."""
    result = shield.filter(states, nominals)
    difference, infeasible, disputed = 0.0, 0, 0
    for i, (state, nominal) in enumerate(zip(states, nominals, strict=True)):
        expected = solve_rows(rows(state), nominal, limit, shield.weights)
        infeasible += expected is None
        disputed += (expected is None) != (result.status[i] != "ok")
        if expected is not None:
            error = np.abs(np.append(result.action[i], result.slack[i]) - expected) / np.maximum(np.abs(expected), 1)
            difference = max(difference, error.max())
    return Agreement(float(difference), infeasible, disputed)


def on_linear(count: int, limit: float, seed: int = 0) -> Agreement:
    """Compare on the linear benchmark, at random safe states and actions."""
    rng = np.random.default_rng(seed)
    return compare(linear_shield(limit), linear_rows, safe_states(rng, count), rng.uniform(-30, 30, (count, 2)), limit)


def on_random_problem(n: int, m: int, barriers: int, count: int, seed: int) -> Agreement:
    """Compare on a random system with limits and weights."""
    rng = np.random.default_rng(seed)
    balls = Balls(rng, n, m, barriers, limit=float(rng.choice([0.3, 1.0, 5.0])))
    shield = balls.shield(weights=rng.uniform(0.2, 5, m))
    return compare(shield, balls.rows, balls.safe_states(rng, count), 3 * rng.normal(size=(count, m)), balls.limit)


if __name__ == "__main__":
    for limit in (np.inf, 30.0, 8.0):
        print(f"linear, limits ±{limit}:", on_linear(100_000, limit))
    sizes = np.random.default_rng(0).integers([2, 1, 1], [13, 7, 51], (19, 3)).tolist()
    results = [on_random_problem(*size, 1000, seed) for seed, size in enumerate([*sizes, [12, 6, 50]])]
    print("20 random problems:", Agreement(max(results).difference, *np.sum(results, axis=0)[1:].astype(int).tolist()))
