"""Between the environment's units and the network's: flat normalised observations, and actions in [−1, 1]."""

import dataclasses
import json
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from safe_shield.core.arrays import as_floats
from safe_shield.errors import InputError

FORMAT_VERSION = 1


def from_unit(action: NDArray[Any], low: NDArray[Any], high: NDArray[Any]) -> NDArray[np.float64]:
    """Map [−1, 1] onto the limits."""
    return np.clip((high + low) / 2 + (high - low) / 2 * action.astype(np.float64), low, high)


def to_unit(action: NDArray[Any], low: NDArray[Any], high: NDArray[Any]) -> NDArray[np.float64]:
    """Map the limits onto [−1, 1]. An input whose limits are equal maps to 0."""
    return (2 * action.astype(np.float64) - (high + low)) / np.where(high > low, high - low, 1.0)


def flatten(observation: Any, layout: Mapping[str, list[int]], values: Mapping[str, list[int]]) -> NDArray[np.float64]:
    """Return one observation, or a batch, with its parts side by side.

    `layout` has the shape of each part of a dictionary, or under "" the shape of a plain array. A part that is
    a `Discrete` has its first and last value in `values`, and becomes a flag for each.
    """
    parts = []
    for key, shape in layout.items():
        if key and not (isinstance(observation, Mapping) and key in observation):
            raise InputError(f"the observation must be a dictionary with the keys {', '.join(layout)}.")
        part = as_floats(observation[key] if key else observation, "the observation")
        leading = part.ndim - len(shape)
        if leading not in (0, 1) or list(part.shape[leading:]) != shape:
            raise InputError(f"the observation has shape {part.shape}, but the agent was trained on {tuple(shape)}.")
        part = part.reshape(*part.shape[:leading], -1)
        if key in values:
            first, last = values[key]
            if not (part := part == np.arange(first, last + 1)).any(axis=-1).all():
                raise InputError(f"{key or 'the observation'} must be a whole number from {first} to {last}.")
        parts.append(part)
    return np.concatenate(parts, axis=-1, dtype=np.float64)


@dataclasses.dataclass(frozen=True)
class Scaling:
    """What a saved network needs around it. Its input is clip((flat observation − mean) / std, ±clip)."""

    layout: dict[str, list[int]]
    mean: NDArray[np.float64]
    std: NDArray[np.float64]
    clip: float
    action_low: NDArray[np.float64]
    action_high: NDArray[np.float64]
    discrete: bool = False  # Then the network counts each entry of the action from its lowest value.
    values: dict[str, list[int]] = dataclasses.field(default_factory=dict)  # As for `flatten`.

    def observe(self, observation: Any) -> NDArray[np.float32]:
        """Return the network's input for a raw observation, or a batch."""
        normal = (flatten(observation, self.layout, self.values) - self.mean) / self.std
        return np.clip(normal, -self.clip, self.clip).astype(np.float32)

    def act(self, output: NDArray[Any]) -> Any:
        """Return the action for the network's output, or a batch."""
        shaped = output.reshape((*output.shape[:-1], *self.action_low.shape))
        if self.discrete:
            return (shaped + self.action_low).astype(np.int64)[()]
        return from_unit(shaped, self.action_low, self.action_high)

    def to_json(self) -> str:
        """Return the text of normalization.json."""
        data = {"format_version": FORMAT_VERSION} | dataclasses.asdict(self)
        data = {key: value for key, value in data.items() if key not in ("discrete", "values") or value}
        return json.dumps(data, indent=2, default=np.ndarray.tolist) + "\n"

    @classmethod
    def from_data(cls, data: Mapping[str, Any]) -> "Scaling":
        """Return the scaling that normalization.json holds."""
        arrays = {key: np.array(data[key], dtype=np.float64) for key in ("mean", "std", "action_low", "action_high")}
        later = {"discrete": bool(data.get("discrete")), "values": dict(data.get("values", {}))}
        return cls(layout=dict(data["layout"]), clip=float(data["clip"]), **arrays, **later)  # type: ignore[arg-type]
