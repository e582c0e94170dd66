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
    """Count an environment's unsafe steps by a shield's barriers, without changing any action.

    Use it in place of `ShieldWrapper` for the unshielded side of a comparison. Most environments know nothing of your
    limits, so a run without the shield would not say when it broke them. The monitor judges the state at the end of
    each step as `ShieldWrapper` does, and with `safe_reset` it draws the same starts. **It keeps nothing safe.**

    It reports in `info["cost"]`, which is what `ShieldCallback` needs in order to count violations. There is no
    `info["shield"]`, since nothing is filtered. `safe_shield.envs.make(config, shielded=False)` puts a monitor on a
    config's environment. For a vector environment, put one on each sub-environment.

    Give it the arguments that you would give `ShieldWrapper`. The last five matter only under a `delay`, where a start
    is safe only if the steps before the first action arrives are safe too. None can be assigned later.

    Args:
        env: One Gymnasium environment.
        shield: The shield, of any kind, whose barriers say what is unsafe. The default is `env.unwrapped.shield`.
        state_fn: A function `state_fn(unwrapped_env, observation)` that returns the model's state. The default finds it
            as `ShieldWrapper` does.
        safe_reset: Whether to reset again until the start is one that the shield could keep safe.
        dt: How long the environment holds an action. The default is `env.unwrapped.dt`.
        actions: For discrete actions, the model's input that each one applies.
        delay: How many steps pass before the environment applies an action.
        substeps: How many steps the environment's integrator takes for one action.
        initial_action: What the environment applies until the first action arrives. The default is a zero input.

    Raises:
        InputError: If there is no shield, or an option is bad.

    Examples:
        Full torque throws the pendulum out of its safe set. The monitor lets that happen, and reports it.

        >>> import gymnasium as gym
        >>> from safe_shield import Shield
        >>> from safe_shield.wrappers import SafetyMonitor
        >>> env = SafetyMonitor(gym.make("Pendulum-v1"), Shield.from_config("pendulum"), safe_reset=True)
        >>> _ = env.reset(seed=0)
        >>> costs = [env.step([2.0])[4]["cost"] for _ in range(15)]
        >>> costs[-1]
        1.0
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
        self._safe_start = False
        self._unsafe_steps = 0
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
        """The environment's `EnvSpec`, from which `gym.make` rebuilds this monitor."""
        return explained(super().spec)

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "shield" or (name in vars(self).get("_saved_kwargs", ()) and not self._wrapped_has(name)):
            raise InputError(f"a monitor's {name} cannot be changed. Wrap its inner `env` anew, with the other {name}.")
        super().__setattr__(name, value)

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        """Start an episode, from a safe state if `safe_reset` is on.

        Args:
            seed: The seed for the environment's first draw. Further draws go on from it.
            options: Passed on to the environment.

        Returns:
            The environment's observation and info.

        Raises:
            InputError: If the state cannot be found, or if `safe_reset` drew no safe start.
        """
        self._unsafe_steps = 0
        return self._site.draw_start(seed, options, self._safe_reset, self._rejects)

    def _rejects(self, state: NDArray[Any]) -> bool:
        self._safe_start = bool(np.all(self._judge.begin(state, _ROWS)))
        return not self._safe_start

    def read_state(self) -> Any:
        """Return the state now, as an array of shape (n,)."""
        return np.array(self._site.reader.now(), dtype=np.float64)

    def read_barriers(self) -> NDArray[np.float64]:
        """Return an array with the value of each barrier now. All are ≥ 0 at a safe state."""
        return np.ravel(self._judge.barriers(self.read_state()[None], _ROWS)).astype(np.float64)

    def step(self, action: Any) -> tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]:
        """Step the environment, and judge the state in which it ends.

        `info["cost"]` is the environment's own if it reports one, and otherwise 1.0 on a violation and 0.0 elsewhere. A
        fall costs a `LookaheadShield`'s `termination_cost`. From an episode's first violation or cost on,
        `info["unsafe_steps"]` counts such steps.

        Args:
            action: What to execute. It reaches the environment unchanged.

        Returns:
            Gymnasium's observation, reward, terminated, truncated and info.
        """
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
