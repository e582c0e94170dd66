"""What an environment uses outside its own attributes. A copy shares that with it, and so must not change it."""

import collections
import contextlib
import copy
import pickle
import random
import sys
import types
from typing import Any, Self

import numpy as np

from safe_shield.filters.lookahead.simulators.layers import GENERATORS, generator_state

_DATA = (list, dict, set, collections.deque, np.ndarray, int, float)


class Surroundings:
    """Watches global generators, and the class attributes and globals of some layers. It puts the generators back."""

    def __init__(self, layers: list[Any]) -> None:
        self._places: dict[str, tuple[Any, str]] = {}
        for kind in (base for layer in layers for base in type(layer).__mro__):
            if kind.__module__.partition(".")[0] not in ("gymnasium", "builtins", "typing", "abc"):
                for name, value in vars(kind).items():
                    self._places[f"{kind.__name__}.{name}"] = vars(kind), name
                    if isinstance(value, types.FunctionType):
                        self._places |= {used: (value.__globals__, used) for used in value.__code__.co_names}
        self._generators: list[Any] = [value for value in self._values().values() if isinstance(value, GENERATORS)]
        self._generators += [vars(random)["_inst"], vars(np.random.mtrand)["_rand"]]
        self._torch = sys.modules.get("torch")

    def _values(self) -> dict[str, Any]:
        return {label: table.get(name) for label, (table, name) in self._places.items() if not name.startswith("__")}

    def _data(self) -> dict[str, bytes]:
        found = {}
        for label, value in self._values().items():
            if isinstance(value, _DATA):
                with contextlib.suppress(Exception):  # What cannot be compared is left to the test of each step.
                    found[label] = pickle.dumps(value)
        return found

    def _states(self) -> list[Any]:
        return [*map(generator_state, self._generators), self._torch and self._torch.get_rng_state().tolist()]

    def __enter__(self) -> Self:
        self._before, self._mark = self._data(), self._states()
        self._saved = list(map(copy.deepcopy, self._generators))
        self._torch_state = self._torch and self._torch.get_rng_state()
        return self

    def __exit__(self, *_: object) -> None:
        for generator, saved in zip(self._generators, self._saved, strict=True):
            if isinstance(generator, np.random.Generator):
                generator.bit_generator.state = saved.bit_generator.state
            else:
                generator.__setstate__(saved.__getstate__())
        if self._torch:
            self._torch.set_rng_state(self._torch_state)

    def drew(self) -> bool:
        """Return whether a generator was used since the last call."""
        before, self._mark = self._mark, self._states()
        return before != self._mark

    def changed(self) -> str | None:
        """Return the name of something else that has changed."""
        return next((label for label, data in self._data().items() if self._before.get(label) != data), None)
