"""Take an agent through its steps in a run folder: log, checkpoint, and show the progress."""

import contextlib
import time
import warnings
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import Logger

from safe_shield.agents.training import checkpoints, learners, logbook, runs
from safe_shield.agents.training.callback import ShieldCallback
from safe_shield.config.schema import Config
from safe_shield.core.files import write_atomic
from safe_shield.errors import InputError, ShieldWarning

_DIVERGED = 1e19  # The square of such a weight overflows float32.


class RunCallback(ShieldCallback):
    """A `ShieldCallback` that also writes checkpoints, and moves a progress bar."""

    def __init__(self, folder: Path, settings: Mapping[str, Any], bar: Progress | None) -> None:
        store_action = settings.get("store_action", "nominal")
        super().__init__(folder / runs.LOGS, log_every=settings["log_every"], store_action=store_action)
        self._run_folder, self._checkpoint_every, self._bar = folder, settings["checkpoint_every"], bar
        self._saved_at, self._started = 0, time.monotonic()

    @property
    def summary(self) -> dict[str, Any]:
        return super().summary | {"seconds": round(time.monotonic() - self._started, 2)}

    def restore(self, state: Mapping[str, Any], step: int) -> None:
        """Carry on from a checkpoint."""
        self._tally.restore(state["tally"])
        self._returns, self._logged_at = np.array(state["returns"]), state["logged_at"]
        self._counted = dict(state.get("counted", []))
        self._saved_at = self._stopped_at = step
        self._started -= state["seconds"]

    def checkpoint(self) -> None:
        """Save the training, after the log that it counts on."""
        _refuse_diverged(self.model)
        if self._logbook is not None:
            self._logbook.flush()
        state = {"tally": self._tally.state(), "returns": self._returns, "logged_at": self._logged_at}
        state["counted"] = list(self._counted.items())
        checkpoints.save(self._run_folder, self.model, state | {"seconds": self.summary["seconds"]})
        self._saved_at = self.num_timesteps

    def _on_rollout_start(self) -> None:
        """Only here has everything that was collected been learnt from."""
        if self.num_timesteps // self._checkpoint_every > self._saved_at // self._checkpoint_every:
            self.checkpoint()

    def _log(self) -> None:
        super()._log()
        if self._bar is not None:
            summary = self.summary
            recent = "" if summary["recent_return"] is None else f"return {summary['recent_return']:.4g}, "
            note = f"{recent}{summary['violations']} violations"
            task = self._bar.tasks[0]
            self._bar.update(task.id, completed=self.num_timesteps, total=max(task.total or 0, self.num_timesteps))
            self._bar.update(task.id, note=note)


class Trainer:
    """An agent and its environments, new or from the checkpoint in `folder`. Building one writes nothing."""

    def __init__(self, folder: Path, config: Config, callbacks: Any) -> None:
        self._folder, self._settings = folder, config.train
        self._callbacks = list(callbacks) if isinstance(callbacks, Sequence) else [callbacks]
        if not all(isinstance(callback, BaseCallback) for callback in self._callbacks):
            raise InputError("callbacks: give a list of Stable-Baselines3 callbacks, each a BaseCallback.")
        penalties = [key for key in ("correction_penalty", "intervention_penalty") if self._settings.get(key)]
        if self._settings.get("store_action") == "executed" and penalties:
            warnings.warn(
                'store_action = "executed" charges the correction penalty to the action that the shield chose, which '
                f"teaches the agent to avoid it. Set {' and '.join(penalties)} = 0, or store the nominal action.",
                ShieldWarning,
                stacklevel=4,
            )
        self._log_state: dict[str, Any] | None = None
        with _threads(self._settings["threads"]), _within_memory():
            if (folder / runs.CHECKPOINT).exists():
                self._model, self._log_state = checkpoints.load(folder, config)
            else:
                self._model = learners.new_model(learners.wrap(learners.new_simulation(config), config), config.train)
        self._model.set_logger(Logger(None, []))

    def learn(self, progress: bool) -> tuple[bool, dict[str, Any]]:
        """Train and save the model. Return whether it reached the last step, and the summary."""
        model, folder, steps = self._model, self._folder, self._settings["steps"]
        bar = _new_bar(self._settings, model.num_timesteps) if progress else None
        callback = RunCallback(folder, self._settings, bar)
        if self._log_state is not None:
            callback.restore(self._log_state, model.num_timesteps)
        logbook.rewind(folder / runs.LOGS, model.num_timesteps)
        try:
            with bar or contextlib.nullcontext(), _threads(self._settings["threads"]), _explaining_divergence(model):
                left = steps - model.num_timesteps
                model.learn(left, [callback, *self._callbacks], log_interval=None, reset_num_timesteps=False)
            if finished := model.num_timesteps >= steps:
                callback.checkpoint()
                write_atomic(folder / runs.SCALING, learners.scaling_of(model.get_env()).to_json())
                write_atomic(folder / runs.MODEL, learners.model_bytes(model))
        finally:
            callback._close()
            model.get_env().close()
        return finished, callback.summary


@contextlib.contextmanager
def _threads(count: int) -> Iterator[None]:
    """Fix torch's threads for a while: their number changes the rounding, and so the run."""
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)


@contextlib.contextmanager
def _within_memory() -> Iterator[None]:
    try:
        yield
    except MemoryError as error:
        raise InputError("train: the run does not fit in memory. Lower buffer_size, n_steps or num_envs.") from error


@contextlib.contextmanager
def _explaining_divergence(model: Any) -> Iterator[None]:
    """Explain a network that has diverged, whether torch or the environment is the first to refuse its output."""
    try:
        yield
    except ValueError:
        _refuse_diverged(model)
        raise


def _refuse_diverged(model: Any) -> None:
    if not all((weights.abs() < _DIVERGED).all() for weights in model.policy.parameters()):
        raise InputError(
            f"train: the network's weights have diverged by step {model.num_timesteps}. Train into a new "
            "folder with a lower learning_rate, or with normalize = true."
        )


def _new_bar(settings: Mapping[str, Any], step: int) -> Progress:
    columns = TextColumn("{task.description}"), BarColumn(), MofNCompleteColumn(), TimeRemainingColumn()
    bar = Progress(*columns, TextColumn("{task.fields[note]}"), console=Console(stderr=True), refresh_per_second=2)
    bar.add_task(settings["algorithm"].upper(), total=settings["steps"], completed=step, note="")
    return bar
