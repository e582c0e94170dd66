"""Formulas over the names that a step offers: the observation's numbers, those in `info`, the reward, MuJoCo's joints."""

import ctypes
import numbers
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import sympy

from safe_shield.core.names import listed, suggestion
from safe_shield.errors import InputError
from safe_shield.filters.lookahead.spaces import Observations, Vector
from safe_shield.model.codegen.compiled import compile_function
from safe_shield.model.formulas.expressions import Parser
from safe_shield.model.formulas.grammar import function_named
from safe_shield.model.formulas.tokens import tokenize

_INDEXED = re.compile(r"(obs|qpos|qvel)(0|[1-9][0-9]*)")
_FUNCTION = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_void_p)


class MissingNumberError(InputError):
    """A formula uses a name that this step's `info` does not have."""


def parse_formulas(texts: Sequence[str], where: str, *, inequality: bool) -> list[sympy.Expr]:
    """Read formulas in which any name is allowed. What the names mean is settled when there is an environment."""
    words = {token.text for text in texts for token in tokenize(text) if token.kind == "name"}
    names = {word for word in words if function_named(word) is None and word not in ("pi", "π")}
    parser = Parser({name: sympy.Symbol(name, real=True) for name in sorted(names)})
    return parser.parse_list(texts, where, inequality=inequality)


class Formulas:
    """Compiled formulas, called with an unwrapped environment and a step's flat observation, `info` and reward."""

    def __init__(self, expressions: Sequence[sympy.Expr], where: str, observations: Observations, env: Any) -> None:
        symbols = sorted(set().union(*(expression.free_symbols for expression in expressions)), key=str)
        self._where, self._observations = where, observations
        self._observed: list[tuple[int, int]] = []
        self._joints: list[tuple[int, str, int]] = []
        self.reported: list[tuple[int, str]] = []
        for slot, name in enumerate(map(str, symbols)):
            match = _INDEXED.fullmatch(name)
            array, index = (match[1], int(match[2])) if match else ("", 0)
            joints = getattr(getattr(env, "data", None), array, None) if array.startswith("q") else None
            if name in observations.keyed:
                self._observed.append((slot, observations.keyed[name]))
            elif array != "obs" and joints is None:
                self.reported.append((slot, name))
            elif index >= (size := observations.size if joints is None else len(joints)):
                raise InputError(f"{where}: there is no {name}. This environment has {array}0 to {array}{size - 1}.")
            elif joints is None:
                self._observed.append((slot, index))
            else:
                self._joints.append((slot, array, index))
        self._inputs = (ctypes.c_double * max(len(symbols), 1))()
        self._outputs = (ctypes.c_double * len(expressions))()
        self._function = _FUNCTION(compile_function([symbols], [expressions]))
        self._addresses = ctypes.addressof(self._inputs), ctypes.addressof(self._outputs)

    def __call__(self, env: Any, flat: Vector, info: dict[str, Any], reward: Any = None) -> list[float]:
        inputs = self._inputs
        for slot, index in self._observed:
            inputs[slot] = flat[index]
        for slot, array, index in self._joints:
            inputs[slot] = getattr(env.data, array)[index]
        for slot, name in self.reported:
            try:
                inputs[slot] = reward if name == "reward" else info[name]
            except (KeyError, TypeError):
                raise self._missing(name, info) from None
        self._function(*self._addresses)
        return self._outputs[:]

    def _missing(self, name: str, info: dict[str, Any]) -> InputError:
        reported = [key for key, value in info.items() if isinstance(value, numbers.Real | np.bool_)]
        names = [f"obs0 to obs{self._observations.size - 1}", *self._observations.keyed, "reward", *map(str, reported)]
        return MissingNumberError(
            f"{self._where}: {name!r} is not a number in the step's info.{suggestion(name, names[1:])} The names here "
            f"are {listed(names)}."
        )
