"""Each fault is planted in the environment, so the right diagnosis is known; and each fix, followed, must work."""

import re

import gymnasium as gym
import numpy as np
import pytest
from checking.lift import BARRIERS, DT, Lift, lift_shield

from safe_shield import ControlAffineSystem, InputError, Shield, ShieldWrapper
from safe_shield.envs import check


def run(env, shield=None, **options):
    return check(env, shield or lift_shield(), **{"dt": DT, "steps": 600, "samples": 300} | options)


def kinds(report):
    return [finding.kind for finding in report.findings]


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_right_model_has_no_finding_and_needs_no_disturbance(dtype):
    report = run(Lift(dtype=dtype))
    assert report.ok and not report.notes and report.suggested_disturbance == [0, 0]
    assert report.steps == 600 and report.edge_samples == [100, 100, 100]


def test_the_same_seed_gives_the_same_report():
    first, again, other = (run(Lift(lambda env, a: 6 * a - 0.3 * env.v**3), seed=seed) for seed in (1, 1, 2))
    assert first == again != other


def test_the_suggested_bound_covers_a_known_gust_closely_and_passes_the_next_check():
    env = Lift(lambda env, a: 6 * a + env.np_random.uniform(-0.4, 0.4))
    report = run(env)
    assert kinds(report)[0] == "model" and report.model_error[1] == pytest.approx(0.4 * DT, rel=0.02)
    assert report.suggested_disturbance[0] == 0 and 0.4 <= report.suggested_disturbance[1] <= 0.55
    assert report.suggestion == {"disturbance": report.suggested_disturbance}
    assert run(env, lift_shield(**report.suggestion), seed=7).ok
    assert "model" in kinds(run(env, lift_shield(disturbance={"v": 0.3})))


@pytest.mark.parametrize(
    ("euler", "declared", "real"), [(True, "semi-implicit", "euler"), (False, "rk4", "semi-implicit")]
)
def test_the_integrator_is_recognised(euler, declared, real):
    assert run(Lift(euler=euler), lift_shield(integrator=declared)).suggestion == {"integrator": real}


def test_the_integrator_is_recognised_beside_an_unknown_force():
    env = Lift(lambda env, a: 6 * a + env.np_random.uniform(-0.4, 0.4))
    suggestion = run(env, lift_shield(integrator="rk4")).suggestion
    assert suggestion == {"integrator": "semi-implicit", "disturbance": [0, pytest.approx(0.5, abs=0.05)]}


def test_a_wrong_step_is_recognised():
    assert run(Lift(), dt=0.05).suggestion == {"dt": DT}


@pytest.mark.parametrize(
    ("push", "written"),
    [
        (lambda env, a: -6 * a, "(-a)"),
        (lambda env, a: 12 * a, "(2*a)"),
        (lambda env, a: 9 * a - 3, "(1.5*a - 0.5)"),
        (lambda env, a: 6 * a + 1.5, "(a + 0.25)"),
    ],
)
def test_an_input_on_another_scale_is_named_with_a_formula_that_mends_it(push, written):
    assert f"Write {written} for a" in run(Lift(push)).findings[0].fix
    assert run(Lift(push), lift_shield(f"6*{written}")).ok


def test_a_small_slip_still_gets_a_bound_and_a_gross_one_does_not():
    small = run(Lift(lambda env, a: 6 * a + 1.5))
    assert 1.5 <= small.suggestion["disturbance"][1] <= 2 and "declare disturbance" in small.findings[0].fix
    assert run(Lift(lambda env, a: -6 * a)).suggestion == {}


def test_a_delay_is_named_and_looking_ahead_mends_it():
    def ahead(env, observation):
        v = env.v + DT * 6 * env.pending
        return [env.h + DT * v, v]

    env = Lift(lambda env, a: 6 * env.pending)
    assert "1 step late" in run(env).findings[0].fix
    assert run(env, state_fn=ahead).ok


def test_states_in_the_wrong_order_are_named():
    assert "gives h and v the other way round" in str(run(Lift(), state_fn=lambda env, obs: obs[::-1]))


def test_a_missing_force_is_not_blamed_on_the_inputs():
    fix = run(Lift(lambda env, a: 6 * a - 0.3 * env.v * abs(env.v))).findings[0].fix
    assert fix.startswith("Correct the dynamics, or declare disturbance")


@pytest.mark.parametrize(("integrator", "jolt"), [("semi-implicit", 20), ("euler", 1)])
def test_a_rare_jolt_is_called_an_event_also_behind_a_wrong_integrator(integrator, jolt):
    env = Lift(lambda env, a: 6 * a + jolt * (env.np_random.random() < 0.01))
    report = run(env, lift_shield(integrator=integrator))
    assert "an event is likelier" in report.findings[0].fix


def test_an_environment_that_returns_nan_is_a_finding():
    report = run(Lift(lambda env, a: np.nan if env.v > 1 else 6 * a))
    assert "NaN" in report.findings[0].problem and not report.ok


def test_too_little_braking_is_found_where_the_mechanics_put_it_and_the_advice_mends_it():
    # On the edge v = k·distance, the shield must decelerate at k·|v|, and the motor gives 6.
    report = run(Lift(), lift_shield(chain_gains=5))
    (finding,) = (finding for finding in report.findings if finding.kind == "limits")
    assert 5 * abs(finding.state[1]) > 6 and "Lower chain_gains" in finding.fix
    assert min(report.edge_infeasible[:2]) > 0
    assert re.search(r"input limits (1\.5|2) times as wide", finding.fix)  # 5·2/6, less what one step forgives.
    assert run(Lift(), lift_shield(chain_gains=2.9)).ok


@pytest.mark.parametrize(("given", "offered"), [(5, 2.5), (40, 2.0), ([5, [10], 1], [1.0, [2.0], 0.2])])
def test_the_gains_that_are_offered_are_within_what_the_motor_can_brake(given, offered):
    # At 2 m/s and 6 m/s², a gain may be 3 at most.
    (finding,) = (each for each in run(Lift(), lift_shield(chain_gains=given)).findings if each.kind == "limits")
    assert f"with chain_gains = {offered}," in finding.fix
    assert run(Lift(), lift_shield(chain_gains=offered)).ok


def test_a_registered_id_may_stand_for_the_environment():
    shield = Shield.from_config("pendulum")
    assert check("Pendulum-v1", shield, safe_reset=True, steps=100, samples=100).steps == 100


def test_a_region_keeps_the_samples_to_states_that_can_occur():
    shield = lift_shield(chain_gains=5)
    assert sum(run(Lift(), shield, region="v^2 <= 1").edge_infeasible) == 0


def test_an_edge_that_no_sample_met_is_noted():
    report = run(Lift(), lift_shield(barriers=[*BARRIERS, "h <= 9"]))
    assert report.edge_samples[3] == 0 and "barriers[3]" in report.notes[0]


def test_unsafe_starts_are_a_finding_unless_they_are_drawn_again():
    report = run(Lift(starts=(-1, 3)))
    assert kinds(report) == ["starts"] and report.findings[0].state[0] < 0
    assert report.unsafe_starts / report.starts == pytest.approx(0.25, abs=0.1)
    assert run(Lift(starts=(-1, 3)), safe_reset=True).ok


def test_a_barrier_with_the_wrong_sign_is_suspected_when_no_start_is_safe():
    report = run(Lift(), lift_shield(barriers=["h - 3"]), safe_reset=True, steps=50)
    assert kinds(report)[0] == "starts" and "signs" in report.findings[0].fix


def test_a_cost_that_no_barrier_covers_is_a_finding():
    class Fined(gym.Wrapper):
        def step(self, action):
            observation, *rest, _ = self.env.step(action)
            return observation, *rest, {"cost": float(observation[1] > 1)}

    report = run(Fined(Lift()))
    assert kinds(report) == ["violation"] and "Add or tighten barriers" in report.findings[0].fix


def test_episodes_that_end_inside_the_safe_set_are_noted():
    report = run(Lift(roof=2.0))
    assert report.ok and "ended" in report.notes[0]


def test_a_wrapped_environment_is_checked_with_its_own_settings():
    env = ShieldWrapper(Lift(starts=(-1, 3)), lift_shield(), dt=DT, safe_reset=True, step_check=False)
    report = check(gym.wrappers.RecordEpisodeStatistics(env), steps=200, samples=100)
    assert kinds(report) == ["setup"] and "step_check" in report.findings[0].problem


def test_a_callable_model_gets_the_verdict_of_the_same_formulas():
    system = ControlAffineSystem.from_callables(
        ["h", "v"], ["a"], lambda x: [x[1], 0], lambda x: [0, 6], integrator="semi-implicit"
    )
    shield = Shield(system, list(BARRIERS), chain_gains=2, alpha="5*b")
    env = Lift(lambda env, a: 6 * a + env.np_random.uniform(-0.4, 0.4))
    called, written = (run(env, each, steps=150, samples=60) for each in (shield, lift_shield()))
    assert called.suggestion == written.suggestion != {}


def test_a_callable_that_is_undefined_at_safe_states_is_a_finding():
    def drift(x):
        if x[0] < 0.2:
            raise ValueError("below the table")
        return [x[1], 0]

    system = ControlAffineSystem.from_callables(["h", "v"], ["a"], drift, lambda x: [0, 6], integrator="semi-implicit")
    report = run(Lift(starts=(1.0, 2.8)), Shield(system, list(BARRIERS), chain_gains=2), steps=100, samples=60)
    assert "cannot be evaluated" in report.findings[0].problem and report.findings[0].state[0] < 0.25


@pytest.mark.parametrize(
    "options", [{"steps": 0}, {"samples": 2.5}, {"seed": -1}, {"steps": True}, {"samples": 10**9}, {"region": "w > 0"}]
)
def test_a_bad_option_is_refused_by_name(options):
    with pytest.raises(InputError, match=next(iter(options))):
        run(Lift(), **options)


def test_a_shield_alone_is_refused():
    with pytest.raises(InputError, match=r"check\(env, shield\)"):
        check(lift_shield())
