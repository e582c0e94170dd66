"""Try a policy on a private copy of an environment: for the adversary of a look-ahead shield, and for `check`."""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from safe_shield.filters import LookaheadShield
from safe_shield.filters.actions import DISCRETE, limits, random_action
from safe_shield.filters.lookahead.guard import simulator_for
from safe_shield.filters.lookahead.limits import broken
from safe_shield.filters.lookahead.rollout import Rollouts
from safe_shield.filters.lookahead.simulators.protocol import refresh
from safe_shield.filters.lookahead.spaces import Vector

LONGEST_HOLD = 30
MOST_TRIED = 8


class Glimpse(NamedTuple):
    """A step of the copy: the flat observation, the smallest barrier, and whether it was unsafe or got home."""

    flat: Vector
    margin: float
    unsafe: bool
    home: bool


class Scout:
    """A simulator of `env` beside the shield's own. Call `begin` after each reset."""

    def __init__(self, shield: LookaheadShield, env: gym.Env[Any, Any]) -> None:
        self._shield, self._env, self._simulator = shield, env, simulator_for(shield, env)
        self._rollouts = Rollouts(shield, env, self._simulator)
        self.backup, self.flatten = self._rollouts.backup, self._rollouts.observations.flatten

    def begin(self) -> None:
        """Follow any change to the environment's parameters."""
        refresh(self._simulator)

    def follow(self, observation: Any, policy: Callable[[Any, Vector], Any], steps: int) -> Iterator[Glimpse]:
        """Play `policy` from where the environment is, until a step is unsafe or ends the episode."""
        simulator, rollouts, flat = self._simulator, self._rollouts, self.flatten(observation)
        simulator.restore(simulator.save(self._env, observation))
        copy = getattr(getattr(simulator, "env", None), "unwrapped", simulator)
        for _ in range(steps):
            step = observation, _, terminated, truncated, info = simulator.step(policy(observation, flat).copy())
            margins = rollouts.limits.margins(copy, step, flat := self.flatten(observation))
            unsafe = broken(margins, info) or bool(terminated and self._shield.avoid_termination)
            home = not unsafe and rollouts.home is not None and rollouts.home(copy, step, flat)
            yield Glimpse(flat, min(margins, default=math.inf), unsafe, home)
            if unsafe or terminated or truncated:
                return


class Adversary:
    """Tries a few extreme actions on a copy, and holds the one that fails soonest, or else comes nearest to a barrier.

    How many it tries and how long it holds one are random. Always pushing its hardest would pin the system to one spot
    of the edge, where swinging about finds the holes.
    """

    def __init__(self, shield: LookaheadShield, env: gym.Env[Any, Any]) -> None:
        self._scout = Scout(shield, env)
        self._space: Any = env.action_space
        self._low, self._high = (side.ravel().astype(np.float64) for side in limits(self._space))

    def begin(self, seed: int) -> None:
        """Start an episode, after the environment's reset."""
        self._rng, self._steps_left = np.random.default_rng(seed), 0
        self._scout.begin()

    def __call__(self, observation: Any) -> Any:
        if self._steps_left == 0:
            self._steps_left, count = self._rng.integers(1, [LONGEST_HOLD, MOST_TRIED], endpoint=True).tolist()
            tried = {action.tobytes(): action for action in (self.extreme(self._rng) for _ in range(count))}
            self._held = min(tried.values(), key=lambda action: self._safety(observation, action))
        self._steps_left -= 1
        return self._held.copy()

    def extreme(self, rng: np.random.Generator) -> Any:
        """Return a random action with every input at one of its limits."""
        action = random_action(self._space, self._low, self._high, rng, extreme=True).astype(self._space.dtype)
        return action[()] if isinstance(self._space, DISCRETE) else action

    def _safety(self, observation: Any, action: Any) -> tuple[float, float]:
        path = list(self._scout.follow(observation, lambda *_: action, LONGEST_HOLD))
        return len(path) if path[-1].unsafe else math.inf, min(glimpse.margin for glimpse in path)
