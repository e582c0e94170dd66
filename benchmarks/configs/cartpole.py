"""Derive the barrier of the config cartpole, and count CartPole-v1's terminations with the shield and without.

The barrier is the largest ellipsoid xᵀQ⁻¹x ≤ 1 that a linear feedback within ±10 N shrinks in each step by more than
rounding its force to ±10 N can undo. Run: python -m benchmarks.configs.cartpole [--episodes 500]
"""

import argparse
import warnings
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from safe_shield import Shield, ShieldWarning
from safe_shield.agents import make_policy
from safe_shield.envs import make_vec

DT, FORCE = 0.02, 10.0
REACH = {"x": 2.2, "theta": 0.205}  # The episode ends at 2.4 and at 0.209.
KEPT = 0.95  # The share of xᵀQ⁻¹x that the feedback leaves after a step. With 0.96 there is no such ellipsoid.
SPARE = 1.03  # The design takes this much more rounding, to cover what the linear model leaves out.
POLICIES = ("random", "always-left", "adversarial")


def ellipsoid() -> np.ndarray:
    """Return the matrix Z of the ellipsoid |Zx|² ≤ 1."""
    system = Shield.from_config("cartpole").system
    a, b = np.eye(4) + DT * system.f(1e-6 * np.eye(4)).T / 1e-6, DT * system.g(np.zeros(4))
    q, y = cp.Variable((4, 4), PSD=True), cp.Variable((1, 4))
    moved = a @ q + b @ y
    conditions = [q[(i := system.states.index(name)), i] <= reach**2 for name, reach in REACH.items()]
    conditions += [
        cp.bmat([[np.array([[FORCE**2]]), y], [y.T, q]]) >> 0,
        cp.bmat([[KEPT * q, moved.T], [moved, q]]) >> 0,
        (1 - KEPT) * q >> SPARE * FORCE**2 * b @ b.T,
    ]
    cp.Problem(cp.Maximize(cp.log_det(q)), conditions).solve(solver="CLARABEL")
    return np.linalg.cholesky(np.linalg.inv(q.value)[::-1, ::-1]).T[:, ::-1]


class Counts(NamedTuple):
    """Totals over the episodes."""

    terminations: int
    steps: int
    interventions: int
    unpromised: int


def play(policy: str, shielded: bool, episodes: int, seed: int = 0) -> Counts:
    """Play episodes side by side to their ends. Only the environment's own `terminated` judges them."""
    envs, shield = make_vec("cartpole", episodes, shielded), Shield.from_config("cartpole")
    act: Any = lambda states: np.zeros(len(states), np.int64)  # noqa: E731
    if policy != "always-left":
        act = make_policy(policy, shield, envs.single_action_space, seed=seed, actions=[-FORCE, FORCE])
    observations, running, totals = envs.reset(seed=seed)[0], np.ones(episodes, bool), np.zeros(4, np.int64)
    with warnings.catch_warnings():
        warnings.simplefilter("error", ShieldWarning)
        while running.any():
            observations, _, terminated, truncated, infos = envs.step(act(observations))
            report = infos.get("shield", {"intervened": ~running, "safe": running})
            flags = (terminated, running, report["intervened"], ~report["safe"])
            totals += [np.count_nonzero(flag & running) for flag in flags]
            running &= ~(terminated | truncated)
    envs.close()
    return Counts(*totals.tolist())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--episodes", type=int, default=500)
    episodes = parser.parse_args().episodes
    for number, row in enumerate(ellipsoid(), start=1):
        terms = [f"{w:.3f}*{name}" for w, name in zip(row, ("x", "v", "theta", "omega"), strict=True) if w]
        print(f'z{number} = "{" + ".join(terms).replace("+ -", "- ")}"')
    for policy in POLICIES:
        on, off = (play(policy, shielded, episodes) for shielded in (True, False))
        print(
            f"{policy}: {on.terminations} of {episodes} episodes terminated with the shield ({on.steps:,} steps, "
            f"{on.interventions / on.steps:.1%} changed, {on.unpromised} not called safe), and {off.terminations} "
            f"without ({off.steps:,} steps)",
            flush=True,
        )
