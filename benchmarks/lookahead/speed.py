"""What a shielded step costs beyond the bare steps that it makes, and whether memory grows with the steps.

python -m benchmarks.lookahead.speed [CONFIG ...]

The bare cost is that of the very same steps, real and simulated, replayed on the unwrapped robot. Times are CPU times.
"""

import gc
import sys
import time
from typing import Any

import gymnasium as gym
import mujoco
import numpy as np
import psutil

from safe_shield import ShieldWrapper
from safe_shield.envs import make
from safe_shield.filters import load_filter
from safe_shield.filters.lookahead import MujocoSimulator

STATE = mujoco.mjtState.mjSTATE_INTEGRATION
BLOCK = 25


def state_of(env: Any) -> np.ndarray:
    state = np.empty(mujoco.mj_stateSize(env.model, STATE))
    mujoco.mj_getState(env.model, env.data, state, STATE)
    return state


def ratio(config: str, steps: int = 1000) -> tuple[float, float, float]:
    """Return the ratio, the simulated steps for each real one, and the microseconds of a shielded step."""
    runs: list[tuple[np.ndarray, list[np.ndarray]]] = []

    class Recorder(MujocoSimulator):
        def restore(self, state: Any) -> None:
            super().restore(state)
            runs.append((state_of(self.env), []))

        def step(self, action: Any) -> Any:
            runs[-1][1].append(action)
            return super().step(action)

    timed = make(config)
    name = timed.unwrapped.spec.id
    recorded, bare = (
        ShieldWrapper(gym.make(name), load_filter(config).replace(simulator=Recorder)),
        gym.make(name).unwrapped,
    )
    for env in (timed, recorded, bare):
        env.reset(seed=0)
    actions = np.random.default_rng(0).uniform(-1, 1, (steps // BLOCK, BLOCK, *bare.action_space.shape))
    shielded = plain = calls = 0.0
    for block in actions.astype(np.float32):  # In turns, so that both meet the same load on the machine.
        runs.clear()
        for action in block:
            before = state_of(recorded.unwrapped)
            runs.append((before, [recorded.step(action)[4]["shield"]["action"].astype(np.float32)]))
        began = time.process_time()
        for action in block:
            timed.step(action)
        shielded += time.process_time() - began
        for state, taken in runs:
            mujoco.mj_setState(bare.model, bare.data, state, STATE)
            began = time.process_time()
            for action in taken:
                bare.step(action)
            plain += time.process_time() - began
            calls += len(taken)
    assert np.array_equal(timed.unwrapped.data.qpos, recorded.unwrapped.data.qpos)
    return shielded / plain, calls / steps - 1, 1e6 * shielded / steps


def memory(config: str, steps: int = 2000) -> list[float]:
    """Return the resident megabytes after `steps` random steps, and after ten times as many."""
    env, sizes = make(config), []
    env.reset(seed=0)
    env.action_space.seed(0)
    for step in range(1, 10 * steps + 1):
        if any(env.step(env.action_space.sample())[2:4]):
            env.reset()
        if step in (steps, 10 * steps):
            gc.collect()
            sizes.append(round(psutil.Process().memory_info().rss / 2**20, 1))
    return sizes


if __name__ == "__main__":
    configs = sys.argv[1:] or ["hopper", "walker", "swimmer", "half-cheetah"]
    for config in configs:
        print("{}: {:.2f}× the bare steps; {:.1f} simulated steps and {:.0f} µs a step".format(config, *ratio(config)))
    if not sys.argv[1:]:
        print("hopper: {} MB after 2,000 steps, and {} MB after 20,000".format(*memory("hopper")))
