"""What the wrappers cost in time and in memory: `python -m benchmarks.speed.environments`.

Times are CPU times, and the two sides of each ratio take turns on the same random actions.
"""

import statistics
import time
from typing import Any

import gymnasium as gym
import numpy as np
import psutil

from safe_shield import Shield, ShieldWrapper, VectorShieldWrapper

LINEAR = "SafeShield/Linear-v0"
EPISODE = 200  # Steps, on both Pendulum-v1 and the linear benchmark.


def _timed_episode(env: gym.Env[Any, Any], seed: int, actions: list[Any]) -> tuple[float, dict[str, Any]]:
    """Return the time of an episode's steps, without its reset, and the last info."""
    env.reset(seed=seed)
    start = time.process_time()
    for action in actions:
        result = env.step(action)
    return time.process_time() - start, result[4]


def pendulum_step(rounds: int = 9, episodes: int = 50) -> list[float]:
    """Return for each round the time of a shielded Pendulum-v1 step, logs included, over that of the bare step."""
    bare = gym.make("Pendulum-v1")
    shielded = ShieldWrapper(gym.make("Pendulum-v1"), Shield.from_config("pendulum"), safe_reset=True)
    rng, ratios = np.random.default_rng(0), []
    for count in [1, *[episodes] * rounds]:
        without = with_shield = 0.0
        for seed in rng.integers(2**31, size=count).tolist():
            actions = list(rng.uniform(-2, 2, (EPISODE, 1)).astype(np.float32))
            without += _timed_episode(bare, seed, actions)[0]
            seconds, info = _timed_episode(shielded, seed, actions)
            with_shield += seconds
            if info["shield_episode"]["steps"] != EPISODE or info["shield_episode"]["violations"]:
                raise RuntimeError(f"the shielded pendulum went wrong with seed {seed}: {info['shield_episode']}")
        ratios.append(with_shield / without)
    return ratios[1:]  # The first episode warms up.


def native_vector(rounds: int = 3, native_envs: int = 1024, sync_envs: int = 256) -> list[float]:
    """Return for each round the steps a second of native shielded environments over those of a `SyncVectorEnv`.

    A round is an episode and its autoreset. The `SyncVectorEnv` of `ShieldWrapper`s repeats only the batch's first
    rows, to keep the run short; `sync_envs=1024` repeats them all.
    """
    native = VectorShieldWrapper(gym.make_vec(LINEAR, native_envs))
    sync = gym.make_vec(LINEAR, sync_envs, "sync", wrappers=[ShieldWrapper])
    native.reset(seed=0)
    sync.reset(seed=0)
    rng, ratios = np.random.default_rng(0), []
    for _ in range(rounds):
        native_time = sync_time = 0.0
        for _ in range(EPISODE + 1):
            actions = rng.uniform(-30, 30, (native_envs, 2))
            start = time.process_time()
            states = native.step(actions)[0]
            middle = time.process_time()
            expected = sync.step(actions[:sync_envs])[0]
            native_time, sync_time = native_time + middle - start, sync_time + time.process_time() - middle
            if not np.array_equal(states[:sync_envs], expected):
                raise RuntimeError("the native environments and the SyncVectorEnv disagree")
        ratios.append((native_envs / native_time) / (sync_envs / sync_time))
    return ratios


def million_steps(steps: int = 1_000_000) -> tuple[float, float]:
    """Return the resident MB after a tenth of the steps of a shielded linear environment, and after all of them."""
    env, rng, resident = ShieldWrapper(gym.make(LINEAR)), np.random.default_rng(0), []
    for episodes in (steps // EPISODE // 10, steps // EPISODE * 9 // 10):
        for _ in range(episodes):
            _timed_episode(env, int(rng.integers(2**31)), list(rng.uniform(-30, 30, (EPISODE, 2))))
        resident.append(psutil.Process().memory_info().rss / 1e6)
    return resident[0], resident[1]


if __name__ == "__main__":
    for measure in (pendulum_step, native_vector):
        ratios = measure()
        print(f"{measure.__name__}: {statistics.median(ratios):.2f}× ({min(ratios):.2f} to {max(ratios):.2f})")
    print("million_steps: {:.1f} MB after 100,000 steps, {:.1f} MB after 1,000,000".format(*million_steps()))
