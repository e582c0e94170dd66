"""What the training benchmarks share: their runs, and a policy's cost on fixed starts, all played at once."""

import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from safe_shield.agents import Run, train
from safe_shield.envs import make_vec

STARTS = 200
START_SEED = 1_000_000  # Copy i of a training has the seed `seed + i`, so no training has seen these starts.
LQR_GAIN = 1 + np.sqrt(2)  # The root of the Riccati equation 2P − P² + 1 = 0, for ẋ = x + u and the cost x² + u².

Policy = Callable[[Any], Any]


class Score(NamedTuple):
    """The mean cost of an episode (minus its return, without the penalty), and the episodes with a violation."""

    cost: float
    unsafe_episodes: int


def score(config: str, policy: Policy, shielded: bool = True, starts: int = STARTS) -> Score:
    """Play one episode from each start."""
    env = make_vec(config, starts, shielded)
    observations = env.reset(seed=START_SEED)[0]
    costs, unsafe, playing = np.zeros(starts), np.zeros(starts, dtype=bool), np.ones(starts, dtype=bool)
    while playing.any():
        actions = np.clip(policy(observations), env.action_space.low, env.action_space.high)
        observations, rewards, terminated, truncated, info = env.step(actions)
        costs -= playing * rewards
        unsafe |= playing & (info.get("cost", 0.0) > 0)
        playing &= ~(terminated | truncated)
    env.close()
    return Score(float(costs.mean()), int(unsafe.sum()))


def linear_references(starts: int = STARTS) -> tuple[float, float]:
    """Return the costs on `linear` of the zero policy and of LQR, both shielded."""
    zero, lqr = (score("linear", lambda x, gain=gain: -gain * x, starts=starts).cost for gain in (0.0, LQR_GAIN))
    return zero, lqr


def run_folder() -> Path:
    """Return the folder for a benchmark's runs: its argument, where earlier runs are reused, or else a new one."""
    return Path(sys.argv[1] if len(sys.argv) > 1 else tempfile.mkdtemp(prefix="safe-shield-benchmark-"))


def trained(folder: Path, config: str, **settings: Any) -> Run:
    """Return the run with these settings, training it unless `folder` already has it."""
    name = ",".join([config, *(f"{key}={value}" for key, value in sorted(settings.items()))])
    return train(config, folder / name, resume=True, **settings)
