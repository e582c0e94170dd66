"""Push each config with a disturbance at its declared bound, always the worst way, under a hostile policy.

The plant is integrated here, not by the library. As a control, the same push meets a shield that was not told of it.
Run: python -m benchmarks.configs.disturbance [--episodes 500] [CONFIG ...]
"""

import argparse
from typing import NamedTuple

import numpy as np

from benchmarks.configs.episodes import Array, chosen_policy, state_of
from safe_shield import Shield
from safe_shield.config.schema import load_config
from safe_shield.envs import make
from safe_shield.model.formulas.kinks import gradient

SUBSTEPS = 8  # The disturbance is aimed again, and the barriers are read, this often in a step.


class Case(NamedTuple):
    """A policy, and a bound for the config to declare; None keeps its own."""

    policy: str
    disturbance: dict[str, float] | None


CASES = {
    "pendulum": Case("adversarial", {"omega": 0.3}),
    "inverted-pendulum": Case("adversarial", None),
    "cruise-control": Case("adversarial", {"v": 0.2, "gap": 1.0}),
    "navigation": Case("ram", {"x": 0.05, "y": 0.05, "vx": 0.1, "vy": 0.1}),
}


class Outcome(NamedTuple):
    """The smallest barrier of each episode, and the steps at which no safe action was found."""

    smallest: Array
    infeasible: int


def declared_shield(config: str, disturbance: dict[str, float] | None) -> Shield:
    """Return a config's shield with another disturbance."""
    loaded = load_config(config)
    if disturbance is not None:
        loaded = loaded.model_copy(update={"system": loaded.system.model_copy(update={"disturbance": disturbance})})
    return Shield.from_config(loaded)


class Plant:
    """The shield's model, plus the corner of its disturbance that lowers the nearest level of any barrier fastest."""

    def __init__(self, shield: Shield) -> None:
        self._system = system = shield.system
        levels = [level for chain in shield.chains for level in chain]
        self._pushed = np.flatnonzero(system.disturbance)
        symbols = [system.state_symbols[i] for i in self._pushed]
        self._levels = system.evaluator(levels)
        self._slopes = system.evaluator([slope for level in levels for slope in gradient(level, symbols)])

    def _push(self, states: Array) -> Array:
        bound = self._system.disturbance[self._pushed]
        slopes = self._slopes(states).reshape(len(states), -1, len(bound))
        time_left = self._levels(states) / np.maximum(np.abs(slopes) @ bound, 1e-12)
        push = np.zeros_like(states)
        push[:, self._pushed] = -bound * np.sign(slopes[np.arange(len(states)), time_left.argmin(axis=1)])
        return push

    def step(self, states: Array, actions: Array, dt: float) -> list[Array]:
        """Return the states along a held step, its end last."""

        def rate(x: Array, push: Array) -> Array:
            return self._system.f(x) + np.einsum("bij,bj->bi", self._system.g(x), actions) + push

        if self._system.integrator == "semi-implicit":  # The pendulum, which has no states between two steps.
            omega = states[:, 1] + dt * rate(states, self._push(states))[:, 1]
            return [np.column_stack([states[:, 0] + dt * omega, omega])]
        path, h = [states], dt / SUBSTEPS
        for _ in range(SUBSTEPS):
            x, push = path[-1], self._push(path[-1])
            k1 = rate(x, push)
            k2 = rate(x + h / 2 * k1, push)
            k3 = rate(x + h / 2 * k2, push)
            path.append(x + h / 6 * (k1 + 2 * k2 + 2 * k3 + rate(x + h * k3, push)))
        return path[1:]


def play(config: str, declared: bool, episodes: int, steps: int | None = None) -> Outcome:
    """Play from the environment's own starts. Without `declared`, the shield takes the disturbance for zero."""
    robust = declared_shield(config, CASES[config].disturbance)
    shield, plant = robust if declared else declared_shield(config, {}), Plant(robust)
    with make(config, shield=robust, safe_reset=True) as env:
        states = state_of(config, np.array([env.reset(seed=seed)[0] for seed in range(episodes)]))
        dt, steps = env.unwrapped.dt, steps or env.spec.max_episode_steps
    act, barriers = chosen_policy(CASES[config].policy, robust, 0), robust.system.evaluator(robust.barriers)
    smallest, infeasible, running = np.full(episodes, np.inf), 0, np.arange(episodes)
    for _ in range(steps):
        result = shield.filter(states, act(states), dt)
        infeasible += int((result.status == "infeasible").sum())
        path = plant.step(states, result.action, dt)
        smallest[running] = np.min([smallest[running], *(barriers(point).min(axis=1) for point in path)], axis=0)
        safe = smallest[running] >= 0  # An episode ends at its first violation.
        states, running = path[-1][safe], running[safe]
        if not len(running):
            break
    return Outcome(smallest, infeasible)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("configs", nargs="*", default=list(CASES))
    parser.add_argument("--episodes", type=int, default=500)
    arguments = parser.parse_args()
    for config in arguments.configs:
        told, untold = (play(config, declared, arguments.episodes) for declared in (True, False))
        print(
            f"{config}: declared, {(~(told.smallest >= 0)).sum()} of {arguments.episodes} episodes unsafe, smallest "
            f"barrier {told.smallest.min():.2g}, infeasible {told.infeasible}; "
            f"undeclared, {(~(untold.smallest >= 0)).sum()} unsafe",
            flush=True,
        )
