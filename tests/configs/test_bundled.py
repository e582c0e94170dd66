"""Small samples of benchmarks/configs, in which each environment is judged by its own rule."""

import numpy as np
import pytest

from benchmarks.configs import disturbance
from benchmarks.configs.ellipsoid import ellipsoid
from benchmarks.configs.episodes import POLICIES, arrivals, play
from safe_shield import Shield
from safe_shield.envs import check, make

HOSTILE = [(config, policy) for config in POLICIES for policy in POLICIES[config] if policy != "go-to-goal"]


@pytest.mark.parametrize(("config", "policy"), HOSTILE)
def test_the_shield_removes_every_violation(config, policy):
    on, off = (play(config, policy, shielded, episodes=4) for shielded in (True, False))
    assert not (on.violations.any() or on.barrier_broken.any() or on.infeasible.any())
    assert off.violations.any()


@pytest.mark.parametrize("config", POLICIES)
def test_the_check_finds_nothing(config):
    report = check(config, steps=500, samples=900)
    assert report.ok and min(report.edge_samples) > 0


@pytest.mark.parametrize("config", POLICIES)
def test_the_worst_disturbance_breaks_only_a_shield_that_was_not_told(config):
    told, untold = (disturbance.play(config, declared, episodes=6, steps=120) for declared in (True, False))
    assert (told.smallest >= 0).all() and told.infeasible == 0
    assert (untold.smallest < 0).any()


def test_a_controller_blind_to_obstacles_reaches_the_goal_with_little_help():
    outcome = play("navigation", "go-to-goal", True, episodes=40)
    assert arrivals(outcome) >= 36 and not outcome.violations.any()
    assert outcome.interventions.sum() < 0.25 * outcome.steps.sum()


def test_navigation_draws_a_new_field_at_each_reset_and_only_one_obstacle_moves():
    env = make("navigation")
    first, second = env.reset(seed=0)[0], env.reset()[0]
    assert (first[4:] != second[4:]).all()
    assert np.flatnonzero(env.step([0, 0])[0] != second).tolist() == [21, 22]


@pytest.mark.parametrize("policy", POLICIES["cruise-control"])
def test_cruise_control_settles_behind_the_lead_car(policy):
    outcome = play("cruise-control", policy, True, episodes=2)
    assert outcome.state == pytest.approx(np.tile([14, 1.8 * 14], (2, 1)), abs=0.01)
    assert outcome.action == pytest.approx(0.1 + 5 * 14 + 0.25 * 14**2, abs=0.2)


def test_the_inverted_pendulum_has_the_ellipsoid_that_its_script_derives():
    shield, states = Shield.from_config("inverted-pendulum"), np.random.default_rng(0).normal(0, 0.1, (50, 4))
    assert 1 - shield.margin(states) == pytest.approx(((states @ ellipsoid().T) ** 2).sum(axis=1), rel=0.02)
