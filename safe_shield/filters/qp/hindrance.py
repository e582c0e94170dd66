"""Say why the held-step check could not follow a step closely enough: a fast state, a long step or a jump."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from safe_shield.core.names import shown
from safe_shield.filters.qp.kernel.records import INFEASIBLE, MAX_PIECES, Request
from safe_shield.model import System

FAST = 50  # A state that settles this many times within a step is named as the cause.
STEPS = (1e-5, 1e-7)  # Of the finite differences. A slope that differs between the two is a jump.


class Hindrance(NamedTuple):
    """What kept the check from following a step, and what the user can do."""

    cause: str
    advice: str
    fast: bool = False


def diagnose(system: System, state: NDArray[np.float64], action: NDArray[np.float64], dt: float) -> Hindrance:
    """Return the likely hindrance at a state, from the time scales of the dynamics there."""
    slopes, finer = (_slopes(system, state, action, step) for step in STEPS)
    if np.isfinite(slopes).all() and np.allclose(slopes, finer, rtol=0.5, atol=0.01 / dt):
        rates, right = np.linalg.eig(slopes)
        fastest = rates.real.argmin()
        if (decay := -rates.real[fastest]) * dt > FAST:
            name = system.states[np.abs(right[:, fastest] * np.linalg.pinv(right)[fastest]).argmax()]
            return Hindrance(
                f"the state {name} is too fast for it: its time constant is dt/{decay * dt:.0f}",
                f"Replace {name} by the value at which it settles, or shorten dt to {MAX_PIECES / decay:.2g}.",
                fast=True,
            )
        if (pace := np.abs(rates).max()) * dt > 1:
            return Hindrance(
                f"the step is too long for it: dt is {dt:g}, and the dynamics change within {1 / pace:.2g}",
                "Shorten dt, since errors and disturbances grow over the step.",
            )
    return Hindrance(
        "the dynamics jump, change sharply or blow up within the step",
        "Shorten dt, or smooth the jump, as tanh(20*v) does for sign(v).",
    )


def _slopes(
    system: System, state: NDArray[np.float64], action: NDArray[np.float64], step: float
) -> NDArray[np.float64]:
    """Return ∂ẋ/∂x, with NaN if the model is undefined beside the state."""
    moves = np.diag(step * (1 + np.abs(state)))
    with np.errstate(all="ignore"):
        try:
            up, down = (system.rate(points, action) for points in (state + moves, state - moves))
        except (ArithmeticError, ValueError):
            return np.full_like(moves, np.nan)
        return (up - down).T / (2 * moves.diagonal())


def describe(system: System, request: Request, row: int) -> tuple[str, str] | None:
    """Return what happened in a `hindered` row, as a clause, and a sentence of advice.

    A safe step gets None unless a fast state is the cause: an action under which the step blows up must be replaced.
    """
    state, infeasible = request.state[row], request.status[row] == INFEASIBLE
    hindrance = diagnose(system, state, request.action[row], request.dt)
    if not (infeasible or hindrance.fast):
        return None
    action = "any" if infeasible else "the wanted"
    problem = f"the check could not show {action} action to be safe at {shown(system.states, state)}"
    return f"{problem}, because {hindrance.cause}", hindrance.advice
