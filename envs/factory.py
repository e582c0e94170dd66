"""Build the environment that a config describes."""

import inspect
from functools import partial
from typing import TYPE_CHECKING, Any

import gymnasium as gym
import numpy as np
import sympy
from gymnasium.envs.registration import EnvSpec
from gymnasium.vector import AutoresetMode
from numpy.typing import NDArray

from safe_shield.config.environment import env_table, make_registered
from safe_shield.config.schema import QP, Config, ConfigLike, load_config
from safe_shield.config.tables import plain
from safe_shield.core.arrays import require_whole
from safe_shield.core.names import suggestion
from safe_shield.envs.simulator import DEFAULT_EPISODE_STEPS
from safe_shield.envs.vector import ControlAffineVectorEnv, checked_mode
from safe_shield.errors import InputError, MissingExtraError
from safe_shield.filters import load_filter
from safe_shield.filters.protocol import declared
from safe_shield.filters.qp.binding import Timing
from safe_shield.model.codegen.compiled import Evaluator
from safe_shield.model.formulas.expressions import parse
from safe_shield.wrappers import SafetyMonitor, ShieldWrapper, VectorShieldWrapper

if TYPE_CHECKING:
    from stable_baselines3.common.vec_env import VecEnv

_MONITORED = ("shield", "state_fn", "safe_reset", "dt", "actions", *Timing._fields)


class ObservedState:
    """A `state_fn` from expressions in obs0, obs1, ..., for one flat observation or a batch."""

    def __init__(self, config: Config, space: gym.Space[Any], states: tuple[str, ...]) -> None:
        texts = env_table(config).state or []
        with config.located("env"):
            if not (isinstance(space, gym.spaces.Box) and len(space.shape) == 1):
                raise InputError(f"state: it needs a flat observation, not {space}. Pass a state_fn from Python.")
            if not states:
                raise InputError("state: this kind of shield reads no state. Leave it out.")
            if len(texts) != len(states):
                raise InputError(f"state: give one expression for each of {', '.join(states)}.")
            names = {f"obs{i}": sympy.Symbol(f"obs{i}", real=True) for i in range(space.shape[0])}
            self._evaluate = Evaluator(
                list(names.values()), [parse(text, names, f"state[{i}]") for i, text in enumerate(texts)]
            )

    def __call__(self, env: Any, observation: NDArray[Any]) -> NDArray[Any]:
        state = self._evaluate(observation)
        # The state is no more precise than the observation.
        return state.astype(np.float32) if observation.dtype == np.float32 else state


def make_bare(config: ConfigLike, render_mode: str | None = None, dt: float | None = None) -> gym.Env[Any, Any]:
    """Return a config's environment with its time limit and no wrapper of ours. `dt` concerns its own system only."""
    config = load_config(config)
    table = env_table(config)
    options: dict[str, Any] = {"render_mode": render_mode} if render_mode else {}
    if table.id is None:
        steps = table.max_episode_steps or DEFAULT_EPISODE_STEPS
        spec = EnvSpec(
            "SafeShield/ControlAffine-v0",
            "safe_shield.envs:ControlAffineEnv",
            max_episode_steps=steps,
            disable_env_checker=True,
        )
        return gym.make(spec, config=config, dt=dt, **options)
    return make_registered(config, **options)


def wrapper_options(config: Config, env: gym.Env[Any, Any], overrides: dict[str, Any] | None = None) -> dict[str, Any]:
    """Return the arguments of `ShieldWrapper` for a config, and for the environment that `make_bare` built from it."""
    table = env_table(config)
    options = config.wrapper.arguments() | (overrides or {})
    if table.id is None:
        return options
    options = _with_shield(config, {"dt": table.dt} | options)
    if config.kind == QP and options["dt"] is None and getattr(env.unwrapped, "dt", None) is None:
        raise InputError(
            f"{config.source}: env.dt: {table.id} has no attribute dt. Set it to the time for which an action is held."
        )
    if table.state is None:
        return options
    return {"state_fn": ObservedState(config, env.observation_space, declared(options["shield"], "states"))} | options


def make(
    config: ConfigLike, shielded: bool = True, *, render_mode: str | None = None, **options: Any
) -> gym.Env[Any, Any]:
    """Build a config's environment, with its shield around it.

    Args:
        config: A bundled config's name, the path of a TOML file, or a dictionary of the same tables.
        shielded: Whether to filter the actions. If not, the environment is inside a `SafetyMonitor`, so that it has the
            same starts and reports the same `info["cost"]`, for comparison.
        render_mode: Passed on to the environment.
        **options: Arguments of `ShieldWrapper`, which override the config's. An environment that is simulated from the
            config's `[system]` follows `dt`, `delay`, `substeps` and `initial_action` too.

    Returns:
        The environment with its time limit, inside a `ShieldWrapper` or a `SafetyMonitor`.

    Raises:
        InputError: If the config or an option is bad.
        MissingExtraError: If the environment needs MuJoCo, and that is not installed.

    Examples:
        >>> from safe_shield.envs import make
        >>> env = make("pendulum")
        >>> _ = env.reset(seed=0)
        >>> sum(env.step([2.0])[4]["cost"] for _ in range(50))  # Full torque, and no unsafe step.
        0.0
    """
    config = _timed(load_config(config), options)
    env = make_bare(config, render_mode, options.get("dt"))
    options = wrapper_options(config, env, options)
    if shielded:
        return ShieldWrapper(env, **options)
    return SafetyMonitor(env, **{key: options[key] for key in _MONITORED if key in options})


def make_vec(
    config: ConfigLike,
    num_envs: int,
    shielded: bool = True,
    *,
    autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
    render_mode: str | None = None,
    **options: Any,
) -> gym.vector.VectorEnv:
    """Build several of a config's environment as a Gymnasium vector environment, with its shield around them.

    A config's own `[system]` is simulated in one batch, and a registered environment in a `SyncVectorEnv`.

    Args:
        config: A bundled config's name, the path of a TOML file, or a dictionary of the same tables.
        num_envs: The number of environments.
        shielded: Whether to filter the actions. If not, the starts and `info["cost"]` stay the same, for comparison.
        autoreset_mode: A `gymnasium.vector.AutoresetMode`, or its value, such as `"SameStep"`.
        render_mode: Passed on to the environments.
        **options: Arguments of `VectorShieldWrapper`, which override the config's. A `state_fn` takes batches.

    Returns:
        The vector environment, inside a `VectorShieldWrapper` if it is `shielded`.

    Raises:
        InputError: If the config or an option is bad.
        MissingExtraError: If the environment needs MuJoCo, and that is not installed.

    Examples:
        >>> from safe_shield.envs import make_vec
        >>> envs = make_vec("linear", 3)
        >>> _ = envs.reset(seed=0)
        >>> envs.step([[0, 0]] * 3)[4]["shield"]["safe"].tolist()
        [True, True, True]
    """
    config, count, mode = load_config(config), require_whole(num_envs, "num_envs", 1), checked_mode(autoreset_mode)
    config = _timed(config, options)
    if _is_batched(config, shielded, options):
        native = ControlAffineVectorEnv(count, config, options.get("dt"), autoreset_mode=mode, render_mode=render_mode)
        return VectorShieldWrapper(native, **config.wrapper.arguments() | options) if shielded else native
    if shielded:
        envs = gym.vector.SyncVectorEnv([partial(make_bare, config, render_mode)] * count, autoreset_mode=mode)
        return VectorShieldWrapper(envs, **wrapper_options(config, envs.envs[0], options))
    if (state_fn := options.get("state_fn")) is not None:
        raise InputError(f"state_fn: {state_fn!r} takes batches, which only the shield makes. Use make() for each.")
    build = partial(make, config, False, render_mode=render_mode, **_with_shield(config, options))
    return gym.vector.SyncVectorEnv([build] * count, autoreset_mode=mode)


def make_sb3_vec(
    config: ConfigLike, num_envs: int, shielded: bool = True, *, render_mode: str | None = None, **options: Any
) -> "VecEnv":
    """Build several of a config's environment as a Stable-Baselines3 `VecEnv`, with its shield around them.

    Each environment's info is that of `ShieldWrapper`. A config's own `[system]` is simulated and shielded in one
    batch. There `info["shield"]` is a read-only mapping, and the attribute `batch_info` has the last step's infos as
    arrays.

    Args:
        config: A bundled config's name, the path of a TOML file, or a dictionary of the same tables.
        num_envs: The number of environments. All run in this process.
        shielded: Whether to filter the actions. If not, the starts and `info["cost"]` stay the same, for comparison.
        render_mode: Passed on to the environments.
        **options: Arguments of `ShieldWrapper`, which override the config's. A `state_fn` takes one environment and one
            observation.

    Returns:
        The `VecEnv`.

    Raises:
        InputError: If the config or an option is bad.
        MissingExtraError: If the extra `train` is not installed, or MuJoCo is needed and is not.
    """
    config, count = _timed(load_config(config), options), require_whole(num_envs, "num_envs", 1)
    try:
        from safe_shield.envs.sb3 import BatchedVecEnv, SequentialVecEnv
    except ModuleNotFoundError as error:
        raise MissingExtraError("make_sb3_vec", "train") from error
    if _is_batched(config, shielded, options) and options.get("state_fn") is None:
        mode = AutoresetMode.DISABLED
        return BatchedVecEnv(make_vec(config, count, shielded, autoreset_mode=mode, render_mode=render_mode, **options))
    build = partial(make, config, shielded, render_mode=render_mode, **_with_shield(config, options))
    return SequentialVecEnv([build] * count)


def _is_batched(config: Config, shielded: bool, options: dict[str, Any]) -> bool:
    """The bare batch starts safe for the config's shield only, and with no delay; else each needs its monitor."""
    return env_table(config).id is None and (shielded or not (options.get("shield") or config.wrapper.delay))


def _with_shield(config: Config, options: dict[str, Any]) -> dict[str, Any]:
    """Return `options` with one shield for all environments to share."""
    return options | {"shield": options.get("shield") or load_filter(config)}


def _timed(config: Config, options: dict[str, Any]) -> Config:
    """Check the names of `options`, and return `config` with those that its simulated environment follows."""
    known = list(inspect.signature(ShieldWrapper.__init__).parameters)[2:]
    for name in options:
        if name not in known:
            raise InputError(f"unknown option {name!r}.{suggestion(name, known)} The options are {', '.join(known)}.")
    if not (timing := {key: options[key] for key in Timing._fields if key in options}):
        return config
    return config.model_copy(update={"wrapper": config.wrapper.model_copy(update=plain(timing))})
