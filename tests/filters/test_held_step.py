"""The held-step check on the linear benchmark, judged by exact geometry."""

import numpy as np
import pytest

from benchmarks.qp.held_step import lowest_barrier, next_state, objective_ratios, run_episodes, step_margins
from benchmarks.qp.reference import CENTRE, linear_rows, linear_shield, safe_states

ONE_ROUNDING = 1.5e-14  # Of V = 36, at rest on the far edge of the obstacle.


@pytest.mark.parametrize("policy", ["zero", "random", "adversarial"])
@pytest.mark.parametrize("dt", [0.01, 0.05, 0.1, 0.5])
def test_no_violation_and_no_rise_of_v(policy, dt):
    episodes = run_episodes(policy, dt, 100, seconds=5 if dt == 0.01 else 30)
    assert (episodes.violations, episodes.infeasible) == (0, 0)
    assert episodes.largest_rise <= ONE_ROUNDING
    assert dt == 0.01 or episodes.converged >= 0.99


@pytest.mark.parametrize(("policy", "dt"), [("random", 0.05), ("adversarial", 0.05), ("zero", 0.5), ("random", 0.5)])
def test_adjusted_actions_are_as_near_as_slsqp_finds(policy, dt):
    ratios = objective_ratios(policy, dt, 25)
    assert len(ratios) == 25
    assert ratios.max() <= 1.05


@pytest.mark.parametrize("dt", [0.05, 0.5])
def test_an_action_that_passes_is_executed_bit_for_bit_and_the_status_is_true(dt):
    rng = np.random.default_rng(0)
    states, nominals = safe_states(rng, 9000), rng.uniform(-15, 15, (9000, 2))
    result, passing = linear_shield(30.0).filter(states, nominals, dt), 0
    for x, nominal, action, status in zip(states, nominals, result.action, result.status, strict=True):
        rows = linear_rows(x)
        meets_qp = rows.lfb + rows.lgb @ nominal + rows.b >= 0 and rows.lfv + rows.lgv @ nominal + rows.rate <= 0
        if meets_qp and step_margins(x, nominal, dt).min() > 1e-3:
            passing += 1
            assert (action.tobytes(), status) == (nominal.tobytes(), "ok")
        safety, fall = step_margins(x, action, dt)
        assert safety >= 0
        assert fall >= -1e-9 if status in ("ok", "adjusted") else fall < 1e-6
    assert passing > 50


def test_the_unchecked_qp_enters_the_obstacle():
    shield, x, lowest = linear_shield(), np.array([0.0, 9.0]), np.inf
    for _ in range(100):
        end = next_state(x, shield.filter(x, [0, 0]).action, 0.05)
        x, lowest = end, min(lowest, lowest_barrier(x, end))
    assert lowest < -0.1


def test_the_goal_is_not_left():
    result = linear_shield(30.0).filter([0, 0], [20, -9], 0.05)
    assert (result.action.tolist(), result.status, result.lyapunov_rose) == ([0, 0], "adjusted", False)


@pytest.mark.parametrize("limit", [None, 30.0])
@pytest.mark.parametrize("policy", ["zero", "random", "inward"])
def test_recovery_from_inside_the_obstacle(policy, limit):
    rng = np.random.default_rng(0)
    angles, radii = rng.uniform(0, 2 * np.pi, 100), 2 * np.sqrt(np.linspace(0, 0.999, 100))
    shield, x = linear_shield(limit), CENTRE + radii[:, None] * np.column_stack([np.cos(angles), np.sin(angles)])
    for _ in range(100):
        nominal = {"zero": 0 * x, "random": rng.uniform(-30, 30, x.shape), "inward": 10 * (CENTRE - x) - x}[policy]
        result, before = shield.filter(x, nominal, 0.05), lowest_barrier(x, x)
        end = next_state(x, result.action, 0.05)
        assert (lowest_barrier(x, end) >= np.minimum(before, 0)).all()
        assert ((result.status == "recovering") == (before < 0)).all()
        assert (result.slack[before < 0] == 1).all()
        x = end
    assert (lowest_barrier(x, x) >= 0).all()
