"""sinh, cosh and tanh of a real argument.

Whenever sympy wonders whether its own are finite or positive, it multiplies their argument out into a real and an
imaginary part. For tanh(x^0.423456789) that never ends. These have the same names, so they print and evaluate alike.
"""

import sympy


class _Hyperbolic(sympy.Function):
    @classmethod
    def eval(cls, argument: sympy.Expr) -> sympy.Expr | None:
        return getattr(sympy, cls.__name__)(argument) if argument.is_Number else None


class sinh(_Hyperbolic):
    """The hyperbolic sine."""

    def fdiff(self, argindex: int = 1) -> sympy.Expr:
        return cosh(*self.args)


class cosh(_Hyperbolic):
    """The hyperbolic cosine."""

    def fdiff(self, argindex: int = 1) -> sympy.Expr:
        return sinh(*self.args)


class tanh(_Hyperbolic):
    """The hyperbolic tangent."""

    def fdiff(self, argindex: int = 1) -> sympy.Expr:
        return 1 - self**2


HYPERBOLIC = {function.__name__: function for function in (sinh, cosh, tanh)}
