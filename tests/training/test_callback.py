"""`ShieldCallback` in somebody's own training script."""

import collections
import gc
import runpy
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3 import PPO, SAC, TD3
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import SubprocVecEnv, VecNormalize
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from training.small import LINE, Watch, rows

from safe_shield import InputError, envs
from safe_shield.agents import ShieldCallback
from safe_shield.agents.training.tally import Tally

SMALL = {"batch_size": 16, "seed": 0}
# On Box(0, 10), ẋ = u − 7.5 at the wall allows u ≤ 7.5, which is 0.5 on the buffer's scale.
AT_THE_WALL = {
    "system": {"states": ["x"], "inputs": ["u"], "dynamics": ["u - 7.5"], "input_low": 0, "input_high": 10},
    "shield": {"barriers": ["1 - x"]},
    "env": {"dt": 0.1, "max_episode_steps": 1, "start_low": 1 - 1e-6, "start_high": 1 - 1e-6},
}


def ppo(env):
    return PPO("MlpPolicy", env, n_steps=16, n_epochs=1, **SMALL)


def singly(config, count, shielded=True):
    return make_vec_env(lambda: envs.make(config, shielded), count)


@pytest.mark.parametrize("build", [singly, envs.make_sb3_vec])
def test_the_log_agrees_with_a_count_of_the_infos(build, tmp_path):
    config, reports, episodes = LINE | {"shield": {"barriers": ["1 - x", "x + 5"], "lyapunov": "(x - 0.9)^2"}}, [], []

    def collect(watch):
        reports.extend(dict(info["shield"]) for info in watch.locals["infos"])
        episodes.extend(info["shield_episode"] for info in watch.locals["infos"] if "shield_episode" in info)

    model = ppo(VecNormalize(build(config, 2)))
    model.learn(64, [ShieldCallback(tmp_path, log_every=64), Watch(collect)])
    (row,) = rows(tmp_path / "progress.csv")
    column = {name: np.array([report[name] for report in reports]) for name in reports[0]}
    expected = {
        "step": 64,
        "episodes": 6,
        "mean_return": np.mean([episode["return"] for episode in episodes]),
        "violations": 0,
        "intervention_rate": column["intervened"].mean(),
        "mean_correction": column["correction"].mean(),
        "mean_slack": column["slack"].mean(),
        "max_slack": column["slack"].max(),
        "min_barrier": column["barrier"].min(),
        "clf_active_rate": column["clf_active"].mean(),
        "cbf_active_rate": column["cbf_active"].any(axis=1).mean(),
        "cbf_active_rate_1": column["cbf_active"][:, 1].mean(),
    }
    expected |= {f"status_{name}": n for name, n in collections.Counter(column["status"].tolist()).items()}
    expected |= {
        f"equilibrium_{name}": n for name, n in collections.Counter(e["equilibrium"] for e in episodes).items()
    }
    assert expected["intervention_rate"] > 0
    assert {name: float(row[name]) for name in expected} == pytest.approx(expected)
    events = EventAccumulator(str(tmp_path)).Reload()
    for name in expected.keys() - {"step"}:
        assert [(e.step, e.value) for e in events.Scalars(f"shield/{name}")] == [(64, pytest.approx(expected[name]))]


def test_without_a_shield_violations_and_raw_returns_are_counted():
    callback, costs, returns = ShieldCallback(), [], []

    def collect(watch):
        costs.extend(info["cost"] for info in watch.locals["infos"])
        returns.extend(info["episode"]["r"] for info in watch.locals["infos"] if "episode" in info)

    ppo(VecNormalize(singly(LINE, 2, shielded=False))).learn(64, [callback, Watch(collect)])
    assert callback.summary["violations"] == np.count_nonzero(costs) > 0
    assert callback.summary["recent_return"] == pytest.approx(np.mean(returns), abs=1e-5)


def test_without_a_folder_it_reports_through_the_models_logger(capsys):
    PPO("MlpPolicy", envs.make(LINE), n_steps=16, verbose=1, **SMALL).learn(16, ShieldCallback(log_every=16))
    assert "intervention_rate" in capsys.readouterr().out


@pytest.mark.parametrize("algorithm", [SAC, TD3])
@pytest.mark.parametrize(
    "build",
    [
        lambda: envs.make(AT_THE_WALL),
        lambda: envs.make_sb3_vec(AT_THE_WALL, 2),
        lambda: SubprocVecEnv([lambda: envs.make(AT_THE_WALL)] * 2, start_method="fork"),
        lambda: gym.wrappers.RescaleAction(envs.make(AT_THE_WALL), -1.0, 1.0),
    ],
)
def test_an_executed_action_of_7_5_in_0_to_10_is_stored_as_a_half(algorithm, build):
    stored = {}
    for kind in ("nominal", "executed"):
        model = algorithm("MlpPolicy", build(), learning_starts=40, buffer_size=100, **SMALL)
        model.learn(40, ShieldCallback(store_action=kind))
        model.get_env().close()
        stored[kind] = model.replay_buffer.actions[: model.replay_buffer.pos].ravel()
    assert stored["nominal"].max() > 0.6
    assert stored["executed"] == pytest.approx(np.minimum(stored["nominal"], 0.5), abs=1e-4)


def test_the_executed_action_is_stored_after_warm_up_too():
    model, nominal = SAC("MlpPolicy", envs.make(AT_THE_WALL), learning_starts=0, buffer_size=100, **SMALL), []
    watch = Watch(lambda watch: nominal.append(watch.locals["infos"][0]["shield"]["nominal"][0]))
    model.learn(24, [ShieldCallback(store_action="executed"), watch])
    assert max(nominal) > 8
    assert model.replay_buffer.actions[:24].ravel() == pytest.approx(np.minimum(nominal, 7.5) / 5 - 1, abs=1e-4)


def test_set_ups_that_would_mislead_are_refused():
    with pytest.raises(InputError, match="PPO must keep the action that it sampled"):
        ppo(envs.make(LINE)).learn(16, ShieldCallback(store_action="executed"))
    with pytest.raises(InputError, match="Put ShieldWrapper around"):
        ppo(gym.make("Pendulum-v1")).learn(16, ShieldCallback())
    cubed = gym.wrappers.TransformAction(envs.make(LINE), lambda action: action**3, None)
    with pytest.raises(InputError, match="by more than rescaling"):
        SAC("MlpPolicy", cubed, buffer_size=100, **SMALL).learn(16, ShieldCallback(store_action="executed"))


def test_a_continued_training_appends_and_a_new_one_is_refused(tmp_path):
    model, callback = ppo(envs.make(LINE)), ShieldCallback(tmp_path, log_every=16)
    model.learn(16, callback).learn(16, callback, reset_num_timesteps=False)
    with pytest.raises(InputError, match="log of another training"):
        ppo(envs.make(LINE)).learn(16, ShieldCallback(tmp_path))
    assert [row["step"] for row in rows(tmp_path / "progress.csv")] == ["16", "32"]


def test_the_tally_lets_go_of_old_steps_and_episodes():
    tally, cost, blocks = Tally(), np.ones(64), []
    for _ in range(2):
        for _ in range(6400):
            tally.add_step(cost.copy(), None)
            tally.add_episode(float(len(cost)), "goal")
        gc.collect()
        blocks.append(sys.getallocatedblocks())
    assert tally.summary()["violations"] == 2 * 6400 * 64
    assert blocks[1] - blocks[0] < 640


def test_the_example_trains_without_a_violation(tmp_path):
    example = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "train_own_script.py"))
    summary = example["main"](steps=200, folder=tmp_path)
    assert (summary["steps"], summary["violations"]) == (200, 0)
    assert rows(tmp_path / "progress.csv")[-1]["step"] == "200"
