"""The held-step guarantees on the linear benchmark, judged by exact geometry: `python -m benchmarks.qp.held_step`.

Under a held action the state moves along the straight segment from x to x + (e^dt − 1)(x + u).
"""

from typing import NamedTuple

import numpy as np
import scipy.optimize

from benchmarks.qp.reference import CENTRE, Array, P, linear_rows, linear_shield, safe_states
from safe_shield.agents import make_policy
from safe_shield.envs import make

LIMIT = 30.0


def next_state(x: Array, u: Array, dt: float) -> Array:
    """Return the exact end of the step."""
    return x + np.expm1(dt) * (x + u)


def lowest_barrier(start: Array, end: Array) -> Array:
    """Return the smallest b on each segment."""
    chord, offset = end - start, start - CENTRE
    share = np.clip(-(chord * offset).sum(axis=-1) / np.maximum((chord**2).sum(axis=-1), 1e-300), 0, 1)
    return ((offset + share[..., None] * chord) ** 2).sum(axis=-1) - 4


def hard_starts(rng: np.random.Generator, count: int) -> Array:
    """Return starts: a tenth on the axis above the obstacle, a fifth just outside its edge, and the rest uniform."""
    axis = np.column_stack([np.zeros(count // 10), 6 + np.geomspace(1e-9, 4, count // 10)])
    angles, radii = rng.uniform(0, 2 * np.pi, count // 5), 2 + np.geomspace(1e-9, 0.1, count // 5)
    edge = CENTRE + radii[:, None] * np.column_stack([np.cos(angles), np.sin(angles)])
    return np.vstack([axis, edge, safe_states(rng, count - len(axis) - len(edge))])


class Episodes(NamedTuple):
    """What a set of episodes showed."""

    violations: int
    lowest_barrier: float
    rises: int
    largest_rise: float
    infeasible: int
    converged: float


def run_episodes(policy: str, dt: float, count: int, seconds: float = 30.0, seed: int = 0) -> Episodes:
    """Run the filter against the exact flow. `converged` is the share of uniform starts that end within 0.05 of 0."""
    shield, x = linear_shield(LIMIT), hard_starts(np.random.default_rng(seed), count)
    act = make_policy(policy, shield, make("linear").action_space, seed=seed, dt=dt)
    violations = rises = infeasible = 0
    lowest, largest_rise = np.inf, -np.inf
    for _ in range(round(seconds / dt)):
        result = shield.filter(x, act(x), dt)
        end = next_state(x, result.action, dt)
        b, rise = lowest_barrier(x, end), (end**2).sum(axis=1) - (x**2).sum(axis=1)
        violations, lowest = violations + (b < 0).sum(), min(lowest, b.min())
        rises, largest_rise = rises + (rise > 0).sum(), max(largest_rise, rise.max())
        infeasible += (result.status == "infeasible").sum()
        x = end
    converged = np.mean(np.linalg.norm(x[count // 10 + count // 5 :], axis=1) < 0.05)
    return Episodes(int(violations), float(lowest), int(rises), float(largest_rise), int(infeasible), float(converged))


def objective(x: Array, u: Array, nominal: Array) -> float:
    """Return the QP's objective, with the least slack that its barrier row needs."""
    rows = linear_rows(x)
    slack = max(-(rows.lfb[0] + rows.lgb[0] @ u) / rows.b[0], 1.0)
    return float((u - nominal) @ (u - nominal) + P * (slack - 1) ** 2) / 2


def step_margins(x: Array, u: Array, dt: float) -> Array:
    """Return by how much the step keeps b ≥ 0, and V's fall above half its rate."""
    end, v = next_state(x, u, dt), x @ x
    return np.array([lowest_barrier(x, end), 1 - 0.5 * min(linear_rows(x).rate * dt / v, 1) - end @ end / v])


def slsqp_objective(x: Array, nominal: Array, dt: float, starts: list[Array]) -> float:
    """Return the lowest objective of a passing action that SLSQP finds from any of `starts`."""
    best = np.inf
    for start in starts:
        scale = max(objective(x, starts[0], nominal), 1e-12)
        found = scipy.optimize.minimize(
            lambda u, scale=scale: objective(x, u, nominal) / scale,
            start,
            method="SLSQP",
            bounds=[(-LIMIT, LIMIT)] * 2,
            constraints={"type": "ineq", "fun": lambda u: step_margins(x, u, dt)},
        )
        if step_margins(x, found.x, dt).min() > -1e-6:
            best = min(best, objective(x, found.x, nominal))
    return best


def objective_ratios(policy: str, dt: float, count: int, seed: int = 0) -> Array:
    """Return our objective over SLSQP's for `count` adjusted steps. SLSQP starts from our action, the QP's and π."""
    rng = np.random.default_rng(seed)
    shield, x, steps = linear_shield(LIMIT), hard_starts(rng, 300), []
    act = make_policy(policy, shield, make("linear").action_space, seed=seed, dt=dt)
    for _ in range(round(5 / dt)):
        result = shield.filter(x, act(x), dt)
        steps.append(np.stack([x, result.nominal, result.action], axis=1)[result.status == "adjusted"])
        x = next_state(x, result.action, dt)
    ratios = []
    for x, nominal, action in rng.permutation(np.concatenate(steps))[:count]:
        ours = objective(x, action, nominal)
        theirs = slsqp_objective(x, nominal, dt, [action, shield.filter(x, nominal).action, nominal])
        ratios.append(ours / min(ours, theirs) if ours > 0 else 1.0)
    return np.array(ratios)


if __name__ == "__main__":
    for dt in (0.01, 0.05, 0.1, 0.5):
        for policy in ("zero", "random", "adversarial"):
            ratios = objective_ratios(policy, dt, 200)
            print(
                dt,
                policy,
                run_episodes(policy, dt, 1000),
                f"within 5% of SLSQP: {(ratios <= 1.05).sum()}/{len(ratios)}",
                flush=True,
            )
