"""What makes a step unsafe."""

import numbers
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from safe_shield.core.names import quoted
from safe_shield.errors import InputError
from safe_shield.filters.lookahead.formulas import Formulas, MissingNumberError, parse_formulas
from safe_shield.filters.lookahead.spaces import Observations, Vector

GUARDS_NOTHING = (
    "so it may guard against nothing. If the environment does not terminate when it fails, give a barrier. If you gave "
    "one, check its sign and units."
)

Barrier = str | Callable[[Any, Any, dict[str, Any]], float]


class Limits:
    """The barriers of a shield, ready to judge the steps of one kind of environment."""

    def __init__(self, barriers: Sequence[Barrier], observations: Observations, env: Any) -> None:
        texts = [barrier for barrier in barriers if isinstance(barrier, str)]
        self._functions = [(i, barrier) for i, barrier in enumerate(barriers) if not isinstance(barrier, str)]
        expressions = parse_formulas(texts, "barriers", inequality=True)
        self._formulas = Formulas(expressions, "barriers", observations, env) if texts else None

    def at_reset(self, env: Any, observation: Any, flat: Vector, info: dict[str, Any]) -> list[float] | None:
        """Return the value of each barrier, or None if one needs what only a step reports, such as a speed."""
        try:
            return self.margins(env, (observation, None, False, False, info), flat)
        except (MissingNumberError, KeyError):
            return None

    def margins(self, env: Any, step: tuple[Any, ...], flat: Vector) -> list[float]:
        """Return the value of each barrier after a step of the unwrapped `env`."""
        observation, reward, _, _, info = step
        values = [] if self._formulas is None else self._formulas(env, flat, info, reward)
        for i, function in self._functions:
            value = function(env, observation, info)
            if isinstance(value, np.ndarray) and value.size == 1:
                value = value.item()
            if isinstance(value, bool) or not isinstance(value, numbers.Real):  # False would count as 0, which is safe.
                raise InputError(
                    f"barriers[{i}] returned {quoted(value)}, but a barrier returns one number that is ≥ 0 when safe. "
                    "For a condition, return 1.0 if it holds and -1.0 if not."
                )
            values.insert(i, float(value))
        return values


def broken(margins: list[float], info: dict[str, Any]) -> bool:
    """Whether a barrier is below zero or the step had a cost. A NaN counts as either."""
    for margin in margins:
        if not margin >= 0:
            return True
    if "cost" not in info:
        return False
    cost = info["cost"]
    return not (cost <= 0 if type(cost) is float else np.all(np.less_equal(cost, 0)))
