"""Look-ahead configs in `evaluate`, `train`, `sweep`, `check` and `init`."""

import json
import shutil
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from lookahead.carts import WALL, Cart, braking_shield, discrete_shield
from lookahead.test_wrappers import DOOMED, NEAR, DictCart, Sluggish, falling_shield
from PIL import Image
from training.small import TINY, outcome, rows, stop_at

from safe_shield import InputError, LookaheadShield, ShieldWarning, ShieldWrapper
from safe_shield.agents import evaluate, load_run, read_trace, sweep, train
from safe_shield.agents.sweeps.grid import expand
from safe_shield.agents.training.scaling import Scaling
from safe_shield.config.schema import bundled_configs, dump_config, load_config
from safe_shield.envs import check, make
from safe_shield.envs.scout import Adversary
from safe_shield.filters import load_filter

pytestmark = pytest.mark.filterwarnings("error::safe_shield.ShieldWarning")
CARTS = {
    "continuous": (Cart, {"continuous": True}, braking_shield()),
    "discrete": (Cart, {}, discrete_shield()),
    "dict": (DictCart, {}, falling_shield(termination_cost=0)),
}
CLIFF = {
    "shield": {"kind": "lookahead", "barriers": "reward >= -1", "backup": 0, "horizon": 5, "home": "obs0 <= 11"},
    "env": {"id": "CliffWalking-v1", "max_episode_steps": 12},
}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    """An empty working folder but for configs/, which has a config and a saved shield for each cart."""
    monkeypatch.chdir(tmp_path)
    for name, (kind, options, shield) in CARTS.items():
        gym.register(f"{name}Cart-v0", kind, max_episode_steps=12, kwargs=options | {"starts": NEAR})
        shield.save(f"configs/{name}.json")
        tables = {"shield": {"kind": "lookahead", "file": f"{name}.json"}, "env": {"id": f"{name}Cart-v0"}}
        Path(f"configs/{name}.toml").write_text(dump_config(tables))
    yield
    for name in CARTS:
        del gym.registry[f"{name}Cart-v0"]


def config_of(name):
    if name == "hopper":
        pytest.importorskip("mujoco")
    return {"cliff": CLIFF, "hopper": "hopper"}.get(name, f"configs/{name}.toml")


@pytest.mark.parametrize("policy", ["zero", "random", "adversarial"])
@pytest.mark.parametrize("name", CARTS)
def test_each_built_in_policy_crashes_only_without_the_shield(name, policy):
    result = evaluate(config_of(name), policy, episodes=6, compare=True)
    assert result.violations == 0 < result.unshielded.violations
    assert result.steps == 72 and result.intervention_rate > 0
    assert result == evaluate(config_of(name), policy, episodes=6, compare=True)


@pytest.mark.parametrize("name", CARTS)
def test_the_adversary_mostly_pushes_toward_the_wall(name):
    """A blind policy would push that way a third of the time."""
    kind, options, shield = CARTS[name]
    env = kind(**options)
    adversary, pushes = Adversary(shield, env), []
    for seed in range(60):
        observation, _ = env.reset(seed=seed)
        adversary.begin(seed)
        pushes.append(adversary(observation))
        assert env.action_space.contains(pushes[-1]) and env.motion.tolist() == [0, 0]
    assert np.mean(np.ravel(pushes) > 0.5) > 0.65


def test_a_fall_that_costs_nothing_is_counted_traced_and_drawn():
    """From (20, 0), (19, 1), (17, 2) and (14, 3), full throttle passes the wall in 1, 1, 2 and 2 steps."""
    result = evaluate(config_of("dict"), lambda seen: 1, episodes=5, compare=True, out="out")
    bare, trace = result.unshielded, read_trace("out/trace.csv")
    assert (result.falls, bare.falls, bare.violations, bare.total_cost) == (0, 5, 5, 0)
    beyond = trace["next_state.obs0"] > WALL
    assert beyond.sum() == 5 and not trace["cost"].any()
    assert trace["fell"].tolist() == trace["violation"].tolist() == beyond.tolist()
    assert (trace["next_state.obs1"] == trace["state.obs1"] + trace["action.0"]).all()  # As the formulas number them.
    report, table = json.loads(Path("out/report.json").read_text()), {row[0]: row[1:] for row in result.table()[1]}
    assert (report["unshielded"]["falls"], report["min_barrier"]) == (5, None)
    assert table["falls (episodes)"] == ["0", "5"] and "smallest barrier" not in table


@pytest.mark.parametrize(("name", "shielded"), [("continuous", True), ("continuous", False), ("dict", False)])
def test_the_picture_has_red_only_if_a_step_was_unsafe(name, shielded):
    result = evaluate(config_of(name), "adversarial", episodes=3, shielded=shielded, out="out", trace=False)
    pixels = np.asarray(Image.open(result.files["picture"]).convert("RGB"))
    assert (pixels == (0xC0, 0x14, 0x0C)).all(axis=2).any() == (not shielded)
    assert (result.falls is None) == (name == "continuous")


def test_both_sides_of_a_comparison_agree_until_a_correction():
    config = {"shield": {"kind": "lookahead", "barriers": "obs2 <= 9", "backup": 0, "horizon": 2}}
    result = evaluate(config | {"env": {"id": "Pendulum-v1"}}, episodes=2, steps=20, compare=True)
    assert result.intervention_rate == 0 and result.mean_return == result.unshielded.mean_return


def test_the_command_shows_a_robots_falls_beside_its_costs(command_line):
    options = ["--policy", "adversarial", "--episodes", 1, "--steps", 25, "--compare", "--json"]
    code, out, _ = command_line("evaluate", config_of("hopper"), *options)
    report = json.loads(out)
    assert (code, report["steps"], report["falls"], report["total_cost"]) == (0, 25, 0, 0)
    assert [report["unshielded"][key] for key in ("falls", "violations", "total_cost")] == [1, 1, 0]


def test_the_command_exits_1_after_a_fall_under_the_shield(command_line):
    tables = load_config(config_of("dict")).arguments() | {"wrapper": {"on_infeasible": "ignore"}}
    tables["env"]["kwargs"] = {"starts": DOOMED}
    Path("doomed.toml").write_text(dump_config(tables))
    code, _, err = command_line("evaluate", "doomed.toml", "--episodes", 2)
    assert code == 1 and "2 fell. 2 started outside" in err


@pytest.mark.parametrize("option", [["--start", "0,0"], ["--gif", "--out", "out"], ["--plane", "obs0"], ["--dt", 1]])
def test_an_option_that_needs_a_model_is_refused(command_line, option):
    code, out, err = command_line("evaluate", config_of("discrete"), *option)
    assert (code, out) == (2, "") and option[0][2:] in err


@pytest.mark.parametrize("name", ["continuous", "cliff"])
def test_a_model_from_ones_own_script_is_evaluated(name):
    from stable_baselines3 import PPO

    PPO("MlpPolicy", make(config_of(name)), n_steps=8, batch_size=8, n_epochs=1, seed=0).learn(8).save("model")
    result = evaluate(config_of(name), "model.zip", episodes=2)
    assert (result.steps, result.violations) == (24, 0)


@pytest.mark.parametrize(
    ("name", "algorithm"),
    [("continuous", "sac"), ("discrete", "ppo"), ("dict", "ppo"), ("cliff", "ppo"), ("hopper", "ppo")],
)
def test_a_run_moved_away_from_its_shield_resumes_exactly(name, algorithm):
    """The checkpoint finds the carts at an episode's start, and the robot in the middle of one."""
    settings = TINY[algorithm] | {"steps": 64, "num_envs": 2, "batch_size": 8, "checkpoint_every": 16}
    settings["episode_steps"] = 7 if name == "hopper" else 8
    whole = train(config_of(name), "whole", **settings)
    assert not train(config_of(name), "broken", callbacks=stop_at(44), **settings).finished
    shutil.rmtree("configs")
    moved = Path(shutil.move("broken", "moved"))
    assert train(moved, resume=True).summary["violations"] == 0
    assert outcome(moved) == outcome(whole.path)
    for row in rows(moved / "logs/progress.csv"):
        assert float(row["mean_simulated_steps"]) >= 1 <= float(row["max_plan_steps"])
        assert float(row["max_model_error"]) == 0
    assert evaluate(moved, episodes=1, steps=5).violations == 0


def test_a_run_keeps_the_horizon_that_it_was_trained_with_and_a_sweep_may_still_vary_it():
    run = train("hopper", "run", **TINY["ppo"] | {"steps": 16, "num_envs": 2, "batch_size": 8})
    assert (load_filter("hopper").horizon, load_filter(run.config).horizon) == (40, 150)
    for key in ("horizon", "shield.horizon"):
        points = expand(load_config("hopper"), {key: [50, 60]}, [0], {})
        assert [load_filter(point.config).horizon for point in points] == [50, 60]
    with pytest.raises(InputError, match="only a look-ahead shield has a horizon"):
        train("linear", "other", horizon=5)


def test_a_run_under_sampled_noise_resumes_exactly():
    shield = {"kind": "lookahead", "backup": 0, "horizon": 2, "avoid_termination": True, "noise": 2}
    config = {"shield": shield, "env": {"id": "FrozenLake-v1"}, "wrapper": {"on_infeasible": "ignore"}}
    with pytest.warns(ShieldWarning, match="passed under every draw"):
        train(config, "broken", callbacks=stop_at(52), **TINY["ppo"])
        assert outcome(train("broken", resume=True).path) == outcome(train(config, "whole", **TINY["ppo"]).path)


def test_an_agent_sees_a_flag_for_each_value_of_a_discrete_observation():
    run = train(config_of("dict"), "run", normalize=False, **TINY["ppo"])
    scaling = Scaling.from_data(json.loads(Path("run/normalization.json").read_text()))
    assert scaling.observe({"at": [7.0], "gear": -19}).tolist() == [7, 0, 1, *[0] * 39]
    with pytest.raises(InputError, match="gear must be a whole number from -20 to 20"):
        run.policy()({"at": [7.0], "gear": 21})


def test_an_unshielded_run_counts_falls_that_cost_nothing():
    summary = train(config_of("dict"), "run", shielded=False, episode_steps=10_000, **TINY["ppo"]).summary
    assert summary["violations"] == summary["episodes"] > 0


def test_a_run_refuses_another_shield_and_a_config_refuses_two():
    train(config_of("discrete"), "run", callbacks=stop_at(44), **TINY["ppo"])
    stored = Path("run/config.toml").read_text()
    Path("both.toml").write_text(stored.replace("[shield]", '[shield]\nfile = "configs/dict.json"'))
    with pytest.raises(InputError, match="Keep one of the two"):
        load_config("both.toml")
    original = Path("configs/discrete.json").read_bytes()
    discrete_shield(horizon=2).save("configs/discrete.json", overwrite=True)
    with pytest.raises(InputError, match="not the shield that this run was trained under"):
        train(config_of("discrete"), "run", resume=True)
    Path("configs/discrete.json").write_bytes(original)
    assert train(config_of("discrete"), "run", resume=True).finished


def test_a_sweep_varies_the_saved_shield_and_its_keys():
    discrete_shield(horizon=7).save("configs/short.json")
    grid = {"shield.file": ["discrete.json", "short.json"], "shield.tries": [0, 4]}
    shields = [load_filter(point.config) for point in expand(load_config(config_of("discrete")), grid, [0], {})]
    assert [(shield.horizon, shield.tries) for shield in shields] == [(30, 0), (30, 4), (7, 0), (7, 4)]


def test_a_sweep_runs_in_a_process_that_has_no_shield_file():
    LookaheadShield(["reward >= -1"], backup=0, horizon=5).save("cliff.json")
    config = load_config(CLIFF | {"shield": {"kind": "lookahead", "file": "cliff.json"}})
    Path("cliff.json").unlink()
    for status in ("finished", "skipped"):
        (result,) = sweep(config, "grid", seeds=[0], vary={"shield.horizon": [3]}, episodes=1, **TINY["ppo"])
        assert (result.status, result.summary["violations"], result.evaluation["violations"]) == (status, 0, 0)
    assert load_filter(load_run(result.path).config).horizon == 3


@pytest.mark.parametrize(
    ("change", "words"),
    [({"env": {"id": "CliffWalking-v1"}}, "no time limit"), ({"env": {"id": "FrozenLake-v1"}}, "random numbers")],
)
def test_a_sweep_that_cannot_succeed_is_refused_before_any_training(change, words):
    with pytest.raises(InputError, match=words):
        sweep(CLIFF | change, "grid", **TINY["ppo"])
    assert not Path("grid").exists()


@pytest.mark.parametrize(
    ("config", "words"), [("Hopper-v5", "safe-shield learn Hopper-v5"), ("my.shield.json", "Give the config beside it")]
)
def test_what_is_mistaken_for_a_config_gets_the_next_step(command_line, config, words):
    discrete_shield().save("my.shield.json")
    code, _, err = command_line("evaluate", config)
    assert code == 2 and words in err


def kinds(report):
    return [finding.kind for finding in report.findings]


@pytest.mark.parametrize("name", [*CARTS, "cliff", "hopper"])
def test_the_check_passes_a_sound_shield(name):
    report = check(config_of(name), steps=20 if name == "hopper" else 100)
    assert report.ok and report.home_runs > 0 == report.home_holes, report


def test_the_check_finds_a_hole_in_home():
    """A cart that coasts at a speed of 1 reaches the wall."""
    report = check(Cart(), discrete_shield(backup=0, home=["abs(obs1) <= 1"], horizon=5), steps=400)
    assert kinds(report)[0] == "home"
    assert report.findings[0].state[1] == 1 and "Shrink home" in report.findings[0].fix and report.home_holes


def test_the_check_says_what_a_shield_without_a_home_lacks():
    report = check(Cart(), discrete_shield(home=None, horizon=2), steps=200)
    assert kinds(report) == ["limits", "violation"] and "Give a home" in report.findings[0].fix
    assert "there is no home" in str(check(Cart(), discrete_shield(home=None), steps=50))


@pytest.mark.parametrize(("start", "words"), [((21, 0), "break a barrier"), (DOOMED[0], "does not get home")])
def test_the_check_tells_why_a_start_is_unsafe(start, words):
    env = Cart(starts=[(0, 0), start])
    (finding,) = check(env, discrete_shield(), steps=40).findings
    assert (finding.kind, finding.state) == ("starts", list(start)) and words in finding.problem
    assert check(ShieldWrapper(env, discrete_shield(), safe_reset=True), steps=40).ok


def test_the_check_finds_a_simulator_that_differs():
    report = check(Cart(), discrete_shield(simulator=Sluggish), steps=100)
    assert report.findings[0].kind == "model" and "simulator differs" in report.findings[0].problem


class Slipping(Cart):
    """Far from its start, it is moved by something that a copy shares."""

    slips = iter(())

    def step(self, action):
        if abs(self.motion[0]) > 40:
            self.motion[0] += next(Slipping.slips) % 7
        return super().step(action)


def test_the_check_finds_a_copy_that_is_unfaithful_only_late(monkeypatch):
    monkeypatch.setattr(Slipping, "slips", iter(range(10**9)))
    report = check(Slipping(), discrete_shield(barriers=["obs0 <= 1000"]), steps=400)
    assert kinds(report) == ["model"] and "cannot be copied faithfully" in report.findings[0].problem
    assert report.steps < 400


def test_the_check_reports_other_settings_than_were_learned_with_and_sampled_noise():
    config = load_config(config_of("hopper")).arguments()
    config["env"]["kwargs"] = {"reset_noise_scale": 0.001}
    (finding,) = check(config, steps=4).findings
    assert finding.kind == "setup" and "reset_noise_scale" in finding.problem
    assert kinds(check(Cart(), discrete_shield(noise=2), steps=40)) == ["setup"]


def test_init_writes_a_look_ahead_config_that_passes_its_check(command_line):
    assert command_line("init", "mine.toml", "--kind", "lookahead")[0] == 0
    code, out, _ = command_line("check", "mine.toml", "--steps", 80)
    assert code == 0 and "home held in 8 runs" in out
    assert command_line("init", "other.toml", "--kind", "lookahead", "--from", "hopper")[0] == 2


def test_init_gives_each_copy_of_a_bundled_config_its_own_shield(command_line):
    for name in ("first", "second"):
        assert command_line("init", f"mine/{name}.toml", "--from", "hopper")[0] == 0
        assert load_config(f"mine/{name}.toml").shield_arguments()["file"] == f"{name}.shield.json"
    original = bundled_configs()["hopper"].with_suffix(".shield.json").read_bytes()
    assert Path("mine/second.shield.json").read_bytes() == original
