"""Discrete actions, through a table of their inputs."""

import itertools

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.spaces import Discrete, MultiBinary, MultiDiscrete
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv
from wrappers.test_vector import assert_in_step, each_wrapped, lines
from wrappers.toys import Line, wall

from benchmarks.configs import cartpole
from safe_shield import ControlAffineSystem, InfeasibleError, InputError, Shield, ShieldWrapper, VectorShieldWrapper
from safe_shield.agents import evaluate, read_trace, train
from safe_shield.envs import check, make

pytestmark = pytest.mark.filterwarnings("error::safe_shield.ShieldWarning", "ignore:.*fork.*:DeprecationWarning")
THREE = Discrete(3, start=-1)


class Buttons(Line):
    """`Line` at the speed of the sum of an action's entries."""

    def __init__(self, space=THREE, **options):
        super().__init__(**options)
        self.action_space = space

    def step(self, action):
        assert self.action_space.contains(action)
        self.received.append(action)
        self.x += self.dt * (np.sum(action) + self.drift)
        return self.observe(), -abs(self.x), False, False, {}


def at(x, shield=None, space=THREE, drift=0, **options):
    env = ShieldWrapper(Buttons(space, drift=drift), shield or wall("10*b"), **{"actions": np.sum} | options)
    env.reset(options={"state": [x]})
    return env


@pytest.mark.parametrize(
    ("x", "shield", "masks", "executed", "status"),
    [
        (0.5, wall("10*b"), [1, 1, 1], 1, "ok"),
        (0.95, wall("10*b"), [1, 1, 0], 0, "ok"),
        (0.95, wall("1000*b"), [1, 1, 0], 0, "ok"),  # Only the check stands in the way.
        (0.5, wall("b"), [1, 1, 0], 0, "ok"),  # Only α does.
        (1.5, wall("b"), [1, 0, 0], -1, "recovering"),
        (0.5, wall("10*b").replace(lyapunov="x^2"), [1, 0, 0], -1, "ok"),
        (0.01, wall("10*b").replace(lyapunov="x^2"), [1, 1, 1], 1, "stability_relaxed"),  # Each step overshoots.
    ],
)
def test_the_nearest_action_that_passes_is_executed(x, shield, masks, executed, status):
    env = at(x, shield, actions=[[-1], [0], [1]])
    assert env.action_masks().tolist() == masks
    report = env.step(1)[4]["shield"]
    assert (report["action_index"], report["action"].tolist(), report["nominal"].tolist()) == (
        executed,
        [executed],
        [1],
    )
    assert (report["status"], report["safe"], report["intervened"]) == (status, x < 1, executed != 1)
    assert env.unwrapped.received == [executed] and report["model_error"] < 1e-12


def test_without_a_safe_action_the_least_unsafe_is_executed_and_shown():
    shield = Shield(ControlAffineSystem(["x"], ["u"], ["u + 2"]), ["1 - x"])
    hurried = at(0.5, shield, drift=2)
    assert (hurried.action_masks().tolist(), hurried.step(1)[4]["shield"]["status"]) == ([1, 0, 0], "adjusted")
    lost = at(0.95, shield, drift=2, on_infeasible="raise")
    assert lost.action_masks().tolist() == [1, 0, 0]
    with pytest.raises(InfeasibleError):
        lost.step(1)
    lost.on_infeasible = "ignore"
    report = lost.step(1)[4]["shield"]
    assert (report["action_index"], report["status"], report["safe"]) == (-1, "infeasible", False)


def test_no_action_passes_by_jumping_over_an_obstacle_or_because_one_between_would():
    shield = Shield(ControlAffineSystem(["x"], ["u"], ["u"]), ["(x - 0.05)^2 >= 0.0001", "x >= -0.05"], alpha="1e6*b")
    report = at(0, shield, Discrete(2), actions=[-1, 1], on_infeasible="ignore").step(1)[4]["shield"]
    assert report["status"] == "infeasible"


@pytest.mark.parametrize(
    ("space", "masks", "executed"),
    [(MultiDiscrete([3, 2], start=[-1, 1]), [1, 0, 0, 1, 0], [-1, 1]), (MultiBinary(2), [1, 0, 1, 0], [0, 0])],
)
def test_masks_of_several_entries_lie_side_by_side(space, masks, executed):
    starts = getattr(space, "start", [0, 0])
    values = [range(start, start + size) for start, size in zip(starts, getattr(space, "nvec", [2, 2]), strict=True)]
    for table in (np.sum, [[sum(action)] for action in itertools.product(*values)]):
        env = at(0.95, space=space, actions=table)
        assert env.action_masks().tolist() == masks
        assert env.step([1, 1])[4]["shield"]["action_index"].tolist() == executed


def test_an_environments_own_masks_still_count():
    env = at(0.95)
    env.unwrapped.action_masks = lambda: [False, True, True]
    assert env.action_masks().tolist() == [False, True, False]


@pytest.mark.parametrize("action", [2, -2, 0.5, np.nan, [0, 0], "a"])
def test_an_action_outside_the_space_is_refused(action):
    env = at(0)
    with pytest.raises(InputError, match="action"):
        env.step(action)
    assert env.unwrapped.received == []


@pytest.mark.parametrize(
    ("options", "message"),
    [
        *(
            ({"actions": table}, r"actions=\[\[-1\], \[0\], \[1\]\]")
            for table in (None, [-1, 1], [[0, 0]] * 3, [[-1, 0, 1]], [0, 1, np.nan], "abc", [[0], [1, 2], [3]])
        ),
        ({"space": MultiBinary(11)}, "at most 1,024"),
        ({"space": gym.spaces.Box(-1, 1, (1,))}, "Leave it out"),
        ({"step_check": False}, "held-step check"),
        ({"shield": wall().replace(system=wall().system.replace(input_high=0.5))}, r"actions\[2\]"),
    ],
)
def test_a_wrong_table_is_explained(options, message):
    with pytest.raises(InputError, match=message):
        at(0, **options)


@pytest.mark.parametrize("mode", AutoresetMode)
@pytest.mark.parametrize("kind", [SyncVectorEnv, AsyncVectorEnv])
@pytest.mark.parametrize("space", [THREE, MultiDiscrete([3, 2], start=[-2, 0]), MultiBinary(2)])
def test_a_vector_wrapper_equals_a_vector_of_wrappers(space, kind, mode):
    builders = lines(Buttons, space=space, start=(0.7, 1.1))
    options = {"actions": np.sum, "safe_reset": True, "correction_penalty": 1}
    envs, reference = (
        VectorShieldWrapper(kind(builders, autoreset_mode=mode), wall("10*b"), **options),
        each_wrapped(builders, mode, wall("10*b"), **options),
    )
    envs.reset(seed=1), reference.reset(seed=1)
    assert envs.action_masks().tolist() == np.array(reference.call("action_masks")).tolist()
    assert_in_step(envs, reference)


def test_the_masks_of_cartpole_are_what_the_environment_itself_would_do():
    env, twin, rng = make("cartpole"), gym.make("CartPole-v1").unwrapped, np.random.default_rng(0)
    env.reset(seed=0), twin.reset()
    refused = 0
    for _ in range(300):
        masks, margins = env.action_masks(), []
        for action in (0, 1):
            twin.state, twin.steps_beyond_terminated = env.read_state(), None
            twin.step(action)
            margins.append(env.shield.margin(twin.state))
        assert masks.tolist() == [margin >= 0 for margin in margins]
        action = rng.integers(2)
        assert env.step(action)[4]["shield"]["intervened"] != masks[action]
        refused += not masks[action]
    assert refused > 10


def test_gymnasiums_batched_cartpole_is_shielded():
    envs = VectorShieldWrapper(
        gym.make_vec("CartPole-v1", 3), Shield.from_config("cartpole"), dt=0.02, actions=[-10, 10]
    )
    envs.reset(seed=0)
    assert not any(envs.step(np.zeros(3, int))[2].any() for _ in range(60))


@pytest.mark.parametrize("policy", cartpole.POLICIES)
def test_cartpole_never_falls(policy):
    on, off = (cartpole.play(policy, shielded, episodes=3) for shielded in (True, False))
    assert (on.terminations, on.unpromised, on.steps, off.terminations) == (0, 0, 1500, 3)


def test_cartpole_has_the_ellipsoid_that_its_script_derives():
    states = np.random.default_rng(0).normal(0, 0.1, (50, 4))
    expected = ((states @ cartpole.ellipsoid().T) ** 2).sum(axis=1)
    assert 1 - Shield.from_config("cartpole").margin(states) == pytest.approx(expected, rel=0.02)


def test_cartpole_is_checked_trained_and_evaluated(tmp_path):
    assert check("cartpole", steps=300, samples=300).ok
    with pytest.raises(InputError, match="sac needs continuous actions"):
        train("cartpole", tmp_path / "sac", algorithm="sac")
    run = train("cartpole", tmp_path / "run", steps=100, num_envs=2, batch_size=50, n_epochs=1)
    assert run.summary["violations"] == 0 < run.summary["intervention_rate"]
    result = evaluate(run, episodes=2, steps=80, compare=True, out=tmp_path / "out")
    assert result.violations == 0 < result.unshielded.violations
    assert set(read_trace(tmp_path / "out/trace.csv")["action.force"]) == {-10, 10}
