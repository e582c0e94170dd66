"""Find the model's state in an environment."""

import copy
import inspect
import re
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike, NDArray

from safe_shield.core.arrays import as_floats
from safe_shield.errors import InputError
from safe_shield.wrappers.passthrough import Passthrough
from safe_shield.wrappers.stack import layers

StateFn = Callable[[Any, Any], ArrayLike]
MAX_DRAWS = 10_000
_TRANSPARENT = (gym.wrappers.TimeLimit, gym.wrappers.OrderEnforcing, gym.wrappers.PassiveEnvChecker)
_IRREVERSIBLE = (gym.wrappers.NormalizeObservation, gym.wrappers.DelayObservation)
_NO_STATE, _ARRAY, _DOUBLE = np.empty(0), np.ndarray, np.dtype(np.float64)
_TOO_MANY = re.compile(r"too many values to unpack \(expected 5|five element tuple, actual number of elements \w+: 6")
_TOO_FEW = "not enough values to unpack (expected 5, got 4"
_FOUR_VALUES = (
    "step returned four values, as the old Gym did. Return observation, reward, terminated, truncated and info."
)
_SIX_VALUES = (
    "step returned six values, as Safety-Gymnasium does. Convert the environment first, with "
    "safety_gymnasium.wrappers.SafetyGymnasium2Gymnasium, which moves the cost to info['cost']."
)


class _Tap(Passthrough):
    """Keeps the last observation of an environment from the wrappers above, which may change it."""

    def reset(self, **options: Any) -> Any:
        return self._keep(self.env.reset(**options))

    def step(self, action: Any) -> Any:
        return self._keep(self.env.step(action))

    def _keep(self, result: Any) -> Any:
        vars(self)["_tapped"] = copied(result[0])
        return result


def copied(observation: Any) -> Any:
    return observation.copy() if type(observation) is np.ndarray else copy.deepcopy(observation)


def _tap_below(layer: gym.Wrapper[Any, Any, Any, Any]) -> _Tap:
    if isinstance(layer, _Tap):
        return layer
    if not isinstance(layer.env, _Tap):
        layer.env = _Tap(layer.env)
    return layer.env


def tap_for_state_fn(env: gym.Env[Any, Any]) -> _Tap | None:
    """Tap the observation before any running normalisation or delay, which no `state_fn` could undo."""
    stack = list(layers(env))
    if not (found := [i for i, layer in enumerate(stack) if isinstance(layer, _IRREVERSIBLE)]):
        return None
    above = [layer for layer in stack[: found[-1]] if not isinstance(layer, _IRREVERSIBLE)]
    if isinstance(stack[found[-1]], gym.wrappers.DelayObservation) and any(
        isinstance(layer, gym.ObservationWrapper) or layer.observation_space != layer.env.observation_space
        for layer in above
    ):
        raise InputError(
            "DelayObservation gives state_fn an old state. Put it outside: DelayObservation(ShieldWrapper(env), ...)."
        )
    return _tap_below(stack[found[-1]])


def check_state_fn(state_fn: Any) -> None:
    """Raise unless `state_fn` is a function of two arguments, or None."""
    if not (state_fn is None or (callable(state_fn) and _takes_two(state_fn))):
        raise InputError(f"state_fn must be a function of (unwrapped_env, observation), not {state_fn!r}.")


def _takes_two(function: Any) -> bool:
    try:
        inspect.signature(function, follow_wrapped=False).bind(None, None)
    except (TypeError, ValueError) as error:
        return isinstance(error, ValueError)  # A compiled function may have no signature.
    return True


def cannot_find_state(names: tuple[str, ...], space: gym.Space[Any]) -> InputError:
    """Return the error that asks for a `state_fn`."""
    return InputError(
        f"cannot find the state ({', '.join(names)}): the environment has no attribute `state` of that size, and its "
        f"observation is {space}. Pass state_fn=lambda env, observation: ..., which returns it."
    )


def may_be_rounded(space: gym.Space[Any], shape: tuple[int, ...] | None) -> bool:
    """Return whether a state that goes with observations from `space` may have passed through float32.

    `shape` is the state's, or None if a `state_fn` makes it. Its dtype does not tell: a `state_fn` may widen what it
    is given, and MountainCarContinuous starts in float64 and steps in float32.
    """
    if shape is None and isinstance(space, gym.spaces.Dict | gym.spaces.Tuple):
        parts = space.values() if isinstance(space, gym.spaces.Dict) else space
        return any(may_be_rounded(part, None) for part in parts)
    return space.dtype == np.float32 and shape in (None, space.shape)


class StateReader:
    """Reads the state: from `state_fn`, else `env.unwrapped.state`, else the environment's own flat observation."""

    def __init__(self, env: gym.Env[Any, Any], names: tuple[str, ...], state_fn: StateFn | None) -> None:
        check_state_fn(state_fn)
        self._raw, self._state_fn, self._names = env.unwrapped, state_fn, names
        self._shape = (len(names),)
        space = self._raw.observation_space
        self._observable = isinstance(space, gym.spaces.Box) and space.shape == self._shape
        self._tap: _Tap | None = None
        self._has_attribute = False
        self._observation: Any = None
        wrappers = list(layers(env))
        if state_fn is not None:
            self._tap = tap_for_state_fn(env)
        elif self._observable and any(type(layer) not in _TRANSPARENT for layer in wrappers):
            self._observable = not self._attribute_fits()  # Without a tap, the observation is never the state.
            self._tap = _tap_below(wrappers[-1]) if self._observable else None
        self.rounded = (
            may_be_rounded(space, self._shape)
            if state_fn is None
            else may_be_rounded((self._tap or env).observation_space, None)
        )

    def _attribute_fits(self) -> bool:
        state = getattr(self._raw, "state", None)
        if isinstance(state, list | tuple):
            return len(state) == len(self._names) and all(np.ndim(value) == 0 for value in state)
        return isinstance(state, np.ndarray) and state.shape == self._shape

    def begin(self, observation: Any) -> NDArray[Any]:
        """Return the state after a reset."""
        self._has_attribute = self._state_fn is None and self._attribute_fits()
        if self._names and not (self._state_fn or self._has_attribute or self._observable):
            raise cannot_find_state(self._names, self._raw.observation_space)
        return self.after(observation)

    def after(self, observation: Any) -> NDArray[Any]:
        """Return the state after a step."""
        if self._has_attribute:  # `now`, without the cost of its call.
            state = self._raw.state  # type: ignore[attr-defined]
            if type(state) is _ARRAY and state.dtype is _DOUBLE and state.shape == self._shape:
                return state
        elif self._names:
            self._observation = copied(observation) if self._tap is None else self._tap._tapped
        return self.now()

    def now(self) -> NDArray[Any]:
        """Return the state afresh, since the user may have set it between two steps."""
        if self._has_attribute:
            state = self._raw.state  # type: ignore[attr-defined]
        elif not self._names:
            return _NO_STATE
        else:
            state = self._observation if self._state_fn is None else self._state_fn(self._raw, self._observation)
        if type(state) is _ARRAY and state.shape == self._shape and (state.dtype is _DOUBLE or state.dtype.kind == "f"):
            return state
        checked = as_floats(state, "the state")
        if checked.shape != self._shape:
            raise InputError(
                f"the state has shape {checked.shape}, but the system's states are {', '.join(self._names)}."
            )
        single = isinstance(state, list | tuple) and any(isinstance(value, np.float32) for value in state)
        return checked.astype(np.float32) if single and (checked == checked.astype(np.float32)).all() else checked


def no_safe_start() -> InputError:
    """Return the error for a safe reset that has run out of draws."""
    return InputError(
        f"safe_reset: none of {MAX_DRAWS:,} starts was safe. Check the barriers' signs, or let the environment start "
        "inside them."
    )


def checked_step(step: Callable[[Any], Any], action: Any) -> tuple[Any, ...]:
    """Return `step(action)`, which must be Gymnasium's five values."""
    try:
        observation, reward, terminated, truncated, info = step(action)
    except (ValueError, gym.error.Error) as error:
        explain_step_error(error)
        raise
    return observation, reward, terminated, truncated, info


def explain_step_error(error: Exception) -> None:
    """Raise a clearer error if this one says that `step` did not return five values, to us or to a wrapper between."""
    if _TOO_MANY.search(str(error)):
        raise InputError(_SIX_VALUES) from error
    if _TOO_FEW in str(error):
        raise InputError(_FOUR_VALUES) from error
