"""Write sympy expressions as LLVM IR that bounds them over a box, by interval arithmetic.

Arrays hold a (low, high) pair for each entry. A bound that cannot be given, as outside a function's domain, is NaN,
and every operation passes a NaN on.
"""

import functools
import math
from collections.abc import Mapping
from typing import NamedTuple

import sympy

from safe_shield.model.codegen.emit import LIBM, ONE, ZERO, Emitter, constant
from safe_shield.model.formulas.kinks import Angle, Break, Impulse, Lesser, Magnitude, Sign, Whole


class Interval(NamedTuple):
    """The registers of two bounds."""

    low: str
    high: str


_EVERYTHING = Interval(constant(-math.inf), constant(math.inf))
_NAN = constant(math.nan)
_POSITIVE = (0.0, math.inf)
_DOMAINS = {"log": _POSITIVE, "asin": (-1.0, 1.0), "acos": (-1.0, 1.0)}


class IntervalEmitter(Emitter):
    """An emitter whose inputs and outputs are intervals."""

    def __init__(self, places: Mapping[sympy.Symbol, tuple[int, int]]) -> None:
        super().__init__(places)
        self._bounds: dict[sympy.Expr, Interval] = {}

    def output(self, expression: sympy.Expr, argument: int, index: int) -> None:
        for side, bound in enumerate(self._bound(expression)):
            self.store(bound, argument, 2 * index + side)

    def _bound(self, expression: sympy.Expr) -> Interval:
        if expression not in self._bounds:
            self._bounds[expression] = self._enclose(expression)
        return self._bounds[expression]

    def _enclose(self, expression: sympy.Expr) -> Interval:
        if expression.is_Symbol:
            argument, index = self.places[expression]
            return Interval(self.load(argument, 2 * index), self.load(argument, 2 * index + 1))
        if not expression.free_symbols:
            return Interval(self.value(expression), self.value(expression))
        if expression.is_Pow:
            return self._power(*expression.args)
        if expression.is_Mul:
            scale, rest = expression.as_coeff_Mul()
            product = functools.reduce(self._product, map(self._bound, sympy.Mul.make_args(rest)))
            low, high = (self.multiply(self.value(scale), bound) for bound in product)
            return Interval(low, high) if scale > 0 else Interval(high, low)
        parts = [self._bound(argument) for argument in expression.args]
        if expression.is_Add:
            add = functools.partial(self.arithmetic, "fadd")
            return Interval(*(functools.reduce(add, side) for side in zip(*parts, strict=True)))
        if isinstance(expression, Lesser):
            return Interval(*(self._least(*side) for side in zip(*parts, strict=True)))
        if isinstance(expression, Angle):
            return self._angle(*parts)
        return self._unary(expression.func, parts[0])

    def _unary(self, function: type, x: Interval) -> Interval:
        if function is Magnitude:
            return self._magnitude(x)
        if function is Sign:
            return Interval(*map(self.sign, x))
        if function is Whole:
            return x
        if function in (Break, Impulse):
            spike = _EVERYTHING if function is Break else Interval(ZERO, _EVERYTHING.high)
            return self._if_holds_zero(x, spike, Interval(ZERO, ZERO))
        name = LIBM[function]
        if name in _DOMAINS:
            x = self._within(x, *_DOMAINS[name])
        ends = self._mapped(name, self._magnitude(x) if name == "cosh" else x)
        if name == "acos":
            return Interval(ends.high, ends.low)
        if name == "tan":
            ends = self._hull(list(ends))  # Where one end is unknown, a pole may lie between them.
            return Interval(
                *(self._if_meets(x, math.pi / 2, math.pi, *pair) for pair in zip(_EVERYTHING, ends, strict=True))
            )
        if name in ("sin", "cos"):
            crest = math.pi / 2 if name == "sin" else 0.0
            return Interval(
                self._if_meets(x, crest + math.pi, math.tau, constant(-1.0), self._least(*ends)),
                self._if_meets(x, crest, math.tau, ONE, self._greatest(*ends)),
            )
        return ends

    def _power(self, base: sympy.Expr, exponent: sympy.Expr) -> Interval:
        x = self._bound(base) if exponent.is_Integer else self._within(self._bound(base), *_POSITIVE)
        if not exponent.is_Number:
            return self._mapped("exp", self._product(self._bound(exponent), self._mapped("log", x)))
        if exponent.is_even:
            x = self._magnitude(x)
        elif not exponent.is_Integer:  # C's pow takes −∞ for +∞, and its sqrt keeps the sign of −0.
            x = Interval(self.choose("oge", x.low, ZERO, self.function("llvm.fabs.f64", x.low), _NAN), x.high)
        power = Interval(*(self.power(bound, abs(exponent)) for bound in x))
        if exponent > 0:
            return power
        inverse = Interval(self.arithmetic("fdiv", ONE, power.high), self.arithmetic("fdiv", ONE, power.low))
        return self._if_holds_zero(power, _EVERYTHING, inverse) if exponent.is_odd else inverse

    def _angle(self, y: Interval, x: Interval) -> Interval:
        corners = self._hull([self.function("atan2", up, across) for up in y for across in x])
        circle = Interval(constant(-math.pi), constant(math.pi))
        near_cut = (self.choose("ole", self._least(*x), ZERO, *pair) for pair in zip(circle, corners, strict=True))
        return self._if_holds_zero(y, Interval(*near_cut), corners)

    def _within(self, x: Interval, low: float, high: float) -> Interval:
        """Return the argument of a function whose domain is from `low` to `high`."""
        return x

    def _mapped(self, name: str, x: Interval) -> Interval:
        return Interval(*(self.function(name, bound) for bound in x))

    def _product(self, x: Interval, y: Interval) -> Interval:
        return self._hull([self.multiply(left, right) for left in x for right in y])

    def _magnitude(self, x: Interval) -> Interval:
        nearest = self._greatest(self._greatest(x.low, self.negate(x.high)), ZERO)
        return Interval(nearest, self._greatest(self.negate(x.low), x.high))

    def _hull(self, values: list[str]) -> Interval:
        return Interval(functools.reduce(self._least, values), functools.reduce(self._greatest, values))

    def _least(self, left: str, right: str) -> str:
        return self.function("llvm.minimum.f64", left, right)

    def _greatest(self, left: str, right: str) -> str:
        return self.function("llvm.maximum.f64", left, right)

    def _if_holds_zero(self, x: Interval, then: Interval, otherwise: Interval) -> Interval:
        """Return NaN where x has one, since a bounded function of `then` would hide it."""
        gap = self._magnitude(x).low
        clear = (self.choose("ogt", gap, ZERO, bound, _NAN) for bound in otherwise)
        return Interval(*(self.choose("ole", gap, ZERO, *pair) for pair in zip(then, clear, strict=True)))

    def _if_meets(self, x: Interval, phase: float, period: float, then: str, otherwise: str) -> str:
        """Return `then` if x holds a point phase + k·period."""
        first, last = (
            self.arithmetic("fdiv", self.arithmetic("fsub", bound, constant(phase)), constant(period)) for bound in x
        )
        return self.choose("oge", self.function("llvm.floor.f64", last), first, then, otherwise)


class DomainEmitter(IntervalEmitter):
    """Bounds over the part of a box in which the expressions are defined, as for sqrt(h) beside an empty tank."""

    def _within(self, x: Interval, low: float, high: float) -> Interval:
        return Interval(*(self._least(self._greatest(bound, constant(low)), constant(high)) for bound in x))
