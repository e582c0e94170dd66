"""Higher relative degree, disturbances, integrators, goals and callable models."""

import pickle
import warnings

import numpy as np
import pytest
import sympy
from scipy.integrate import solve_ivp

from safe_shield import ControlAffineSystem, InputError, Shield, ShieldWarning


def cart(dynamics=("v", "u"), **options):
    return ControlAffineSystem(["p", "v"], ["u"], dynamics, **options)


def test_a_position_limit_becomes_a_second_order_barrier():
    shield = Shield(cart(), ["1 - p"], chain_gains=2)
    p, v = shield.system.state_symbols
    assert sympy.expand(shield.chains[0][1] - (2 * (1 - p) - v)) == 0
    # On ψ1 = 0 the row is −u − 2v ≥ 0, and the user's own b is reported.
    result = shield.filter([0.5, 1], [5])
    assert (result.action[0], result.barrier[0]) == pytest.approx((-2, 0.5))


@pytest.mark.parametrize("integrator", ["rk4", "euler", "semi-implicit"])
def test_full_throttle_stops_at_the_wall(integrator):
    shield, (p, v), dt = Shield(cart(integrator=integrator), ["1 - p"], chain_gains=3, alpha="3*b"), (0, 0), 0.1
    for _ in range(600):
        result = shield.filter([p, v], [10], dt)
        u = result.action[0]
        assert result.status in ("ok", "adjusted")
        p, v = p + dt * v + dt**2 * u * {"rk4": 0.5, "euler": 0, "semi-implicit": 1}[integrator], v + dt * u
        assert p <= 1
    assert p > 0.999


def test_a_second_order_barrier_recovers_in_finite_time():
    shield, (p, v) = Shield(cart(input_low=-2, input_high=2), ["1 - p"]), (2.0, 0.5)
    for _ in range(150):
        result = shield.filter([p, v], [2], 0.1)
        assert result.status == "recovering" or p <= 1
        p, v = p + 0.1 * v + 0.005 * result.action[0], v + 0.1 * result.action[0]
    assert p <= 1
    assert result.status in ("ok", "adjusted")


def test_a_third_order_barrier_holds():
    system = ControlAffineSystem(["p", "v", "a"], ["u"], ["v", "a", "u"])
    shield, x, dt = Shield(system, ["1 - p"], chain_gains=[[1, 2]]), np.zeros(3), 0.1
    assert shield.relative_degree == (3,)
    for _ in range(400):
        result = shield.filter(x, [5], dt)
        x = np.array([[1, dt, dt**2 / 2, dt**3 / 6], [0, 1, dt, dt**2 / 2], [0, 0, 1, dt]]) @ np.append(
            x, result.action
        )
        assert x[0] <= 1
        assert result.status in ("ok", "adjusted")
    assert x[0] > 0.99


def test_a_feeble_input_gain_warns_and_the_degree_can_be_declared():
    system = cart(["v + 1e-10*u", "u"])
    with pytest.warns(ShieldWarning, match="relative_degree=2"):
        Shield(system, ["1 - p"])
    assert Shield(system, ["1 - p"], relative_degree=2).filter([0, 1], [5]).action[0] == pytest.approx(-1)


def test_a_heavy_system_is_not_taken_for_a_feeble_one():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert Shield(cart(["v", "u/1e9 - v"]), ["1 - v - p"]).relative_degree == (1,)


def test_a_gain_that_cancels_is_seen_to_vanish():
    system = ControlAffineSystem(["x", "y", "r"], ["u", "a"], ["-y*u + r*x", "x*u + r*y", "a"])
    assert Shield(system, ["4 - sqrt(x^2 + y^2)"]).relative_degree == (2,)


@pytest.mark.parametrize(
    ("barrier", "options", "message"),
    [("1 - t", {}, "no input affects it"), ("1 - p", {"relative_degree": 1}, "no input appears in derivative 1")],
)
def test_a_barrier_out_of_reach_is_refused(barrier, options, message):
    with pytest.raises(InputError, match=message):
        Shield(ControlAffineSystem(["p", "v", "t"], ["u"], ["v", "u", "1"]), [barrier], **options)


def test_the_disturbance_counts_at_every_level():
    shield = Shield(cart(disturbance=[0.1, 0.3]), ["1 - p"])
    # ψ1 = 1 − p − v − 0.1 = 0 here, and ψ̇1 = −v − u − 0.1 − 0.3.
    assert shield.filter([0.4, 0.5], [5]).action[0] == pytest.approx(-0.9)


@pytest.mark.parametrize("integrator", ["rk4", "euler", "semi-implicit"])
@pytest.mark.parametrize("bounds", [(0, 0.5), (0.2, 0.5)])
def test_the_worst_disturbance_does_not_breach_a_wall(integrator, bounds):
    system = cart(integrator=integrator, disturbance=bounds, input_low=-10, input_high=10)
    shield, (p, v), dt = Shield(system, ["1 - p"], chain_gains=2, alpha="5*b"), (0, 0), 0.1
    for _ in range(400):
        result = shield.filter([p, v], [10], dt)
        assert result.status in ("ok", "adjusted")
        rate, share = result.action[0] + bounds[1], {"rk4": 0.5, "euler": 0, "semi-implicit": 1}[integrator]
        times = np.linspace(0, dt, 20) if integrator == "rk4" else np.array([dt])
        path = p + times * (v + bounds[0]) + share * times**2 * rate
        assert path.max() <= 1
        p, v = path[-1], v + dt * rate
    assert p > 0.95


@pytest.mark.parametrize("dt", [0.05, 0.3])
def test_the_worst_disturbance_does_not_reach_the_obstacle(dt):
    system = ControlAffineSystem(
        ["x", "y"], ["u", "v"], ["x + u", "y + v"], disturbance=1, input_low=-30, input_high=30
    )
    shield, centre = Shield(system, ["x^2 + (y - 4)^2 - 4"], "x^2 + y^2"), np.array([0, 4])
    x = np.column_stack([np.linspace(-1, 1, 21), np.full(21, 7.0)])
    for _ in range(round(10 / dt)):
        result = shield.filter(x, 5 * (centre - x), dt)
        assert set(result.status) <= {"ok", "adjusted", "stability_relaxed"}
        for _ in range(50):
            x = x + np.expm1(dt / 50) * (x + result.action - np.sign(x - centre))
            assert (((x - centre) ** 2).sum(axis=1) >= 4).all()


def pendulum_f(x):
    return np.array([x[1], 15 * np.sin(x[0])])


@pytest.mark.parametrize("integrator", ["rk4", "semi-implicit"])
@pytest.mark.parametrize("barrier", ["1 - 20*p^2 - 6*p*v - 1.5*v^2", "0.01 - p^2"])
def test_callables_give_the_answers_of_the_formulas(integrator, barrier):
    options = {"integrator": integrator, "input_low": -2, "input_high": 2, "disturbance": [0, 0.1]}
    formulas = Shield(cart(["v", "15*sin(p) + 3*u"], **options), [barrier])
    system = ControlAffineSystem.from_callables(["p", "v"], ["u"], pendulum_f, lambda x: [[0], [3]], **options)
    callables = pickle.loads(pickle.dumps(Shield(system, [barrier])))
    rng = np.random.default_rng(0)
    states, nominals = rng.uniform([-0.1, -0.8], [0.1, 0.8], (150, 2)), rng.uniform(-2, 2, (150, 1))
    expected, result = formulas.filter(states, nominals, 0.1), callables.filter(states, nominals, 0.1)
    # The exact flow's error is bounded for formulas and estimated for callables, so their tubes differ a little.
    by_tube = np.isin(expected.status, ["adjusted", "recovering", "infeasible"]) & (integrator == "rk4")
    assert result.action[~by_tube] == pytest.approx(expected.action[~by_tube], abs=1e-6)
    assert result.action == pytest.approx(expected.action, abs=1e-3)
    assert (result.status == expected.status).all()
    assert result.intervened.any()


def test_an_error_in_a_callable_reaches_the_caller():
    def f(x):
        if 50 < x[0] < 60:
            raise RuntimeError("off the map")
        return [0.0]

    shield = Shield(ControlAffineSystem.from_callables(["x"], ["u"], f, lambda x: [[1.0]]), ["100 - x"])
    with pytest.raises(RuntimeError, match="off the map"):
        shield.filter([49.0], [20.0], 0.1)
    assert shield.filter([0.0], [1.0], 0.1).status == "ok"


@pytest.mark.parametrize("goal", [None, {"x": 3}, [3]])
def test_a_goal_away_from_the_origin_is_reached(goal):
    shield, x = Shield(ControlAffineSystem(["x"], ["u"], ["u"]), ["x + 1"], "(x - 3)^2", goal=goal), 0.0
    for _ in range(400):
        x += 0.1 * shield.filter([x], [-1], 0.1).action[0]
    assert x == pytest.approx(3, abs=1e-3)
    assert shield.goal == {"x": 3}


def test_the_minimum_of_a_quadratic_v_is_found_exactly():
    shield = Shield(ControlAffineSystem(["x"], ["u"], ["x + u"]), ["1 - x"], "(x - 1/3)^2")
    assert 3 * shield.goal["x"] == 1


def test_v_is_lowered_in_the_right_basin():
    dynamics = ["x2 + (0.2*x1^2 + 0.2*x2 + 1)*u1", "x1 + x1^3/3 + x2 + (-0.2*x2^2 + 0.2*x1 + 4)*u2"]
    system = ControlAffineSystem(["x1", "x2"], ["u1", "u2"], dynamics, input_low=-30, input_high=30)
    shield, x = Shield(system, ["x1^2 + (x2 - 1)^2 - 0.25"], "x1^2 + 1.5*x1*x2 + 1.125*x2^2"), [0.854, -0.413]
    result = shield.filter(x, [18.95, -29.84], 0.05)
    a, b = solve_ivp(lambda t, y: system.f(y) + system.g(y) @ result.action, (0, 0.05), x, rtol=1e-10).y[:, -1]
    assert result.status == "adjusted"
    assert a**2 + 1.5 * a * b + 1.125 * b**2 < result.lyapunov
