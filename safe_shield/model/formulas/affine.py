"""Split a rate into its drift and its gain for each input, or name the term that is not affine."""

from collections import defaultdict
from collections.abc import Sequence

import sympy

from safe_shield.core.limits import MAX_EXPANDED
from safe_shield.errors import InputError
from safe_shield.model.formulas.algebra import expanded_terms, show

_DRIFT = sympy.S.One
Parts = dict[sympy.Expr, sympy.Expr]


def split_affine(
    rate: sympy.Expr, inputs: Sequence[sympy.Symbol], where: str
) -> tuple[sympy.Expr, tuple[sympy.Expr, ...]]:
    """Return f and g with rate = f + g·inputs."""
    symbols = frozenset(inputs)
    terms = {term: _parts(term, symbols) for term in sympy.Add.make_args(rate)}
    found = [parts for parts in terms.values() if parts is not None]
    if doubtful := [term for term, parts in terms.items() if parts is None]:
        rest = sympy.Add(*doubtful)
        if expanded_terms(rest) <= MAX_EXPANDED:  # The inputs' higher powers may cancel.
            rest = rest.expand(power_base=False, power_exp=False, log=False)
        for term in sympy.Add.make_args(rest):
            if (parts := _parts(term, symbols)) is None:
                raise InputError(
                    f"{where}: the term {show(doubtful[0] if len(doubtful) == 1 else term)} is not affine in the "
                    "inputs, so the system is not control-affine. Make the nonlinear part the input, or make this "
                    "input a state and its rate the input. Or use System with ReachabilityShield, which takes any "
                    "dynamics of up to about five states."
                )
            found.append(parts)
    total = _total(found)
    return total.get(_DRIFT, sympy.S.Zero), tuple(total.get(symbol, sympy.S.Zero) for symbol in inputs)


def _parts(node: sympy.Expr, inputs: frozenset[sympy.Symbol]) -> Parts | None:
    """Return the factor of each input and the rest, or None if `node` is not affine as it is written."""
    if node in inputs:
        return {node: sympy.S.One}
    driven = [part for part in node.args if not inputs.isdisjoint(part.free_symbols)]
    if not driven:
        return {_DRIFT: node}
    if node.is_Add:
        terms = [_parts(term, inputs) for term in node.args]
        return None if None in terms else _total([parts for parts in terms if parts])
    if node.is_Mul and len(driven) == 1 and (inner := _parts(driven[0], inputs)) is not None:
        others = [factor for factor in node.args if factor is not driven[0]]
        return {key: sympy.Mul(*others, value) for key, value in inner.items()}
    return None


def _total(terms: Sequence[Parts]) -> Parts:
    columns = defaultdict(list)
    for parts in terms:
        for key, value in parts.items():
            columns[key].append(value)
    return {key: sympy.Add(*values) for key, values in columns.items()}
