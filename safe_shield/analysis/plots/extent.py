"""Choose a box of states that shows what matters, when the user gives none."""

import numpy as np

from safe_shield.analysis.loop import Box, Flags, Floats, Loop, directions
from safe_shield.analysis.roots import RADII, first_root
from safe_shield.analysis.simulation import integrate
from safe_shield.errors import InputError

PADDING = 0.15  # On each side, as a share of the width.
BEYOND_EDGE = 4.0  # With nothing else to go by, the box reaches this many times as far as the nearest edge.
ROUNDS = 5
VANTAGES = 8  # Further points from which to look, for the parts of a set that its centre cannot see.


def safe_extent(loop: Loop, centre: Floats, free: Flags) -> Floats | None:
    """Return points of the edge all around a safe state, in the `free` states; or None if some ray never meets it.

    Each round aims its rays by the last one's hits, so that the tips of a long, thin set are found.
    """
    basis = np.eye(len(centre))[free]
    for _ in range(ROUNDS):
        rays = directions(len(basis), 512) @ basis
        if not np.isfinite(reach := first_root(loop.margin, centre, rays)).all():
            return None
        offsets = reach[:, None] * rays
        _, spread, axes = np.linalg.svd(offsets, full_matrices=False)
        basis = (spread[:, None] * axes)[: len(basis)] * free / len(rays) ** 0.5
    edge = [centre + offsets]
    for vantage in centre + 0.9 * offsets[:: max(len(offsets) // VANTAGES, 1)]:
        if not np.isfinite(reach := first_root(loop.margin, vantage, rays)).all():
            return None
        edge.append(vantage + reach[:, None] * rays)
    return np.vstack(edge)


def padded(points: Floats, free: Flags) -> tuple[Floats, Floats]:
    """Return the corners of a box around some points, with room to spare in the `free` states."""
    room = PADDING * np.ptp(points, axis=0) * free
    return points.min(axis=0) - room, points.max(axis=0) + room


def default_box(loop: Loop, starts: Floats | None) -> tuple[Floats, Floats]:
    """Return the corners of a box with the starts, the goal, where the middle start rests, and a bounded safe set.

    `starts` holds the two corners of the box from which episodes start, if there is one.
    """
    free = loop.steerable
    corners = loop.at_goal(np.zeros((2, len(free)))) if starts is None else starts
    middle = corners.mean(axis=0)
    goal = np.where(free, loop.at_goal(middle), middle)
    held = loop.held(Box(corners[0], corners[1], np.ones(len(free))))
    candidates = np.vstack([goal, middle, held.fill(1024)])
    if not (safe := loop.margin(candidates) > 0).any():
        if starts is not None:
            raise InputError(
                "low and high: neither the goal nor a start is safe, so there is no default box. Give both."
            )
        return _around_unsafe(loop, goal)
    centre, points = candidates[safe.argmax()], np.vstack([corners, goal])
    if (edge := safe_extent(loop, centre, free)) is not None:
        points = np.vstack([points, edge])
    elif starts is not None and safe[1]:
        run = integrate(loop, middle[None])
        points = np.vstack([points, np.where(free, run.ends, middle)[np.isin(run.outcomes, ["boundary", "interior"])]])
    for state in np.flatnonzero(free & (np.ptp(points, axis=0) <= 1e-6 * np.ptp(points, axis=0).max())).tolist():
        points = np.vstack([points, _along(loop, centre, state)])
    if edge is None and (points >= corners[0]).all() and (points <= corners[1]).all():
        return corners[0], corners[1]
    return padded(points, free)


def _around_unsafe(loop: Loop, centre: Floats) -> tuple[Floats, Floats]:
    """Return a box about an unsafe state, as the origin is inside an obstacle, that reaches well into the safe set."""
    nearest = first_root(lambda states: -loop.margin(states), centre, _rays(loop)).min()
    if not RADII[0] < nearest < np.inf:
        raise InputError("low and high: no safe state was found near the goal, so there is no default box. Give both.")
    reach = BEYOND_EDGE * nearest * loop.steerable
    return centre - reach, centre + reach


def _rays(loop: Loop) -> Floats:
    """Return directions all around, in the states that the inputs can affect."""
    return directions(int(loop.steerable.sum()), 512) @ np.eye(len(loop.steerable))[loop.steerable]


def _along(loop: Loop, centre: Floats, state: int) -> Floats:
    """Return two points along one state's axis: on the edge if it lies both ways, and else well beyond the nearest."""
    both = np.outer([-1.0, 1.0], np.eye(len(centre))[state])
    if np.isfinite(reach := first_root(loop.margin, centre, both)).all():
        return centre + reach[:, None] * both
    nearest = first_root(loop.margin, centre, _rays(loop)).min()
    return centre + (BEYOND_EDGE * nearest if np.isfinite(nearest) else 1.0) * both
