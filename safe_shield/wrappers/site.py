"""One live environment under a shield: its last result, its state, and changes to what the shield was told of it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray

from safe_shield.wrappers.stack import layers
from safe_shield.wrappers.state import MAX_DRAWS, StateFn, StateReader, no_safe_start


class Facts(NamedTuple):
    """What an environment says of itself. `shield` is text that differs where its own shields do."""

    action_space: gym.Space[Any]
    dt: Any
    shield: Any


class Watch:
    """Notices when an environment's action space, dt or own shield is replaced or changed in place."""

    def __init__(self, env: Any) -> None:
        self._env, self._raw = env, env.unwrapped
        self._batched = isinstance(env, gym.vector.VectorEnv)
        self._space_name = "single_action_space" if self._batched else "action_space"
        self.settle()

    def settle(self) -> None:
        """Take the present values as known."""
        owners = [layer for layer in layers(self._env) if layer._action_space is not None]
        self._owner = owners[0] if owners else self._raw  # Asking through the wrappers would take twice as long.
        space: Any = getattr(self._owner, self._space_name)
        self._space = space
        self._dt, self.shield = getattr(self._raw, "dt", None), getattr(self._raw, "shield", None)
        self._is_box = isinstance(space, gym.spaces.Box)
        self._low: bytes = space.low.tobytes() if self._is_box else b""
        self._high: bytes = space.high.tobytes() if self._is_box else b""

    def look_again(self) -> None:
        """Have `changed` notice an action space that a wrapper has been given in the meantime."""
        if getattr(self._env, self._space_name) is not self._space:
            self._space = None

    def changed(self) -> bool:
        """Return whether anything differs from what is known. This runs before every step."""
        space = self._owner.single_action_space if self._batched else self._owner.action_space
        return (
            space is not self._space
            or (self._is_box and (space.low.tobytes() != self._low or space.high.tobytes() != self._high))
            or (self._dt is not None and self._raw.dt != self._dt)
            or (self.shield is not None and self._raw.shield is not self.shield)
        )

    def facts(self) -> Facts:
        """Return the present values."""
        own = getattr(self._raw, "shield", None)
        text = getattr(own, "_formulas", None) or repr(own) if hasattr(own, "bind") else None
        return Facts(getattr(self._env, self._space_name), getattr(self._raw, "dt", None), text)


class LiveSite:
    """The protocol's `Site`, with what the wrappers keep beside an environment."""

    reader: StateReader

    def __init__(self, env: gym.Env[Any, Any]) -> None:
        self.env, self.watch = env, Watch(env)
        self.last: tuple[Any, ...] = ()
        self.resident: Any = None
        self._statistics: list[tuple[Any, dict[str, Any]]] = []

    def follow(self, names: tuple[str, ...], state_fn: StateFn | None) -> bool:
        """Set the names of the state to read. Return whether it may have passed through float32."""
        self.reader = StateReader(self.env, names, state_fn)
        return self.reader.rounded

    def visit(self, function: Callable[..., Any], rows: Any, *columns: Any) -> list[Any]:
        """Be the `Plant.visit` of a single environment."""
        return [function(self, *(column[0] for column in columns))]

    def reset(self, **arguments: Any) -> tuple[Any, dict[str, Any]]:
        """Reset the environment, in a way that `forget_start` can take back."""
        normalisers = [layer for layer in layers(self.env) if isinstance(layer, gym.wrappers.NormalizeObservation)]
        self._statistics = [(layer.obs_rms, dict(vars(layer.obs_rms))) for layer in normalisers]
        self.last = result = self.env.reset(**arguments)
        self.watch.look_again()
        return result

    def forget_start(self) -> None:
        """Take a rejected start out of the normalisers' statistics."""
        for statistics, before in self._statistics:
            vars(statistics).update(before)

    def draw_start(
        self, seed: int | None, options: dict[str, Any] | None, safely: bool, rejects: Callable[[NDArray[Any]], Any]
    ) -> tuple[Any, dict[str, Any]]:
        """Reset, and show `rejects` the state. If `safely`, draw again for as long as it does."""
        for draw in range(MAX_DRAWS):
            result = self.reset(seed=None if draw else seed, options=None if options is None else dict(options))
            rejected = rejects(self.reader.begin(result[0])[None])
            if not (safely and rejected) or (options or {}).get("state") is not None:
                return result
            self.forget_start()
        raise no_safe_start()


def is_costly(cost: Any) -> bool:
    """Return whether an environment's `info["cost"]`, which may be an array, marks an unsafe step."""
    return bool(np.any(np.asarray(cost) > 0))
