"""Real-valued stand-ins for sympy's non-smooth functions, and differentiation through them.

sympy's own `Abs`, `Min` and `Max` allow complex arguments and compare them pairwise, which is slow and leaves terms in
a derivative that cannot be compiled. They do so again whenever they are rebuilt or unpickled. So formulas hold the
subclasses here, which print alike and stay as written, and `lowered` turns those into the stand-ins.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import sympy

MOST_BRANCHES = 64  # A sum of kinks has exponentially many.


class Abs(sympy.Abs):
    """The absolute value, as written."""

    @classmethod
    def eval(cls, argument: sympy.Expr) -> sympy.Expr | None:
        return abs(argument) if argument.is_number else None


class _Uncompared:
    def __new__(cls, *arguments: Any, **_: Any) -> Any:
        original = getattr(sympy, cls.__name__)
        if all(sympy.sympify(argument, strict=True).is_number for argument in arguments):
            return original(*arguments)
        return original.__new__(cls, *arguments, evaluate=False)


class Min(_Uncompared, sympy.Min):
    """The smallest argument, as written."""


class Max(_Uncompared, sympy.Max):
    """The largest argument, as written."""


class Break(sympy.Function):
    """A slope that is zero at any one point, and may be anything over an interval in which the argument vanishes."""

    def fdiff(self, argindex: int = 1) -> sympy.Expr:
        return self


class Impulse(sympy.Function):
    """The slope of a step up at 0: like a `Break`, but never negative."""

    def fdiff(self, argindex: int = 1) -> sympy.Expr:
        return Break(self.args[0])


class Sign(sympy.Function):
    """−1, 0 or 1."""

    def fdiff(self, argindex: int = 1) -> sympy.Expr:
        return Impulse(self.args[0])


class Magnitude(sympy.Function):
    """The absolute value."""

    @classmethod
    def eval(cls, argument: sympy.Expr) -> sympy.Expr | None:
        return abs(argument) if argument.is_Number else None

    def fdiff(self, argindex: int = 1) -> sympy.Expr:
        return Sign(self.args[0])


class Lesser(sympy.Function):
    """The smaller of two values."""

    def fdiff(self, argindex: int = 1) -> sympy.Expr:
        return (1 + Sign(self.args[2 - argindex] - self.args[argindex - 1])) / 2


class Angle(sympy.Function):
    """atan2(y, x)."""

    def fdiff(self, argindex: int = 1) -> sympy.Expr:
        y, x = self.args
        return (x if argindex == 1 else -y) / (x**2 + y**2)


class Whole(sympy.Function):
    """Its argument, which sympy may not rearrange with what surrounds it."""


def least(values: Sequence[sympy.Expr]) -> sympy.Expr:
    """Return the smallest of `values`, as a balanced tree."""
    half = len(values) // 2
    return Lesser(least(values[:half]), least(values[half:])) if half else values[0]


_STAND_INS = {
    sympy.Abs: Magnitude,
    sympy.sign: Sign,
    sympy.atan2: Angle,
    sympy.Min: lambda *values: least(values),
    sympy.Max: lambda *values: -least([-value for value in values]),
}
_STAND_INS |= {function: _STAND_INS[getattr(sympy, function.__name__)] for function in (Abs, Min, Max)}


def lowered(expression: sympy.Expr) -> sympy.Expr:
    """Return `expression` with the stand-ins in place of sympy's functions."""
    expression = sympy.S(expression)
    if not expression.has(*_STAND_INS):
        return expression
    return _STAND_INS.get(expression.func, expression.func)(*map(lowered, expression.args))


def branches(expression: sympy.Expr) -> list[sympy.Expr]:
    """Return the expressions whose minimum this is, as 1 − x and 1 + x for 1 − |x|; else just itself."""
    expression = lowered(expression)
    scale, rest = expression.as_coeff_Mul()
    if isinstance(rest, Lesser) and scale > 0:
        return [part for argument in rest.args for part in branches(scale * argument)]
    if isinstance(rest, Magnitude) and scale < 0:
        return [part for sign in (1, -1) for part in branches(sign * scale * rest.args[0])]
    if expression.is_Add and expression.has(Lesser, Magnitude):
        terms = [branches(term) for term in expression.args]
        if math.prod(map(len, terms)) <= MOST_BRANCHES:
            return [sympy.Add(*choice) for choice in itertools.product(*terms)]
    return [expression]


def gradient(expression: sympy.Expr, symbols: Sequence[sympy.Symbol]) -> list[sympy.Expr]:
    """Return the partial derivatives of `expression`, each term differentiated only by the symbols in it."""
    parts: dict[sympy.Symbol, list[sympy.Expr]] = {symbol: [] for symbol in symbols}
    for term in sympy.Add.make_args(lowered(expression)):
        for symbol in term.free_symbols & parts.keys():
            parts[symbol].append(term.diff(symbol))
    return [sympy.Add(*parts[symbol]) for symbol in symbols]


def with_breaks(
    expression: sympy.Expr, partials: Sequence[sympy.Expr], symbols: Sequence[sympy.Symbol]
) -> list[sympy.Expr]:
    """Return the `partials` of `expression` in a form whose bounds over a box hold every chord in that box.

    A derivative knows nothing of a pole or a cut: that of atan(tan(x)) is 1, though the function jumps.
    """
    places = dict.fromkeys(_breaking_points(lowered(expression)))
    breaks = ([Break(place) for place in places if place.has(symbol)] for symbol in symbols)
    return [sympy.Add(Whole(partial), *own) if own else partial for partial, own in zip(partials, breaks, strict=True)]


def _breaking_points(expression: sympy.Expr) -> Iterator[sympy.Expr]:
    """Yield expressions that vanish wherever a part of `expression` has a pole or a cut."""
    for node in sympy.preorder_traversal(expression):
        if isinstance(node, Angle):
            yield Lesser(-Magnitude(node.args[0]), -node.args[1])
        elif isinstance(node, sympy.tan):
            yield sympy.cos(node.args[0], evaluate=False)
        elif node.is_Pow and not (node.exp.is_number and node.exp > 0):
            yield node.base
