"""A simulator for Gymnasium's MuJoCo environments."""

import copy
import functools
import operator
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray

from safe_shield.errors import MissingExtraError
from safe_shield.filters.lookahead.simulators.layers import same_view
from safe_shield.filters.lookahead.simulators.python import Original, PythonSimulator

_SMALL = 8192
"""Bytes of an array of the model that is compared before every step."""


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
        self._watched_model: Any = None
        super().__init__(env)

    def refresh(self) -> None:
        """Copy the model if it has changed, and then all else."""
        real: Any = self._real.unwrapped
        if not self._compiled or self._bytes(real.model) != self._bytes(self._model):
            self._model = copy.copy(real.model)
            self._data = self._mujoco.MjData(self._model)
            self._compiled = self._bytes(real.model)
        if real.model is not self._watched_model:
            self._watch(real.model)
        self._seen = self._glance()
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

    def is_stale(self, thoroughly: bool) -> bool:
        """Whether the real model has changed since `refresh`. A quick look passes over meshes and textures."""
        model = self._original.layers[-1].model
        if thoroughly:
            return self._bytes(model) != self._compiled
        return model is not self._watched_model or self._glance() != self._seen

    def _watch(self, model: Any) -> None:
        self._watched_model, self._options = model, model.opt
        held = [getattr(part, name) for part in (model, model.opt) for name in _fields(part.__class__)]
        self._arrays = [each.data for each in held if isinstance(each, np.ndarray) and 0 < each.nbytes <= _SMALL]
        names = [name for name in _fields(model.opt.__class__) if np.isscalar(getattr(model.opt, name))]
        self._settings = operator.attrgetter(*names)

    def _glance(self) -> tuple[bytes, Any]:
        return b"".join(self._arrays), self._settings(self._options)

    def digest(self) -> Any:
        """Return a value that changes whenever the real environment does."""
        data = self._original.layers[-1].data
        return super().digest(), data.time, data.qpos.tobytes(), data.qvel.tobytes()


@functools.cache
def _fields(kind: type) -> list[str]:
    """Return the names of a MuJoCo class's fields, with the likeliest first."""
    names = [name for name in dir(kind) if isinstance(getattr(kind, name), property) and name[0] != "_"]
    return sorted(names, key=lambda name: not name.startswith(("qpos", "qvel", "x", "ctrl", "sensordata")))
