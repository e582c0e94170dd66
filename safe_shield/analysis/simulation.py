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
    """What became of N starts.

    Attributes:
        starts: Shape (N, n).
        ends: Shape (N, n).
        times: When each run ended.
        outcomes: "goal"; "boundary" or "interior" for rest elsewhere; "moving" if time ran out; "unsafe" if it left
            the safe set; or "diverged", also where the model is undefined.
        min_barrier: The smallest b at the steps of each run.
        paths: For each start, an array whose rows are t and the state; None for a basin.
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
        shield: The filter, which may be a baseline.
        starts: Shape (n,) or (N, n).
        nominal: The nominal controller: an expression for each input, or a function of one state. The default is 0.
        duration: The longest time. The default is 200 times V's time constant V/γ.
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
    """Simulate starts that are uniform over the safe part of a box. The other arguments are those of `simulate`."""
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
