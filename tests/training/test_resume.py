"""A run that is stopped, in any way and at any moment, goes on to the result of one that never was."""

import json
import os
import random
import shutil
import subprocess
import sys
import threading
import time
import types
import zipfile
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium.envs.classic_control import PendulumEnv
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from training.small import LINE, TINY, Watch, contents, outcome, rows, stop_at

from safe_shield import InputError, ShieldWarning
from safe_shield.agents import load_run, train
from safe_shield.agents.training import checkpoints

pytestmark = pytest.mark.filterwarnings("error::safe_shield.ShieldWarning")


@pytest.mark.parametrize(
    ("config", "settings"),
    [
        (LINE, TINY["ppo"]),
        (LINE, TINY["ppo"] | {"shielded": False, "normalize": False}),
        (LINE, TINY["sac"] | {"store_action": "executed"}),
        (LINE, TINY["td3"]),
        ("pendulum", TINY["ppo"] | {"episode_steps": 10}),
    ],
)
def test_a_stopped_run_ends_exactly_as_an_unbroken_one(config, settings, tmp_path):
    whole, folder = train(config, tmp_path / "whole", **settings), tmp_path / "broken"
    assert not train(config, folder, callbacks=stop_at(52), **settings).finished
    steps = []
    assert not train(
        folder, resume=True, callbacks=[Watch(lambda w: steps.append(w.num_timesteps)), *stop_at(76)]
    ).finished
    resumed = train(folder, resume=True)
    assert steps[0] == 32 + 4
    assert outcome(folder) == outcome(whole.path)
    assert resumed.summary | {"seconds": 0} == whole.summary | {"seconds": 0}


def test_tensorboard_shows_each_step_of_a_resumed_run_once(tmp_path):
    train(LINE, tmp_path, callbacks=stop_at(52), **TINY["ppo"])
    time.sleep(1)  # TensorBoard orders its files by the second in which they were opened.
    train(tmp_path, resume=True)
    events = EventAccumulator(str(tmp_path / "logs")).Reload().Scalars("shield/violations")
    assert [event.step for event in events] == [24, 48, 72, 96]


def test_the_folder_as_it_is_around_every_write_resumes(tmp_path, monkeypatch):
    folder, copies = tmp_path / "run", []

    def copying(function):
        def call(*arguments):
            result = function(*arguments)
            if folder.exists():
                copies.append(shutil.copytree(folder, tmp_path / str(len(copies))))
            return result

        return call

    with monkeypatch.context() as patch:
        for name in ("fsync", "link", "replace"):
            patch.setattr(os, name, copying(getattr(os, name)))
        train(LINE, folder, **TINY["ppo"])
    assert len(copies) > 15
    for copy in copies:
        if (copy / "run.json").exists():
            train(copy, resume=True)
        else:
            train(LINE, copy, resume=True, **TINY["ppo"])
        assert outcome(copy) == outcome(folder)
        assert not list(copy.rglob("*.tmp"))


def test_a_killed_process_resumes(tmp_path):
    settings, folder = TINY["ppo"] | {"steps": 1600, "checkpoint_every": 160}, tmp_path / "killed"
    command = [sys.executable, "-m", "safe_shield.cli", "train", "linear", "--out", str(folder), "--json"]
    with subprocess.Popen(command + [f"--set={key}={value}" for key, value in settings.items()]) as process:
        while process.poll() is None and not (folder / "checkpoint.zip").exists():
            time.sleep(0.005)
        process.kill()
    assert not load_run(folder).finished
    assert load_run(folder).policy()([1, 1]).shape == (2,)
    with (folder / "logs" / "progress.csv").open("a") as table:
        table.write("16")  # As if the kill had cut a row short.
    assert outcome(train(folder, resume=True).path) == outcome(train("linear", tmp_path / "whole", **settings).path)


def test_more_steps_extend_a_finished_run_and_keep_its_model(tmp_path):
    train(LINE, tmp_path, **TINY["ppo"])
    before = contents(tmp_path)
    train(tmp_path, resume=True)
    assert contents(tmp_path) == before
    assert train(tmp_path, resume=True, steps=144).summary["steps"] == 144
    assert (tmp_path / "step-96" / "model.zip").read_bytes() == before[Path("model.zip")]
    assert load_run(tmp_path / "step-96").summary["steps"] == 96
    assert [int(row["step"]) for row in rows(tmp_path / "logs" / "progress.csv")] == list(range(24, 145, 24))


def test_a_run_cannot_change_when_it_resumes(tmp_path):
    train(LINE, tmp_path, callbacks=stop_at(52), **TINY["ppo"])
    before = contents(tmp_path)
    with pytest.raises(InputError, match=r"train\.seed was 0 in this run, and is now 1"):
        train(tmp_path, resume=True, seed=1)
    with pytest.raises(InputError, match=r"shield\.barriers was"):
        train(LINE | {"shield": {"barriers": ["2 - x"]}}, tmp_path, resume=True)
    assert contents(tmp_path) == before


def test_a_damaged_checkpoint_is_reported_and_kept(tmp_path):
    train(LINE, tmp_path, callbacks=stop_at(52), **TINY["ppo"])
    (tmp_path / "checkpoint.zip").write_bytes(b"PK")
    before = contents(tmp_path)
    with pytest.raises(InputError, match=r"checkpoint\.zip is missing or damaged"):
        train(tmp_path, resume=True)
    assert contents(tmp_path) == before


def test_an_environment_that_cannot_be_saved_resumes_with_new_episodes(tmp_path, monkeypatch):
    monkeypatch.setattr(PendulumEnv, "__getstate__", lambda self: threading.Lock(), raising=False)
    train("pendulum", tmp_path, callbacks=stop_at(52), **TINY["sac"])
    with pytest.warns(ShieldWarning, match="cannot be saved"):
        summary = train(tmp_path, resume=True).summary
    assert (summary["steps"], summary["violations"]) == (96, 0)


def test_the_released_checkpoint_resumes_with_its_own_environments(tmp_path, monkeypatch):
    """Starting new episodes instead would give a warning, which is an error here."""
    folder = shutil.copytree(Path(__file__).parents[1] / "fixtures" / "run-v1", tmp_path / "run")
    with zipfile.ZipFile(folder / "checkpoint.zip") as archive:
        versions = json.loads(archive.read("state.json"))["versions"]
    monkeypatch.setattr("safe_shield.agents.training.runs.versions", lambda: versions)
    summary = train(folder, resume=True, steps=128).summary
    assert (summary["steps"], summary["violations"]) == (128, 0)


def test_a_later_release_resumes_a_checkpoint_of_format_1(tmp_path, monkeypatch):
    monkeypatch.setattr("safe_shield.__version__", "99")
    folder = shutil.copytree(Path(__file__).parents[1] / "fixtures" / "run-v1", tmp_path / "run")
    steps = []
    with pytest.warns(ShieldWarning, match="other versions wrote it"):
        run = train(folder, resume=True, steps=128, callbacks=[Watch(lambda watch: steps.append(watch.num_timesteps))])
    assert (steps[0], run.summary["steps"]) == (100, 128)


def test_the_generator_of_a_gpu_is_saved_and_restored(monkeypatch):
    restored, device = [], torch.device("cuda")
    monkeypatch.setattr(torch.cuda, "get_rng_state", lambda device: torch.tensor([7, 9], dtype=torch.uint8))
    monkeypatch.setattr(torch.cuda, "set_rng_state", lambda state, device: restored.append(state.tolist()))
    space = gym.spaces.Discrete(2)
    saved = {
        "python": random.getstate(),
        "numpy": np.random.get_state(legacy=False),
        "torch": torch.get_rng_state().numpy().tobytes().hex(),
        "device": checkpoints._device_generator(device),
        "warm_up": space.np_random.bit_generator.state,
    }
    checkpoints._restore_generators(saved, types.SimpleNamespace(device=device, action_space=space))
    assert restored == [[7, 9]]
