"""Turn a system's and a shield's formulas into a Problem, exactly, or say which of them is no polynomial."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import flint
import sympy

from safe_shield.model.formulas.expressions import BARRIER
from safe_shield.model.system import ControlAffineSystem
from safe_shield.sos.algebra.polynomials import Poly, Rational, count_monomials, degree, rational, ring_of
from safe_shield.sos.obligations import Subject
from safe_shield.sos.proofs.problem import MAX_DEGREE, MAX_TERMS, Problem, TooLargeError


class NotPolynomialError(Exception):
    """A formula is not a polynomial with rational coefficients. The message names it."""


def parse_set(system: ControlAffineSystem, sides: Any, where: str) -> tuple[sympy.Expr, ...]:
    """Read a set: None, one expression that is ≥ 0 inside, or a list of them."""
    if isinstance(sides, str | sympy.Basic):
        return (system.parse(sides, where, inequality=True),)
    return () if sides is None else tuple(system.parse_list(sides, where, inequality=True))


def polynomial(expression: sympy.Expr, symbols: Sequence[sympy.Symbol], where: str) -> Poly:
    """Return a formula as a polynomial. One that would be too large is refused before it is multiplied out."""
    ring = ring_of(len(symbols))
    variables = dict(zip(symbols, ring.gens(), strict=True))

    def admit(order: int, terms: int) -> None:
        terms = min(terms, count_monomials(len(symbols), min(order, MAX_DEGREE)))
        if order > MAX_DEGREE or terms > MAX_TERMS:
            raise TooLargeError(
                f"{where} has degree {order} and up to {terms:,} terms. The limits are degree {MAX_DEGREE} and "
                f"{MAX_TERMS:,} terms. Use a lower degree or fewer states."
            )

    def build(node: sympy.Expr) -> Poly:
        if node in variables:
            return variables[node]
        if node.is_Rational:
            return ring.constant(flint.fmpq(int(node.p), int(node.q)))
        if node.is_Pow and node.exp.is_Integer and node.exp > 0:
            base, power = build(node.base), int(node.exp)
            admit(degree(base) * power, math.comb(len(base) + power - 1, power))
            return base**power
        if not (node.is_Add or node.is_Mul):
            raise NotPolynomialError(f"{where} is not a polynomial with rational coefficients: it has {node}")
        parts = [build(argument) for argument in node.args]
        if node.is_Add:
            return sum(parts)
        admit(sum(map(degree, parts)), math.prod(map(len, parts)))
        return math.prod(parts)

    return build(expression)


def polynomials(system: ControlAffineSystem, expressions: Sequence[sympy.Expr], where: str) -> tuple[Poly, ...]:
    return tuple(polynomial(expression, system.state_symbols, where) for expression in expressions)


def system_problem(system: ControlAffineSystem, region: Sequence[sympy.Expr]) -> Problem:
    """Return the problem that has only the system and the region."""
    if not system.is_symbolic:
        raise NotPolynomialError("the dynamics are Python functions, not polynomials")

    def limits(values: Any) -> tuple[Rational | None, ...]:
        return tuple(rational(value) if math.isfinite(value) else None for value in values)

    return Problem(
        system.states,
        system.inputs,
        polynomials(system, system.drift, "f"),
        tuple(polynomials(system, row, "g") for row in system.gain),
        limits(system.input_low),
        limits(system.input_high),
        tuple(map(rational, system.disturbance)),
        polynomials(system, region, "the region"),
    )


def _alpha(expression: sympy.Expr) -> tuple[Poly, ...]:
    alpha = polynomial(expression, [BARRIER], "α")
    if alpha[(0,)] != 0:
        raise NotPolynomialError("α is not 0 at b = 0")
    return tuple(alpha[(power,)] for power in range(1, degree(alpha) + 1))


def subject_problem(subject: Subject, strict: bool) -> tuple[Problem | None, dict[str, str]]:
    """Return the polynomial part of a subject, and for each field that is left out the reason.

    Without polynomial dynamics and region there is no problem, and the reason stands under "system".
    """
    shield, system = subject.shield, subject.shield.system
    try:
        problem = system_problem(system, subject.region)
    except NotPolynomialError as error:
        return None, {"system": str(error)}

    def one(expression: sympy.Expr | None, where: str) -> Poly | None:
        return None if expression is None else polynomial(expression, system.state_symbols, where)

    readers = {
        "safe_set": lambda: polynomials(system, subject.safe_set, "the safe set"),
        "chains": lambda: tuple(polynomials(system, chain, "a barrier") for chain in shield.chains),
        "alpha": lambda: tuple(tuple(map(problem.ring.constant, _alpha(a))) for a in shield.alpha if strict),
        "lyapunov": lambda: one(shield.lyapunov, "V"),
        "gamma": lambda: one(shield.gamma, "γ"),
        "goal": lambda: tuple(one(aim, "the goal") for aim in subject.goal if shield.lyapunov is not None),
    }
    fields: dict[str, Any] = {}
    missing = {}
    for name, read in readers.items():
        try:
            fields[name] = read()
        except NotPolynomialError as error:
            missing[name] = str(error)
    if "chains" in missing:
        fields.pop("alpha", None)
    return replace(problem, **fields), missing
