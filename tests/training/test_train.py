"""`train`: its settings, its run folder, and what the agent meets."""

import json
import shutil
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import torch
from stable_baselines3 import PPO
from training.small import LINE, TINY, Watch, contents, outcome, rows

from benchmarks.training.scores import linear_references, score
from safe_shield import InputError, ShieldWarning
from safe_shield.agents import evaluate, load_run, train
from safe_shield.agents.training import runs
from safe_shield.agents.training.settings import DEFAULTS, resolve
from safe_shield.config.schema import bundled_configs, load_config

FIXTURE = Path(__file__).parents[1] / "fixtures" / "run-v1"


@pytest.mark.parametrize("algorithm", TINY)
def test_the_same_seed_gives_the_same_run_and_another_seed_another(algorithm, tmp_path):
    first, again, other = (
        outcome(train(LINE, tmp_path / str(i), seed=seed, **TINY[algorithm]).path) for i, seed in enumerate((3, 3, 4))
    )
    assert first == again
    assert first[0] != other[0]


@pytest.mark.parametrize("algorithm", ["ppo", "sac"])
@pytest.mark.parametrize("config", ["linear", "polynomial", "pendulum"])
def test_only_the_shield_prevents_violations_in_training(config, algorithm, tmp_path):
    settings = TINY[algorithm] | {"steps": 640, "num_envs": 32, "batch_size": 64, "checkpoint_every": 1000}
    settings |= {"log_std_init": 0} if algorithm == "ppo" else {}
    on, off = (train(config, tmp_path / str(side), shielded=side, **settings).summary for side in (True, False))
    assert on["steps"] == off["steps"] == 640
    assert on["violations"] == 0 < off["violations"]


def test_the_default_agent_on_linear_soon_beats_the_zero_policy(tmp_path):
    zero, lqr = linear_references(40)
    result = score("linear", train("linear", tmp_path, steps=40_000).policy(), starts=40)
    assert result.unsafe_episodes == 0
    assert (zero - result.cost) / (zero - lqr) > 0.25


@pytest.mark.parametrize("config", bundled_configs())
def test_each_bundled_config_has_settings_for_each_algorithm(config):
    loaded = load_config(config)
    assert loaded.train
    resolved = [resolve(loaded, {"algorithm": name}).train["algorithm"] for name in DEFAULTS]
    assert resolved == ["ppo", "sac", "td3", "dqn", "maskable-ppo"]


def test_arguments_beat_the_algorithms_table_which_beats_the_shared_one():
    table = {"algorithm": "sac", "gamma": 0.5, "tau": 0.5, "seed": 5, "n_steps": 7, "sac": {"gamma": 0.6, "tau": 0.6}}
    config = load_config(LINE | {"train": table})
    sac, ppo = resolve(config, {"gamma": 0.7}).train, resolve(config, {"algorithm": "PPO"}).train
    assert (sac["gamma"], sac["tau"], sac["seed"], "n_steps" in sac) == (0.7, 0.6, 5, False)
    assert (ppo["gamma"], ppo["n_steps"], "tau" in ppo) == (0.5, 7, False)


def test_the_agent_acts_in_the_unit_box_and_pays_for_corrections_that_the_log_leaves_out(tmp_path):
    config = LINE | {"system": LINE["system"] | {"input_low": 0, "input_high": 10, "dynamics": ["u - 2"]}}
    config["env"] = LINE["env"] | {"reward": "3"}
    seen = []

    def check(watch):
        values = watch.locals
        for unit, reward, info in zip(values["clipped_actions"], values["rewards"], values["infos"], strict=True):
            nominal, action = info["shield"]["nominal"][0], info["shield"]["action"][0]
            assert nominal == pytest.approx(5 + 5 * unit[0], abs=1e-5)
            assert reward == pytest.approx(3 * 0.1 - 0.5 * (action - nominal) ** 2, abs=1e-4)
            seen.append(abs(action - nominal))

    run = train(config, tmp_path, callbacks=[Watch(check)], correction_penalty=0.5, normalize=False, **TINY["ppo"])
    assert len(seen) == 96 and max(seen) > 1
    assert run.summary["recent_return"] == pytest.approx(3.0)


def test_the_penalty_with_the_executed_action_is_warned_against(tmp_path):
    with pytest.warns(ShieldWarning, match="Set correction_penalty = 0"):
        train(LINE, tmp_path, store_action="executed", correction_penalty=1, **TINY["td3"])


def test_episode_steps_shortens_training_episodes_but_not_evaluation(tmp_path):
    run = train(LINE, tmp_path, episode_steps=3, **TINY["ppo"])
    assert run.summary["episodes"] == 96 / 3
    assert evaluate(run, episodes=1).steps == 10


def test_a_moved_run_acts_as_its_model_does_behind_the_saved_normalization(tmp_path):
    threads = torch.get_num_threads()
    train("linear", tmp_path / "run", seed=7, threads=threads + 1, **TINY["ppo"])
    run = load_run(shutil.move(tmp_path / "run", tmp_path / "moved"))
    saved, states = json.loads((run.path / "normalization.json").read_text()), np.array([[1.0, 2.0], [-3.0, 8.0]])
    units = PPO.load(run.path / "model.zip").predict((states - saved["mean"]) / saved["std"], deterministic=True)[0]
    assert run.policy()(states) == pytest.approx(30 * units, rel=1e-4)
    assert run.policy()(states[0]) == pytest.approx(30 * units[0], rel=1e-4)
    assert (run.finished, run.settings["seed"], run.versions["torch"]) == (True, 7, torch.__version__)
    assert torch.get_num_threads() == threads


def test_a_runs_config_repeats_it(tmp_path):
    run = train(LINE, tmp_path / "first", seed=2, **TINY["td3"])
    assert outcome(train(run.path / "config.toml", tmp_path / "second").path) == outcome(run.path)


def test_dictionary_observations_are_flattened(tmp_path):
    def build():
        env = gym.make("Pendulum-v1").unwrapped
        space = gym.spaces.Dict({"angle": gym.spaces.Box(-1, 1, (2,)), "speed": gym.spaces.Box(-8, 8, (1,))})
        step, reset, env.observation_space = env.step, env.reset, space
        env.step = lambda action: split(*step(action))
        env.reset = lambda *, seed=None, options=None: split(*reset(seed=seed, options=options))
        return env

    def split(observation, *rest):
        return {"angle": observation[:2], "speed": observation[2:]}, *rest

    gym.register("DictPendulum-v0", build, max_episode_steps=5)
    try:
        config = load_config("pendulum").arguments() | {"env": {"id": "DictPendulum-v0"}}
        run = train(config, tmp_path, **TINY["ppo"])
        assert evaluate(run, episodes=1).steps == 5
    finally:
        del gym.registry["DictPendulum-v0"]
    with pytest.raises(InputError, match="keys angle, speed"):
        run.policy()(np.zeros(3))


def test_nothing_that_exists_is_overwritten(tmp_path):
    train(LINE, tmp_path / "run", **TINY["ppo"])
    (tmp_path / "notes").mkdir()
    (tmp_path / "notes" / "config.toml").write_text("mine")
    before = contents(tmp_path)
    for name, resume in (("run", False), ("notes", False), ("notes", True), ("notes/config.toml", False)):
        with pytest.raises(InputError, match="overwritten"):
            train(LINE, tmp_path / name, resume=resume, **TINY["ppo"])
    assert contents(tmp_path) == before


def test_a_folder_in_use_is_refused(tmp_path):
    with runs.locked(tmp_path), pytest.raises(InputError, match="in use by another process"):
        train(LINE, tmp_path, **TINY["ppo"])


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"algorithm": "dqn"}, "algorithm.*ppo"),
        ({"steps": 0}, "steps"),
        ({"seed": -1}, "seed"),
        ({"gama": 0.9}, "unknown key.*gamma"),
        ({"learning_rate": float("nan")}, "learning_rate"),
        ({"correction_penalty": -1}, "correction_penalty"),
        ({"store_action": "executed"}, "PPO must keep the action that it sampled"),
        ({"algorithm": "sac", "n_steps": 5}, "setting of ppo and maskable-ppo, not of sac"),
        ({"algorithm": "sac", "buffer_size": 10**15}, "memory.*buffer_size"),
        ({"device": "abacus"}, "train.device"),
        ({"callbacks": [print]}, "callbacks"),
    ],
)
def test_bad_settings_are_refused_before_anything_is_written(settings, message, tmp_path):
    with pytest.raises(InputError, match=message):
        train(LINE, tmp_path / "run", **settings)
    assert not list(tmp_path.iterdir())


def test_actions_without_limits_are_refused(tmp_path):
    config = LINE | {"system": {"states": ["x"], "inputs": ["u"], "dynamics": ["u"]}}
    with pytest.raises(InputError, match="action_low"):
        train(config, tmp_path / "run")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("algorithm", TINY)
def test_a_network_that_diverges_is_explained(algorithm, tmp_path):
    with pytest.raises(InputError, match=r"diverged.*learning_rate"):
        train(LINE, tmp_path, learning_rate=1e30, **TINY[algorithm])
    assert not load_run(tmp_path).finished


def test_a_run_of_format_1_still_opens():
    run = load_run(FIXTURE)
    assert (run.finished, run.summary["steps"], run.settings["algorithm"]) == (True, 96, "ppo")
    assert evaluate(run, episodes=1).violations == 0
    assert [row["step"] for row in rows(FIXTURE / "logs" / "progress.csv")] == ["24", "48", "72", "96"]


@pytest.mark.parametrize("name", ["run.json", "config.toml", "model.zip", "normalization.json"])
def test_a_damaged_file_is_named(name, tmp_path):
    folder = shutil.copytree(FIXTURE, tmp_path / "run")
    (folder / name).write_bytes((folder / name).read_bytes()[:40])
    with pytest.raises(InputError, match=name):
        load_run(folder).policy()


def test_a_later_format_asks_for_an_upgrade(tmp_path):
    (tmp_path / "run.json").write_text('{"format_version": 2}')
    with pytest.raises(InputError, match="Upgrade"):
        load_run(tmp_path)
