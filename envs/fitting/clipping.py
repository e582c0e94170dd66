"""Find the steps that no smooth model can follow, because the environment clips a state in them."""

import numpy as np
from numpy.typing import NDArray

from safe_shield.core.names import counted
from safe_shield.envs.checking.steps import Array, Steps

Mask = NDArray[np.bool_]
CLIPPED = 3  # A state that ends this many steps at its very extreme is clipped there, unless it has few values.
GROSS = 6  # An error is out of the ordinary at this many times the usual ones' upper quartile,
LEAST = 0.03  # and this share of a state's motion more.
WIDEST = 0.25  # The share of a state's range, at each end, in which such errors are put down to clipping.
_ADVICE = "The model knows nothing of that: keep the state away from it."


def unclipped(steps: Steps, names: tuple[str, ...], usable: Mask) -> tuple[Mask, list[str]]:
    """Return the `usable` steps in which no state ends on a wall, and a note on each state that has one."""
    notes, kept = [], usable.copy()
    for name, before, after in zip(names, steps.before.T, steps.after.T, strict=True):
        ends = {extreme: usable & (after == extreme) for extreme in np.sort(after[usable])[[0, -1]].tolist()}
        walls = {end: rows for end, rows in ends.items() if rows.sum() >= CLIPPED and (before[rows] != end).any()}
        if walls and len(np.unique(after)) > len(after) / 20:
            kept &= ~(rows := np.logical_or.reduce(list(walls.values())))
            places = " and ".join(f"{end:.4g}" for end in walls)
            notes.append(f"{name} is clipped at {places}, so {counted(rows.sum(), 'step')} went unused. {_ADVICE}")
    return kept, notes


def away_from_walls(steps: Steps, names: tuple[str, ...], usable: Mask, errors: Array) -> tuple[Mask, list[str]]:
    """Do the same for a wall that noise or frame skip hides: all gross `errors` lie at the ends of a state's range."""
    usual = np.quantile(errors[usable], 0.75, axis=0)
    gross = usable & (errors > GROSS * usual + LEAST * steps.select(usable).motion_scale).any(axis=1)
    options = []
    for name, before, after, blur in (
        zip(names, steps.before.T, steps.after.T, usual, strict=True) if gross.any() else ()
    ):
        low, high = np.minimum(before, after), np.maximum(before, after)
        least, most = low[usable].min(), high[usable].max()
        above, below = most - high, low - least
        depth = float(np.minimum(above, below)[gross].max()) + 2 * blur
        if depth <= WIDEST * (most - least):
            tops = gross & (above <= below)
            rows = usable & (((above <= depth) & tops.any()) | ((below <= depth) & (gross & ~tops).any()))
            options.append((int(rows.sum()), name, rows))
    if not options or (best := min(options, key=lambda option: option[0]))[0] > usable.sum() / 2:
        return usable, []
    count, name, rows = best
    kept = steps.before[usable & ~rows, names.index(name)]
    return usable & ~rows, [
        f"the error is gross only where {name} leaves {kept.min():.3g} to {kept.max():.3g}, as if it were clipped, so "
        f"{counted(count, 'step')} went unused. {_ADVICE}"
    ]
