"""Hostile episodes on plants with faults, declared and not, judged on the true state of every frame.

python -m benchmarks.plants.episodes FOLDER [--episodes 500] [--configs pendulum navigation]

The adversary sees the true state. In navigation it mostly attacks the speed limit, so "ram" goes for the obstacles in a
fifth as many episodes; the random policy has as many, and shows what each fault costs in interventions.
A "flattering" sensor always errs as far as it can, toward where the state looks safest; "corners" errs as far in a
random direction each step.
"""

import argparse
import functools
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from benchmarks.configs.episodes import ram
from benchmarks.plants.faults import Array, Judged, Late, Repeated, Sensor, true_state
from benchmarks.results import Results
from safe_shield import Shield, ShieldWarning, ShieldWrapper
from safe_shield.agents import make_policy
from safe_shield.envs.factory import make_bare

SENSOR_ERRORS = {
    "pendulum": {"theta": 0.01, "omega": 0.02},
    "navigation": {"x": 0.02, "y": 0.02, "vx": 0.02, "vy": 0.02},
}


class Faults(NamedTuple):
    """The kind of sensor, if it errs; the delay; and the frames for which an action is held."""

    sensor: str | None = None
    delay: int = 0
    repeats: int = 1

    def __str__(self) -> str:
        parts = [f"{self.sensor} sensor"] * bool(self.sensor) + [f"delay {self.delay}"] * bool(self.delay)
        return ", ".join(parts + [f"frame skip {self.repeats}"] * (self.repeats > 1)) or "none"


CASES = [
    *(Faults(), Faults("flattering"), Faults("corners")),
    *(Faults(delay=delay) for delay in (1, 2, 3)),
    *(Faults(repeats=4), Faults("flattering", 1, 2), Faults("corners", 1, 2)),
]


def shielded(config: str, faults: Faults, declared: bool, **options: Any) -> ShieldWrapper:
    """Return a plant with these faults under its config's shield. The whole step's `dt` is always declared."""
    exact, bare = Shield.from_config(config), make_bare(config)
    barriers = exact.system.evaluator(exact.barriers)
    env: gym.Env[Any, Any] = Judged(bare, lambda state: barriers(state).min() < 0)
    env = Late(Repeated(env, faults.repeats), faults.delay)
    noisy = exact.system.replace(sensor_error=SENSOR_ERRORS[config] if faults.sensor else None)
    options |= {"dt": bare.unwrapped.dt * faults.repeats, "safe_reset": True}  # type: ignore[attr-defined]
    options |= {"state_fn": Sensor(noisy.sensor_error, faults.sensor, exact.margin)} if faults.sensor else {}
    if not declared:
        return ShieldWrapper(env, exact, **options)
    return ShieldWrapper(env, exact.replace(system=noisy), delay=faults.delay, substeps=faults.repeats, **options)


def _ram(state: Array) -> Array:
    return ram(state[None])[0]


def play(config: str, faults: Faults, declared: bool, episodes: int, policy: str = "adversarial") -> dict[str, int]:
    """Return counts of steps, and of the episodes with an unsafe one."""
    env = shielded(config, faults, declared, on_infeasible="ignore")
    act = _ram if policy == "ram" else make_policy(policy, Shield.from_config(config), env.action_space, dt=env.dt)
    names = ("steps", "unsafe", "called safe", "unpromised", "changed", "beyond")
    counts, unsafe_episodes = np.zeros(len(names), np.int64), 0
    for episode in range(episodes):
        env.reset(seed=episode)
        done, before = False, counts[1]
        while not done:
            *_, done, info = env.step(act(true_state(env)))
            report, unsafe = info["shield"], info["cost"] > 0
            counts += (
                1,
                unsafe,
                unsafe and report["safe"],
                not report["safe"],
                report["intervened"],
                report["beyond_model"],
            )
        unsafe_episodes += int(counts[1] > before)
    return dict(zip(names, counts.tolist(), strict=True)) | {"unsafe episodes": unsafe_episodes}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--episodes", type=int, default=500)
    parser.add_argument("--configs", nargs="+", choices=list(SENSOR_ERRORS), default=list(SENSOR_ERRORS))
    options = parser.parse_args()
    results = Results(options.folder / "plants.jsonl")
    warnings.simplefilter("ignore", ShieldWarning)
    for config in options.configs:
        for faults in CASES:
            many, few = options.episodes, max(options.episodes // 5, 1)
            rows = [
                ("adversarial", True, many),
                ("random", True, few),
                *[("ram", True, few)] * (config == "navigation"),
            ]
            for policy, declared, episodes in [*rows, ("adversarial", False, few)]:
                name = (
                    f"{config}, {faults}, {policy}, {'declared' if declared else 'not declared'}, {episodes} episodes"
                )
                work = functools.partial(play, config, faults, declared, episodes, policy)
                print(name, results.get(name, work), flush=True)


if __name__ == "__main__":
    main()
