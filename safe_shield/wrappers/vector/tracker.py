"""Follow the episodes of a vector environment through its autoresets, and keep their starts safe."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode
from numpy.typing import NDArray

from safe_shield.errors import InputError
from safe_shield.filters import Shield
from safe_shield.wrappers.infos import Mask, merge
from safe_shield.wrappers.setup import layers
from safe_shield.wrappers.state import MAX_DRAWS, StateFn, checked_step, no_safe_start
from safe_shield.wrappers.vector.sources import NativeSource, SubEnvSource

_NO_MASK = (
    'this environment does not declare that it can reset single rows. If it honours options["reset_mask"], set '
    'metadata["reset_mask"] = True; otherwise build it with vectorization_mode="sync".'
)


class Tracker(gym.vector.VectorWrapper):
    """Sits directly on the unwrapped environment, so that wrappers above it see only the starts that count.

    Attributes:
        resetting: The rows whose next step is an autoreset, which ignores the action.
        idle: The rows that the last step reset and did not step.
        began: The rows in which the last call started an episode.
        reached: The states at the end of the last step, before any autoreset.
    """

    def __init__(self, unwrapped: gym.vector.VectorEnv, state_fn: StateFn | None) -> None:
        super().__init__(unwrapped)
        self.mode = _autoreset_mode(unwrapped)
        self.source: SubEnvSource | NativeSource = (
            SubEnvSource(unwrapped, state_fn)
            if isinstance(unwrapped, gym.vector.SyncVectorEnv | gym.vector.AsyncVectorEnv)
            else NativeSource(unwrapped, state_fn, self.mode)
        )
        self._nobody = np.zeros(self.num_envs, dtype=bool)
        self.resetting = self.idle = self.began = self._nobody
        self.reached: NDArray[Any] = np.empty(0)
        self._safe_for: Shield | None = None

    def attach(self, env: gym.vector.VectorEnv, shield: Shield, safe_reset: bool) -> gym.vector.VectorEnv:
        """Take the place below the wrappers of `env`, and return what to step and reset from now on."""
        if safe_reset and not self.source.takes_mask:
            raise InputError(f"safe_reset cannot cover the autoresets: {_NO_MASK}")
        self._safe_for = shield if safe_reset else None
        self.source.follow(shield.system.states)
        wrappers = [layer for layer in layers(env) if not isinstance(layer, Tracker)]
        if not wrappers:
            return self
        wrappers[-1].env = self
        return env

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        """Reset all environments, or those of `options["reset_mask"]`."""
        rest = dict(options or {})
        mask = rest.pop("reset_mask", None)
        rows = ~self._nobody if mask is None else checked_mask(mask, self.num_envs)
        if not (self.source.takes_mask or rows.all()):
            raise InputError(f"reset_mask: {_NO_MASK}")
        if not (self.reached.size or rows.all()):
            raise gym.error.ResetNeeded("Reset all environments once before you reset some of them.")
        observation, infos = self.env.reset(seed=seed, options=None if options is None else dict(options))
        self.reached = self.source.read(observation, after_reset=True)
        self.began, self.resetting = rows, self.resetting & ~rows
        if self._safe_for is not None and rest.get("state") is None:
            observation = self._redraw(self._safe_for, rows, self.reached, observation, infos, rest)
        return observation, infos

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        """Step all environments."""
        source, same_step = self.source, self.mode is AutoresetMode.SAME_STEP
        if same_step and isinstance(source, SubEnvSource):
            source.hold()
        observation, rewards, terminations, truncations, infos = checked_step(self.env.step, actions)
        self.reached = states = source.read(observation)
        self.idle = self.began = self.resetting if source.stepped is None else ~source.stepped
        if self.mode is AutoresetMode.NEXT_STEP:
            self.resetting = np.logical_or(terminations, truncations)
        elif same_step and np.count_nonzero(ended := np.logical_or(terminations, truncations)):
            self.began = ended
            if isinstance(source, SubEnvSource):
                self.reached = states.copy()
                observation, states = self._reset_rows(ended, infos, {})
            else:
                self.reached = source.final(observation, infos, ended, states)
        if self._safe_for is not None and np.count_nonzero(self.began):
            self.reached = self.reached.copy()
            observation = self._redraw(self._safe_for, self.began, states, observation, infos, {})
        return observation, rewards, terminations, truncations, infos

    def _reset_rows(self, rows: Mask, infos: dict[str, Any], options: dict[str, Any]) -> tuple[Any, NDArray[Any]]:
        observation, later = self.env.reset(options=options | {"reset_mask": rows.copy()})
        merge(infos, later, rows)
        return observation, self.source.read(observation)

    def _redraw(
        self,
        shield: Shield,
        rows: Mask,
        states: NDArray[Any],
        observation: Any,
        infos: dict[str, Any],
        options: dict[str, Any],
    ) -> Any:
        """Reset `rows` again until each starts safe. Return the observation then."""
        unsafe = rows.copy()
        for _ in range(MAX_DRAWS):
            unsafe[unsafe] = ~(shield.margin(states[unsafe]) >= 0)
            if not unsafe.any():
                return observation
            observation, states = self._reset_rows(unsafe, infos, options)
        raise no_safe_start()


def checked_mask(mask: Any, count: int) -> Mask:
    """Return a copy of `options["reset_mask"]`."""
    if not (isinstance(mask, np.ndarray) and mask.dtype == bool and mask.shape == (count,) and mask.any()):
        raise InputError(f"reset_mask must be a NumPy array of {count} booleans, at least one true; not {mask!r}.")
    return mask.copy()


def _autoreset_mode(env: gym.vector.VectorEnv) -> AutoresetMode:
    """Return the declared mode. A wrong guess would leave an action unchecked, so there is no default."""
    try:
        return AutoresetMode(getattr(env, "autoreset_mode", None) or env.metadata.get("autoreset_mode"))
    except ValueError:
        raise InputError(
            f'{env} does not say when it resets. Set its metadata["autoreset_mode"] to a gym.vector.AutoresetMode.'
        ) from None
