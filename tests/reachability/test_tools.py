"""A safe set as a file and in a config, through design, check, evaluate and train."""

import io
import json
import shutil
import zipfile
from pathlib import Path

import numpy as np
import pytest
from reachability.cases import Cart, cart, room, solved, states, usual
from training.small import TINY, outcome, stop_at

from safe_shield import InputError, ReachabilityShield, ShieldWarning, System
from safe_shield.agents import evaluate, train
from safe_shield.cli import main
from safe_shield.config.schema import dump_config, load_config
from safe_shield.envs import check
from safe_shield.filters import load_filter

SAMPLE = Path(__file__).parents[1] / "fixtures/safe-set-v1.npz"


def run(*words):
    with pytest.raises(SystemExit) as stop:
        main(list(map(str, words)))
    return stop.value.code or 0


def test_version_1_opens_and_holds_only_states_that_can_stop():
    inside = ReachabilityShield.load(SAMPLE).margin(states()) >= 0
    assert inside.mean() > 0.4 and room(states())[inside].min() >= 0


@pytest.mark.parametrize("force", ["u", "max(min(2*u, 1), -1)*exp(1)^(-v^2/99) - 0.01*atan2(v, 1)/sqrt(pi + abs(p))"])
def test_a_saved_set_comes_back_whole_and_is_not_overwritten(force, tmp_path):
    shield = solved(System(["p", "v"], ["u"], ["v", force], input_low=-1, input_high=1), points=31)
    again, nominals = ReachabilityShield.load(shield.save(tmp_path / "set")), np.ones((500, 1))
    assert np.array_equal(again.margin(states()), shield.margin(states())) and again.findings == shield.findings
    assert again.filter(states(500), nominals).action == pytest.approx(shield.filter(states(500), nominals).action)
    with pytest.raises(InputError, match="already exists"):
        usual().save(tmp_path / "set")


def test_a_model_of_python_functions_must_be_given_again_and_be_the_same(tmp_path):
    def system(mass):
        return System.from_function(["p", "v"], ["u"], lambda x, u: [x[1], u[0] / mass], input_low=-1, input_high=1)

    path = solved(system(1), points=11, dt=0.2, input_points=3).save(tmp_path / "set.npz")
    assert ReachabilityShield.load(path, system=system(1)).filter([0, 0], [0.1]).status == "ok"
    for given, message in (
        (None, "Pass it again"),
        (system(2), "other dynamics"),
        (cart(disturbance=1), "disturbance"),
    ):
        with pytest.raises(InputError, match=message):
            ReachabilityShield.load(path, system=given)


def edited(**changes):
    content = io.BytesIO()
    with zipfile.ZipFile(SAMPLE) as old, zipfile.ZipFile(content, "w") as new:
        new.writestr("header.json", json.dumps(json.loads(old.read("header.json")) | changes))
        new.writestr("values.npy", old.read("values.npy"))
    return content.getvalue()


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda data: data[:-300], "damaged"),
        (lambda data: data[:-400] + bytes([data[-400] ^ 1]) + data[-399:], "damaged"),
        (lambda data: b"", "damaged"),
        (lambda data: edited(format_version=2), "Upgrade safe-shield"),
        (lambda data: edited(points=[41, 42]), "do not fit its grid"),
        (lambda data: edited(dt="soon"), r"damaged.*\(dt\)"),
        (lambda data: edited(dynamics=["v", "2*u"]), "other dynamics"),
    ],
)
def test_damage_is_named(damage, message, tmp_path):
    (path := tmp_path / "set.npz").write_bytes(damage(SAMPLE.read_bytes()))
    with pytest.raises(InputError, match=f"set.npz: .*{message}"):
        ReachabilityShield.load(path)


@pytest.fixture(scope="module")
def designed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("design")
    box = ["--low", "-0.4,-3.5", "--high", "0.4,3.5", "--points", "81"]
    assert run("design", "pendulum", "--method", "grid", "--safe-set", "abs(theta) <= 0.35", *box, "--out", folder) == 0
    return folder / "shield.toml"


def test_design_writes_a_config_that_keeps_the_real_pendulum_up(designed, tmp_path):
    assert {path.name for path in designed.parent.iterdir()} == {"shield.toml", "safe-set.npz", "safe-set.png"}
    assert load_filter(designed).findings.volume > 2.2
    result = evaluate(designed, "adversarial", episodes=4, compare=True, out=tmp_path)
    assert (result.violations, result.unshielded.unsafe_episodes) == (0, 4) and 0 <= result.min_barrier < 0.01
    assert (tmp_path / "trajectories.png").exists() and check(designed, steps=400, samples=200).ok


def test_a_file_that_no_longer_fits_its_config_is_passed_over_with_a_warning(designed):
    for table, changes, name, lost in (
        ("shield", {"barriers": ["abs(theta) <= 0.3"]}, "barriers", [0.32, 0]),
        ("system", {"input_low": -1}, "input_low", [0.25, 0]),
    ):
        tables = load_config(designed).arguments()
        tables[table] |= changes
        with pytest.warns(ShieldWarning, match=f"other {name}. So the set is computed anew"):
            assert load_filter(tables).margin(lost) < 0 < load_filter(designed).margin(lost)


def test_a_doubtful_set_warns_again_when_it_is_loaded(tmp_path):
    with pytest.warns(ShieldWarning, match="still shrinking"):
        path = solved(max_sweeps=36).save(tmp_path / "set.npz")
    with pytest.warns(ShieldWarning, match="still shrinking"):
        ReachabilityShield.load(path)


def test_a_run_needs_no_file_and_resumes_exactly(designed, tmp_path):
    config = shutil.copytree(designed.parent, tmp_path / "design") / "shield.toml"
    whole = train(config, tmp_path / "whole", **TINY["ppo"])
    assert not train(config, tmp_path / "broken", callbacks=stop_at(52), **TINY["ppo"]).finished
    shutil.rmtree(config.parent)
    assert outcome(train(tmp_path / "broken", resume=True).path) == outcome(whole.path)
    assert whole.summary["violations"] == evaluate(whole, episodes=1).violations == 0


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["pendulum", "--method", "grid"], "shield.low is missing"),
        (["pendulum", "--points", "9"], "--points is for --method grid"),
        (["car", "--rate", "2"], "--rate is for --method sos"),
        (["car", "--method", "sos"], "--method grid takes any"),
        (["hopper", "--method", "grid"], "Add the table [system]"),
    ],
)
def test_design_explains_a_mistake(words, message, tmp_path, capsys):
    assert run("design", *words, "--out", tmp_path / "out") == 2
    assert message in capsys.readouterr().err and not (tmp_path / "out").exists()


def test_the_car_steers_round_its_obstacles():
    result = evaluate("car", "adversarial", episodes=5, steps=150, compare=True)
    assert result.violations == result.statuses["infeasible"] == 0 < result.unshielded.violations


def test_check_names_a_wrong_model_unsafe_starts_and_a_set_that_is_too_large():
    system = System(["p", "v"], ["u"], ["v", "u^3"], input_low=-1, input_high=1)
    report = check(Cart(), solved(system), steps=400, samples=100)
    assert {"starts", "model"} <= {finding.kind for finding in report.findings} and report.suggestion["disturbance"][
        1
    ] > 0.38
    with pytest.warns(ShieldWarning):
        hasty = solved(max_sweeps=10)
    report = check(Cart(), hasty, safe_reset=True, steps=400, samples=100)
    assert {"setup", "limits"} <= {finding.kind for finding in report.findings}


def upright(**system):
    """Pendulum-v1 holds an action for 0.05 s, and takes torques from -2 to 2."""
    dynamics = ["omega", "15*sin(theta) + 3*u"]
    model = {"states": ["theta", "omega"], "inputs": ["u"], "dynamics": dynamics, "integrator": "semi-implicit"}
    box = {"low": [-0.4, -3.5], "high": [0.4, 3.5], "points": 41}
    return {
        "system": model | system,
        "shield": {"kind": "reachability", "barriers": ["abs(theta) <= 0.35"]} | box,
        "env": {"id": "Pendulum-v1"},
        "wrapper": {"safe_reset": True},
    }


def test_a_config_takes_the_step_and_the_input_limits_that_it_lacks_from_its_environment():
    for given, limits in (({}, [-2, 2]), ({"input_high": 1.5}, [-2, 1.5])):
        shield = load_filter(upright(**given))
        assert shield.dt == 0.05 and [*shield.system.input_low, *shield.system.input_high] == limits
    assert evaluate(upright(), "adversarial", episodes=2, steps=50).violations == 0


def test_design_writes_down_what_it_took_from_the_environment(tmp_path):
    (tmp_path / "upright.toml").write_text(dump_config(upright()))
    assert run("design", tmp_path / "upright.toml", "--out", tmp_path / "out") == 0
    written = load_config(tmp_path / "out/shield.toml")
    assert (written.env.dt, written.system.input_low, written.system.input_high) == (0.05, [-2], [2])


@pytest.mark.parametrize(
    ("env", "message"),
    [
        ({"id": "MountainCarContinuous-v0"}, "env.dt: missing"),
        ({"id": "MountainCar-v0", "dt": 0.05}, "config: shield: the safe set depends on the input limits"),
        ({"id": "json:Pendulum-v1"}, "a config never runs code"),
    ],
)
def test_what_the_environment_cannot_supply_is_asked_for(env, message):
    with pytest.raises(InputError, match=message):
        load_filter(upright() | {"env": env})
