"""`sweep` on local processes, and on a real dask cluster that listens on loopback only."""

import csv
import json
import os
import shutil
import signal
import socket
import threading
import time
from pathlib import Path

import pytest
from training.small import LINE, TINY, contents, outcome, rows, stop_at

from safe_shield import InputError
from safe_shield.agents import load_run, sweep, train
from safe_shield.agents.sweeps import api, jobs
from safe_shield.agents.sweeps.grid import expand
from safe_shield.config.schema import dump_config, load_config

CONFIG = LINE | {"train": TINY["ppo"]}
# Imported by each run's process. The first to come notes who started it, and waits to be killed.
FIRST_RUN_HANGS = """
import os, sys, time
if sys.argv[0] == "-c":
    try:
        os.mkdir({place!r} + ".claimed")
    except FileExistsError:
        pass
    else:
        from safe_shield.agents.training import checkpoints
        def save(*arguments, original=checkpoints.save):
            original(*arguments)
            with open({place!r} + ".tmp", "w") as file:
                file.write(f"{{os.getppid()}} {{os.getpid()}}")
            os.rename({place!r} + ".tmp", {place!r})
            time.sleep(600)
        checkpoints.save = save
"""


def hanging_module(folder, monkeypatch, name):
    """Write a module that only this process can import, and return the file in which its run will announce itself."""
    (folder / f"{name}.py").write_text(FIRST_RUN_HANGS.format(place=str(folder / "victim")))
    monkeypatch.syspath_prepend(folder)
    monkeypatch.setattr("sys.argv", ["pytest"])
    return folder / "victim"


def wait_for(condition, seconds=300):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def kill_when_announced(victim, choose):
    def kill():
        wait_for(victim.exists)
        os.kill(choose(*map(int, victim.read_text().split())), signal.SIGKILL)

    threading.Thread(target=kill, daemon=True).start()


def test_a_killed_run_spares_the_others_and_a_repeat_finishes_only_that_one(cli, tmp_path, monkeypatch):
    victim = hanging_module(tmp_path, monkeypatch, "hang_locally")
    (tmp_path / "line.toml").write_text(dump_config(load_config(CONFIG)))
    command = ["sweep", "line.toml", "--seeds", "0", "--vary", "gamma=0.5,0.9", "--episodes", 2, "--workers", 1]
    kill_when_announced(victim, lambda parent, run: run)
    status, out, _ = cli("--import", "hang_locally", *command, "--json")
    failed, finished = json.loads(out)["runs"]
    assert (status, failed["status"], finished["status"]) == (1, "failed", "finished")
    assert "status -9" in failed["error"]

    before = contents(Path(finished["path"]))
    status, out, _ = cli(*command)
    table = rows(tmp_path / "runs" / "sweep" / "summary.csv")
    assert status == 0 and "gamma=0.5" in out
    assert [(row["gamma"], row["status"], row["violations"]) for row in table] == [
        ("0.5", "finished", "0"),
        ("0.9", "skipped", "0"),
    ]
    assert contents(Path(finished["path"])) == before
    assert outcome(Path(failed["path"])) == outcome(train(CONFIG, tmp_path / "alone", gamma=0.5).path)


def is_running(pid):
    import psutil

    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def test_a_cluster_finishes_the_sweep_though_a_worker_is_killed_mid_run(tmp_path, monkeypatch):
    distributed = pytest.importorskip("distributed")
    out = tmp_path / "sweep"
    train(CONFIG, out / "seed=1", seed=1, callbacks=stop_at(52))
    begun = set((out / "seed=1" / "logs").glob("events*"))
    with distributed.LocalCluster(
        host="127.0.0.1",
        protocol="tcp://",
        processes=True,
        dashboard_address="127.0.0.1:0",
        n_workers=2,
        threads_per_worker=1,
        local_directory=str(tmp_path / "dask"),
    ) as cluster:
        workers = {nanny.pid for nanny in cluster.workers.values()}
        victim = hanging_module(tmp_path, monkeypatch, "hang_remotely")  # The workers must be sent its text.
        kill_when_announced(victim, lambda parent, run: parent if parent in workers else run)
        options = {"seeds": [0, 1], "episodes": 1, "scheduler": cluster.scheduler_address}
        results = sweep(CONFIG, out, imports=["hang_remotely"], **options)
        worker, orphan = map(int, victim.read_text().split())
        assert worker in workers and not is_running(worker)
        wait_for(lambda: not is_running(orphan), 30)
        assert [(result.status, result.error) for result in results] == [("finished", None)] * 2
        assert [result.status for result in sweep(CONFIG, out, **options)] == ["skipped"] * 2
    assert len(set((out / "seed=1" / "logs").glob("events*")) - begun) == 1
    for seed, result in enumerate(results):
        assert result.evaluation["violations"] == 0
        assert outcome(result.path) == outcome(train(CONFIG, tmp_path / f"alone-{seed}", seed=seed).path)


def test_a_scheduler_that_is_not_there_is_bad_input(tmp_path, monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr(api, "CONNECT_SECONDS", 0.2)
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        with pytest.raises(InputError, match="cannot reach"):
            sweep(CONFIG, tmp_path / "sweep", scheduler=f"tcp://127.0.0.1:{unused.getsockname()[1]}")
    assert not list(tmp_path.iterdir())


def test_the_grid_crosses_settings_with_config_keys_under_distinct_names():
    grid = {"train.gamma": [0.5, "0.5", 0.9], "shield.alpha": ["2*b", "2/b"], "system.parameters.radius": [1]}
    points = expand(load_config("linear"), grid, [0, 1], {"steps": 10})
    assert len({point.name for point in points}) == len(points) == 8
    assert not any("/" in point.name or "*" in point.name for point in points)
    last = points[-1].config
    assert (last.train["gamma"], last.train["seed"], last.train["steps"]) == (0.9, 1, 10)
    assert "2/b" in last.shield.alpha and last.system.parameters["radius"] == 1


def test_a_finished_run_with_other_settings_is_not_taken_for_this_sweeps(tmp_path):
    train(CONFIG, tmp_path / "seed=0", gamma=0.5)
    before = contents(tmp_path)
    with pytest.raises(InputError, match=r"train\.gamma was 0\.5"):
        sweep(CONFIG, tmp_path, seeds=[0])
    assert contents(tmp_path) == before


def test_an_unknown_environment_is_refused_before_any_run(tmp_path):
    with pytest.raises(InputError, match=r"env\.id"):
        sweep(CONFIG | {"env": {"id": "Unregistered-v0"}}, tmp_path / "sweep")
    assert not list(tmp_path.iterdir())


def test_a_failure_stays_text_in_the_summary(tmp_path, monkeypatch):
    monkeypatch.setattr(jobs.Launcher, "run", lambda *_: '=1+1, "said"\nit')
    sweep(CONFIG, tmp_path, seeds=[0])
    assert [row["error"] for row in rows(tmp_path / "summary.csv")] == ['\'=1+1, "said"\nit']


def test_a_sweep_of_format_1_is_still_skipped(tmp_path):
    fixtures = Path(__file__).parents[1] / "fixtures"
    folder = shutil.copytree(fixtures / "run-v1", tmp_path / "seed=0")
    shutil.copy(fixtures / "run-summary-v1.csv", tmp_path / "summary.csv")
    (result,) = sweep(load_run(folder).config, tmp_path, seeds=[0], episodes=1)
    assert result.status == "skipped"
    assert result.evaluation["return"] == float(rows(fixtures / "run-summary-v1.csv")[0]["return"])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--seeds", "3-1"], "--seeds"),
        (["--vary", "gama=0.9"], "gamma"),
        (["--vary", "gamma=0.9,7"], "gamma"),
        (["--vary", "seed=1,2"], "only as seeds"),
        (["--vary", "system.parameters.radios=1,2"], "radius"),
        (["--vary", "gamma=0.9", "--set", "gamma=0.8"], "twice"),
        (["--vary", f"n_epochs={str(list(range(1, 101)))[1:-1]}", "--seeds", "0-100"], "limit"),
        (["--scheduler", " "], "not an address"),
        (["--scheduler", " ", "--workers", "2"], "only one"),
        (["--out", "."], "never overwritten"),
    ],
)
def test_bad_input_exits_with_2_before_any_run(cli, arguments, message, tmp_path):
    (tmp_path / "summary.csv").write_text("mine")
    status, out, errors = cli("sweep", "linear", *arguments)
    assert (status, out) == (2, "") and message in errors
    assert contents(tmp_path) == {Path("summary.csv"): b"mine"}


@pytest.mark.parametrize("error", ["10%\r=1+1", "a\n=1+1", "a\r\n", '"\r"'])
def test_an_error_with_a_line_break_stays_one_cell(error, tmp_path):
    api._write_summary(tmp_path, [api.SweepResult(tmp_path / "run", {"seed": 0}, "failed", error, True, {}, {})])
    with (tmp_path / "summary.csv").open(newline="") as file:
        assert [row["error"] for row in csv.DictReader(file)] == [error]
