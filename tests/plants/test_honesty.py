"""Angles, steps beyond the model, and what the warnings say."""

import csv
import math
import warnings

import gymnasium as gym
import numpy as np
import pytest

from benchmarks.plants import cures
from benchmarks.plants.faults import Late, Repeated, Sensor
from safe_shield import (
    ControlAffineSystem,
    InputError,
    ReachabilityShield,
    Shield,
    ShieldWarning,
    ShieldWrapper,
    System,
)
from safe_shield.agents import evaluate, read_trace, train
from safe_shield.config.schema import load_config
from safe_shield.envs import check, make

ELLIPSE = "20*theta^2 + 6*theta*omega + 1.5*omega^2 <= 1"


def pendulum(**declared):
    rates = ["omega", "15*sin(theta) + 3*u"]
    return ControlAffineSystem(["theta", "omega"], ["u"], rates, integrator="semi-implicit", **declared)


def wrapped_angle(env, observation):
    return [math.atan2(observation[1], observation[0]), observation[2]]


def messages(work):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ShieldWarning)
        work()
    return [str(each.message) for each in caught]


@pytest.mark.parametrize("angles", [[], ["theta"]])
def test_passing_pi_is_no_model_error_and_a_doubled_mass_is_one(angles):
    env = ShieldWrapper(
        gym.make("Pendulum-v1"), Shield(pendulum(angles=angles), ["omega^2 <= 49"]), state_fn=wrapped_angle
    )
    env.reset(seed=0)
    steps = []
    assert messages(lambda: steps.extend(env.step([0.5]) for _ in range(100))) == []
    assert np.abs(np.diff([wrapped_angle(None, step[0])[0] for step in steps])).max() > 5
    assert max(step[4]["shield"]["model_error"] for step in steps) < 1e-5
    env.unwrapped.m = 2.0
    (message,) = messages(lambda: env.step([0.5]))
    assert "omega ended" in message


def test_an_angle_is_judged_alike_in_any_turn():
    shield = Shield(pendulum(angles="theta"), [ELLIPSE], "theta^2 + omega^2")
    states = np.array([[-0.15 + turns * math.tau, -0.1] for turns in (0, 1, -3)])
    result = shield.filter(states, np.full((3, 1), -2.0), 0.05)
    assert result.safe.all() and result.action == pytest.approx(np.full((3, 1), result.action[0]))
    assert shield.margin(states) == pytest.approx([1 - 0.45 - 0.09 - 0.015] * 3)
    many = shield.filter(np.tile(states, (400, 1)), np.zeros((1200, 1)))
    assert np.ptp(many.action) < 1e-9


def test_a_reading_between_zero_and_two_pi_is_kept_upright_and_comes_to_rest_at_the_goal():
    shield = Shield(pendulum(angles=["theta"]), [ELLIPSE], "20*theta^2 + 6*theta*omega + 1.5*omega^2")
    options = {"state_fn": lambda env, _: [env.state[0] % math.tau, env.state[1]], "safe_reset": True}
    env = ShieldWrapper(gym.make("Pendulum-v1", max_episode_steps=400), shield, **options)
    env.reset(seed=0)
    env.unwrapped.state = np.array([-0.1, 0.0])
    infos = [env.step([0.0])[4] for _ in range(400)]
    assert all(info["shield"]["safe"] for info in infos) and infos[-1]["shield_episode"]["equilibrium"] == "goal"


def test_an_angle_s_turn_lies_around_its_goal():
    shield = Shield(pendulum(angles=["theta"]), ["abs(theta - pi) <= 1", "omega^2 <= 4"], goal={"theta": "pi"})
    assert shield._engine.barriers([-3.0, 0.0])[0] == pytest.approx(1 - (math.tau - 3 - math.pi))


def test_barriers_that_cut_an_angle_are_refused():
    for barrier in ("theta <= 1", "abs(theta) >= 3", "(theta - 2.8)^2 >= 0.2^2"):
        with pytest.raises(InputError, match="same angle"):
            Shield(pendulum(angles=["theta"]), [barrier])
    with pytest.raises(InputError, match="angles: unknown name 'phi'"):
        pendulum(angles=["phi"])


def test_no_step_across_a_cut_that_the_probes_miss_is_called_safe():
    system = ControlAffineSystem(["theta", "far"], ["u"], ["u", 0], angles=["theta"], input_low=-5, input_high=5)
    shield = Shield(system, ["(theta - 2.8)^2 >= 0.2^2", "far + theta >= 1000"], alpha="1000*b")
    result = shield.filter([-3.05, 2000], [-5.0], 0.1)  # It would end at 2.73.
    assert result.action[0] > -0.92 or not result.safe
    smooth = Shield(system, ["cos(theta - 1) <= 0.9"], alpha="1000*b").filter([-3.05, 0], [-5.0], 0.1)
    assert smooth.safe and not smooth.intervened


def test_a_grid_wraps_around_an_angle():
    tables = load_config("car").system.arguments() | {"angles": ["heading"]}
    box = {"dt": 0.2, "low": [-3.2, -3.2, -math.pi], "high": [3.2, 3.2, math.pi], "points": 21, "progress": False}
    shield = ReachabilityShield.solve(System(**tables), ["abs(x) <= 3", "abs(y) <= 3"], **box)
    assert shield.grid.periodic == ("heading",)
    assert shield.margin([1, 0, 7.0]) == pytest.approx(shield.margin([1, 0, 7 - math.tau]))
    with pytest.raises(InputError, match="Make it one turn"):
        ReachabilityShield.solve(System(**tables), ["abs(x) <= 3"], **box | {"high": [3, 3, 3.3]})


def test_a_much_larger_error_warns_again_and_every_such_step_is_counted():
    env = ShieldWrapper(gym.make("Pendulum-v1", max_episode_steps=6), Shield(pendulum(), ["omega^2 <= 400"]))
    env.reset(seed=0)
    warned, infos = [], []
    for mass in (1, 1.001, 1.002, 1, 2, 2.5):
        env.unwrapped.m = mass
        warned.append(len(messages(lambda: infos.append(env.step([1.0])[4]))))
    assert warned == [0, 1, 0, 0, 1, 0]
    assert [info["shield"]["beyond_model"] for info in infos] == [False, True, True, False, True, True]
    assert infos[-1]["shield_episode"]["steps_beyond_model"] == 4


@pytest.mark.filterwarnings("ignore::safe_shield.ShieldWarning")
@pytest.mark.parametrize(("gravity", "beyond"), [(10, 0), (9, 40)])
def test_evaluations_traces_and_training_logs_count_steps_beyond_the_model(gravity, beyond, tmp_path):
    config = load_config("pendulum").arguments()
    config["env"] |= {"kwargs": {"g": gravity}, "max_episode_steps": 20}
    result = evaluate(config, "adversarial", episodes=2, out=tmp_path)
    assert result.steps_beyond_model == read_trace(tmp_path / "trace.csv")["beyond_model"].sum() >= 0.9 * beyond
    assert (
        result.steps_beyond_model <= beyond
        and ["beyond the model (steps)", f"{result.steps_beyond_model}"] in result.table()[1]
    )
    run = train(config, tmp_path / "run", steps=40, num_envs=2, n_steps=20, batch_size=40, log_every=20)
    with open(run.path / "logs" / "progress.csv", encoding="ascii") as file:
        logged = sum(int(row["steps_beyond_model"]) for row in csv.DictReader(file))
    assert 0.9 * beyond <= logged == run.summary["steps_beyond_model"] <= beyond


def test_an_unsafe_start_is_blamed_on_the_start():
    env = ShieldWrapper(gym.make("Pendulum-v1"), Shield(pendulum(), [ELLIPSE]))
    env.reset(seed=0)
    message = messages(lambda: [env.step([0.0]) for _ in range(20)])[0]
    assert "started outside the safe set, at theta = 0.8606" in message and "safe_reset=True" in message


def test_a_message_names_only_the_states_that_matter():
    env = make("navigation")
    state = env.reset(seed=0)[0]
    state[:4] = *(state[6:8] - [0.52, 0]), 0.9, 0  # About to hit the first obstacle.
    env.reset(options={"state": state})
    (message,) = messages(lambda: env.step([2.0, 0.0]))
    assert "vx = 0.9" in message and "x1 = " in message and "x2 = " not in message and "goal_x" not in message


def test_a_parameter_may_use_an_input():
    system = ControlAffineSystem(["v"], ["u"], ["push - v"], parameters={"push": "10*u/1.1", "top": 2})
    assert system.g([0]).tolist() == [[pytest.approx(10 / 1.1)]] and system.parse("top") == 2
    with pytest.raises(InputError, match="It depends on an input"):
        Shield(system, ["push <= 1"])
    with pytest.raises(InputError, match="affine"):
        ControlAffineSystem(["v"], ["u"], ["push*u"], parameters={"push": "2*u"})


@pytest.mark.parametrize(("goal", "kind"), [(None, "interior"), ([0], "goal")])
def test_the_origin_is_no_goal_unless_it_is_named(goal, kind):
    config = {
        "system": {"states": ["x"], "inputs": ["u"], "dynamics": ["u"]},
        "shield": {"barriers": ["x <= 1"], "goal": goal},
    }
    env = make(config | {"env": {"dt": 0.1, "start_low": 0, "start_high": 0}})
    env.reset(seed=0)
    assert [env.step([0.0])[4]["shield"]["equilibrium"] for _ in range(15)][-1] == kind


@pytest.mark.filterwarnings("ignore::safe_shield.ShieldWarning")
@pytest.mark.parametrize(("plant", "fault"), cures.CASES)
def test_the_first_suggestion_of_the_check_cures_each_single_fault(plant, fault):
    faulty = cures.case(plant, fault)
    report = check(faulty.env, faulty.shield, safe_reset=True, steps=600, samples=20, **faulty.options)
    assert report.suggestion.keys() - {"dt"} == {faulty.cure}
    assert faulty.cure in report.findings[0].fix.partition(":")[0]
    if faulty.cure in ("delay", "substeps"):
        assert report.suggestion[faulty.cure] == (int(fault[-1]) if faulty.cure == "delay" else 4)
    unsafe, beyond = cures.hostile_steps(faulty, cures.followed(faulty, report.suggestion), 2)
    assert unsafe == 0 and beyond <= ("normal" in fault)


def test_the_check_untangles_several_faults_at_once():
    env = Late(Repeated(gym.make("Pendulum-v1"), 2), 1)
    options = {"dt": 0.1, "safe_reset": True, "state_fn": Sensor(0.001), "steps": 1000, "samples": 20}
    suggestion = check(env, Shield(pendulum(), [ELLIPSE]), **options).suggestion
    assert (suggestion["delay"], suggestion["substeps"]) == (1, 2)
    assert all(0.001 <= bound < 0.002 for bound in suggestion["sensor_error"]), suggestion


def test_the_check_finds_what_acts_before_the_first_action():
    env = Late(gym.make("Pendulum-v1"), 2, first=np.array([0.7], np.float32))
    report = check(env, Shield(pendulum(), [ELLIPSE]), safe_reset=True, delay=2, steps=300, samples=20)
    assert report.suggestion == {"initial_action": [0.7]} and "initial_action = [0.7]" in report.findings[0].fix


def test_the_check_takes_declared_faults_from_the_wrapper():
    faulty = cures.case("pendulum", "uniform noise")
    faulty = faulty._replace(env=Late(faulty.env, 1))
    assert check(cures.followed(faulty, {"delay": 1, "sensor_error": 0.02}), steps=500, samples=200).ok
