"""Dynamics given as Python functions, which the kernels call back."""

import ctypes
import threading
from collections.abc import Callable
from typing import Any

import cloudpickle
import numpy as np
import sympy

from safe_shield.core.arrays import as_floats, probe_points
from safe_shield.errors import InputError
from safe_shield.model.codegen.compiled import Symbols
from safe_shield.model.dynamics import Array, Dynamics
from safe_shield.native import callbacks

_POINTER = ctypes.POINTER(ctypes.c_double)


class _Called(Dynamics):
    """What both kinds share. `_at` takes `_width` numbers, and returns the values of the `unknowns`.

    A row that is just another state at every probe point, like ṗ = v, is taken as that formula and checked at each
    call. Higher-order barriers and the semi-implicit integrator need such rows.
    """

    def __init__(self, states: Symbols, inputs: Symbols, width: int, count: int) -> None:
        super().__init__(states, inputs)
        self._width, self.unknowns = width, tuple(sympy.Symbol(f"field {index}", real=True) for index in range(count))
        self._kinematic: dict[int, int] = {}
        self._kinematic = self._find_kinematic_rows()
        self._pending: dict[int, BaseException] = {}
        self._flow = ctypes.CFUNCTYPE(None, _POINTER, _POINTER, _POINTER)(self._flow_callback)

    def _at(self, point: Array) -> Array:
        raise NotImplementedError

    def _flow_callback(self, x: Any, u: Any, out: Any) -> None:
        raise NotImplementedError

    def probes(self) -> tuple[Array, Array]:
        """Return the probe points at which the functions are defined, and their values there."""
        points, values = [], []
        for point in probe_points(self._width):
            try:
                with np.errstate(all="ignore"):
                    entries = self._at(point)
            except InputError:
                raise
            except (ArithmeticError, LookupError, ValueError):  # The point lies outside the model's domain.
                continue
            if np.isfinite(entries).all():
                points.append(point)
                values.append(entries)
        return np.reshape(points, (-1, self._width)), np.reshape(values, (-1, len(self.unknowns)))

    def _find_kinematic_rows(self) -> dict[int, int]:
        points, values = self.probes()
        n = len(self.states)
        gains = values[:, n:].reshape(len(points), n, len(self.unknowns) // n - 1)
        same = (values[:, :n, None] == points[:, None, :n]).all(axis=0) & ~np.reshape(gains.any(axis=(0, 2)), (n, 1))
        return {int(i): int(j) for i, j in np.argwhere(same & bool(len(points))) if i != j}

    def _require_kinematic(self, point: Array, rates: Array, gains: Array | None) -> None:
        for i, j in self._kinematic.items():
            if np.isfinite(point).all() and (rates[i] != point[j] or (gains is not None and gains[i].any())):
                raise InputError(
                    f"the rate of {self.states[i]} equalled {self.states[j]} wherever it was probed, and the shield "
                    f"relies on that, but it differs at {point.tolist()}. Keep that row the same at every state."
                )

    def _each(self, points: Array) -> Array:
        values = [self._at(point) for point in np.atleast_2d(points)]
        return np.reshape(values, (*points.shape[:-1], len(self.unknowns)))

    def _guarded(self, numbers: list[float]) -> Array:
        """Evaluate for a kernel, which sees NaN outside the model's domain, as it does with a formula.

        Any other exception cannot cross compiled code, so it waits, and the kernel sees NaN until it is raised.
        """
        point = np.array(numbers)
        if threading.get_ident() not in self._pending and not callbacks.interrupted() and np.isfinite(point).all():
            try:
                return self._at(point)
            except BaseException as error:
                if isinstance(error, InputError) or not isinstance(error, ArithmeticError | ValueError):
                    self._pending[threading.get_ident()] = error
        return np.full(len(self.unknowns), np.nan)

    def raise_pending(self) -> None:
        if self._pending and (error := self._pending.pop(threading.get_ident(), None)) is not None:
            raise error


class Callables(_Called):
    """f(x) and g(x)."""

    def __init__(self, states: Symbols, inputs: Symbols, f: Callable[..., Any], g: Callable[..., Any]) -> None:
        self._f, self._g, n, m = f, g, len(states), len(inputs)
        super().__init__(states, inputs, n, n + n * m)
        self.drift = tuple(
            self.states[self._kinematic[i]] if i in self._kinematic else self.unknowns[i] for i in range(n)
        )
        self.gain = tuple(
            (sympy.S.Zero,) * m if i in self._kinematic else self.unknowns[n + i * m : n + (i + 1) * m]
            for i in range(n)
        )
        self._both = ctypes.CFUNCTYPE(None, _POINTER, _POINTER)(self._fields_callback)

    def __reduce__(self) -> tuple[Callable[..., Any], tuple[Any, ...]]:
        return _unpickled, (self.states, self.inputs, cloudpickle.dumps((self._f, self._g)))

    def _at(self, point: Array) -> Array:
        n, m = len(self.states), len(self.inputs)
        f, g = as_floats(self._f(point.copy()), "f(x)"), as_floats(self._g(point.copy()), "g(x)")
        if f.shape != (n,) or g.shape not in ((n, m), (n,) if m == 1 else None):
            raise InputError(f"f(x) and g(x) must have shapes ({n},) and ({n}, {m}), not {f.shape} and {g.shape}.")
        self._require_kinematic(point, f, g)
        return np.concatenate([f, g.ravel()])

    def _fields(self, points: Array) -> Array:
        return self._each(points)

    def rate(self, points: Array) -> Array:
        f, g = self.fields(points[..., : self._width])
        return f + np.einsum("...ij,...j", g, points[..., self._width :])

    def _fields_callback(self, x: Any, out: Any) -> None:
        entries = self._guarded(x[: self._width])
        ctypes.memmove(out, entries.ctypes.data, entries.nbytes)

    def _flow_callback(self, x: Any, u: Any, out: Any) -> None:
        entries, n = self._guarded(x[: self._width]), len(self.states)
        with np.errstate(all="ignore"):
            rate = entries[:n] + entries[n:].reshape(n, -1) @ u[: len(self.inputs)]
        ctypes.memmove(out, rate.ctypes.data, rate.nbytes)

    def addresses(self) -> tuple[int, int]:
        return _address(self._flow), _address(self._both)


class Function(_Called):
    """ẋ as one function of the state and the input."""

    def __init__(self, states: Symbols, inputs: Symbols, function: Callable[..., Any]) -> None:
        self._function = function
        super().__init__(states, inputs, len(states) + len(inputs), len(states))

    def __reduce__(self) -> tuple[Callable[..., Any], tuple[Any, ...]]:
        return _unpickled, (self.states, self.inputs, cloudpickle.dumps((self._function,)))

    @property
    def rates(self) -> list[sympy.Expr]:
        return [self.states[self._kinematic[i]] if i in self._kinematic else x for i, x in enumerate(self.unknowns)]

    def _at(self, point: Array) -> Array:
        n = len(self.states)
        rate = as_floats(self._function(point[:n].copy(), point[n:].copy()), "rate(x, u)")
        if rate.shape != (n,):
            raise InputError(f"rate(x, u) must have shape ({n},), not {rate.shape}.")
        self._require_kinematic(point, rate, None)
        return rate

    def rate(self, points: Array) -> Array:
        return self._each(points)

    def _flow_callback(self, x: Any, u: Any, out: Any) -> None:
        rate = self._guarded(x[: len(self.states)] + u[: len(self.inputs)])
        ctypes.memmove(out, rate.ctypes.data, rate.nbytes)

    def addresses(self) -> tuple[int, int]:
        return _address(self._flow), self._no_fields()


def _address(callback: Any) -> int:
    return ctypes.cast(callback, ctypes.c_void_p).value or 0


def _unpickled(states: Symbols, inputs: Symbols, pickled: bytes) -> Dynamics:
    functions = cloudpickle.loads(pickled)
    return (Callables if len(functions) == 2 else Function)(states, inputs, *functions)
