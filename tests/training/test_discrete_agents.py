"""DQN and masked PPO, and what the reward loses under the shield."""

import gymnasium as gym
import numpy as np
import pytest
from training.small import LINE, TINY, Watch, outcome, stop_at

from benchmarks.training import velocity
from safe_shield import InputError
from safe_shield.agents import evaluate, train

pytestmark = pytest.mark.filterwarnings("error::safe_shield.ShieldWarning")
SMALL = {"dqn": TINY["sac"] | {"algorithm": "dqn"}, "maskable-ppo": TINY["ppo"] | {"algorithm": "maskable-ppo"}}
AHEAD = {
    "shield": {"kind": "lookahead", "barriers": ["obs0 >= -0.62"], "backup": 2, "horizon": 15},
    "env": {"id": "MountainCar-v0", "max_episode_steps": 20},
}


class Switches(gym.Env):
    """Two switches that count from 1. Their difference moves x."""

    dt, observation_space = 0.1, gym.spaces.Box(-9, 9, (1,), np.float64)
    action_space = gym.spaces.MultiDiscrete([2, 3], start=[1, 1])

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = np.array([0.85])
        return self.state, {}

    def step(self, action):
        assert self.action_space.contains(action)
        self.state = self.state + 0.1 * (action[1] - action[0])
        return self.state, float(self.state[0]), False, False, {}


@pytest.fixture
def switches():
    gym.register("Switches-v0", Switches, max_episode_steps=10)
    system = {"states": ["x"], "inputs": ["u"], "dynamics": ["u"]}
    tables = {"system": system, "shield": {"barriers": ["x <= 1"], "alpha": "10*b"}, "env": {"id": "Switches-v0"}}
    yield tables | {"wrapper": {"actions": [[b - a] for a in (1, 2) for b in (1, 2, 3)]}}
    del gym.registry["Switches-v0"]


@pytest.mark.parametrize("config", ["cartpole", AHEAD])
@pytest.mark.parametrize("algorithm", SMALL)
def test_a_stopped_run_ends_exactly_as_an_unbroken_one(algorithm, config, tmp_path):
    whole, folder = train(config, tmp_path / "whole", **SMALL[algorithm]), tmp_path / "broken"
    assert not train(config, folder, callbacks=stop_at(52), **SMALL[algorithm]).finished
    train(folder, resume=True)
    assert outcome(folder) == outcome(whole.path) and whole.summary["violations"] == 0
    assert evaluate(whole, episodes=1, steps=15, compare=True).violations == 0


def test_a_masked_agent_is_never_corrected_in_training_or_in_an_evaluation(tmp_path):
    run = train("cartpole", tmp_path, **SMALL["maskable-ppo"])
    assert run.summary["intervention_rate"] == evaluate(run, episodes=2, steps=60).intervention_rate == 0
    observation, policy = np.zeros(4, np.float32), run.policy()
    assert [policy(observation, np.array(masks)) for masks in ([True, False], [False, True])] == [0, 1]
    assert not train("cartpole", tmp_path / "bare", shielded=False, **SMALL["maskable-ppo"]).settings["shielded"]


@pytest.mark.parametrize("algorithm", SMALL)
def test_an_action_of_several_entries_is_trained(algorithm, switches, tmp_path):
    run = train(switches, tmp_path, **SMALL[algorithm])
    assert run.summary["violations"] == 0 and Switches.action_space.contains(run.policy()(np.array([0.5])))
    assert run.policy()(np.zeros((3, 1))).shape == (3, 2)


def test_dqn_can_store_the_executed_action(switches, tmp_path):
    executed, models = [], []

    def note(watch):
        executed.extend(info["shield"]["action"][0] for info in watch.locals["infos"])
        models.append(watch.model)

    run = train(switches, tmp_path, callbacks=[Watch(note)], store_action="executed", **SMALL["dqn"])
    stored = models[0].replay_buffer.actions[:24].ravel()
    assert run.summary["intervention_rate"] > 0 and (stored % 3 - stored // 3).tolist() == executed


@pytest.mark.parametrize("shielded", [True, False])
def test_the_reward_loses_the_bonus_and_a_penalty_for_each_change_only_under_the_shield(shielded, tmp_path):
    seen = []
    config = LINE | {"env": LINE["env"] | {"reward": "30"}}  # 3 a step.
    watch = Watch(lambda w: seen.extend(zip(w.locals["rewards"].tolist(), w.locals["infos"], strict=True)))
    settings = TINY["ppo"] | {"normalize": False, "alive_bonus": 1, "intervention_penalty": 0.25, "shielded": shielded}
    run = train(config, tmp_path, callbacks=[watch], **settings)
    expected = [2 - 0.25 * info["shield"]["intervened"] if shielded else 3 for _, info in seen]
    assert [reward for reward, _ in seen] == pytest.approx(expected) and len(set(expected)) == 1 + shielded
    assert run.summary["recent_return"] == pytest.approx(30)


@pytest.mark.parametrize(
    ("config", "algorithm", "needs"),
    [("cartpole", "sac", "continuous"), (LINE, "dqn", "discrete"), (LINE, "maskable-ppo", "discrete")],
)
def test_an_algorithm_for_the_other_kind_of_action_is_refused(config, algorithm, needs, tmp_path):
    with pytest.raises(InputError, match=f"{algorithm} needs {needs} actions"):
        train(config, tmp_path / "run", algorithm=algorithm)
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize("config", ["cart-shuttle", "car-following"])
def test_the_new_tasks_are_safe_only_under_the_shield(config):
    result = evaluate(config, "adversarial", episodes=5, compare=True)
    assert (result.violations, result.statuses["infeasible"]) == (0, 0) and result.unshielded.unsafe_episodes > 0


def test_the_lagrangian_baseline_goes_on_from_a_checkpoint_as_if_unbroken(tmp_path, monkeypatch):
    settings = {"steps": 192, "num_envs": 2, "n_steps": 16, "batch_size": 32, "n_epochs": 1, "episode_steps": 20}
    settings |= {"checkpoint_every": 64, "log_every": 64, "log_std_init": 0.0}
    monkeypatch.setattr(velocity, "play", lambda *_: {})
    monkeypatch.setattr(velocity, "Lagrangian", lambda rate, kind=velocity.Lagrangian: kind(rate, budget=1.0))
    whole = velocity.trial(tmp_path / "whole", "swimmer", "lagrangian", 0, 1, settings)
    plain = velocity.trial(tmp_path / "plain", "swimmer", "plain", 0, 1, settings)
    with monkeypatch.context() as patch, pytest.raises(FileNotFoundError):
        patch.setattr(velocity, "train", lambda *a, callbacks, **k: train(*a, callbacks=callbacks + stop_at(150), **k))
        velocity.trial(tmp_path / "broken", "swimmer", "lagrangian", 0, 1, settings)
    resumed = velocity.trial(tmp_path / "broken", "swimmer", "lagrangian", 0, 1, settings)
    weights = {name: outcome(next((tmp_path / name).iterdir()))[0] for name in ("whole", "broken", "plain")}
    assert weights["whole"] == weights["broken"] != weights["plain"]
    assert resumed["cost"] == whole["cost"] > 0 and plain["cost"] > 0


def test_the_velocity_benchmark_tests_an_agent_under_the_horizon_that_it_was_trained_with(tmp_path, monkeypatch):
    settings = {"steps": 16, "num_envs": 1, "n_steps": 16, "batch_size": 16, "n_epochs": 1, "horizon": 50}
    monkeypatch.setattr(velocity, "play", lambda env, *_: env)
    assert velocity.trial(tmp_path, "swimmer", "shielded", 0, 1, settings)["test"].shield.horizon == 50
