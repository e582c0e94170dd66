"""`ShieldCallback`: log what the shield does in any Stable-Baselines3 training."""

import numbers
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from safe_shield.agents.training.logbook import Logbook
from safe_shield.agents.training.scaling import to_unit
from safe_shield.agents.training.tally import FIELDS, Tally
from safe_shield.core.arrays import require_choice, require_positive
from safe_shield.errors import InputError, MissingExtraError
from safe_shield.filters.actions import DISCRETE, Choices, limits

try:
    from stable_baselines3.common.callbacks import BaseCallback
    from stable_baselines3.common.off_policy_algorithm import OffPolicyAlgorithm
except ImportError as error:
    raise MissingExtraError("ShieldCallback", "train") from error

__all__ = ["ShieldCallback"]

_SAME_ACTION = 1e-3  # On [−1, 1]. Far above float32's rounding, and far below what a wrong scale gives.


class ShieldCallback(BaseCallback):
    """A Stable-Baselines3 callback that logs the shield's work in a training script of your own.

    Pass it to any algorithm's `learn`, on environments that have a `ShieldWrapper`. It records returns, violations,
    interventions, statuses and the shield's extras as `shield/...` in the model's logger. A violation is a step with
    `info["cost"] > 0` or `info["shield"]["violation"]`.

    For a run without the shield, put a `safe_shield.wrappers.SafetyMonitor` on each environment, unless it reports
    `info["cost"]` itself. Only returns and violations are then logged.

    Args:
        log_dir: A folder in which to write `progress.csv` and TensorBoard's events too. Another training's log is never
            overwritten.
        log_every: How many steps, over all environments, one row of the log covers.
        store_action: What an off-policy algorithm's replay buffer gets: the policy's `"nominal"` action, or the one
            that the shield `"executed"`. Use the second only without a correction penalty.

    Raises:
        InputError: If an argument is bad. Also in training, if the steps say nothing of safety, if `log_dir` has
            another training's log, or if `"executed"` is asked of an algorithm with no replay buffer.
        MissingExtraError: If the extra `train` is not installed.

    Examples:
        >>> from stable_baselines3 import PPO
        >>> from safe_shield.agents import ShieldCallback
        >>> from safe_shield.envs import make
        >>> callback = ShieldCallback()
        >>> _ = PPO("MlpPolicy", make("pendulum"), n_steps=64, device="cpu").learn(64, callback)
        >>> callback.summary["steps"], callback.summary["violations"]
        (64, 0)
    """

    def __init__(
        self, log_dir: str | os.PathLike[str] | None = None, *, log_every: int = 2000, store_action: str = "nominal"
    ) -> None:
        super().__init__()
        self._folder = None if log_dir is None else Path(log_dir).expanduser()
        self._every = require_positive(log_every, "log_every")
        self._store_executed = require_choice(store_action, ("nominal", "executed"), "store_action") == "executed"
        self._tally = Tally()
        self._logbook: Logbook | None = None
        self._returns = np.zeros(0)
        self._counted: dict[int, int] = {}  # The unsafe steps so far of each environment's episode.
        self._logged_at = 0
        self._stopped_at: int | None = None

    @property
    def summary(self) -> dict[str, Any]:
        """The totals so far.

        They are `steps`, `episodes`, `violations`, and `recent_return`, which is the mean of the last 100 episodes
        without the correction penalty. Under a shield there are also `intervention_rate` and `status_counts`, and
        `steps_beyond_model` if it predicts its steps.
        """
        return self._tally.summary()

    def _on_training_start(self) -> None:
        self._base = base = self.training_env.unwrapped
        self._normalizer = self.model.get_vec_normalize_env()
        space, self._tally.extras = None, ()
        if base.has_attr("_shield_logs"):
            space, self._tally.extras = base.get_attr("_shield_logs", [0])[0]
        if self._store_executed:
            if not isinstance(self.model, OffPolicyAlgorithm):
                raise InputError(
                    f'store_action="executed" needs a replay buffer, and {type(self.model).__name__} must keep the '
                    "action that it sampled. Leave it out, or use SAC, TD3 or DQN."
                )
            self._space: Any = space or base.action_space
            self._limits = [side.ravel().astype(np.float64) for side in limits(self._space)]
        if self._stopped_at != self.num_timesteps:
            self._returns, self._logged_at = np.zeros(base.num_envs), self.num_timesteps
            self._counted = {}
        if self._folder is not None:
            self._logbook = Logbook(self._folder, self.num_timesteps)

    def _on_step(self) -> bool:
        infos = self.locals["infos"]
        batch = getattr(self._base, "batch_info", None) or self._gather(infos)
        report = batch.get("shield")
        self._tally.add_step(batch["cost"], report)
        if report is None:
            self._returns += self._normalizer.old_reward if self._normalizer else self.locals["rewards"]
        elif self._store_executed:
            self._replace_actions(report, self.locals["buffer_actions"])
        for row in np.flatnonzero(self.locals["dones"]):
            # A wrapper outside the shield may end an episode that the shield has not summed up.
            if episode := infos[row].get("shield_episode"):
                self._tally.add_episode(episode["return"], episode.get("equilibrium"))
            elif report is None:
                self._tally.add_episode(float(self._returns[row]), None)
            self._returns[row] = 0.0
            self._counted.pop(int(row), None)
        if self.num_timesteps - self._logged_at >= self._every:
            self._log()
        return True

    def _gather(self, infos: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
        """Return the batched info of environments that give one each."""
        batch: dict[str, Any] = {"cost": np.array([info.get("cost", 0.0) for info in infos])}
        if all("shield" in info for info in infos):
            names = (*FIELDS, *self._tally.extras, *["beyond_model"] * ("beyond_model" in infos[0]["shield"]))
            if self._store_executed:
                names += ("action_index",) if isinstance(self._space, DISCRETE) else ("action", "nominal")
            batch["shield"] = {name: np.array([info["shield"][name] for info in infos]) for name in names}
            batch["shield"] |= {"equilibrium": None} if "equilibrium" in infos[0]["shield"] else {}
        elif not all("cost" in info for info in infos):
            raise InputError(
                'ShieldCallback: the steps have neither info["shield"] nor info["cost"], so nothing says whether they '
                "are safe. Put ShieldWrapper around the environment, or SafetyMonitor for a run without the shield."
            )
        for row, info in enumerate(infos):
            if "unsafe_steps" in info:  # A wrapper that repeats actions passes on only the last step's info.
                seen = info.get("cost", 0.0) > 0 or ("shield" in info and info["shield"]["violation"])
                self._tally.add_unseen(max(int(info["unsafe_steps"] - self._counted.get(row, 0) - seen), 0))
                self._counted[row] = int(info["unsafe_steps"])
        return batch

    def _replace_actions(self, report: Mapping[str, Any], stored: NDArray[Any]) -> None:
        """Overwrite the scaled actions that are about to enter the buffer, during warm-up too."""
        if isinstance(self._space, DISCRETE):
            executed = Choices(self._space).numbers(report["action_index"])
            changed = (executed != stored.ravel()) & ~report["intervened"]
        else:
            low, high = self._limits
            nominal, executed = (to_unit(report[key].reshape(-1, len(low)), low, high) for key in ("nominal", "action"))
            changed = (np.abs(nominal - stored.reshape(nominal.shape)) > _SAME_ACTION)[:, high > low]
        if changed.any():
            raise InputError(
                'store_action="executed": a wrapper outside the shield changes the action by more than rescaling it, '
                'so the executed action has no place on the policy\'s scale. Remove it, or store "nominal".'
            )
        stored[...] = executed.reshape(stored.shape)

    def _log(self) -> None:
        row, self._logged_at = self._tally.take_row(), self.num_timesteps
        if self._logbook is not None:
            recorded = self.logger.name_to_value.items()
            losses = {key: v for key, v in recorded if key.startswith("train/") and isinstance(v, numbers.Real)}
            self._logbook.write(self.num_timesteps, row, losses)
        for name, value in row.items():
            if value is not None:
                self.logger.record(f"shield/{name}", value)

    def _on_training_end(self) -> None:
        if self.num_timesteps > self._logged_at:
            self._log()
        self._stopped_at = self.num_timesteps
        self._close()

    def _close(self) -> None:
        if self._logbook is not None:
            self._logbook.close()
            self._logbook = None
