"""`ShieldWrapper`: every action of one environment goes through the shield."""

from typing import Any, SupportsFloat

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray

from safe_shield.errors import InputError
from safe_shield.filters.ledger import ONLY_ROW, entry_of
from safe_shield.filters.protocol import SafetyFilter
from safe_shield.moved import forwarder
from safe_shield.wrappers import released
from safe_shield.wrappers.options import Options, Shielded
from safe_shield.wrappers.site import LiveSite, is_costly
from safe_shield.wrappers.spec import explained
from safe_shield.wrappers.stack import refuse_misplaced_wrappers
from safe_shield.wrappers.state import StateFn, explain_step_error

__getattr__ = forwarder(__name__)


class _Episode:
    """What a step works with. A wrapper's own attributes are slow to read and assign, since they may be forwarded."""

    def __init__(self, wrapper: "ShieldWrapper") -> None:
        self.site, self.ledger, self.options = wrapper._site, wrapper._ledger, wrapper._options
        self.plain_return, self.unsafe_steps = 0.0, 0


class ShieldWrapper(Shielded, gym.Wrapper[Any, Any, Any, Any], gym.utils.RecordConstructorArgs):
    """Filter each action before the environment sees it, and report what happened in `info["shield"]`.

    That dictionary has `action`, `nominal`, `status`, `safe`, `intervened`, `correction`, `barrier`, `violation` and
    the shield's extras. `info["cost"]` is the environment's own, or else 1.0 on a violation. An episode's last step
    carries `info["shield_episode"]`. `on_infeasible`, `safe_reset` and `correction_penalty` may be assigned later.

    Args:
        env: An environment with discrete actions or a `Box` of them, which is taken as the actuator's limits.
        shield: A `Shield`, or any other `SafetyFilter`. The default is `env.unwrapped.shield`.
        state_fn: `state_fn(unwrapped_env, observation)` returns the state. The default is `env.unwrapped.state`, or
            else the environment's own flat observation.
        dt: How long the environment holds an action. The default is `env.unwrapped.dt`.
        step_check: Whether to check the held step. Without it this is the paper's filter, which is not safe.
        on_infeasible: When no allowed action is safe: "warn" once, "raise" before stepping, or "ignore".
        safe_reset: Whether to draw again until the start is safe. An explicit `options["state"]` is left alone.
        correction_penalty: w, to take w·|action − nominal|² from the reward.
        escape_deadlock: Whether to slide off a boundary equilibrium, letting V rise meanwhile.
        actions: For discrete actions, the input that each applies: a table, or a function of the action.
        delay: The number of steps before the environment applies an action. It declares a delay, and adds none.
        substeps: The number of the integrator's steps in one step of length `dt`, as with frame skip.
        initial_action: What the environment applies until the first action arrives. The default is a zero input.

    Example:
        >>> import gymnasium as gym, safe_shield
        >>> env = safe_shield.ShieldWrapper(gym.make("SafeShield/Linear-v0"))
        >>> _ = env.reset(options={"state": [3, 3]})
        >>> env.step([0, 0])[4]["shield"]["action"].tolist()
        [-4.5, -4.5]
    """

    def __init__(
        self,
        env: gym.Env[Any, Any],
        shield: SafetyFilter | None = None,
        *,
        state_fn: StateFn | None = None,
        dt: float | None = None,
        step_check: bool = True,
        on_infeasible: str = "warn",
        safe_reset: bool = False,
        correction_penalty: float = 0.0,
        escape_deadlock: bool = False,
        actions: Any = None,
        delay: int = 0,
        substeps: int = 1,
        initial_action: Any = None,
    ) -> None:
        if not isinstance(env, gym.Env):
            fix = "Call ShieldWrapper(gym.make(ID), shield)."
            if hasattr(env, "num_envs"):
                fix = "Vector environments take VectorShieldWrapper."
            raise InputError(f"env must be a gymnasium.Env, not {type(env).__name__}. {fix}")
        options: dict[str, Any] = {
            "shield": shield,
            "state_fn": state_fn,
            "dt": dt,
            "step_check": step_check,
            "on_infeasible": on_infeasible,
            "safe_reset": safe_reset,
            "correction_penalty": correction_penalty,
            "escape_deadlock": escape_deadlock,
            "actions": actions,
            "delay": delay,
            "substeps": substeps,
            "initial_action": initial_action,
        }
        # A state_fn may hold a connection or a lock, which cannot be copied.
        gym.utils.RecordConstructorArgs.__init__(self, **options, _disable_deepcopy=True)
        gym.Wrapper.__init__(self, env)
        given = Options(**options)
        refuse_misplaced_wrappers(env, given.declared)
        self._site = site = LiveSite(env)
        names = self._read_options(given, site.watch.shield)
        self._bind(site.watch.facts(), count=1, rounded_states=site.follow(names, state_fn), visit=site.visit)
        self._episode: _Episode | None = None

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        """Start an episode, from a safe state if `safe_reset` is on."""
        self._episode, ledger, safely = None, self._ledger, self._options.safe_reset
        result = self._site.draw_start(seed, options, safely, lambda state: ledger.begin(state, ONLY_ROW, safely)[0])
        ledger.clear(ONLY_ROW)
        self._episode = _Episode(self)
        return result

    def read_state(self) -> Any:
        """Return the state as the shield would read it now."""
        if self._episode is None:
            raise gym.error.ResetNeeded("Call reset first.")
        return np.array(self._site.reader.now(), dtype=np.float64)

    @property
    def _safe_start(self) -> bool:
        return bool(self._ledger.safe_starts[0])

    def read_barriers(self) -> NDArray[np.float64]:
        """Return the barriers' values now."""
        return np.ravel(self._ledger.bound.barriers(self.read_state()[None], np.arange(1))).astype(np.float64)

    def action_masks(self) -> NDArray[np.bool_]:
        """Return which discrete actions the shield would let through now, as sb3-contrib's MaskablePPO takes them."""
        state = self.read_state()
        if self._site.watch.changed():
            self._follow_changes(self._site.watch)
        return self._masks(state[None])[0]

    def step(self, action: Any) -> tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]:
        """Filter `action`, and step the environment with the result.

        After an error of the shield's, the environment has not been stepped. After one of its own or of `state_fn`, a
        shield that builds on earlier steps, as under a delay, needs a reset.
        """
        if (episode := self._episode) is None:
            raise gym.error.ResetNeeded("Call reset before step, and after a step that failed midway.")
        site, ledger = episode.site, episode.ledger
        if site.watch.changed():
            self._follow_changes(site.watch)
        executed = ledger.filter_one(site.reader.now(), action)
        try:
            site.last = observation, reward, terminated, truncated, info = site.env.step(executed)
            state = site.reader.after(observation)
        except BaseException as error:
            self._episode = None if ledger.remembers else episode
            if isinstance(error, ValueError | gym.error.Error):  # `checked_step`, without the cost of its call.
                explain_step_error(error)
            raise
        report = ledger.observe_one(state)

        unsafe = report["violation"]
        if "cost" in info:
            cost, info = info["cost"], {**info, "shield": report}
            unsafe = unsafe or (cost > 0 if type(cost) is float else is_costly(cost))
        else:
            info = {**info} if info else {}
            info["shield"], info["cost"] = report, report.get("cost", 1.0) if unsafe else 0.0
        if unsafe or episode.unsafe_steps:
            info["unsafe_steps"] = episode.unsafe_steps = episode.unsafe_steps + unsafe
        episode.plain_return += float(reward)
        if terminated or truncated:
            info["shield_episode"] = entry_of(ledger.summaries(np.array([episode.plain_return])), 0)
        if penalty := episode.options.correction_penalty:
            reward = float(reward) - penalty * report["correction"] ** 2
        return observation, reward, terminated, truncated, info

    @property
    def spec(self) -> Any:  # type: ignore[override]
        """The inner spec, with this wrapper and its present options."""
        return explained(super().spec)

    def set_wrapper_attr(self, name: str, value: Any, *, force: bool = True) -> bool:
        """Set an attribute where it would be set without this wrapper, or else one of the wrapper's own."""
        if name != "shield" and self._lower_has(name):
            self.env.set_wrapper_attr(name, value)
            self._site.watch.look_again()
            return True
        return super().set_wrapper_attr(name, value, force=force)

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "action_space" and "_ledger" in vars(self):
            self.env.action_space = value  # The shield reads the limits there.
            self._site.watch.look_again()
            return
        super().__setattr__(name, value)
        if name == "env" and "_ledger" in vars(self):
            refuse_misplaced_wrappers(value, self._options.declared)
            self._site.env = value

    def _adjust(self, name: str, value: Any) -> None:
        super()._adjust(name, value)
        self._saved_kwargs, self._cached_spec = self._saved_kwargs | {name: value}, None

    def __setstate__(self, saved: dict[str, Any]) -> None:
        if "_supervisor" not in saved:
            vars(self).update(saved)
            return
        ShieldWrapper.__init__(self, saved["env"], **saved["_saved_kwargs"])
        released.carry_over(self, saved)
        self._site.reader = saved["_reader"]
        if saved["_return"] is not None:
            self._episode = _Episode(self)
            self._episode.plain_return = saved["_return"]
