import pickle

import numpy as np
import pytest

from benchmarks.analysis.escape import draw_starts, play
from safe_shield import InputError, Shield
from safe_shield.config.schema import load_config
from safe_shield.envs import make, make_vec


@pytest.mark.parametrize("name", ["linear", "polynomial"])
@pytest.mark.parametrize("policy", ["zero", "linear"])
def test_every_start_reaches_the_origin_safely_in_both_wrappers(name, policy):
    starts = draw_starts(name, 40)
    together, alone = play(name, starts, policy, vector=True), play(name, starts[::5], policy)
    assert together.arrival.all()
    assert not together.violations.any() and not together.unreported_rises.any()
    assert np.array_equal(np.array(together)[:, ::5], alone)


def test_without_the_option_the_state_stays_behind_the_obstacle():
    env = make("linear")
    env.reset(options={"state": [0, 9]})
    for _ in range(200):
        state, *_, info = env.step(np.zeros(2))
    assert state == pytest.approx([0, 6], abs=0.01)
    assert info["shield"]["equilibrium"] == "boundary"


def test_a_state_that_chatters_on_the_edge_is_freed():
    result = play("polynomial", np.array([[-0.25181160081788057, 1.4319617085964176]]), "linear")
    assert 0 < result.arrival[0] < 200


def test_a_detour_waits_for_rest_says_so_and_survives_pickling():
    env = make("linear", escape_deadlock=True)
    env.reset(options={"state": [0, 6]})
    reports = [env.step(np.zeros(2))[4]["shield"] for _ in range(12)]
    first = [report["equilibrium"] for report in reports].index("boundary") + 1
    assert not any(report["lyapunov_rose"] for report in reports[:first])
    assert reports[first]["status"] == "stability_relaxed" and reports[first]["intervened"]
    assert not reports[first]["nominal"].any()
    copy = pickle.loads(pickle.dumps(env))
    for _ in range(30):
        assert np.array_equal(copy.step(np.zeros(2))[0], env.step(np.zeros(2))[0])


def test_a_reset_ends_the_detour():
    envs = make_vec("linear", 2, escape_deadlock=True)
    envs.reset(options={"state": [[0, 6], [0, 6]]})
    for _ in range(12):
        statuses = envs.step(np.zeros((2, 2)))[4]["shield"]["status"]
    assert statuses.tolist() == ["stability_relaxed"] * 2
    envs.reset(options={"state": [[1, -1], [1, -1]]})
    assert envs.step(np.zeros((2, 2)))[4]["shield"]["action"] == pytest.approx(np.array([[-1.5, 1.5]] * 2))


def test_where_no_way_leads_round_the_state_stays_safe_and_at_rest():
    env = make(
        {
            "system": {"states": ["x"], "inputs": ["u"], "dynamics": ["u"]},
            "shield": {"barriers": ["x >= 1"], "lyapunov": "x^2"},
            "env": {"dt": 0.05, "action_low": -5, "action_high": 5, "start_low": 2, "start_high": 3},
        },
        escape_deadlock=True,
    )
    env.reset(seed=0)
    for _ in range(200):
        state, *_, info = env.step(-np.ones(1))
        assert state[0] >= 1 and not info["shield"]["lyapunov_rose"]
    assert info["shield"]["equilibrium"] == "boundary"


def test_escape_is_refused_without_the_step_check():
    for options in ({"step_check": False}, {"shield": Shield.from_config("linear").replace(method="ames")}):
        with pytest.raises(InputError, match="held-step check"):
            make("linear", escape_deadlock=True, **options)


def test_detours_that_lead_back_become_rare():
    # Falling back lets the car speed up for a while, but it always ends behind the lead car again.
    tables = load_config("cruise-control").arguments()
    tables["env"]["max_episode_steps"] = 10_000
    env = make(tables, escape_deadlock=True)
    env.reset(options={"state": [14, 25.21]})
    steps = [env.step(np.zeros(1))[4] for _ in range(6000)]
    resting = np.array([info["shield"]["equilibrium"] == "boundary" for info in steps])
    pauses = np.diff(np.flatnonzero(np.diff(resting, prepend=False)))[::2]
    assert not any(info["cost"] for info in steps)
    assert pauses[-1] >= 800 and (np.diff(pauses) > 0).all()
