"""Action spaces: checking what a policy sends, numbering discrete actions, and the table of their inputs."""

import math
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray

from safe_shield.core.arrays import as_floats
from safe_shield.core.names import listed, quoted
from safe_shield.errors import InputError

DISCRETE = (gym.spaces.Discrete, gym.spaces.MultiDiscrete, gym.spaces.MultiBinary)
MAX_ACTIONS = 1024  # In a table. A step may check every one of them.


def limits(space: Any) -> tuple[NDArray[Any], NDArray[Any]]:
    """Return the least and the greatest value of each entry of an action."""
    if isinstance(space, gym.spaces.Box):
        return space.low, space.high
    if isinstance(space, gym.spaces.MultiBinary):
        return np.zeros(space.shape, np.int64), np.ones(space.shape, np.int64)
    if isinstance(space, gym.spaces.Discrete | gym.spaces.MultiDiscrete):
        start = np.asarray(space.start, np.int64)
        return start, start + (space.n if isinstance(space, gym.spaces.Discrete) else space.nvec) - 1
    raise InputError(
        f"the action space is {space}, but the shield takes continuous actions in a Box, or a Discrete, MultiDiscrete "
        "or MultiBinary space. Give the environment one of those."
    )


def shaped(actions: Any, shape: tuple[int, ...], batched: bool) -> NDArray[np.float64]:
    """Return one action, or a batch, as floats of the right shape."""
    values = as_floats(actions, "the actions" if batched else "the action")
    if values.shape != shape:
        subject = "the actions have" if batched else "the action has"
        raise InputError(f"{subject} shape {values.shape}, but the action space has {shape}.")
    return values


def outside(space: Any, actions: NDArray[Any]) -> NDArray[np.bool_]:
    """Return which of a batch of actions the space does not hold, whatever their dtype."""
    low, high = limits(space)
    held = (low <= actions) & (actions <= high) & np.isfinite(actions)
    if space.dtype.kind != "f":
        held &= actions == np.round(actions)
    return ~held.all(axis=tuple(range(1, held.ndim)))


def refuse_bad_nominals(space: Any, nominals: NDArray[Any], rows: NDArray[np.intp], count: int) -> None:
    """Raise unless each action is finite and, if the space is discrete, one of its own."""
    continuous = space.dtype.kind == "f"
    bad = ~np.isfinite(nominals).all(axis=tuple(range(1, nominals.ndim))) if continuous else outside(space, nominals)
    if bad.any():
        place, value = f" in row {rows[bad.argmax()]}" * (count > 1), nominals[bad.argmax()].tolist()
        fault = "holds a NaN or an infinity. It must be finite" if continuous else f"is not in {space}"
        raise InputError(f"the nominal action{place} is {value}, which {fault}.")


def random_action(
    space: Any, low: NDArray[Any], high: NDArray[Any], rng: np.random.Generator, extreme: bool
) -> NDArray[Any]:
    """Return an action within flat limits, or one of a discrete space. An `extreme` one is often on the limits."""
    if isinstance(space, DISCRETE):
        least, most = limits(space)
        return np.asarray(rng.integers(least, most, endpoint=True))
    low = np.where(np.isfinite(low), low, np.minimum(high, 1.0) - 2.0)
    high = np.where(np.isfinite(high), high, np.maximum(low, -1.0) + 2.0)
    share = np.clip(rng.uniform(-1, 2, len(low)), 0, 1) if extreme else rng.random(len(low))
    action = (low + share * (high - low)).reshape(space.shape)
    return action if space.dtype.kind == "f" else action.round()


class Choices:
    """The actions of a discrete space, numbered from 0 in the order of `itertools.product`."""

    def __init__(self, space: Any) -> None:
        low, high = limits(space)
        self.space, self._low, self.sizes = space, low.ravel(), tuple((high - low + 1).ravel().tolist())
        self.count = math.prod(self.sizes)

    def numbers(self, actions: NDArray[Any]) -> Any:
        """Return the number of each of a batch of actions."""
        digits = actions.reshape(len(actions), len(self.sizes)).astype(np.int64) - self._low
        return np.ravel_multi_index(tuple(digits.T), self.sizes)

    def actions(self, numbers: Any) -> NDArray[Any]:
        """Return the action of each number."""
        values = np.column_stack(np.unravel_index(numbers, self.sizes)) + self._low
        return values.reshape(len(values), *self.space.shape).astype(self.space.dtype)

    def masks(self, allowed: NDArray[np.bool_]) -> NDArray[np.bool_]:
        """Turn a flag for each number into sb3-contrib's masks: a flag for each value of each entry in turn."""
        grid, axes = allowed.reshape(len(allowed), *self.sizes), set(range(1, 1 + len(self.sizes)))
        return np.hstack([grid.any(axis=tuple(axes - {axis})) for axis in sorted(axes)])


def read_table(space: Any, table: Any, inputs: tuple[str, ...]) -> NDArray[np.float64]:
    """Return the option `actions` with a row for each action's number. `inputs` names the columns, if it can."""
    if not isinstance(space, DISCRETE):
        raise InputError(f"actions: the table is for a discrete action space, not for {space}. Leave it out.")
    choices = Choices(space)
    if choices.count > MAX_ACTIONS:
        raise InputError(
            f"actions: {space} has {choices.count:,} actions, and a table holds at most {MAX_ACTIONS:,}. Give the "
            "environment fewer, or a Box."
        )
    if callable(table):
        table = [np.ravel(table(action)) for action in choices.actions(np.arange(choices.count))]
    try:
        values = as_floats(table, "actions")
    except InputError:
        values = np.empty(0)
    width = len(inputs) or max(values.size // choices.count, 1)
    shapes = [(choices.count, width), (*choices.sizes, width), *[(choices.count,), choices.sizes] * (width == 1)]
    if values.shape not in shapes or not np.isfinite(values).all():
        raise InputError(f"actions: {quoted(table)} does not fit {space}. {table_advice(space, inputs)}")
    rows = values.reshape(choices.count, width).copy()
    rows.flags.writeable = False
    return rows


def table_for(shield: Any, space: Any, given: Any) -> NDArray[np.float64] | None:
    """Return the table that was `given`, or else for a discrete space the shield's own `actions`, if it has any."""
    if given is None and isinstance(space, DISCRETE):
        given = getattr(shield, "actions", None)
    return None if given is None else read_table(space, given, tuple(getattr(shield, "inputs", ())))


def table_advice(space: Any, inputs: tuple[str, ...]) -> str:
    """Return the sentence that shows a right table for a discrete space."""
    count, width = Choices(space).count, len(inputs) or 1
    values = np.linspace(-1, 1, min(count, MAX_ACTIONS)).round(3).tolist()
    rows = [f"[{', '.join([f'{value:g}'] * width)}]" for value in values]
    example = ", ".join(rows if count <= 9 else [*rows[:2], "...", rows[-1]])
    order = "" if isinstance(space, gym.spaces.Discrete) else ", with the last entry counting fastest"
    return (
        f"Give the input{f' ({listed(inputs)})' * bool(inputs)} that each of its {count:,} actions applies{order}, "
        f"as in actions=[{example}]."
    )
