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
    """A guard beside each environment, in its worker if it has one: return `Guards(plant, self.guard)` from `bind`.

    The barriers are those of the last `observe`. At a start they are the guard's attribute `barrier`, if it has one.
    """

    keeps_precision = True

    def __init__(self, plant: Plant, new_guard: Callable[[gym.Env[Any, Any]], Guard]) -> None:
        self._plant = plant
        self._barriers: dict[int, Any] = {}
        plant.visit(_settle, np.arange(plant.count), [new_guard] * plant.count)

    def barriers(self, states: NDArray[Any], rows: Rows) -> NDArray[np.float64]:
        known = [np.ravel(self._barriers[row]) for row in rows.tolist()]
        values = np.full((len(rows), max(map(len, known))), np.nan)
        for line, each in zip(values, known, strict=True):
            line[: len(each)] = each
        return values

    def begin(self, states: NDArray[Any], rows: Rows) -> tuple[bool, ...]:
        safe, barriers = zip(*self._plant.visit(_begin, rows), strict=True)
        self._barriers.update(zip(rows.tolist(), barriers, strict=True))
        return safe

    def filter(self, states: NDArray[Any], nominals: NDArray[Any], rows: Rows) -> dict[str, Any]:
        return _columns(self._plant.visit(_filter, rows, nominals))

    def observe(self, next_states: NDArray[Any], rows: Rows) -> dict[str, Any]:
        outcomes = self._plant.visit(_observe, rows)
        self._barriers.update(zip(rows.tolist(), [outcome.pop("barrier", ()) for outcome in outcomes], strict=True))
        return _columns(outcomes)

    def masks(self, states: NDArray[Any], rows: Rows) -> list[Any]:
        return self._plant.visit(_masks, rows)

    def refit(self, plant: Plant) -> None:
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
