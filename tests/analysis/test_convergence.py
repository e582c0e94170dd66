import numpy as np
import pytest
from scipy.integrate import solve_ivp

from benchmarks.qp.reference import linear_rows, solve_rows
from safe_shield import ControlAffineSystem, InputError, Shield
from safe_shield.analysis import check_continuity, region_of_attraction, simulate, simulate_basin

BOX = ([-6, -2], [6, 10])
PLANE = ControlAffineSystem(["x", "y"], ["u", "w"], ["u", "w"])


def on_a_line(dynamics, barrier="x <= 5", lyapunov="x^2", gamma=None, **limits):
    return Shield(ControlAffineSystem(["x"], ["u"], [dynamics], **limits), [barrier], lyapunov, gamma=gamma)


def test_the_benchmark_converges_from_below_level_four(linear):
    region = region_of_attraction(linear, *BOX, samples=50)
    assert (region.level, region.barrier, region.witness) == (pytest.approx(4), 0, None)
    assert region.contact == pytest.approx([0, 2], abs=1e-6)
    assert region.basin.counts["goal"] == 50


def test_the_level_for_a_half_plane_is_the_closed_form():
    # The least xᵀPx with c·x = 1 is 1/(cᵀP⁻¹c).
    tip = np.linalg.solve([[2, 0.5], [0.5, 30]], c := np.array([1.0, 3.0]))
    region = region_of_attraction(Shield(PLANE, ["x >= -9", "x + 3*y <= 1"], "2*x^2 + x*y + 30*y^2"))
    assert (region.level, region.barrier) == (pytest.approx(1 / (c @ tip)), 1)
    assert region.contact == pytest.approx(tip / (c @ tip), abs=1e-6)


def test_a_tiny_obstacle_is_not_missed():
    region = region_of_attraction(Shield(PLANE, ["x^2 + y^2 <= 100", "(x - 3)^2 + (y - 4)^2 >= 1e-8"], "x^2 + y^2"))
    assert region.level == pytest.approx((5 - 1e-4) ** 2)


def test_limits_that_stop_v_from_falling_give_a_witness():
    region = region_of_attraction(on_a_line("x + u", input_low=-1, input_high=1))
    assert region.level == pytest.approx(25)
    assert 1 <= abs(region.witness[0]) < 1.3


def test_a_path_matches_scipy_on_the_qp_of_qpsolvers(linear):
    path = simulate(linear, [1.0, 8.0], duration=2.0).paths[0]
    expected = solve_ivp(
        lambda _, x: x + solve_rows(linear_rows(x), np.zeros(2))[:2], (0, 2), [1, 8], t_eval=path[:, 0], rtol=1e-9
    )
    assert path[-1, 0] == 2
    assert path[:, 1:] == pytest.approx(expected.y.T, abs=1e-4)


def test_a_coasting_state_does_not_jump_an_obstacle():
    system = ControlAffineSystem(["x", "v"], ["u"], ["v", "u"])
    run = simulate(Shield(system, ["(x - 50)^2 >= 0.25"]), [0.0, 1.0], duration=500.0)
    assert run.outcomes.tolist() == ["boundary"]
    assert run.ends[0] == pytest.approx([49.5, 0], abs=0.01)


def test_limits_that_cannot_hold_the_state_make_a_run_unsafe():
    shield = on_a_line("x + u", "x^2 <= 4", input_low=-1, input_high=1)
    run = simulate_basin(shield, -2, 2, samples=40)
    assert (run.outcomes == np.where(np.abs(run.starts[:, 0]) < 1, "goal", "unsafe")).all()
    assert run.min_barrier.min() < 0


def test_a_nominal_that_pushes_at_the_goal_still_arrives():
    assert simulate(on_a_line("u"), [[1.0], [-1.0]], "3").outcomes.tolist() == ["goal", "goal"]


def test_an_unsafe_start_and_a_missing_lyapunov_function_are_refused(linear):
    with pytest.raises(InputError, match="not safe"):
        simulate(linear, [0, 4])
    with pytest.raises(InputError, match="next to none"):
        simulate_basin(linear, [-1, 3], [1, 5])
    for call in (region_of_attraction, lambda shield: check_continuity(shield, -1, 1)):
        with pytest.raises(InputError, match="Set lyapunov"):
            call(linear.replace(lyapunov=None))


def test_the_benchmark_meets_both_continuity_conditions(linear):
    assert check_continuity(linear, *BOX).holds


def test_the_papers_state_shows_that_its_candidate_is_no_clf():
    shield = Shield.from_config("polynomial").replace(lyapunov="x1^2 + x2^2", gamma=None)
    condition = check_continuity(shield, [-0.5, 0], [0.5, 6]).strict_slackness
    assert not condition.holds
    assert condition.witness == pytest.approx([0, 20**0.5], abs=1e-6)
    assert condition.value == pytest.approx(40 + 20)


@pytest.mark.parametrize(("share", "holds"), [(2, False), (1, True)])
def test_slackness_must_be_strict(share, holds):
    # Where y = 0, Lg V = 0 and Lf V = −2x².
    system = ControlAffineSystem(["x", "y"], ["u"], ["-x + y", "u"])
    shield = Shield(system, ["y <= 9"], "x^2 + y^2", gamma=f"{share}*(x^2 + y^2)")
    condition = check_continuity(shield, -1, 1).strict_slackness
    assert condition.holds == holds
    assert holds or (abs(condition.witness[1]) < 1e-7 and "halve γ" in condition.detail)


@pytest.mark.parametrize(
    ("dynamics", "gamma", "power", "holds"),
    [
        ("x + u", None, 1, True),
        ("x + x*u", None, 0, False),
        ("x + x^2*u", None, -1, False),
        ("u", "(x^2)^0.75", 0.5, False),
    ],
)
def test_small_control_needs_an_input_that_shrinks_with_the_distance(dynamics, gamma, power, holds):
    condition = check_continuity(on_a_line(dynamics, gamma=gamma), -1, 1).small_control
    assert (condition.holds, condition.witness is None) == (holds, holds)
    assert f"power {power}" in condition.detail
