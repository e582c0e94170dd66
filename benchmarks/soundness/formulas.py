"""Evaluate formulas without the product: Python's parser reads them, and a register machine runs them."""

# ruff: noqa: E701

import ast
import functools
import math
from collections.abc import Mapping, Sequence

import numba
import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
# Without reference counts, a call costs a few nanoseconds. In return, a kernel cannot allocate.
kernel = numba.njit(cache=True, error_model="numpy", _nrt=False)

OPERATIONS = ["Add", "Sub", "Mult", "Div", "Pow", "min", "max", "atan2", "abs", "sign", "sqrt", "sin", "cos", "tan"]
OPERATIONS += ["asin", "acos", "atan", "sinh", "cosh", "tanh", "exp", "log"]
# The names under which `shield.chains` prints these functions.
ALIASES = {"magnitude": "abs", "lesser": "min", "angle": "atan2"}


@kernel
def run(code: NDArray[np.int64], registers: Array) -> None:
    """Execute each row of `code`: an index into OPERATIONS, two operands, and the register for the result."""
    for row in range(len(code)):
        operation, a, b = code[row, 0], registers[np.uint64(code[row, 1])], registers[np.uint64(code[row, 2])]
        # fmt: off
        if operation == 0: value = a + b
        elif operation == 1: value = a - b
        elif operation == 2: value = a * b
        elif operation == 3: value = a / b
        elif operation == 4: value = a * a if b == 2 else a**b
        elif operation == 5: value = np.minimum(a, b)
        elif operation == 6: value = np.maximum(a, b)
        elif operation == 7: value = math.atan2(a, b)
        elif operation == 8: value = abs(a)
        elif operation == 9: value = np.sign(a)
        elif operation == 10: value = np.sqrt(a)
        elif operation == 11: value = math.sin(a)
        elif operation == 12: value = math.cos(a)
        elif operation == 13: value = math.tan(a)
        elif operation == 14: value = math.asin(a)
        elif operation == 15: value = math.acos(a)
        elif operation == 16: value = math.atan(a)
        elif operation == 17: value = math.sinh(a)
        elif operation == 18: value = math.cosh(a)
        elif operation == 19: value = math.tanh(a)
        elif operation == 20: value = math.exp(a)
        else: value = np.log(a)
        # fmt: on
        registers[np.uint64(code[row, 3])] = value


@kernel
def _run_rows(code: NDArray[np.int64], registers: Array, outputs: NDArray[np.int64], points: Array, out: Array) -> None:
    for row in range(len(points)):
        for i in range(points.shape[1]):
            registers[i] = points[row, i]
        run(code, registers)
        for i in range(len(outputs)):
            out[row, i] = registers[outputs[i]]


class Formulas:
    """Formulas in `names`, which fill the first registers. `surfaces` are zero where one of them jumps or kinks."""

    def __init__(self, texts: Sequence[str], names: Sequence[str], parameters: Mapping[str, str] | None = None) -> None:
        self.surfaces: list[str] = []
        self._definitions = {"pi": repr(math.pi), "E": repr(math.e), **(parameters or {})}
        self._places: dict[object, int] = {name: i for i, name in enumerate(names)}
        outputs = np.array([self._read(text) for text in texts], dtype=np.int64)
        code = [(*key, place) for key, place in self._places.items() if isinstance(key, tuple)]
        registers = np.array([key if isinstance(key, float) else 0.0 for key in self._places])
        self.program = (np.array(code, dtype=np.int64).reshape(-1, 4), registers, outputs)

    def __call__(self, points: Array) -> Array:
        """Return the values, (N, formulas), at points (N, names)."""
        values = np.empty((len(points), len(self.program[2])))
        _run_rows(*self.program, np.ascontiguousarray(points, dtype=float), values)
        return values

    def gradients(self, points: Array) -> Array:
        """Return forward differences, (N, formulas, names)."""
        values, nudge = self(points), 1e-7
        return np.stack([self(points + step) - values for step in nudge * np.eye(points.shape[1])], axis=2) / nudge

    def _read(self, text: str) -> int:
        return self._visit(ast.parse(text.replace("^", "**"), mode="eval").body)

    def _place(self, key: object) -> int:
        return self._places.setdefault(key, len(self._places))

    def _apply(self, name: str, a: int, b: int = 0) -> int:
        return self._place((OPERATIONS.index(name), a, b))

    def _visit(self, node: ast.expr) -> int:
        match node:
            case ast.Constant(value):
                return self._place(float(value))
            case ast.Name(name):
                return self._places[name] if name in self._places else self._read(self._definitions[name])
            case ast.UnaryOp(ast.USub(), operand):
                return self._apply("Sub", self._place(0.0), self._visit(operand))
            case ast.BinOp(left, operator, right):
                return self._apply(type(operator).__name__, self._visit(left), self._visit(right))
            case ast.Call(ast.Name("Impulse")):  # The slope of a jump, which is zero at any one point.
                return self._place(0.0)
            case ast.Call(ast.Name("Whole"), [argument]):
                return self._visit(argument)
            case ast.Call(ast.Name(name), arguments):
                name, places = ALIASES.get(name.lower(), name.lower()), [self._visit(each) for each in arguments]
                if name in ("min", "max"):
                    self.surfaces.append(f"{ast.unparse(arguments[0])} - ({ast.unparse(arguments[1])})")
                    return functools.reduce(functools.partial(self._apply, name), places)
                if name in ("abs", "sign", "atan2"):
                    self.surfaces.append(ast.unparse(arguments[0]))
                return self._apply(name, *places)
        raise ValueError(f"The judge cannot read {ast.unparse(node)}.")
