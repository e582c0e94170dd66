import json

import pytest
from training.small import LINE, TINY

from safe_shield.agents import load_run
from safe_shield.agents.training import trainer
from safe_shield.config.schema import dump_config, load_config


@pytest.fixture(autouse=True)
def line(tmp_path):
    (tmp_path / "line.toml").write_text(dump_config(load_config(LINE | {"train": TINY["ppo"]})))


def test_json_is_one_object_and_each_run_gets_a_new_folder(cli):
    for name in ("line-ppo-seed4", "line-ppo-seed4-2"):
        status, out, errors = cli("train", "line.toml", "--seed", 4, "--set", "hidden=[4, 4]", "--json")
        report = json.loads(out)
        assert (status, errors, report["run"], report["steps"], report["violations"]) == (0, "", f"runs/{name}", 96, 0)
    assert load_run(report["run"]).settings["hidden"] == [4, 4]


def test_the_table_and_the_progress_bar_are_shown(cli):
    status, out, errors = cli("train", "line.toml", "--out", "[red] run")
    assert status == 0
    assert "96/96" in errors and "0 violations" in errors
    assert "safe-shield evaluate '[red] run'" in out


def test_only_a_violation_under_the_shield_is_a_negative_finding(cli, tmp_path):
    status, out, _ = cli("train", "line.toml", "--no-shield", "--json")
    assert status == 0 and json.loads(out)["violations"] > 0
    stricter = LINE | {"env": LINE["env"] | {"safe_set": ["0.81 - x"]}, "train": TINY["ppo"] | {"log_std_init": 1}}
    (tmp_path / "stricter.toml").write_text(dump_config(load_config(stricter)))
    status, out, _ = cli("train", "stricter.toml", "--json")
    assert status == 1 and json.loads(out)["violations"] > 0


def test_an_interrupt_says_how_to_go_on(cli, monkeypatch):
    def interrupt(self):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(trainer.RunCallback, "_on_rollout_end", interrupt)
        status, _, errors = cli("--import", "json", "train", "line.toml", "--out", "run")
    assert status == 130 and "no checkpoint yet" in errors
    assert "safe-shield --import json train run --resume" in errors
    assert cli("train", "run", "--resume")[0] == 0
    assert load_run("run").finished


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["nothing.toml"], "nothing.toml"),
        (["line.toml", "--algorithm", "dqn"], "ppo"),
        (["line.toml", "--set", "gamma"], "a key and a value"),
        (["line.toml", "--set", "gamma=2"], "gamma"),
        (["line.toml", "--set", "seed=1", "--seed", "2"], "twice"),
        (["line.toml", "--set", "shield.p=10"], "sweep --vary"),
        (["typo", "--resume"], "no run in typo"),
        (["line.toml", "--resume"], "say which run"),
        (["line.toml", "--out", "line.toml/run"], "cannot write"),
    ],
)
def test_bad_input_exits_with_2(cli, arguments, message, tmp_path):
    status, out, errors = cli("train", *arguments)
    assert (status, out) == (2, "") and message in errors
    assert [path.name for path in tmp_path.iterdir()] == ["line.toml"]
