"""`ShieldWrapper`: every action of one environment goes through the shield."""

from typing import Any, SupportsFloat

import gymnasium as gym
import numpy as np

from safe_shield.core.arrays import as_floats
from safe_shield.errors import InputError
from safe_shield.filters import EQUILIBRIA, STATUSES, Shield
from safe_shield.filters.qp.kernel.records import REGIONS
from safe_shield.wrappers.setup import Shielded, read_settings, refuse_misplaced_wrappers, require_bool
from safe_shield.wrappers.state import StateFn, StateReader, explain_step_error, reset_env
from safe_shield.wrappers.supervisor import Supervisor


class ShieldWrapper(Shielded, gym.Wrapper[Any, Any, Any, Any], gym.utils.RecordConstructorArgs):
    """Filter each action before the environment sees it, and report what happened in `info["shield"]`.

    That dictionary has the fields of `FilterResult`, and `violation`, `equilibrium` and `model_error`. `info["cost"]`
    is the environment's own, or else 1.0 on a violation. An episode's last step carries `info["shield_episode"]`.

    Args:
        env: An environment with a float `Box` of actions, which is taken as the actuator's limits.
        shield: The default is `env.unwrapped.shield`.
        state_fn: `state_fn(unwrapped_env, observation)` returns the state. The default is `env.unwrapped.state`, or
            else the environment's own flat observation.
        dt: How long the environment holds an action. The default is `env.unwrapped.dt`.
        step_check: Whether to check the held step. Without it this is the paper's filter, which is not safe.
        on_infeasible: When no allowed action is safe: "warn" once, "raise" before stepping, or "ignore".
        safe_reset: Whether to draw again until the start is safe. An explicit `options["state"]` is left alone.
        correction_penalty: w, to take w·|action − nominal|² from the reward.
        escape_deadlock: Whether to slide off a boundary equilibrium, letting V rise meanwhile.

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
        shield: Shield | None = None,
        *,
        state_fn: StateFn | None = None,
        dt: float | None = None,
        step_check: bool = True,
        on_infeasible: str = "warn",
        safe_reset: bool = False,
        correction_penalty: float = 0.0,
        escape_deadlock: bool = False,
    ) -> None:
        if not isinstance(env, gym.Env):
            fix = "Call ShieldWrapper(gym.make(ID), shield)."
            if hasattr(env, "num_envs"):
                fix = "Vector environments take VectorShieldWrapper."
            raise InputError(f"env must be a gymnasium.Env, not {type(env).__name__}. {fix}")
        gym.utils.RecordConstructorArgs.__init__(
            self,
            shield=shield,
            state_fn=state_fn,
            dt=dt,
            step_check=step_check,
            on_infeasible=on_infeasible,
            safe_reset=safe_reset,
            correction_penalty=correction_penalty,
            escape_deadlock=escape_deadlock,
            _disable_deepcopy=True,  # A state_fn may hold a connection or a lock.
        )
        gym.Wrapper.__init__(self, env)
        self._settings = settings = read_settings(
            getattr(env.unwrapped, "shield", None) if shield is None else shield,
            env.action_space,
            getattr(env.unwrapped, "dt", None) if dt is None else dt,
            step_check,
            on_infeasible,
            correction_penalty,
            escape_deadlock,
        )
        refuse_misplaced_wrappers(env)
        self._safe_reset, self._penalty = require_bool(safe_reset, "safe_reset"), settings.correction_penalty
        self._reader = StateReader(env, self.shield.system.states, state_fn)
        self._supervisor = Supervisor(settings, 1)
        self._views = _Views(self._supervisor, env.action_space)
        self._return: float | None = None

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        """Start an episode, from a safe state if `safe_reset` is on."""
        self._return = None
        observation, info, state = reset_env(
            self.env, self._reader, self.shield if self._safe_reset else None, seed, options
        )
        self._supervisor.begin(0, np.float32 if self._reader.rounded else state.dtype)
        self._return = 0.0
        return observation, info

    def read_state(self) -> Any:
        """Return the state that the shield would filter at now."""
        if self._return is None:
            raise gym.error.ResetNeeded("Call reset before read_state.")
        return np.array(self._reader.now(), dtype=np.float64)

    def step(self, action: Any) -> tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]:
        """Filter `action`, and step the environment with the result. After an error, it has not been stepped."""
        views, supervisor, reader = self._views, self._supervisor, self._reader
        if self._return is None:
            raise gym.error.ResetNeeded("Call reset before step.")
        if not (type(action) is np.ndarray and action.shape == views.shape and action.dtype.kind == "f"):
            action = as_floats(action, "the action")
            if action.shape != views.shape:
                raise InputError(f"the action has shape {action.shape}, but the action space has {views.shape}.")
        views.nominal[...] = action
        views.state[...] = reader.now()
        supervisor.filter()

        executed = views.action.astype(views.dtype)
        try:  # `checked_step`, without the cost of its call.
            observation, reward, terminated, truncated, info = self.env.step(executed)
        except (ValueError, gym.error.Error) as error:
            explain_step_error(error)
            raise
        views.next_state[...] = reader.after(observation)
        supervisor.observe()

        report = views.report()
        info = {**info, "shield": report}
        if "cost" not in info:
            info["cost"] = 1.0 if report["violation"] else 0.0
        self._return += float(reward)
        if terminated or truncated:
            info["shield_episode"] = supervisor.summary(0, self._return)
        if self._penalty:
            reward = float(reward) - self._penalty * report["correction"] ** 2
        return observation, reward, terminated, truncated, info


class _Views:
    """Views of the supervisor's only row, made once because making one costs as much as the QP."""

    def __init__(self, supervisor: Supervisor, space: Any) -> None:
        self._arguments = (supervisor, space)
        request, log = supervisor.request, supervisor.log
        self.shape, self.dtype = space.shape, space.dtype
        self.nominal, self.action = request.nominal.reshape(space.shape), request.action.reshape(space.shape)
        self.state, self.next_state = request.state[0], log.next_state[0]
        # A memoryview gives Python's own numbers, and faster than an array does.
        self._columns = tuple(
            column[0].copy if column.ndim > 1 else column.data for column in supervisor.columns.values()
        )

    def report(self) -> dict[str, Any]:
        """Return `info["shield"]`. It is spelt out because a loop over the fields would take twice as long."""
        action, nominal, slack, cbf, b, clf, v, rose, region, status, changed, correction, unsafe, rest, error = (
            self._columns
        )
        return {
            "action": action(),
            "nominal": nominal(),
            "slack": slack(),
            "cbf_active": cbf(),
            "barrier": b(),
            "clf_active": clf[0],
            "lyapunov": v[0],
            "lyapunov_rose": rose[0],
            "region": REGIONS[region[0]],
            "status": STATUSES[status[0]],
            "intervened": changed[0],
            "correction": correction[0],
            "violation": unsafe[0],
            "equilibrium": EQUILIBRIA[rest[0]],
            "model_error": error[0],
        }

    def __reduce__(self) -> tuple[Any, ...]:
        return _Views, self._arguments
