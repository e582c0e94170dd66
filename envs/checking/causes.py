"""Name the slip behind a large model error: inputs on another scale, or states out of order.

Each guess is tried on the recorded steps, by comparing their motion with the model's rate halfway along them.
"""

import itertools

import numpy as np

from safe_shield.envs.checking.diagnosis import FEWEST_STEPS
from safe_shield.envs.checking.steps import Array, Steps
from safe_shield.model import ControlAffineSystem, System

LEAVES = 0.15  # A guess is named if it leaves at most this share of the error.
NOTICEABLE = 0.02  # A factor this near to 1, or an offset this small beside the actions, is not named.
FITTED_STEPS = 400
MOST_STATES = 12  # Every pair of states is tried.


def likely_cause(system: System, steps: Steps, dt: float) -> str | None:
    """Return how to mend the one slip that explains nearly all of the model's error, if there is one."""
    if len(steps.before) < FEWEST_STEPS or not isinstance(system, ControlAffineSystem):
        return None
    fit = _Fit(system, steps, dt)
    guesses = [*_rescalings(fit), *_swaps(fit)]
    explaining = [(left, fix) for left, fix in guesses if left < LEAVES * fit.misfit(fit.actions)]
    return min(explaining)[1] if explaining else None


class _Fit:
    """A sample of the steps, and how far the model is from them under other actions or another order of the states."""

    def __init__(self, system: ControlAffineSystem, steps: Steps, dt: float) -> None:
        self.system, self._dt, self._scale = system, dt, steps.motion_scale
        sample = steps.sample(FITTED_STEPS)
        self._middle, self._motion = (sample.before + sample.after) / 2, sample.after - sample.before
        self.actions = sample.action

    def terms(self, order: list[int] | slice = slice(None)) -> tuple[Array, Array]:
        """Return the motion that the drift leaves to explain, and the motion for each unit of input."""
        states, scale = self._middle[:, order], self._scale[order]
        try:
            f, g = self.system.f(states), self.system.g(states)
        except (ArithmeticError, LookupError, ValueError):  # Callables raise these outside their domain.
            f, g = states * np.nan, np.full((*states.shape, self.actions.shape[1]), np.nan)
        return (self._motion[:, order] - self._dt * f) / scale, self._dt * g / scale[:, None]

    def misfit(self, actions: Array, order: list[int] | slice = slice(None)) -> float:
        """Return the size of what stays unexplained, or NaN where the model is undefined."""
        rest, gain = self.terms(order)
        return float(np.linalg.norm(rest - np.einsum("bij,bj->bi", gain, actions)))


def _rescalings(fit: _Fit) -> list[tuple[float, str]]:
    """Fit factor·u + offset in place of each input u."""
    (rest, gain), actions = fit.terms(), fit.actions
    size = np.abs(actions).max(axis=0)
    columns = np.concatenate([gain * actions[:, None], gain * size], axis=2).reshape(rest.size, -1)
    if not (np.isfinite(columns).all() and np.isfinite(rest).all()):
        return []
    error = rest - np.einsum("bij,bj->bi", gain, actions)
    changes = np.linalg.lstsq(columns, error.ravel())[0].reshape(2, -1)
    changes[np.abs(changes) < NOTICEABLE] = 0.0
    factors, offsets = 1 + changes[0], changes[1] * size
    replacements = [
        f"({_affine(factor, name, offset)}) for {name}"
        for name, factor, offset in zip(fit.system.inputs, factors, offsets, strict=True)
        if factor != 1 or offset
    ]
    fix = f"Write {' and '.join(replacements)} in the dynamics: that is how the environment responds."
    return [(fit.misfit(factors * actions + offsets), fix)]


def _affine(factor: float, name: str, offset: float) -> str:
    product = {"1": name, "-1": f"-{name}"}.get(f"{factor:.3g}", f"{factor:.3g}*{name}")
    return f"{product} {'-' if offset < 0 else '+'} {abs(offset):.3g}" if offset else product


def _swaps(fit: _Fit) -> list[tuple[float, str]]:
    names, guesses = fit.system.states, []
    for i, j in itertools.combinations(range(len(names) if len(names) <= MOST_STATES else 0), 2):
        order = list(range(len(names)))
        order[i], order[j] = j, i
        fix = (
            f"The environment gives {names[i]} and {names[j]} the other way round. Swap them in states and in "
            "dynamics, or where the state is read."
        )
        guesses.append((fit.misfit(fit.actions, order), fix))
    return guesses
