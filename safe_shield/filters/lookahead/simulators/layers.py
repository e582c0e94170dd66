"""What an environment and its wrappers hold: which parts decide a step, and whether those can be copied."""

import contextlib
import copy
import io
import pickle
import random
import types
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray

from safe_shield.errors import InputError

GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)
SUPPLY = "Pass simulator=, a class with save, restore and step (see `safe_shield.Simulator`)."

_ONLOOKERS = {
    "gymnasium": {
        *("Autoreset", "OrderEnforcing", "PassiveEnvChecker", "RecordEpisodeStatistics", "TimeLimit"),
        *("HumanRendering", "RecordVideo", "RenderCollection", "AddWhiteNoise", "ObstructView"),
    },
    "stable_baselines3": {"Monitor"},
}
"""Wrappers that only count, record or draw. A subclass may do more, so it is copied like any other."""
_DISPLAY_MODULES = ("pygame", "pyglet", "glfw", "matplotlib")
_GEOMETRY = ("Rect", "FRect", "Vector2", "Vector3", "Color", "Path", "Bbox", "Affine2D")
"""Classes of those modules that a step may well compute with."""
_CODE = (type, types.FunctionType, types.BuiltinFunctionType, types.ModuleType, np.ufunc)


def acting_layers(env: gym.Env[Any, Any]) -> list[Any]:
    """Return the wrappers that can change a step, outermost first, and then the environment itself."""
    layers: list[Any] = []
    while isinstance(env, gym.Wrapper):
        kind = type(env)
        if kind.__name__ not in _ONLOOKERS.get(kind.__module__.partition(".")[0], ()) and not _is_shield(kind):
            layers.append(env)
        env = env.env
    return [*layers, env]


def _is_shield(kind: type) -> bool:
    return kind.__module__.startswith("safe_shield.wrappers")


def is_display(value: Any) -> bool:
    """Whether `value` is a window, an image or a renderer, or a collection of them. A copy goes without."""
    if type(value) in (list, tuple, dict) and value:
        value = next(iter(value.values() if type(value) is dict else value))
    kind = type(value)
    if kind.__name__ in _GEOMETRY or (kind.__module__ == "matplotlib.patches" and getattr(value, "axes", 0) is None):
        return False
    return kind.__module__.startswith(_DISPLAY_MODULES) or kind.__name__.endswith(("Renderer", "Viewer"))


def is_tabular(env: Any) -> bool:
    """Whether this is one of Gymnasium's environments that steps by looking up `P`, which no step changes."""
    return type(env).step.__module__.startswith("gymnasium.envs.toy_text.") and hasattr(env, "P")


def draws_in_vain(env: Any) -> bool:
    """Whether the environment draws among outcomes of which there is only ever one, as CliffWalking does."""
    if not is_tabular(env) or getattr(env, "fickle_passenger", False):
        return False
    return all(len(outcomes) == 1 for row in env.P.values() for outcomes in row.values())


class Contents(pickle.Pickler):
    """Walks all that some attributes lead to. It collects generators, closures and views, and digests the rest.

    Args:
        known: The ids of objects that are dealt with elsewhere, and are not entered.
        env: The unwrapped environment. Any other wrapper of it is not entered either, and is one of the `outer`.
    """

    def __init__(self, known: set[int], env: Any) -> None:
        self._digest = io.BytesIO()
        super().__init__(self._digest)
        self.fast = False
        self._known, self._env = known, env
        self._waiting: list[Any] = []
        self.outer: dict[int, Any] = {}
        self.generators: dict[int, Any] = {}
        self.closures: dict[int, Any] = {}
        self.views: dict[int, NDArray[Any]] = {}

    def persistent_id(self, value: Any) -> str | None:
        """Return a placeholder for what is not entered."""
        if isinstance(value, GENERATORS):
            self.generators[id(value)] = value
        elif id(value) not in self.closures and (held := held_by(value)):
            self.closures[id(value)] = value
            self._waiting += [each for each in held if not is_display(each)]
        elif id(value) not in self._known and isinstance(value, gym.Wrapper) and value.unwrapped is self._env:
            self.outer[id(value)] = value
        elif id(value) not in self._known and not isinstance(value, _CODE):
            if isinstance(value, gym.utils.EzPickle):
                raise TypeError(f"a copy of its {type(value).__name__} would be built afresh, without its state")
            if type(value) is np.ndarray and value.base is not None:
                self.views[id(value)] = value
            return None
        return "elsewhere"

    def enter(self, layer: Any, name: str) -> None:
        """Walk one attribute, or say why it cannot be copied."""
        value = vars(layer)[name]
        try:
            self.dump(value)
            while self._waiting:
                self.dump(self._waiting.pop())
        except Exception as error:
            fix = SUPPLY
            if isinstance(layer, gym.Wrapper):
                fix = f"If this wrapper only records, put it outside the shield. Otherwise p{SUPPLY[1:]}"
            raise InputError(
                f"{type(layer).__name__} cannot be copied faithfully: its attribute {name!r}, a "
                f"{type(value).__name__}, holds state that Python cannot copy ({error}). {fix}"
            ) from None

    def digest(self) -> bytes:
        """Return bytes that change when anything walked so far does."""
        return self._digest.getvalue()


def held_by(function: Any) -> list[Any]:
    """Return what a function carries with it: a local one's variables and defaults, or a built-in method's object."""
    if isinstance(function, types.BuiltinMethodType):
        return [] if isinstance(function.__self__, types.ModuleType | type | None) else [function.__self__]
    if not (isinstance(function, types.FunctionType) and "<" in function.__qualname__):
        return []
    cells = []
    for cell in function.__closure__ or ():
        with contextlib.suppress(ValueError):  # The variable has no value yet.
            cells.append(cell.cell_contents)
    return [*cells, *(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values()]


def copy_closures(closures: list[Any], memo: dict[int, Any], copied: Callable[[Any], Any]) -> None:
    """Put in `memo` a twin of each function that carries copies. `deepcopy` would leave it with the originals."""
    local = [each for each in closures if isinstance(each, types.FunctionType)]
    cells: dict[int, tuple[types.CellType, types.CellType]] = {}
    for function in local:  # All twins come first, since they may hold each other.
        own = [cells.setdefault(id(cell), (cell, types.CellType()))[1] for cell in function.__closure__ or ()]
        twin = types.FunctionType(function.__code__, function.__globals__, function.__name__, None, tuple(own))
        twin.__qualname__, twin.__dict__, memo[id(function)] = function.__qualname__, dict(vars(function)), twin
    for method in closures:
        if id(method) not in memo:
            memo[id(method)] = getattr(copied(method.__self__), method.__name__)
    for cell, own_cell in cells.values():
        try:
            content = cell.cell_contents
        except ValueError:
            continue
        own_cell.cell_contents = copied(content)
    for function in local:
        twin = memo[id(function)]
        twin.__defaults__, twin.__kwdefaults__ = copied(function.__defaults__), copied(function.__kwdefaults__)


def same_view(view: NDArray[Any], whole: NDArray[Any], twin: NDArray[Any]) -> NDArray[Any]:
    """Return the array that lies in `twin` as `view` lies in `whole`. Those two have one layout, without gaps."""
    return np.ndarray(view.shape, view.dtype, twin.ravel("K"), view.ctypes.data - whole.ctypes.data, view.strides)


def generator_state(generator: Any) -> Any:
    """Return a generator's state, in a form that `==` compares."""
    if isinstance(generator, random.Random):
        return generator.getstate()
    if isinstance(generator, np.random.Generator) and isinstance(generator.bit_generator, np.random.PCG64):
        return generator.bit_generator.state
    return pickle.dumps(generator)


def independent(generator: Any, seeds: np.random.Generator) -> Any:
    """Return a generator of the same kind whose numbers have nothing to do with `generator`'s."""
    seed = int(seeds.integers(2**32))
    if isinstance(generator, np.random.Generator):
        return np.random.default_rng(seed)
    twin = copy.deepcopy(generator)
    twin.seed(seed)
    return twin
