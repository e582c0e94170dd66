"""Play SafeShield/Polynomial-v0 under each built-in policy, or compare it with other settings.

python -m benchmarks.configs.polynomial [--episodes 1000] [--settings]
"""

import argparse
import collections
import itertools
from typing import Any

import numpy as np

from safe_shield.agents import make_policy
from safe_shield.config.schema import load_config
from safe_shield.envs import make_vec

POLICIES = ("zero", "random", "adversarial")
NEAR = 0.1
CENTRE, RADIUS = np.array([0.0, 1.0]), 0.5
CLOSE = 0.25  # A start is close behind the obstacle within this of its upper quarter.
SETTINGS: dict[str, dict[str, Any]] = {
    "bundled": {},
    "dt 0.02": {"dt": 0.02, "max_episode_steps": 500},
    "dt 0.1": {"dt": 0.1, "max_episode_steps": 100},
    "dt 0.2": {"dt": 0.2, "max_episode_steps": 50},
    "limits 1": {"action_low": -1, "action_high": 1},
    "limits 3": {"action_low": -3, "action_high": 3},
    "limits 30": {"action_low": -30, "action_high": 30},
    "100 steps": {"max_episode_steps": 100},
    "starts in all of the certified set": {"start_low": -10, "start_high": 10},
}


def play(config: Any, policy: str, episodes: int, shielded: bool = True) -> dict[str, int]:
    """Count the episodes with each outcome."""
    envs = make_vec(config, episodes, shielded)
    bare: Any = envs.unwrapped
    act = make_policy(policy, bare.shield, envs.single_action_space, seed=0, dt=bare.dt)
    states, _ = envs.reset(seed=0)
    offsets = states - CENTRE
    behind = (np.linalg.norm(offsets, axis=1) < RADIUS + CLOSE) & (offsets[:, 1] > np.abs(offsets[:, 0]))
    seen = collections.defaultdict[str, Any](bool)
    for _ in range(bare.max_episode_steps):
        states, _, _, _, info = envs.step(act(states))
        seen["unsafe"] |= info["cost"] > 0
        seen["diverged"] |= info["diverged"]
        for status in ("stability_relaxed", "infeasible") if shielded else ():
            seen[status] |= info["shield"]["status"] == status
    near = np.linalg.norm(states, axis=1) < NEAR
    outcomes = seen | {"ended near": near, "started behind": behind, "of those ended near": behind & near}
    return {name: int(np.sum(happened)) for name, happened in outcomes.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--episodes", type=int, default=1000)
    parser.add_argument("--settings", action="store_true", help="Vary one setting at a time, over all the policies.")
    options = parser.parse_args()
    if not options.settings:
        for policy, shielded in itertools.product(POLICIES, (True, False)):
            print(policy, "shielded" if shielded else "bare", play("polynomial", policy, options.episodes, shielded))
        return
    for name, changes in SETTINGS.items():
        tables, total = load_config("polynomial").arguments(), collections.Counter[str]()
        tables["env"] |= changes
        for policy in POLICIES:
            total.update(play(tables, policy, options.episodes))
        print(f"{name}: {dict(total)}", flush=True)


if __name__ == "__main__":
    main()
