import json
import tomllib
from pathlib import Path

import numpy as np
import pytest

from safe_shield.config.schema import bundled_configs, load_config
from safe_shield.envs import make
from safe_shield.filters import Shield
from safe_shield.sos import verify, verify_certificate

CART = """
[system]
states = ["p", "v"]
inputs = ["u"]
dynamics = ["v", "u"]
input_low = -1
input_high = 1

[design]
safe_set = "p^2 <= 1"
region = "p^2 + v^2 <= 2"
rounds = 1

[env]
dt = 0.05
action_low = -1
action_high = 1
start_low = -1
start_high = 1
start_set = ["v"]
"""


@pytest.fixture
def cart_file(tmp_path):
    (tmp_path / "cart.toml").write_text(CART)
    return "cart.toml"


def test_verify_exits_with_zero_only_if_everything_is_verified(run):
    status, output, _ = run("verify", "linear")
    assert status == 0
    assert "Verdict: verified" in output
    status, output, _ = run("verify", "linear", "--strict", "--json")
    report = json.loads(output)
    assert (status, report["verdict"], report["checks"]["clf"]["verdict"]) == (1, "refuted", "verified")
    assert report["counterexample"][0] == 0


def test_a_saved_certificate_is_accepted_until_a_coefficient_changes(run):
    assert run("verify", "linear", "--region", "x1^2 + x2^2 <= 64", "--save", "proof.json")[0] == 0
    status, output, _ = run("verify", "proof.json")
    assert status == 0
    assert "-x1^2 - x2^2 + 64" in output
    assert run("verify", "linear", "--region", "x1^2 + x2^2 <= 64", "--certificate", "proof.json")[0] == 0
    assert run("verify", "linear", "--certificate", "proof.json")[0] == 1
    assert run("verify", "polynomial", "--certificate", "proof.json")[0] == 1
    Path("changed.json").write_text(Path("proof.json").read_text().replace('"0 0": "12"', '"0 0": "13"', 1))
    status, output, errors = run("verify", "changed.json", "--json")
    assert (status, json.loads(output)["verdict"]) == (1, "unknown")
    assert "changed.json: the proof of" in errors


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["verify", "none.json"], "none.json: No such file"),
        (["verify", "polynomial.certificate.json", "--strict"], "--strict needs a config"),
        (["verify", "linear", "--save", "cart.toml"], "already exists"),
        (["verify", "linear", "--save", "proof"], "does not end in .json"),
        (["verify", "linear", "--max-size", "2"], "the limit is 2 rows"),
        (["verify", "cart.toml"], "[shield] is missing"),
        (["design", "linear"], "design.safe_set is missing"),
        (["design", "cart.toml", "--degree", "b:4"], "--degree: cannot read"),
        (["design", "cart.toml", "--degree", "b=40"], "rows"),
        (["design", "cart.toml", "--out", "cart.toml/below"], "not a writable folder"),
    ],
)
def test_bad_input_exits_with_two_and_a_message(run, cart_file, arguments, message):
    status, output, errors = run(*arguments)
    assert (status, output) == (2, "")
    assert message in errors


def test_a_design_is_a_config_that_the_wrapper_runs_safely(run, cart_file):
    status, output, errors = run("design", cart_file, "--degree", "b=2", "--out", "made", "--json")
    assert (status, json.loads(output)["verdict"]) == (0, "verified")
    assert "enlarge B" in errors
    assert load_config("made/shield.toml").design["degrees"] == {"b": 2}
    assert run("verify", "made/shield.toml", "--certificate", "made/certificate.json")[0] == 0
    env = make("made/shield.toml")
    for seed in range(5):
        state, _ = env.reset(seed=seed)
        assert state[1] >= 0
        assert max(abs(env.step(np.ones(1))[0][0]) for _ in range(100)) <= 1
    before = Path("made/shield.toml").read_bytes()
    status, _, errors = run("design", cart_file, "--out", "made")
    assert (status, "round" in errors, Path("made/shield.toml").read_bytes()) == (2, False, before)


def test_an_impossible_design_exits_with_one_and_writes_nothing(run, cart_file):
    status, output, errors = run("design", cart_file, "--safe-set", "p >= 1", "--json")
    assert (status, json.loads(output)["failed"]) == (1, "goal")
    assert "not inside the safe set" in errors
    assert not Path("design").exists()


@pytest.mark.parametrize("name", ["polynomial", "polynomial-strict", "double-integrator"])
def test_a_bundled_certificate_proves_its_config(run, name):
    status, output, _ = run("verify", name, "--certificate", f"{name}.certificate.json", "--json")
    assert (status, json.loads(output)["checks"]["safe_set"]["verdict"]) == (0, "verified")


@pytest.mark.parametrize(("action_low", "noted"), [(-2, False), (-0.5, True)])
def test_an_action_space_narrower_than_the_proof_is_pointed_out(run, action_low, noted):
    system = 'states = ["x"]\ninputs = ["u"]\ndynamics = ["x + u"]\ninput_low = -2'
    Path("line.toml").write_text(
        f'[system]\n{system}\n[shield]\nbarriers = ["1 - x"]\n[env]\naction_low = {action_low}'
    )
    status, output, _ = run("verify", "line.toml")
    assert (status, "narrower" in output) == (0, noted)


def test_the_bundled_double_integrator_has_nine_tenths_of_the_largest_invariant_set():
    states = np.random.default_rng(0).uniform([-1, -2], [1, 2], (50_000, 2))
    p, v = states[Shield.from_config("double-integrator").margin(states) >= 0].T
    assert np.abs(p + v * np.abs(v) / 2).max() <= 1  # where full braking stops
    assert 8 * len(p) / len(states) > 0.9 * 16 / 3


def test_designing_the_polynomial_config_again_gives_its_pair(run):
    assert run("design", "polynomial")[0] == 0
    bundled, again = (
        tomllib.loads(path.read_text()) for path in (bundled_configs()["polynomial"], Path("design/shield.toml"))
    )
    assert [again[table] for table in ("system", "design")] == [bundled[table] for table in ("system", "design")]
    assert len(again["env"]["start_set"]) == len(bundled["env"]["start_set"])
    old, new = Shield.from_config(bundled), Shield.from_config(again)
    values = old.system.evaluator([old.gamma, new.gamma])(np.random.default_rng(0).normal(size=(20, 2)))
    assert old.barriers == new.barriers
    np.testing.assert_allclose(values[:, 0], values[:, 1], rtol=0.02)  # Another platform's solver rounds otherwise.


def test_the_polynomial_barrier_is_proved_within_the_action_space_too():
    tables = load_config("polynomial").arguments()
    tables["system"] |= {"input_low": tables["env"]["action_low"], "input_high": tables["env"]["action_high"]}
    assert verify(Shield.from_config(tables).replace(lyapunov=None, gamma=None)).verdict == "verified"


def test_polynomial_episodes_start_in_the_certified_set_and_end_at_the_goal():
    env = make("polynomial")
    shield = env.unwrapped.shield
    level = verify_certificate(bundled_configs()["polynomial"].with_suffix(".certificate.json")).level
    starts = np.array([env.reset(seed=seed)[0] for seed in range(500)])
    gap = np.linalg.norm(starts - [0, 1], axis=1) - 0.5
    behind = starts[(gap < 0.15) & (starts[:, 1] > 1.3)]
    assert gap.min() >= 0
    assert shield.system.evaluator([shield.lyapunov])(starts).max() <= level
    assert len(behind) >= 3
    env.action_space.seed(0)
    for start in behind:
        env.reset(options={"state": start})
        steps = [env.step(env.action_space.sample()) for _ in range(200)]
        assert not any(info["cost"] or info["diverged"] for *_, info in steps)
        assert np.linalg.norm(steps[-1][0]) < 0.1
