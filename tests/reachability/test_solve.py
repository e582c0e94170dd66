"""The computed set against sets that are known exactly, and what the solver says when it cannot give one."""

import math
import re
import warnings

import numpy as np
import pytest
from reachability.cases import BOX, cart, room, solved, states, usual

from safe_shield import ControlAffineSystem, InputError, ReachabilityShield, Shield, ShieldWarning, System


def assert_fills(shield, exact, share=0.97):
    inside = shield.margin(states()) >= 0
    assert not (inside & ~exact).any() and inside.sum() >= share * exact.sum()


def test_the_cart_gets_nearly_all_states_from_which_it_can_stop_and_no_other():
    assert_fills(usual(), room(states()) >= 0, 0.99)
    assert usual().findings.converged and usual().findings.volume == pytest.approx(16 / 3, rel=0.02)


def test_a_disturbance_weakens_the_brake():
    assert_fills(solved(cart(disturbance=[0, 0.5])), room(states(), 0.5) >= 0)


def test_discrete_actions_are_the_only_inputs():
    assert_fills(solved(actions=[-0.5, 0, 0.5]), room(states(), 0.5) >= 0)


@pytest.mark.parametrize(("integrator", "lag"), [("euler", 1), ("semi-implicit", -1)])
def test_an_euler_rule_stops_half_a_step_later_or_sooner(integrator, lag):
    p, v = states().T
    farthest = p + v * np.maximum(np.abs(v) + lag * 0.05, 0) / 2
    assert_fills(solved(cart(integrator=integrator)), (np.abs(p) <= 1) & (np.abs(farthest) <= 1))


@pytest.mark.parametrize(
    ("force", "braking"), [("sign(u)*max(abs(u) - 0.6, 0)", 0.4), ("tan(u/2)", math.tan(0.5)), ("sin(1.5*pi*u)", 1)]
)
def test_dynamics_need_not_be_affine_and_the_qp_points_here(force, braking):
    arguments = (["p", "v"], ["u"], ["v", force])
    system = System(*arguments, input_low=-1, input_high=1)
    assert_fills(solved(system), room(states(), braking) >= 0)
    for build in (lambda: ControlAffineSystem(*arguments), lambda: Shield(system, ["p <= 1"])):
        with pytest.raises(InputError, match="ReachabilityShield"):
            build()


def test_python_functions_give_the_set_that_formulas_do():
    limits = {"input_low": -1, "input_high": 1, "integrator": "semi-implicit"}
    affine = ControlAffineSystem.from_callables(["p", "v"], ["u"], lambda x: [x[1], 0], lambda x: [0, 1], **limits)
    general = System.from_function(["p", "v"], ["u"], lambda x, u: [x[1], u[0]], **limits)
    expected, *others = (solved(each, points=15, dt=0.2, input_points=3) for each in (cart(**limits), affine, general))
    for shield in others:
        assert shield.margin(states(200)) == pytest.approx(expected.margin(states(200)))
        assert shield.filter([0.5, 0.8], [1]).action == pytest.approx(expected.filter([0.5, 0.8], [1]).action)


def test_an_error_in_a_python_function_is_raised():
    def rate(x, u):
        if x[0] == -1.2:
            raise KeyError("mass")
        return [x[1], u[0]]

    with pytest.raises(KeyError, match="mass"):
        solved(System.from_function(["p", "v"], ["u"], rate, input_low=-1, input_high=1), points=9)


def test_a_car_needs_its_turning_circle_before_a_wall():
    car = System(["x", "h"], ["steer"], ["cos(h)", "tan(steer)"], input_low=-math.pi / 4, input_high=math.pi / 4)
    shield = solved(car, ["abs(x) <= 3"], low=[-3.2, 0], high=[3.2, 2 * math.pi], periodic=["h"])
    x, h = np.random.default_rng(0).uniform([-3, -20], [3, 20], (5000, 2)).T
    exact = np.abs(x + np.sign(np.cos(h)) * (1 - np.abs(np.sin(h)))) <= 3  # It turns parallel on a unit circle.
    inside = shield.margin(np.column_stack([x, h])) >= 0
    assert not (inside & ~exact).any() and inside.sum() > 0.98 * exact.sum()


@pytest.mark.parametrize("count", [1, 3, 5, 6])
def test_each_number_of_states(count):
    """The last state is unstable, and can be held only within ±1. The others settle by themselves."""
    names = [f"x{i}" for i in range(count)]
    system = System(
        names, ["u"], [*(f"-{name}" for name in names[:-1]), f"{names[-1]} + u"], input_low=-1, input_high=1
    )
    grid = {"low": -2, "high": 2, "points": [5] * (count - 1) + [41], "outside": "safe"}
    shield = solved(system, [f"abs({names[-1]}) <= 1.5"], **grid, dt=0.2, input_points=3)
    assert [shield.margin([0.1] * (count - 1) + [x]) >= 0 for x in (-1.02, -0.7, 0.7, 1.02)] == [0, 1, 1, 0]


def test_any_number_of_threads_gives_the_same_set():
    one, three = (solved(points=301, threads=threads) for threads in (1, 3))
    assert np.array_equal(one.margin(states()), three.margin(states()))


def test_a_box_that_cuts_the_set_off_is_named_and_kept_to_unless_beyond_it_is_safe():
    with pytest.warns(ShieldWarning, match=r'add \["v >= -1"\] to the barriers'):
        solved(low=[-1.2, -1])
    assert solved(barriers=["abs(p) <= 1", "v >= -1"], low=[-1.2, -1]).findings.cut_off == ()
    with pytest.warns(ShieldWarning, match="cut off by the grid's box in v"):
        shield = solved(low=[-1.2, -1], high=[1.2, 1])
    assert shield.findings.cut_off == ("v",) and shield.margin([-0.9, 1.1]) < 0 <= shield.margin([-0.9, 0.9])
    assert solved(low=[-1, -2.4], high=[1, 2.4]).findings.cut_off == ()
    walk = System(["p", "v"], ["u"], ["u", "1"], input_low=-1, input_high=1)  # It leaves the box whatever it does.
    inside = solved(walk, ["p <= 1"], outside="safe").margin([[0, 0], [-5, 0], [0, 9], [5, 0]]) >= 0
    assert inside.tolist() == [True, True, True, False]


def test_stopping_early_is_reported():
    with pytest.warns(ShieldWarning, match="still shrinking after 36 sweeps"):
        assert not solved(max_sweeps=36).findings.converged


@pytest.mark.parametrize(
    ("system", "barrier", "cause"),
    [
        (cart(), "abs(p) >= 5", "Check their signs"),
        (cart(disturbance=[0, 1.5]), "abs(p) <= 1", "too weak for the disturbance"),
        (cart(), "abs(p - 0.011) <= 0.01", "too coarse"),
        (System(["p", "v"], ["u"], ["u", "2 + u"], input_low=-1, input_high=1), "abs(p) <= 1", "v only ever rises"),
    ],
)
def test_an_empty_set_has_its_cause(system, barrier, cause):
    with pytest.raises(InputError, match=f"the safe set is empty: .*{cause}"):
        solved(system, [barrier])


def test_a_grid_that_is_too_large_is_refused_with_one_that_fits():
    with pytest.raises(InputError, match=r"would take .* GB") as refusal:
        solved(points=[100_000, 200_000], max_memory=0.001)
    points = list(map(int, re.search(r"points=\[(\d+), (\d+)\] fits", str(refusal.value)).groups()))
    assert solved(points=points, max_memory=0.001).grid.points == tuple(points)
    with pytest.raises(InputError, match="would take"):
        solved(points=[count + 5 for count in points], max_memory=0.001)


def test_progress_is_told_and_an_interrupt_gets_through():
    told = []
    solved(progress=lambda stage, share, note: told.append((stage, share)))
    assert [stage for stage, share in told if share == 1] == ["steps", "sweeps", "trials"]

    def interrupt(*_):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        solved(progress=interrupt)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"system": cart(input_high=None)}, "input_low and input_high"),
        ({"system": "pendulum"}, "must be a System"),
        ({"system": System(list("abcdefg"), ["u"], ["u"] * 7), "barriers": "a"}, "at most 6"),
        ({"barriers": []}, "at least one"),
        ({"low": [1.2, -2.4]}, "the lower first"),
        ({"high": {"p": 1.2}}, "finite ends"),
        ({"points": 20.5}, "whole numbers"),
        ({"periodic": ["q"]}, "unknown name"),
        ({"periodic": "p"}, "barriers change when p moves"),
        ({"outside": "fine"}, "unsafe, safe"),
        ({"actions": [[1, 2]]}, r"such as \[\[-1\], \[1\]\]"),
        ({"actions": [2]}, "beyond the system's input limits"),
        ({"input_points": 5000}, "more than 1,024"),
        ({"dt": 0}, "dt must be"),
    ],
)
def test_a_mistake_is_explained(changes, message):
    with pytest.raises(InputError, match=message):
        ReachabilityShield.solve(**{"system": cart(), "barriers": ["abs(p) <= 1"]} | BOX | changes)


def test_a_shield_cannot_be_built_or_changed_by_hand():
    with pytest.raises(InputError, match=r"ReachabilityShield\.solve"):
        ReachabilityShield(cart(), ["p <= 1"])
    with pytest.raises(InputError, match="cannot be changed"):
        usual().dt = 1


def test_a_state_that_never_changes_is_safe_up_to_the_faces_of_the_box_and_not_beyond():
    system = System(["p", "v", "m"], ["u"], ["v", "u/m", "0"], input_low=-1, input_high=1)
    shield = solved(system, low=[-1.2, -2.4, 1], high=[1.2, 2.4, 2], points=[41, 41, 5], input_points=3)
    inside = shield.margin([[0, 1.2, 1], [0, 0.9, 2], [0, 1.2, 2], [0, 0, 2.01]]) >= 0
    assert inside.tolist() == [True, True, False, False] and shield.findings.cut_off == ()


def test_a_cart_that_can_only_be_pushed_one_way_gets_no_set_without_a_word():
    with (
        warnings.catch_warnings(action="error"),
        pytest.raises((InputError, ShieldWarning), match=r"empty|trials failed|still shrinking"),
    ):
        solved(cart(input_high=2), actions=[0, 1, 2])


def test_a_set_that_the_best_input_would_creep_out_of_gets_a_guide(tmp_path):
    # A pole on a cart: to get away from the wall, the cart must first move toward it.
    rates = ["v", "omega", "-2.9*theta + 8.4*u", "29.6*theta - 2*omega - 19.7*u"]
    system = System(["x", "theta", "v", "omega"], ["u"], rates, input_low=-2, input_high=2, integrator="semi-implicit")
    box, limits = np.array([1, 0.21, 2, 4]), ["abs(theta) <= 0.19", "abs(x) <= 0.9"]
    with warnings.catch_warnings(action="ignore", category=ShieldWarning):
        solved = ReachabilityShield.solve(system, limits, dt=0.04, low=-box, high=box, points=17, progress=False)
        shield = ReachabilityShield.load(solved.save(tmp_path / "set.npz"))
    assert len(shield.problem.layers) == 2 and shield.findings.buffer < 1.5
    states, pushes = np.zeros((4, 4)), np.array([[-2.0], [-0.3], [0.3], [2.0]])
    for _ in range(600):
        result = shield.filter(states, pushes)
        states[:, 2:] += 0.04 * system.rate(states, result.action)[:, 2:]
        states[:, :2] += 0.04 * states[:, 2:]
        assert (np.abs(states[:, :2]) <= [0.9, 0.19]).all()
