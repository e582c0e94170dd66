"""A `LookaheadShield` in both wrappers, and in Stable-Baselines3's vectors."""

import contextlib
import pickle
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv
from lookahead.carts import WALL, Cart, braking_shield, can_stop, discrete_shield
from wrappers.test_vector import assert_in_step, each_wrapped
from wrappers.toys import assert_same

from safe_shield import InfeasibleError, InputError, LookaheadShield, ShieldWarning, ShieldWrapper, VectorShieldWrapper
from safe_shield.envs import make_vec
from safe_shield.filters import load_filter

pytestmark = pytest.mark.filterwarnings("error::safe_shield.ShieldWarning", "ignore:.*fork.*:DeprecationWarning")
every_mode = pytest.mark.parametrize("mode", AutoresetMode)
both_kinds = pytest.mark.parametrize("kind", [SyncVectorEnv, AsyncVectorEnv])
NEAR = ((19, 1), (20, 0), (17, 2), (14, 3))
DOOMED = ((19, 4), (18, 5))


class DictCart(Cart):
    """It reports its motion by name, and its episode ends beyond the wall."""

    observation_space = gym.spaces.Dict(
        {"at": gym.spaces.Box(-np.inf, np.inf, (1,), np.float64), "gear": gym.spaces.Discrete(41, start=-20)}
    )

    def step(self, action):
        observation, reward, _, truncated, info = super().step(action)
        return observation, reward, bool(self.motion[0] > WALL), truncated, info

    def observe(self):
        return {"at": self.motion[:1].copy(), "gear": np.int64(self.motion[1])}


def falling_shield(**changes):
    return discrete_shield(**{"barriers": [], "avoid_termination": True} | changes)


def carts(kind=Cart, **options):
    return [lambda limit=limit: gym.wrappers.TimeLimit(kind(**options), limit) for limit in (3, 5)]


QUIET = {"on_infeasible": "ignore"}
SET_UPS = {
    "continuous": (carts(continuous=True, starts=NEAR), braking_shield(), {"correction_penalty": 0.5}),
    "redrawn": (carts(starts=NEAR + DOOMED), discrete_shield(), {"safe_reset": True}),
    "doomed": (carts(starts=NEAR + DOOMED), discrete_shield(), QUIET),
    "table": (carts(starts=NEAR), discrete_shield(), {"actions": [-2, 0, 2]}),
    "free falls": (carts(DictCart, starts=NEAR + DOOMED), falling_shield(termination_cost=0), QUIET),
}


@every_mode
@both_kinds
@pytest.mark.parametrize("name", SET_UPS)
def test_a_vector_wrapper_equals_a_vector_of_wrappers(name, kind, mode):
    builders, shield, options = SET_UPS[name]
    envs = VectorShieldWrapper(kind(builders, autoreset_mode=mode), shield, **options)
    assert_in_step(envs, each_wrapped(builders, mode, shield, **options), steps=25)


@both_kinds
def test_so_it_does_for_a_robot(kind):
    pytest.importorskip("mujoco")
    builders, shield = [partial(gym.make, "Hopper-v5", max_episode_steps=n) for n in (5, 9)], load_filter("hopper")
    assert_in_step(VectorShieldWrapper(kind(builders), shield), each_wrapped(builders, AutoresetMode.NEXT_STEP, shield))


@every_mode
@both_kinds
def test_masks_and_safe_starts_follow_the_autoresets(kind, mode):
    builders = carts(starts=NEAR + DOOMED)
    with contextlib.closing(VectorShieldWrapper(kind(builders, autoreset_mode=mode), discrete_shield())) as envs:
        envs.safe_reset = True
        motions, refused = envs.reset(seed=0)[0], 0
        for _ in range(20):
            expected = [[can_stop(x + v + a, v + a) for a in (-1, 0, 1)] for x, v in motions]
            assert all(can_stop(*motion) for motion in motions) and envs.action_masks().tolist() == expected
            refused += not np.all(expected)
            motions, _, _, ended, _ = envs.step([1, 1])
            if mode is AutoresetMode.DISABLED and ended.any():
                motions = envs.reset(options={"reset_mask": ended})[0]
    assert refused > 10


def pendulum():
    """Its step rounds differently for float32 and float64 actions. The speed never gets near this limit."""
    return gym.make("Pendulum-v1", max_episode_steps=7), LookaheadShield(["obs2 <= 9"], backup=0, horizon=3)


def hopper():
    pytest.importorskip("mujoco")
    return gym.make("Hopper-v5"), load_filter("hopper")


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("build", [pendulum, hopper])
def test_a_policy_that_is_never_corrected_has_its_own_trajectory(build, dtype):
    env, bare = ShieldWrapper(*build()), build()[0]
    assert_same(env.reset(seed=3), bare.reset(seed=3))
    for action in np.random.default_rng(0).uniform(-0.1, 0.1, (6, *bare.action_space.shape)).astype(dtype):
        *result, info = env.step(action)
        assert_same(result, bare.step(action)[:4])
        assert not info["shield"]["intervened"]


@both_kinds
@pytest.mark.parametrize("form", [np.float32, np.float64, lambda batch: list(np.float32(batch))])
@pytest.mark.parametrize("mode", [AutoresetMode.NEXT_STEP, AutoresetMode.SAME_STEP])
def test_and_so_it_has_in_a_vector(kind, form, mode):
    builders = [lambda: pendulum()[0]] * 2
    bare = SyncVectorEnv(builders, autoreset_mode=mode)
    with contextlib.closing(VectorShieldWrapper(kind(builders, autoreset_mode=mode), pendulum()[1])) as envs:
        assert_same(envs.reset(seed=3), bare.reset(seed=3))
        for batch in np.random.default_rng(0).uniform(-2, 2, (18, 2, 1)):
            assert_same(envs.step(form(batch))[:4], bare.step(form(batch))[:4])


def test_a_natively_batched_environment_is_refused_with_a_fix_that_works():
    shield = LookaheadShield(backup=0, horizon=3, avoid_termination=True)
    with pytest.raises(InputError, match=r'gym.make_vec\(ID, num_envs, vectorization_mode="sync"\)'):
        VectorShieldWrapper(gym.make_vec("CartPole-v1", 2), shield, safe_reset=True)
    config = {"shield": {"kind": "lookahead", "backup": 0, "horizon": 3, "avoid_termination": True}}
    for envs in (
        VectorShieldWrapper(gym.make_vec("CartPole-v1", 2, vectorization_mode="sync"), shield),
        make_vec(config | {"env": {"id": "CartPole-v1"}}, 2),
    ):
        envs.reset(seed=0)
        assert envs.step([0, 1])[4]["shield"]["safe"].all()


class Sluggish:
    """A simulator that underrates the motor."""

    def __init__(self, env):
        self.cart = Cart()
        self.cart.power = 0.5

    def save(self, env, observation):
        return observation.copy()

    def restore(self, state):
        self.cart.motion = state.copy()

    def step(self, action):
        return self.cart.step(action)


@both_kinds
def test_a_guards_warning_reaches_the_users_process(kind):
    with contextlib.closing(VectorShieldWrapper(kind(carts()), discrete_shield(simulator=Sluggish))) as envs:
        envs.reset(seed=0)
        with pytest.warns(ShieldWarning, match="the simulator differs"):
            envs.step([1, 1])


@both_kinds
def test_after_an_error_no_environment_has_moved_and_all_can_go_on(kind):
    builders = [partial(Cart, starts=[start]) for start in ((0, 0), DOOMED[0])]
    with contextlib.closing(VectorShieldWrapper(kind(builders), discrete_shield(), on_infeasible="raise")) as envs:
        envs.reset(seed=0)
        with pytest.raises(InputError, match="row 1"):
            envs.step([1, 2])
        with pytest.raises(InfeasibleError, match="safe_reset"):
            envs.step([1, 1])
        envs.on_infeasible = "ignore"
        assert envs.step([1, 1])[0].tolist() == [[1, 1], [22, 3]]


def test_a_vector_is_pickled_in_mid_episode():
    envs = VectorShieldWrapper(SyncVectorEnv([partial(Cart, starts=NEAR)] * 2), discrete_shield())
    envs.reset(seed=0)
    envs.step([1, 1])
    twin = pickle.loads(pickle.dumps(envs))
    for _ in range(4):
        assert_same(twin.step([1, 1]), envs.step([1, 1]))


@pytest.mark.parametrize("name", ["DummyVecEnv", "SubprocVecEnv"])
def test_stable_baselines3s_vectors_give_masks_and_reports(name):
    from stable_baselines3.common import env_util, vec_env

    options = {"shield": falling_shield(), "safe_reset": True}
    venv = env_util.make_vec_env(
        carts(DictCart, starts=NEAR + DOOMED)[1],
        2,
        seed=0,
        wrapper_class=ShieldWrapper,
        wrapper_kwargs=options,
        vec_env_cls=getattr(vec_env, name),
        vec_env_kwargs={"start_method": "fork"} if name == "SubprocVecEnv" else {},
    )
    with contextlib.closing(venv):
        venv.reset()
        summaries = []
        for _ in range(15):
            allowed = [mask[2] for mask in venv.env_method("action_masks")]
            infos = venv.step(np.ones(2, int))[3]
            assert [not info["shield"]["intervened"] for info in infos] == allowed
            summaries += [info["shield_episode"] for info in infos if "episode" in info]
    assert [(each["steps"], each["violations"]) for each in summaries] == [(5, 0)] * 6
    assert all(each["interventions"] for each in summaries)
