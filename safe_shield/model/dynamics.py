"""The two kinds of dynamics, formulas and Python callables, behind one interface for the kernels."""

import ctypes
import functools
import threading
from collections.abc import Callable, Sequence
from typing import Any

import cloudpickle
import numpy as np
import sympy
from numpy.typing import ArrayLike, NDArray

from safe_shield.core.arrays import as_floats, as_points, probe_points
from safe_shield.errors import InputError
from safe_shield.model.codegen.compiled import Evaluator, Symbols, compile_function
from safe_shield.model.formulas.affine import split_affine
from safe_shield.native import callbacks

Array = NDArray[np.float64]


class Dynamics:
    """ẋ = f(x) + g(x)u. `drift` and `gain` are f and g in symbols; `unknowns` stand for entries without a formula."""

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

    def raise_pending(self) -> None:
        """Raise what the user's code raised while a kernel ran on this thread."""


class Formulas(Dynamics):
    """Dynamics given as expressions for ẋ."""

    def __init__(self, states: Symbols, inputs: Symbols, rates: Sequence[sympy.Expr]) -> None:
        super().__init__(states, inputs)
        rows = [split_affine(rate, inputs, f"dynamics[{i}]") for i, rate in enumerate(rates)]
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


class Callables(Dynamics):
    """Dynamics given as Python functions of one state.

    A row that is just another state at every probe point, like ṗ = v, is taken as that formula and checked at each
    call. Higher-order barriers and the semi-implicit integrator need such rows.
    """

    def __init__(self, states: Symbols, inputs: Symbols, f: Callable[..., Any], g: Callable[..., Any]) -> None:
        super().__init__(states, inputs)
        self._f, self._g = f, g
        n, m = len(states), len(inputs)
        self.unknowns = tuple(sympy.Symbol(f"field {index}", real=True) for index in range(n + n * m))
        self._kinematic: dict[int, int] = {}
        self._kinematic = self._find_kinematic_rows()
        self.drift = tuple(
            self.states[self._kinematic[i]] if i in self._kinematic else self.unknowns[i] for i in range(n)
        )
        self.gain = tuple(
            (sympy.S.Zero,) * m if i in self._kinematic else self.unknowns[n + i * m : n + (i + 1) * m]
            for i in range(n)
        )
        self._pending: dict[int, BaseException] = {}
        pointer = ctypes.POINTER(ctypes.c_double)
        self._callbacks = (
            ctypes.CFUNCTYPE(None, pointer, pointer, pointer)(self._flow_callback),
            ctypes.CFUNCTYPE(None, pointer, pointer)(self._fields_callback),
        )

    def __reduce__(self) -> tuple[Callable[..., Any], tuple[Any, ...]]:
        return _unpickle_callables, (self.states, self.inputs, cloudpickle.dumps((self._f, self._g)))

    def probes(self) -> tuple[Array, Array]:
        """Return the probe points at which f and g are defined, and their entries there."""
        points, values = [], []
        for point in probe_points(len(self.states)):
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
        return np.reshape(points, (-1, len(self.states))), np.reshape(values, (-1, len(self.unknowns)))

    def _find_kinematic_rows(self) -> dict[int, int]:
        points, values = self.probes()
        n = len(self.states)
        unforced = np.logical_not(values[:, n:].reshape(len(points), n, len(self.inputs)).any(axis=(0, 2)))
        same = (
            (values[:, :n, None] == points[:, None, :]).all(axis=0) & np.reshape(unforced, (n, 1)) & bool(len(points))
        )
        return {int(i): int(j) for i, j in np.argwhere(same) if i != j}

    def _at(self, point: Array) -> Array:
        n, m = len(self.states), len(self.inputs)
        f, g = as_floats(self._f(point.copy()), "f(x)"), as_floats(self._g(point.copy()), "g(x)")
        if f.shape != (n,) or g.shape not in ((n, m), (n,) if m == 1 else None):
            raise InputError(f"f(x) and g(x) must have shapes ({n},) and ({n}, {m}), not {f.shape} and {g.shape}.")
        for i, j in self._kinematic.items():
            if np.isfinite(point).all() and (f[i] != point[j] or g[i].any()):
                raise InputError(
                    f"the rate of {self.states[i]} equalled {self.states[j]} wherever it was probed, and the shield "
                    f"relies on that, but it differs at {point.tolist()}. Keep that row the same at every state."
                )
        return np.concatenate([f, g.ravel()])

    def _fields(self, points: Array) -> Array:
        values = [self._at(point) for point in np.atleast_2d(points)]
        return np.reshape(values, (*points.shape[:-1], len(self.unknowns)))

    def _guarded(self, x: Any) -> Array:
        """Evaluate for a kernel, which sees NaN outside the model's domain, as it does with a formula.

        Any other exception cannot cross compiled code, so it waits, and the kernel sees NaN until it is raised.
        """
        point = np.array(x[: len(self.states)])
        if threading.get_ident() not in self._pending and not callbacks.interrupted() and np.isfinite(point).all():
            try:
                return self._at(point)
            except BaseException as error:
                if isinstance(error, InputError) or not isinstance(error, ArithmeticError | ValueError):
                    self._pending[threading.get_ident()] = error
        return np.full(len(self.unknowns), np.nan)

    def _fields_callback(self, x: Any, out: Any) -> None:
        entries = self._guarded(x)
        ctypes.memmove(out, entries.ctypes.data, entries.nbytes)

    def _flow_callback(self, x: Any, u: Any, out: Any) -> None:
        entries, n = self._guarded(x), len(self.states)
        with np.errstate(all="ignore"):
            rate = entries[:n] + entries[n:].reshape(n, -1) @ u[: len(self.inputs)]
        ctypes.memmove(out, rate.ctypes.data, rate.nbytes)

    def addresses(self) -> tuple[int, int]:
        flow, fields = (ctypes.cast(callback, ctypes.c_void_p).value or 0 for callback in self._callbacks)
        return flow, fields

    def raise_pending(self) -> None:
        if self._pending and (error := self._pending.pop(threading.get_ident(), None)) is not None:
            raise error


def _unpickle_callables(states: Symbols, inputs: Symbols, functions: bytes) -> Callables:
    return Callables(states, inputs, *cloudpickle.loads(functions))
