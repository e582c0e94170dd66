"""How many starts reach the origin with `escape_deadlock`, among them starts behind the obstacle and on its edge.

python -m benchmarks.analysis.escape [--starts 1000] [--policy zero] [--wrapper single] [--no-escape] [CONFIG ...]
"""

import argparse
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from safe_shield.config.schema import load_config
from safe_shield.envs import make, make_vec

Array = NDArray[np.float64]
Policy = Callable[[Array], Array]

OBSTACLES = {"linear": (np.array([0.0, 4.0]), 2.0), "polynomial": (np.array([0.0, 1.0]), 0.5)}
STEPS = 1200  # 60 s.
REACHED = 0.01


class Outcome(NamedTuple):
    """For each start: the step after which |x| < REACHED or else 0, and counts of steps."""

    arrival: NDArray[np.int64]
    violations: NDArray[np.int64]
    rises: NDArray[np.int64]
    unreported_rises: NDArray[np.int64]


def draw_starts(name: str, count: int, seed: int = 0) -> Array:
    """Return starts: a quarter on the edge, a quarter on the axis behind the obstacle, and the environment's own."""
    (centre, radius), env, rng = OBSTACLES[name], make(name), np.random.default_rng(seed)
    bare: Any = env.unwrapped
    angles = np.pi / 2 + np.linspace(0, 2 * np.pi, count // 4, endpoint=False)
    offsets = radius * np.column_stack([np.cos(angles), np.sin(angles)]).round(15)
    while (inside := np.minimum(bare.shield.margin(centre + offsets), (offsets**2).sum(axis=1) - radius**2) < 0).any():
        offsets[inside] *= 1 + 2**-52  # The nearest state that rounding leaves safe.
    heights = rng.uniform(centre[1] + radius, bare.simulator.start_high[1], count // 4)
    own = [env.reset(seed=seed + i)[0] for i in range(count - 2 * (count // 4))]
    return np.vstack([centre + offsets, np.column_stack([0 * heights, heights]), *own])


def policy_named(name: str, limit: Array) -> Policy:
    """Return a policy for one state or a batch."""
    rng = np.random.default_rng(0)
    return {
        "zero": np.zeros_like,
        "linear": lambda x: np.clip(-2 * x, -limit, limit),
        "random": lambda x: rng.uniform(-limit, limit, x.shape),
    }[name]


def play(name: str, starts: Array, policy: str = "zero", *, vector: bool = False, escape: bool = True) -> Outcome:
    """Play each start until it arrives, in one vector environment or one after the other."""
    config = load_config(name).arguments()
    config["env"]["max_episode_steps"] = STEPS
    act = policy_named(policy, np.array(config["env"]["action_high"]))
    if vector:
        return Outcome(*_episode(make_vec(config, len(starts), escape_deadlock=escape), starts, act))
    env = make(config, escape_deadlock=escape)
    return Outcome(*np.transpose([_episode(env, start, act) for start in starts]))


def _episode(env: Any, start: Array, act: Policy) -> NDArray[np.int64]:
    """The environment judges collisions, along the whole step. V is read off the following step's report."""
    state, _ = env.reset(seed=0, options={"state": start})
    arrival, violations, rises, unreported = counts = np.zeros((4, *start.shape[:-1], 1), np.int64)
    before, allowed = np.inf, False
    for step in range(1, STEPS + 1):
        state, _, _, _, info = env.step(act(state))
        report, playing = info["shield"], arrival[..., 0] == 0
        rose = playing & (report["lyapunov"] > before * (1 + 1e-9))
        violations[..., 0] += playing & (info["cost"] > 0)
        rises[..., 0] += rose
        unreported[..., 0] += rose & np.logical_not(allowed)
        arrival[..., 0] += step * (playing & (np.linalg.norm(state, axis=-1) < REACHED))
        before, allowed = report["lyapunov"], (report["status"] == "stability_relaxed") & report["lyapunov_rose"]
        if arrival.all():
            break
    return counts[..., 0]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("configs", nargs="*", default=list(OBSTACLES))
    parser.add_argument("--starts", type=int, default=1000)
    parser.add_argument("--policy", choices=["zero", "linear", "random"], default="zero")
    parser.add_argument("--wrapper", choices=["single", "vector"], default="single")
    parser.add_argument("--no-escape", action="store_true")
    options = parser.parse_args()
    for name in options.configs:
        starts, began = draw_starts(name, options.starts), time.process_time()
        result = play(name, starts, options.policy, vector=options.wrapper == "vector", escape=not options.no_escape)
        print(
            f"{name}: {np.count_nonzero(result.arrival)} of {len(starts)} reached |x| < {REACHED}, the last at step "
            f"{result.arrival.max()}; {result.violations.sum()} violations; V rose in {np.count_nonzero(result.rises)} "
            f"episodes, on {result.unreported_rises.sum()} steps without the status saying so; "
            f"{time.process_time() - began:.1f} s of CPU"
        )
        if len(left := starts[result.arrival == 0]):
            print("  the first that did not:", left[:3].tolist())


if __name__ == "__main__":
    main()
