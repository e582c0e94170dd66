"""Find, frame and measure sets by sampling. Nothing here is trusted: it guides the solver and the search."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.stats import qmc

from safe_shield.sos.algebra.polynomials import Floats, Frame, Rational

Function = Callable[[Floats], Floats]  # (N, n) points to (N, k) values

FAR = 1e5  # A set that reaches this far from the goal counts as unbounded.
CONVERGED = 1e-10
_CLOUD = 512
_NEWTON_STEPS = 60
_DIFFERENCE = 1e-6


@cache
def cube(dimension: int, power: int) -> Floats:
    """Return 2^power points that fill [-1, 1]ⁿ evenly, always the same ones."""
    points = 2 * qmc.Sobol(dimension, seed=0).random_base2(power) - 1
    points.flags.writeable = False
    return points


def _linearise(residuals: Function, points: Floats, unit: Floats) -> tuple[Floats, Floats, Floats]:
    """Return each residual's distance from its root, its unit normal, and the lengths that these are measured in."""
    count, dimension = points.shape
    lengths = np.maximum(np.abs(points), unit)
    steps = _DIFFERENCE * np.eye(dimension)[:, None, :] * lengths
    stacked = np.concatenate([points[None], points + steps, points - steps])
    with np.errstate(all="ignore"):
        values = residuals(stacked.reshape(-1, dimension)).reshape(len(stacked), count, -1)
        slopes = np.moveaxis(values[1 : dimension + 1] - values[dimension + 1 :], 0, 2) / (2 * _DIFFERENCE)
        norms = np.linalg.norm(slopes, axis=2)
        distances = np.where(values[0] == 0, 0.0, np.where(np.isfinite(norms), values[0] / norms, np.inf))
        normals = np.nan_to_num(slopes / norms[..., None], posinf=0, neginf=0)
    return distances, normals, lengths


def _newton_step(distances: Floats, normals: Floats) -> Floats:
    gram = normals @ normals.transpose(0, 2, 1) + 1e-12 * np.eye(normals.shape[1])
    return np.einsum("nki,nk->ni", normals, np.linalg.solve(gram, distances[..., None])[..., 0])


def is_root(residuals: Function, point: Floats, unit: Floats) -> bool:
    """Return whether the residuals have a common root within a relative distance of CONVERGED, to first order."""
    distances, normals, _ = _linearise(residuals, point[None], unit)
    return bool(np.abs(distances).max() <= CONVERGED and np.abs(_newton_step(distances, normals)).max() <= CONVERGED)


def project(residuals: Function, points: Floats, unit: Floats) -> Floats:
    """Move points to common roots of the residuals by Gauss-Newton steps, and return those that arrive."""
    arrived = [points[:0]]
    for _ in range(_NEWTON_STEPS):
        if not len(points):
            break
        distances, normals, lengths = _linearise(residuals, points, unit)
        worst = np.abs(distances).max(axis=1, initial=0.0)
        arrived.append(points[worst <= CONVERGED / 100])
        moving = np.isfinite(worst) & (worst > CONVERGED / 100)
        points, distances, normals, lengths = points[moving], distances[moving], normals[moving], lengths[moving]
        step = _newton_step(distances, normals)
        points = points - lengths * step / np.maximum(1, np.abs(step).max(axis=1, keepdims=True))
    return np.concatenate(arrived)


@dataclass(frozen=True)
class Survey:
    """Where a region and a set B lie, as frames for the claims about each."""

    region: Frame
    inside: Frame  # B within the region
    boundary: Frame  # the edge of B within the region
    region_is_bounded: bool
    encloses: bool  # no state of B was seen outside the region
    is_empty: bool  # no state of B was seen inside it

    def frame(self, claim: str) -> Frame:
        if claim in ("cbf", "compatible", "safe_set", "enclosed"):
            return self.boundary
        return self.inside if claim == "strict" else self.region


def survey(sides: Function, region_count: int, pinned: Sequence[Rational | None]) -> Survey:
    """Survey the sets. `sides` gives the region's functions and then B's; `pinned` is the goal, by state."""
    origin = np.array([float(value or 0) for value in pinned])
    random = np.random.default_rng(0)
    spread = 10 ** random.uniform(-3, 7, (_CLOUD, len(origin)))
    spread[::2] = 10 ** random.uniform(-3, 3, (_CLOUD // 2, 1))
    cloud = origin + spread * random.standard_normal(spread.shape)
    unit, count = np.full(len(origin), 1e-2), sides(origin[None]).shape[1]
    edges = [project(lambda x, k=k: sides(x)[:, [k]], cloud, unit) for k in range(count)]  # type: ignore[misc]

    def points(faces: range, members: range, solid: bool) -> Floats:
        found = [cloud[:0]]
        for face, candidates in [*((k, edges[k]) for k in faces), *([(-1, cloud)] if solid else [])]:
            others = [k for k in members if k != face]
            found.append(candidates[(sides(candidates)[:, others] >= 0).all(axis=1)])
        return np.concatenate(found)

    region, barriers, both = range(region_count), range(region_count, count), range(count)
    reach = np.linalg.norm(points(both, both, False) - origin, axis=1)
    near = 2 * np.quantile(reach, 0.1) if len(reach) else 0.0
    fallback = np.full(len(origin), near if 0.1 < near < FAR else 1.0)

    def box(found: Floats, otherwise: tuple[Floats, Floats]) -> tuple[Floats, Floats]:
        low, high = found.min(axis=0, initial=np.inf), found.max(axis=0, initial=-np.inf)
        usable = (low > origin - FAR) & (high < origin + FAR) & (high - low > 1e-9)
        return np.where(usable, low, otherwise[0]), np.where(usable, high, otherwise[1])

    in_region, in_both = points(region, region, True), points(both, both, True)
    inside = box(in_both, (origin - fallback, origin + fallback))
    outside = sides(points(barriers, barriers, True))[:, region]
    return Survey(
        Frame.around(*box(in_region, inside), pinned),
        Frame.around(*inside, pinned),
        Frame.around(*box(points(barriers, both, False), inside)),
        region_is_bounded=bool(len(in_region)) and bool(np.abs(in_region - origin).max() < FAR),
        encloses=bool((outside >= 0).all()),
        is_empty=not len(in_both),
    )


def fill(frame: Frame, power: int, reach: float = 1.25) -> tuple[Floats, float]:
    """Return 2^power states that fill a box a little larger than the frame, and the volume that each stands for."""
    volume = np.prod([2 * reach * float(radius) for radius in frame.radius])
    return frame.states(reach * cube(len(frame.radius), power)), float(volume) / 2**power
