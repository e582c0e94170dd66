"""A simulator for Gymnasium's MuJoCo environments."""

import copy
import functools
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray

from safe_shield.errors import MissingExtraError
from safe_shield.filters.lookahead.simulators.layers import same_view
from safe_shield.filters.lookahead.simulators.python import Original, PythonSimulator


class MujocoSimulator(PythonSimulator):
    """`PythonSimulator`, with a private `model` and `data`.

    All of `data` is copied, not just MuJoCo's integration state: Ant and Humanoid measure their speed from positions
    that the last step left behind. It takes a few microseconds.
    """

    def __init__(self, env: gym.Env[Any, Any]) -> None:
        try:
            import mujoco
        except ImportError:
            raise MissingExtraError("MujocoSimulator", "mujoco") from None
        self._mujoco = mujoco
        self._compiled = b""
        self._model: Any = None
        super().__init__(env)

    def refresh(self) -> None:
        """Copy the model if it has changed, and then all else."""
        real: Any = self._real.unwrapped
        if not self._compiled or self._bytes(real.model) != self._bytes(self._model):
            self._model = copy.copy(real.model)
            self._data = self._mujoco.MjData(self._model)
            self._compiled = self._bytes(real.model)
        super().refresh()

    def _bytes(self, model: Any) -> bytes:
        buffer = np.zeros(self._mujoco.mj_sizeModel(model), np.uint8)
        self._mujoco.mj_saveModel(model, None, buffer)
        return buffer.tobytes()

    def _counterparts(self, layers: list[Any]) -> dict[int, Any]:
        return {id(layers[-1].model): self._model, id(layers[-1].data): self._data}

    def _view(self, view: NDArray[Any], memo: dict[int, Any], state: Original) -> NDArray[Any]:
        if not isinstance(view.base, np.ndarray):  # Such as `data.qpos`, or `data.body("torso").xpos`.
            for real, own in ((state.layers[-1].data, self._data), (state.layers[-1].model, self._model)):
                for name in _fields(real.__class__):
                    whole = getattr(real, name)
                    inside = isinstance(whole, np.ndarray) and np.may_share_memory(view, whole)
                    if inside and (twin := getattr(own, name)).shape == whole.shape:
                        return same_view(view, whole, twin)
        return super()._view(view, memo, state)

    def restore(self, state: Original) -> None:
        """Copy the environment's attributes and its `data`, as they are now."""
        super().restore(state)
        self._mujoco.mj_copyData(self._data, self._model, state.layers[-1].data)

    def is_stale(self) -> bool:
        """Whether the real model has changed since `refresh`."""
        return self._bytes(self._original.layers[-1].model) != self._compiled

    def digest(self) -> Any:
        """Return a value that changes whenever the real environment does."""
        data = self._original.layers[-1].data
        return super().digest(), data.time, data.qpos.tobytes(), data.qvel.tobytes()


@functools.cache
def _fields(kind: type) -> list[str]:
    """Return the names of a MuJoCo class's fields, with the likeliest first."""
    names = [name for name in dir(kind) if isinstance(getattr(kind, name), property) and name[0] != "_"]
    return sorted(names, key=lambda name: not name.startswith(("qpos", "qvel", "x", "ctrl", "sensordata")))
