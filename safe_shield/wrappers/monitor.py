"""`SafetyMonitor`: an environment without the shield, started and judged as it would be with it."""

from typing import Any, SupportsFloat

import gymnasium as gym
import numpy as np

from safe_shield.filters import Shield
from safe_shield.wrappers.setup import checked_shield, require_bool
from safe_shield.wrappers.state import StateFn, StateReader, checked_step, reset_env


class SafetyMonitor(gym.Wrapper[Any, Any, Any, Any], gym.utils.RecordConstructorArgs):
    """Pass every action through, and set `info["cost"]` to 1.0 at an unsafe state unless the environment sets it.

    The arguments are those of `ShieldWrapper`.
    """

    def __init__(
        self,
        env: gym.Env[Any, Any],
        shield: Shield | None = None,
        *,
        state_fn: StateFn | None = None,
        safe_reset: bool = False,
    ) -> None:
        gym.utils.RecordConstructorArgs.__init__(
            self, shield=shield, state_fn=state_fn, safe_reset=safe_reset, _disable_deepcopy=True
        )
        gym.Wrapper.__init__(self, env)
        self.shield = checked_shield(getattr(env.unwrapped, "shield", None) if shield is None else shield)
        self._safe_reset = require_bool(safe_reset, "safe_reset")
        self._reader = StateReader(env, self.shield.system.states, state_fn)
        self._barriers = self.shield.system.evaluator(self.shield.barriers)

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        """Start an episode, from a safe state if `safe_reset` is on."""
        return reset_env(self.env, self._reader, self.shield if self._safe_reset else None, seed, options)[:2]

    def read_state(self) -> Any:
        """Return the state now."""
        return np.array(self._reader.now(), dtype=np.float64)

    def step(self, action: Any) -> tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]:
        """Step the environment, and judge where it ends."""
        observation, reward, terminated, truncated, info = checked_step(self.env.step, action)
        state = self._reader.after(observation)
        if "cost" not in info:
            info = {**info, "cost": 0.0 if (self._barriers(state) >= 0).all() else 1.0}
        return observation, reward, terminated, truncated, info
