import json
import re
import shlex
from pathlib import Path

import gymnasium as gym
import pytest
from checking.lift import Lift

from safe_shield.agents import evaluate
from safe_shield.cli import main
from safe_shield.config.schema import bundled_configs

QUICK = ("--steps", "300", "--samples", "200")
LIFT = """
[system]
states = ["h", "v"]
inputs = ["a"]
dynamics = ["v", "6*a"]

[shield]
barriers = ["h >= 0", "h <= 3", "v^2 <= 4"]

[env]
id = "CheckedLift-v0"
dt = 0.02
"""


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(gym.registry, "CheckedLift-v0", gym.envs.registration.EnvSpec("CheckedLift-v0", Lift))

    def command(*arguments):
        with pytest.raises(SystemExit) as stop:
            main(list(arguments))
        return stop.value.code, *capsys.readouterr()

    return command


@pytest.mark.parametrize("name", [(), ("my cart [v2].toml",), ("pendulum",)])
def test_init_prints_a_command_that_checks_the_file_it_wrote(run, name):
    code, out, _ = run("init", *name)
    assert code == 0
    code, out, _ = run(*shlex.split(out.partition("safe-shield ")[2]), *QUICK, "--json")
    assert code == 0 and json.loads(out)["states"] == ["position", "velocity"]


def test_the_written_config_stops_an_adversary(run):
    run("init")
    result = evaluate("shield.toml", "adversarial", episodes=3, compare=True)
    assert (result.violations, result.unshielded.unsafe_episodes) == (0, 3)


@pytest.mark.parametrize("key", ["disturbance", "lyapunov"])
def test_the_commented_settings_work_when_switched_on(run, key):
    run("init")
    text, count = re.subn(rf"# ({key} =)", r"\1", Path("shield.toml").read_text())
    Path("shield.toml").write_text(text)
    assert count == 1 and run("check", "shield.toml", *QUICK)[0] == 0


def test_init_copies_a_bundled_config(run):
    assert json.loads(run("init", "mine.toml", "--from", "navigation", "--json")[1]) == {"path": "mine.toml"}
    assert Path("mine.toml").read_bytes() == bundled_configs()["navigation"].read_bytes()


@pytest.mark.parametrize("arguments", [(), (".",), ("shield.toml/inner.toml",), ("new.toml", "--from", "pendulm")])
def test_a_refused_init_changes_nothing(run, arguments):
    Path("shield.toml").write_text("mine")
    code, out, err = run("init", *arguments)
    assert (code, out) == (2, "") and err.startswith("error:")
    assert [(path.name, path.read_text()) for path in Path().iterdir()] == [("shield.toml", "mine")]


def test_check_exits_1_with_a_line_to_paste_and_0_once_it_is_pasted(run):
    Path("lift.toml").write_text(LIFT)
    code, out, _ = run("check", "lift.toml", *QUICK)
    assert code == 1
    line = re.search(r"Fix: Set (integrator = \S+)", out)[1]
    Path("lift.toml").write_text(LIFT.replace("[system]", f"[system]\n{line}"))
    code, out, _ = run("check", "lift.toml", *QUICK)
    assert code == 0 and "No findings" in out


def test_check_prints_findings_as_one_json_object(run):
    Path("lift.toml").write_text(LIFT)
    code, out, err = run("check", "lift.toml", *QUICK, "--json")
    report = json.loads(out)
    assert (code, err, report["ok"], report["suggestion"]) == (1, "", False, {"integrator": "semi-implicit"})
    assert set(report["findings"][0]) == {"kind", "problem", "fix", "state"}


@pytest.mark.parametrize(
    ("text", "options", "word"),
    [
        (LIFT.partition("[env]")[0], (), "[env]"),
        (LIFT.replace("CheckedLift", "Missing"), (), "--import"),
        (LIFT.replace("dt = 0.02", ""), (), "dt"),
        (LIFT.replace("CheckedLift-v0", "CartPole-v1"), (), "Discrete"),
        (LIFT, ("--steps", "0"), "steps"),
        (LIFT, ("--region", "w <= 1"), "'w'"),
    ],
)
def test_check_exits_2_on_bad_input(run, text, options, word):
    Path("lift.toml").write_text(text)
    code, out, err = run("check", "lift.toml", *options)
    assert (code, out) == (2, "") and word in err
