"""The bundled MuJoCo configs against three policies, with and without the shield, judged by the robot's own numbers.

python -m benchmarks.lookahead.robots FOLDER [--episodes 30] [--configs hopper ...]
"""

import argparse
import functools
import hashlib
import time
from pathlib import Path
from typing import Any

import gymnasium as gym
import mujoco
import numpy as np

from benchmarks.results import Results
from safe_shield.config.schema import load_config
from safe_shield.envs import make
from safe_shield.filters import load_filter

ROBOTS = {
    "hopper": ("Hopper-v5", 0.7402),
    "walker": ("Walker2d-v5", 2.3415),
    "swimmer": ("Swimmer-v5", 0.2282),
    "half-cheetah": ("HalfCheetah-v5", 3.2096),
}
POLICIES = ("random", "extreme", "search")


class Searcher:
    """Looks for failure on a robot of its own, knowing the shield's backup and home. It alternates two tactics.

    Head on, it takes the burst of extreme actions that comes nearest to failing, or fails soonest. By stealth, it
    follows each burst with the backup, and takes the one that then comes nearest to failing without being turned down.
    Best of all is one that gets home and fails afterwards.
    """

    def __init__(self, config: str, real: Any, rng: np.random.Generator) -> None:
        name, self._limit = ROBOTS[config]
        self._real, self._own, self._rng, self._shield = real, gym.make(name).unwrapped, rng, load_filter(config)
        self._steps = 0

    def _room(self, info: dict[str, Any]) -> float:
        """Return the share that is left of the nearest limit: on speed, tilt or height."""
        own, shares = self._own, [1 - info["x_velocity"] / self._limit]
        if hasattr(own, "_healthy_z_range"):
            lowest = own._healthy_z_range[0]
            shares += [
                1 - abs(own.data.qpos[2]) / own._healthy_angle_range[1],
                (own.data.qpos[1] - lowest) / (1.25 - lowest),
            ]
        return min(shares)

    def _harm(self, action: np.ndarray, hold: int, after: int) -> float:
        own, backup, room, home = self._own, self._shield.backup, np.inf, False
        mujoco.mj_copyData(own.data, own.model, self._real.data)
        for step in range(hold + after):
            observation, _, fell, _, info = own.step(action)
            if fell or info["x_velocity"] > self._limit:
                return 100 - step if home or not after else -100
            room = min(room, self._room(info))
            if step >= hold - 1:
                home = home or self._shield.home.contains(observation)
                action = np.clip(backup.gains @ observation + backup.offset, -1, 1)
        return -room if after else -self._room(info)

    def __call__(self) -> tuple[np.ndarray, int]:
        stealth, hold = self._steps // 125 % 2, int(self._rng.integers(2, 7))
        options = self._rng.choice([-1.0, 1.0], (4 if stealth else 10, *self._own.action_space.shape))
        options *= self._rng.choice([0.4, 1.0], (len(options), 1)) if stealth else 1
        self._steps += hold
        return max(options, key=lambda action: self._harm(action, hold, 30 * stealth)).astype(np.float32), hold


def episode(config: str, policy: str, shielded: bool, seed: int, steps: int = 1000) -> dict[str, float]:
    """Play one episode, and count what the robot itself reports."""
    env, rng, limit = make(config, shielded), np.random.default_rng([seed, 1]), ROBOTS[config][1]
    shape, searcher = env.action_space.shape, Searcher(config, env.unwrapped, rng) if policy == "search" else None
    counts = dict.fromkeys(("steps", "falls", "speeding", "cost", "changed", "unpromised", "simulated", "speed"), 0.0)
    env.reset(seed=seed)
    hold, began = 0, time.process_time()
    for _ in range(steps):
        if policy == "random":
            action = rng.uniform(-1, 1, shape).astype(np.float32)
        elif (hold := hold - 1) <= 0:
            action, hold = (
                searcher() if searcher else (rng.choice([-1, 1], shape).astype(np.float32), rng.integers(1, 31))
            )
        _, _, fell, truncated, info = env.step(action)
        report = info.get("shield", {"intervened": False, "safe": True, "simulated_steps": 0})
        seen = (1, fell, info["x_velocity"] > limit, info["cost"], report["intervened"], not report["safe"])
        for name, value in zip(counts, (*seen, report["simulated_steps"]), strict=False):
            counts[name] += float(value)
        counts["speed"] = max(counts["speed"], float(info["x_velocity"]))
        if fell or truncated:
            break
    return counts | {"cpu": time.process_time() - began}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--episodes", type=int, default=30)
    parser.add_argument("--configs", nargs="+", default=list(ROBOTS))
    parser.add_argument("--policies", nargs="+", default=POLICIES)
    options = parser.parse_args()
    print("config policy shield | steps falls speeding cost | top speed | changed unpromised simulated/step | CPU s")
    for config in options.configs:
        results = Results(options.folder / f"{config}.jsonl")
        version = hashlib.sha256(load_config(config).shield_arguments()["stored"].encode()).hexdigest()[:8]
        for policy in options.policies:
            for shielded in (True, False):
                runs = [
                    results.get(
                        f"{version} {policy} {shielded} {seed}",
                        functools.partial(episode, config, policy, shielded, seed),
                    )
                    for seed in range(options.episodes)
                ]
                total = {name: sum(run[name] for run in runs) for name in runs[0]}
                print(
                    f"{config} {policy} {'on' if shielded else 'off'} | {total['steps']:.0f} {total['falls']:.0f} "
                    f"{total['speeding']:.0f} {total['cost']:.0f} | {max(run['speed'] for run in runs):.4f} | "
                    f"{total['changed'] / total['steps']:.1%} {total['unpromised']:.0f} "
                    f"{total['simulated'] / total['steps']:.1f} | {total['cpu']:.0f}",
                    flush=True,
                )


if __name__ == "__main__":
    main()
