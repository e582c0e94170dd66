"""Learning gives a shield that holds in the real environment, or says that it has none."""

import json

import gymnasium as gym
import numpy as np
import pytest
from lookahead.carts import Cart
from typer.testing import CliRunner

from safe_shield import InputError, LearningError, LookaheadShield, ShieldWarning, ShieldWrapper
from safe_shield.cli import build_app
from safe_shield.envs import check, make
from safe_shield.filters.lookahead.storage import to_json

QUICK = {"effort": 0.05, "workers": 1, "progress": False}


class Pole(gym.Env):
    """An unstable x'' = x + u with |u| ≤ 1, which cannot be saved once |x + x'| > 1. It ends at |x| > 0.9."""

    observation_space = gym.spaces.Box(-np.inf, np.inf, (2,), np.float64)
    action_space = gym.spaces.Box(-1, 1, (1,))
    power = 1.0

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x, self.v = self.np_random.uniform(-0.05, 0.05, 2).tolist()
        return np.array([self.x, self.v]), {}

    def step(self, action):
        self.v += 0.2 * (self.x + self.power * float(action[0]))
        self.x += 0.2 * self.v
        return np.array([self.x, self.v]), 1.0, abs(self.x) > 0.9, False, {}


@pytest.fixture(scope="module")
def learned():
    return LookaheadShield.learn(Pole(), avoid_termination=True, **QUICK)


def pushed(env, steps=300):
    """Return the positions under full pushes that turn round now and then."""
    env.reset(seed=1)
    return np.array([env.step(np.float32([(-1) ** (step // 40)]))[0][0] for step in range(steps)])


def test_a_learned_shield_never_lets_the_pole_fall_and_leaves_it_room(learned):
    assert np.abs(pushed(Pole())).max() > 0.9
    positions = pushed(ShieldWrapper(Pole(), learned))
    assert -0.9 <= positions.min() < -0.6 and 0.6 < positions.max() <= 0.9
    assert learned.evidence.held and learned.evidence.safe_starts == learned.evidence.starts > 0


class EndlessPole(Pole):
    """It rests against a stop at |x| = 1, and never terminates."""

    def step(self, action):
        super().step(action)
        self.x, self.v = (self.x, self.v) if abs(self.x) < 1 else (float(np.sign(self.x)), 0.0)
        return np.array([self.x, self.v]), 1.0, False, False, {}


@pytest.mark.parametrize("limits", [{"avoid_termination": True}, {"barriers": ["abs(obs0) <= 90"]}])
def test_a_shield_against_what_never_happens_is_warned_of_and_noted(limits, learned):
    with pytest.warns(ShieldWarning, match="may guard against nothing"):
        shield = LookaheadShield.learn(EndlessPole(), **limits, **QUICK)
    assert "may guard against nothing" in str(check(EndlessPole(), shield, steps=200))
    assert "may guard against nothing" not in str(check(Pole(), learned, steps=200))


def test_home_holds_only_states_that_can_be_saved(learned):
    states = np.random.default_rng(0).uniform(-2, 2, (20_000, 2))
    home = states[learned.home.radii(states) <= 1]
    assert len(home) > 100 and np.abs(home.sum(axis=1)).max() < 1


def test_the_seed_decides_the_shield_whatever_the_workers_and_the_environment_is_untouched(learned):
    env = Pole()
    env.reset(seed=5)
    before = env.x, env.v, env.np_random.bit_generator.state
    again = LookaheadShield.learn(env, avoid_termination=True, **QUICK | {"workers": 2})
    assert to_json(again) == to_json(learned)
    assert (env.x, env.v, env.np_random.bit_generator.state) == before
    assert to_json(LookaheadShield.learn(env, avoid_termination=True, seed=1, **QUICK)) != to_json(learned)


def test_an_environment_that_differs_in_another_process_is_learned_in_this_one(monkeypatch):
    monkeypatch.setattr("gymnasium.envs.classic_control.pendulum.angle_normalize", lambda x: 0.0)
    env = gym.make("Pendulum-v1")

    def stop(*_):
        raise KeyboardInterrupt

    with pytest.warns(ShieldWarning, match="one core"), pytest.raises(KeyboardInterrupt):
        LookaheadShield.learn(env, ["reward >= -5"], workers=2, progress=stop)


@pytest.mark.parametrize("stage", ["backup", "home", "trials"])
def test_an_interrupt_keeps_the_best_so_far_and_says_so(stage):
    told = []

    def progress(name, share, note):
        told.append(name)
        if name == stage and "stopping" not in told and len(told) > 1:
            raise KeyboardInterrupt

    with pytest.warns(ShieldWarning, match="was interrupted"):
        shield = LookaheadShield.learn(Pole(), avoid_termination=True, **QUICK | {"progress": progress})
    assert not shield.evidence.complete and np.abs(pushed(ShieldWrapper(Pole(), shield))).max() <= 0.9


def test_it_says_when_there_is_no_backup():
    env = Pole()
    env.power = 0.001
    with pytest.raises(LearningError, match="no backup was found"):
        LookaheadShield.learn(env, avoid_termination=True, **QUICK)


@pytest.mark.parametrize(
    ("env", "arguments", "error", "message"),
    [
        (Pole(), {}, InputError, "nothing to avoid"),
        (Pole(), {"barriers": ["obs2 <= 1"]}, InputError, "obs0 to obs1"),
        (Pole(), {"barriers": ["obs0 >= 5"]}, LearningError, "resets started within the barriers"),
        (Cart(), {"barriers": ["obs0 <= 5"], "effort": 0}, InputError, "effort"),
        ("CartPole-v1", {"avoid_termination": True}, InputError, "gym.make"),
    ],
)
def test_a_mistake_is_explained(env, arguments, error, message):
    with pytest.raises(error, match=message):
        LookaheadShield.learn(env, **QUICK | arguments)


def test_the_command_writes_a_config_that_runs_and_overwrites_nothing(tmp_path):
    config = tmp_path / "pole.toml"
    words = ["learn", "CartPole-v1", "--avoid-termination", "--effort", "0.1", "--workers", "1", "--out", str(config)]
    result = CliRunner().invoke(build_app(), [*words, "--json"])
    assert result.exit_code == 0 and json.loads(result.stdout)["held"]
    env = make(config)
    env.reset(seed=0)
    assert not any(env.step(0)[2] for _ in range(200))
    files = {path: path.read_bytes() for path in tmp_path.iterdir()}
    assert CliRunner().invoke(build_app(), words).exit_code != 0
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == files and len(files) == 2
