"""Lie derivatives, and the chain of levels ψ that carries a barrier down to where the input acts on it."""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import sympy

from safe_shield.core.arrays import probe_points
from safe_shield.errors import InputError, ShieldWarning
from safe_shield.model import ControlAffineSystem
from safe_shield.model.callables import Callables
from safe_shield.model.codegen.compiled import Evaluator
from safe_shield.model.formulas.hyperbolic import HYPERBOLIC
from safe_shield.model.formulas.kinks import Magnitude, Sign, branches, gradient, least

CANCELLED = 1e-13  # Lg ψ is zero if its terms cancel to this share at every probe point.
FEEBLE = 1e-6  # An input gain this small beside the next level's is more likely a leftover than a means of control.


class Derivative(NamedTuple):
    """A function's gradient, and its rate of change drift + gain·u."""

    partials: list[sympy.Expr]
    drift: sympy.Expr
    gain: list[sympy.Expr]


class Chain(NamedTuple):
    """The levels ψ0 = b, ψ1, ... of one barrier, and their derivatives under the worst disturbance."""

    levels: tuple[sympy.Expr, ...]
    derivatives: tuple[Derivative, ...]


def differentiate(system: ControlAffineSystem, function: sympy.Expr, *, robust: bool = False) -> Derivative:
    """Return Lf and Lg of `function`. With `robust`, Lf loses the most that the disturbance can take."""
    partials = gradient(function, system.state_symbols)
    used = [i for i, partial in enumerate(partials) if partial != 0]
    terms = [partials[i] * system.drift[i] for i in used]
    if robust:
        terms += [
            -Magnitude(partials[i]) * sympy.Rational(repr(float(system.disturbance[i])))
            for i in used
            if system.disturbance[i]
        ]
    gain = [
        sympy.Add(*(partials[i] * row[j] for i in used if (row := system.gain[i])[j] != 0))
        for j in range(len(system.inputs))
    ]
    return Derivative(partials, sympy.Add(*terms), gain)


def build_chains(
    system: ControlAffineSystem,
    barriers: Sequence[sympy.Expr],
    degrees: Sequence[int | None],
    gains: Sequence[Sequence[float]],
) -> list[Chain]:
    """Return each barrier's chain ψi = ψ̇(i−1) + ki·ψ(i−1), of the declared length or until the input appears."""
    first = [differentiate(system, barrier, robust=True) for barrier in barriers]
    strengths = _input_strengths(system, first)
    return [
        _extend(system, Chain((barrier,), (first[k],)), strengths[k], degrees[k], gains[k], f"barriers[{k}]")
        for k, barrier in enumerate(barriers)
    ]


def _extend(
    system: ControlAffineSystem, chain: Chain, strength: float, degree: int | None, gains: Sequence[float], where: str
) -> Chain:
    while len(chain.levels) < degree if degree else strength == 0:
        if len(chain.levels) == len(system.states):
            raise InputError(
                f"{where}: no input affects it at any order, so nothing can keep it ≥ 0. Check the dynamics."
            )
        if chain.derivatives[-1].drift.has(*system.dynamics.unknowns):
            raise InputError(
                f"{where}: no input appears in its derivative, and a callable f cannot be differentiated again. "
                "Give the dynamics as formulas, or write a barrier that holds the rate, such as b + 0.5*(db/dt)."
            )
        chain = _deepened(system, chain, gains[min(len(chain.levels), len(gains)) - 1])
        (strength,) = _input_strengths(system, chain.derivatives[-1:])
    if strength == 0:
        raise InputError(f"{where}: no input appears in derivative {degree}. Correct relative_degree, or leave it out.")
    if len(gains) > max(len(chain.levels) - 1, 1):
        raise InputError(f"{where}: has relative degree {len(chain.levels)}, so {len(gains)} chain_gains are too many.")
    if degree is None and system.is_symbolic and strength < FEEBLE**0.5:
        (following,) = _input_strengths(system, _deepened(system, chain, 1.0).derivatives[-1:], chain.derivatives[-1])
        if strength < FEEBLE * following:
            warnings.warn(
                f"{where}: the input barely appears in derivative {len(chain.levels)}, so its relative degree is in "
                f"effect {len(chain.levels) + 1}. Declare relative_degree={len(chain.levels) + 1}, or "
                f"{len(chain.levels)} to keep it as it is.",
                ShieldWarning,
                stacklevel=4,
            )
    return chain


def _deepened(system: ControlAffineSystem, chain: Chain, gain: float) -> Chain:
    k, last = sympy.Rational(repr(gain)), chain.levels[-1]
    parts = branches(last)
    smooth = [_without_cusp(part) for part in parts]
    if len(parts) > 1 or smooth != parts:
        # The rate of a minimum sees only the smaller branch, and would jump. Each branch must brake in its own time.
        level = least([differentiate(system, part, robust=True).drift + k * part for part in smooth])
    else:
        level = chain.derivatives[-1].drift + k * last
    return Chain((*chain.levels, level), (*chain.derivatives, differentiate(system, level, robust=True)))


def _without_cusp(level: sympy.Expr) -> sympy.Expr:
    """Return a function with the sign of `level`, without the root in a limit such as 5 − sqrt(x² + y²).

    At the centre that root has no derivative, and passing close to it looks like a sudden turn toward the edge.
    """
    terms = [term.as_coeff_Mul() for term in sympy.Add.make_args(level)]
    roots = [
        (-scale, root)
        for scale, root in terms
        if scale < 0 and root.is_Pow and root.exp.is_Rational and 0 < root.exp < 1 and not root.base.is_positive
    ]
    if len(roots) != 1:
        return level
    scale, root = roots[0]
    limit, degree = (level + scale * root) / scale, 1 / root.exp
    if not limit.is_number:
        return limit * Magnitude(limit) ** (degree - 1) - root.base
    # On the edge this has the slope of the level itself.
    return scale * (limit - root.base / limit ** (degree - 1)) / degree if limit > 0 else level


def _input_strengths(
    system: ControlAffineSystem, derivatives: Sequence[Derivative], unit: Derivative | None = None
) -> list[float]:
    """Return the largest |Lg ψ|/|∇ψ| of each function over the probe points; 0 if it vanishes at all of them.

    With `unit`, the gradient in the denominator is that function's.
    """
    n = len(system.states)
    points = system.dynamics.probes()[0] if isinstance(system.dynamics, Callables) else probe_points(n)
    g = system.g(points)
    partials = [partial for derivative in [*derivatives, *filter(None, [unit])] for partial in derivative.partials]
    gradients = Evaluator(system.state_symbols, partials)(points).reshape(len(points), len(partials) // n, n)
    with np.errstate(all="ignore"):
        gains = np.abs(gradients @ g)
        gains[gains <= CANCELLED * (np.abs(gradients) @ np.abs(g))] = 0.0
        lengths = np.linalg.norm(gradients[:, -1:] if unit else gradients, axis=2)
        ratios = gains.max(axis=2) / lengths
    strengths = []
    for derivative, ratio in zip(derivatives, ratios.T, strict=False):
        seen = ratio[np.isfinite(ratio)]
        if all(gain == 0 for gain in derivative.gain):
            strengths.append(0.0)
        elif len(seen) == 0 or (seen.max() == 0 and not _may_cancel(system, derivative)):
            strengths.append(1.0)  # The probes missed where it is defined or where it varies: trust the formula.
        else:
            strengths.append(float(seen.max()))
    return strengths


def _may_cancel(system: ControlAffineSystem, derivative: Derivative) -> bool:
    """Return whether a gain that vanishes at every probe point vanishes everywhere, as a smooth formula does."""
    return (
        not any(expression.has(Sign, sympy.exp, sympy.tanh, *HYPERBOLIC.values()) for expression in derivative.gain)
        or not system.is_symbolic
    )
