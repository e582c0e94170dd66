"""The table [env] of a config, and the registered environment that it may name."""

from typing import Any

import gymnasium as gym

from safe_shield.config.schema import QP, REACHABILITY, Config, EnvTable
from safe_shield.errors import InputError, MissingExtraError

_OWN_KEYS = ("action_low", "action_high", "start_low", "start_high", "start_set", "safe_set", "state_limit", "reward")


def env_table(config: Config) -> EnvTable:
    """Return the table [env], having checked what only concerns building the environment."""
    table = config.env
    if table is None:
        raise InputError(
            f"{config.source}: the table [env] is missing. Add it, with an id or with dt, limits and starts."
        )
    if table.max_episode_steps is not None and table.max_episode_steps < 1:
        raise InputError(f"{config.source}: env.max_episode_steps must be at least 1, not {table.max_episode_steps}.")
    if table.id is None:
        if config.kind not in (QP, REACHABILITY):
            raise InputError(
                f'{config.source}: shield.kind: an environment simulated from [system] takes only "{QP}" or '
                f'"{REACHABILITY}". Set env.id to a registered environment.'
            )
    else:
        if ":" in table.id:
            raise InputError(
                f"{config.source}: env.id: {table.id!r} would import a module, and a config never runs code. Give the "
                "plain id, and import the module yourself: safe-shield --import MODULE COMMAND ..."
            )
        if extra := [key for key in _OWN_KEYS if getattr(table, key) is not None]:
            raise InputError(
                f"{config.source}: env.{extra[0]}: a registered environment sets that itself. Leave it out."
            )
    return table


def make_registered(config: Config, **options: Any) -> gym.Env[Any, Any]:
    """Return the environment that [env] names by its id. `options` go to `gym.make`."""
    table = env_table(config)
    assert table.id is not None
    options |= {"disable_env_checker": True, "max_episode_steps": table.max_episode_steps} | (table.kwargs or {})
    try:
        return gym.make(table.id, **options)
    except gym.error.DependencyNotInstalled as error:
        if "mujoco" in str(error).lower():
            raise MissingExtraError(table.id, "mujoco") from error
        raise InputError(f"{config.source}: env.id: {error}") from error
    except ModuleNotFoundError as error:
        if error.name not in ("mujoco", "imageio"):
            raise
        raise MissingExtraError(table.id, "mujoco") from error
    except gym.error.Error as error:
        raise InputError(
            f"{config.source}: env.id: {error} To register your own, run: safe-shield --import MODULE COMMAND ..."
        ) from error
    except TypeError as error:
        if not table.kwargs:
            raise
        raise InputError(f"{config.source}: env.kwargs: {error}") from error
