"""The interface through which the kernels reach dynamics, and dynamics given as formulas."""

import functools
from collections.abc import Sequence

import numpy as np
import sympy
from numpy.typing import ArrayLike, NDArray

from safe_shield.core.arrays import as_points
from safe_shield.model.codegen.compiled import Evaluator, Symbols, compile_function
from safe_shield.model.formulas.affine import split_affine
from safe_shield.moved import forwarder

__getattr__ = forwarder(__name__)
Array = NDArray[np.float64]


class Dynamics:
    """ẋ in symbols, with `unknowns` for what has no formula. If it is f(x) + g(x)u, it has `drift` and `gain`."""

    drift: tuple[sympy.Expr, ...]
    gain: tuple[tuple[sympy.Expr, ...], ...]
    unknowns: tuple[sympy.Symbol, ...] = ()

    def __init__(self, states: Symbols, inputs: Symbols) -> None:
        self.states, self.inputs = tuple(states), tuple(inputs)

    @property
    def rates(self) -> list[sympy.Expr]:
        """ẋ in symbols."""
        return [
            sympy.Add(drift, *(entry * u for entry, u in zip(row, self.inputs, strict=True)))
            for drift, row in zip(self.drift, self.gain, strict=True)
        ]

    def rate(self, points: Array) -> Array:
        """Return ẋ at one state followed by its input, or at a batch."""
        raise NotImplementedError

    def fields(self, state: ArrayLike) -> tuple[Array, Array]:
        """Return f and g at one state or a batch."""
        values = self._fields(as_points(state, len(self.states), "state"))
        n = len(self.states)
        return values[..., :n], values[..., n:].reshape(*values.shape[:-1], n, len(self.inputs))

    def _fields(self, points: Array) -> Array:
        raise NotImplementedError

    def addresses(self) -> tuple[int, int]:
        """Return the C functions flow(x, u, ẋ) and fields(x, out); `out` is f, then g row by row."""
        raise NotImplementedError

    def _no_fields(self) -> int:
        """Return the second of those for dynamics that are not affine. It writes nothing."""
        return compile_function([self.states], [[]])

    def raise_pending(self) -> None:
        """Raise what the user's code raised while a kernel ran on this thread."""


class Rates(Dynamics):
    """Dynamics given as expressions for ẋ."""

    def __init__(self, states: Symbols, inputs: Symbols, rates: Sequence[sympy.Expr]) -> None:
        super().__init__(states, inputs)
        self._read(rates)

    def _read(self, rates: Sequence[sympy.Expr]) -> None:
        self._rates = tuple(rates)

    @property
    def rates(self) -> list[sympy.Expr]:
        return list(self._rates)

    @functools.cached_property
    def _rate_evaluator(self) -> Evaluator:
        return Evaluator([*self.states, *self.inputs], self.rates)

    def rate(self, points: Array) -> Array:
        return self._rate_evaluator(points)

    def addresses(self) -> tuple[int, int]:
        return compile_function([self.states, self.inputs], [self.rates]), self._no_fields()


class Formulas(Rates):
    """Those that are affine in the inputs."""

    rates = Dynamics.rates  # From f and g, so that both give the same numbers.

    def _read(self, rates: Sequence[sympy.Expr]) -> None:
        rows = [split_affine(rate, self.inputs, f"dynamics[{i}]") for i, rate in enumerate(rates)]
        self.drift, self.gain = tuple(drift for drift, _ in rows), tuple(gain for _, gain in rows)

    @property
    def _entries(self) -> list[sympy.Expr]:
        return [*self.drift, *(entry for row in self.gain for entry in row)]

    @functools.cached_property
    def _evaluator(self) -> Evaluator:
        return Evaluator(self.states, self._entries)

    def _fields(self, points: Array) -> Array:
        return self._evaluator(points)

    def addresses(self) -> tuple[int, int]:
        flow = compile_function([self.states, self.inputs], [self.rates])
        return flow, compile_function([self.states], [self._entries])
