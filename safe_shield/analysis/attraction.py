"""The largest sublevel set of V that misses the safe set's edge."""

import dataclasses
import math
from typing import Any

import numpy as np
from scipy import optimize

from safe_shield.analysis.loop import MAX_SAMPLES, Box, Floats, Loop, Nominal, directions
from safe_shield.analysis.roots import first_root, found, onto_edge
from safe_shield.analysis.simulation import Simulation, integrate
from safe_shield.core.arrays import require_whole
from safe_shield.errors import InputError
from safe_shield.filters import Shield
from safe_shield.model.system import PerName

RAYS = 512
POLISHED = 12  # The lowest points of the edge from which V is minimised.
DEPTHS = np.concatenate([np.geomspace(1e-3, 0.1, 8, endpoint=False), np.linspace(0.1, 0.999, 24)])


@dataclasses.dataclass(frozen=True, eq=False)
class RegionOfAttraction:
    """The states at which the Lyapunov function V is below `level`.

    The closed loop reaches the goal from all of them, provided that V falls there: see `witness`.

    Attributes:
        level: The least V on the edge of the safe set. It is infinite if no edge was found, and 0 if the goal is not
            safe.
        contact: The state at which the set touches that edge, or None.
        barrier: The index of the barrier that it touches, or None.
        witness: A sampled state of the set at which V does not fall, the one with the lowest V; or None. If there is
            one, the proviso fails: no input can lower V there, the input limits bind, or the `method` lets V rise.
        basin: The simulated starts, if a box was given. The true basin is usually much larger than this set.
    """

    level: float
    contact: Floats | None
    barrier: int | None
    witness: Floats | None
    basin: Simulation | None

    def as_dict(self) -> dict[str, Any]:
        """Return the fields as plain values."""
        fields = {
            name: value.tolist() if isinstance(value, np.ndarray) else value for name, value in vars(self).items()
        }
        return fields | {"basin": self.basin and self.basin.as_dict()}


def region_of_attraction(
    shield: Shield,
    low: PerName = None,
    high: PerName = None,
    nominal: Nominal = None,
    *,
    samples: int = 2000,
    seed: int = 0,
) -> RegionOfAttraction:
    """Find the largest set of the form V < level that stays inside the safe set.

    The level comes from a numerical search over every level of every barrier, which the box does not limit.

    Args:
        shield: A shield with a Lyapunov function V.
        low: The lower corner of a box from which to simulate starts as well: one number, one for each state, or a
            dictionary by name. By default nothing is simulated.
        high: Its upper corner.
        nominal: The controller that the shield corrects: a formula for each input, or a function of one state. The
            default is 0.
        samples: How many random safe starts in the box to simulate.
        seed: Their seed.

    Returns:
        The set, with the state at which it touches the edge.

    Raises:
        InputError: If the shield has no Lyapunov function, or an argument is bad.

    Examples:
        >>> from safe_shield import Shield
        >>> from safe_shield.analysis import region_of_attraction
        >>> region = region_of_attraction(Shield.from_config("linear"))
        >>> round(region.level, 6), (region.contact.round(6) + 0).tolist()
        (4.0, [0.0, 2.0])
    """
    loop, basin = Loop(shield, nominal), None
    if not loop.has_lyapunov:
        raise InputError("a region of attraction is a sublevel set of V. Set lyapunov, or use simulate_basin.")
    if low is not None or high is not None:
        basin = integrate(
            loop, loop.safe_states(Box.read(shield, low, high), require_whole(samples, "samples", 1, MAX_SAMPLES), seed)
        )
    return largest_sublevel_set(loop, basin)


def largest_sublevel_set(loop: Loop, basin: Simulation | None = None, box: Box | None = None) -> RegionOfAttraction:
    """Return the region of attraction of a loop with a V. The box only places the states that the goal leaves out."""
    goal = loop.at_goal(np.zeros(len(loop.steerable)) if box is None else (box.low + box.high) / 2)
    owners = np.repeat(np.arange(len(loop.shield.barriers)), loop.shield.relative_degree)
    if not loop.margin(goal) > 0:
        return RegionOfAttraction(0.0, goal, int(owners[loop.levels(goal).argmin()]), None, basin)
    rays = directions(len(goal), RAYS)
    points = _edge_points(loop, goal, rays)
    level, contact, barrier = math.inf, None, None
    if len(points):
        points = points[loop.lyapunov(points)[0].argsort()]
        touched = np.abs(loop.levels(points) / loop.levels(goal)).argmin(axis=1)
        best = np.union1d(np.sort(np.unique(touched, return_index=True)[1])[:POLISHED], np.arange(len(points))[:4])
        polished = np.array([_polish(loop, points[row], touched[row], goal) for row in best])
        values = loop.lyapunov(polished)[0]
        level, contact, barrier = float(values.min()), polished[values.argmin()], owners[touched[best[values.argmin()]]]
        contact[np.abs(contact) < 1e-9 * np.abs(contact).max()] = 0.0
    witness = _witness(loop, goal, rays, level)
    return RegionOfAttraction(level, contact, None if barrier is None else int(barrier), witness, basin)


def _edge_points(loop: Loop, goal: Floats, rays: Floats) -> Floats:
    """Return points at which some level vanishes: along rays, and by Newton steps, which find small obstacles too."""
    reach = first_root(loop.margin, goal, rays)
    hits = goal + reach[np.isfinite(reach), None] * rays[np.isfinite(reach)]
    levels = len(loop.levels(goal))
    each, rng = max(2048 // levels, 2), np.random.default_rng(0)
    offsets = rng.normal(size=(each, len(goal))) * np.append(0.0, np.geomspace(1e-3, 1e3, each - 1))[:, None]
    which = np.arange(levels).repeat(each)
    points = np.vstack([hits, found(onto_edge(loop, np.tile(goal + offsets, (levels, 1)), which, np.ones(len(goal))))])
    return points[np.isfinite(loop.lyapunov(points)[0])]


def _polish(loop: Loop, start: Floats, level: int, goal: Floats) -> Floats:
    """Return a nearby point with a lower V on the same level's edge, or else the start."""
    length, height, which = np.linalg.norm(start - goal), loop.lyapunov(start)[0], np.array([level])
    steepness = np.linalg.norm(loop.level_slopes(start[None], which))
    if not height * steepness > 0:
        return start
    edge = {
        "type": "eq",
        "fun": lambda z: loop.levels(start + length * z)[level] / (steepness * length),
        "jac": lambda z: loop.level_slopes(start[None] + length * z, which) / steepness,
    }
    shift = optimize.minimize(
        lambda z: loop.lyapunov(start + length * z)[0] / height,
        np.zeros(len(start)),
        jac=lambda z: loop.lyapunov(start + length * z)[2] * length / height,
        method="SLSQP",
        constraints=[edge],
        options={"ftol": 1e-16, "maxiter": 200},
    ).x
    point = onto_edge(loop, start[None] + length * shift, which, np.full(len(start), length))[0]
    return point if loop.lyapunov(point)[0] <= height else start


def _witness(loop: Loop, goal: Floats, rays: Floats, level: float) -> Floats | None:
    """Return the sampled state below the level with the lowest V at which V does not fall."""
    reach = first_root(lambda states: level - loop.lyapunov(states)[0], goal, rays)
    reach[np.isinf(reach)] = np.median(reach[np.isfinite(reach)]) if np.isfinite(reach).any() else 100.0
    states = (goal + DEPTHS[:, None, None] * reach[:, None] * rays).reshape(-1, len(goal))
    value, rate, slope = loop.lyapunov(states)
    change = (slope * loop.field(states)).sum(axis=1)
    stalled = np.flatnonzero((change >= 0) & (rate > 1e-12 * rate.max()) & (value < level) & (loop.margin(states) > 0))
    return states[stalled[value[stalled].argmin()]] if len(stalled) else None
