"""Formulas over the names that a step offers: the numbers of its observation and `info`, its reward, and joints."""

import ctypes
import numbers
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import sympy

from safe_shield.core.names import listed, suggestion
from safe_shield.errors import InputError
from safe_shield.filters.lookahead.spaces import PLACE, Observations, Vector
from safe_shield.model.codegen.compiled import compile_function
from safe_shield.model.formulas.expressions import Parser
from safe_shield.model.formulas.grammar import function_named
from safe_shield.model.formulas.tokens import tokenize

_INDEXED = re.compile(r"(obs|qpos|qvel)(0|[1-9][0-9]*)")
_FUNCTION = ctypes.PYFUNCTYPE(None, *[ctypes.c_void_p] * 3)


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
        observed: dict[sympy.Symbol, int] = {}
        others: list[sympy.Symbol] = []
        self._joints: list[tuple[int, str, int]] = []
        self.reported: list[tuple[int, str]] = []
        for symbol in symbols:
            match = _INDEXED.fullmatch(name := str(symbol))
            array, index = (match[1], int(match[2])) if match else ("", 0)
            joints = getattr(getattr(env, "data", None), array, None) if array.startswith("q") else None
            if name in observations.ambiguous:
                raise InputError(f"{where}: two keys of the observation give the name {name}. Use obs0, obs1, ...")
            if name.startswith(PLACE):
                observed[symbol] = int(name.removeprefix(PLACE))
            elif name in observations.keyed:
                observed[symbol] = observations.keyed[name]
            elif array != "obs" and joints is None:
                self.reported.append((len(others), name))
                others.append(symbol)
            elif index >= (size := observations.size if joints is None else len(joints)):
                raise InputError(f"{where}: there is no {name}. This environment has {array}0 to {array}{size - 1}.")
            elif joints is None:
                observed[symbol] = index
            else:
                self._joints.append((len(others), array, index))
                others.append(symbol)
        self._places, self._observed = np.array(list(observed.values()), np.intp), np.zeros(len(observed))
        self._others = (ctypes.c_double * len(others))()
        self._outputs = (ctypes.c_double * len(expressions))()
        self._function = _FUNCTION(compile_function([list(observed), others], [expressions]))
        self._addresses = self._observed.ctypes.data, ctypes.addressof(self._others), ctypes.addressof(self._outputs)

    def __call__(self, env: Any, flat: Vector, info: dict[str, Any], reward: Any = None) -> list[float]:
        others = self._others
        if len(self._places):
            self._observed[:] = flat[self._places]
        for slot, array, index in self._joints:
            others[slot] = getattr(env.data, array)[index]
        for slot, name in self.reported:
            try:
                others[slot] = reward if name == "reward" else info[name]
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
