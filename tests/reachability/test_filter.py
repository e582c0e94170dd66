"""The filter keeps the state in the set, changes an action as little as it can, and owes no safe status to the grid."""

import copy
import pickle

import gymnasium as gym
import numpy as np
import pytest
from reachability.cases import DT, Cart, cart, moved, room, solved, states, usual

from safe_shield import (
    InfeasibleError,
    InputError,
    ReachabilityShield,
    ShieldWarning,
    ShieldWrapper,
    System,
    VectorShieldWrapper,
)


def inside(shield, count=20_000):
    return states(count)[shield.margin(states(count)) >= 0]


def test_an_action_is_changed_only_as_far_as_stopping_requires():
    starts = inside(usual())
    nominals = np.random.default_rng(1).uniform(-1, 1, (len(starts), 1))
    result = usual().filter(starts, nominals)
    wanted, after = room(moved(starts, nominals[:, 0])), room(moved(starts, result.action[:, 0]))
    assert result.safe.all() and after.min() >= 0
    assert np.array_equal(result.action[wanted > 0.01], nominals[wanted > 0.01])
    assert (wanted < 0).sum() > 50 and after[result.intervened].max() < 0.01
    assert np.array_equal(result.status == "adjusted", result.intervened)
    assert [usual().filter(*pair).action[0] for pair in zip(starts[:50], nominals, strict=False)] == list(
        result.action[:50, 0]
    )


@pytest.mark.parametrize("second", [0, 0.5])
def test_of_two_inputs_the_nearest_pair_is_taken(second):
    system = System(["p", "v"], ["a", "b"], ["v", f"a + {second}*b"], input_low=-1, input_high=1)
    shield, nominal = solved(system, low=[-1.2, -3], high=[1.2, 3], input_points=3), np.array([0.7, 0.3])
    state = [0.03, np.sqrt(2 * (1 + second) * 0.9)]
    change = shield.filter(state, nominal).action - nominal
    assert change[0] < -0.3 and change[1] == pytest.approx(second * change[0], abs=0.03 * second)


def test_a_grid_that_is_wrong_everywhere_gets_no_unsafe_step_called_safe():
    honest = solved(barriers=["abs(p) <= 1", "abs(p - 0.3) >= 0.002"])
    task = honest.problem.task
    wrong = ReachabilityShield._of(task, np.full(task.grid.shape, 50, np.float32), honest.findings)
    result = wrong.filter(states(), np.ones((20_000, 1)))
    path = np.array([moved(states(), result.action[:, 0], time)[:, 0] for time in np.linspace(0, DT, 101)])
    unsafe = ((np.abs(path) > 1) | (np.abs(path - 0.3) < 0.002)).any(axis=0)
    jumps = (path[0] < 0.298) & (path[-1] > 0.302)
    assert not (unsafe & result.safe).any() and jumps.sum() > 50 and result.safe.sum() > 10_000


@pytest.mark.parametrize("integrator", ["rk4", "euler"])
def test_from_beyond_a_limit_it_leads_back_without_a_promise(integrator):
    shield, state, statuses = solved(cart(integrator=integrator)), np.array([1.1, 0.0]), []
    for _ in range(40):
        result = shield.filter(state, [1.0])
        state = moved(state, result.action[0]) - [(integrator == "euler") * result.action[0] * DT**2 / 2, 0]
        statuses.append(result.status)
    assert statuses[0] in ("recovering", "infeasible") and statuses[5] == "recovering" and result.safe


def test_a_doomed_state_brakes_and_is_not_called_safe():
    early, late = usual().filter([0, 2], [1]), usual().filter([0.99, 2], [1])
    assert (early.status, early.action[0], late.status, late.action[0]) == ("recovering", -1, "infeasible", -1)
    env = ShieldWrapper(Cart(), usual(), on_infeasible="raise")
    env.reset(options={"state": [0.99, 2]})
    with pytest.raises(InfeasibleError, match="safe_reset"):
        env.step([0])


@pytest.mark.parametrize(("state", "nominal"), [([np.nan, 0], [0]), ([0, 0], [np.inf]), ([0], [0])])
def test_bad_numbers_are_refused(state, nominal):
    with pytest.raises(InputError):
        usual().filter(state, nominal)


@pytest.mark.parametrize("forces", [None, [-1, 0, 1]])
def test_the_cart_stays_between_the_walls_in_the_worst_wind(forces):
    shield = solved(cart(disturbance=[0, 0.3]), actions=forces)
    env = ShieldWrapper(Cart(forces, lambda x: 0.3 * np.sign(x[0] + x[1] * abs(x[1]))), shield, safe_reset=True)
    for seed in range(10):
        env.reset(seed=seed)
        steps = [env.step([(-1.0) ** seed] if forces is None else 2 * (seed % 2)) for _ in range(150)]
        assert 0.97 < max(abs(step[0][0]) for step in steps) <= 1
        assert all(step[4]["shield"]["safe"] and not step[4]["cost"] for step in steps)
    fields = {"action", "nominal", "status", "safe", "intervened", "correction", "barrier", "violation"}
    assert steps[0][4]["shield"].keys() - {"action_index"} == fields | {"margin", "model_error", "beyond_model"}
    assert steps[1][4]["shield"]["margin"] == shield.margin(steps[0][0])


def test_masks_are_the_actions_that_go_through():
    env, seen = ShieldWrapper(Cart([1, 0, -1]), usual(), actions=[1, 0, -1], on_infeasible="ignore"), set()
    for state in states(600):
        env.reset(options={"state": state})
        mask, executed = env.action_masks().tolist(), []
        for action in range(3):
            env.reset(options={"state": state})
            executed.append(env.step(action)[4]["shield"]["action_index"])
        assert mask == [taken == action for action, taken in enumerate(executed)]
        seen.add(tuple(mask))
    assert len(seen) >= 5


@pytest.mark.parametrize("forces", [None, [-1, 0, 1]])
def test_a_vector_equals_its_single_wrappers(forces):
    def new():
        return gym.wrappers.TimeLimit(Cart(forces), 40)

    options = {"safe_reset": True, "actions": forces}
    envs = VectorShieldWrapper(gym.vector.SyncVectorEnv([new] * 3), usual(), **options)
    singles = gym.vector.SyncVectorEnv([lambda: ShieldWrapper(new(), usual(), **options)] * 3)
    envs.reset(seed=0), singles.reset(seed=0), envs.action_space.seed(0)
    for _ in range(100):
        actions = envs.action_space.sample()
        ours, theirs = envs.step(actions), singles.step(actions)
        assert np.array_equal(ours[0], theirs[0])
        for name in ("status", "margin", "safe") if "shield" in theirs[4] else ():
            assert list(ours[4]["shield"][name]) == list(theirs[4]["shield"][name])


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_a_copy_in_mid_episode_goes_on_alike(duplicate):
    env = ShieldWrapper(Cart(), usual())
    env.reset(options={"state": [0, 1.3]})
    env.step([1])
    twin = duplicate(env)
    assert [env.step([1])[4]["shield"]["margin"] for _ in range(9)] == [
        twin.step([1])[4]["shield"]["margin"] for _ in range(9)
    ]


def test_a_wrong_model_is_warned_of():
    env = ShieldWrapper(Cart(wind=lambda _: 0.3), usual())
    env.reset(options={"state": [0, 0]})
    with pytest.warns(ShieldWarning, match="v ended 0.015 from its prediction"):
        env.step([0])


def test_an_environment_that_the_set_was_not_computed_for_is_refused():
    for env, options, message in (
        (Cart(), {"dt": 0.1}, "computed for dt=0.05"),
        (Cart([-0.5, 1]), {"actions": [-0.5, 1]}, r"counts on the input \[-1.0\]"),
        (Cart(), {"step_check": False}, "no such option"),
    ):
        with pytest.raises(InputError, match=message):
            ShieldWrapper(env, usual(), **options)
    env = ShieldWrapper(Cart(), usual())
    env.reset(options={"state": [0, 0]})
    env.action_space = gym.spaces.Box(-0.5, 0.5, (1,))
    with pytest.raises(InputError, match="counts on the input"):
        env.step([0])


UNSTABLE = {"input_low": -1, "input_high": 1}


@pytest.mark.parametrize(
    ("system", "barriers", "changes"),
    [
        (cart(), ["abs(p) <= 1"], {"dt": 0.1, "points": 301}),
        (cart(), ["abs(p) <= 1", "abs(p) >= 0.024"], {"dt": 0.1, "points": 201}),
        (cart(), ["abs(p) <= 1", "abs(v) <= 1"], {"low": -1, "high": 1, "points": 61}),
        (System(["x"], ["u"], ["x + u"], **UNSTABLE), ["abs(x) <= 2"], {"low": -2.2, "high": 2.2, "points": 4001}),
        (
            System(["x", "y"], ["u"], ["x + u", "-y"], **UNSTABLE),
            ["abs(x) <= 2", "abs(y) <= 1"],
            {"low": [-2.2, -1.2], "high": [2.2, 1.2], "points": [1001, 11]},
        ),
    ],
    ids=["a dip within a step", "a thin wall", "no room in the box", "a point of no return", "the same in two states"],
)
def test_no_start_in_the_set_is_ever_lost(system, barriers, changes):
    shield, rng = solved(system, barriers, **changes), np.random.default_rng(0)
    x = rng.uniform(shield.grid.low, shield.grid.high, (20_000, len(system.states)))
    margins = shield.margin(x)
    x = x[np.argsort(np.where(margins >= 0, margins, np.inf))[:3000:10]]
    pushes, growth = rng.choice([-1.0, 1.0], (len(x), 1)), np.exp(shield.dt * np.array([1, -1])[: x.shape[1]])
    for step in range(300):
        result = shield.filter(x, pushes if step < 200 else rng.uniform(-1, 1, pushes.shape))
        assert "infeasible" not in result.status and result.barrier.min() >= 0
        if system.states[0] == "p":
            x = moved(x, result.action[:, 0], shield.dt)
        else:
            x = x * growth + (growth - 1).clip(0) * result.action
