"""Sensor error, delays and sub-steps, judged on the true state by plants that share no code with the shield."""

import copy
import pickle
import warnings
from collections import Counter

import gymnasium as gym
import numpy as np
import pytest

from benchmarks.plants.episodes import Faults, play, shielded
from benchmarks.plants.faults import Late, Repeated, Sensor, true_state
from benchmarks.soundness import uncertain
from safe_shield import (
    ControlAffineSystem,
    InputError,
    LookaheadShield,
    ReachabilityShield,
    Shield,
    ShieldWarning,
    ShieldWrapper,
    VectorShieldWrapper,
)
from safe_shield.agents import evaluate
from safe_shield.config.schema import load_config
from safe_shield.envs import make, make_vec
from safe_shield.filters import load_filter

pytestmark = pytest.mark.filterwarnings("error::safe_shield.ShieldWarning")
FAULTS = [Faults("flattering"), Faults("corners"), Faults(delay=1), Faults(delay=3), Faults("corners", 1, 2)]


def wall(**declared):
    """ẋ = u with |u| ≤ 1, below x = 1."""
    system = ControlAffineSystem(["x"], ["u"], ["u"], input_low=-1, input_high=1, **declared)
    return Shield(system, ["x <= 1"], alpha="1000*b")


def line(**wrapper):
    system = {"states": ["x"], "inputs": ["u"], "dynamics": ["u"], "input_low": -1, "input_high": 1}
    env = {"dt": 0.1, "max_episode_steps": 30, "start_low": 0, "start_high": 1}
    return {"system": system, "shield": {"barriers": ["x <= 1"], "alpha": "1000*b"}, "env": env, "wrapper": wrapper}


@pytest.mark.parametrize("config", ["pendulum", "navigation"])
@pytest.mark.parametrize("faults", [*FAULTS, Faults(repeats=4)], ids=str)
def test_a_declared_fault_is_harmless(config, faults):
    counts = play(config, faults, True, 2)
    assert (counts["unsafe"], counts["unpromised"], counts["beyond"]) == (0, 0, 0)
    assert counts["changed"] > counts["steps"] / 2


@pytest.mark.parametrize("faults", [*FAULTS, Faults(repeats=4)], ids=str)
def test_the_same_fault_undeclared_is_harmful_and_counted(faults):
    with pytest.warns(ShieldWarning, match="the model's error exceeds"):
        counts = play("pendulum", faults, False, 2)
    assert counts["called safe"] > 0 and counts["beyond"] > 0


def test_random_models_keep_every_true_state_within_the_reading_s_box_safe():
    warnings.simplefilter("ignore", ShieldWarning)
    counts = sum((uncertain.faults(str(number)) for number in range(12)), Counter())
    assert counts["unsafe"] == 0 and counts["safe"] > 400


@pytest.mark.parametrize("integrator", ["rk4", "euler"])
def test_a_single_call_keeps_the_reading_s_whole_box_inside(integrator):
    shield = wall(sensor_error=0.05, disturbance=0.1, integrator=integrator)
    assert shield.margin([[0.9], [0.97]]) == pytest.approx([0.05, -0.02])
    result = shield.filter([0.9], [1.0], 0.1)  # 0.95 + 0.1·(u + 0.1) ≤ 1
    assert result.safe and 0.38 < result.action[0] <= 0.4 and result.barrier == pytest.approx([0.1])
    assert shield.filter([0.97], [1.0], 0.1).status == "recovering"


@pytest.mark.parametrize("integrator", ["rk4", "semi-implicit"])
def test_a_model_of_callables_takes_every_declaration(integrator):
    system = ControlAffineSystem.from_callables(
        ["x"], ["u"], lambda x: [x[0]], lambda x: [[1.0]], integrator=integrator, sensor_error=0.05
    )
    (action,) = Shield(system, ["x <= 1"], alpha="1000*b").filter([0.9], [1.0], 0.1).action
    end = (0.95 + action) * np.exp(0.1) - action if integrator == "rk4" else 0.95 + 0.1 * (0.95 + action)
    assert 0.99 < end <= 1


def test_noise_that_is_drawn_anew_at_each_reading_gives_no_false_violation():
    rng, exact = np.random.default_rng(0), Shield.from_config("pendulum")
    shield = exact.replace(system=exact.system.replace(sensor_error=0.03))
    env = ShieldWrapper(
        gym.make("Pendulum-v1"), shield, safe_reset=True, state_fn=lambda e, _: e.state + rng.uniform(-0.03, 0.03, 2)
    )
    env.reset(seed=0)
    read_outside = 0
    for _ in range(200):
        info = env.step([2.0])[4]
        assert info["shield"]["safe"] and exact.margin(true_state(env)) >= 0
        read_outside += exact.margin(env.read_state()) < 0
    assert read_outside > 10 and info["shield_episode"]["violations"] == 0


def test_a_state_that_the_user_moves_is_not_mixed_with_the_old_one():
    env = make(line(), shield=wall(sensor_error=0.01))
    env.reset(options={"state": [0.0]})
    env.step([0.0])
    env.unwrapped.state = [0.98]
    assert env.step([1.0])[4]["shield"]["action"][0] <= 0.1


def test_a_delay_is_planned_through():
    env = make(line(delay=2))
    env.reset(options={"state": [0.75]})
    steps = [env.step([1.0]) for _ in range(6)]
    assert [step[4]["shield"]["action"][0] for step in steps] == pytest.approx([1, 1, 0.5, 0, 0, 0], abs=1e-3)
    assert [step[0][0] for step in steps] == pytest.approx([0.75, 0.75, 0.85, 0.95, 1, 1], abs=1e-4)
    assert [step[4]["shield"]["barrier"][0] for step in steps[:4]] == pytest.approx([0.25, 0.25, 0.25, 0.15])
    assert all(step[4]["shield"]["safe"] and not step[4]["cost"] for step in steps)


def test_no_step_is_called_safe_while_an_unproved_action_is_under_way():
    # The pending push takes the state out in the second step, and the shield's own actions bring it back.
    env = make(line(delay=2, initial_action=1.0, on_infeasible="ignore"))
    env.reset(options={"state": [0.85]})
    infos = [env.step([-1.0])[4] for _ in range(6)]
    assert [bool(info["cost"]) for info in infos] == [False, True, True, False, False, False]
    assert [info["shield"]["safe"] for info in infos] == [False, False, False, True, True, True]


def test_safe_reset_counts_the_steps_before_the_first_action_arrives():
    config = line(delay=3, initial_action=1.0, safe_reset=True)
    starts = [[make(config, side).reset(seed=seed)[0][0] for seed in range(12)] for side in (True, False)]
    assert starts[0] == starts[1] and 0.5 < max(starts[0]) <= 0.7
    assert evaluate(config, "adversarial", episodes=5).violations == 0


@pytest.mark.parametrize("mode", list(gym.vector.AutoresetMode)[:2])
def test_a_vector_wrapper_equals_a_vector_of_wrappers(mode):
    exact = Shield.from_config("pendulum")
    shield = exact.replace(system=exact.system.replace(sensor_error=0.01, disturbance=[0, 0.05], angles=["theta"]))
    options = {"dt": 0.1, "delay": 1, "substeps": 2, "safe_reset": True}

    def plant():
        return Late(Repeated(gym.make("Pendulum-v1", max_episode_steps=16), 2), 1)

    one = VectorShieldWrapper(gym.vector.SyncVectorEnv([plant] * 3, autoreset_mode=mode), shield, **options)
    many = gym.vector.SyncVectorEnv([lambda: ShieldWrapper(plant(), shield, **options)] * 3, autoreset_mode=mode)
    assert (one.reset(seed=0)[0] == many.reset(seed=0)[0]).all()
    for actions in np.random.default_rng(0).choice([-2.0, 2.0], (30, 3, 1)):
        ours, theirs = one.step(actions), many.step(actions)
        assert (ours[0] == theirs[0]).all()
        for name in ("action", "status", "barrier", "beyond_model") if "shield" in ours[4] else ():
            assert (ours[4]["shield"][name] == theirs[4]["shield"][name]).all()


def test_a_simulated_batch_has_the_delay_and_the_substeps_of_its_config():
    config = line(delay=1, substeps=2)
    config["system"] |= {"dynamics": ["u - x"], "integrator": "euler"}
    envs = make_vec(config, 2)
    envs.reset(options={"state": [0.5]})
    first, second = (envs.step([[1.0], [0.0]]) for _ in range(2))
    assert first[0][:, 0] == pytest.approx([0.5 * 0.95**2] * 2)
    assert second[0][:, 0] == pytest.approx([1 - (1 - 0.5 * 0.95**2) * 0.95**2, 0.5 * 0.95**4])
    assert not second[4]["shield"]["beyond_model"].any()


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_a_copy_carries_the_pending_actions_and_the_box(clone):
    env = make(line(delay=2), shield=wall(sensor_error=0.01))
    env.reset(options={"state": [0.7]})
    for _ in range(3):
        env.step([1.0])
    other = clone(env)
    for _ in range(3):
        assert env.step([1.0])[4]["shield"]["action"] == other.step([1.0])[4]["shield"]["action"]


def test_discrete_actions_may_arrive_late():
    options = {"actions": [[-10], [10]], "dt": 0.02, "delay": 1, "safe_reset": True}
    shield, plant = Shield.from_config("cartpole"), Late(gym.make("CartPole-v1"), 1, first=1)
    with pytest.raises(InputError, match="initial_action: no action's input is zero"):
        ShieldWrapper(plant, shield, **options)
    env = ShieldWrapper(plant, shield, initial_action=1, **options)
    env.reset(seed=0)
    for _ in range(150):
        allowed = env.action_masks()
        *_, terminated, _, info = env.step(0)
        assert info["shield"]["safe"] and not terminated and allowed[0] != info["shield"]["intervened"]


def test_a_safe_set_follows_a_delay_and_substeps(tmp_path):
    system, limits = load_config("pendulum").build_system(), ["abs(theta) <= 0.35"]
    box = {"dt": 0.1, "low": [-0.4, -3.5], "high": [0.4, 3.5], "points": 101, "progress": False}
    shield = ReachabilityShield.load(ReachabilityShield.solve(system, limits, substeps=2, **box).save(tmp_path / "set"))
    plant = Late(Repeated(gym.make("Pendulum-v1"), 2), 2)
    with pytest.raises(InputError, match="substeps: the set was computed for 2"):
        ShieldWrapper(plant, shield, dt=0.1, delay=2)
    env = ShieldWrapper(plant, shield, dt=0.1, delay=2, substeps=2, safe_reset=True)
    for seed in range(3):
        env.reset(seed=seed)
        for step in range(60):
            assert env.step([2.0 if step < 30 else -2.0])[4]["shield"]["safe"] and abs(true_state(env)[0]) <= 0.35


def test_a_shield_refuses_by_name_what_it_cannot_honour():
    system, box = wall().system, {"dt": 0.1, "low": -2, "high": 2, "points": 41, "progress": False}
    with pytest.raises(InputError, match="sensor_error: a ReachabilityShield"):
        ReachabilityShield.solve(system.replace(sensor_error=0.1), ["abs(x) <= 1"], **box)
    with pytest.raises(InputError, match="delay: a ReachabilityShield"):
        make(line(delay=1), shield=ReachabilityShield.solve(system.replace(disturbance=0.1), ["abs(x) <= 1"], **box))
    ahead = LookaheadShield(["obs0 >= -0.9"], backup=2, horizon=5)
    for name in ("delay", "substeps"):
        with pytest.raises(InputError, match=f"{name}: LookaheadShield has no such option"):
            ShieldWrapper(gym.make("MountainCar-v0"), ahead, **{name: 2})
    tables = {"system": line()["system"] | {"sensor_error": 0.1}, "shield": {"kind": "lookahead"}}
    with pytest.raises(InputError, match=r"system\.sensor_error: a look-ahead"):
        load_filter(tables)


class Lag(gym.ActionWrapper):
    last = np.zeros(1)

    def action(self, action):
        action, self.last = self.last, action
        return action


def test_an_action_wrapper_may_lie_inside_only_as_the_declared_delay():
    shield = Shield.from_config("pendulum")
    with pytest.raises(InputError, match="declare that as `delay`"):
        ShieldWrapper(Lag(gym.make("Pendulum-v1")), shield)
    with pytest.raises(InputError, match="ClipAction changes the action"):
        ShieldWrapper(gym.wrappers.ClipAction(gym.make("Pendulum-v1")), shield, delay=1)
    env = ShieldWrapper(Lag(gym.make("Pendulum-v1")), shield, delay=1, safe_reset=True)
    env.reset(seed=0)
    assert all(env.step([2.0])[4]["shield"]["safe"] for _ in range(40))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"delay": -1}, "delay must be a whole number from 0 to 100"),
        ({"delay": 1.5}, "delay must be a whole number"),
        ({"substeps": 0}, "substeps must be a whole number from 1 to 256"),
        ({"substeps": True}, "substeps must be a whole number"),
        ({"initial_action": 1.0}, "Set delay"),
        ({"delay": 1, "initial_action": 3.0}, "initial_action: 3.0 is not in Box"),
        ({"delay": 1, "initial_action": [0, 0]}, "is not in Box"),
    ],
)
def test_bad_timing_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        ShieldWrapper(gym.make("Pendulum-v1"), Shield.from_config("pendulum"), **options)
    with pytest.raises(InputError, match=message):
        make(line(), **options)


def test_declarations_cannot_be_assigned():
    env = shielded("pendulum", Faults("corners", 1), True)
    for owner, name in ((env, "delay"), (env, "substeps"), (env.shield.system, "sensor_error")):
        with pytest.raises(InputError, match="cannot be changed"):
            setattr(owner, name, 2)
    with pytest.raises(InputError, match="sensor_error: each bound must be finite"):
        wall(sensor_error=-1)


@pytest.mark.parametrize("substeps", [3, 49, 256])
def test_any_number_of_substeps_is_followed(substeps):
    config = line(substeps=substeps)
    config["system"] |= {"dynamics": ["u + 0.5*x"], "integrator": "euler"}
    env = make(config)
    env.reset(options={"state": [0.9]})
    ends = [env.step([1.0])[0][0] for _ in range(5)]
    assert 0.999 < max(ends) <= 1


def test_a_sensor_beyond_its_declared_error_is_noticed():
    env = make(line(), shield=wall(sensor_error=0.01), state_fn=Sensor(0.05, "corners"))
    env.reset(options={"state": [0.0]})
    with pytest.warns(ShieldWarning, match="x ended"):
        assert sum(env.step([0.1])[4]["shield"]["beyond_model"] for _ in range(20)) > 5


@pytest.mark.parametrize("batched", [False, True])
@pytest.mark.parametrize(("declared", "lost"), [({}, False), ({"sensor_error": 0.01}, True)])
def test_a_step_that_fails_midway_ends_the_episode_of_a_shield_that_remembers(declared, lost, batched):
    def sensor(env, observation):
        if np.all(env.state > 0.05) and not timeouts:
            timeouts.append(TimeoutError("no answer"))
            raise timeouts[0]
        return env.state

    timeouts, options = [], {"shield": wall(**declared), "state_fn": sensor}
    env = make_vec(line(), 1, **options) if batched else make(line(), **options)
    env.reset(options={"state": [0.0]})
    action = np.ones(env.action_space.shape)
    with pytest.raises(TimeoutError):
        env.step(action)
    if lost:
        with pytest.raises(gym.error.ResetNeeded, match="failed midway"):
            env.step(action)
        env.reset(options={"state": [0.0]})
    assert np.all(env.step(action)[4]["shield"]["safe"])


def test_a_wrapper_that_repeats_actions_may_lie_inside_only_if_all_of_them_are_declared():
    shield, plant = Shield.from_config("pendulum"), gym.make("Pendulum-v1")
    plant = type("RepeatAction", (Repeated,), {})(plant, 4)
    plant.num_repeats = 4
    for options in ({"dt": 0.2}, {"substeps": 4}, {"dt": 0.1, "substeps": 2}, {"dt": 0.05, "substeps": 4}):
        with pytest.raises(InputError, match="number of repeats as `substeps`"):
            ShieldWrapper(plant, shield, **options)
    assert ShieldWrapper(plant, shield, dt=0.2, substeps=4).dt == 0.2
