"""The private environments on which learning runs, and the ways in which it pushes them about."""

import dataclasses
from typing import TYPE_CHECKING, Any

import gymnasium as gym
import numpy as np

from safe_shield.errors import LearningError
from safe_shield.filters.lookahead.guard import simulator_for
from safe_shield.filters.lookahead.limits import Limits, broken
from safe_shield.filters.lookahead.spaces import Observations, Vector, actions_of

if TYPE_CHECKING:
    from safe_shield.filters.lookahead.shield import LookaheadShield

LONGEST_HOLD = 30
TASKS = 4
"""Work is cut into a fixed number of tasks, so that its result does not depend on the number of workers."""
_RESETS = 2000


class Ground:
    """What a worker keeps between tasks. A task's result depends on its arguments alone, whichever worker runs it.

    Attributes:
        blank: A shield with the user's limits, and no backup or home yet.
        kept: Room for what a task can reuse, but could also make again.
    """

    def __init__(self, blank: "LookaheadShield", env: gym.Env[Any, Any]) -> None:
        self.blank, self._env = blank, env
        self.observations, self.actions = Observations(env.observation_space), actions_of(env.action_space)
        self.discrete = self.actions.discrete
        self.limits = Limits(blank.barriers, self.observations, env.unwrapped)
        self.kept: dict[Any, Any] = {}

    def simulator(self) -> Any:
        """Return a new simulator of the user's environment."""
        return simulator_for(self.blank, self._env)

    def world(self, seed: int) -> tuple[gym.Env[Any, Any], Any, dict[str, Any]]:
        """Return a new private environment, reset, with its observation and info."""
        world = self.simulator().env
        return world, *world.reset(seed=seed)

    def reset(self, world: gym.Env[Any, Any], rng: np.random.Generator) -> tuple[int, Any, dict[str, Any]]:
        """Reset `world` until it starts within the barriers. Return the seed, the observation and the info."""
        for _ in range(_RESETS):
            observation, info = world.reset(seed=(seed := seed_from(rng)))
            margins = self.limits.at_reset(world.unwrapped, observation, self.observations.flatten(observation), info)
            if not broken(margins or [], {}):
                return seed, observation, info
        raise LearningError(f"none of {_RESETS:,} resets started within the barriers. Check their signs and units.")

    def resets(self, rng: np.random.Generator, count: int) -> list["Start"]:
        """Return starts that are resets within the barriers."""
        world = self.simulator().env
        return [Start(self.reset(world, rng)[0]) for _ in range(count)]

    def unsafe(self, env: Any, step: Any, flat: Vector) -> bool:
        """Whether a step of the unwrapped `env` was unsafe."""
        return broken(self.limits.margins(env, step, flat), step[4]) or bool(step[2] and self.blank.avoid_termination)

    def random(self, rng: np.random.Generator) -> Any:
        """Return a uniformly random action."""
        actions = self.actions
        if self.discrete:
            return actions.all[rng.integers(actions.size)]
        return actions.allowed(rng.uniform(actions.low, actions.high))

    def extreme(self, rng: np.random.Generator) -> Any:
        """Return an action with every input at one of its limits."""
        actions = self.actions
        if self.discrete:
            return self.random(rng)
        return actions.allowed(np.where(rng.random(actions.shape) < 0.5, actions.low, actions.high))

    def push(self, rng: np.random.Generator, steps: int) -> list[Any]:
        """Return `steps` actions: random ones, or else extreme or moderate ones, each held for a while."""
        kind, actions = rng.integers(3), list[Any]()
        while len(actions) < steps:
            action = self.extreme(rng) if kind == 1 else self.random(rng)
            actions += [action] * (1 if kind == 0 else int(rng.integers(1, LONGEST_HOLD + 1)))
        return actions[:steps]

    def weakened(self, push: list[Any]) -> list[Any]:
        """Return a shorter push, or if it is short already, a softer one."""
        if len(push) > 2 or self.discrete:
            return push[: len(push) * 2 // 3]
        middle = (self.actions.low + self.actions.high) / 2
        return [self.actions.allowed((action + middle) / 2) for action in push]


@dataclasses.dataclass(frozen=True)
class Start:
    """A state, as the way to it: a reset's seed and the actions taken since."""

    seed: int
    actions: tuple[Any, ...] = ()


def seed_from(rng: np.random.Generator) -> int:
    """Return a seed for a task or a reset."""
    return int(rng.integers(2**31))
