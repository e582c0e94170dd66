"""Filters other than the QP, which the wrappers, the logs and the commands know by the protocol alone."""

import contextlib
import csv
import dataclasses
import os
import pickle
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv
from wrappers.test_vector import assert_in_step, each_wrapped, lines
from wrappers.toys import DictLine, Line, assert_same, wall

from safe_shield import BoundFilter, InfeasibleError, InputError, Shield, ShieldWrapper, SolverError
from safe_shield import VectorShieldWrapper as Vector
from safe_shield.agents import evaluate, read_trace, train
from safe_shield.cli import main
from safe_shield.envs import check, make
from safe_shield.filters import Guards, register_filter

pytestmark = pytest.mark.filterwarnings("error::safe_shield.ShieldWarning", "ignore:.*fork.*:DeprecationWarning")


@dataclasses.dataclass(frozen=True)
class Stop(BoundFilter):
    """Keeps `Line` at x ≤ 1, by covering at most half of the way there."""

    answer: dict | None = None
    states, extras = ("x",), ("room",)

    def bind(self, plant):
        return self

    def barriers(self, states, rows):
        return 1 - states

    def filter(self, states, nominals, rows):
        action, status = np.minimum(nominals, 5 * (1 - states)).clip(-1, 1), np.where(states <= 1, "ok", "recovering")
        return {"action": action, "status": status, "room": 1 - states[:, 0]} | (self.answer or {})


class Ledge(gym.Env):
    """Actions −1, 0 and 1 walk along a ledge, and the walker falls off beyond place 2."""

    action_space = gym.spaces.Discrete(3, start=-1)
    observation_space = gym.spaces.Dict({"place": gym.spaces.Box(-99, 99, (1,))})

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.place = int(self.np_random.integers(0, 5))
        return {"place": np.float32([self.place])}, {}

    def step(self, action):
        assert self.action_space.contains(action)
        self.place += int(action)
        return {"place": np.float32([self.place])}, 1.0, self.place > 2, False, {"walked": self.place}


class Minder:
    """A guard, which reads the live environment."""

    def __init__(self, env):
        self.env, self.seen = env.unwrapped, 0

    def begin(self, observation, info):
        self.seen = 0
        return observation["place"][0] <= 2

    def masks(self):
        return self.env.place + np.arange(-1, 2) <= max(2, self.env.place - 1)

    def filter(self, action):
        status = "ok" if self.env.place <= 3 else "infeasible"
        room = 2 - self.env.place
        return {"action": min(action, max(room, -1)), "status": status, "barrier": [room], "mood": "=calm"}

    def observe(self, observation, reward, terminated, truncated, info):
        assert observation["place"][0] == info["walked"] == self.env.place
        self.seen += 1
        return {"barrier": [2 - info["walked"]], "violation": terminated, "seen": self.seen, "truncated": truncated}


class Minded:
    extras = ("seen", "truncated")

    def bind(self, plant):
        return Guards(plant, lambda env: Minder(env))


@pytest.fixture
def ledge():
    register_filter("minded", Minded)
    gym.register("Ledge-v0", Ledge, max_episode_steps=20)
    yield {"shield": {"kind": "Minded"}, "env": {"id": "Ledge-v0"}, "wrapper": {"safe_reset": True}}
    del gym.registry["Ledge-v0"]


def test_the_wrapper_completes_a_filters_report():
    env = ShieldWrapper(gym.wrappers.TimeLimit(Line(), 1), Stop())
    env.reset(options={"state": [0.875]})
    info = pickle.loads(pickle.dumps(env)).step([1])[4]
    expected = {"action": np.array([0.625]), "nominal": np.array([1.0]), "barrier": np.array([0.125]), "room": 0.125}
    expected |= {"status": "ok", "safe": True, "intervened": True, "correction": 0.375, "violation": False}
    assert_same(info["shield"], expected)
    summary = info["shield_episode"]
    assert (summary["steps"], summary["interventions"], summary["min_barrier"]) == (1, 1, 0.0625)


@pytest.mark.parametrize(
    "answer", [{"action": [[2.0]]}, {"action": [[np.nan]]}, {"action": [0, 0]}, {"status": ["fine"]}, {"action": None}]
)
def test_a_filters_bad_answer_is_never_executed(answer):
    env = ShieldWrapper(Line(), Stop(answer))
    env.reset(seed=0)
    with pytest.raises(SolverError, match=r"Stop\.filter returned"):
        env.step([0])
    assert env.unwrapped.received == []


def test_a_filter_may_withhold_its_promise_or_give_up():
    env = ShieldWrapper(Line(), Stop({"safe": [False]}))
    env.reset(seed=0)
    assert env.step([0])[4]["shield"]["safe"] is False
    env = ShieldWrapper(Line(), Stop({"status": ["infeasible"]}), on_infeasible="raise")
    env.reset(seed=0)
    with pytest.raises(InfeasibleError, match="not stepped"):
        env.step([0])


@pytest.mark.parametrize(
    ("shield", "options", "message"),
    [
        (Stop(), {"step_check": False}, "Stop has no such option"),
        (Stop, {}, "another SafetyFilter"),
        (Minded(), {"state_fn": lambda env, observation: observation}, "reads no state"),
    ],
)
def test_an_option_that_a_filter_would_ignore_is_refused(shield, options, message):
    with pytest.raises(InputError, match=message):
        ShieldWrapper(Line(), shield, **options)


@pytest.mark.parametrize("mode", AutoresetMode)
@pytest.mark.parametrize("kind", [SyncVectorEnv, AsyncVectorEnv])
@pytest.mark.parametrize(
    ("builders", "shield", "options"),
    [
        (lines(start=(0.5, 1.5)), Stop(), {"correction_penalty": 1}),
        (lines(DictLine, start=(0.5, 1.5)), Stop(), {"state_fn": lambda env, seen: seen["x"], "safe_reset": True}),
        (lines(Ledge), Minded(), {"safe_reset": True}),
        (lines(Ledge), Minded(), {"on_infeasible": "ignore"}),
    ],
)
def test_a_vector_wrapper_equals_a_vector_of_wrappers(builders, shield, options, kind, mode):
    envs = Vector(kind(builders, autoreset_mode=mode), shield, **options)
    assert_in_step(envs, each_wrapped(builders, mode, shield, **options))


def test_a_filter_visits_each_environment_where_it_runs_and_leaves_it_as_it_was():
    class Visitor(Stop):
        def bind(self, plant):
            visits.extend(plant.visit(lambda site, n: (n, os.getpid(), sorted(vars(site.env))), [1, 0], "ab"))
            with pytest.raises(ZeroDivisionError):
                plant.visit(lambda site: 1 / 0, [0])
            return self

    visits = []
    with contextlib.closing(Vector(AsyncVectorEnv([Line, Line]), Visitor())) as envs:
        workers = envs.unwrapped.processes
        assert visits == [("a", workers[1].pid, sorted(vars(Line()))), ("b", workers[0].pid, sorted(vars(Line())))]
        assert envs.reset(seed=0)[0].shape == (2, 1)


def test_a_guard_gives_masks_and_needs_live_environments():
    envs = Vector(SyncVectorEnv([Ledge] * 8), Minded(), safe_reset=True)
    places = envs.reset(seed=0)[0]["place"]
    assert envs.action_masks().tolist() == (places + np.arange(-1, 2) <= 2).tolist()
    with pytest.raises(InputError, match="vectorization_mode"):
        Vector(gym.make_vec("CartPole-v1", 2), Minded())


def test_the_qp_gives_the_same_reports_without_its_fast_path():
    class Plain(BoundFilter):
        states = ("x",)

        def bind(self, plant):
            inner = wall().bind(plant)
            self.begin, self.filter, self.observe, self.barriers = (
                inner.begin,
                inner.filter,
                inner.observe,
                inner.barriers,
            )
            return self

    fast, plain = (ShieldWrapper(Line(start=(0.8, 1.1), dtype=np.float32), shield) for shield in (wall(), Plain()))
    for seed in range(6):
        fast.reset(seed=seed), plain.reset(seed=seed)
        for _ in range(3):
            assert_same(plain.step([1]), fast.step([1]))


def test_a_config_of_another_kind_is_evaluated_traced_and_checked(ledge, tmp_path):
    result = evaluate(ledge, "random", episodes=12, compare=True, out=tmp_path)
    assert result.violations == 0 < result.unshielded.violations
    assert result.extras == {"mean_seen": 10.5, "max_seen": 20, "truncated_rate": 1 / 20}
    trace = read_trace(tmp_path / "trace.csv")
    shielded = trace["shielded"] == 1
    assert set(trace["mood"][shielded]) == {"=calm"} and trace["next_state.obs0"][shielded].max() == 2
    assert (tmp_path / "trajectories.png").stat().st_size and [
        "seen, mean and largest",
        "10.5, 20",
        "-",
    ] in result.table()[1]
    assert check(ledge, steps=100).ok
    assert [finding.kind for finding in check(ledge, steps=100, safe_reset=False).findings] == ["starts"]
    with pytest.raises(InputError, match="option for a Shield"):
        evaluate(ledge, method="ames")


def test_a_training_logs_the_declared_extras(ledge, tmp_path):
    run = train(ledge, tmp_path, steps=80, num_envs=2, n_steps=20, batch_size=20, n_epochs=1)
    with (tmp_path / "logs/progress.csv").open() as file:
        (row,) = csv.DictReader(file)
    assert (row["mean_seen"], row["max_seen"], row["truncated_rate"], row["violations"]) == ("10.5", "20", "0.05", "0")
    env = make(ledge)
    assert env.action_space.contains(run.policy()(env.reset(seed=0)[0]))


@pytest.mark.parametrize("command", [["verify"], ["analyze"], ["design", "--out", "new"]])
def test_a_command_that_needs_the_qp_says_so(command, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "other.toml").write_text('[shield]\nkind = "other"\n[env]\nid = "CartPole-v1"\n')
    with pytest.raises(SystemExit):
        main([*command, "other.toml"])
    assert f'{command[0]}{" --method sos" * (command[0] == "design")} takes only "qp"' in " ".join(
        capsys.readouterr().err.split()
    )


@pytest.mark.parametrize(
    ("shield", "build", "message"),
    [
        ({"kind": "mindd"}, make, "Did you mean 'minded'"),
        ({"kind": "minded", "speed": 1}, make, "shield: Minded"),
        ({"kind": "minded"}, Shield.from_config, "load_filter"),
        ({"kind": "qp", "barriers": ["1"]}, partial(make, shielded=False), r"Add the table \[system\]"),
    ],
)
def test_a_wrong_kind_is_explained(ledge, shield, build, message):
    with pytest.raises(InputError, match=message):
        build(ledge | {"shield": shield})
