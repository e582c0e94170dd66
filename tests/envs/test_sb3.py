"""The environments as Stable-Baselines3 uses them."""

import copy
import pickle
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3 import PPO
from stable_baselines3.common.env_checker import check_env
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecMonitor, VecNormalize
from wrappers.toys import assert_same, upright

from safe_shield import InputError, ShieldWrapper
from safe_shield.config.schema import load_config
from safe_shield.envs import make, make_sb3_vec

pytestmark = pytest.mark.filterwarnings("error::safe_shield.ShieldWarning", "ignore:.*fork.*:DeprecationWarning")


def short(name):
    config = load_config(name).model_copy(deep=True)
    return config.model_copy(update={"env": config.env.model_copy(update={"max_episode_steps": 3})})


def run(venv, steps=7):
    venv.seed(3)
    space, rng = venv.action_space, np.random.default_rng(0)
    actions = rng.uniform(space.low, space.high, (steps, venv.num_envs, *space.shape)).astype(space.dtype)
    return [venv.reset(), *(venv.step(each) for each in actions)]


@pytest.mark.filterwarnings("ignore:.*(symmetric and normalized|float64)")
@pytest.mark.parametrize("name", [name for name in gym.registry if name.startswith("SafeShield/")])
@pytest.mark.parametrize("wrapped", [False, True])
def test_the_checker_passes(name, wrapped):
    env = gym.make(name, render_mode="rgb_array")
    check_env(ShieldWrapper(env) if wrapped else env.unwrapped, skip_render_check=False)


@pytest.mark.parametrize("shielded", [True, False])
@pytest.mark.parametrize("name", ["linear", "pendulum"])
def test_the_vec_env_equals_a_dummy_vec_env_of_single_ones(name, shielded):
    reference = DummyVecEnv([partial(make, short(name), shielded, correction_penalty=0.1)] * 2)
    results = run(make_sb3_vec(short(name), 2, shielded, correction_penalty=0.1))
    assert_same(results, run(reference))
    last = results[3][3][0]
    assert last["TimeLimit.truncated"] and "terminal_observation" in last and ("shield_episode" in last) == shielded


def test_a_report_behaves_as_a_dictionary():
    venv = make_sb3_vec("linear", 2)
    report = run(venv, 1)[1][3][1]["shield"]
    assert len(report) == len(list(report)) == 17
    assert "status" in report and "_status" not in report and report.get("nothing") is None
    assert report["action"].tolist() == venv.batch_info["shield"]["action"][1].tolist()
    for plain in (report.copy(), copy.deepcopy(report), pickle.loads(pickle.dumps(report))):
        assert type(plain) is dict
        assert_same(report, plain)


def test_subproc_vec_env_works():
    builders = [partial(make, short("pendulum"))] * 2
    venv = SubprocVecEnv(builders, start_method="fork")
    try:
        for actual, expected in zip(run(venv)[1:], run(DummyVecEnv(builders))[1:], strict=True):
            assert_same((actual[0], actual[1].astype(np.float32), *actual[2:]), expected)
        assert venv.get_attr("shield", 0)[0].filter([0, 0], [0]).status == "ok"
    finally:
        venv.close()


def test_make_vec_env_takes_the_wrapper_and_its_monitor_sees_the_plain_return():
    options = {"shield": upright(), "safe_reset": True, "correction_penalty": 10}
    venv = make_vec_env(
        "Pendulum-v1", env_kwargs={"max_episode_steps": 7}, wrapper_class=ShieldWrapper, wrapper_kwargs=options
    )
    steps = run(venv)[1:]
    last = steps[-1][3][0]
    assert last["episode"]["l"] == last["shield_episode"]["steps"] == 7
    assert last["episode"]["r"] == pytest.approx(last["shield_episode"]["return"], abs=1e-5)
    assert sum(step[1].item() for step in steps) < last["episode"]["r"] - 1


@pytest.mark.parametrize("name", ["linear", "pendulum"])
def test_vec_normalize_changes_nothing_that_the_shield_sees(name):
    plain, normalised = run(make_sb3_vec(short(name), 2)), run(VecNormalize(make_sb3_vec(short(name), 2)))
    assert not np.allclose(plain[0], normalised[0])
    for ours, theirs in zip(normalised[1:], plain[1:], strict=True):
        assert_same([info["shield"] for info in ours[3]], [dict(info["shield"]) for info in theirs[3]])


@pytest.mark.parametrize("name", ["linear", "pendulum"])
def test_a_pickled_vec_env_carries_on(name):
    venv = make_sb3_vec(short(name), 2)
    run(venv, 2)
    twin, actions = pickle.loads(pickle.dumps(venv)), np.ones((2, *venv.action_space.shape))
    ahead = copy.deepcopy([venv.step(actions) for _ in range(5)])
    assert_same([twin.step(actions) for _ in range(5)], ahead)


def test_single_environments_of_the_batch_can_be_addressed():
    venv = make_sb3_vec("linear", 2, render_mode="rgb_array")
    venv.set_options([{}, {"state": [3, 3]}])
    assert venv.reset()[1].tolist() == [3, 3]
    venv.set_attr("state", [0, 9], 0)
    assert (
        np.array(venv.get_attr("state")).tolist()
        == np.array(venv.env_method("read_state")).tolist()
        == [[0, 9], [3, 3]]
    )
    assert [info["shield"]["barrier"].item() for info in venv.step(np.zeros((2, 2)))[3]] == [21, 6]
    assert venv.get_attr("dt", [1]) == [0.05] and not venv.has_attr("nothing")
    assert venv.render().shape == (800, 400, 3)
    with pytest.raises(InputError, match="share max_episode_steps"):
        venv.set_attr("max_episode_steps", 5, 0)


def test_ppo_trains_without_touching_the_obstacle():
    infos = []
    model = PPO("MlpPolicy", VecMonitor(make_sb3_vec("linear", 4)), n_steps=200, batch_size=400, n_epochs=1, seed=0)
    model.learn(800, callback=lambda local, _: infos.extend(local["infos"]) or True)
    assert len(infos) == 800 and not any(info["cost"] for info in infos)
    assert infos[-1]["episode"]["r"] == pytest.approx(infos[-1]["shield_episode"]["return"], rel=1e-4)
