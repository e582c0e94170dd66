"""The QP without dt: the paper's closed form, its regions, and the active-set solver, against qpsolvers."""

import numpy as np
import pytest
import qpsolvers

from benchmarks.qp.agreement import on_linear, on_random_problem
from benchmarks.qp.reference import Balls, Rows, linear_rows, linear_shield, safe_states, solve_rows
from safe_shield import ControlAffineSystem, Shield, SolverError

REFERENCE_VALUES = [
    ((1, 6.5), (0, 0), (9.11715398, -11.3834083), 1.28699494, "both-1"),
    ((0, 9), (0, 0), (0, -13.5), 2.14285714, "both-1"),
    ((0, 6.001), (0, 0), (0, -8.99949158), 2999.24, "both-1"),
    ((3, 3), (0, 0), (-4.5, -4.5), 1, "clf-1"),
    ((0, 1.5), (0, 5), (0, -2.25), 1, "clf-1"),
    ((0, 6), (0, 0), (0, -6), 1, "both-3"),
]


@pytest.mark.parametrize("solver", ["compiled", "daqp"])
@pytest.mark.parametrize(("state", "nominal", "action", "slack", "region"), REFERENCE_VALUES)
def test_reference_values(state, nominal, action, slack, region, solver):
    result = linear_shield(solver=solver).filter(state, nominal)
    assert result.action == pytest.approx(action, abs=1e-7)
    assert result.slack == pytest.approx([slack], rel=1e-6)
    assert result.status == "ok"
    # At (3, 3) the barrier's row is tight too, with a multiplier of 0.
    assert result.region == region or (state, result.region) == ((3, 3), "both-1")


@pytest.mark.parametrize("limit", [np.inf, 30.0, 8.0])
def test_linear_benchmark_agrees_with_daqp(limit):
    agreement = on_linear(3000, limit)
    assert agreement.difference < 1e-6
    assert agreement.disputed == 0
    assert (agreement.infeasible > 0) == (limit == 8.0)


@pytest.mark.parametrize("size", [(2, 1, 1), (3, 1, 5), (4, 2, 10), (6, 3, 20), (12, 6, 50)])
def test_random_problems_agree_with_daqp_on_answers_and_on_feasibility(size):
    agreement = on_random_problem(*size, count=300, seed=sum(size))
    assert agreement.difference < 1e-6
    assert agreement.disputed == 0


def constant_rows_shield(rows, solver):
    """Return a shield that has exactly `rows` at the state (0, 1, 0), by giving b and V a state each."""
    rates = [f"{rows.lfb[0]} + {rows.lgb[0, 0]}*u1 + {rows.lgb[0, 1]}*u2 + z*u1"]
    rates += [f"{rows.lfv} + {rows.lgv[0]}*u1 + {rows.lgv[1]}*u2", "0"]
    system = ControlAffineSystem(["y", "w", "z"], ["u1", "u2"], rates)
    return Shield(system, [f"y + {rows.b[0]}"], "w^2/2", gamma=f"{rows.rate}*w^2", beta="1", solver=solver)


REGION_ROWS = {  # b, Lf b, Lg b, Lf V, Lg V; the nominal action is (1, 1)
    "none": (1, 0, (1, 0), -5, (0, 1)),
    "cbf-1": (1, -4, (1, 0), -5, (0, 1)),
    "cbf-2": (0, 0, (0, 0), -5, (0, 1)),
    "clf-1": (1, 0, (1, 0), 2, (0, 1)),
    "clf-2": (1, 0, (1, 0), 0, (0, 0)),
    "both-1": (1, -4, (1, 0), 2, (1, 1)),
    "both-2": (0, 0, (0, 0), 2, (1, 1)),
    "both-3": (0, 4, (2, 2), 2, (1, 1)),
    "both-4": (1, -4, (1, 0), 0, (0, 0)),
    "both-5": (0, 0, (0, 0), 0, (0, 0)),
}


@pytest.mark.parametrize("solver", ["compiled", "daqp"])
@pytest.mark.parametrize("region", REGION_ROWS)
def test_each_critical_region_is_named_and_agrees_with_daqp(region, solver):
    b, lfb, lgb, lfv, lgv = REGION_ROWS[region]
    rows = Rows(np.array([b], float), np.array([lfb], float), np.array([lgb], float), lfv, np.array(lgv, float), 0.0)
    result = constant_rows_shield(rows, solver).filter([0, 1, 0], [1, 1])
    assert (result.region, result.status) == (region, "ok")
    assert np.append(result.action, result.slack) == pytest.approx(solve_rows(rows, np.ones(2)), abs=1e-6)
    assert (result.cbf_active[0], result.clf_active) == (region[:3] in ("cbf", "bot"), region[:3] in ("clf", "bot"))


@pytest.mark.parametrize(("state", "action"), [((0, 0), (3, -7)), ((0, 2), (3, -7)), ((0, 6), (3, -6))])
def test_degenerate_points_of_the_benchmark(state, action):
    assert linear_shield().filter(state, (3, -7)).action == pytest.approx(action, abs=1e-12)


@pytest.mark.parametrize("gap", [1e-6, 1e-9, 1e-12])
def test_parallel_gradients_close_to_the_edge_lose_no_digits(gap):
    x = np.array([0, 6 + gap])
    rows = linear_rows(x)
    assert linear_shield().filter(x, [0, 0]).action == pytest.approx(
        [0, -(rows.lfv + rows.rate) / rows.lgv[1]], abs=1e-9
    )


def test_a_limit_is_a_row_and_not_a_clip():
    system = ControlAffineSystem(["x"], ["u1", "u2"], ["u1 + u2 - 1.5"], input_low=-1, input_high=1)
    result = Shield(system, ["x"]).filter([0], [1, -1])
    assert result.action == pytest.approx([1, 0.5], abs=1e-12)
    assert (result.region, result.status) == ("other", "ok")


def test_limits_that_deny_the_rate_give_the_steepest_fall():
    result = linear_shield(4.0).filter([3, -3], [0, 0])
    assert (result.action.tolist(), result.status, result.lyapunov_rose) == ([-4, 4], "stability_relaxed", False)
    assert linear_shield(2.0).filter([3, -3], [0, 0]).lyapunov_rose


def test_an_impossible_row_gives_the_least_unsafe_action():
    system = ControlAffineSystem(["x"], ["u"], ["u + 2"], input_low=-1, input_high=1)
    result = Shield(system, ["1 - x"]).filter([1], [0.7])
    assert (result.action.tolist(), result.status) == ([-1], "infeasible")


@pytest.mark.parametrize("size", [1e6, 1e15, 1e100])
def test_a_huge_action_still_meets_the_rows(size):
    x = np.array([1, 6.5])
    rows, result = linear_rows(x), linear_shield(30.0).filter(x, [size, size])
    assert np.abs(result.action).max() <= 30
    assert rows.lfv + rows.lgv @ result.action + rows.rate <= 1e-9
    assert rows.lfb + rows.lgb @ result.action + result.slack * rows.b >= -1e-9


@pytest.mark.parametrize("dt", [None, 0.2])
def test_answers_do_not_depend_on_a_barrier_s_units(dt):
    rng = np.random.default_rng(0)
    balls = Balls(rng, 3, 2, 8, limit=10.0)
    states, nominals = balls.safe_states(rng, 2000), rng.uniform(-10, 10, (2000, 2))
    plain = balls.shield(False).filter(states, nominals, dt)
    scaled = balls.shield(False, scales=10.0 ** np.array([-12, -7, -3, 0, 3, 7, 12, 5])).filter(states, nominals, dt)
    assert plain.intervened.sum() > 500
    assert scaled.action == pytest.approx(plain.action, abs=1e-6)
    assert (scaled.status == plain.status).all()


@pytest.mark.parametrize("solver", ["daqp", "clarabel"])
def test_another_solver_solves_the_same_problem(solver):
    rng = np.random.default_rng(1)
    states, nominals = safe_states(rng, 100), rng.uniform(-30, 30, (100, 2))
    own, other = (linear_shield(12.0, solver=name).filter(states, nominals) for name in ("compiled", solver))
    assert other.action == pytest.approx(own.action, abs=1e-6)
    assert (other.status == own.status).all()


@pytest.mark.parametrize("answer", [None, np.zeros(3), np.full(3, np.nan)])
def test_a_failure_of_another_solver_is_raised(monkeypatch, answer):
    monkeypatch.setattr(qpsolvers, "solve_qp", lambda *_, **__: answer)
    with pytest.raises(SolverError, match="daqp"):
        linear_shield(solver="daqp").filter([0, 9], [0, 0])
