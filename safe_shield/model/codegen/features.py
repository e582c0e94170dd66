"""Where a formula can do something sudden: a kink, a bump, a pole or a fast wave.

An integrator only samples the dynamics, so it may step over such a feature and report no error. Each one gets a gauge:
an expression that changes by at most 1 over any box in which the feature is resolved.
"""

from collections.abc import Iterator

import sympy

from safe_shield.model.codegen.emit import LIBM
from safe_shield.model.formulas.kinks import Angle, Lesser, Magnitude, Sign, lowered

SATURATED = 20  # Beyond this, tanh is constant to rounding; and exp(−2·this) vanishes beside 1.
CROSSING = sympy.Rational(3, 4)  # Times a sign: touching zero passes, and crossing it does not.
TINY = sympy.Rational(1, 10**300)  # Keeps the gauge of a constant zero finite.


def gauges(expression: sympy.Expr) -> list[sympy.Expr]:
    """Return the gauges of a formula. A polynomial has none."""
    nodes = [node for node in sympy.preorder_traversal(lowered(expression)) if node.args and node.free_symbols]
    return [gauge for node in nodes for gauge in _gauges_of(node)]


def _gauges_of(node: sympy.Expr) -> Iterator[sympy.Expr]:
    first, name = node.args[0], LIBM.get(node.func)
    if isinstance(node, Magnitude | Sign):
        yield CROSSING * Sign(first)
    elif isinstance(node, Lesser):
        yield CROSSING * Sign(first - node.args[1])
    elif isinstance(node, Angle):
        yield node
    elif node.is_Pow and not (node.exp.is_Integer and node.exp > 0):
        yield _scale(first)
        if node.exp.free_symbols:
            yield _above(node.exp * sympy.log(first, evaluate=False), -2 * SATURATED)
    elif name in ("sin", "cos", "sinh", "cosh"):
        yield first
    elif name == "tan":
        yield from (first, _scale(node**2 + 1))
    elif name == "tanh":
        yield _above(Lesser(first, SATURATED), -SATURATED)
    elif name == "exp":
        yield _above(first, -2 * SATURATED)
    elif name == "log":
        yield _scale(first)
    elif name == "atan":
        yield _scale(1 + first**2)
    elif name in ("asin", "acos"):
        yield _scale(1 - first**2)


def _above(value: sympy.Expr, floor: int) -> sympy.Expr:
    return -Lesser(-value, -floor)


def _scale(value: sympy.Expr) -> sympy.Expr:
    """Return a gauge that allows a change by a factor of e."""
    return sympy.log(Magnitude(value) + TINY, evaluate=False)
