"""`VectorShieldWrapper`: the actions of a vector environment go through the shield in one batched call."""

from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray

from safe_shield.core.arrays import as_floats
from safe_shield.errors import InputError
from safe_shield.filters import Shield
from safe_shield.wrappers.infos import Mask, put, without_cost
from safe_shield.wrappers.setup import Shielded, read_settings, refuse_misplaced_vector_wrappers, require_bool
from safe_shield.wrappers.state import StateFn
from safe_shield.wrappers.supervisor import Supervisor
from safe_shield.wrappers.vector.tracker import Tracker


class VectorShieldWrapper(Shielded, gym.vector.VectorWrapper):
    """`ShieldWrapper` for a vector environment, in any autoreset mode.

    It returns what a `SyncVectorEnv` of `ShieldWrapper`s would: each field of `info["shield"]` has one row an
    environment, and `info["_shield"]` marks the rows that were filtered. With same-step autoreset, an episode's last
    step is reported in `info["final_info"]`.

    The arguments are those of `ShieldWrapper`. `state_fn(unwrapped_vector_env, observations)` works on batches.

    Example:
        >>> import gymnasium as gym, safe_shield
        >>> envs = safe_shield.VectorShieldWrapper(gym.make_vec("SafeShield/Linear-v0", 2))
        >>> _ = envs.reset(options={"state": [[3, 3], [0, 0]]})
        >>> envs.step([[0, 0], [0, 0]])[4]["shield"]["intervened"].tolist()
        [True, False]
    """

    def __init__(
        self,
        vector_env: gym.vector.VectorEnv,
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
        if not isinstance(vector_env, gym.vector.VectorEnv):
            raise InputError(
                f"vector_env must be a gymnasium.vector.VectorEnv, not {type(vector_env).__name__}. A single "
                "environment takes ShieldWrapper, and so does each environment of a Stable-Baselines3 VecEnv."
            )
        super().__init__(vector_env)
        refuse_misplaced_vector_wrappers(vector_env, state_fn is not None)
        self._tracker = tracker = Tracker(vector_env.unwrapped, state_fn)
        space = vector_env.single_action_space
        self._settings = settings = read_settings(
            tracker.source.own_shield() if shield is None else shield,
            space,
            tracker.source.own_dt() if dt is None else dt,
            step_check,
            on_infeasible,
            correction_penalty,
            escape_deadlock,
        )
        self._penalty = settings.correction_penalty
        self._shape, self._dtype = (self.num_envs, *(space.shape or ())), space.dtype
        self._supervisor = Supervisor(settings, self.num_envs)
        self._inner = tracker.attach(vector_env, self.shield, require_bool(safe_reset, "safe_reset"))
        self._returns = np.zeros(self.num_envs)
        self._started = False

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        """Start new episodes everywhere, or in `options["reset_mask"]`; from safe states if `safe_reset` is on."""
        self._started = False
        result = self._inner.reset(seed=seed, options=options)
        self._begin(self._tracker.began)
        self._started = True
        return result

    def _begin(self, rows: Mask) -> None:
        self._supervisor.begin(rows, np.float32 if self._tracker.source.rounded else self._tracker.reached.dtype)
        self._returns[rows] = 0.0

    def read_state(self) -> NDArray[np.float64]:
        """Return the states that the shield would filter at now."""
        self._require_reset()
        return np.array(self._tracker.source.now(), dtype=np.float64)

    def _require_reset(self) -> None:
        if not self._started:
            raise gym.error.ResetNeeded("Call reset first.")

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        """Filter `actions`, and step with the results. After an error of the shield's, no environment has moved."""
        self._require_reset()
        supervisor, tracker = self._supervisor, self._tracker
        request, log = supervisor.request, supervisor.log
        nominal = as_floats(actions, "the actions")
        if nominal.shape != self._shape:
            raise InputError(f"the actions have shape {nominal.shape}, but the action space has {self._shape}.")
        request.nominal[...] = nominal.reshape(request.nominal.shape)
        request.state[...] = tracker.source.now()
        request.skipped[...] = skipped = tracker.resetting
        supervisor.filter()

        executed = request.action.reshape(self._shape).astype(self._dtype)
        observations, rewards, terminations, truncations, infos = self._inner.step(executed)
        if tracker.idle is not skipped:
            request.skipped[...] |= tracker.idle
        log.next_state[...] = tracker.reached
        supervisor.observe()

        self._returns += rewards
        infos, stepped, ended = dict(infos), ~request.skipped, np.logical_or(terminations, truncations)
        if self._penalty:
            rewards = rewards - self._penalty * np.square(request.correction * stepped)
        fields, last = supervisor.fields(), infos
        if np.count_nonzero(ended):
            if tracker.mode is gym.vector.AutoresetMode.SAME_STEP:
                last = infos["final_info"] = dict(infos.get("final_info", {}))
                infos["_final_info"], stepped = ended.copy(), stepped & ~ended
                self._report(last, fields, ended)
            put(last, {"shield_episode": supervisor.summaries(self._returns)}, ended)
        self._report(infos, fields, stepped)
        if np.count_nonzero(tracker.began):
            self._begin(tracker.began)
        return observations, rewards, terminations, truncations, infos

    @staticmethod
    def _report(infos: dict[str, Any], fields: dict[str, Any], rows: Mask) -> None:
        if np.count_nonzero(missing := without_cost(infos, rows)):
            put(infos, {"cost": fields["violation"].astype(np.float64)}, missing)
        put(infos, {"shield": fields}, rows)
