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
    """Put a shield between a policy and one Gymnasium environment.

    Each action goes through the shield before the environment sees it. The shield executes the nearest action that it
    finds to be safe, and reports what it did in `info["shield"]`: see `step`.

    The shield must be the last thing that touches the action. So put `RescaleAction`, `ClipAction`, `Autoreset` and
    frame skip outside this wrapper, and `TimeLimit` inside it, where `gym.make` puts it.

    `on_infeasible`, `safe_reset` and `correction_penalty` may be assigned later, and apply from the next call.
    Assigning any other option is an error. The wrapper can be pickled in mid-episode if its environment and `state_fn`
    can.

    Args:
        env: The environment. Its action space is a `Box`, or else `Discrete`, `MultiDiscrete` or `MultiBinary`. A `Box`
            is taken as the actuator's limits, together with the model's own, and no action outside it is ever sent.
        shield: A `Shield`, a `ReachabilityShield`, a `LookaheadShield`, or a `SafetyFilter` of your own. The default is
            `env.unwrapped.shield`.
        state_fn: A function `state_fn(unwrapped_env, observation)` that returns the model's state, of shape (n,). The
            default is `env.unwrapped.state` if that has n numbers, or else the unwrapped environment's own observation
            if that is flat and has n. A `LookaheadShield` reads no state, and refuses it.
        dt: How long the environment holds an action, in the model's unit of time. The default is `env.unwrapped.dt`. A
            `LookaheadShield` needs none.
        step_check: Whether to prove that the state stays safe for the whole time that the action is held. Without it, a
            `Shield` looks only at the instant at which the step begins, and the step can be unsafe.
        on_infeasible: What to do when no allowed action is found to be safe. `"warn"` warns once and `"ignore"` says
            nothing, and both execute the least unsafe action. `"raise"` raises `InfeasibleError` before the step.
        safe_reset: Whether to reset again until the start is safe, for up to 10,000 draws. The same seed gives the same
            start. A start that you give as `options["state"]` is never drawn again.
        correction_penalty: A weight w ≥ 0. Each reward is lowered by w times the squared norm of the shield's change to
            the action, which teaches an agent to ask for safe actions.
        escape_deadlock: Whether to slide the state sideways when it comes to rest against the edge of the safe set, as
            it does straight behind an obstacle. The Lyapunov function may rise meanwhile. It needs a `Shield`,
            `step_check` and continuous actions.
        actions: For discrete actions, the model's input that each one applies: a table of shape (number of actions, m),
            or a function from an action to its input. A table has at most 1,024 rows. If an action has several entries,
            there is a row for each combination, with the last entry counting fastest. A `LookaheadShield` needs none,
            and a `ReachabilityShield` that was solved with `actions` brings its own.
        delay: How many steps pass before the environment applies an action, up to 100. This describes the environment,
            and adds no delay to it.
        substeps: How many steps the environment's integrator takes for one action, as with frame skip, up to 256. `dt`
            is then the length of all of them together.
        initial_action: Under a `delay`, the action that the environment applies until the first one arrives. The
            default is a zero input.

    Raises:
        InputError: If an option is bad or is not one that this shield takes, if the shield does not fit the
            environment, or if a wrapper inside would change the action after it was checked.

    Examples:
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
        """Start an episode, from a safe state if `safe_reset` is on.

        Args:
            seed: The seed for the environment's first draw. Further draws go on from it.
            options: Passed on to the environment.

        Returns:
            The environment's observation and info.

        Raises:
            InputError: If the state cannot be found, or if `safe_reset` drew no safe start.
        """
        self._episode, ledger, safely = None, self._ledger, self._options.safe_reset
        result = self._site.draw_start(seed, options, safely, lambda state: ledger.begin(state, ONLY_ROW, safely)[0])
        ledger.clear(ONLY_ROW)
        self._episode = _Episode(self)
        return result

    def read_state(self) -> Any:
        """Return the state as the shield would read it now.

        Returns:
            An array of shape (n,). It is empty for a shield that reads no state.

        Raises:
            gymnasium.error.ResetNeeded: Before the first reset.
        """
        if self._episode is None:
            raise gym.error.ResetNeeded("Call reset first.")
        return np.array(self._site.reader.now(), dtype=np.float64)

    @property
    def _safe_start(self) -> bool:
        return bool(self._ledger.safe_starts[0])

    def read_barriers(self) -> NDArray[np.float64]:
        """Return the value of each barrier now.

        Returns:
            An array with an entry for each barrier. All are ≥ 0 at a safe state.
        """
        return np.ravel(self._ledger.bound.barriers(self.read_state()[None], np.arange(1))).astype(np.float64)

    def action_masks(self) -> NDArray[np.bool_]:
        """Return which discrete actions the shield would let through unchanged now.

        The masks also leave out what the environment's own `action_masks` does, unless nothing would be left. If an
        action has several entries, a value is allowed when some action that passes has it. So a combination of allowed
        values may still be corrected.

        Returns:
            Flags as sb3-contrib's `MaskablePPO` takes them. A `Discrete` space has one for each action. `MultiDiscrete`
                and `MultiBinary` have one for each value of each entry, side by side.

        Raises:
            InputError: If the actions are continuous.
        """
        state = self.read_state()
        if self._site.watch.changed():
            self._follow_changes(self._site.watch)
        return self._masks(state[None])[0]

    def step(self, action: Any) -> tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]:
        """Filter `action`, and step the environment with the result.

        Under every shield, `info["shield"]` is a new dictionary with these keys, and with the shield's own extras:

        - `action`, `nominal`: what was executed and what the policy asked for, as flat float64 arrays. With a table of
          `actions`, they hold the inputs.
        - `action_index`: for discrete actions, the executed action itself.
        - `intervened`, `correction`: whether the action was changed, and the norm of the change.
        - `status`: one of `safe_shield.filters.STATUSES`.
        - `safe`: whether the shield promised that this step is safe.
        - `barrier`: each barrier's value before the step.
        - `violation`: whether the state after the step is unsafe.

        `info["cost"]` is the environment's own if it reports one, and otherwise 1.0 on a violation and 0.0 elsewhere.
        From an episode's first violation or cost on, `info["unsafe_steps"]` counts such steps. An episode's last step
        has the episode's totals in `info["shield_episode"]`.

        After an error of the shield's, the environment has not been stepped. After an error of the environment's or of
        `state_fn`, a shield that builds on earlier steps, as it does under a delay, needs a reset.

        Args:
            action: What the policy asks for, as a list or an array in the shape of the action space. It is never
                changed in place.

        Returns:
            Gymnasium's observation, reward, terminated, truncated and info. The reward includes the
                `correction_penalty`.

        Raises:
            InputError: If the action or the state has a wrong shape, a NaN or an infinity.
            InfeasibleError: If no action is found to be safe, and `on_infeasible` is `"raise"`.
            SolverError: If the shield's solver gave no usable answer.
            gymnasium.error.ResetNeeded: Before the first reset.

        Warns:
            ShieldWarning: If no action is found to be safe, or if the step did not go as the model predicted.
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
        """The environment's `EnvSpec`, from which `gym.make` rebuilds this wrapper with its present options."""
        return explained(super().spec)

    def set_wrapper_attr(self, name: str, value: Any, *, force: bool = True) -> bool:
        """Set an attribute where it would be set without this wrapper, or else one of the wrapper's own options.

        Call it on the outermost wrapper to reach a shield that lies under others. If the environment has an attribute
        with the name of an option, the environment's is meant.

        Args:
            name: The attribute, such as `"correction_penalty"`.
            value: Its new value.
            force: Whether to create the attribute on this wrapper if nothing has it.

        Returns:
            Whether the attribute was set.

        Raises:
            InputError: If `name` is an option that cannot be changed, or the value is bad.
        """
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
