"""The table [shield] of a config whose kind is "reachability"."""

import contextlib
import io
import json
import warnings
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

from safe_shield.config.environment import make_registered
from safe_shield.config.schema import Config, Formula, Numbers
from safe_shield.config.tables import Table, parse_table
from safe_shield.core.arrays import require_positive
from safe_shield.errors import InputError, ShieldWarning
from safe_shield.filters.reachability import storage
from safe_shield.filters.reachability.shield import ReachabilityShield, read_task
from safe_shield.native.cache import cached
from safe_shield.native.machine import fingerprint

_EFFORT = ("max_sweeps", "max_memory")


class ReachabilityTable(Table):
    """The arguments of `ReachabilityShield.solve`, and the `file` that holds their result, if there is one."""

    barriers: list[Formula]
    low: Numbers
    high: Numbers
    points: int | list[int] | dict[str, int] | None = None
    periodic: list[str] | None = None
    outside: str | None = None
    dt: float | None = None
    input_points: int | None = None
    max_sweeps: int | None = None
    max_memory: float | None = None
    file: str | None = None


def completed(config: Config) -> Config:
    """Return `config` with the step and the input limits that it leaves to its registered environment.

    The set is computed before a wrapper sees that environment, so one is made and closed if anything is left to it.
    """
    if config.env is None or config.env.id is None:
        return config
    system = config.build_any_system()
    own = parse_table(ReachabilityTable, config.shield_arguments(), "shield", config.source)
    lacks_step = own.dt is None and config.wrapper.dt is None and config.env.dt is None
    lacks_limits = config.wrapper.actions is None and not np.isfinite([system.input_low, system.input_high]).all()
    if not (lacks_step or lacks_limits):
        return config
    with contextlib.closing(make_registered(config)) as env:
        dt, space = getattr(env.unwrapped, "dt", None), env.action_space
    tables: dict[str, Any] = {}
    if lacks_step and dt is not None:
        with config.located("env"):
            tables["env"] = config.env.model_copy(update={"dt": require_positive(dt, "dt")})
    if lacks_limits and isinstance(space, gym.spaces.Box) and space.low.size == len(system.inputs):
        sides = {"input_low": (system.input_low, space.low), "input_high": (system.input_high, space.high)}
        limits = {key: np.where(np.isfinite(ours), ours, its.ravel()).tolist() for key, (ours, its) in sides.items()}
        tables["system"] = config.system.model_copy(update=limits)
    return config.model_copy(update=tables)


def solve_arguments(config: Config) -> dict[str, Any]:
    """Return the keys of [shield], with the step and the discrete actions that the other tables give."""
    arguments = parse_table(ReachabilityTable, config.shield_arguments(), "shield", config.source).arguments()
    if arguments.setdefault("dt", config.wrapper.dt or (config.env and config.env.dt)) is None:
        raise InputError(
            f"{config.source}: env.dt: missing. The safe set depends on how long an action is held, so add dt = … "
            "under [env]."
        )
    return arguments | {"actions": config.wrapper.actions, "substeps": config.wrapper.substeps or 1}


def from_config(config: Config) -> ReachabilityShield:
    """Return the config's shield: from its file, or else computed, which happens once for this machine."""
    config = completed(config)
    system, arguments = config.build_any_system(), solve_arguments(config)
    file = arguments.pop("file", None)
    with config.located("shield"):
        task = read_task(system, **{key: value for key, value in arguments.items() if key not in _EFFORT})
        if file is not None:
            try:
                return ReachabilityShield._of(*storage.load(file, system, task))._warned()
            except storage.MisfitError as error:
                warnings.warn(f"{config.source}: {error} So the set is computed anew.", ShieldWarning, stacklevel=3)
            except InputError as error:
                raise InputError(f"file: {error} Without that key, the set is computed on first use.") from None

        def solve() -> bytes:
            with warnings.catch_warnings(action="ignore", category=ShieldWarning):
                return storage.to_bytes(ReachabilityShield.solve(system, **arguments))

        sources = [path.read_text(encoding="utf-8") for path in sorted(Path(__file__).parent.rglob("*.py"))]
        key = fingerprint(json.dumps([config.system.arguments(), arguments]), *sources)
        return ReachabilityShield._of(*storage.read(io.BytesIO(cached(key, solve)), system))._warned()
