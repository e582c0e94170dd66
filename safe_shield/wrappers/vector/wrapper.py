"""`VectorShieldWrapper`: the actions of a vector environment go through the shield in one batched call."""

from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray

from safe_shield.errors import InputError
from safe_shield.filters.protocol import SafetyFilter
from safe_shield.wrappers import released
from safe_shield.wrappers.infos import Mask, hand_over, put, without_cost
from safe_shield.wrappers.options import Options, Shielded
from safe_shield.wrappers.site import Facts
from safe_shield.wrappers.stack import refuse_misplaced_vector_wrappers
from safe_shield.wrappers.state import StateFn
from safe_shield.wrappers.vector.autoreset import AutoresetTracker
from safe_shield.wrappers.vector.sources import NativeSource, SubEnvSource


def _any(values: NDArray[Any]) -> bool:
    """Return whether some byte is not zero, in a fifth of the time that NumPy takes on a short array."""
    return bool(values.tobytes().strip(b"\0")) if len(values) < 128 else bool(np.count_nonzero(values))


class VectorShieldWrapper(Shielded, gym.vector.VectorWrapper):
    """Put a shield between a policy and a Gymnasium vector environment, in one batched call a step.

    It returns what a `SyncVectorEnv` of `ShieldWrapper`s would, in any autoreset mode. All N environments share one
    shield and one `dt`; where they differ, put a `ShieldWrapper` on each. `ShieldWrapper` explains the options more
    fully.

    `SyncVectorEnv` and `AsyncVectorEnv` work as they are. A natively batched environment must set
    `metadata["autoreset_mode"]`, and hold its states in `state` or in a flat observation unless you pass `state_fn`.
    For `safe_reset` it must also honour `options["reset_mask"]`, and set `metadata["reset_mask"] = True`.

    Args:
        vector_env: A `gymnasium.vector.VectorEnv`. A `LookaheadShield` needs a live environment for each row, so make
            it with `vectorization_mode="sync"` or `"async"`.
        shield: Any kind of shield. The default is the environments' own.
        state_fn: A function `state_fn(unwrapped_vector_env, observations)` that takes a batch and returns the states,
            of shape (N, n). The default finds them as `ShieldWrapper` does.
        dt: How long the environments hold an action. The default is their own `dt`.
        step_check: Whether to prove that the state stays safe for the whole time that the action is held.
        on_infeasible: `"warn"`, `"ignore"` or `"raise"`, for when no allowed action is found to be safe.
        safe_reset: Whether to draw each start again until it is safe. This covers autoresets too.
        correction_penalty: Each reward is lowered by this times the squared norm of the change to the action.
        escape_deadlock: Whether to slide a state sideways when it comes to rest against the edge of the safe set.
        actions: For discrete actions, the model's input that each one applies: a table or a function.
        delay: How many steps pass before an environment applies an action.
        substeps: How many steps the environments' integrator takes for one action, as with frame skip.
        initial_action: Under a `delay`, what acts until the first action arrives. The default is a zero input.

    Raises:
        InputError: As for `ShieldWrapper`, and if the environments differ in their shields or their `dt`, or have no
            actions in common.

    Examples:
        >>> import gymnasium as gym, safe_shield
        >>> envs = safe_shield.VectorShieldWrapper(gym.make_vec("SafeShield/Linear-v0", 2))
        >>> _ = envs.reset(options={"state": [[3, 3], [0, 0]]})
        >>> envs.step([[0, 0], [0, 0]])[4]["shield"]["intervened"].tolist()
        [True, False]
    """

    def __init__(
        self,
        vector_env: gym.vector.VectorEnv,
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
        if not isinstance(vector_env, gym.vector.VectorEnv):
            raise InputError(
                f"vector_env must be a gymnasium.vector.VectorEnv, not {type(vector_env).__name__}. A single "
                "environment takes ShieldWrapper, and so does each environment of a Stable-Baselines3 VecEnv."
            )
        super().__init__(vector_env)
        options = Options(
            shield=shield,
            state_fn=state_fn,
            dt=dt,
            step_check=step_check,
            on_infeasible=on_infeasible,
            safe_reset=safe_reset,
            correction_penalty=correction_penalty,
            escape_deadlock=escape_deadlock,
            actions=actions,
            delay=delay,
            substeps=substeps,
            initial_action=initial_action,
        )
        refuse_misplaced_vector_wrappers(vector_env, state_fn is not None, options.declared)
        self._tracker = tracker = AutoresetTracker(vector_env.unwrapped, state_fn)
        source = tracker.source
        if isinstance(source, SubEnvSource):
            source.subenvs.ask("refuse_misplaced_wrappers", options.declared)
        source.follow(self._read_options(options, source.own_shield() if shield is None else None))
        source.settle()
        self._bind(source.facts(), count=self.num_envs, rounded_states=source.rounded, visit=source.visit)
        self._inner = tracker.attach(vector_env, self._ledger, options)
        self._returns, self._unsafe_steps = np.zeros(self.num_envs), np.zeros(self.num_envs, np.int64)
        self._started = False

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        """Start new episodes, from safe states if `safe_reset` is on.

        Args:
            seed: Passed on to the vector environment.
            options: Passed on too. With `options["reset_mask"]`, a NumPy array of N booleans, only the environments
                that it marks are reset.

        Returns:
            The batched observations and infos.

        Raises:
            InputError: If the states cannot be found, or if `safe_reset` drew no safe start.
        """
        self._started = False
        result = self._inner.reset(seed=seed, options=options)
        self._clear(self._tracker.began)
        self._started = True
        return result

    def _clear(self, rows: Mask) -> None:
        self._ledger.clear(rows)
        self._returns[rows] = self._unsafe_steps[rows] = 0

    def read_state(self) -> NDArray[np.float64]:
        """Return the states as the shield would read them now.

        Returns:
            An array of shape (N, n).

        Raises:
            gymnasium.error.ResetNeeded: Before the first reset.
        """
        return np.array(self._look(), dtype=np.float64)

    def action_masks(self) -> NDArray[np.bool_]:
        """Return which discrete actions the shield would let through unchanged now.

        Returns:
            A row for each environment, laid out as `ShieldWrapper.action_masks` has it.

        Raises:
            InputError: If the actions are continuous.
        """
        return self._masks(self._look())

    def _own_masks(self, rows: Any) -> Any:
        if isinstance(self._tracker.source, NativeSource):
            return getattr(self.unwrapped, "action_masks", tuple)()
        return super()._own_masks(rows)

    def _look(self) -> NDArray[Any]:
        """Return the states, having followed any change to the environments."""
        if not (self._started and self._tracker.started):
            raise gym.error.ResetNeeded("Call reset first, and after a step that failed midway.")
        source = self._tracker.source
        states = source.now()
        if source.changed():
            self._follow_changes(source)
        return states

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        """Filter `actions`, and step the environments with the results.

        The infos have the fields of `ShieldWrapper.step`, each with a row for each environment. The masks
        `infos["_shield"]` and `infos["_shield_episode"]` mark the rows that are filled. With next-step autoreset, the
        action after an episode's end is neither filtered nor counted. With same-step autoreset, an episode's last step
        is reported in `infos["final_info"]`.

        After an error of the shield's, no environment has been stepped.

        Args:
            actions: What the policy asks for, with a row for each environment.

        Returns:
            The batched observations, rewards, terminations, truncations and infos.

        Raises:
            InputError: If any action or state has a wrong shape, a NaN or an infinity.
            InfeasibleError: If some environment has no safe action, and `on_infeasible` is `"raise"`.
            SolverError: If the shield's solver gave no usable answer.
            gymnasium.error.ResetNeeded: Before the first reset.
        """
        ledger, tracker, returns = self._ledger, self._tracker, self._returns
        executed = ledger.filter(self._look(), actions, tracker.live)
        tracker.filtered = True
        observations, rewards, terminations, truncations, infos = self._inner.step(executed)

        returns += rewards
        infos, stepped, ended = dict(infos), tracker.stepped, np.logical_or(terminations, truncations)
        fields, last = ledger.fields(), infos
        if penalty := self._options.correction_penalty:
            rewards = rewards - penalty * np.square(fields["correction"] * stepped)
        if np.count_nonzero(ended):
            if tracker.mode is gym.vector.AutoresetMode.SAME_STEP:
                last = infos["final_info"] = dict(infos.get("final_info", {}))
                infos["_final_info"], stepped = ended.copy(), stepped & ~ended
                self._report(last, fields, ended)
            put(last, {"shield_episode": ledger.summaries(returns)}, ended)
        self._report(infos, fields, stepped)
        if tracker.restarted:
            self._clear(tracker.began)
        return observations, rewards, terminations, truncations, infos

    def _report(self, infos: dict[str, Any], fields: dict[str, Any], rows: Mask) -> None:
        if np.count_nonzero(missing := without_cost(infos, rows)):
            put(infos, {"cost": fields.get("cost", fields["violation"]).astype(np.float64)}, missing)
        if rows is self._tracker.everyone:
            hand_over(infos, "shield", fields, rows)
        else:
            put(infos, {"shield": fields}, rows)
        cost, violation, counts = infos.get("cost"), fields["violation"], self._unsafe_steps
        if cost is not None and (_any(cost) or _any(violation) or _any(counts)):
            counts += rows & (violation | (np.reshape(cost, (len(rows), -1)) > 0).any(axis=1))
            put(infos, {"unsafe_steps": counts}, rows & (counts > 0))

    def _step_of(self, facts: Facts) -> float | None:
        if isinstance(facts.dt, tuple) and self._options.dt is None:
            raise InputError(f"the environments differ in dt: {facts.dt}. Put a ShieldWrapper on each instead.")
        return super()._step_of(facts)

    def _adjust(self, name: str, value: Any) -> None:
        self._tracker.allow(name == "safe_reset" and value)
        super()._adjust(name, value)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in ("env", "action_space", "single_action_space") and "_ledger" in vars(self):
            fix = "Wrap the other one anew." if name == "env" else "Change `unwrapped.single_action_space` instead."
            raise InputError(f"a vector wrapper's {name} cannot be changed. {fix}")
        super().__setattr__(name, value)

    def __del__(self) -> None:
        """Leave the environment open. In Gymnasium 1.1, a vector wrapper that is dropped closes it."""

    def __setstate__(self, saved: dict[str, Any]) -> None:
        if "_supervisor" not in saved:
            vars(self).update(saved)
            return
        old, settings = saved["_tracker"], saved["_settings"]._asdict()
        del settings["actuator"]
        probes = released.remove_probes(old.source)
        VectorShieldWrapper.__init__(
            self, saved["env"], state_fn=old.source._state_fn, safe_reset=old._safe_for is not None, **settings
        )
        released.carry_over(self, saved)
        released.carry_tracking(self._tracker, old, probes)
