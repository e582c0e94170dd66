"""Episodes under a computed safe set, beside a barrier made by hand, and under the worst disturbance.

python -m benchmarks.reachability.episodes FOLDER [--episodes 500]

Gymnasium's two are judged by their limits at the end of each step, and the car by its simulator along the whole step.
"""

import argparse
import functools
import itertools
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.reachability.cases import TILT, arguments
from benchmarks.results import Results
from safe_shield import ReachabilityShield, ShieldWarning
from safe_shield.agents import make_policy
from safe_shield.config.schema import load_config
from safe_shield.envs import make_vec
from safe_shield.filters import load_filter

STEPS = {"pendulum": 200, "cartpole": 500, "car": 300}
BOUNDS = {"pendulum": [0, 0.3], "cartpole": [0, 0.2, 0, 0.3], "car": [0.03, 0.03, 0]}


def room(name: str, x: Any) -> Any:
    if name == "car":
        circles = [np.hypot(x[:, 0] - a, x[:, 1] - b) - r for a, b, r in ((-2, 1, 1), (1, -1.5, 0.8), (2.5, 1.5, 0.6))]
        return np.min([*circles, 5 - abs(x[:, 0]), 4 - abs(x[:, 1])], axis=0)
    return 0.35 - abs(x[:, 0]) if name == "pendulum" else np.minimum(2.4 - abs(x[:, 0]), TILT - abs(x[:, 2]))


def by_hand(name: str) -> Any:
    """Return the bundled config, or the car with tan(steering) as its input and the limits as barriers."""
    if name != "car":
        return name
    tables, most = load_config(name).arguments(), float(np.tan(0.5))
    tables["system"] |= {"input_low": -most, "input_high": most}
    tables["system"]["dynamics"][2] = "speed*steering/wheelbase"
    return tables | {"shield": {"barriers": tables["shield"]["barriers"], "alpha": "5*b"}}


def real(name: str, config: Any, shield: Any, policy: str, count: int) -> dict[str, Any]:
    """Play the environment itself, in one vector."""
    envs = make_vec(config, count, shield=shield, on_infeasible="ignore", autoreset_mode="SameStep")
    table = load_config(config).wrapper.actions
    act, totals = make_policy(policy, shield, envs.single_action_space, dt=envs.dt, actions=table), np.zeros(3)
    observations, unsafe = envs.reset(seed=0)[0], np.zeros(count, bool)
    for _ in range(STEPS[name]):
        observations, _, terminated, truncated, info = envs.step(act(state_of(name, observations)))
        if truncated.any():
            observations, info = np.stack(info["final_obs"]), info["final_info"]
        unsafe |= terminated | (room(name, state_of(name, observations)) < 0) | (info["cost"] > 0) * (name == "car")
        totals += tally(info["shield"])
    return summary(unsafe, totals, name)


def state_of(name: str, observations: Any) -> Any:
    if name == "pendulum":
        return np.column_stack([np.arctan2(observations[:, 1], observations[:, 0]), observations[:, 2]])
    return observations


def tally(report: Any) -> list[int]:
    return [(report["status"] == "infeasible").sum(), (~report["safe"]).sum(), report["intervened"].sum()]


def summary(unsafe: Any, totals: Any, name: str) -> dict[str, Any]:
    counts = {"unsafe episodes": int(unsafe.sum()), "infeasible": int(totals[0]), "unpromised": int(totals[1])}
    return counts | {"changed": f"{totals[2] / len(unsafe) / STEPS[name]:.1%}"}


def moved(name: str, shield: ReachabilityShield, x: Any, u: Any, d: Any, share: float = 1) -> Any:
    """Return where a share of a step ends: by the environment's own Euler rule, or for the car on its exact arc."""
    time, rate = share * shield.dt, shield.system.rate(x, u) + d
    if name == "pendulum":
        rate[:, 0] += shield.dt * rate[:, 1]
    if name == "car":
        half = time * rate[:, 2] / 2
        rate[:, :2] = (
            np.sinc(half / np.pi)[:, None] * np.column_stack([np.cos(x[:, 2] + half), np.sin(x[:, 2] + half)])
            + d[..., :2]
        )
    return x + time * rate


def disturbed(name: str, policy: str, count: int) -> dict[str, Any]:
    """Start anywhere in the set. After each choice, the corner of the disturbance that leaves the least margin acts."""
    given = arguments(name)
    shield = ReachabilityShield.solve(**given | {"system": given["system"].replace(disturbance=BOUNDS[name])})
    corners = np.unique(list(itertools.product(*[(-d, d) for d in BOUNDS[name]])), axis=0)
    rng, totals, unsafe = np.random.default_rng(0), np.zeros(3), np.zeros(count, bool)
    x = rng.uniform(shield.grid.low, shield.grid.high, (100 * count, len(shield.states)))
    x, act = x[shield.margin(x) >= 0][:count], make_policy(policy, shield)
    for _ in range(STEPS[name]):
        result = shield.filter(
            x, rng.choice(shield.actions, count) if name == "cartpole" and policy == "random" else act(x)
        )
        worst = corners[np.argmin([shield.margin(moved(name, shield, x, result.action, d)) for d in corners], axis=0)]
        path = [moved(name, shield, x, result.action, worst, share) for share in np.linspace(0.1, 1, 10)]
        x, totals = path[-1], totals + tally(result.as_dict())
        unsafe |= np.min([room(name, point) for point in path], axis=0) < 0
    return summary(unsafe, totals, name)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--episodes", type=int, default=500)
    options = parser.parse_args()
    warnings.simplefilter("ignore", ShieldWarning)
    results, count = Results(options.folder / "reachability.jsonl"), options.episodes
    for name in STEPS:
        shield = ReachabilityShield.solve(**arguments(name))
        print(name, shield.findings)
        for policy in ("random", "adversarial"):
            for label, work in {
                "safe set": functools.partial(real, name, name, shield, policy, count),
                "by hand": functools.partial(real, name, by_hand(name), load_filter(by_hand(name)), policy, count),
                "disturbed": functools.partial(disturbed, name, policy, count),
            }.items():
                print(f"{name}, {policy}, {label}:", results.get(f"{name} {policy} {label} {count}", work), flush=True)


if __name__ == "__main__":
    main()
