"""Fit the largest ellipsoid that recoveries enter early, and that no failure passes through."""

import numpy as np
import scipy.optimize
import scipy.special

from safe_shield.filters.lookahead.learned import EllipsoidHome
from safe_shield.filters.lookahead.learning.trials import Trial, depth
from safe_shield.filters.lookahead.spaces import Vector

_EARLY = 60
"""The fewest steps of a recovery that count. Reaching home late saves no look-ahead."""
_MOST_POINTS = 12_000
_SPAN = 2.0
"""However few failures were seen, home spans at most this many times the recoveries' own spread, in any direction."""
_FAILURE_WEIGHT = 10.0
_SHARPNESS = 3.0


def fit_home(trials: list[Trial], scale: Vector, margin: float, watch: int, rng: np.random.Generator) -> EllipsoidHome:
    """Return a home that every failed trial misses by the factor `margin`. At least one trial must have recovered."""
    recoveries = [trial.path for trial in trials if not trial.failed]
    failures = [trial for trial in trials if trial.failed]
    rest = np.median([path[-1] for path in recoveries], axis=0)
    inside = _some(np.vstack([path[: max(_EARLY, watch)] for path in recoveries]), rng)
    size = len(rest)
    spread = (inside - rest).T @ (inside - rest) / len(inside) + np.diag(1e-3 * scale) ** 2
    whiten = np.linalg.inv(np.linalg.cholesky(spread * size))
    home = EllipsoidHome(rest, whiten / _SPAN)
    if failures:
        outside = np.vstack([trial.path for trial in failures])
        weights = np.concatenate([np.full(len(trial.path), len(trial.path) ** -0.5) for trial in failures])
        nearest = np.argsort(home.radii(outside))[:_MOST_POINTS]
        form = _separate((inside - rest) @ whiten.T, (outside[nearest] - rest) @ whiten.T, weights[nearest])
        home = EllipsoidHome(rest, np.linalg.cholesky(form).T @ whiten)
        home = home.scaled(min(min(depth(trial, home) for trial in failures) / margin, 1.0) or 1e-9)
    return home


def _some(points: Vector, rng: np.random.Generator) -> Vector:
    return points if len(points) <= _MOST_POINTS else rng.choice(points, _MOST_POINTS, replace=False)


def _separate(inside: Vector, outside: Vector, weights: Vector) -> Vector:
    """Return P = I/span² + LLᵀ for which x'Px is mostly below 1 for `inside`, and well above it for `outside`."""
    size = inside.shape[1]
    points, count = np.vstack([inside, outside]), len(inside)
    floor = np.sum(points**2, axis=1) / _SPAN**2 + 1e-12
    weights = _FAILURE_WEIGHT * weights / np.sqrt(np.sum(weights**2)) ** 2

    def loss(flat: Vector) -> tuple[float, Vector]:
        mapped = points @ flat.reshape(size, size)
        squares = floor + np.einsum("ij,ij->i", mapped, mapped)
        levels = _SHARPNESS * np.log(squares)
        left_out = scipy.special.expit(levels[:count] / 2)  # Bounded: a recovery may well start far outside.
        let_in = np.logaddexp(0, 2 - levels[count:])
        slopes = np.concatenate([left_out * (1 - left_out) / (2 * count), weights * np.expm1(-let_in)])
        gradient = points.T @ (mapped * (2 * _SHARPNESS * slopes / squares)[:, None])
        return left_out.mean() + weights @ let_in, gradient.ravel()

    start = np.eye(size).ravel()
    factor = scipy.optimize.minimize(loss, start, jac=True, method="L-BFGS-B", options={"maxiter": 150}).x
    factor = factor.reshape(size, size)
    return np.eye(size) / _SPAN**2 + factor @ factor.T
