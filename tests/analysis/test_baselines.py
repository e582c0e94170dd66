import numpy as np
import pytest

from benchmarks.analysis.baselines import BASELINES, among_balls, on_linear
from safe_shield import InputError, Shield
from safe_shield.config.schema import load_config
from safe_shield.envs import make

STABILIZER = ["-2*x1", "-2*x2"]


@pytest.mark.parametrize("method", BASELINES)
def test_a_baseline_solves_its_own_problem(method):
    for result in (on_linear(method, 100), on_linear(method, 100, limit=8.0), among_balls(method, 100)):
        assert result.difference < 1e-7
        assert result.disputed == 0
        assert result.infeasible < 100


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("jankovic", {"m": 3.0}),
        ("jankovic", {"m": 0.5, "kappa": 7.0}),
        ("tan", {"stabilizer": STABILIZER}),
        ("cortez", {"stabilizer": STABILIZER, "metric": [[3.0, 1.0], [1.0, 0.5]]}),
        ("mestres", {"epsilon": 2.0}),
    ],
)
def test_options_change_the_problem_as_documented(method, options):
    assert on_linear(method, 100, **options) == (pytest.approx(0, abs=1e-8), 0, 0)


def test_jankovic_gives_the_min_norm_law_away_from_the_obstacle(linear):
    shield = linear.replace(method="jankovic", method_options={"m": 2})
    assert shield.filter([1.0, -1.0], [0.0, 0.0]).action == pytest.approx([-1.5, 1.5])


def test_a_baseline_runs_from_a_config_in_the_wrapper_with_no_step_check():
    tables = load_config("linear").arguments()
    tables["shield"] |= {"method": "mestres", "method_options": {"epsilon": 1.0}}
    env = make(tables)
    env.reset(options={"state": [1.0, -1.0]})
    report = env.step(np.zeros(2))[4]["shield"]
    assert Shield.from_config(tables).method == "mestres"
    assert report["action"] == pytest.approx([-2, 2])  # −Lg V/ε

    # Held for a step, ε = 0.01 overshoots the goal. The relaxed filter's check would not let that pass.
    tables["shield"]["method_options"] = {"epsilon": 0.01}
    env = make(tables)
    env.reset(options={"state": [0.1, 0.1]})
    state, *_, info = env.step(np.zeros(2))
    assert info["shield"]["action"] == pytest.approx([-20, -20])
    assert info["shield"]["lyapunov_rose"] and state[0] < -0.9


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"method": "amse"}, "ames"),
        ({"method": "ames", "method_options": {"epsilon": 1}}, "no option 'epsilon'"),
        ({"method": "ames", "method_options": "p=1"}, "must be a table"),
        ({"method": "ames", "lyapunov": None}, "needs a Lyapunov"),
        ({"method": "mestres", "method_options": {"epsilon": 0}}, "epsilon"),
        ({"method": "jankovic", "method_options": {"kappa": 0.5}}, "at least 1"),
        ({"method": "tan", "method_options": {"stabilizer": ["-x1"]}}, "each of u1, u2"),
        ({"method": "cortez", "method_options": {"metric": [[1, 2], [2, 1]]}}, "positive definite"),
    ],
)
def test_a_bad_setting_is_refused(linear, changes, message):
    with pytest.raises(InputError, match=message):
        linear.replace(**changes)
