"""`fit` recovers what an environment's source says, and says so when it cannot."""

import json
import tomllib

import gymnasium as gym
import numpy as np
import pytest

from benchmarks.plants.faults import Late, Repeated, Sensor
from safe_shield import ControlAffineSystem, InputError, Shield, ShieldWarning, ShieldWrapper, System
from safe_shield.agents import evaluate, read_trace
from safe_shield.envs import check, fit

pytestmark = pytest.mark.filterwarnings("error::safe_shield.ShieldWarning")
NAMES = {"states": ["theta", "omega"], "inputs": ["u"]}
PENDULUM = ["omega", "3*u + 15*sin(theta)"]  # From Gymnasium's source, with g = 10 and m = l = 1.


def rough(**guesses):
    rates = ["omega", "3*g/(2*l)*sin(theta) + push"]
    return ControlAffineSystem(
        **NAMES, dynamics=rates, parameters={"g": 10, "l": 1, "m": 1, **guesses, "push": "3*u/(m*l^2)"}
    )


def jumps(rate, count=900, push=lambda x, rng: rng.uniform(-1, 1, x.shape)):
    """Return Euler steps of 0.1 s of a system with one state, and the arguments that describe them."""
    rng = np.random.default_rng(0)
    x = rng.uniform(-2, 2, count)
    u = push(x, rng)
    return (x, u, x + 0.1 * rate(x, u)), {"states": ["x"], "inputs": ["u"], "dt": 0.1}


@pytest.fixture
def cli(command_line, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return command_line


def test_the_pendulum_is_recovered_from_names_despite_its_clipped_speed():
    result = fit(gym.make("Pendulum-v1"), **NAMES, steps=3000)
    assert (result.dynamics, result.declarations, result.options) == (
        PENDULUM,
        {"integrator": "semi-implicit"},
        {"dt": 0.05},
    )
    assert result.ok and "omega is clipped at -8 and 8" in str(result) and result.system.input_high.tolist() == [2]
    assert (
        check(
            gym.make("Pendulum-v1"), Shield(result.system, ["omega^2 <= 1"]), safe_reset=True, steps=200
        ).steps_beyond_model
        == 0
    )


def test_the_mountain_car_is_recovered_from_names():
    result = fit(gym.make("MountainCarContinuous-v0"), states=["x", "v"], inputs=["u"], seed=1)
    assert (result.dynamics, result.system.integrator) == (["v", "0.0015*u - 0.0025*cos(3*x)"], "semi-implicit")
    assert "counted in steps" in result.notes[0]


def test_a_wrapped_angle_a_delay_and_noise_are_found_too():
    sensor = Sensor(
        [0.005, 0.01], truth=lambda env, _: np.array([(env.state[0] + np.pi) % (2 * np.pi) - np.pi, env.state[1]])
    )
    result = fit(Late(gym.make("Pendulum-v1"), 2), **NAMES, state_fn=sensor, steps=3000)
    assert (result.dynamics, result.system.angles, result.options["delay"]) == (PENDULUM, ("theta",), 2)
    assert 0.005 <= result.system.sensor_error[0] < 0.01 and result.system.disturbance.max() < 0.5


def test_the_exact_flow_is_told_from_an_euler_rule():
    x, u = np.random.default_rng(0).uniform(-1, 1, (2, 600, 2))
    turn = np.array([[np.cos(0.2), np.sin(0.2) / 2], [-2 * np.sin(0.2), np.cos(0.2)]])  # ṗ = v, v̇ = −4p + u for 0.1 s.
    rest = u[:, :1] * [0.25, 0]
    result = fit((x, u[:, 0], rest + (x - rest) @ turn.T), states=["p", "v"], inputs=["u"], dt=0.1)
    assert (result.dynamics, result.system.integrator) == (["v", "-4*p + u"], "rk4")


def test_discrete_actions_are_fitted_through_their_table():
    result = fit(gym.make("MountainCar-v0"), states=["x", "v"], inputs=["u"], actions=[[-1], [0], [1]], steps=2000)
    assert result.dynamics == ["v", "0.001*u - 0.0025*cos(3*x)"]


def test_a_shielded_environment_is_driven_under_its_shield():
    env = ShieldWrapper(gym.make("Pendulum-v1"), Shield.from_config("pendulum"), safe_reset=True)
    result = fit(env, steps=1000)
    assert result.dynamics == ["omega", "3*torque + 15*sin(theta)"] and max(result.high[0], -result.low[0]) <= 0.35


def test_the_options_hold_all_that_the_wrapper_needs():
    plant = Late(gym.make("Pendulum-v1"), 7, first=np.array([0.1], np.float32))
    env = ShieldWrapper(plant, Shield.from_config("pendulum"), delay=7, initial_action=0.1, safe_reset=True)
    assert fit(env, rough(m=1.2), unknown="m", steps=600).options == {"dt": 0.05, "delay": 7, "initial_action": [0.1]}
    table = [[-1], [0], [1]]
    result = fit(
        Late(gym.make("MountainCar-v0"), 1, first=2), states=["x", "v"], inputs=["u"], actions=table, steps=900
    )
    assert result.options == {"dt": 1, "delay": 1, "actions": table, "initial_action": 2}


@pytest.mark.parametrize("guess", [0.7, 1.3])
def test_a_mass_that_is_far_off_is_found(guess):
    result = fit(gym.make("Pendulum-v1"), rough(m=guess), unknown="m", steps=900)
    assert result.parameters == {"m": pytest.approx(1, rel=1e-5)} and result.system.integrator == "semi-implicit"
    assert result.system.g([0, 0])[1, 0] == pytest.approx(3, rel=1e-5)


def test_frame_skip_is_found_with_the_parameters():
    result = fit(Repeated(gym.make("Pendulum-v1", g=9), 4), rough(), unknown=["g"], dt=0.2, steps=900)
    assert result.parameters["g"] == pytest.approx(9, rel=1e-4) and result.options == {"dt": 0.2, "substeps": 4}


def test_formulas_that_are_not_affine_have_their_parameters_fitted():
    data, _ = jumps(lambda x, u: 2 * np.tan(u) - x)
    result = fit(data, System(["x"], ["u"], ["k*tan(u) - x"], parameters={"k": 1}), unknown=["k"], dt=0.1)
    assert result.parameters == {"k": pytest.approx(2)} and result.system.integrator == "euler"


def test_parameters_that_only_act_together_are_named():
    with pytest.warns(ShieldWarning, match="cannot determine m, l, g"):
        assert not fit(gym.make("Pendulum-v1"), rough(), unknown=["m", "l", "g"], steps=300).ok
    with pytest.warns(ShieldWarning, match="cannot determine idle: it has no effect"):
        fit(gym.make("Pendulum-v1"), rough(idle=2), unknown=["m", "idle"], steps=300)


@pytest.mark.parametrize(
    ("push", "cause"), [(lambda x, _: -2 * x, "follows from the state"), (lambda x, _: 0 * x, "is always 0")]
)
def test_an_input_that_never_varies_by_itself_is_named(push, cause):
    data, names = jumps(lambda x, u: x + u, push=push)
    with pytest.warns(ShieldWarning, match=f"cannot determine the term in u, since u {cause}"):
        assert [finding.kind for finding in fit(data, **names).findings] == ["data"]


@pytest.mark.parametrize("rate", [lambda x, u: u**3 - x, lambda x, u: u + np.sin(50 * x * u)])
def test_no_affine_model_points_to_the_look_ahead(rate):
    data, names = jumps(rate)
    with pytest.warns(ShieldWarning, match="no affine model fits.*LookaheadShield"):
        assert not fit(data, **names).ok


def test_a_missing_term_is_asked_for_and_then_used():
    data, names = jumps(lambda x, u: 5 * u - np.tanh(8 * (x - 1)))
    result = fit(data, **names)
    assert "a function of x that none of the usual terms matches" in str(result) and result.system.disturbance[0] > 0.1
    assert fit(data, **names, terms=["tanh(8*(x - 1))"]).dynamics == ["-tanh(8*(x - 1)) + 5*u"]


def test_the_bound_covers_a_force_that_no_formula_has_and_a_declared_one_is_kept():
    force = np.random.default_rng(1).uniform(-0.1, 0.1, 900)
    data, names = jumps(lambda x, u: 4 * u - x + force)
    assert 0.1 <= fit(data, **names).system.disturbance[0] <= 0.15
    declared = ControlAffineSystem(["x"], ["u"], ["4*u - x"], disturbance=0.5)
    assert fit(data, declared, dt=0.1).system.disturbance.tolist() == [0.5]


def test_a_region_leaves_other_steps_out():
    data, names = jumps(lambda x, u: np.where(x < 1, u - x, 9 * x * u))
    assert fit(data, **names, region="x <= 1").dynamics == ["-x + u"]


def test_our_own_trace_is_data(tmp_path):
    evaluate("pendulum", "random", episodes=3, compare=True, out=tmp_path)
    for data in (tmp_path / "trace.csv", read_trace(tmp_path / "trace.csv")):
        result = fit(data)
        assert (result.dynamics, result.options) == (["omega", "3*torque + 15*sin(theta)"], {"dt": 0.05})


@pytest.mark.parametrize(("delimiter", "encoding"), [(",", "utf-8"), (";", "utf-8-sig"), ("\t", "utf-16")])
def test_a_log_with_a_row_an_instant_is_data(delimiter, encoding, tmp_path):
    rng, rows = np.random.default_rng(0), [["time", "level", "valve", "operator"]]
    for _ in range(3):
        level = rng.uniform(0, 2)
        for step in range(80):
            rows.append([step / 2, level, valve := rng.random(), "night shift"])
            level += (0.3 * valve - 0.2 * level) / 2
    rows[50][1] = ""
    text = "\r\n".join(
        delimiter.join(str(cell).replace(".", "," if delimiter == ";" else ".") for cell in row) for row in rows
    )
    (tmp_path / "log.csv").write_bytes(text.encode(encoding))
    result = fit(tmp_path / "log.csv", states="level", inputs="valve")
    assert (result.dynamics, result.options) == (["-0.2*level + 0.3*valve"], {"dt": 0.5})


@pytest.mark.parametrize(
    ("head", "row", "tail"),
    [
        ("# time,x,u", "{t},{x},{u}", ""),
        ("Tank 3,,\nsep=,\n\nTime,x,u,", "{t},{x},{u},", "   \n99.5,0."),
        ("logger,v2\ntime,x,u", "2026-01-01T00:{minute:02}:{second:04.1f},{x},{u}", ""),
    ],
)
def test_a_log_is_read_as_loggers_write_it(head, row, tail, tmp_path):
    rng, lines, x = np.random.default_rng(0), [head], 1.0
    for step in range(200):
        lines.append(row.format(t=step / 2, minute=step // 120, second=step / 2 % 60, x=x, u=(u := rng.random())))
        x += (0.3 * u - 0.2 * x) / 2
    (tmp_path / "log.csv").write_text("\n".join([*lines, tail]))
    result = fit(tmp_path / "log.csv", states="x", inputs="u")
    assert (result.dynamics, result.options) == (["-0.2*x + 0.3*u"], {"dt": 0.5})


def test_recorded_steps_need_their_dt():
    data, names = jumps(lambda x, u: u - x)
    with pytest.raises(InputError, match="dt: the steps have no column `time`"):
        fit(data, **names | {"dt": None})


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "name the states and the inputs"),
        (NAMES | {"unknown": ["m"]}, "unknown: it needs formulas"),
        (NAMES | {"terms": ["u^2"]}, r"terms\[0\]"),
        (NAMES | {"terms": ["sqrt(theta)"]}, "sqrt.theta. is not finite"),
        (NAMES | {"steps": 5}, "steps must be a whole number from 60"),
        (NAMES | {"region": "theta >= 1000"}, "only 0 steps can be used"),
        ({"states": ["a", "b", "c", "d"], "inputs": ["u"]}, "cannot find the state"),
        ({"states": ["a", "b"], "inputs": ["u", "w"]}, "Declare one input for each"),
        ({"system": rough(), "unknown": ["mass"]}, "unknown name 'mass'"),
        ({"system": rough(), "unknown": ["push"]}, "push is a formula"),
        ({"system": rough(), **NAMES}, "has its own names"),
        ({"system": "pendulum"}, "system must be a System"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        fit(gym.make("Pendulum-v1"), **{"steps": 200} | arguments)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "not a CSV file"),
        ("x,u\n1,2\n3\n4,5\n6,7\n", "line 3 has 1 cells"),
        ("1,2\n3,4\n", "row of names"),
        ("x,v\n1,2\n", "no column 'u'"),
        ("x,u\n1,a\n2,3\n", "must be numbers"),
        ("x,u,x\n1,2,3\n", "same name"),
        ("format_version,state.x\n2,1\n", "Upgrade"),
        ("x,u\n1,2\n2,3\n", "only 1 step can be used"),
    ],
)
def test_a_bad_file_is_refused(text, message, tmp_path):
    (tmp_path / "log.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        fit(tmp_path / "log.csv", states=["x"], inputs=["u"], dt=1)


def test_the_command_writes_a_config_that_runs_and_overwrites_nothing(cli, tmp_path):
    words = ["fit", "Pendulum-v1", "--states", "theta,omega", "--inputs", "u", "--steps", "900"]
    words += [
        "--read",
        "atan2(obs1, obs0)",
        "--read",
        "obs2",
        "--barrier",
        "20*theta^2 + 6*theta*omega + 1.5*omega^2 <= 1",
    ]
    status, output, _ = cli(*words, "--json")
    assert status == 0 and json.loads(output)["dynamics"] == PENDULUM
    result = evaluate("model.toml", "adversarial", episodes=2)
    assert (result.violations, result.steps_beyond_model) == (0, 0)
    written = (tmp_path / "model.toml").read_text()
    assert cli(*words)[0] == 2 and (tmp_path / "model.toml").read_text() == written


def test_the_command_keeps_a_config_s_formulas_and_its_other_tables(cli, tmp_path):
    evaluate("cruise-control", "random", episodes=1, steps=300, shielded=False, out="seen")
    assert cli("init", "heavy.toml", "--from", "cruise-control")[0] == 0
    (tmp_path / "heavy.toml").write_text((tmp_path / "heavy.toml").read_text().replace("mass = 1650", "mass = 2150"))
    assert cli("fit", "heavy.toml", "--unknown", "mass", "--data", "seen/trace.csv")[0] == 0
    old, new = (tomllib.loads((tmp_path / name).read_text()) for name in ("heavy.toml", "model.toml"))
    assert new["system"]["parameters"] == old["system"]["parameters"] | {"mass": pytest.approx(1650, rel=1e-5)}
    assert all(new[name] == old[name] for name in ("shield", "env", "train"))


def test_the_command_makes_a_simulator_of_a_bare_trace(cli):
    evaluate("pendulum", "random", episodes=2, out="seen")
    assert cli("fit", "seen/trace.csv")[0] == 0
    assert evaluate("model.toml", "zero", episodes=1, steps=2).steps_beyond_model == 0


def test_the_command_writes_nothing_when_no_model_fits(cli, tmp_path):
    data, _ = jumps(lambda x, u: u**3 - x)
    np.savetxt("steps.csv", np.column_stack(data), delimiter=",", header="state.x,action.u,next_state.x", comments="")
    status, output, _ = cli("fit", "steps.csv", "--dt", "0.1")
    assert status == 1 and "LookaheadShield" in output and not (tmp_path / "model.toml").exists()
