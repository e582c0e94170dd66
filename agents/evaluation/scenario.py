"""Turn a config and an evaluation's options into environments and starts."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from safe_shield.config.environment import env_table
from safe_shield.config.schema import Config
from safe_shield.core.arrays import as_points, by_name, require_choice, require_positive, require_whole
from safe_shield.core.names import listed, quoted
from safe_shield.envs.simulator import DEFAULT_EPISODE_STEPS
from safe_shield.errors import InputError
from safe_shield.filters import METHODS, SafetyFilter, Shield, load_filter
from safe_shield.filters.protocol import checked_filter, declared
from safe_shield.filters.qp.methods import RELAXED


def retimed(config: Config, dt: float | None, steps: int | None) -> Config:
    """Return `config` with another step or episode length. A new step alone keeps an episode's duration."""
    table, wrapper = env_table(config), config.wrapper
    if dt is not None:
        if table.id is not None:
            raise InputError(f"dt: {table.id} has a step of its own. Leave dt out, or change it in the config's [env].")
        dt = require_positive(dt, "dt")
        with config.located("env"):
            duration = require_positive(table.dt, "dt") * (table.max_episode_steps or DEFAULT_EPISODE_STEPS)
        table = table.model_copy(update={"dt": dt, "max_episode_steps": max(round(duration / dt), 1)})
        wrapper = wrapper.model_copy(update={"dt": None})
    if steps is not None:
        table = table.model_copy(update={"max_episode_steps": require_whole(steps, "steps", 1)})
    return config.model_copy(update={"env": table, "wrapper": wrapper})


def chosen_shield(
    config: Config, shield: SafetyFilter | None, method: str | None, options: Mapping[str, Any] | None
) -> SafetyFilter:
    """Return the given shield or the config's, with another method if one is named."""
    shield = load_filter(config) if shield is None else checked_filter(shield)
    if not isinstance(shield, Shield):
        only_for_the_qp(shield, method=method, method_options=options)
        return shield
    method = shield.method if method is None else require_choice(method, METHODS, "method")
    if method == shield.method and options is None:
        return shield
    return shield.replace(method=method, method_options=options)


def only_for_the_qp(shield: SafetyFilter, **options: Any) -> None:
    """Raise if one of these options is set for a shield of another kind."""
    for name, value in options.items():
        if value is not None and not isinstance(shield, Shield):
            raise InputError(f"{name}: it is an option for a Shield, not for a {type(shield).__name__}. Leave it out.")


def filter_options(
    config: Config, shield: SafetyFilter, step_check: bool | None, escape: bool | None
) -> dict[str, bool]:
    """Return `step_check` and `escape_deadlock`: as asked, or else as the config has them where they can apply."""
    if not isinstance(shield, Shield):
        only_for_the_qp(shield, step_check=step_check, escape_deadlock=escape)
        return {}
    if step_check and shield.method != RELAXED:
        raise InputError(f"step_check: the method {shield.method} has no held-step check. Leave one of them out.")
    if step_check is None:
        step_check = config.wrapper.step_check is not False and shield.method == RELAXED
    if escape is None:
        escape = bool(config.wrapper.escape_deadlock) and step_check
    return {"step_check": bool(step_check), "escape_deadlock": bool(escape)}


def read_starts(starts: Any, shield: SafetyFilter) -> NDArray[np.float64]:
    """Return one state or several as a batch. A state may be a table by name."""
    names, rows = declared(shield, "states"), [starts] if isinstance(starts, Mapping) else starts
    if not names:
        raise InputError(
            f"starts: a {type(shield).__name__} reads no state, so none can be set. Choose a seed instead."
        )
    if isinstance(rows, list | tuple):
        rows = [_in_order(row, names) if isinstance(row, Mapping) else row for row in rows]
    try:
        points = np.atleast_2d(as_points(rows, len(names), "starts"))
    except InputError:
        points = np.empty(0)
    if not (points.size and np.isfinite(points).all()):
        raise InputError(f"starts: each start needs a finite number for each of {listed(names)}; got {quoted(starts)}.")
    return points


def _in_order(start: Mapping[str, Any], names: Sequence[str]) -> list[Any]:
    return list(map(by_name(start, names, "starts").get, names))
