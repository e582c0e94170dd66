"""The tube holds the real state where slopes have no bound, and where the flow magnifies every error."""

import math

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from safe_shield import ControlAffineSystem, Shield

pytestmark = pytest.mark.filterwarnings("ignore:the check could not show")


def limited(states, dynamics, limit, **options):
    return ControlAffineSystem(states, ["u"], dynamics, input_low=-limit, input_high=limit, **options)


def sampled(states, drift, limit, **options):
    gain = [[1.0]] + [[0.0]] * (len(states) - 1)
    return ControlAffineSystem.from_callables(
        states, ["u"], drift, lambda _: gain, input_low=-limit, input_high=limit, **options
    )


def clutch(x):
    return [-np.sign(x[0] - x[1]), np.sign(x[0] - x[1])]


@pytest.mark.parametrize(
    "system",
    [
        limited(["v", "w"], ["u - sign(v - w)", "sign(v - w)"], 3, disturbance=[0, 3]),
        limited(["v", "w"], ["u - tanh(1e6*(v - w))", "tanh(1e6*(v - w))"], 3, disturbance=[0, 3]),
        sampled(["v", "w"], clutch, 3, disturbance=[0, 3]),
    ],
    ids=["jump", "steep", "callable"],
)
def test_a_disturbance_that_acts_through_a_clutch_is_allowed_for(system):
    """With d = (0, 3), w runs ahead and drags v along: v̇ = u + 1."""
    result = Shield(system, ["v <= 1"]).filter([0.999, 0.999], [3], 0.1)
    assert result.status == "adjusted"
    assert 0.999 + 0.1 * (result.action[0] + 1) <= 1


def test_a_disturbance_that_acts_through_a_root_is_allowed_for():
    """With d = (0, 1), ẋ = u + √t, so x gains ⅔·dt^1.5."""
    system = limited(["x", "y"], ["u + sqrt(abs(y))", "0"], 3, disturbance=[0, 1])
    result = Shield(system, ["x <= 1"], alpha="100*b").filter([0.99, 0], [3], 0.25)
    assert result.status == "adjusted"
    assert 0.9 < 0.99 + 0.25 * result.action[0] + 2 / 3 * 0.25**1.5 <= 1


@pytest.mark.parametrize("symbolic", [True, False])
def test_errors_grow_with_the_flow_past_an_unstable_point(symbolic):
    """The pendulum only just tops the rise at x = 0, so how far it then falls hangs on the last digits."""
    formulas = limited(["v", "x"], ["400*sin(x) + u", "v"], 1)
    system = formulas if symbolic else sampled(["v", "x"], lambda y: [400 * math.sin(y[1]), y[0]], 1)
    result = Shield(system, ["x <= 2.2"], alpha="1000*b", chain_gains=1000).filter([39.899799863, -3], [0], 1)
    flow = solve_ivp(
        lambda _, y: [400 * math.sin(y[1]) + result.action[0], y[0]],
        (0, 1),
        [39.899799863, -3],
        method="DOP853",
        rtol=1e-13,
        atol=1e-13,
        max_step=1e-3,
    )
    assert result.status == "infeasible" or flow.y[1].max() <= 2.2


def test_rounding_grows_with_the_flow():
    """At x = 1 + 10⁻¹⁵ the state ends at 1 + e⁴⁰·10⁻¹⁵ = 236, and an error of one digit is a fifth of that."""
    shield = Shield(limited(["x"], ["40*(x - 1) + u"], 1e-30), ["x <= 270"], alpha="1e6*b")
    assert shield.filter([1 + 1e-15], [0], 1).status == "infeasible"


@pytest.mark.parametrize(
    ("formula", "value", "start"),
    [
        ("-atan(tan(t))", lambda t: -np.arctan(np.tan(t)), math.pi / 2 - 0.055),
        ("atan2(t - 0.5, 0.2 - t)", lambda t: np.arctan2(t - 0.5, 0.2 - t), 0.445),
    ],
)
def test_a_jump_that_the_derivative_hides_is_allowed_for(formula, value, start):
    """Both jump 0.055 into the step, and their derivatives are smooth there."""
    system = limited(["x", "t"], [f"u + {formula}", "1"], 6)
    result = Shield(system, ["x <= 1"], alpha="1e3*b").filter([0.9, start], [6], 0.1)
    times = (np.arange(100_000) + 0.5) * 1e-6
    path = 0.9 + np.cumsum(result.action[0] + value(start + times)) * 1e-6
    assert result.status == "adjusted"
    assert 0.98 < path.max() <= 1


def test_a_barrier_that_jumps_with_a_smooth_derivative_is_not_crossed():
    """The barrier falls from π/2 to −π/2 at x = π/2, and is safe again from x = π."""
    shield = Shield(limited(["x"], ["u"], 100), ["atan(tan(x))"])
    result = shield.filter([0.5], [35], 0.1)
    assert result.status == "adjusted"
    assert 0.5 + 0.1 * result.action[0] < math.pi / 2


def test_an_euler_step_allows_for_either_side_of_a_jump_within_rounding():
    system = limited(["v", "w"], ["u - sign(v - w)", "0"], 3, integrator="euler")
    result = Shield(system, ["v <= 1"], alpha="1e3*b").filter([0.999, 0.999 - 1e-15], [3], 0.1)
    assert result.status == "adjusted"
    assert 0.999 + 0.1 * (result.action[0] + 1) <= 1


@pytest.mark.parametrize("symbolic", [True, False])
@pytest.mark.parametrize("bound", [0, 0.5])
def test_a_fast_spring_does_not_swell_the_tube(bound, symbolic):
    """Three swings a step. From x = 0.5 the swing stays 0.5, and resonance adds at most bound·dt/ω = 0.025."""
    options = {"disturbance": [bound, 0]}
    formulas = limited(["v", "x"], ["u - 400*x", "v"], 1, **options)
    system = formulas if symbolic else sampled(["v", "x"], lambda y: [-400 * y[1], y[0]], 1, **options)
    for start in (0, 0.5):
        result = Shield(system, ["x <= 0.6"], chain_gains=1000, alpha="1e3*b").filter([0, start], [0], 1)
        assert (result.status, result.intervened) == ("ok", False)


def test_resonance_with_the_disturbance_is_allowed_for():
    """Pushed in step with its swing for three periods, the spring reaches 12·bound/ω² = 0.015."""
    system = limited(["v", "x"], ["u - 400*x", "v"], 1e-9, disturbance=[0.5, 0])
    shields = [Shield(system, [f"x <= {limit}"], chain_gains=1e4, alpha="1e3*b") for limit in (0.0149, 0.03)]
    assert [shield.filter([0, 0], [0], 0.3 * math.pi).status for shield in shields] == ["infeasible", "ok"]
