"""What all commands share: --import, --json, pipes and narrow terminals."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import gymnasium as gym
import pytest

import safe_shield
from safe_shield.cli import COMMANDS, main
from safe_shield.cli.common import print_table

TALKATIVE = """
import gymnasium as gym
from safe_shield.envs import ControlAffineEnv

print("Hello from the simulator")


class Talkative(ControlAffineEnv):
    def step(self, action):
        print("stepping")
        return super().step(action)


gym.register("Talkative-v0", Talkative, max_episode_steps=3, kwargs={"config": "linear"})
"""
CONFIG = """
system = { states = ["x", "y"], inputs = ["u", "v"], dynamics = ["x + u", "y + v"] }
shield = { barriers = "x^2 + (y - 4)^2 >= 4" }
env = { id = "Talkative-v0" }
"""


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    for folder in ("project/worlds", "elsewhere"):
        (tmp_path / folder).mkdir(parents=True)
        (tmp_path / folder / "talkative.py").write_text(TALKATIVE)
    monkeypatch.chdir(tmp_path / "project")
    monkeypatch.setattr(sys, "path", list(sys.path))
    Path("own.toml").write_text(CONFIG)

    def run(line):
        with pytest.raises(SystemExit) as stop:
            main(line.split())
        return stop.value.code, *capsys.readouterr()

    yield run
    gym.registry.pop("Talkative-v0", None)
    for name in ("worlds", "worlds.talkative", "talkative"):
        sys.modules.pop(name, None)


@pytest.mark.parametrize(
    "line",
    [
        "--import worlds.talkative evaluate own.toml",
        "evaluate own.toml --import worlds/talkative.py",
        "evaluate --import=../elsewhere/talkative.py own.toml",
        "check own.toml --steps 20 --samples 5 --import worlds.talkative",
    ],
)
def test_a_module_or_its_file_is_imported_wherever_it_is_named_and_its_prints_stay_out_of_the_json(run, line):
    _, out, errors = run(f"{line} --json")
    assert json.loads(out)["steps"] > 0 and "Hello from" in errors and "stepping" in errors


@pytest.mark.parametrize(
    ("option", "message"),
    [
        ("--import worlds.silent", "worlds.silent: not found"),
        ("--import worlds/silent.py", "worlds/silent.py: not found"),
        ("--import ../silent.py", "not found"),
        ("--import faulty", "faulty.py, line 2"),
        ("--import needy", "No module named 'no_such_simulator'"),
        ("--import", "needs a module"),
    ],
)
def test_a_failed_import_says_why(run, option, message):
    Path("faulty.py").write_text("\n1 / 0\n")
    Path("needy.py").write_text("import no_such_simulator\n")
    status, out, errors = run(f"check linear {option} --json")
    assert (status, out) == (2, "") and message in errors


def test_the_version_and_the_help_are_printed_whole(run):
    assert run("--version") == (0, f"safe-shield {safe_shield.__version__}\n", "")
    assert "..." not in run("-h")[1].partition("Commands:")[2] and "--samples" in run("check -h")[1]


def test_a_folder_in_place_of_a_config_names_the_config_in_it(run):
    Path("worlds/config.toml").touch()
    assert "Did you mean 'worlds/config.toml'?" in run("analyze worlds")[2]


def test_a_start_may_name_its_states(run):
    reports = [run(f"evaluate linear --steps 2 --start {start} --json")[1] for start in ("1,9", "x2=9,x1=1")]
    assert reports[0] == reports[1] != ""
    assert "for each of x1, x2" in run("evaluate linear --start x1=1")[2]


@pytest.mark.parametrize("width", [10, 24, 30, 40, 80])
def test_a_narrow_terminal_breaks_no_number(capsys, monkeypatch, width):
    monkeypatch.setenv("COLUMNS", str(width))
    print_table("Title", ["", "with shield", "without"], [["return, mean and spread", -978.1, -4.404e10]])
    out = capsys.readouterr().out
    assert {"-978.1", "-4.404e+10", "spread"} <= set(out.split())
    assert all(len(line) <= width for line in out.splitlines() if "│" in line)


def test_a_closed_pipe_is_no_negative_finding():
    safe_shield.envs.make("linear")  # Or the command would say that it compiles.
    reader, writer = os.pipe()
    os.close(reader)
    command = [sys.executable, "-m", "safe_shield.cli", "evaluate", "linear", "--episodes", "1"]
    done = subprocess.run(command, stdout=writer, stderr=subprocess.PIPE, check=False)
    os.close(writer)
    assert (done.returncode, done.stderr) == (0, b"")


def test_an_environments_id_in_place_of_a_config_is_told_where_it_belongs(run):
    assert 'id = "Pendulum-v1" under [env]' in run("evaluate Pendulum-v1")[2]


@pytest.mark.parametrize("command", COMMANDS)
def test_help_names_each_option_s_value_and_not_its_python_type(command, capsys):
    with pytest.raises(SystemExit):
        main([command, "--help"])
    options = capsys.readouterr().out.partition("Options:")[2]
    assert options and not re.findall(r"--[\w-]+ (?:<|TEXT|INTEGER|FLOAT)", options)
