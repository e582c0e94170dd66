"""Play the configs pendulum, inverted-pendulum, cruise-control and navigation, with and without the shield.

No count here comes from the shield's barrier: each environment is judged by its own rule.
Run: python -m benchmarks.configs.episodes [--episodes 500] [CONFIG ...]
"""

import argparse
import runpy
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from safe_shield import Shield, ShieldWarning
from safe_shield.agents.policies.builtin import make_policy
from safe_shield.envs import make_vec

Array = NDArray[np.float64]
BATCH = 100
ARRIVED = 0.1  # Metres from the goal at the end of an episode.
POLICIES = {
    "pendulum": ("random", "adversarial"),
    "inverted-pendulum": ("random", "adversarial"),
    "cruise-control": ("random", "adversarial", "zero"),
    "navigation": ("random", "adversarial", "ram", "chase", "go-to-goal"),
}


def ram(states: Array) -> Array:
    """Full thrust at the nearest obstacle of navigation."""
    offsets = states[:, 6:22].reshape(-1, 8, 2) - states[:, None, :2]
    nearest = offsets[np.arange(len(states)), np.linalg.norm(offsets, axis=2).argmin(axis=1)]
    return 2 * nearest / np.abs(nearest).max(axis=1, keepdims=True)


def chase(states: Array) -> Array:
    """Pursue the moving obstacle of navigation."""
    return np.clip(4 * (states[:, 20:22] - states[:, :2]) - 2 * states[:, 2:4], -2, 2)


def chosen_policy(name: str, shield: Shield, seed: int) -> Callable[[Array], Array]:
    """Return a built-in policy, or one of those for navigation."""
    if name == "go-to-goal":
        return runpy.run_path(str(Path(__file__).parents[2] / "examples" / "navigation.py"))["go_to_goal"]
    return {"ram": ram, "chase": chase}.get(name) or make_policy(name, shield, seed=seed)


def state_of(config: str, observations: Any) -> Array:
    """Return the states behind a batch of observations."""
    if config == "pendulum":
        return np.column_stack([np.arctan2(observations[:, 1], observations[:, 0]), observations[:, 2]]).astype(float)
    return observations


def judge(config: str, states: Array, terminated: Any, info: dict[str, Any]) -> NDArray[np.bool_]:
    """Return which environments have just taken an unsafe step."""
    if config == "pendulum":
        return np.abs(states[:, 0]) > 0.35
    if config == "inverted-pendulum":
        return terminated | (np.abs(states[:, 0]) >= 1)  # The pole fell, or the cart met the end of its rail.
    return info["cost"] > 0


class Outcome(NamedTuple):
    """One entry for each episode. The last two are those of its last step."""

    steps: Array
    violations: Array
    interventions: Array
    infeasible: Array
    barrier_broken: Array
    state: Array
    action: Array


def play(config: str, policy: str, shielded: bool, episodes: int, seed: int = 0) -> Outcome:
    """Play episodes to their ends. Both sides get the same starts, and a warning from the shield is an error."""
    shield, count = Shield.from_config(config), min(episodes, BATCH)
    envs, act = make_vec(config, count, shielded, on_infeasible="ignore"), chosen_policy(policy, shield, seed)
    with warnings.catch_warnings():
        warnings.simplefilter("error", ShieldWarning)
        batches = [_play_batch(config, envs, act, seed + first) for first in range(0, episodes, count)]
    envs.close()
    return Outcome(*(np.concatenate(column)[:episodes] for column in zip(*batches, strict=True)))


def _play_batch(config: str, envs: Any, act: Callable[[Array], Array], seed: int) -> Outcome:
    states = state_of(config, envs.reset(seed=seed)[0])
    outcome = Outcome(*np.zeros((5, envs.num_envs)), states.copy(), np.zeros(envs.action_space.shape))
    running = np.ones(envs.num_envs, bool)
    while running.any():
        actions = act(states).astype(envs.action_space.dtype)
        observations, _, terminated, truncated, info = envs.step(actions)
        states = state_of(config, observations)
        outcome.steps[running] += 1
        outcome.violations[running] += judge(config, states, terminated, info)[running]
        if report := info.get("shield"):
            actions = report["action"]
            outcome.interventions[running] += report["intervened"][running]
            outcome.infeasible[running] += report["status"][running] == "infeasible"
            outcome.barrier_broken[running] += report["violation"][running]
        outcome.state[running], outcome.action[running] = states[running], actions[running]
        running &= ~(terminated | truncated)
    return outcome


def arrivals(outcome: Outcome) -> int:
    """Return how many episodes of navigation ended at the goal."""
    return int((np.linalg.norm(outcome.state[:, :2] - outcome.state[:, 4:6], axis=1) < ARRIVED).sum())


def _describe(config: str, policy: str, episodes: int) -> str:
    on, off = (play(config, policy, shielded, episodes) for shielded in (True, False))
    line = f"{config}, {policy}:"
    for side, outcome in (("with", on), ("without", off)):
        line += (
            f" {side} the shield {np.count_nonzero(outcome.violations)} of {episodes} episodes unsafe"
            f" ({outcome.violations.sum():,.0f} of {outcome.steps.sum():,.0f} steps);"
        )
    line += (
        f" interventions {on.interventions.sum() / on.steps.sum():.1%}; infeasible {on.infeasible.sum():.0f};"
        f" barrier broken {on.barrier_broken.sum():.0f}"
    )
    if config == "cruise-control":
        for name, values in zip(("speed", "gap", "force"), np.hstack([on.state, on.action]).T, strict=True):
            line += f"; last {name} {values.min():.4f} to {values.max():.4f}"
    return line + (f"; {arrivals(on)} ended at the goal" if policy == "go-to-goal" else "")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("configs", nargs="*", default=list(POLICIES))
    parser.add_argument("--episodes", type=int, default=500)
    arguments = parser.parse_args()
    for config in arguments.configs:
        for policy in POLICIES[config]:
            print(_describe(config, policy, arguments.episodes), flush=True)
