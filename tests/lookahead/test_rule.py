"""Which actions pass, what replaces the others, and what is reported."""

import copy
import functools
import itertools
import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from lookahead.carts import WALL, Cart, braking_shield, can_stop, discrete_shield, run

from safe_shield import InfeasibleError, InputError, LookaheadShield, ShieldWarning, ShieldWrapper, VectorShieldWrapper
from safe_shield.filters.ledger import entry_of
from safe_shield.wrappers import SafetyMonitor


def test_an_action_passes_exactly_when_the_cart_can_still_stop():
    env = ShieldWrapper(Cart(), discrete_shield())
    for position, speed, wanted in itertools.product(range(0, WALL + 1, 2), range(-2, 7), (-1, 0, 1)):
        if can_stop(position, speed):
            env.reset(options={"at": (position, speed)})
            allowed = [action for action in (-1, 0, 1) if can_stop(position + speed + action, speed + action)]
            assert env.action_masks().tolist() == [action in allowed for action in (-1, 0, 1)]
            report = env.step(wanted)[4]["shield"]
            assert report["action_index"] == min(wanted, max(allowed))
            assert (report["status"], report["safe"]) == ("ok" if wanted in allowed else "adjusted", True)
            assert report["barrier"].tolist() == [WALL - position]


def test_more_tries_come_nearer_to_the_largest_safe_push():
    def executed(tries):
        env = ShieldWrapper(Cart(continuous=True), braking_shield(tries=tries))
        env.reset(options={"at": (WALL - 1.3, 1)})
        return env.step([1.0])[4]["shield"]["action"][0]

    largest = 0.15  # It moves 1 + a, and then a while braking.
    assert [executed(tries) for tries in (0, 1)] == [-1, 0]
    assert largest - 2**-11 <= executed(12) <= largest


def test_an_action_beyond_the_limits_is_clipped_before_it_is_tried():
    env = ShieldWrapper(Cart(continuous=True), braking_shield())
    env.reset()
    report = env.step([7.0])[4]["shield"]
    assert (report["action"].tolist(), report["status"], report["correction"]) == ([1], "adjusted", 6)


def test_without_a_home_a_short_horizon_is_led_into_a_dead_end_and_says_so():
    with_home, without = (ShieldWrapper(Cart(), discrete_shield(horizon=2, **home)) for home in ({}, {"home": None}))
    with_home.reset(), without.reset()
    assert not any(report["violation"] or not report["safe"] for report in run(with_home, 1, 40))
    with pytest.warns(ShieldWarning, match="home is missing or has a hole"):
        reports = run(without, 1, 8)
    assert any(report["violation"] for report in reports)
    assert not any(report["violation"] and report["safe"] for report in reports)


def test_a_hopeless_start_raises_if_asked_and_is_not_stepped():
    env = ShieldWrapper(Cart(), discrete_shield(), on_infeasible="raise")
    env.reset(options={"at": (WALL, 5)})
    assert env.action_masks().tolist() == [True, False, False]
    with pytest.raises(InfeasibleError):
        env.step(1)
    assert env.unwrapped.motion.tolist() == [WALL, 5]


def test_a_start_too_far_from_home_recovers_without_a_promise():
    env = ShieldWrapper(Cart(), discrete_shield(horizon=3))
    env.reset(options={"at": (0, -5)})
    reports = [(report["status"], report["safe"], report["action_index"]) for report in run(env, -1, 3)]
    assert reports == [("recovering", False, 1), ("recovering", False, 1), ("adjusted", True, 1)]


def test_another_action_is_found_when_the_backup_itself_would_fail():
    env = ShieldWrapper(Cart(continuous=True), braking_shield(backup=0, home=None, horizon=3))
    env.reset(options={"at": (WALL, 1)})
    report = env.step([1.0])[4]["shield"]
    assert (report["action"].tolist(), report["status"]) == ([-1], "adjusted")


def test_a_stored_plan_costs_one_simulated_step_and_is_dropped_when_the_cart_is_moved():
    env = ShieldWrapper(Cart(), discrete_shield(), on_infeasible="ignore")
    env.reset(options={"at": (0, 5)})
    assert [report["simulated_steps"] for report in run(env, -1, 2)][1] == 1
    env.unwrapped.motion[0] = WALL - 2  # The next step is still safe, and the one after it is not.
    assert env.step(-1)[4]["shield"]["status"] == "infeasible"


def test_safe_reset_draws_until_the_backup_can_get_home():
    starts = [(0, 0), (WALL + 1, -3), (WALL - 1, 4)]
    env = ShieldWrapper(Cart(starts=starts), discrete_shield(), safe_reset=True)
    assert {tuple(env.reset(seed=seed)[0]) for seed in range(12)} == {(0, 0)}


@pytest.mark.parametrize(
    "barrier",
    ["speed <= 2", "obs1 <= 2", lambda env, _o, _i: 2 - env.motion[1], lambda _e, _o, info: 2 - info["speed"]],
)
def test_a_barrier_may_read_the_info_the_observation_or_the_environment(barrier):
    env = ShieldWrapper(Cart(), discrete_shield(barriers=[barrier]))
    env.reset()
    assert [env.step(1)[0][1] for _ in range(4)] == [1, 2, 2, 2]


def test_the_environments_own_cost_is_avoided():
    class Fined(gym.Wrapper):
        def step(self, action):
            *step, info = self.env.step(action)
            return *step, info | {"cost": float(info["speed"] > 2)}

    env = ShieldWrapper(Fined(Cart()), discrete_shield(barriers=[]))
    env.reset()
    assert [env.step(1)[0][1] for _ in range(4)] == [1, 2, 2, 2]


def test_a_barrier_that_is_not_a_number_counts_as_broken():
    env = ShieldWrapper(Cart(), discrete_shield(barriers=["sqrt(2.5 - obs1)"]))
    env.reset()
    assert [env.step(1)[0][1] for _ in range(4)] == [1, 2, 2, 2]


@pytest.mark.parametrize("avoid", [False, True])
def test_termination_is_avoided_only_when_asked(avoid):
    class Goal(Cart):
        def step(self, action):
            observation, reward, *_, info = super().step(action)
            return observation, reward, observation[0] >= 6, False, info

    env = ShieldWrapper(Goal(), discrete_shield(avoid_termination=avoid))
    env.reset()
    assert any(env.step(1)[2] for _ in range(3)) != avoid


@pytest.mark.parametrize("cost", [1.0, 0.0])
@pytest.mark.parametrize("wrapper", [SafetyMonitor, functools.partial(ShieldWrapper, on_infeasible="ignore")])
def test_a_fall_is_unsafe_whatever_it_costs(wrapper, cost):
    env = wrapper(
        gym.make("CartPole-v1"), LookaheadShield(backup=0, horizon=2, avoid_termination=True, termination_cost=cost)
    )
    env.reset(seed=0)
    while not (step := env.step(0))[2]:
        pass
    assert (step[4]["cost"], step[4]["unsafe_steps"]) == (cost, 1)


def test_dict_observations_are_named_by_key_and_by_place():
    space = gym.spaces.Dict(position=gym.spaces.Box(-99, 99, (), float), speeds=gym.spaces.Box(-99, 99, (1,), float))
    keyed = gym.wrappers.TransformObservation(Cart(), lambda x: {"position": x[0], "speeds": x[1:]}, space)
    shield = LookaheadShield([f"position <= {WALL}"], backup=["-sign(speeds0)"], home=["abs(obs1) <= 0"], horizon=9)
    env = ShieldWrapper(keyed, shield)
    env.reset()
    assert max(env.step(1)[0]["position"] for _ in range(20)) == WALL


def test_multi_discrete_actions_change_only_the_entry_that_matters():
    cart = Cart()
    cart.action_space = gym.spaces.MultiDiscrete([3, 2], start=[-1, 0])
    env = ShieldWrapper(cart, discrete_shield(backup=["-sign(obs1)", "0"]))
    env.reset(options={"at": (WALL, 0)})
    assert env.action_masks().tolist() == [True, True, False, True, True]
    assert env.step(np.array([1, 1]))[4]["shield"]["action_index"].tolist() == [0, 1]


def test_a_backup_and_a_home_may_be_functions_or_an_agent():
    class Agent:
        def predict(self, observation, deterministic):
            return np.array(-int(np.sign(observation[1]))), None

    for backup in (Agent(), lambda observation: -np.sign(observation[1])):
        env = ShieldWrapper(Cart(), discrete_shield(backup=backup, home=lambda observation: observation[1] == 0))
        env.reset()
        assert max(env.step(1)[0][0] for _ in range(20)) == WALL


def test_the_cliff_is_avoided_by_its_reward():
    shield = LookaheadShield(["reward >= -1"], backup=0, horizon=5, home=["obs0 <= 11"])
    env = ShieldWrapper(gym.make("CliffWalking-v1"), shield)
    env.reset(seed=0)
    assert env.action_masks().tolist() == [True, False, True, True]
    assert {env.step(action)[1] for action in (1, 0, 1, 2, 2, 1)} == {-1}


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("name", ["Pendulum-v1", "Ant-v5"])
def test_a_policy_that_is_never_corrected_has_the_same_trajectory_to_the_bit(name, dtype):
    bare, env = gym.make(name), ShieldWrapper(gym.make(name), LookaheadShield(["obs0 <= 99"], backup=0, horizon=2))
    for seed in (3, None):
        assert bare.reset(seed=seed)[0].tobytes() == env.reset(seed=seed)[0].tobytes()
        for action in np.random.default_rng(0).uniform(-1, 1, (20, *bare.action_space.shape)).astype(dtype):
            expected, step = bare.step(action), env.step(action)
            assert (expected[0].tobytes(), *expected[1:4]) == (step[0].tobytes(), *step[1:4])


@pytest.mark.parametrize("mode", list(gym.vector.AutoresetMode)[:2])
@pytest.mark.parametrize("kind", [gym.vector.SyncVectorEnv, gym.vector.AsyncVectorEnv])
def test_a_vector_gives_what_its_environments_would_each_give_alone(kind, mode):
    def new():
        return gym.wrappers.TimeLimit(Cart(starts=[(0, 0), (10, 2), (WALL, 3)]), 9)

    together = VectorShieldWrapper(kind([new] * 3, autoreset_mode=mode), discrete_shield(), safe_reset=True)
    apart = gym.vector.SyncVectorEnv(
        [lambda: ShieldWrapper(new(), discrete_shield(), safe_reset=True)] * 3, autoreset_mode=mode
    )
    assert np.array_equal(together.reset(seed=0)[0], apart.reset(seed=0)[0])
    assert np.array_equal(together.action_masks(), apart.call("action_masks"))
    positions = []
    for actions in np.random.default_rng(0).choice([0, 1, 1], (30, 3)):
        positions.append(together.step(actions)[0])
        assert np.array_equal(positions[-1], apart.step(actions)[0])
    together.close()
    assert np.max(positions) == WALL


@pytest.mark.parametrize("continuous", [False, True])
def test_a_vector_reports_what_a_single_wrapper_does(continuous):
    def new():
        return gym.wrappers.TimeLimit(Cart(continuous), 12)

    shield, action = (braking_shield(), np.float32([1])) if continuous else (discrete_shield(), 1)
    single, vector = ShieldWrapper(new(), shield), VectorShieldWrapper(gym.vector.SyncVectorEnv([new]), shield)
    single.reset(), vector.reset()
    for _ in range(12):
        alone, batch = single.step(action)[4], vector.step([action] if not continuous else action[None])[4]
        np.testing.assert_equal(alone["shield"], entry_of(batch["shield"], 0))
    np.testing.assert_equal(alone["shield_episode"], entry_of(batch["shield_episode"], 0))
    assert alone["shield_episode"]["interventions"] > 0


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_a_copy_in_mid_episode_goes_on_alike_and_apart(duplicate):
    env = ShieldWrapper(Cart(), discrete_shield())
    env.reset()
    run(env, 1, 5)
    twin = duplicate(env)
    ours = [env.step(1)[0].tolist() for _ in range(6)]
    assert [twin.step(1)[0].tolist() for _ in range(6)] == ours


@pytest.mark.filterwarnings("ignore:.*WARN")
def test_gymnasium_accepts_the_wrapper():
    check_env(
        ShieldWrapper(gym.make("MountainCar-v0"), LookaheadShield(["obs0 >= -1"], backup=2, horizon=5)),
        skip_render_check=True,
    )


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"barriers": []}, "nothing to avoid"),
        ({"barriers": ["sped <= 1"]}, "Did you mean 'speed'"),
        ({"barriers": ["obs2 <= 1"]}, "obs0 to obs1"),
        ({"barriers": ["obs0 <= 1", "obs0 <="]}, r"barriers\[1\]"),
        ({"barriers": [lambda *_: False]}, "1.0 if it holds"),
        ({"barriers": [3]}, "formula in quotes"),
        ({"backup": 2}, "not in Discrete"),
        ({"backup": None}, "backup must be"),
        ({"backup": ["speed"]}, "not in the observation"),
        ({"backup": lambda _: np.nan}, "the backup's action"),
        ({"home": []}, "home must be"),
        ({"home": lambda _: None}, "home returned None"),
        ({"horizon": 0}, "horizon"),
        ({"noise": True}, "foresee"),
        ({"simulator": object()}, "not an instance"),
        ({"simulator": lambda env: env}, "save, restore and step"),
    ],
)
def test_a_mistake_is_explained_before_any_step(changes, message):
    with pytest.raises(InputError, match=message):
        ShieldWrapper(Cart(), discrete_shield(**changes))
