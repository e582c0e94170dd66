"""Whether `check` names each single fault, and its first suggestion cures it: `python -m benchmarks.plants.cures`.

A cure counts if 50 hostile episodes then have no unsafe step of the true state, and a second check finds no fault in
the model.
"""

import re
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from benchmarks.plants.faults import Array, Judged, Late, Repeated, Sensor
from safe_shield import ControlAffineSystem, Shield, ShieldWarning, ShieldWrapper
from safe_shield.agents import make_policy
from safe_shield.envs import check
from safe_shield.envs.checking.declaration import OF_THE_SYSTEM


class Case(NamedTuple):
    """A plant with one fault, a shield and wrapper options that do not know of it, and the declaration that does."""

    env: gym.Env[Any, Any]
    shield: Shield
    options: dict[str, Any]
    truth: Callable[[Any, Any], Array]
    cure: str


def hoist_class() -> Any:
    """Return the environment of docs/own-environment.md."""
    page = (Path(__file__).parents[2] / "docs" / "own-environment.md").read_text(encoding="utf-8")
    names: dict[str, Any] = {}
    exec(re.findall(r'title="hoist.py"\n(.*?)gym.register', page, re.DOTALL)[0], names)
    return names["Hoist"]


def _pendulum(barrier: str) -> tuple[gym.Env[Any, Any], Shield, Callable[[Any, Any], Array]]:
    rates = ["omega", "15*sin(theta) + 3*u"]
    shield = Shield(ControlAffineSystem(["theta", "omega"], ["u"], rates, integrator="semi-implicit"), [barrier])
    return Judged(gym.make("Pendulum-v1"), lambda x: shield.margin(x) < 0), shield, lambda env, _: np.array(env.state)


def _hoist() -> tuple[gym.Env[Any, Any], Shield, Callable[[Any, Any], Array]]:
    declared: dict[str, Any] = {"integrator": "semi-implicit", "disturbance": {"speed": 0.38}}
    system = ControlAffineSystem(["height", "speed"], ["motor"], ["speed", "6*motor"], **declared)
    shield = Shield(system, ["height >= 0", "height <= 3", "speed^2 <= 2^2"], chain_gains=2, alpha="5*b")
    return gym.wrappers.TimeLimit(hoist_class()(), 300), shield, lambda env, _: np.array([env.height, env.speed])


FAULTS = ("normal noise", "uniform noise", "delay 1", "delay 2", "delay 3", "frame skip", "frame skip, dt too")
CASES = [*((plant, fault) for plant in ("pendulum", "hoist") for fault in FAULTS), ("pendulum", "wrapped angle")]


def case(plant: str, fault: str) -> Case:
    """Return the README's pendulum, or the guide's hoist, with a fault."""
    if fault == "wrapped angle":  # This barrier lets the pendulum swing through the bottom.
        env, shield, truth = _pendulum("omega^2/2 + 15*cos(theta) <= 12")
        wrapped = {"state_fn": lambda _, seen: [np.arctan2(seen[1], seen[0]), seen[2]]}
        return Case(env, shield, wrapped, truth, "angles")
    env, shield, truth = _hoist() if plant == "hoist" else _pendulum("20*theta^2 + 6*theta*omega + 1.5*omega^2 <= 1")
    kind, _, rest = fault.partition(" ")
    if rest == "noise":
        sensor = Sensor([0.01, 0.01] if kind == "normal" else [0.02, 0.02], kind, truth=truth)
        return Case(env, shield, {"state_fn": sensor}, truth, "sensor_error")
    if kind == "delay":
        return Case(Late(env, int(rest)), shield, {}, truth, "delay")
    step = {} if "dt" in rest else {"dt": 4 * env.unwrapped.dt}  # type: ignore[attr-defined]
    return Case(Repeated(env, 4), shield, step, truth, "substeps")


def followed(faulty: Case, suggestion: dict[str, Any]) -> ShieldWrapper:
    """Return the plant under a shield that declares what `check` suggests."""
    system = faulty.shield.system.replace(**{key: value for key, value in suggestion.items() if key in OF_THE_SYSTEM})
    options = faulty.options | {key: value for key, value in suggestion.items() if key not in OF_THE_SYSTEM}
    return ShieldWrapper(faulty.env, faulty.shield.replace(system=system), safe_reset=True, **options)


def hostile_steps(faulty: Case, env: ShieldWrapper, episodes: int) -> tuple[int, int]:
    """Return the steps in which the true state was unsafe, and those beyond the model."""
    adversary, unsafe, beyond = make_policy("adversarial", faulty.shield, env.action_space, dt=env.dt), 0, 0
    barriers = faulty.shield.system.evaluator(faulty.shield.barriers)
    for episode in range(episodes):
        done = not env.reset(seed=episode)
        while not done:
            *_, terminated, truncated, info = env.step(adversary(faulty.truth(env.unwrapped, None)))
            unsafe += bool(info["cost"] or barriers(faulty.truth(env.unwrapped, None)).min() < 0)
            beyond, done = beyond + info["shield"]["beyond_model"], terminated or truncated
    return unsafe, beyond


if __name__ == "__main__":
    warnings.simplefilter("ignore", ShieldWarning)
    print("plant, fault | suggestion | unsafe steps and steps beyond the model: before, after | findings that remain")
    for plant, fault in CASES:
        faulty = case(plant, fault)
        suggestion = check(faulty.env, faulty.shield, safe_reset=True, **faulty.options).suggestion
        before, after = (hostile_steps(faulty, followed(faulty, each), 50) for each in ({}, suggestion))
        left = [finding.kind for finding in check(followed(faulty, suggestion), seed=1).findings]
        print(f"{plant}, {fault} | {suggestion} | {before}, {after} | {left}", flush=True)
