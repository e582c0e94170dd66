"""Observations as vectors of named numbers, and actions as things to check, compare and search among."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

from safe_shield.core.arrays import as_floats
from safe_shield.core.names import quoted
from safe_shield.errors import InputError
from safe_shield.filters.actions import DISCRETE, MAX_ACTIONS, Choices

Vector = NDArray[np.float64]
PLACE = "place "
"""Before an index, it names a number of the flat observation, and no key of a `Dict` can be taken for it."""
_NUMERIC = (spaces.Box, spaces.Discrete, spaces.MultiDiscrete, spaces.MultiBinary)
_CORNERS = 16
"""Extreme actions tried when nothing else passes."""


class Observations:
    """Reads an observation as one vector. A `Dict` goes in its space's order, and a `Discrete` is one number.

    Attributes:
        flatten: Returns a new vector.
        keyed: The place of each number of a `Dict` by its key: `speed` if it is alone, else `goal0`, `goal1`, ...
        ambiguous: The names that two keys give.
    """

    def __init__(self, space: gym.Space[Any]) -> None:
        self.flatten, self.size = _reader(space)
        self.keyed: dict[str, int] = {}
        self.ambiguous: set[str] = set()
        start = 0
        for key, part in space.items() if isinstance(space, spaces.Dict) else ():
            size = _reader(part)[1]
            names = {f"{key}{i}": start + i for i in range(size)} | ({key: start} if size == 1 else {})
            self.ambiguous |= names.keys() & self.keyed.keys()
            self.keyed |= names
            start += size


def _reader(space: gym.Space[Any]) -> tuple[Callable[[Any], Vector], int]:
    if isinstance(space, _NUMERIC):
        if len(shape := space.shape or ()) == 1:
            return lambda observation: np.array(observation, np.float64), shape[0]
        return lambda observation: np.array(observation, np.float64).ravel(), math.prod(shape)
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

    discrete = False

    def __init__(self, space: spaces.Box) -> None:
        self.shape, self.size = space.shape, space.low.size
        self.low, self.high = space.low.astype(np.float64), space.high.astype(np.float64)
        self.dtype: Any = space.dtype

    def read(self, action: Any, name: str) -> NDArray[Any]:
        """Return `action` as an array, or say what is wrong with it."""
        if not (type(action) is np.ndarray and action.dtype.char in "fd"):
            action = as_floats(action, name)
        if action.shape != self.shape:
            raise InputError(f"{name} has shape {action.shape}, but the action space has {self.shape}.")
        if not math.isfinite(sum(action.ravel().tolist())):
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

    def others(self, near: NDArray[Any]) -> Iterator[NDArray[Any]]:
        """Yield a fixed spread of actions, nearest first: the middle, each input's two ends, and some corners."""
        low = np.where(np.isfinite(self.low), self.low, near - 1)
        high = np.where(np.isfinite(self.high), self.high, near + 1)
        shares = np.random.default_rng(0).integers(2, size=(_CORNERS, self.size)).astype(float)
        axes = np.eye(self.size) / 2
        shares = np.unique(np.vstack([np.full(self.size, 0.5), 0.5 + axes, 0.5 - axes, shares]), axis=0)
        actions = [self.allowed(low + share.reshape(self.shape) * (high - low)) for share in shares]
        yield from sorted(actions, key=lambda action: distance(action, near))


class DiscreteActions:
    """A finite set of actions, in which nearness is the distance between their numbers.

    Attributes:
        all: Each action, of the type that the space has.
    """

    discrete = True

    def __init__(self, space: Any) -> None:
        self.choices, self._space = Choices(space), space
        self.shape, self.size = space.shape, self.choices.count
        if self.size > MAX_ACTIONS:
            raise InputError(f"{space} has {self.size:,} actions, and a look-ahead tries at most {MAX_ACTIONS:,}.")
        self.all = list(self.choices.actions(np.arange(self.size)))
        self._places = {tuple(np.ravel(action).tolist()): place for place, action in enumerate(self.all)}

    def place(self, action: Any) -> int:
        """Return where one of `all` stands in it."""
        return self._places[tuple(action.ravel().tolist()) if self.shape else (action.item(),)]

    def read(self, action: Any, name: str) -> Any:
        """Return the one of `all` that `action` means, or say what is wrong with it."""
        try:
            return self.all[self._places[tuple(np.ravel(action).tolist())]]
        except (KeyError, TypeError, ValueError):
            raise InputError(f"{name} is {quoted(action)}, which is not in {self._space}.") from None

    def nominal(self, action: Any) -> Any:
        """Return the policy's action."""
        return self.read(action, "the action")

    def allowed(self, action: Any) -> Any:
        """Return `action`: there are no limits to keep."""
        return action

    def others(self, near: Any) -> list[Any]:
        """Return every other action, nearest first."""
        return sorted(self.all, key=lambda action: distance(action, near))[1:]


def distance(first: Any, second: Any) -> float:
    """Return the norm of the difference between two actions."""
    return math.dist(first.ravel().tolist(), second.ravel().tolist())


def actions_of(space: gym.Space[Any]) -> Any:
    """Return the `ContinuousActions` or `DiscreteActions` of a space."""
    if isinstance(space, DISCRETE):
        return DiscreteActions(space)
    if isinstance(space, spaces.Box) and np.issubdtype(space.dtype, np.floating):
        return ContinuousActions(space)
    raise InputError(
        f"the action space is {space}, but a look-ahead takes a Box of floats, or a Discrete, MultiDiscrete or "
        "MultiBinary space. Give the environment one of those."
    )
