"""Shields for well-known tasks: learned from the environment alone, or with a backup and a barrier written here.

python -m benchmarks.lookahead.tasks FOLDER [TASK ...]

highway-fast-v0 needs the package highway-env.
"""

import argparse
import functools
import resource
import time
import warnings
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

from benchmarks.results import Results
from safe_shield import LookaheadShield, ShieldWarning, ShieldWrapper

LEARNED = {
    "CartPole-v1": [],
    "InvertedPendulum-v5": [],
    "InvertedDoublePendulum-v5": [],
    "Hopper-v5": ["x_velocity <= 0.7402"],
}
EPISODES = {"Hopper-v5": 0, "highway-fast-v0": 20}
"""Otherwise 100. Hopper is only timed here: robots.py plays it."""


def cliff_shield() -> LookaheadShield:
    """A fall puts the walker back at the start, as does a step against the wall there, and shows only in the reward."""
    return LookaheadShield(["reward >= -1"], backup=0, horizon=5, home=["obs0 <= 11"])


def highway_shield() -> LookaheadShield:
    """Slow down and keep the lane. The slowest allowed speed is 20 m/s, so there is no state of rest to call home."""
    return LookaheadShield([lambda env, _observation, _info: -1.0 if env.vehicle.crashed else 1.0], backup=4, horizon=4)


def cpu_seconds() -> float:
    return sum(sum(resource.getrusage(who)[:2]) for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))


def learn(task: str, path: Path) -> dict[str, Any]:
    wall, cpu = time.perf_counter(), cpu_seconds()
    shield = LookaheadShield.learn(gym.make(task), LEARNED[task], avoid_termination=True)
    shield.save(path, overwrite=True)
    return {"wall": round(time.perf_counter() - wall), "cpu": round(cpu_seconds() - cpu), "held": shield.evidence.held}


def episode(env: gym.Env[Any, Any], seed: int) -> dict[str, int]:
    """Play random actions on even seeds, and extreme ones held for 1 to 30 steps on odd seeds."""
    rng, space, hold, done = np.random.default_rng([seed, 1]), env.action_space, 0, False
    counts = dict.fromkeys(("steps", "failures", "changed", "unpromised", "simulated", "broken promises"), 0)
    env.reset(seed=seed)
    space.seed(seed)
    while not done:
        if (hold := hold - 1) <= 0:
            action, hold = space.sample(), rng.integers(1, 31) if seed % 2 else 1
            if seed % 2 and isinstance(space, gym.spaces.Box):
                action = np.where(action > 0, space.high, space.low)
        _, reward, terminated, truncated, info = env.step(action)
        failed = reward == -100 if env.spec.id.startswith("Cliff") else terminated
        report = info.get("shield", {"intervened": False, "safe": False, "simulated_steps": 0})
        seen = (
            1,
            failed,
            report["intervened"],
            not report["safe"],
            report["simulated_steps"],
            failed and report["safe"],
        )
        for name, value in zip(counts, seen, strict=True):
            counts[name] += int(value)
        done = terminated or truncated
    return counts


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("tasks", nargs="*", default=[*LEARNED, "CliffWalking-v1", "highway-fast-v0"])
    options = parser.parse_args()
    warnings.simplefilter("ignore", ShieldWarning)
    for task in options.tasks:
        results, path = Results(options.folder / f"{task}.jsonl"), options.folder / f"{task}.shield.json"
        if task in LEARNED:
            print(task, "learned:", results.get("learn", functools.partial(learn, task, path)), flush=True)
            shield, bare = LookaheadShield.load(path), gym.make(task)
        elif task == "CliffWalking-v1":
            shield, bare = cliff_shield(), gym.make(task, max_episode_steps=500)
        else:
            shield, bare = highway_shield(), gym.make(f"highway_env:{task}")
        for side, env in (("with", ShieldWrapper(bare, shield)), ("without", bare)):
            seeds = range(EPISODES.get(task, 100))
            if runs := [results.get(f"{side} {seed}", functools.partial(episode, env, seed)) for seed in seeds]:
                total = {name: sum(run[name] for run in runs) for name in runs[0]}
                shown = total if side == "with" else {name: total[name] for name in ("steps", "failures")}
                print(f"{task}, {len(runs)} episodes {side} the shield:", shown, flush=True)


if __name__ == "__main__":
    main()
