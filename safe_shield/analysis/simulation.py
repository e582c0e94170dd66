"""Trajectories of the closed loop in continuous time, and where they end."""

import dataclasses
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from safe_shield.analysis.loop import MAX_SAMPLES, Box, Floats, Loop, Nominal
from safe_shield.analysis.roots import clearance
from safe_shield.analysis.runs import MOVING, OUTCOMES, Runs
from safe_shield.core.arrays import as_points, require_positive, require_whole
from safe_shield.errors import InputError
from safe_shield.filters import Shield
from safe_shield.model.system import PerName

PATH_TOLERANCE = 1e-9  # Of one step's error, as a share of the distance from the goal,
BASIN_TOLERANCE = 1e-7  # and where only the ends count.
MAX_STEPS = 1500  # A start that has used them up is reported as moving.
MAX_STEPS_WITH_DURATION = 75_000


@dataclasses.dataclass(frozen=True, eq=False)
class Simulation:
    """What became of N runs of the closed loop.

    Attributes:
        starts: The first states, of shape (N, n).
        ends: The last states, of shape (N, n).
        times: When each run ended, of shape (N,).
        outcomes: How each ended: at the `"goal"`; at rest on the `"boundary"` or in the `"interior"`; still `"moving"`
            when time or steps ran out; `"unsafe"`, having left the safe set; or `"diverged"`, having run away or
            reached a state at which the model is undefined.
        min_barrier: The smallest value of any barrier at the steps of each run, of shape (N,).
        paths: From `simulate`, an array for each run whose rows are the time and then the state. Otherwise None.
    """

    starts: Floats = dataclasses.field(repr=False)
    ends: Floats = dataclasses.field(repr=False)
    times: Floats = dataclasses.field(repr=False)
    outcomes: NDArray[np.str_]
    min_barrier: Floats = dataclasses.field(repr=False)
    paths: list[Floats] | None = dataclasses.field(repr=False)

    @property
    def counts(self) -> dict[str, int]:
        """The number of starts with each outcome."""
        return {outcome: int((self.outcomes == outcome).sum()) for outcome in OUTCOMES}

    @property
    def share(self) -> float:
        """The share of the starts that reached the goal."""
        return float((self.outcomes == "goal").mean())

    def as_dict(self) -> dict[str, Any]:
        """Return a summary as plain values."""
        summary = {"starts": len(self.starts), "share": self.share, "counts": self.counts}
        return summary | {"min_barrier": float(self.min_barrier.min())}


def simulate(
    shield: Shield, starts: ArrayLike, nominal: Nominal = None, *, duration: float | None = None
) -> Simulation:
    """Follow the closed loop in continuous time from safe starts, until each comes to rest or time runs out.

    Args:
        shield: The shield, with any `method`.
        starts: Shape (n,) or (N, n).
        nominal: The controller that the shield corrects: a formula for each input, or a function of one state. The
            default is 0.
        duration: The longest time. The default is 200 times the Lyapunov function's time constant V/γ; or without one,
            200 times the typical time to cover the distance to the goal.

    Returns:
        The runs, with their `paths`.

    Raises:
        InputError: If a start is not safe, or an argument is bad.

    Examples:
        Straight behind the obstacle, the state comes to rest on its edge.

        >>> from safe_shield import Shield
        >>> from safe_shield.analysis import simulate
        >>> simulate(Shield.from_config("linear"), [[0, 9], [3, 0]]).outcomes.tolist()
        ['boundary', 'goal']
    """
    loop = Loop(shield, nominal)
    states = np.atleast_2d(as_points(starts, len(shield.system.states), "starts")).copy()
    if not len(states):
        raise InputError("starts: give at least one state.")
    rounding = 1e-12 * np.abs(states).max(axis=1)
    if (bad := ~(clearance(loop, states, np.ones(states.shape[1])) >= -rounding) | ~np.isfinite(rounding)).any():
        raise InputError(f"starts: {states[bad.argmax()].tolist()} is not safe. Give states with shield.margin ≥ 0.")
    return integrate(loop, states, duration, keep_paths=True)


def simulate_basin(
    shield: Shield,
    low: PerName,
    high: PerName,
    nominal: Nominal = None,
    *,
    samples: int = 2000,
    seed: int = 0,
    duration: float | None = None,
) -> Simulation:
    """Follow the closed loop from random starts that are uniform over the safe part of a box.

    Args:
        shield: The shield, with any `method`. It needs no Lyapunov function.
        low: The box's lower corner: one number, one for each state, or a dictionary by name.
        high: Its upper corner.
        nominal: The controller that the shield corrects: a formula for each input, or a function of one state. The
            default is 0.
        samples: The number of starts.
        seed: Their seed.
        duration: The longest time, as for `simulate`.

    Returns:
        The runs, without their paths. Its `share` is the part that reached the goal.

    Raises:
        InputError: If next to none of the box is safe, or an argument is bad.
    """
    loop = Loop(shield, nominal)
    return integrate(
        loop,
        loop.safe_states(Box.read(shield, low, high), require_whole(samples, "samples", 1, MAX_SAMPLES), seed),
        duration,
    )


def integrate(loop: Loop, starts: Floats, duration: float | None = None, *, keep_paths: bool = False) -> Simulation:
    """Simulate safe starts."""
    end = None if duration is None else require_positive(duration, "duration")
    runs = Runs(loop, starts, end, PATH_TOLERANCE if keep_paths else BASIN_TOLERANCE)
    rows = np.arange(len(starts))
    trail = [(rows, runs.times.copy(), starts)]
    with np.errstate(all="ignore"):
        for _ in range(MAX_STEPS * (1 + keep_paths) if end is None else MAX_STEPS_WITH_DURATION):
            moved = runs.advance(rows)
            if keep_paths:
                trail.append((moved, runs.times[moved], runs.states[moved]))
            if not len(rows := rows[(runs.codes[rows] == MOVING) & (runs.times[rows] < runs.end)]):
                break
    outcomes = np.array(OUTCOMES)[runs.codes]
    return Simulation(starts, runs.states, runs.times, outcomes, runs.lowest, _paths(trail) if keep_paths else None)


def _paths(trail: list[tuple[NDArray[np.intp], Floats, Floats]]) -> list[Floats]:
    owners, times, states = (np.concatenate(part) for part in zip(*trail, strict=True))
    table = np.column_stack([times, states])[owners.argsort(kind="stable")]
    return np.split(table, np.cumsum(np.bincount(owners))[:-1])
