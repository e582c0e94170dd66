"""Compile a model's expressions into C functions, which the kernels call by address.

They go straight to llvmlite, numba's code generator. That takes milliseconds, and grows linearly with the model.
"""

import ctypes
from collections.abc import Sequence

import numpy as np
import sympy
from numpy.typing import ArrayLike, NDArray

from safe_shield.core.arrays import as_points
from safe_shield.model.codegen.emit import DECLARATIONS, Emitter
from safe_shield.model.codegen.intervals import DomainEmitter, IntervalEmitter
from safe_shield.model.formulas.kinks import lowered
from safe_shield.native.machine import SOURCES, assemble, fingerprint, link

Symbols = Sequence[sympy.Symbol]
Expressions = Sequence[sympy.Expr]

_PIECE_LINES = 600  # LLVM's time grows faster than a function's length, so a long function is cut into pieces.
LONGEST_KEPT = 100_000  # Characters of IR. A longer function is not worth compiling into a vectorised loop.
_LOOP = """
define void @NAME_rows(i64 %count, ptr %inputs, ptr %outputs) nounwind {{
entry:
  br label %test
test:
  %row = phi i64 [0, %entry], [%next, %body]
  %more = icmp slt i64 %row, %count
  br i1 %more, label %body, label %done
body:
  %input = getelementptr [{} x double], ptr %inputs, i64 %row
  %output = getelementptr [{} x double], ptr %outputs, i64 %row
  call void @NAME(ptr %input, ptr %output)
  %next = add i64 %row, 1
  br label %test
done:
  ret void
}}
"""


def compile_function(
    inputs: Sequence[Symbols], outputs: Sequence[Expressions], *, intervals: bool = False, where_defined: bool = False
) -> int:
    """Return the address of a function that takes one array for each list of inputs, then of outputs.

    With `intervals` it bounds the outputs over a box, or with `where_defined` over the part that is in their domain.
    """
    emitter = (DomainEmitter if where_defined else IntervalEmitter) if intervals else Emitter
    return _link(_function(inputs, outputs, emitter))


class Evaluator:
    """Compiled expressions: maps points of shape (n,) or (N, n) to values of shape (k,) or (N, k)."""

    def __init__(self, symbols: Symbols, expressions: Expressions) -> None:
        self._symbols, self._expressions = tuple(symbols), tuple(expressions)
        ir = _function([symbols], [expressions], Emitter) + _LOOP.format(len(symbols), len(expressions))
        self._rows = ctypes.CFUNCTYPE(None, ctypes.c_int64, ctypes.c_void_p, ctypes.c_void_p)(_link(ir, "_rows"))

    def __call__(self, points: ArrayLike) -> NDArray[np.float64]:
        inputs = as_points(points, len(self._symbols), "state")
        outputs = np.empty((*inputs.shape[:-1], len(self._expressions)))
        self._rows(len(inputs) if inputs.ndim == 2 else 1, inputs.ctypes.data, outputs.ctypes.data)
        return outputs

    def __reduce__(self) -> tuple[type, tuple[Symbols, Expressions]]:
        return Evaluator, (self._symbols, self._expressions)


def _function(inputs: Sequence[Symbols], outputs: Sequence[Expressions], emitter: type[Emitter]) -> str:
    places = {symbol: (argument, i) for argument, symbols in enumerate(inputs) for i, symbol in enumerate(symbols)}
    pieces = [emitter(places)]
    for argument, expressions in enumerate(outputs, start=len(inputs)):
        for index, expression in enumerate(expressions):
            if len(pieces[-1].lines) > _PIECE_LINES:
                pieces.append(emitter(places))
            pieces[-1].output(lowered(expression), argument, index)
    arguments = ", ".join(f"ptr %a{argument}" for argument in range(len(inputs) + len(outputs)))

    def define(name: str, lines: list[str]) -> str:
        return "\n".join([f"define void @{name}({arguments}) nounwind {{", *lines, "ret void\n}\n"])

    *earlier, last = pieces
    calls = [f"call void @NAME_{number}({arguments})" for number in range(len(earlier))]
    parts = [define(f"NAME_{number}", piece.lines) for number, piece in enumerate(earlier)]
    return "".join([DECLARATIONS, *parts, define("NAME", calls + last.lines)])


def _link(ir: str, suffix: str = "") -> int:
    key = fingerprint(ir)
    named = ir.replace("@NAME", f"@m{key}")
    address = link(key, f"m{key}{suffix}", lambda: assemble(named))
    if not suffix and len(ir) < LONGEST_KEPT:
        SOURCES[address] = f"m{key}", named
    return address
