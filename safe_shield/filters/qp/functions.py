"""Read and check the shield's auxiliary functions: α, β, the goal, and barriers on angles."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import sympy
from numpy.typing import NDArray

from safe_shield.core.arrays import probe_points
from safe_shield.errors import InputError, ShieldWarning
from safe_shield.model import BARRIER, ControlAffineSystem, System
from safe_shield.model.codegen.compiled import Evaluator
from safe_shield.model.formulas.expressions import Expression, parse
from safe_shield.model.formulas.kinks import gradient
from safe_shield.model.structure import cut_angles
from safe_shield.model.system import as_list

_SAMPLES = np.geomspace(1e-9, 1e3, 481)  # Values of b at which α and β are checked.
SMALL_BETA = 0.3
VANISHES = 1e-9  # V and γ count as 0 at the goal below this share of their value a unit away.


def per_barrier(value: Any, count: int, where: str) -> list[Any]:
    """Return one item for each barrier, from one for all or a list."""
    items = as_list(value)
    if len(items) not in (1, count):
        raise InputError(f"{where}: got {len(items)} values for {count} barrier(s). Give one for all, or one for each.")
    return items * count if len(items) == 1 else items


def _function_of_b(system: ControlAffineSystem, text: Expression, where: str) -> sympy.Expr:
    constants = {name: value for name, value in system.names.items() if not value.free_symbols}
    return parse(text, constants | {"b": BARRIER}, where)


def read_alphas(system: ControlAffineSystem, alpha: Any, count: int) -> tuple[sympy.Expr, ...]:
    """Return each barrier's α, which must have the sign of b."""
    alphas = tuple(_function_of_b(system, text, "alpha") for text in per_barrier(alpha, count, "alpha"))
    points = np.concatenate([-_SAMPLES[_SAMPLES < 0.5], [0.0], _SAMPLES[_SAMPLES < 100]])
    for function in set(alphas) - {BARRIER}:
        values = Evaluator([BARRIER], [function])(points[:, None])[:, 0]
        if (wrong := np.sign(values) != np.sign(points)).any():
            at = np.flatnonzero(wrong)[np.abs(points[wrong]).argmin()]
            raise InputError(
                f"alpha: {function} is {values[at]:.3g} at b = {points[at]:.3g}, but it must have the sign of b and "
                'vanish at 0, as "5*b" does.'
            )
    return alphas


def read_beta(system: ControlAffineSystem, beta: Expression) -> tuple[sympy.Expr, float]:
    """Return β, which must lie in [0, 1] for b ≥ 0, and the b at which it first reaches 0.95."""
    function = _function_of_b(system, beta, "beta")
    values = Evaluator([BARRIER], [function])(_SAMPLES[:, None])[:, 0]
    if not ((values >= 0) & (values <= 1)).all():
        raise InputError(f'beta: {function} must lie between 0 and 1 for b ≥ 0, as "tanh(1000*b)" does.')
    return function, float(_SAMPLES[values >= 0.95].min(initial=np.inf))


def warn_if_beta_is_small(
    system: ControlAffineSystem, levels: list[sympy.Expr], beta: sympy.Expr, goal: dict[str, sympy.Expr]
) -> None:
    """Warn if β is far below 1 at most safe states around the goal, where V would then barely fall."""
    offsets = probe_points(len(system.states))
    goals = _goal_states(system, goal, offsets)
    smallest = Evaluator(system.state_symbols, levels)(np.vstack([goals[:1], goals + offsets])).min(axis=1)
    safe = smallest[smallest > 0]
    if len(safe) and (typical := np.median(Evaluator([BARRIER], [beta])(safe[:, None]))) < SMALL_BETA:
        warnings.warn(
            f"beta is only about {typical:.2g} over the safe set, where the barrier is about {np.median(safe):.2g}, so "
            f'V will barely fall. Rescale the barrier to order 1, or set beta="tanh({1000 / np.median(safe):.1g}*b)".',
            ShieldWarning,
            stacklevel=3,
        )


def refuse_cut_barriers(system: System, barriers: Sequence[sympy.Expr], centres: NDArray[np.float64]) -> None:
    """Raise if the safe set reaches the ends of an angle's turn, and the formulas do not go on from one to the other.

    This tries points. Whatever it misses, the check lets no step cross there.
    """
    for i in np.flatnonzero(cut_angles(system, barriers)):
        ends = np.stack([probe_points(len(system.states))] * 2)
        ends[..., i] = centres[i] + np.array([[-np.pi], [np.pi]])
        if (system.evaluator(barriers)(np.vstack(list(ends))).min(axis=1) > 0).any():
            name = system.states[i]
            raise InputError(
                f"barriers: they allow {name} to pass {centres[i] + np.pi:.3g}, where it is read as the same angle a "
                f"turn away, and the formulas tell those apart. Write them with cos({name}) and sin({name}); or keep "
                f"{name} within less than π of its goal, or of 0; or take it out of `angles`."
            )


def _goal_states(
    system: ControlAffineSystem, goal: dict[str, sympy.Expr], points: NDArray[np.float64]
) -> NDArray[np.float64]:
    """Return `points` with each state that the goal names moved to it."""
    return Evaluator(system.state_symbols, [goal.get(name, system.names[name]) for name in system.states])(points)


def read_goal(
    system: ControlAffineSystem,
    goal: Sequence[Expression] | Mapping[str, Expression] | None,
    lyapunov: sympy.Expr | None,
    gamma: sympy.Expr | None,
) -> dict[str, sympy.Expr]:
    """Return the goal by state name, having checked that V and γ vanish there and are not negative beside it."""
    if goal is None:
        places = _default_goal(system, lyapunov)
    else:
        if not isinstance(goal, Mapping):
            if len(as_list(goal)) != len(system.states):
                raise InputError(f"goal: give a value for each of {', '.join(system.states)}, or a table by name.")
            goal = dict(zip(system.states, as_list(goal), strict=True))
        if unknown := [name for name in goal if name not in system.states]:
            raise InputError(f"goal: unknown state {unknown[0]!r}. The states are {', '.join(system.states)}.")
        places = {name: system.parse(value, f"goal.{name}") for name, value in goal.items()}
    if lyapunov is not None:
        points = probe_points(len(system.states))[:16]
        goals = _goal_states(system, places, points)
        both = system.evaluator([lyapunov, gamma])
        at_goal, beside = both(goals), both(goals + points * np.resize([1, -1, -1, 1], 16)[:, None])
        for name, value, near in zip(("lyapunov", "gamma"), at_goal.T, beside.T, strict=True):
            noise = VANISHES * max(100 * np.nanmax(np.abs(near), initial=0.0), 1e-6)
            if (np.abs(value) > noise).any():
                raise InputError(
                    f"{name}: it is {np.nanmax(np.abs(value)):.3g} at the goal, but must be 0. "
                    "Set goal to where it vanishes."
                )
            if (near < -noise).any():
                raise InputError(f"{name}: it is negative beside the goal, but must be ≥ 0, as a sum of squares is.")
    return places


def _default_goal(system: ControlAffineSystem, lyapunov: sympy.Expr | None) -> dict[str, sympy.Expr]:
    """Return the origin, or the minimum of a quadratic V that does not vanish there."""
    origin = dict.fromkeys(system.state_symbols, sympy.S.Zero)
    if lyapunov is not None and lyapunov.xreplace(origin) != 0:
        used = [symbol for symbol in system.state_symbols if lyapunov.has(symbol)]
        slopes = gradient(lyapunov, used)
        curvature = [gradient(slope, used) for slope in slopes]
        if used and all(entry.is_Number for row in curvature for entry in row):
            matrix, right = sympy.Matrix(curvature), sympy.Matrix([-slope.xreplace(origin) for slope in slopes])
            rational = all(entry.is_Rational for entry in [*matrix, *right])
            if rational and (exact := matrix.to_DM(sympy.QQ)).det():  # A proof needs V to vanish exactly.
                point = exact.lu_solve(right.to_DM(sympy.QQ)).to_Matrix()
                return {symbol.name: value for symbol, value in zip(used, point, strict=True)}
            point = np.linalg.lstsq(np.array(matrix, dtype=float), np.array(right, dtype=float).ravel())[0]
            return {symbol.name: sympy.Rational(f"{value:.14g}") for symbol, value in zip(used, point, strict=True)}
    return dict.fromkeys(system.states, sympy.S.Zero)
