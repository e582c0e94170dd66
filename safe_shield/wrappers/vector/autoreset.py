"""Follow the episodes of a vector environment through its autoresets, and keep their starts safe."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode
from numpy.typing import NDArray

from safe_shield.errors import InputError
from safe_shield.filters.ledger import Ledger
from safe_shield.wrappers.infos import Mask, merge
from safe_shield.wrappers.options import Options
from safe_shield.wrappers.site import LiveSite
from safe_shield.wrappers.stack import layers
from safe_shield.wrappers.state import MAX_DRAWS, StateFn, checked_step, no_safe_start
from safe_shield.wrappers.vector.sources import NativeSource, SubEnvSource

_NO_MASK = (
    'this environment does not declare that it can reset single rows. If it honours options["reset_mask"], set '
    'metadata["reset_mask"] = True; otherwise build it with vectorization_mode="sync".'
)


class AutoresetTracker(gym.vector.VectorWrapper):
    """Sits directly on the unwrapped environment, so that wrappers above it see only the starts that count.

    It shows the filter the end of each step, and then each new start.

    Attributes:
        live: The rows whose next step takes the action. For the others it is an autoreset.
        stepped: The rows that the last step filtered and did not reset.
        began: The rows in which the last call started an episode.
        restarted: Whether the last step has any.
        filtered: Whether the coming step's actions have been through the filter.
    """

    _ledger: Ledger
    _options: Options

    def __init__(self, unwrapped: gym.vector.VectorEnv, state_fn: StateFn | None) -> None:
        super().__init__(unwrapped)
        self.mode = _autoreset_mode(unwrapped)
        self.source: SubEnvSource | NativeSource = (
            SubEnvSource(unwrapped, state_fn)
            if isinstance(unwrapped, gym.vector.SyncVectorEnv | gym.vector.AsyncVectorEnv)
            else NativeSource(unwrapped, state_fn, self.mode)
        )
        # The usual masks are known by their identity, which spares a step several calls of NumPy.
        self.everyone, self._nobody = np.ones(self.num_envs, dtype=bool), np.zeros(self.num_envs, dtype=bool)
        self.live = self.stepped = self.began = self.everyone
        self.filtered = self.started = self.restarted = False

    def attach(self, env: gym.vector.VectorEnv, ledger: Ledger, options: Options) -> gym.vector.VectorEnv:
        """Take the place below the wrappers of `env`, and return what to step and reset from now on."""
        self.allow(options.safe_reset)
        self._ledger, self._options = ledger, options
        wrappers = [layer for layer in layers(env) if not isinstance(layer, AutoresetTracker)]
        if not wrappers:
            return self
        wrappers[-1].env = self
        return env

    def allow(self, safe_reset: bool) -> None:
        """Raise if `safe_reset` is wanted, and cannot work."""
        if safe_reset and not self.source.takes_mask:
            raise InputError(f"safe_reset cannot cover the autoresets: {_NO_MASK}")

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        """Reset all environments, or those of `options["reset_mask"]`."""
        rest = dict(options or {})
        mask = rest.pop("reset_mask", None)
        rows = np.ones(self.num_envs, dtype=bool) if mask is None else checked_mask(mask, self.num_envs)
        if not (self.source.takes_mask or rows.all()):
            raise InputError(f"reset_mask: {_NO_MASK}")
        if not (self.started or rows.all()):
            raise gym.error.ResetNeeded("Reset all environments once before you reset some of them.")
        observation, infos = self.env.reset(seed=seed, options=None if options is None else dict(options))
        states = self.source.read(observation, after_reset=True)
        self.began, self.started = rows, True
        self.live = self.everyone if (live := self.live | rows).all() else live
        return self._begin(states, observation, infos, rest), infos

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        """Step all environments."""
        source, same_step = self.source, self.mode is AutoresetMode.SAME_STEP
        filtered, self.filtered = self.filtered, False
        if same_step and isinstance(source, SubEnvSource):
            source.subenvs.ask("hold")
        try:
            observation, rewards, terminations, truncations, infos = checked_step(self.env.step, actions)
            reached = states = source.read(observation)
        except BaseException:
            self.started = self.started and not self._ledger.remembers
            raise
        everyone, moved = self.everyone, self.live if source.stepped is None else source.stepped
        moved = everyone if source.stepped is not None and 0 not in moved.tobytes() else moved
        self.stepped = moved if self.live is everyone else self.live & moved
        self.began = self._nobody if moved is everyone else ~moved
        if same_step:
            self.began = np.logical_or(terminations, truncations)
        elif self.mode is AutoresetMode.NEXT_STEP:
            ended = np.logical_or(terminations, truncations)
            self.live = ~ended if np.count_nonzero(ended) else everyone
        restarted = self.began is not self._nobody and np.count_nonzero(self.began)
        self.restarted = bool(restarted)
        if same_step and restarted and isinstance(source, NativeSource):
            reached = source.final(observation, infos, self.began, states)
        if filtered:
            self._ledger.observe(reached, self.stepped)
        if same_step and restarted and isinstance(source, SubEnvSource):
            observation, states = self._reset_rows(self.began, infos, {})
        if restarted:
            observation = self._begin(states, observation, infos, {})
        return observation, rewards, terminations, truncations, infos

    def _reset_rows(self, rows: Mask, infos: dict[str, Any], options: dict[str, Any]) -> tuple[Any, NDArray[Any]]:
        observation, later = self.env.reset(options=options | {"reset_mask": rows.copy()})
        merge(infos, later, rows)
        return observation, self.source.read(observation)

    def _begin(self, states: NDArray[Any], observation: Any, infos: dict[str, Any], options: dict[str, Any]) -> Any:
        """Show the filter the new starts, and with `safe_reset` draw the unsafe ones again. Return the observation."""
        rows, safely = self.began, self._options.safe_reset and options.get("state") is None
        for _ in range(MAX_DRAWS):
            if not np.count_nonzero(rows := self._ledger.begin(states, rows, safely)):
                return observation
            if isinstance(self.source, SubEnvSource):
                self.source.visit(LiveSite.forget_start, np.flatnonzero(rows))
            observation, states = self._reset_rows(rows, infos, options)
        raise no_safe_start()

    def __del__(self) -> None:
        """Leave the environment open. In Gymnasium 1.1, a vector wrapper that is dropped closes it."""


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
