"""Get steps to fit to: by playing an environment, or from a table of recorded ones."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from safe_shield.core.arrays import as_floats
from safe_shield.core.names import folded, listed, quoted
from safe_shield.envs.checking.rollouts import FEWEST_EPISODES, columns_of, held_actions
from safe_shield.envs.checking.steps import Array, Steps
from safe_shield.envs.fitting.columns import read_columns, seconds
from safe_shield.errors import InputError
from safe_shield.filters.actions import Choices, limits
from safe_shield.filters.protocol import Plant
from safe_shield.filters.qp.binding import actuator_of
from safe_shield.model import System
from safe_shield.wrappers import ShieldWrapper
from safe_shield.wrappers.state import StateFn, StateReader, checked_step

LONGEST_EPISODE = 200  # Longer ones drift far from the starts, or come to rest.
TRACE_VERSION = 1  # The format of the traces that `evaluate` writes.
_FORMS = (
    "Give the columns state.NAME, action.NAME and next_state.NAME, as a trace of `evaluate` has them; or one column "
    "for each state and input, with a row for each instant."
)


class Recording(NamedTuple):
    """Steps, the names of their columns, the step if it is known, and the least and the greatest inputs."""

    steps: Steps
    states: tuple[str, ...]
    inputs: tuple[str, ...]
    dt: float | None
    low: Array
    high: Array


def play(
    env: gym.Env[Any, Any], blank: System, state_fn: StateFn | None, table: Array | None, count: int, seed: int
) -> Recording:
    """Take `count` steps with random actions. Under a `ShieldWrapper`, keep what that executed."""
    space, shielded = env.action_space, isinstance(env, ShieldWrapper)
    low, high = actuator_of(blank, Plant(count=1, action_space=space, dt=None, table=table, visit=list))[:2]
    reader, rng = StateReader(env, blank.states, state_fn), np.random.default_rng(seed)
    rows: list[tuple[Any, ...]] = []
    episode = 0
    while len(rows) < count:
        after = np.array(reader.begin(env.reset(seed=None if episode else seed)[0]), np.float64)
        actions = held_actions(space, low, high, rng, episode)
        episode += 1
        for age in range(min(count // FEWEST_EPISODES + 1, LONGEST_EPISODE, count - len(rows))):
            action = next(actions).astype(space.dtype).clip(*limits(space))
            observation, _, terminated, truncated, info = checked_step(env.step, action.copy()[()])
            sent = np.ravel(action) if table is None else table[Choices(space).numbers(np.asarray(action)[None])[0]]
            before, after = after, np.array(reader.after(observation), np.float64)
            rows.append((before, info["shield"]["action"] if shielded else sent.astype(np.float64), after, age))
            if terminated or truncated or not np.isfinite(after).all():
                break
    steps = Steps(*columns_of(rows))
    return Recording(steps, blank.states, blank.inputs, getattr(env.unwrapped, "dt", None), low, high)


def read(data: Any, states: Sequence[str] | None, inputs: Sequence[str] | None) -> Recording:
    """Return the steps in a CSV file, a table of columns, or the three arrays (states, actions, next states)."""
    if isinstance(data, str | os.PathLike):
        try:
            return _from_columns(read_columns(Path(data).expanduser()), states, inputs)
        except InputError as error:
            raise InputError(f"{os.fspath(data)}: {error}") from None
    if hasattr(data, "keys"):
        return _from_columns({str(name): data[name] for name in data.keys()}, states, inputs)  # noqa: SIM118
    if not (isinstance(data, tuple | list) and len(data) == 3):
        raise InputError(
            "fit takes an environment, a CSV file, a table of columns, or the arrays (states, actions, next_states); "
            f"not {quoted(data)}."
        )
    if not (states and inputs):
        raise InputError("states: arrays have no names. Give `states` and `inputs`, or a system.")
    arrays = [as_floats(part, "the recorded steps") for part in data]
    before, action, after = (part[:, None] if part.ndim == 1 else part for part in arrays)
    count = len(before) if before.ndim else 0
    if (before.shape, action.shape, after.shape) != ((count, len(states)), (count, len(inputs)), (count, len(states))):
        raise InputError(
            f"the recorded steps have shapes {before.shape}, {action.shape} and {after.shape}. Give a row for each "
            f"step, with the columns {listed(states)}; {listed(inputs)}; and {listed(states)} again."
        )
    return _recording(before, action, after, states, inputs, None)


def _recording(
    before: Array, action: Array, after: Array, states: Sequence[str], inputs: Sequence[str], dt: float | None
) -> Recording:
    if not (whole := np.isfinite(np.hstack([before, action, after])).all(axis=1)).any():
        raise InputError("there is no step whose numbers are all given and finite.")
    follows = np.append(False, (before[1:] == after[:-1]).all(axis=1))
    steps = Steps(before, action, after, follows.astype(np.int64)).kept(np.asarray(whole))
    return Recording(steps, tuple(states), tuple(inputs), dt, steps.action.min(axis=0), steps.action.max(axis=0))


def _from_columns(columns: Mapping[str, Any], states: Sequence[str] | None, inputs: Sequence[str] | None) -> Recording:
    def numbers(*names: str) -> Array:
        for name in names:
            if name not in columns:
                raise InputError(f"it has no column {quoted(name)}, only {listed(list(columns))}. {_FORMS}")
        try:
            return np.column_stack([np.asarray(columns[name], np.float64).ravel() for name in names])
        except (TypeError, ValueError) as error:
            raise InputError(f"the columns {listed(names)} must be numbers, and as many in each: {error}.") from None

    def group(prefix: str) -> list[str]:
        return [name.removeprefix(prefix) for name in columns if name.startswith(prefix)]

    if "format_version" in columns and (newest := numbers("format_version").max(initial=0)) > TRACE_VERSION:
        raise InputError(f"this release reads trace format {TRACE_VERSION}, not {newest:g}. Upgrade safe-shield.")
    others = {
        folded(name): column for name, column in columns.items() if name not in (*(states or ()), *(inputs or ()))
    }
    dt, alike = _timing(seconds(others.get("time", ())))
    if group("state."):
        state_keys, input_keys = _chosen(group("state."), states), _chosen(group("action."), inputs)
        before, after = (numbers(*(f"{side}.{key}" for key in state_keys)) for side in ("state", "next_state"))
        action = numbers(*(f"action.{key}" for key in input_keys or ["NAME"]))
        inputs = inputs or [f"u{key}" if key[:1].isdigit() else key for key in input_keys]
        return _recording(before, action, after, states or state_keys, inputs, dt)
    if not (states and inputs):
        raise InputError(f"say which of its columns are the states and the inputs. They are {listed(list(columns))}.")
    values, action = np.split(numbers(*states, *inputs), [len(states)], axis=1)
    episode = np.asarray(others.get("episode", np.zeros(len(values))))
    rows = np.flatnonzero((episode[1:] == episode[:-1]) & alike)
    return _recording(values[rows], action[rows], values[rows + 1], states, inputs, dt)


def _chosen(offered: list[str], names: Sequence[str] | None) -> list[str]:
    """Return the columns for `names`: those so named, or else all in order if they are as many and none is."""
    renames = names is None or (len(names) == len(offered) and set(names).isdisjoint(offered))
    return offered if renames else list(names or ())


def _timing(times: Array) -> tuple[float | None, Any]:
    """Return the usual step between rows, and which rows have that to the next: not those before a reset or a gap."""
    gaps = np.diff(times)
    if not (gaps > 0).any():
        return None, True
    alike = np.abs(gaps / np.median(gaps[gaps > 0]) - 1) < 0.25
    return (float(f"{gaps[alike].mean():.9g}") if alike.any() else None), alike
