"""`VectorShieldWrapper` against a vector of `ShieldWrapper`s, and the set-ups that it must refuse."""

import contextlib
import copy
import pickle
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv
from wrappers.toys import DictLine, Line, SixValues, assert_same, ellipse, upright, wall

from safe_shield import InfeasibleError, InputError, ShieldWrapper, VectorShieldWrapper

pytestmark = pytest.mark.filterwarnings("error::safe_shield.ShieldWarning", "ignore:.*fork.*:DeprecationWarning")
every_mode = pytest.mark.parametrize("mode", AutoresetMode)
both_kinds = pytest.mark.parametrize("kind", [SyncVectorEnv, AsyncVectorEnv])


def assert_in_step(envs, reference, steps=13):
    """Run both on the same seed and actions."""
    with contextlib.closing(envs):
        assert_same(envs.reset(seed=5), reference.reset(seed=5))
        reference.action_space.seed(0)
        for step in range(steps):
            actions = reference.action_space.sample()
            expected = reference.step(actions)
            assert_same(envs.step(actions), expected, f"step {step}")
            ended = expected[2] | expected[3]
            if ended.any() and (reference.autoreset_mode is AutoresetMode.DISABLED or step == 7):
                options = {"reset_mask": ended}
                expected = reference.reset(options=dict(options))  # SyncVectorEnv removes the mask,
                assert_same(envs.reset(options=options), expected)
                assert "reset_mask" in options or envs is envs.unwrapped  # and the wrapper leaves it.


def each_wrapped(builders, mode, *arguments, **options):
    def wrapped(build):
        return ShieldWrapper(build(), *arguments, **options)

    return SyncVectorEnv([partial(wrapped, build) for build in builders], autoreset_mode=mode)


def lines(make=Line, **options):
    return [lambda limit=limit: wrappers.TimeLimit(make(**options), limit) for limit in (2, 3)]


PENDULUMS = [partial(gym.make, "Pendulum-v1", max_episode_steps=limit) for limit in (2, 3)]
SET_UPS = {
    "attribute": (PENDULUMS, upright, {"safe_reset": True, "correction_penalty": 0.25}),
    "observation": (lines(start=(-0.2, 3), leave_below=0), wall, {"safe_reset": True}),
    "violations": (lines(start=(0.5, 1.5), dtype=np.float32), wall, {"step_check": False}),
    "normalised": (lines(lambda: wrappers.NormalizeObservation(Line())), wall, {}),
    "normalised state_fn": (lines(lambda: wrappers.NormalizeObservation(Line())), wall, {"state_fn": lambda e, o: o}),
    "dict": (lines(DictLine, start=(0, 2)), wall, {"state_fn": lambda e, o: o["x"], "safe_reset": True}),
}


@every_mode
@both_kinds
@pytest.mark.parametrize("name", SET_UPS)
def test_a_vector_wrapper_equals_a_vector_of_wrappers(name, kind, mode):
    builders, shield, options = SET_UPS[name]
    reference = each_wrapped(builders, mode, shield(), **options)
    assert_in_step(VectorShieldWrapper(kind(builders, autoreset_mode=mode), shield(), **options), reference)


@every_mode
@both_kinds
def test_a_state_fn_that_asks_the_environments_sees_each_last_state(kind, mode):
    envs = VectorShieldWrapper(
        kind(PENDULUMS, autoreset_mode=mode), upright(), state_fn=lambda env, _: env.get_attr("state"), safe_reset=True
    )
    assert_in_step(envs, each_wrapped(PENDULUMS, mode, upright(), safe_reset=True))


@every_mode
@pytest.mark.parametrize("kind", ["vector_entry_point", "async"])
def test_the_benchmark_brings_its_own_shield_and_dt(kind, mode):
    settings = {"dt": 0.1, "max_episode_steps": 4}
    how = {"autoreset_mode": mode} if kind == "vector_entry_point" else {"vector_kwargs": {"autoreset_mode": mode}}
    envs = VectorShieldWrapper(gym.make_vec("SafeShield/Linear-v0", 3, kind, **settings, **how), correction_penalty=1)
    builders = [partial(gym.make, "SafeShield/Linear-v0", **settings)] * 3
    assert_in_step(envs, each_wrapped(builders, mode, correction_penalty=1))


@every_mode
def test_safe_reset_covers_the_autoresets_of_a_native_environment(mode):
    native = gym.make_vec("SafeShield/Linear-v0", 4, max_episode_steps=2, autoreset_mode=mode)
    options = {"shield": native.shield.replace(barriers=["1 - x2"]), "safe_reset": True}
    builders = [partial(gym.make, "SafeShield/Linear-v0", max_episode_steps=2)] * 4
    assert_in_step(VectorShieldWrapper(native, **options), each_wrapped(builders, mode, **options))


@every_mode
def test_no_intervention_is_lost_or_invented(mode):
    base = SyncVectorEnv(lines(start=(0.5, 0.9)), autoreset_mode=mode)
    envs, reported, summed = VectorShieldWrapper(base, wall()), np.zeros(2, int), np.zeros(2, int)
    envs.reset(seed=0)
    for _ in range(12):  # Both environments have then just ended an episode, or just been reset.
        _, _, _, truncations, infos = envs.step(np.ones((2, 1)))
        for part in (infos, infos.get("final_info", {})):
            reported += part.get("shield", {}).get("intervened", 0)
            summed += part.get("shield_episode", {}).get("interventions", 0)
        if mode is AutoresetMode.DISABLED and truncations.any():
            envs.reset(options={"reset_mask": truncations})
    expected = [8, 9] if mode is AutoresetMode.NEXT_STEP else [12, 12]
    assert reported.tolist() == summed.tolist() == [len(env.unwrapped.received) for env in base.envs] == expected


def test_escape_deadlock_works_row_by_row():
    envs = VectorShieldWrapper(gym.make_vec("SafeShield/Linear-v0", 2, max_episode_steps=-1), escape_deadlock=True)
    env = ShieldWrapper(gym.make("SafeShield/Linear-v0", max_episode_steps=-1), escape_deadlock=True)
    envs.reset(options={"state": [[3, 3], [0, 9]]})
    env.reset(options={"state": [0, 9]})
    for _ in range(400):
        observations, observation = envs.step(np.zeros((2, 2)))[0], env.step([0, 0])[0]
    assert observations[1].tolist() == observation.tolist()
    assert np.abs(observations).max() < 0.5


def test_the_action_that_an_autoreset_ignores_is_not_looked_at():
    for base, shield in (
        (SyncVectorEnv(lines()), wall()),
        (gym.make_vec("SafeShield/Linear-v0", 2, max_episode_steps=2), None),
    ):
        envs = VectorShieldWrapper(base, shield)
        envs.reset(seed=0)
        actions = np.zeros(envs.action_space.shape)
        envs.step(actions), envs.step(actions)
        actions[0] = np.nan
        _, rewards, _, _, infos = envs.step(actions)
        assert rewards[0] == 0 and not infos.get("_shield", [False])[0]


@pytest.mark.parametrize(
    ("actions", "message"), [([[0], [np.nan]], "action in row 1"), ([0, 0], r"shape \(2,\)"), ([[0], "a"], "numbers")]
)
def test_one_bad_action_leaves_every_environment_unstepped(actions, message):
    base = SyncVectorEnv(lines())
    envs = VectorShieldWrapper(base, wall())
    with pytest.raises(gym.error.ResetNeeded):
        envs.step(np.zeros((2, 1)))
    envs.reset(seed=0)
    with pytest.raises(InputError, match=message):
        envs.step(actions)
    assert [env.unwrapped.received for env in base.envs] == [[], []]


@both_kinds
def test_a_state_set_between_steps_is_seen_and_may_raise(kind):
    with contextlib.closing(VectorShieldWrapper(kind(PENDULUMS), upright(), on_infeasible="raise")) as envs:
        envs.reset(seed=0)
        envs.unwrapped.set_attr("state", [np.zeros(2), np.array([1.0, 2.0])])
        with pytest.raises(InfeasibleError, match="from theta = 1, omega = 2 "):
            envs.step(np.ones((2, 1)))
        assert envs.read_state().tolist() == [[0, 0], [1, 2]]


def test_every_start_is_safe_even_where_a_worker_resets_unasked():
    # Without shared memory, Gymnasium's worker forgets that a reset has made its autoreset needless.
    base = AsyncVectorEnv(PENDULUMS, shared_memory=False)
    with contextlib.closing(VectorShieldWrapper(base, upright(), safe_reset=True)) as envs:
        for seed in range(2):
            envs.reset(seed=seed)
            for _ in range(2 + 6 * seed):
                envs.step(np.full((2, 1), 2.0))
                assert (ellipse(base.get_attr("state")) >= 0).all()


@pytest.mark.parametrize("state_fn", [None, lambda env, observations: observations])
@pytest.mark.parametrize("inside", [True, False])
def test_vector_normalisation_on_either_side_is_not_seen(inside, state_fn):
    base, normalise = SyncVectorEnv([partial(Line, start=(0, 2))] * 2), wrappers.vector.NormalizeObservation
    shield = partial(VectorShieldWrapper, shield=wall(), state_fn=state_fn, safe_reset=True)
    envs = shield(normalise(base)) if inside else normalise(shield(base))
    envs.reset(seed=4)
    for _ in range(4):
        before = np.array(base.get_attr("x"))
        assert (before <= 1).all()
        assert envs.step(np.ones((2, 1)))[4]["shield"]["barrier"][:, 0].tolist() == (1 - before).tolist()


def test_gymnasiums_own_wrappers_can_read_the_infos():
    envs = VectorShieldWrapper(wrappers.vector.RecordEpisodeStatistics(SyncVectorEnv(lines())), wall())
    envs = wrappers.vector.DictInfoToList(envs)
    envs.reset(seed=0)
    first, second = [envs.step(np.ones((2, 1))) for _ in range(2)][-1][4]
    assert first["shield_episode"]["return"] == pytest.approx(first["episode"]["r"])
    assert first["shield_episode"]["status_counts"]["ok"] == 2
    assert second["shield"]["status"] == "ok" and "shield_episode" not in second


@pytest.mark.parametrize(
    ("wrap", "state_fn"),
    [
        (lambda envs: wrappers.vector.RescaleAction(envs, np.zeros(1), np.ones(1)), None),
        (lambda envs: wrappers.vector.TransformAction(envs, np.negative), None),
        (wrappers.vector.DictInfoToList, None),
        (lambda envs: wrappers.vector.TransformObservation(envs, np.negative), lambda env, observations: -observations),
    ],
)
def test_a_misplaced_vector_wrapper_is_refused(wrap, state_fn):
    inner = wrap(SyncVectorEnv(lines()))
    with pytest.raises(InputError, match=rf"{type(inner).__name__}\(VectorShieldWrapper"):
        VectorShieldWrapper(inner, wall(), state_fn=state_fn)


@both_kinds
def test_a_misplaced_wrapper_in_any_sub_environment_is_refused(kind):
    builders = [Line, lambda: wrappers.TransformAction(Line(), np.negative, None)]
    with contextlib.closing(kind(builders)) as base:
        with pytest.raises(InputError, match="TransformAction changes the action"):
            VectorShieldWrapper(base, wall())
        assert base.reset(seed=0)[0].shape == (2, 1)  # The workers have survived.


def test_environments_that_differ_are_refused():
    make = partial(gym.make, "SafeShield/Linear-v0")
    with pytest.raises(InputError, match="differ in dt"):
        VectorShieldWrapper(SyncVectorEnv([make, partial(make, dt=0.1)]))

    def other():
        env = make()
        env.unwrapped.shield = env.unwrapped.shield.replace(barriers=["1 - x2"])
        return env

    with pytest.raises(InputError, match="different shields"):
        VectorShieldWrapper(SyncVectorEnv([make, other]))


def test_unfit_environments_get_the_errors_of_the_single_wrapper():
    with pytest.raises(InputError, match="takes ShieldWrapper"):
        VectorShieldWrapper(Line(), wall())
    with pytest.raises(InputError, match="continuous actions"):
        VectorShieldWrapper(gym.make_vec("CartPole-v1", 2), wall(), dt=0.02)
    with pytest.raises(InputError, match="Pass state_fn"):
        VectorShieldWrapper(SyncVectorEnv(lines(DictLine)), wall()).reset()
    with pytest.raises(InputError, match="takes and returns batches"):
        VectorShieldWrapper(SyncVectorEnv(lines()), wall(), state_fn=lambda env, observations: observations[0]).reset()
    envs = VectorShieldWrapper(SyncVectorEnv(lines(SixValues)), wall())
    envs.reset()
    with pytest.raises(InputError, match="SafetyGymnasium2Gymnasium"):
        envs.step(np.zeros((2, 1)))


def test_the_wrapped_environment_still_works_by_itself_and_can_be_wrapped_again():
    mode = AutoresetMode.SAME_STEP
    base = SyncVectorEnv(lines(), autoreset_mode=mode)
    for _ in range(2):
        assert_in_step(VectorShieldWrapper(base, wall()), each_wrapped(lines(), mode, wall()), 6)
    assert_in_step(base, SyncVectorEnv(lines(), autoreset_mode=mode))


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
@pytest.mark.parametrize("native", [True, False])
def test_a_copy_carries_on_with_an_autoreset_pending(native, duplicate):
    envs = (
        VectorShieldWrapper(gym.make_vec("SafeShield/Linear-v0", 2, max_episode_steps=2))
        if native
        else VectorShieldWrapper(SyncVectorEnv(PENDULUMS), upright(), safe_reset=True)
    )
    envs.reset(seed=0)
    actions = np.ones(envs.action_space.shape)
    envs.step(actions), envs.step(actions)
    twin = duplicate(envs)
    ahead = [envs.step(actions) for _ in range(6)]
    assert_same([twin.step(actions) for _ in range(6)], ahead)
