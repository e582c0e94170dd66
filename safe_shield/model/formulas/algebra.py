"""Build sympy expressions in bounded time.

sympy evaluates as it builds: it works out 9^(9^9), factorises 24 to simplify 24^0.423456789, and compares the
arguments of a minimum pairwise. So each step is checked first, calls stay as written, and a constant is only ever an
exact fraction, a fraction of π, or a double.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import sympy

from safe_shield.core.limits import MAX_DEPTH, MAX_DIGITS, MAX_EXPANDED, MAX_EXPONENT, MAX_OPERANDS
from safe_shield.core.names import quoted
from safe_shield.errors import InputError
from safe_shield.model.formulas.hyperbolic import HYPERBOLIC
from safe_shield.model.formulas.kinks import Abs, Max, Min

_SMOOTH = ("sin", "cos", "tan", "asin", "acos", "atan", "atan2", "sinh", "cosh", "tanh", "exp", "log", "sqrt")
FUNCTIONS = {name: getattr(sympy, name) for name in (*_SMOOTH, "sign")} | HYPERBOLIC
FUNCTIONS |= {"abs": Abs, "min": Min, "max": Max}
FUNCTION_NAMES = {
    kind: name for name, function in FUNCTIONS.items() for kind in (function, getattr(sympy, function.__name__))
}
"""The name of each function, and of sympy's own version of it."""
_OPERATIONS = {sympy.Add, sympy.Mul, sympy.Pow, *FUNCTION_NAMES}
_MAX_BITS = math.ceil(MAX_DIGITS * math.log2(10))
_NOT_REAL = "Look for a division by zero, or a root or logarithm of a negative number."
_OUT_OF_RANGE = "a number in it is beyond the limits of double precision, about 1e-308 to 1e308. Rescale the units."
TOO_MANY_DIGITS = f"a number in it has more than {MAX_DIGITS:,} digits, which is the limit. Round it."
TOO_DEEP = f"the formula is nested more than {MAX_DEPTH} levels deep, which is the limit. Write it flatter."


class Shape(NamedTuple):
    """An expression's nodes and levels, whether it is free of symbols, and whether its numbers fit a double."""

    size: int
    depth: int
    constant: bool
    in_range: bool


class Algebra:
    """The operations of formulas. It remembers what it has measured, so each node is visited once."""

    def __init__(self) -> None:
        self._shapes: dict[sympy.Expr, Shape] = {}

    def shape(self, node: sympy.Expr) -> Shape:
        """Measure `node`, and raise if it passes a limit or is not real."""
        if (shape := self._shapes.get(node)) is None:
            shape = self._shapes[node] = self._measure(node)
        return shape

    def _measure(self, node: sympy.Expr) -> Shape:
        if node.is_Symbol or node is sympy.pi or node is sympy.E:
            return Shape(1, 0, not node.is_Symbol, True)
        if node.is_Rational or node.is_Float:
            return Shape(1, 0, True, _fits(_short(node)))
        if node.func not in _OPERATIONS:
            raise InputError(f"it is not a finite real number. {_NOT_REAL}")
        if node.is_Pow:
            _check_exponent(node.exp)
        sizes, depths, constants, ranges = zip(*map(self.shape, node.args), strict=True)
        if max(depths) >= MAX_DEPTH:
            raise InputError(TOO_DEEP)
        return Shape(1 + sum(sizes), 1 + max(depths), all(constants), all(ranges))

    def finished(self, node: sympy.Expr) -> sympy.Expr:
        """Return `node`, whose numbers must fit a double. On the way there, as in a long fraction, they need not."""
        if not self.shape(node).in_range:
            raise InputError(_OUT_OF_RANGE)
        return node

    def _settled(self, node: sympy.Expr) -> sympy.Expr:
        if self.shape(node).constant and not node.is_Number and not _is_angle(node):
            return _double(float, show(node), self.finished(node))
        return node

    def add(self, terms: Sequence[sympy.Expr]) -> sympy.Expr:
        """Return the sum of `terms`."""
        if len(terms) == 1:
            return terms[0]
        parts = [part for term in terms for part in sympy.Add.make_args(term)]
        totals: dict[sympy.Expr, sympy.Expr] = {}
        for part in parts:  # A trial run, which stops as soon as like terms add up to too long a fraction.
            scale, rest = part.as_coeff_Mul()
            totals[rest] = _short(totals[rest] + scale) if rest in totals else scale
        return self._settled(sympy.Add(*parts))

    def multiply(self, factors: Sequence[sympy.Expr]) -> sympy.Expr:
        """Return the product of `factors`."""
        if len(factors) == 1:
            return factors[0]
        scale, others = sympy.S.One, []
        for factor in factors:
            for part in sympy.Mul.make_args(factor):
                if part.is_Number:
                    scale = _short(scale * part)
                else:
                    others.append(part)
        _check_operands(len(others), "factors in a product")
        return self._settled(sympy.Mul(scale, *others))

    def power(self, base: sympy.Expr, exponent: sympy.Expr) -> sympy.Expr:
        """Return base^exponent."""
        _check_exponent(exponent)
        if base.is_Number and base.is_zero and exponent.is_Number and exponent < 0:
            raise InputError("it divides by zero. Check the denominators and the parameters in them.")
        if base.is_Rational and exponent.is_Rational and (root := _exact_root(base, exponent.q)) is not None:
            base, exponent = root, sympy.Integer(exponent.p)
        if exponent.is_Integer:
            if (_bits(base.as_coeff_Mul()[0]) - 1) * abs(exponent.p) > _MAX_BITS:
                raise InputError(TOO_MANY_DIGITS)
            return self._settled(base**exponent)
        self.finished(base)
        if self.shape(base).constant and self.shape(exponent).constant:
            return _double(math.pow, f"({show(base)})^({show(exponent)})", base, self.finished(exponent))
        if self.shape(base).constant and base <= 0:
            raise InputError(f"{show(base)} is raised to a power that varies. Such a base must be above zero.")
        inner = base.as_coeff_Mul()[1].as_base_exp()  # To merge two powers, sympy looks for an imaginary part.
        if inner[1] != 1 and any(expanded_terms(part) > MAX_EXPANDED and not part.is_polynomial() for part in inner):
            raise InputError(
                f"{show(base)} is raised to a further power, and multiplied out it passes the limit of "
                f"{MAX_EXPANDED:,} terms. Write the two powers as one."
            )
        return self._settled(_inexact(base) ** exponent)

    def call(self, name: str, arguments: Sequence[sympy.Expr]) -> sympy.Expr:
        """Return the function `name` of `arguments`."""
        _check_operands(len(arguments), f"arguments of {name}")
        if name == "sqrt":
            return self.power(arguments[0], sympy.S.Half)
        if all(self.shape(self.finished(argument)).constant for argument in arguments):
            return _constant_call(name, arguments)
        if name == "log":
            arguments = [_inexact(arguments[0])]
        return self._settled(FUNCTIONS[name](*arguments, evaluate=False))


def show(expression: sympy.Expr) -> str:
    """Return an expression for a message, as a user would type it."""
    scale, rest = expression.as_coeff_Mul()
    text = sympy.sstr(rest, full_prec=False, order="none").replace("**", "^")
    for name in ("Abs(", "Min(", "Max("):
        text = text.replace(name, name.lower())
    if rest == 1:
        return f"{float(scale):g}"
    return quoted({1: "", -1: "-"}.get(scale, f"{float(scale):g}*") + text)[1:-1]


def expanded_terms(node: sympy.Expr) -> int:
    """Bound the work of multiplying `node` out, inside functions too. Counting stops just past `MAX_EXPANDED`."""
    counts = [expanded_terms(part) for part in node.args]
    if node.is_Pow and node.exp.is_Number:
        power = math.ceil(abs(node.exp))
        count = math.comb(counts[0] + power - 1, power) + (not node.exp.is_Integer or node.exp.is_negative)
    elif node.is_Mul or node.is_Add:
        count = math.prod(counts) if node.is_Mul else sum(counts)
    else:
        count = 2 * sum(counts) + 1
    return min(count, MAX_EXPANDED + 1)


def _constant_call(name: str, arguments: Sequence[sympy.Expr]) -> sympy.Expr:
    first = arguments[0]
    if name in ("min", "max"):
        return (min if name == "min" else max)(arguments)
    if name in ("abs", "sign"):
        return FUNCTIONS[name](first)
    text = f"{name}({', '.join(map(show, arguments))})"
    if len(arguments) == 1 and (first in (0, 1) or (_is_angle(first) and (12 * first / sympy.pi).is_Integer)):
        exact = FUNCTIONS[name](first)  # cos(pi/2) must be 0, or an input would seem to act where it does not.
        if exact.is_Rational or _is_angle(exact):
            return exact
        if exact is sympy.zoo:
            raise InputError(f"{text} is not a finite real number. {_NOT_REAL}")
    return _double(getattr(math, name), text, *arguments)


def _double(function: Callable[..., float], text: str, *arguments: sympy.Expr) -> sympy.Expr:
    try:
        value = function(*map(float, arguments))
    except OverflowError:
        value = math.inf
    except (TypeError, ValueError):
        raise InputError(f"{text} is not a finite real number. {_NOT_REAL}") from None
    if not math.isfinite(value):
        raise InputError(_OUT_OF_RANGE)
    return sympy.Float(value) if value else sympy.S.Zero


def _is_angle(value: sympy.Expr) -> bool:
    return value.as_coeff_Mul(rational=True)[1] is sympy.pi


def _inexact(value: sympy.Expr) -> sympy.Expr:
    """Return `value` with its numerical factor as a double, which sympy can raise to any power at no cost."""
    scale, rest = value.as_coeff_Mul()
    return value if abs(scale) == 1 else sympy.Float(float(scale)) * rest


def _exact_root(value: sympy.Rational, order: int) -> sympy.Rational | None:
    if order == 1 or order > MAX_EXPONENT or value.p < 0:
        return None
    (top, top_exact), (bottom, bottom_exact) = (sympy.integer_nthroot(part, order) for part in (value.p, value.q))
    return sympy.Rational(top, bottom) if top_exact and bottom_exact else None


def _bits(number: sympy.Expr) -> int:
    return max(number.p.bit_length(), number.q.bit_length()) if number.is_Rational else 0


def _fits(number: sympy.Expr) -> bool:
    if number.is_Rational and _bits(number) < 1000:
        return True
    return bool(number.is_zero) or 0 < abs(float(number)) < math.inf


def _short(number: sympy.Expr) -> sympy.Expr:
    if _bits(number) > _MAX_BITS:
        raise InputError(TOO_MANY_DIGITS)
    if number.is_Float and not _fits(number):
        raise InputError(_OUT_OF_RANGE)
    return number


def _check_exponent(exponent: sympy.Expr) -> None:
    if exponent.is_Number and abs(exponent) > MAX_EXPONENT:
        raise InputError(f"an exponent in it is beyond the limit of ±{MAX_EXPONENT:,}. Use a lower power.")


def _check_operands(count: int, what: str) -> None:
    if count > MAX_OPERANDS:
        raise InputError(f"it has {count:,} {what}, and the limit is {MAX_OPERANDS}. Split it into several formulas.")
