"""What `ShieldWrapper` reports, and what its options do."""

import warnings

import gymnasium as gym
import numpy as np
import pytest
from wrappers.toys import Line, ellipse, upright, wall

from safe_shield import InfeasibleError, InputError, Shield, ShieldWarning, ShieldWrapper
from safe_shield.wrappers import SafetyMonitor

pytestmark = pytest.mark.filterwarnings("error::safe_shield.ShieldWarning")


def linear(steps=200, **options):
    return ShieldWrapper(gym.make("SafeShield/Linear-v0", max_episode_steps=steps), **options)


def started(env, *state):
    env.reset(options={"state": list(state)})
    return env


def test_every_field_has_the_value_worked_out_by_hand():
    # At (3, 3), V̇ = 36 + 6(u1 + u2) ≤ −18 gives u = (−4.5, −4.5); then ḃ = −6 ≥ −b holds with s = 1.
    _, _, _, _, info = started(linear(), 3, 3).step([0, 0])
    report = info["shield"]
    arrays = {name: report.pop(name).tolist() for name in ("action", "nominal", "slack", "cbf_active", "barrier")}
    arrays.pop("cbf_active")  # The row is met with equality at no cost, so either answer is right.
    assert arrays == {"action": [-4.5, -4.5], "nominal": [0, 0], "slack": [1], "barrier": [6]}
    assert report.pop("region") in ("clf-1", "clf-2", "both-1")
    assert report == {
        "clf_active": True,
        "lyapunov": 18,
        "lyapunov_rose": False,
        "status": "ok",
        "safe": True,
        "intervened": True,
        "correction": pytest.approx(4.5 * 2**0.5),
        "violation": False,
        "equilibrium": "none",
        "model_error": pytest.approx(0, abs=1e-7),
        "beyond_model": False,
    }
    assert {type(value) for value in report.values()} == {bool, float, str}
    assert info["cost"] == 0


def test_a_binding_barrier_without_a_lyapunov_function():
    # Minimising ½(u − 1)² + 50(s − 1)² with u = s·b and b = ½ gives s = 100.5/100.25.
    report = started(ShieldWrapper(Line(), wall()), 0.5).step([1.0])[4]["shield"]
    assert report["slack"] == pytest.approx([100.5 / 100.25])
    assert report["action"] == pytest.approx([0.5 * 100.5 / 100.25])
    assert report["cbf_active"].tolist() == [True]
    assert (report["clf_active"], report["lyapunov"], report["lyapunov_rose"]) == (False, 0, False)


def test_a_safe_action_is_executed_bit_for_bit():
    env = started(ShieldWrapper(Line(dtype=np.float32), wall()), -0.5)
    action = np.array([0.123456789], np.float32)
    report = env.step(action)[4]["shield"]
    assert env.unwrapped.received[0].tobytes() == action.tobytes()
    assert (report["intervened"], report["correction"], report["region"]) == (False, 0, "none")


def test_reports_are_not_overwritten_by_later_steps():
    env = started(linear(), 3, 3)
    first = env.step([0, 0])[4]["shield"]
    env.step([5, -9])
    assert (first["action"].tolist(), first["nominal"].tolist(), first["barrier"].tolist()) == ([-4.5] * 2, [0, 0], [6])


def test_the_summary_tallies_the_reports_of_its_own_episode():
    env, rng = linear(40, correction_penalty=0.5), np.random.default_rng(0)
    for start in ([0.3, 4.5], [0.5, 7]):
        started(env, *start)
        steps = [env.step(rng.uniform(-10, 10, 2)) for _ in range(40)]
        assert ["shield_episode" in step[4] for step in steps] == [False] * 39 + [True]
        column = {name: np.array([step[4]["shield"][name] for step in steps]) for name in steps[0][4]["shield"]}
        states = np.array([start, *(step[0] for step in steps)])
        barrier = states[:, 0] ** 2 + (states[:, 1] - 4) ** 2 - 4
        plain = -0.05 * ((states[:-1] ** 2).sum(axis=1) + (column["action"] ** 2).sum(axis=1))
        penalty = 0.5 * ((column["action"] - column["nominal"]) ** 2).sum(axis=1)
        assert [step[1] for step in steps] == pytest.approx(plain - penalty)
        summary = steps[-1][4]["shield_episode"]
        assert summary.pop("cbf_active_counts").tolist() == [column["cbf_active"].sum()]
        statuses = ("ok", "adjusted", "stability_relaxed", "recovering", "infeasible")
        assert summary == {
            "steps": 40,
            "return": pytest.approx(plain.sum()),
            "interventions": column["intervened"].sum(),
            "violations": (barrier[1:] < 0).sum(),
            "steps_beyond_model": 0,
            "min_barrier": pytest.approx(barrier.min()),
            "max_slack": column["slack"].max(),
            "status_counts": {status: (column["status"] == status).sum() for status in statuses},
            "clf_active_count": column["clf_active"].sum(),
            "equilibrium": column["equilibrium"][-1],
        }
        assert (summary["violations"] > 0) == (start == [0.3, 4.5])


def test_a_terminated_episode_has_a_summary_too():
    _, _, terminated, _, info = started(ShieldWrapper(Line(leave_below=0), wall()), 0.05).step([-1.0])
    assert terminated and info["shield_episode"]["steps"] == 1


def test_the_cost_is_one_on_a_violation_unless_the_environment_has_its_own():
    class Costly(Line):
        def step(self, action):
            return *super().step(action)[:4], {"cost": 0}

    for wrapper in (ShieldWrapper, SafetyMonitor):
        action = np.array([-1.0])
        assert started(wrapper(Line(), wall()), 3).step(action)[4]["cost"] == 1.0
        assert started(wrapper(Line(), wall()), 0).step(action)[4]["cost"] == 0.0
        own = started(wrapper(Costly(), wall()), 3).step(action)[4]["cost"]
        assert own == 0 and type(own) is int


@pytest.mark.parametrize(("start", "kind", "place"), [((0, 9), "boundary", (0, 6)), ((3, 3), "goal", (0, 0))])
def test_rest_is_detected_on_the_benchmark(start, kind, place):
    env = started(linear(600), *start)
    steps = [env.step([0, 0]) for _ in range(600)]
    kinds = [step[4]["shield"]["equilibrium"] for step in steps]
    assert set(kinds) == {"none", kind}
    assert steps[kinds.index(kind)][0] == pytest.approx(place, abs=0.05)
    assert steps[-1][4]["shield_episode"]["equilibrium"] == kind


def test_rest_inside_the_safe_set_takes_ten_steps_and_ends_with_motion():
    env = started(ShieldWrapper(Line(), wall()), -0.5)
    kinds = [env.step([u])[4]["shield"]["equilibrium"] for u in [0.0] * 11 + [0.5]]
    assert kinds == ["none"] * 9 + ["interior"] * 2 + ["none"]


def test_escape_deadlock_leaves_the_boundary_equilibrium():
    env = started(linear(800, escape_deadlock=True), 0, 9)
    summary = [env.step([0, 0]) for _ in range(800)][-1][4]["shield_episode"]
    assert (summary["equilibrium"], summary["violations"]) == ("goal", 0)


def test_without_the_step_check_the_papers_filter_enters_the_obstacle():
    def cost(step_check):
        env = started(linear(step_check=step_check), 0, 9)
        return sum(env.step([0, 0])[4]["cost"] for _ in range(200))

    assert cost(False) > 0
    assert cost(True) == 0


def test_model_error_is_measured_at_each_step_and_warned_of_once():
    env = started(ShieldWrapper(Line(drift=-0.3), wall()), 0)
    with pytest.warns(ShieldWarning, match="x ended 0.03 from its prediction") as caught:
        errors = [env.step([0.0])[4]["shield"]["model_error"] for _ in range(3)]
        started(env, 0).step([0.0])
    assert errors == pytest.approx([0.03] * 3)
    assert [warning.filename for warning in caught] == [__file__]


def test_an_error_within_the_declared_disturbance_is_no_surprise():
    shield = wall().replace(system=type(wall().system)(["x"], ["u"], ["u"], disturbance=0.3))
    env = started(ShieldWrapper(Line(drift=0.3), shield), 0.5)
    reports = [env.step([1.0])[4]["shield"] for _ in range(150)]
    assert not any(report["violation"] for report in reports)
    assert reports[-1]["model_error"] == pytest.approx(0.03)


def falling(on_infeasible):
    env = ShieldWrapper(gym.make("Pendulum-v1"), upright(), on_infeasible=on_infeasible)
    env.reset(seed=0)
    env.unwrapped.state = np.array([1.0, 2.0])  # Gravity's 12.6 is twice what the motor has.
    return env


def test_an_infeasible_step_executes_the_least_unsafe_action_and_warns_once():
    env = falling("warn")
    with pytest.warns(ShieldWarning, match="no allowed action") as caught:
        reports = [env.step([2.0])[4]["shield"] for _ in range(3)]
    assert len(caught) == 1
    assert [(report["status"], report["action"].item()) for report in reports] == [("infeasible", -2)] * 3


def test_on_infeasible_may_raise_before_stepping_or_stay_silent():
    env = falling("raise")
    with pytest.raises(InfeasibleError, match="not stepped"):
        env.step([2.0])
    assert env.unwrapped.state.tolist() == [1, 2]
    with warnings.catch_warnings(action="error"):
        assert falling("ignore").step([2.0])[4]["shield"]["status"] == "infeasible"


@pytest.mark.parametrize("wrapper", [ShieldWrapper, SafetyMonitor])
def test_safe_reset_takes_the_first_safe_draw_of_the_seed(wrapper):
    env, bare = wrapper(gym.make("Pendulum-v1"), upright(), safe_reset=True), gym.make("Pendulum-v1")
    for seed in range(4):
        expected, _ = bare.reset(seed=seed)
        while ellipse(bare.unwrapped.state) < 0:
            expected, _ = bare.reset()
        assert env.reset(seed=seed)[0].tolist() == expected.tolist()
        assert env.read_state().tolist() == bare.unwrapped.state.tolist()


def test_safe_reset_leaves_a_chosen_state_alone_and_gives_up_in_the_end():
    env = ShieldWrapper(Line(start=(2, 3)), wall(), safe_reset=True)
    assert env.reset(options={"state": [3.0]})[0].tolist() == [3]
    with pytest.raises(InputError, match="none of 10,000 starts"):
        env.reset(seed=0)
    with pytest.raises(gym.error.ResetNeeded):
        env.step([0.0])


def test_the_shielded_pendulum_stays_up_and_the_bare_one_falls():
    def lowest(env):
        env.reset(seed=1)
        env.action_space.seed(1)
        return min(ellipse(env.read_state()) for _ in range(200) if env.step(env.action_space.sample()))

    assert lowest(ShieldWrapper(gym.make("Pendulum-v1"), upright(), safe_reset=True)) >= 0
    assert lowest(SafetyMonitor(gym.make("Pendulum-v1"), upright(), safe_reset=True)) < 0


def test_the_checked_action_is_the_float32_that_the_environment_gets():
    env = ShieldWrapper(gym.make("Pendulum-v1"), Shield.from_config("pendulum"), safe_reset=True)
    env.reset(seed=0)
    corrected = 0
    for _ in range(100):
        report = env.step([1.7])[4]["shield"]
        assert report["action"].tolist() == [float(env.unwrapped.last_u)]
        corrected += report["intervened"]
    assert corrected > 50
