"""The shield among the other wrappers of Gymnasium and of Stable-Baselines3."""

import contextlib
import gc
import os

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import wrappers
from gymnasium.envs.registration import EnvSpec
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.vec_env import SubprocVecEnv
from wrappers.toys import Line, upright, wall

from safe_shield import InputError, ShieldWarning, ShieldWrapper, VectorShieldWrapper
from safe_shield.agents import ShieldCallback
from safe_shield.envs import make
from safe_shield.filters import STATUSES
from safe_shield.wrappers import SafetyMonitor

pytestmark = pytest.mark.filterwarnings("error::safe_shield.ShieldWarning", "ignore:.*fork.*:DeprecationWarning")


def test_safe_is_the_promise_of_a_checked_step():
    def safe(x, shield=None, **options):
        env = ShieldWrapper(Line(), shield or wall(), **options)
        env.reset(options={"state": [x]})
        return env.step([0])[4]["shield"]["safe"]

    assert [safe(0), safe(2), safe(0, step_check=False)] == [True, False, False]
    baseline = wall().replace(lyapunov="x^2", method="ames")
    assert safe(0, baseline) is baseline.filter([0], [0], 0.1).safe is False
    checked, unchecked = wall().filter([0], [0], 0.1), wall().filter([0], [0])
    assert (checked.safe, unchecked.safe, wall().filter([2], [0], 0.1).safe) == (True, False, False)
    assert wall().filter([[0], [2]], [[0], [0]], 0.1).safe.tolist() == [True, False]
    assert not wall().filter([[0], [2]], [[0], [0]]).safe.any()


def test_a_conversion_to_torch_goes_outside():
    lines = [lambda x=x, n=n: wrappers.TimeLimit(Line(start=(x, x)), n) for x, n in ((0, 1), (2, 9))]
    envs = wrappers.vector.NumpyToTorch(VectorShieldWrapper(SyncVectorEnv(lines), wall()))
    envs.reset()
    first, second = (envs.step(torch.zeros(2, 1))[4]["shield"] for _ in range(2))
    assert first["safe"].tolist() == [True, False]
    assert [STATUSES[code] for code in first["status"]] == ["ok", "recovering"] == ["ok", STATUSES[second["status"][1]]]
    env = wrappers.NumpyToTorch(ShieldWrapper(Line(), wall()))
    env.reset(seed=0)
    assert env.step(torch.zeros(1))[4]["shield"]["safe"].item() is True


def test_state_fn_never_gets_a_delayed_observation():
    def angle(env, seen):
        return np.stack([np.arctan2(seen[..., 1], seen[..., 0]), seen[..., 2]], axis=-1)

    def delayed():
        return wrappers.DelayObservation(gym.make("Pendulum-v1"), 2)

    env = ShieldWrapper(delayed(), upright(), state_fn=angle, safe_reset=True)
    envs = VectorShieldWrapper(SyncVectorEnv([delayed]), upright(), state_fn=angle, safe_reset=True)
    for each, raw in ((env, env.unwrapped), (envs, envs.unwrapped.envs[0].unwrapped)):
        each.reset(seed=0)
        for _ in range(3):
            assert each.read_state().ravel() == pytest.approx(raw.state, abs=1e-6)
            each.step(each.action_space.sample())
    with pytest.raises(InputError, match=r"DelayObservation\(ShieldWrapper"):
        ShieldWrapper(wrappers.FrameStackObservation(delayed(), 2), upright(), state_fn=angle)


@pytest.mark.parametrize("kind", [None, SyncVectorEnv, AsyncVectorEnv])
def test_a_normaliser_inside_learns_nothing_from_rejected_starts(kind):
    def line():
        return Line(start=(0.9, 3))

    outside = wrappers.NormalizeObservation(ShieldWrapper(line(), wall(), safe_reset=True))
    if kind is None:
        inside = ShieldWrapper(wrappers.NormalizeObservation(line()), wall(), safe_reset=True)
    else:
        inside = VectorShieldWrapper(kind([lambda: wrappers.NormalizeObservation(line())]), wall(), safe_reset=True)
    with contextlib.closing(inside):
        for seed in range(4):
            assert inside.reset(seed=seed)[0].item() == outside.reset(seed=seed)[0].item()


def test_a_penalty_that_hindsight_replay_would_drop_is_warned_of():
    line = Line()
    line.compute_reward = lambda achieved, desired, info: 0.0
    env = ShieldWrapper(line, wall())
    with pytest.warns(ShieldWarning, match="compute_reward"):
        ShieldWrapper(line, wall(), correction_penalty=1)
    with pytest.warns(ShieldWarning, match="compute_reward"):
        env.correction_penalty = 1


class CostlyOnOddSteps(Line):
    def step(self, action):
        *result, _ = super().step(action)
        return *result, {"cost": len(self.received) % 2}


@pytest.mark.parametrize("ours", [ShieldWrapper, SafetyMonitor])
@pytest.mark.parametrize(("repeats", "limit"), [(2, 4), (2, 99), (3, 5), (1, 3)])
def test_the_callback_counts_the_violations_between_two_infos(ours, repeats, limit):
    line = CostlyOnOddSteps(start=(-9, -9))
    env, callback = wrappers.RepeatAction(ours(wrappers.TimeLimit(line, limit), wall()), repeats), ShieldCallback()
    PPO("MlpPolicy", env, n_steps=5, batch_size=5, n_epochs=1).learn(5, callback)
    assert callback.summary["violations"] == (len(line.received) + 1) // 2


@pytest.mark.skipif(not hasattr(os, "fork"), reason="other ways to start a worker are slow")
def test_executed_actions_are_stored_from_a_worker_whose_environment_cannot_be_pickled():
    def build():
        line = Line(start=(1, 1))
        line.hook = lambda: None
        return ShieldWrapper(wrappers.TimeLimit(line, 1), wall())

    with contextlib.closing(SubprocVecEnv([build], "fork")) as venv:
        model = SAC("MlpPolicy", venv, buffer_size=20, seed=0).learn(10, ShieldCallback(store_action="executed"))
    assert model.replay_buffer.actions[:10].max() <= 0


def test_dropping_a_vector_wrapper_leaves_the_environment_open():
    envs = VectorShieldWrapper(AsyncVectorEnv([Line]), wall())
    envs = VectorShieldWrapper(envs.env, wall())
    gc.collect()
    with contextlib.closing(envs):
        envs.reset(seed=0)
        assert envs.step([[0]])[4]["shield"]["safe"].all()


def test_a_spec_gives_json_that_rebuilds_the_wrapper_or_says_why_not():
    text = ShieldWrapper(gym.make("SafeShield/Linear-v0"), correction_penalty=2).spec.to_json()
    assert gym.make(EnvSpec.from_json(text)).correction_penalty == 2
    for env in (make("linear"), make("pendulum", False), wrappers.ClipAction(make("pendulum"))):
        with pytest.raises(InputError, match="Pickle the spec"):
            env.spec.to_json()
