"""What real plants do to a shield, as wrappers that share no code with it: delays, frame skip and sensors that err."""

import collections
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike, NDArray

Array = NDArray[np.float64]


class Late(gym.Wrapper[Any, Any, Any, Any]):
    """Applies each action `steps` steps late, and `first` until then."""

    def __init__(self, env: gym.Env[Any, Any], steps: int, first: Any = None) -> None:
        super().__init__(env)
        self._steps, self._first = steps, np.zeros_like(env.action_space.sample()) if first is None else first

    def reset(self, **options: Any) -> Any:
        self._queue = collections.deque([self._first] * self._steps)
        return self.env.reset(**options)

    def step(self, action: Any) -> Any:
        self._queue.append(np.copy(action)[()])
        return self.env.step(self._queue.popleft())


class Repeated(gym.Wrapper[Any, Any, Any, Any]):
    """Holds each action for `times` steps, and sums their costs."""

    def __init__(self, env: gym.Env[Any, Any], times: int) -> None:
        super().__init__(env)
        self._times = times

    def step(self, action: Any) -> Any:
        results = [self.env.step(action) for _ in range(self._times)]
        costs = {"cost": sum(result[4]["cost"] for result in results)} if "cost" in results[-1][4] else {}
        ended = (any(result[k] for result in results) for k in (2, 3))
        return results[-1][0], sum(float(result[1]) for result in results), *ended, results[-1][4] | costs


class Judged(gym.Wrapper[Any, Any, Any, Any]):
    """Reports as the cost whether the true state is `unsafe`. It goes below every fault, and so sees each frame."""

    def __init__(self, env: gym.Env[Any, Any], unsafe: Callable[[Array], Any]) -> None:
        super().__init__(env)
        self._unsafe = unsafe

    def step(self, action: Any) -> Any:
        *result, info = self.env.step(action)
        return *result, info | {"cost": max(float(self._unsafe(true_state(self.env))), info.get("cost", 0.0))}


def true_state(env: Any) -> Array:
    """Return the state of a simulated plant."""
    return np.array(env.unwrapped.state, np.float64)


class Sensor:
    """A `state_fn` that is off by up to `bound`, and gives one reading for each true state.

    Args:
        kind: "uniform", "normal" (with `bound` as its deviation), "corners" (always as far off as it can be, in a
            random direction), or "flattering" (as far off as it can be, so as to raise `margin`).
        margin: Of a batch of states.
        truth: Reads the true state from the environment and its observation.
    """

    def __init__(
        self,
        bound: ArrayLike,
        kind: str = "uniform",
        margin: Callable[[Array], Array] | None = None,
        truth: Callable[[Any, Any], Array] | None = None,
    ) -> None:
        self._bound, self._kind, self._margin, self._truth = np.array(bound, np.float64), kind, margin, truth
        self._rng, self._last = np.random.default_rng(0), (b"", np.empty(0))

    def __call__(self, env: Any, observation: Any) -> Array:
        state = true_state(env) if self._truth is None else self._truth(env, observation)
        if state.tobytes() != self._last[0]:
            self._last = state.tobytes(), state + self._bound * self._shares(state)
        return self._last[1].copy()

    def _shares(self, state: Array) -> Array:
        if self._kind == "flattering":
            assert self._margin is not None
            moves = np.diag(self._bound * np.ones(len(state)))
            up, down = np.split(self._margin(np.vstack([state + moves, state - moves])), 2)
            return np.where(up >= down, 1.0, -1.0)
        if self._kind == "normal":
            return self._rng.normal(size=state.shape)
        shares = self._rng.uniform(-1, 1, state.shape)
        return np.sign(shares) if self._kind == "corners" else shares
