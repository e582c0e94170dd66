"""`check` on two water tanks in series, whose formulas have no value below an empty tank."""

import re

import gymnasium as gym
import numpy as np
import pytest

from safe_shield import ControlAffineSystem, ReachabilityShield, Shield, ShieldWrapper
from safe_shield.envs import check

FULL = ["h1 <= 1", "h2 <= 0.6"]


class Tanks(gym.Env):
    """A pump fills the upper tank, which drains into the lower. Euler steps, and a level stops at 0."""

    observation_space = gym.spaces.Box(0, 3, (2,), np.float32)
    action_space = gym.spaces.Box(0, 1, (1,))
    dt = 0.5

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.levels = self.np_random.uniform(0.25, [0.6, 0.5])
        return self.levels.astype(np.float32), {}

    def step(self, action):
        upper, lower = 0.1 * np.sqrt(self.levels)
        self.levels = np.maximum(self.levels + self.dt * np.array([0.17 * float(action[0]) - upper, upper - lower]), 0)
        return self.levels.astype(np.float32), 0.0, False, False, {}


def model():
    rates = ["0.17*u - 0.1*sqrt(h1)", "0.1*sqrt(h1) - 0.1*sqrt(h2)"]
    return ControlAffineSystem(["h1", "h2"], ["u"], rates, input_low=0, input_high=1, integrator="euler")


def undefined_at(report):
    """Return the state that the note names, or None if there is no such note."""
    found = re.search(r"undefined .* h1 = (\S+), h2 = (\S+)\. ", " ".join(report.notes))
    return found and [float(value) for value in found.groups()]


@pytest.mark.parametrize("kind", ["qp", "reachability"])
def test_a_limit_that_only_the_formulas_set_is_kept_and_noted(kind):
    if kind == "qp":
        shield = Shield(model(), FULL, chain_gains=0.1)
    else:
        shield = ReachabilityShield.solve(model(), FULL, dt=0.5, low=[-0.1, -0.1], high=[1.1, 0.7], points=41)
    env = ShieldWrapper(Tanks(), shield)
    env.reset(seed=0)
    assert all((env.step([0.0])[0] > 0).all() for _ in range(100))  # With the pump off, both would be empty by then.
    assert min(undefined_at(check(Tanks(), shield, steps=400, samples=100))) < 0


def test_there_is_no_note_once_that_limit_is_a_barrier_or_outside_the_region():
    floors = ["h1 >= 0", "h2 >= 0"]
    for barriers, region in ((FULL + floors, None), (FULL, floors), ([*FULL, "sqrt(h1) + sqrt(h2) <= 9"], None)):
        report = check(Tanks(), Shield(model(), barriers, chain_gains=0.1), region=region, steps=400, samples=100)
        assert undefined_at(report) is None


def test_gains_are_offered_only_if_the_same_check_then_passes_its_edge():
    def limits(gains):
        report = check(Tanks(), Shield(model(), FULL[1], chain_gains=gains))
        return sum(report.edge_infeasible), re.findall(r"chain_gains = ([\d.]+),", str(report))

    failing, offered = limits(0.1)
    assert failing and [limits(float(gains))[0] for gains in offered] == [0] * len(offered)
