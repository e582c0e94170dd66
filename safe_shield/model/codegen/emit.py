"""Write sympy expressions as LLVM IR that evaluates them at a point. No name of the user's enters the code."""

import functools
import struct
from collections.abc import Mapping

import sympy

from safe_shield.errors import InputError
from safe_shield.model.formulas.hyperbolic import HYPERBOLIC
from safe_shield.model.formulas.kinks import Angle, Break, Impulse, Lesser, Magnitude, Sign, Whole

LIBM = {
    getattr(sympy, name): name
    for name in ("sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh", "exp", "log")
} | {function: name for name, function in HYPERBOLIC.items()}
_UNARY = [*dict.fromkeys(LIBM.values()), "llvm.sqrt.f64", "llvm.fabs.f64", "llvm.floor.f64"]
_BINARY = ["atan2", "llvm.minimum.f64", "llvm.maximum.f64"]
_PURE = "nounwind willreturn speculatable memory(none)"  # Nothing reads errno. So a loop may be vectorised around them.
DECLARATIONS = "".join(
    [f"declare double @{name}(double) {_PURE}\n" for name in _UNARY]
    + [f"declare double @{name}(double, double) {_PURE}\n" for name in _BINARY]
    + ["declare double @pow(double, double) nobuiltin\n"]  # Or LLVM may call exp2 instead, which rounds differently.
)


def constant(value: float) -> str:
    """Return a double as an exact literal."""
    return "0x" + struct.pack(">d", value).hex().upper()


ZERO, ONE = constant(0.0), constant(1.0)


class Emitter:
    """The body of one function. `places` gives each symbol's argument and its index there."""

    def __init__(self, places: Mapping[sympy.Symbol, tuple[int, int]]) -> None:
        self.places = places
        self.lines: list[str] = []
        self._registers: dict[str, str] = {}
        self._values: dict[sympy.Expr, str] = {}

    def instruction(self, text: str) -> str:
        """Return the register that holds the result of `text`, emitting it only once."""
        if text not in self._registers:
            self._registers[text] = f"%r{len(self._registers)}"
            self.lines.append(f"{self._registers[text]} = {text}")
        return self._registers[text]

    def arithmetic(self, operation: str, left: str, right: str) -> str:
        return self.instruction(f"{operation} double {left}, {right}")

    def multiply(self, left: str, right: str) -> str:
        return self.arithmetic("fmul", left, right)

    def negate(self, value: str) -> str:
        return self.instruction(f"fneg double {value}")

    def function(self, name: str, *arguments: str) -> str:
        return self.instruction(f"call double @{name}({', '.join(f'double {value}' for value in arguments)})")

    def choose(self, comparison: str, left: str, right: str, then: str, otherwise: str) -> str:
        condition = self.arithmetic(f"fcmp {comparison}", left, right)
        return self.instruction(f"select i1 {condition}, double {then}, double {otherwise}")

    def sign(self, value: str) -> str:
        return self.choose("ogt", value, ZERO, ONE, self.choose("olt", value, ZERO, constant(-1.0), value))

    def power(self, base: str, exponent: sympy.Expr) -> str:
        """Return base^exponent for a positive constant exponent."""
        if exponent == 1:
            return base
        if exponent.is_Integer:
            half = self.power(base, exponent // 2)
            square = self.multiply(half, half)
            return self.multiply(square, base) if exponent % 2 else square
        if exponent.is_Rational and exponent.q == 2:
            return self.power(self.function("llvm.sqrt.f64", base), 2 * exponent)
        return self.function("pow", base, constant(float(exponent)))

    def load(self, argument: int, index: int) -> str:
        return self.instruction(f"load double, ptr {self._element(argument, index)}")

    def store(self, value: str, argument: int, index: int) -> None:
        element = self._element(argument, index)
        self.lines.append(f"store double {value}, ptr {element}")

    def _element(self, argument: int, index: int) -> str:
        return self.instruction(f"getelementptr double, ptr %a{argument}, i64 {index}")

    def output(self, expression: sympy.Expr, argument: int, index: int) -> None:
        """Emit the code that stores `expression`."""
        self.store(self.value(expression), argument, index)

    def value(self, expression: sympy.Expr) -> str:
        """Return the register or literal that holds `expression`."""
        if expression not in self._values:
            self._values[expression] = self._evaluate(expression)
        return self._values[expression]

    def _evaluate(self, expression: sympy.Expr) -> str:
        if expression.is_Symbol:
            return self.load(*self.places[expression])
        if expression.is_Atom:
            return constant(float(expression) if expression.is_extended_real else float("nan"))
        if expression.is_Pow and expression.exp.is_Number:
            power = self.power(self.value(expression.base), abs(expression.exp))
            return power if expression.exp > 0 else self.arithmetic("fdiv", ONE, power)
        if isinstance(expression, Break | Impulse):
            return ZERO
        values = [self.value(argument) for argument in expression.args]
        if expression.is_Add or expression.is_Mul:
            return functools.reduce(functools.partial(self.arithmetic, "fadd" if expression.is_Add else "fmul"), values)
        if isinstance(expression, Whole):
            return values[0]
        if isinstance(expression, Sign):
            return self.sign(values[0])
        names = {**LIBM, sympy.Pow: "pow", Angle: "atan2", Magnitude: "llvm.fabs.f64", Lesser: "llvm.minimum.f64"}
        if expression.func not in names:
            raise InputError(f"cannot compile {expression}. Write it with the functions that expressions allow.")
        return self.function(names[expression.func], *values)
