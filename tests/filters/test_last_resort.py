"""The shield finds the safe actions where they are few, and says so when the check is what stands in the way."""

import itertools
import warnings

import gymnasium as gym
import numpy as np
import pytest

from safe_shield import ControlAffineSystem, InfeasibleError, Shield, ShieldWarning, ShieldWrapper
from safe_shield.envs import make


@pytest.mark.parametrize("nominal", [-3.0, 0.0, 3.0])
def test_a_narrow_range_of_safe_actions_is_found(nominal):
    """An inverted pendulum on the edge of an ellipsoid, at a state where Lg b nearly vanishes."""
    system = ControlAffineSystem(
        ["x", "theta", "v", "omega"],
        ["u"],
        ["v", "omega", "-2.6*theta - 0.08*v + 0.2*omega + 8.3*u", "29*theta + 0.2*v - 2*omega - 19.5*u"],
        input_low=-3,
        input_high=3,
        disturbance={"v": 0.27, "omega": 1.1},
    )
    ellipsoid = (
        "(1.649*x + 10.663*theta + 2.414*v + 1.276*omega)^2 + (0.600*x + 3.010*theta + 0.803*v)^2"
        " + (0.374*x + 5.861*theta)^2 + (1.111*x)^2 <= 1"
    )
    shield = Shield(system, [ellipsoid], alpha="10*b")
    result = shield.filter([0.370553, 0.115418, -1.054167, 0.316375], [nominal], 0.04)
    assert result.status == "adjusted"


def test_rest_that_chatters_on_an_edge_is_reported():
    env = make("polynomial")
    state, _ = env.reset(options={"state": [-0.25181160081788057, 1.4319617085964176]})
    kinds, states = [], []
    for _ in range(200):
        state, *_, info = env.step(-2 * state)
        kinds.append(info["shield"]["equilibrium"])
        states.append(state)
    assert np.linalg.norm(states[-1] - states[-50]) < 0.002
    assert set(kinds[-50:]) == {"boundary"}


def test_an_arm_is_saved_whatever_the_policy_wants():
    system = ControlAffineSystem(
        ["p", "q", "a", "b"],
        ["t1", "t2"],
        ["a", "b", "((t1 + r1)/3 - m*(t2 + r2))/det", "((5/3 + cos(q))*(t2 + r2) - m*(t1 + r1))/det"],
        parameters={
            "r1": "0.5*sin(q)*(2*a*b + b^2) - 14.7*cos(p) - 4.9*cos(p + q)",
            "r2": "-0.5*sin(q)*a^2 - 4.9*cos(p + q)",
            "m": "1/3 + 0.5*cos(q)",
            "det": "4/9 - 0.25*cos(q)^2",
        },
        input_low=[-40, -15],
        input_high=[40, 15],
    )
    shield = Shield(system, ["sin(p) + sin(p + q) + 0.5", "9 - a^2 - b^2"], chain_gains=5)
    nominals = np.array(list(itertools.product([-40, -20, 0, 20, 40], [-15, 0, 15])))
    result = shield.filter(np.tile([0.034, -0.448, -0.017, -0.128], (15, 1)), nominals, 0.1)
    assert set(result.status) <= {"ok", "adjusted"}


def plane(barrier):
    return Shield(
        ControlAffineSystem(["x", "y", "vx", "vy"], ["a", "b"], ["vx", "vy", "a", "b"], input_low=-1, input_high=1),
        [barrier],
    )


@pytest.mark.parametrize("state", [[0, 0, 0, 0], [0.001, 0, 0, 0.1]])
@pytest.mark.parametrize(
    "barrier",
    [
        "sqrt(x^2 + y^2) <= 5",
        "2*(x^4 + y^4)^(1/4) <= 10",
        "min(5 - sqrt(x^2 + y^2), 4 - x)",
        "sqrt(x^2 + y^2) <= 5 + x/2",
    ],
)
def test_the_centre_of_a_disc_written_with_a_root_is_left_alone(barrier, state):
    result = plane(barrier).filter(state, [0, 0], 0.05)
    assert (result.status, result.action.tolist()) == ("ok", [0, 0])


def test_a_disc_written_with_a_root_brakes_as_its_square_does():
    root, square, state = plane("sqrt(x^2 + y^2) <= 5"), plane("(25 - x^2 - y^2)/10"), [3, 3, 0.4, 0.5]
    assert root.filter(state, [1, 1]).action == pytest.approx(square.filter(state, [1, 1]).action)
    assert root.filter(state, [1, 1]).barrier[0] == pytest.approx(5 - 18**0.5)


def motor(pace):
    """A position whose speed follows the input with the time constant 0.1/pace."""
    system = ControlAffineSystem(
        ["x", "speed"], ["u"], ["speed", f"{10 * pace}*(u - speed)"], input_low=-1, input_high=1
    )
    return Shield(system, ["x <= 1"], chain_gains=10, alpha="1e6*b")


def test_a_time_constant_of_a_330th_of_the_step_is_followed():
    with warnings.catch_warnings(action="error"):
        result = motor(330).filter([0, -0.5], [0.5], 0.1)
    assert (result.status, result.intervened) == ("ok", False)


@pytest.mark.parametrize("pace", [1000, 5000])
@pytest.mark.parametrize("speed", [0, 1.5], ids=["held back", "infeasible"])
def test_a_state_that_is_too_fast_is_named_once(pace, speed):
    shield = motor(pace)
    with pytest.warns(
        ShieldWarning, match=f"the state speed is too fast for it: its time constant is dt/{pace}"
    ) as seen:
        shield.filter([0, speed], [0.5], 0.1)
        shield.filter([[0, speed]], [[0.5]], 0.1)
    assert [warning.filename for warning in seen] == [__file__]


class Still(gym.Env):
    observation_space, action_space, dt = gym.spaces.Box(-9, 9, (2,), float), gym.spaces.Box(-1, 1, (1,), float), 0.1

    def reset(self, *, seed=None, options=None):
        self.state = np.array(options["state"], float)
        return self.state, {}

    def step(self, action):
        return self.state, 0.0, False, False, {}


@pytest.mark.parametrize("speed", [0, 1.5], ids=["held back", "infeasible"])
def test_a_wrapper_names_the_fast_state_once(speed):
    env = ShieldWrapper(Still(), motor(5000))
    env.reset(options={"state": [0, speed]})
    with pytest.warns(ShieldWarning) as seen:
        env.step([0.5])
        env.step([0.5])
    assert ["the state speed is too fast" in str(warning.message) for warning in seen].count(True) == 1


def test_a_wrapper_that_raises_names_the_fast_state():
    env = ShieldWrapper(Still(), motor(5000), on_infeasible="raise")
    env.reset(options={"state": [0, 1.5]})
    with pytest.raises(InfeasibleError, match="the state speed is too fast"):
        env.step([0.5])


def test_the_step_that_the_warning_suggests_is_followed():
    with pytest.warns(ShieldWarning, match=r"shorten dt to 0\.0051"):
        motor(5000).filter([0, 1.5], [0.5], 0.1)
    assert motor(5000).filter([0, 1.5], [0.5], 0.0051).status == "ok"


def test_a_step_that_is_too_long_is_named():
    """Upright, and left alone for a second, this pendulum magnifies its disturbance e²⁰ times."""
    system = ControlAffineSystem(["x", "v"], ["u"], ["v", "u + 400*x"], disturbance=[0, 0.1])
    with pytest.warns(ShieldWarning, match="the step is too long for it: dt is 1, and the dynamics change within 0.05"):
        assert Shield(system, ["x <= 1", "x >= -1"]).filter([0, 0], [0], 1).status == "infeasible"


def test_a_crash_that_the_limits_cause_is_not_blamed_on_the_check():
    system = ControlAffineSystem(["p", "v"], ["u"], ["v", "u - sign(v)"], input_low=-1, input_high=1)
    with warnings.catch_warnings(action="error"):
        assert Shield(system, ["1 - p"]).filter([0.9, 5], [0.3], 0.1).status == "infeasible"
