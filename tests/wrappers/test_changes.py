"""Whatever is assigned takes effect or is refused, and a wrapped environment's attributes behave as they do bare."""

import contextlib
import copy

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv
from stable_baselines3.common.vec_env import DummyVecEnv
from wrappers.test_protocol import Stop
from wrappers.toys import Line, wall

from safe_shield import ControlAffineSystem, InfeasibleError, InputError, ShieldWrapper, VectorShieldWrapper
from safe_shield.envs import make_sb3_vec
from safe_shield.wrappers import SafetyMonitor

pytestmark = pytest.mark.filterwarnings("error::safe_shield.ShieldWarning", "ignore:.*fork.*:DeprecationWarning")
both_kinds = pytest.mark.parametrize("kind", [SyncVectorEnv, AsyncVectorEnv])
HALF = gym.spaces.Box(-0.5, 0.5, (1,), np.float64)


def far_line():
    return Line(start=(-50, -50))


@pytest.mark.parametrize("ours", [ShieldWrapper, SafetyMonitor])
@pytest.mark.parametrize("name", ["drift", "raw", "actions", "safe_reset"])
def test_set_wrapper_attr_reaches_the_environment(ours, name):
    line = Line()
    setattr(line, name, 0.0)
    env = wrappers.TimeLimit(ours(wrappers.RecordEpisodeStatistics(line), wall()), 5)
    env.set_wrapper_attr(name, 5.0)
    assert getattr(line, name) == env.get_wrapper_attr(name) == 5.0


def test_plain_assignment_reaches_the_environment_but_not_from_a_subclass():
    class Counting(ShieldWrapper):
        pass

    line = Line()
    venv = DummyVecEnv([lambda: ShieldWrapper(line, wall())])
    venv.set_attr("drift", 5.0)
    assert line.drift == 5.0 and venv.get_attr("drift") == [5.0]
    Counting(line, wall()).drift = 1.0
    assert line.drift == 5.0


@both_kinds
def test_the_attributes_of_sub_environments_stay_theirs(kind):
    base = kind([lambda: wrappers.RecordEpisodeStatistics(Line())] * 2)
    with contextlib.closing(VectorShieldWrapper(base, wall())) as envs:
        base.set_attr("start", [(0.25, 0.25), (0.5, 0.5)])
        assert envs.reset()[0].tolist() == [[0.25], [0.5]] and envs.get_attr("x") == (0.25, 0.5)
        assert not hasattr(envs, "step_async")


def test_a_schedule_of_the_penalty_takes_effect():
    each = DummyVecEnv([lambda: ShieldWrapper(far_line(), wall())])
    config = {
        "system": {"states": ["x"], "inputs": ["u"], "dynamics": ["u"], "input_low": -1, "input_high": 1},
        "shield": {"barriers": ["x <= 1"]},
        "env": {"dt": 0.1, "start_low": -50, "start_high": -50},
    }
    for venv in (each, make_sb3_vec(config, 1)):
        rewards = []
        for penalty in (0.0, 5.0):
            venv.set_attr("correction_penalty", penalty)
            venv.reset()
            rewards.append(venv.step(np.array([[3.0]]))[1].item())
        assert rewards[0] - rewards[1] == pytest.approx(5 * (3 - 1) ** 2, abs=1e-4)
        assert venv.get_attr("correction_penalty") == [5.0]


@pytest.mark.parametrize("vector", [False, True])
def test_each_option_takes_effect_or_is_refused(vector):
    line = Line(start=(0, 2), drift=2)
    shield = wall().replace(system=ControlAffineSystem(["x"], ["u"], ["u + 2"]))
    env = VectorShieldWrapper(SyncVectorEnv([lambda: line]), shield) if vector else ShieldWrapper(line, shield)
    env.safe_reset, env.on_infeasible = True, "raise"
    assert all(env.reset(seed=seed)[0].item() <= 1 for seed in range(20))
    env.reset(options={"state": [0.99]})
    with pytest.raises(InfeasibleError):
        env.step(np.zeros(env.action_space.shape))
    refused = {"state_fn": None, "step_check": False, "escape_deadlock": True, "actions": [0], "env": Line()}
    for name, value in (refused | {"correction_penalty": -1, "safe_reset": "no", "on_infeasible": "rise"}).items():
        with pytest.raises(InputError, match=name):
            setattr(env, name, value)


def test_the_spec_has_an_option_that_was_assigned():
    env = ShieldWrapper(gym.make("SafeShield/Linear-v0"))
    assert gym.make(env.spec).correction_penalty == 0
    env.correction_penalty = 2
    assert gym.make(env.spec).correction_penalty == 2


@pytest.mark.parametrize("after_reset", [False, True])
@pytest.mark.parametrize(
    "narrow",
    [
        lambda env: setattr(env.unwrapped, "action_space", HALF),
        lambda env: setattr(env, "action_space", HALF),
        lambda env: env.set_wrapper_attr("action_space", HALF),
        lambda env: env.unwrapped.action_space.high.fill(0.5),
    ],
)
def test_a_narrowed_action_space_is_kept_to(narrow, after_reset):
    env = ShieldWrapper(wrappers.TimeLimit(far_line(), 2), wall())
    env.reset()
    env.step([1])
    narrow(env)
    if not after_reset:
        env.reset()
    info = env.step([1])[4]
    assert env.unwrapped.received[-1].tolist() == [0.5]
    assert not after_reset or info["shield_episode"]["steps"] == 2


@both_kinds
def test_a_vector_keeps_to_the_narrowest_action_space(kind):
    with contextlib.closing(VectorShieldWrapper(kind([far_line] * 2), wall())) as envs:
        envs.reset()
        envs.unwrapped.set_attr("action_space", [Line().action_space, HALF])
        assert envs.step(np.ones((2, 1)))[4]["shield"]["action"].tolist() == [[0.5], [0.5]]


def test_a_new_dt_of_the_environment_is_followed():
    single, vector = ShieldWrapper(Line(), wall("99*b")), VectorShieldWrapper(SyncVectorEnv([Line]), wall("99*b"))
    single.set_wrapper_attr("dt", 1.0)
    vector.unwrapped.set_attr("dt", 1.0)
    for env in (single, vector):
        env.reset(options={"state": [0.5]})
        assert 0.9 < env.step(np.ones(env.action_space.shape))[0].item() <= 1 and env.dt == 1


def test_a_change_that_cannot_be_followed_stops_every_step():
    own, other = Line(), ShieldWrapper(Line(), Stop())
    own.shield = wall()
    env = ShieldWrapper(own)
    env.reset(), other.reset()
    own.shield = wall().replace()
    env.step([0])
    own.shield, other.unwrapped.action_space = wall().replace(barriers=["0.5 - x"]), HALF
    for each in (env, env, other, other):
        with pytest.raises(InputError, match="anew"):
            each.step([0])


def test_systems_and_shields_refuse_changes_and_name_the_way():
    shield = wall()
    for name in ("disturbance", "input_high", "integrator", "dynamics", "parameters", "states"):
        with pytest.raises(InputError, match=f"{name} cannot be changed"):
            setattr(shield.system, name, 1)
    for name in ("barriers", "chain_gains", "method_options", "p", "problem"):
        with pytest.raises(InputError, match=r"shield\.replace"):
            setattr(shield, name, 1)
    twin = copy.deepcopy(shield.system)
    for array in (shield.weights, twin.input_low, twin.input_high, twin.disturbance):
        with pytest.raises(ValueError, match="read-only"):
            array[0] = 1
    limited = shield.replace(system=shield.system.replace(input_high=0.25))
    assert (limited.filter([-9], [1]).action.item(), shield.filter([-9], [1]).action.item()) == (0.25, 1)
