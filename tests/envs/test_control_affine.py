"""The benchmark environments: their physics, their verdicts, their starts and their pictures."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from gymnasium.vector import AutoresetMode
from scipy.integrate import solve_ivp
from scipy.stats import chisquare
from wrappers.toys import assert_same

from safe_shield import InputError, ShieldWrapper
from safe_shield.config.schema import load_config
from safe_shield.envs import ControlAffineEnv, ControlAffineVectorEnv, rendering

BENCHMARKS = [name for name in gym.registry if name.startswith("SafeShield/")]
CENTRE = np.array([0.0, 4.0])


def swing(integrator="rk4", **env):
    system = {"states": ["p", "v"], "inputs": ["u"], "dynamics": ["v", "15*sin(p) + (2 + cos(p))*u"]}
    return {
        "system": system | {"integrator": integrator},
        "shield": {"barriers": ["9 - p^2 - v^2"]},
        "env": {"dt": 0.3, "action_low": -2, "action_high": 2, "start_low": -1, "start_high": 1} | env,
    }


def test_both_benchmarks_are_registered_with_their_configs_time_limits():
    assert sorted(BENCHMARKS) == ["SafeShield/Linear-v0", "SafeShield/Polynomial-v0"]
    for spec in map(gym.spec, BENCHMARKS):
        assert spec.max_episode_steps == load_config(spec.kwargs["config"]).env.max_episode_steps


@pytest.mark.filterwarnings("ignore:.*(symmetric and normalized|different from the unwrapped)")
@pytest.mark.parametrize("name", BENCHMARKS)
@pytest.mark.parametrize("wrapped", [False, True])
def test_gymnasiums_checker_passes(name, wrapped):
    env = gym.make(name)
    check_env(ShieldWrapper(env) if wrapped else env.unwrapped)


def test_the_linear_benchmark_is_as_documented():
    env = gym.make("SafeShield/Linear-v0")
    raw = env.unwrapped
    assert (raw.dt, env.spec.max_episode_steps, raw.system.states) == (0.05, 200, ("x1", "x2"))
    assert env.action_space == gym.spaces.Box(-30, 30, (2,), np.float64)
    assert env.reset(options={"state": [1, -2]})[0].tolist() == raw.state.tolist() == [1, -2]
    observation, reward, terminated, truncated, info = env.step([50, 3])
    executed = np.array([30, 3])
    assert observation == pytest.approx((np.array([1, -2]) + executed) * np.exp(0.05) - executed, abs=1e-8)
    assert reward == pytest.approx(-(5 + 909) * 0.05)
    assert (terminated, truncated, info) == (False, False, {"cost": 0, "diverged": False})
    observation[:] = 0
    assert raw.state[0] != 0


def test_dt_and_the_time_limit_can_be_chosen():
    env = gym.make("SafeShield/Linear-v0", dt=0.5, max_episode_steps=2)
    env.reset(options={"state": [1, 0]})
    assert [env.step([0, 0])[3] for _ in range(2)] == [False, True]
    assert env.unwrapped.state == pytest.approx([np.e, 0])


def test_the_frame_rate_is_one_frame_a_step_within_reason():
    assert [ControlAffineEnv(dt=dt).metadata["render_fps"] for dt in (0.02, 10, 1e-320)] == [50, 1, 10**6]


def test_the_flow_agrees_with_scipy():
    env, rng = ControlAffineEnv(swing()), np.random.default_rng(0)
    for start, u in zip(rng.uniform(-3, 3, (20, 2)), rng.uniform(-2, 2, 20), strict=True):
        env.reset(options={"state": start})

        def rate(_, x, u=u):
            return x[1], 15 * np.sin(x[0]) + (2 + np.cos(x[0])) * u

        exact = solve_ivp(rate, (0, 0.3), start, "DOP853", rtol=1e-12, atol=1e-12).y[:, -1]
        assert env.step([u])[0] == pytest.approx(exact, abs=1e-8)


@pytest.mark.parametrize("integrator", ["euler", "semi-implicit"])
def test_a_discrete_rule_is_followed_exactly(integrator):
    env = ControlAffineEnv(swing(integrator))
    env.reset(options={"state": [0.5, 1]})
    v = 1 + 0.3 * (15 * np.sin(0.5) - (2 + np.cos(0.5)))
    assert env.step([-1])[0] == pytest.approx([0.5 + 0.3 * (1 if integrator == "euler" else v), v], abs=1e-13)


@pytest.mark.parametrize("dt", [0.05, 0.5])
def test_collisions_agree_with_exact_geometry(dt):
    """A held step is a straight segment. Half of these graze the obstacle, within 1e-7 to 1e-2 of its edge."""
    rng, count, growth = np.random.default_rng(1), 4000, np.expm1(dt)
    angle = rng.uniform(0, 2 * np.pi, count)
    normal, tangent = np.c_[np.cos(angle), np.sin(angle)], np.c_[-np.sin(angle), np.cos(angle)]
    gap = rng.choice([-1, 1], count) * 10 ** rng.uniform(-7, -2, count)
    motion = tangent * rng.uniform(2, 20, (count, 1)) * growth
    starts = CENTRE + (2 + gap[:, None]) * normal - rng.uniform(0, 1, (count, 1)) * motion
    actions = motion / growth - starts
    starts[::2], actions[::2] = rng.uniform((-4, 0), (4, 8), (count // 2, 2)), rng.uniform(-30, 30, (count // 2, 2))
    motion = (starts + actions.clip(-30, 30)) * growth
    share = (((CENTRE - starts) * motion).sum(axis=1) / (motion**2).sum(axis=1)).clip(0, 1)
    hit = np.linalg.norm(starts + share[:, None] * motion - CENTRE, axis=1) < 2
    ends_outside = (np.linalg.norm(np.array([starts, starts + motion]) - CENTRE, axis=2) > 2).all(axis=0)
    assert (hit & ends_outside).sum() > 500 and (~hit).sum() > 500

    envs = ControlAffineVectorEnv(count, "linear", dt)
    envs.reset(options={"state": starts})
    _, _, terminations, _, infos = envs.step(actions)
    assert infos["cost"].tolist() == hit.tolist()
    assert not terminations.any()


def test_the_environment_judges_by_its_own_safe_set():
    env = ControlAffineEnv(swing(safe_set=["p <= 0.5"], start_set=["v >= 0"], reward="p - u"))
    assert all(p <= 0.5 and v >= 0 for p, v in (env.reset(seed=seed)[0] for seed in range(30)))
    env.reset(options={"state": [0.4, 0.5]})
    _, reward, _, _, info = env.step([1])
    assert info["cost"] == 1 and reward == pytest.approx(0.3 * (0.4 - 1))


def test_running_away_never_pays_and_stays_finite():
    env = gym.make("SafeShield/Linear-v0", dt=0.5)
    env.reset(options={"state": [3, -1]})
    steps = [env.step([30, -30]) for _ in range(60)]
    assert all(env.observation_space.contains(step[0]) and not step[2] for step in steps)
    assert (np.diff([step[1] for step in steps]) <= 0).all()
    assert steps[-1][4]["diverged"] and not steps[0][4]["diverged"]


def test_starts_are_uniform_over_the_safe_part_of_the_box():
    starts = gym.make_vec("SafeShield/Linear-v0", 3000).reset(seed=0)[0]
    assert (np.linalg.norm(starts - CENTRE, axis=1) >= 2).all()
    counts = np.histogram2d(*starts.T, bins=3, range=[(-6, 6), (-2, 10)])[0].ravel()
    areas = np.full(9, 16.0)
    areas[4] -= 4 * np.pi  # The obstacle just fits the middle cell.
    assert counts.sum() == 3000 and chisquare(counts, 3000 * areas / areas.sum()).pvalue > 0.01


def test_a_rare_start_is_found_and_an_impossible_one_is_explained():
    envs = ControlAffineVectorEnv(3, swing(start_set=["p >= 0.999"]))
    assert (envs.reset(seed=0)[0][:, 0] >= 0.999).all()
    with pytest.raises(InputError, match="none of 100,000 starts"):
        ControlAffineEnv(swing(start_set=["p >= 2"])).reset(seed=0)


@pytest.mark.parametrize("count", [None, 2])
def test_bad_input_leaves_the_state_as_it_was(count):
    env = ControlAffineEnv() if count is None else ControlAffineVectorEnv(count)
    before = env.reset(seed=0)[0]
    poisoned = np.zeros(env.action_space.shape)
    poisoned.flat[-1] = np.nan
    for action in (poisoned, [1, 2, 3], "up"):
        with pytest.raises(InputError, match="action"):
            env.step(action)
    for state in ([np.nan, 0], [1, 2, 3], np.zeros((3, 2)), [1e7, 0]):
        with pytest.raises(InputError, match="state"):
            env.reset(options={"state": state})
    assert env.state.tolist() == before.tolist()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"num_envs": 0}, "num_envs"),
        ({"num_envs": 2.5}, "num_envs"),
        ({"max_episode_steps": 0}, "max_episode_steps"),
        ({"autoreset_mode": "never"}, "'NextStep'"),
        ({"render_mode": "human"}, "rgb_array"),
        ({"dt": -1}, "dt must be"),
        ({"config": "pendulum"}, "no id"),
        ({"config": swing(start_low=2)}, "env.start_low"),
        ({"config": swing(safe_set=["q"])}, r"env.safe_set\[0\]"),
    ],
)
def test_a_bad_setting_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        ControlAffineVectorEnv(**options)


@pytest.mark.parametrize("mode", AutoresetMode)
@pytest.mark.parametrize("name", BENCHMARKS)
def test_the_native_batch_equals_a_vector_of_single_environments(name, mode):
    settings = {"dt": 0.1, "max_episode_steps": 3}
    native = gym.make_vec(name, 3, autoreset_mode=mode, **settings)
    reference = gym.make_vec(name, 3, "sync", {"autoreset_mode": mode}, **settings)
    assert isinstance(native, ControlAffineVectorEnv) and native.action_space == reference.action_space
    assert_same(native.reset(seed=[4, 9, 2]), reference.reset(seed=[4, 9, 2]))
    reference.action_space.seed(0)
    for step in range(12):
        actions = reference.action_space.sample()
        expected = reference.step(actions)
        assert_same(native.step(actions), expected)
        mask = np.array([step == 0, False, False]) | (expected[3] & (mode is AutoresetMode.DISABLED))
        if mask.any():
            assert_same(native.reset(options={"reset_mask": mask}), reference.reset(options={"reset_mask": mask}))


@pytest.mark.parametrize("seed", [-1, 0.5, [1], [1, "a"], [1, 2.5], [1, -2]])
def test_the_native_batch_refuses_a_bad_seed(seed):
    with pytest.raises(InputError, match="seed must be"):
        gym.make_vec("SafeShield/Linear-v0", 2).reset(seed=seed)


def test_the_native_batch_asks_for_resets_that_are_due():
    envs = ControlAffineVectorEnv(2, max_episode_steps=1, autoreset_mode="Disabled")
    for _ in range(2):
        with pytest.raises(gym.error.ResetNeeded):
            envs.step(np.zeros((2, 2)))
        envs.reset()
        envs.step(np.zeros((2, 2)))


def test_a_frame_shows_the_obstacle_the_agent_and_its_trail_in_their_places():
    def place(frame, colour):
        """Return the mean state and the area of a colour. The view is [−7.5, 7.5] × [−3.5, 11.5]."""
        down, across = np.nonzero((frame == colour).all(axis=2))
        pixel = 15 / len(frame)
        return [-7.5 + pixel * (across.mean() + 0.5), 11.5 - pixel * (down.mean() + 0.5)], len(down) * pixel**2

    env = gym.make("SafeShield/Linear-v0", render_mode="rgb_array")
    env.reset(options={"state": [4, 1]})
    state = [env.step([-4, 5])[0] for _ in range(10)][-1]
    frame = env.render()
    assert (frame.dtype, frame.shape) == (np.uint8, (400, 400, 3))
    centre, area = place(frame, rendering.UNSAFE)
    assert centre == pytest.approx(CENTRE, abs=0.05) and area == pytest.approx(4 * np.pi, rel=0.01)
    assert place(frame, rendering.AGENT)[0] == pytest.approx(state, abs=0.05)
    assert place(frame, rendering.GOAL)[0] == pytest.approx([0, 0], abs=0.05)
    assert place(frame, rendering.TRAIL)[0] == pytest.approx((state + np.array([4, 1])) / 2, abs=0.15)
    env.reset(options={"state": [1, 4]})
    assert place(env.render(), rendering.CRASH)[0] == pytest.approx([1, 4], abs=0.05)
    assert not (env.render() == rendering.TRAIL).all(axis=2).any()

    envs = gym.make_vec("SafeShield/Linear-v0", 2, render_mode="rgb_array")
    envs.reset(options={"state": [[4, 1], [1, 4]]})
    assert np.array_equal(envs.render()[1], env.render())


def extent(frame, colour):
    """Return the height and the width of a colour, in pixels."""
    return np.ptp(np.nonzero((frame == colour).all(axis=2)), axis=1) + 1


def test_the_view_widens_to_hold_the_agent_and_a_circle_stays_round():
    config = {
        "system": {"states": ["x", "θ"], "inputs": ["u", "v"], "dynamics": ["u", "v"]},
        "shield": {"barriers": ["(x - 4)^2 + θ^2 - 1"]},
        "env": {"dt": 1, "start_low": [-8, -1], "start_high": [8, 1]},
    }
    env = ControlAffineEnv(config, render_mode="rgb_array")
    env.reset(options={"state": [0, 0]})
    assert extent(env.render(), rendering.UNSAFE) == pytest.approx([40, 40], abs=1)  # 2 in a view of 20.
    env.step([0, -15])
    assert extent(env.render(), rendering.UNSAFE) == pytest.approx([20, 20], abs=1)
    assert extent(env.render(), rendering.AGENT) == pytest.approx([11, 11], abs=1)
    env.step([0, -1e5])
    assert extent(env.render(), rendering.AGENT) == pytest.approx([5, 11], abs=1)  # Half of it, on the border.
