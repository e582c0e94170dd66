"""A copy is faithful or refused, and looking ahead leaves the real environment alone."""

import collections
import copy
import pickle
import random
import threading
import warnings

import gymnasium as gym
import numpy as np
import pytest
from lookahead.carts import WALL, Cart, braking_shield, discrete_shield, run

from safe_shield import InputError, LookaheadShield, ShieldWarning, ShieldWrapper

OUTSIDE = {"drift": 0.0}
STARTS = np.random.default_rng(0)


class Windy(Cart):
    """Beyond `calm`, a gust may move the cart one further."""

    def __init__(self, calm=-np.inf):
        super().__init__()
        self.calm = calm

    def step(self, action):
        if self.motion[0] > self.calm:
            self.motion[0] += self.np_random.choice([-1, 0, 0, 1])
        return super().step(action)


class Formulas:
    """A simulator of the cart that knows only its observation."""

    power = 1.0

    def __init__(self, env):
        pass

    def save(self, env, observation):
        return tuple(observation)

    def restore(self, state):
        self.position, self.speed = state

    def step(self, action):
        self.speed += self.power * np.ravel(action)[0]
        self.position += self.speed
        return np.array([self.position, self.speed]), 0.0, False, False, {}


def locked():
    cart = Cart()
    cart.line = threading.Lock()
    return cart


def test_what_cannot_be_copied_is_named_and_a_simulator_of_ones_own_serves():
    with pytest.raises(InputError, match=r"attribute 'line', a lock.*Pass simulator="):
        ShieldWrapper(locked(), discrete_shield())
    env = ShieldWrapper(locked(), discrete_shield(simulator=Formulas))
    env.reset()
    assert max(env.step(1)[0][0] for _ in range(20)) == WALL


def test_a_simulator_that_is_wrong_is_reported():
    env = ShieldWrapper(
        Cart(continuous=True), braking_shield(simulator=type("Weak", (Formulas,), {"power": 0.5}), home=None)
    )
    env.reset()
    with pytest.warns(ShieldWarning, match="obs0 came out as 1, where 0.5 was predicted"):
        assert env.step([1.0])[4]["shield"]["model_error"] == 0.5


def test_a_simulator_that_does_not_restore_is_refused():
    leaky = type("Leaky", (Formulas,), {"position": 0.0, "speed": 1.0, "restore": lambda self, state: None})
    with pytest.raises(InputError, match="twice from one state"):
        ShieldWrapper(Cart(), discrete_shield(simulator=leaky)).reset()


def test_an_environment_inside_another_is_not_silently_built_afresh():
    cart = Cart()
    cart.inner = gym.make("InvertedPendulum-v5").unwrapped
    with pytest.raises(InputError, match="would be built afresh"):
        ShieldWrapper(cart, discrete_shield())


def test_state_in_a_global_is_found_when_binding():
    class Leaky(Cart):
        def step(self, action):
            OUTSIDE["drift"] += 1
            self.motion[0] += OUTSIDE["drift"]
            return super().step(action)

    with pytest.raises(InputError, match="it changes OUTSIDE, which a copy shares"):
        ShieldWrapper(Leaky(), discrete_shield())


def test_a_copy_that_goes_wrong_later_stops_the_episode():
    class Late(Cart):
        def step(self, action):
            if self.motion[0] > 15:
                OUTSIDE["drift"] += 1e-9
                self.motion[0] += OUTSIDE["drift"]
            return super().step(action)

    env = ShieldWrapper(Late(), discrete_shield())
    env.reset(options={"at": (16, 0)})
    with pytest.raises(InputError, match="cannot be copied faithfully: obs0 came out as"):
        env.step(0)


@pytest.mark.parametrize("draw", [random.random, np.random.random])
def test_a_global_generator_is_refused_and_left_as_it_was(draw):
    class Careless(Cart):
        def step(self, action):
            draw()
            return super().step(action)

    random.seed(0), np.random.seed(0)
    with pytest.raises(InputError, match=r"self\.np_random"):
        ShieldWrapper(Careless(), discrete_shield(noise=4))
    after = draw()
    random.seed(0), np.random.seed(0)
    assert after == draw()


def test_noise_is_refused_even_if_it_begins_only_far_from_the_start():
    with pytest.raises(InputError, match="draws random numbers"):
        ShieldWrapper(Windy(), discrete_shield())
    env = ShieldWrapper(Windy(calm=WALL - 3), discrete_shield(barriers=["obs0 <= 99"]))
    env.reset(options={"at": (WALL - 7, 0)})
    with pytest.raises(InputError, match="draws random numbers"):
        run(env, 1, 4)
    assert env.unwrapped.motion[0] <= WALL - 3


@pytest.mark.parametrize("noise", ["foresee", 3])
def test_only_foresight_sees_the_real_noise_and_neither_disturbs_it(noise):
    env, bare = ShieldWrapper(Windy(), discrete_shield(barriers=["obs0 <= 999"], noise=noise)), Windy()
    env.reset(seed=0), bare.reset(seed=0)
    reports = run(env, 0, 30)
    assert [bare.step(0)[0] for _ in range(30)][-1].tolist() == env.unwrapped.motion.tolist()
    assert any(report["model_error"] for report in reports) == (noise == 3)
    assert {report["safe"] for report in reports} == {noise == "foresee"}


def test_more_draws_keep_further_from_a_slippery_edge():
    def falls(noise):
        shield = LookaheadShield(["reward >= -1"], backup=0, horizon=1, noise=noise)
        env = ShieldWrapper(gym.make("CliffWalkingSlippery-v1"), shield, on_infeasible="ignore")
        env.reset(seed=0)
        with warnings.catch_warnings(action="ignore", category=ShieldWarning):
            return sum(env.step(1 + step % 2)[1] == -100 for step in range(60))

    assert falls(1) > falls(30) == 0


def test_looking_ahead_neither_counts_nor_draws(monkeypatch):
    drawn = []
    inner = gym.wrappers.RecordEpisodeStatistics(gym.make("CartPole-v1", max_episode_steps=4, render_mode="human"))
    monkeypatch.setattr(type(inner.unwrapped), "render", lambda self: drawn.append(self))
    env = ShieldWrapper(inner, LookaheadShield(["obs0 <= 9"], backup=0, horizon=6))
    env.reset(seed=0)
    steps = [env.step(1) for _ in range(4)]
    assert [step[3] for step in steps] == [False, False, False, True]
    assert steps[-1][4]["episode"]["l"] == 4 and drawn == [inner.unwrapped] * 5


def test_wrappers_with_state_or_a_closure_over_the_environment_are_copied():
    cart = Cart()
    inner = gym.wrappers.TransformObservation(cart, lambda _: cart.motion.copy(), cart.observation_space)
    stacked = gym.wrappers.FrameStackObservation(inner, 2)
    shield = LookaheadShield([f"obs2 <= {WALL}"], backup=["-sign(obs3)"], home=["abs(obs3) <= 0"], horizon=9)
    env = ShieldWrapper(stacked, shield)
    env.reset()
    assert max(env.step(1)[0][1, 0] for _ in range(20)) == WALL


def test_a_changed_attribute_is_followed_at_once():
    env = ShieldWrapper(Cart(), discrete_shield())
    env.reset(options={"at": (WALL - 1, 0)})
    env.unwrapped.power = 2.0
    assert env.action_masks().tolist() == [True, True, False]


def test_a_changed_mujoco_model_is_followed_at_once():
    env = ShieldWrapper(
        gym.make("InvertedPendulum-v5"), LookaheadShield(["qpos0 <= 9", "qvel1 <= 99"], backup=0, horizon=2)
    )
    env.unwrapped.model.body_mass[1] *= 2
    env.reset(seed=0)
    report = env.step([1.0])[4]["shield"]
    assert report["model_error"] == 0
    assert env.read_barriers().tolist() == [9 - env.unwrapped.data.qpos[0], 99 - env.unwrapped.data.qvel[1]]
    model = env.unwrapped.model
    for part, name in ((model.opt, "gravity"), (model.opt, "timestep"), (model, "actuator_gear")):
        setattr(part, name, getattr(part, name) / 2)
        assert env.step([1.0])[4]["shield"]["model_error"] == 0


def test_arrays_that_share_memory_do_so_in_the_copy():
    class Aliased(Cart):
        def __init__(self):
            super().__init__()
            self.memory = np.zeros((2, 3), order="F")
            self.parts = {"position": self.memory[0, 1:2], "speed": self.memory[::-1, 1][:1]}

        def reset(self, **options):
            self.memory[:] = 0
            self.motion = self.memory[:, 1]
            return self.observe(), {}

        def step(self, action):
            self.parts["speed"] += action
            self.parts["position"] += self.parts["speed"]
            return self.observe(), 0.0, False, False, {}

    env = ShieldWrapper(Aliased(), discrete_shield())
    env.reset()
    assert max(env.step(1)[0][0] for _ in range(20)) == WALL


def test_a_kept_view_of_mujocos_data_follows_the_copys_own():
    robot = gym.make("InvertedPendulum-v5").unwrapped
    robot.slider, robot.pole = robot.data.qpos[:1], robot.data.body("pole").xpos
    barriers = [lambda env, *_: 0.05 - env.slider[0], lambda env, *_: 0.04 - env.pole[0]]
    env = ShieldWrapper(robot, LookaheadShield(barriers, backup=-3, horizon=2))
    env.reset(seed=0)
    reports = run(env, [1.0], 8)
    assert any(report["intervened"] for report in reports) and not any(report["violation"] for report in reports)


def test_sampled_noise_is_the_same_again_from_a_seed_or_a_pickle():
    def corrections(env):
        with warnings.catch_warnings(action="ignore", category=ShieldWarning):
            return [(report["action_index"], report["simulated_steps"]) for report in run(env, 1, 15)]

    env = ShieldWrapper(Windy(), discrete_shield(noise=3))
    env.reset(seed=5)
    first = corrections(env)
    env.reset(seed=5)
    twin = pickle.loads(pickle.dumps(env))
    assert corrections(env) == corrections(twin) == first


class Closed(Cart):
    """Its dynamics are a function that reads the state through `place`."""

    def __init__(self, place):
        super().__init__()
        self.motion = motion = np.zeros(2)
        self.move = {
            "closure": lambda push: [motion[0] + motion[1] + push, motion[1] + push],
            "default": lambda push, at=motion: [at[0] + at[1] + push, at[1] + push],
            "global": lambda push: [OUTSIDE["real"].motion.sum() + push, OUTSIDE["real"].motion[1] + push],
        }[place]

    def reset(self, **options):
        self.motion[:] = 0
        return self.observe(), {}

    def step(self, action):
        self.motion[:] = self.move(action)
        return self.observe(), 0.0, False, False, {}


@pytest.mark.parametrize("place", ["closure", "default"])
def test_a_function_that_carries_the_state_gets_the_copys(place):
    env = ShieldWrapper(Closed(place), discrete_shield())
    env.reset()
    assert max(env.step(1)[0][0] for _ in range(20)) == WALL


def test_a_copy_that_is_right_for_one_step_only_is_reported(monkeypatch):
    monkeypatch.setitem(OUTSIDE, "real", Closed("global"))
    env = ShieldWrapper(OUTSIDE["real"], discrete_shield(backup=1, home=None, barriers=["obs0 <= 999"]))
    env.reset()
    with pytest.warns(ShieldWarning, match="not about the one after"):
        run(env, 1, 5)


def test_callbacks_hear_only_of_real_steps_and_may_hold_the_shielded_environment():
    heard, seen = [], []
    env = gym.wrappers.TransformReward(Cart(), heard.append)
    env = gym.wrappers.TransformReward(env, lambda _: seen.append(0) or env.unwrapped.motion[0])
    env = ShieldWrapper(env, discrete_shield(barriers=[f"reward <= {WALL}"]))
    env.reset()
    assert max(env.step(1)[1] for _ in range(20)) == WALL and len(heard) == len(seen) == 20


def test_a_class_attribute_that_steps_change_is_refused_by_name():
    class Logged(Cart):
        rows = collections.deque()  # noqa: RUF012

        def step(self, action):
            self.rows.append(action)
            return super().step(action)

    with pytest.raises(InputError, match=r"it changes Logged\.rows"):
        ShieldWrapper(Logged(), discrete_shield())


def test_a_shared_generator_is_put_back_and_a_reward_that_uses_one_is_noticed():
    class Drawn(Cart):
        def reset(self, **options):
            return super().reset(options={"at": (STARTS.uniform(), 0)})

        def step(self, action):
            observation, _, *rest = super().step(action)
            return observation, STARTS.uniform() if observation[0] > 15 else 0.0, *rest

    expected = copy.deepcopy(STARTS).uniform()
    env = ShieldWrapper(Drawn(), discrete_shield(backup=0, home=None, horizon=1))
    assert env.reset()[0][0] == expected
    with pytest.raises(InputError, match="the reward"):
        run(env, 1, 9)


def test_geometry_from_a_drawing_library_is_kept():
    from matplotlib.path import Path

    cart = Cart()
    cart.zone = Path([(WALL + 0.5, -1), (99, -1), (99, 1), (WALL + 0.5, 1)])
    barrier = lambda env, *_: 0.5 - env.zone.contains_point((env.motion[0], 0))  # noqa: E731
    env = ShieldWrapper(cart, discrete_shield(barriers=[barrier]))
    env.reset()
    assert max(env.step(1)[0][0] for _ in range(20)) == WALL


def test_a_change_after_the_masks_or_of_the_action_space_is_followed():
    env = ShieldWrapper(Cart(), discrete_shield())
    env.reset()
    assert env.action_masks().all()
    env.unwrapped.motion[0] = WALL
    assert env.step(1)[0][0] == WALL
    env = ShieldWrapper(Cart(continuous=True), braking_shield())
    env.reset()
    env.action_space = gym.spaces.Box(-0.5, 0.5, (1,))
    assert env.step([1.0])[0].tolist() == [0.5, 0.5]


def test_answers_and_names_that_could_mean_two_things_are_refused():
    with pytest.raises(InputError, match="home returned 0"):
        ShieldWrapper(Cart(), discrete_shield(home=lambda observation: 0))
    space = gym.spaces.Dict(p=Cart.observation_space, p1=Cart.observation_space, p11=gym.spaces.Discrete(2))
    keyed = gym.wrappers.TransformObservation(Cart(), lambda x: {"p": x, "p1": x, "p11": 0}, space)
    with pytest.raises(InputError, match="two keys of the observation give the name p11"):
        ShieldWrapper(keyed, discrete_shield(barriers=["p11 <= 1"]))
