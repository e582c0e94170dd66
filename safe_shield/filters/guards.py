"""Bind a filter that works on one live environment at a time, as one that copies the environment must."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, Protocol

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray

from safe_shield.filters.protocol import BoundFilter, Plant, Rows, Site


class Guard(Protocol):
    """A filter beside one environment. Fields come as a dictionary, a named tuple or a dataclass."""

    def begin(self, observation: Any, info: dict[str, Any]) -> bool:
        """Start an episode, and return whether its start is safe."""
        ...

    def filter(self, action: Any) -> Any:
        """Return the fields of `BoundFilter.filter`, `barrier` among them. The `action` keeps its dtype."""
        ...

    def observe(self, observation: Any, reward: Any, terminated: bool, truncated: bool, info: dict[str, Any]) -> Any:
        """Return the fields of `BoundFilter.observe`, and `barrier`. Without the shield, no `filter` came before."""
        ...

    def masks(self) -> Any:
        """Return which discrete actions would be let through now."""
        ...


class Guards(BoundFilter):
    """A bound filter made of one *guard* beside each live environment, in its worker process if it has one.

    Return one from the `bind` of a filter that needs the environments themselves, and not just their states. Such a
    filter declares no `states`, so the methods below ignore theirs. A guard serves one environment, and has these
    methods:

    - `begin(observation, info)` starts an episode, and returns whether the start is safe. If the guard has an attribute
      `barrier`, that gives the barriers' values at the start.
    - `filter(action)` returns the fields of `BoundFilter.filter`, and `barrier`.
    - `observe(observation, reward, terminated, truncated, info)` returns the fields of `BoundFilter.observe`, and
      `barrier` after the step.
    - `masks()` returns which discrete actions would be let through now.

    Fields may come as a dictionary, a named tuple or a dataclass.

    Args:
        plant: What `bind` was given.
        new_guard: A function `new_guard(env)` that returns the guard of one environment. For worker processes, it must
            pickle.

    Attributes:
        keeps_precision: True, so that an action that passes reaches the environment bit for bit.
    """

    keeps_precision = True

    def __init__(self, plant: Plant, new_guard: Callable[[gym.Env[Any, Any]], Guard]) -> None:
        self._plant = plant
        self._barriers: dict[int, Any] = {}
        plant.visit(_settle, np.arange(plant.count), [new_guard] * plant.count)

    def barriers(self, states: NDArray[Any], rows: Rows) -> NDArray[np.float64]:
        """Return the barriers that the guards of `rows` last reported. `states` is not used."""
        known = [np.ravel(self._barriers[row]) for row in rows.tolist()]
        values = np.full((len(rows), max(map(len, known))), np.nan)
        for line, each in zip(values, known, strict=True):
            line[: len(each)] = each
        return values

    def begin(self, states: NDArray[Any], rows: Rows) -> tuple[bool, ...]:
        """Call `begin` of the guards of `rows`, and return whether each start is safe. `states` is not used."""
        safe, barriers = zip(*self._plant.visit(_begin, rows), strict=True)
        self._barriers.update(zip(rows.tolist(), barriers, strict=True))
        return safe

    def filter(self, states: NDArray[Any], nominals: NDArray[Any], rows: Rows) -> dict[str, Any]:
        """Give the guards of `rows` their `nominals`, and return the fields by name. `states` is not used."""
        return _columns(self._plant.visit(_filter, rows, nominals))

    def observe(self, next_states: NDArray[Any], rows: Rows) -> dict[str, Any]:
        """Show the guards of `rows` their last step, and return the fields by name. `next_states` is not used."""
        outcomes = self._plant.visit(_observe, rows)
        self._barriers.update(zip(rows.tolist(), [outcome.pop("barrier", ()) for outcome in outcomes], strict=True))
        return _columns(outcomes)

    def masks(self, states: NDArray[Any], rows: Rows) -> list[Any]:
        """Return the masks of the guards of `rows`. `states` is not used."""
        return self._plant.visit(_masks, rows)

    def refit(self, plant: Plant) -> None:
        """Accept a `plant` with another dt, and raise `InputError` for one with another action space."""
        if plant.action_space != self._plant.action_space:  # A new dt is in the environment, which the guards have.
            super().refit(plant)


def _settle(site: Site, new_guard: Callable[[gym.Env[Any, Any]], Guard]) -> None:
    site.resident = new_guard(site.env)


def _begin(site: Site) -> tuple[bool, Any]:
    return bool(site.resident.begin(*site.last)), getattr(site.resident, "barrier", ())


def _filter(site: Site, action: Any) -> dict[str, Any]:
    return _fields(site.resident.filter(action))


def _observe(site: Site) -> dict[str, Any]:
    return _fields(site.resident.observe(*site.last))


def _masks(site: Site) -> Any:
    return site.resident.masks()


def _fields(record: Any) -> dict[str, Any]:
    if dataclasses.is_dataclass(record):
        return {field.name: getattr(record, field.name) for field in dataclasses.fields(record)}
    return dict(record) if isinstance(record, Mapping) else record._asdict()


def _columns(records: list[dict[str, Any]]) -> dict[str, Any]:
    return {name: [record[name] for record in records] for name in records[0]}
