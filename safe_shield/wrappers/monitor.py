"""`SafetyMonitor`: an environment without the shield, started and judged as it would be with it."""

from typing import Any, SupportsFloat

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray

from safe_shield.core.arrays import require_bool, require_positive
from safe_shield.errors import InputError
from safe_shield.filters.actions import table_for
from safe_shield.filters.ledger import judge_step
from safe_shield.filters.protocol import Plant, SafetyFilter, checked_filter, declared
from safe_shield.filters.qp.binding import Timing
from safe_shield.wrappers.options import filter_options
from safe_shield.wrappers.passthrough import Forwarding
from safe_shield.wrappers.site import LiveSite, is_costly
from safe_shield.wrappers.spec import explained
from safe_shield.wrappers.state import StateFn, checked_step

_ROWS = np.arange(1)


class SafetyMonitor(Forwarding, gym.Wrapper[Any, Any, Any, Any], gym.utils.RecordConstructorArgs):
    """Pass every action through, and set `info["cost"]` to 1.0 at an unsafe state unless the environment sets it.

    The arguments are those of `ShieldWrapper`. The last five only matter for which starts are safe under a delay.
    """

    def __init__(
        self,
        env: gym.Env[Any, Any],
        shield: SafetyFilter | None = None,
        *,
        state_fn: StateFn | None = None,
        safe_reset: bool = False,
        dt: float | None = None,
        actions: Any = None,
        delay: int = 0,
        substeps: int = 1,
        initial_action: Any = None,
    ) -> None:
        timing = Timing(delay, substeps, initial_action).checked()._asdict()
        options = {"shield": shield, "state_fn": state_fn, "safe_reset": safe_reset, "dt": dt, "actions": actions}
        gym.utils.RecordConstructorArgs.__init__(self, **options, **timing, _disable_deepcopy=True)
        gym.Wrapper.__init__(self, env)
        self._site = site = LiveSite(env)
        self._shield = shield = checked_filter(site.watch.shield if shield is None else shield)
        self._safe_reset = require_bool(safe_reset, "safe_reset")
        self._safe_start, self._unsafe_steps = False, 0
        plant = Plant(
            count=1,
            action_space=env.action_space,
            dt=site.watch.facts().dt if dt is None else require_positive(dt, "dt"),
            table=table_for(shield, env.action_space, actions),
            rounded_states=site.follow(declared(shield, "states"), state_fn),
            shielded=False,
            visit=site.visit,
        )
        self._judge = shield.bind(plant, **filter_options(shield, **timing))

    @property
    def shield(self) -> Any:
        """The shield, whose barriers judge the steps."""
        return self._shield

    @property
    def spec(self) -> Any:  # type: ignore[override]
        """The inner spec, with this wrapper."""
        return explained(super().spec)

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "shield" or (name in vars(self).get("_saved_kwargs", ()) and not self._wrapped_has(name)):
            raise InputError(f"a monitor's {name} cannot be changed. Wrap its inner `env` anew, with the other {name}.")
        super().__setattr__(name, value)

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        """Start an episode, from a safe state if `safe_reset` is on."""
        self._unsafe_steps = 0
        return self._site.draw_start(seed, options, self._safe_reset, self._rejects)

    def _rejects(self, state: NDArray[Any]) -> bool:
        self._safe_start = bool(np.all(self._judge.begin(state, _ROWS)))
        return not self._safe_start

    def read_state(self) -> Any:
        """Return the state now."""
        return np.array(self._site.reader.now(), dtype=np.float64)

    def read_barriers(self) -> NDArray[np.float64]:
        """Return the barriers' values now."""
        return np.ravel(self._judge.barriers(self.read_state()[None], _ROWS)).astype(np.float64)

    def step(self, action: Any) -> tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]:
        """Step the environment, and judge where it ends."""
        site = self._site
        site.last = observation, reward, terminated, truncated, info = checked_step(self.env.step, action)
        outcome = judge_step(self._judge, site.reader.after(observation)[None], _ROWS)[0]
        violation = outcome["violation"].item()
        info = {"cost": float(outcome.get("cost", [violation])[0]), **info}
        if (unsafe := violation or is_costly(info["cost"])) or self._unsafe_steps:
            info["unsafe_steps"] = self._unsafe_steps = self._unsafe_steps + unsafe
        return observation, reward, terminated, truncated, info

    def __setstate__(self, saved: dict[str, Any]) -> None:
        if "_site" in saved:
            vars(self).update(saved)
        else:  # Release 0.1.0 wrote it.
            SafetyMonitor.__init__(self, saved["env"], **saved["_saved_kwargs"])
            self._site.reader = saved["_reader"]
