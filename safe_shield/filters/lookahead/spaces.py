"""Observations as vectors of named numbers, and actions as things to check, compare and search among."""

import numbers
from collections.abc import Callable, Iterator
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

from safe_shield.core.arrays import as_floats
from safe_shield.core.names import quoted
from safe_shield.errors import InputError

Vector = NDArray[np.float64]
_NUMERIC = (spaces.Box, spaces.Discrete, spaces.MultiDiscrete, spaces.MultiBinary)
_CORNERS = 16
"""Extreme actions tried when nothing else passes."""


class Observations:
    """Reads an observation as one vector. A `Dict` goes in its space's order, and a `Discrete` is one number.

    Attributes:
        flatten: Returns a new vector.
        keyed: The place of each number of a `Dict` by its key: `speed` if it is alone, else `goal0`, `goal1`, ...
    """

    def __init__(self, space: gym.Space[Any]) -> None:
        self.flatten, self.size = _reader(space)
        self.keyed: dict[str, int] = {}
        start = 0
        for key, part in space.items() if isinstance(space, spaces.Dict) else ():
            size = _reader(part)[1]
            self.keyed |= {f"{key}{i}": start + i for i in range(size)} | ({key: start} if size == 1 else {})
            start += size


def _reader(space: gym.Space[Any]) -> tuple[Callable[[Any], Vector], int]:
    if isinstance(space, _NUMERIC):
        if len(space.shape or ()) == 1:
            return lambda observation: np.array(observation, np.float64), space.shape[0]
        return lambda observation: np.array(observation, np.float64).ravel(), int(np.prod(space.shape or ()))
    if not isinstance(space, spaces.Dict | spaces.Tuple):
        raise InputError(
            f"the observations hold a {type(space).__name__}, which is not a fixed list of numbers. Remove it with "
            "gymnasium.wrappers.FilterObservation, or turn it into numbers with TransformObservation."
        )
    items = space.items() if isinstance(space, spaces.Dict) else enumerate(space)
    parts = [(key, *_reader(part)) for key, part in items]
    return (
        lambda observation: np.concatenate([read(observation[key]) for key, read, _ in parts]),
        sum(size for *_, size in parts),
    )


class ContinuousActions:
    """A `Box` of actions. An action keeps the precision that the policy gave it, since that can change the step."""

    def __init__(self, space: spaces.Box) -> None:
        self.shape, self.size = space.shape, space.low.size
        self.low, self.high = space.low, space.high
        self.dtype: Any = space.dtype

    def read(self, action: Any, name: str) -> NDArray[Any]:
        """Return `action` as an array, or say what is wrong with it."""
        if not (type(action) is np.ndarray and action.dtype.kind == "f"):
            action = as_floats(action, name)
        if action.shape != self.shape:
            raise InputError(f"{name} has shape {action.shape}, but the action space has {self.shape}.")
        if not np.isfinite(action).all():
            raise InputError(f"{name} is {quoted(action.tolist())}, which is not finite. Check what produced it.")
        return action

    def nominal(self, action: Any) -> NDArray[Any]:
        """Return a copy of the policy's action, whose precision the shield's own actions take from now on."""
        action = self.read(action, "the action").copy()
        self.dtype = action.dtype
        return action

    def allowed(self, action: NDArray[Any]) -> NDArray[Any]:
        """Return the nearest action within the limits."""
        return np.minimum(np.maximum(action, self.low), self.high).astype(self.dtype, copy=False)

    def equal(self, first: NDArray[Any], second: NDArray[Any]) -> bool:
        """Whether two actions are the same to the last bit."""
        return first.tobytes() == second.tobytes()

    def distance(self, first: NDArray[Any], second: NDArray[Any]) -> float:
        """Return the norm of the difference."""
        return float(np.linalg.norm(np.subtract(first, second, dtype=np.float64)))

    def others(self, near: NDArray[Any]) -> Iterator[NDArray[Any]]:
        """Yield a fixed spread of actions, nearest first: the middle, each input's two ends, and some corners."""
        low = np.where(np.isfinite(self.low), self.low, near - 1)
        high = np.where(np.isfinite(self.high), self.high, near + 1)
        shares = np.random.default_rng(0).integers(2, size=(_CORNERS, self.size)).astype(float)
        axes = np.eye(self.size) / 2
        shares = np.unique(np.vstack([np.full(self.size, 0.5), 0.5 + axes, 0.5 - axes, shares]), axis=0)
        actions = [self.allowed(low + share.reshape(self.shape) * (high - low)) for share in shares]
        yield from sorted(actions, key=lambda action: self.distance(action, near))


class DiscreteActions:
    """A `Discrete` set of actions, in which nearness is the difference of their numbers."""

    def __init__(self, space: spaces.Discrete) -> None:
        self.size = int(space.n)
        self.all = range(int(space.start), int(space.start) + self.size)

    def read(self, action: Any, name: str) -> int:
        """Return `action` as an integer, or say what is wrong with it."""
        if isinstance(action, np.ndarray) and action.size == 1:
            action = action.item()
        if not (isinstance(action, numbers.Real) and action in self.all):
            raise InputError(f"{name} must be a whole number from {self.all[0]} to {self.all[-1]}, not {quoted(action)}.")
        return int(action)  # type: ignore[call-overload]

    def nominal(self, action: Any) -> int:
        """Return the policy's action."""
        return self.read(action, "the action")

    def allowed(self, action: int) -> int:
        """Return `action`: there are no limits to keep."""
        return action

    def equal(self, first: int, second: int) -> bool:
        """Whether two actions are the same."""
        return first == second

    def distance(self, first: int, second: int) -> float:
        """Return the difference."""
        return float(abs(first - second))

    def others(self, near: int) -> Iterator[int]:
        """Yield every other action, nearest first."""
        yield from sorted(self.all, key=lambda action: abs(action - near))[1:]


def actions_of(space: gym.Space[Any]) -> Any:
    """Return the `ContinuousActions` or `DiscreteActions` of a space."""
    if isinstance(space, spaces.Discrete):
        return DiscreteActions(space)
    if isinstance(space, spaces.Box) and np.issubdtype(space.dtype, np.floating):
        return ContinuousActions(space)
    raise InputError(
        f"LookaheadShield needs a Discrete action space or a Box of floats, not {space}. Number the actions with "
        "gymnasium.wrappers.TransformAction, inside the shield."
    )
