"""Recorded steps of an environment."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from safe_shield.core.arrays import whole_turns

Array = NDArray[np.float64]


class Steps(NamedTuple):
    """One step a row, an episode after another.

    Attributes:
        before: The state as it was read before the step.
        action: The input that was sent.
        after: The state as it was read afterwards.
        age: How many steps of its episode came before.
    """

    before: Array
    action: Array
    after: Array
    age: NDArray[np.int64]

    def select(self, rows: Any) -> "Steps":
        """Return some of the steps."""
        return Steps(*(column[rows] for column in self))

    def kept(self, rows: NDArray[np.bool_]) -> "Steps":
        """Return some of the steps, with an episode beginning after each gap."""
        place = np.arange(len(rows))
        begins = (self.age == 0) | ~np.append(False, rows[:-1])
        return self._replace(age=place - np.maximum.accumulate(np.where(begins, place, 0))).select(rows)

    def delayed(self, delay: int, first: Array | float = 0.0) -> "Steps":
        """Return the steps with the input that acts in each, if that was sent `delay` steps earlier."""
        return self._replace(action=np.where((self.age >= delay)[:, None], np.roll(self.action, delay, axis=0), first))

    def unwrapped(self, angles: NDArray[np.bool_]) -> "Steps":
        """Return the steps with no jump where one of the states `angles` wraps around."""
        return self._replace(after=self.after - whole_turns(self.after - self.before, angles))

    def sample(self, count: int) -> "Steps":
        """Return at most `count` steps, evenly spread."""
        return self.select(slice(None, None, len(self.before) // count + 1))

    @property
    def motion_scale(self) -> Array:
        """How far each state typically moves in a step, so that states in different units can be compared."""
        scale = np.sqrt(np.mean((self.after - self.before) ** 2, axis=0))
        return np.where(scale > 0, scale, scale.max() or 1.0)

    @property
    def precision(self) -> type:
        """The type in which the environment seems to keep its state."""
        return np.float32 if np.mean((self.after == self.after.astype(np.float32)).all(axis=1)) > 0.9 else np.float64
