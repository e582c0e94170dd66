"""Sampled checks of the two conditions under which the paper proves the filter Lipschitz continuous.

Strict complementary slackness: Lf V + γ < 0 wherever Lg V = 0, but for the goal.
Small control property: the least input that gives V̇ + γ ≤ 0 is at most proportional to the distance from the goal.
The paper asks for a Lipschitz controller, which is more than the usual property's tending to 0.
"""

import dataclasses
from typing import Any

import numpy as np

from safe_shield.analysis.loop import MAX_SAMPLES, Box, Floats, Loop, directions
from safe_shield.analysis.roots import found, solve
from safe_shield.core.arrays import require_whole
from safe_shield.errors import InputError
from safe_shield.filters import Shield
from safe_shield.model.system import PerName

STRICT = 1e-7  # Lf V + γ must be below 0 by this share of its terms.
RADII = 10.0 ** -np.arange(2, 7)  # The spheres around the goal, in the box's units.
LIPSCHITZ = 0.95  # The least exponent of the radius with which the needed input counts as proportional to it.


@dataclasses.dataclass(frozen=True, eq=False)
class Condition:
    """The outcome of one sampled condition of `check_continuity`. That it holds is no proof.

    Attributes:
        holds: Whether no sample broke the condition.
        witness: A state that breaks it, or None.
        value: For strict slackness, dV/dt + γ at the worst state at which no input affects V, or None if there is none.
            For small control, the largest input that is needed very near the goal.
        detail: The finding in words.
    """

    holds: bool
    witness: Floats | None
    value: float | None
    detail: str

    def as_dict(self) -> dict[str, Any]:
        """Return the fields as plain values."""
        return vars(self) | {"witness": None if self.witness is None else self.witness.tolist()}


@dataclasses.dataclass(frozen=True, eq=False)
class Continuity:
    """Two conditions on the Lyapunov function V and its rate γ, under which the shield's action does not jump.

    Attributes:
        strict_slackness: Wherever no input affects V, except at the goal, V falls faster than γ by itself. The action
            is then Lipschitz continuous inside the safe set.
        small_control: The input that V needs is at most proportional to the distance from the goal. The action is then
            Lipschitz continuous at the goal too.
    """

    strict_slackness: Condition
    small_control: Condition

    @property
    def holds(self) -> bool:
        """Whether both hold."""
        return self.strict_slackness.holds and self.small_control.holds

    def as_dict(self) -> dict[str, Any]:
        """Return the fields as plain values."""
        return {name: condition.as_dict() for name, condition in vars(self).items()}


def check_continuity(shield: Shield, low: PerName, high: PerName, *, samples: int = 1024) -> Continuity:
    """Sample the two conditions under which the shield's action is a continuous function of the state.

    Args:
        shield: A shield with a Lyapunov function.
        low: The lower corner of the box whose safe part is searched: one number, one for each state, or a dictionary by
            name.
        high: Its upper corner.
        samples: The number of starts from which to solve for states at which no input affects the Lyapunov function.

    Returns:
        Both conditions, each with a state that breaks it if one was found.

    Raises:
        InputError: If the shield has no Lyapunov function, or an argument is bad.

    Examples:
        >>> from safe_shield import Shield
        >>> from safe_shield.analysis import check_continuity
        >>> check_continuity(Shield.from_config("linear"), -10, 10).holds
        True
    """
    loop = Loop(shield)
    if not loop.has_lyapunov:
        raise InputError("the continuity conditions concern V. Set lyapunov.")
    box, samples = Box.read(shield, low, high), require_whole(samples, "samples", 16, MAX_SAMPLES)
    return Continuity(_strict_slackness(loop, box, samples), _small_control(loop, box))


def lyapunov_row(loop: Loop, states: Floats) -> tuple[Floats, Floats, Floats]:
    """Return Lf V, Lg V and γ."""
    (f, g), (_, rate, slope) = loop.system.dynamics.fields(states), loop.lyapunov(states)
    return (slope * f).sum(axis=1), np.einsum("ni,nij->nj", slope, g), rate


def _powerless(loop: Loop, box: Box, samples: int, nearest: float) -> Floats:
    """Return safe states of the box with Lg V = 0, at least `nearest` of its units from the goal."""
    seeds = box.fill(samples)
    gain = np.nanmedian(np.linalg.norm(loop.system.g(seeds), axis=1), axis=0)

    def residual(states: Floats) -> Floats:  # Divided by |∇V|, it has no root at the goal.
        steepness = np.linalg.norm(loop.lyapunov(states)[2], axis=1, keepdims=True)
        return lyapunov_row(loop, states)[1] / (steepness * np.where(gain > 0, gain, 1.0))

    roots = found(solve(residual, seeds, box, box.high > box.low))
    return roots[box.holds(roots) & (loop.margin(roots) >= 0) & (loop.distance(roots, box.unit) >= nearest)]


def _strict_slackness(loop: Loop, box: Box, samples: int) -> Condition:
    states = _powerless(loop, box, samples, 1e-6)
    if not len(states):
        return Condition(True, None, None, "Lg V vanishes at no safe state that was found, but for the goal")
    drift, _, rate = lyapunov_row(loop, states)
    need = drift + rate
    if not (failing := need >= -STRICT * (np.abs(drift) + rate)).any():
        return Condition(True, None, float(need.max()), "Lf V + γ < 0 at every state found with Lg V = 0")
    worst = np.flatnonzero(failing)[need[failing].argmax()]
    marginal = need[worst] <= STRICT * (abs(drift[worst]) + rate[worst])
    advice = "V is no CLF" if drift[worst] >= -STRICT * rate[worst] else "halve γ" if marginal else "lower γ"
    value = 0.0 if marginal else float(need[worst])
    return Condition(False, states[worst], value, f"Lg V = 0 and Lf V + γ = {value:.4g} at the witness: {advice}")


def _small_control(loop: Loop, box: Box) -> Condition:
    """The input is measured from the one that holds the goal at rest, which is 0 in the paper."""
    goal = loop.at_goal((box.low + box.high) / 2)
    f, g = loop.system.dynamics.fields(goal)
    if not np.isfinite([*f, *g.ravel()]).all():
        return Condition(False, goal, None, "the model is undefined at the goal")
    holding, unit = -np.linalg.lstsq(g, f)[0], box.unit * loop.steerable
    around = directions(int(loop.steerable.sum()), 512) @ np.diag(unit)[loop.steerable]
    singular = _powerless(loop, Box(goal - RADII[-1] * unit, goal + RADII[-1] * unit, RADII[-1] * box.unit), 128, 0.01)
    drift, _, rate = lyapunov_row(loop, singular)
    if (beyond := drift + rate > STRICT * (np.abs(drift) + rate)).any():
        return Condition(False, singular[beyond.argmax()], np.inf, "no input gives V its rate right beside the goal")
    needs, witness = [], goal
    for radius in RADII:
        drift, gain, rate = lyapunov_row(loop, states := goal + radius * around)
        need, size = drift + gain @ holding + rate, np.abs(drift) + np.abs(gain @ holding) + rate
        with np.errstate(all="ignore"):
            inputs = np.where(need > STRICT * size, need / np.linalg.norm(gain, axis=1), 0.0)
        needs.append(float(inputs.max()))
        witness = states[inputs.argmax()]
    if needs[-1] == 0:
        return Condition(True, None, 0.0, "V falls at its rate beside the goal with no further input")
    with np.errstate(all="ignore"):
        exponent = np.nan_to_num(np.log(np.divide(needs[-1], needs[-3])) / np.log(RADII[-1] / RADII[-3]), nan=-np.inf)
    holds = bool(exponent >= LIPSCHITZ)
    detail = f"the input that V needs goes as the distance from the goal to the power {round(exponent, 2) + 0:.3g}"
    return Condition(holds, None if holds else witness, needs[-1], detail if holds else f"{detail}, not 1 or more")
