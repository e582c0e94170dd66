"""The picture of an analysis."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from safe_shield.analysis.attraction import RegionOfAttraction
from safe_shield.analysis.equilibria import Equilibrium
from safe_shield.analysis.plots import layers
from safe_shield.analysis.plots.slices import Slice
from safe_shield.analysis.simulation import Simulation, integrate

SLICE_STARTS = 400  # A slice has starts of its own, at most this many.
PATHS = 40
TITLES = ("Closed loop", "Critical regions", "Where each start ends")


def draw(view: Slice, items: Sequence[Equilibrium], region: RegionOfAttraction | None, basin: Simulation) -> Figure:
    """Return three panels: the closed loop, the critical regions and the basin."""
    figure = Figure(figsize=(13, 2.5 + 3.7 * view.aspect), layout="constrained")
    figure.suptitle(", ".join(filter(None, [f"Method {view.loop.shield.method}", view.caption()])), parse_math=False)
    panels, keys = map(list, figure.subplots(2, 3, height_ratios=[3.7 * view.aspect, 1.3]))
    if len(view.axes) == 1:
        _line(panels, view, items, basin)
    else:
        _plane(panels, view, items, region, basin)
    for panel, key in zip(panels, keys, strict=True):
        key.set_axis_off()
        layers.add_legend(key, [panel], loc="upper center", ncols=2)
    return figure


def _plane(
    panels: list[Axes], view: Slice, items: Sequence[Equilibrium], region: RegionOfAttraction | None, basin: Simulation
) -> None:
    portrait, regions, outcomes = panels
    for panel in panels:
        layers.safe_set(panel, view)
    layers.level_sets(portrait, view)
    layers.critical_regions(regions, view)
    run = basin if view.is_whole else _from_slice(view, min(len(basin.starts), SLICE_STARTS))
    if run is not None:
        layers.basin(outcomes, view, run)
        if not layers.flow(portrait, view):
            some = integrate(view.loop, run.starts[:PATHS], keep_paths=True)
            layers.paths(portrait, view, some, "paths, projected", color=layers.FLOW, linewidth=0.6)
    if region is not None:
        layers.attraction(portrait, view, region)
        layers.attraction(outcomes, view, region)
    layers.equilibria(portrait, view, items)
    for panel, title in zip(panels, TITLES, strict=True):
        layers.frame(panel, view, title)


def _from_slice(view: Slice, count: int) -> Simulation | None:
    """Simulate safe starts in the plane, if it has any."""
    states = view.box.fill(20 * count, view.seed)
    starts = states[view.loop.margin(states) >= 0][:count]
    return integrate(view.loop, starts) if len(starts) else None


def _line(panels: list[Axes], view: Slice, items: Sequence[Equilibrium], basin: Simulation) -> None:
    """With one state, the rate, V and each run's end are curves over it."""
    (portrait, regions, outcomes), loop, ((x,), states) = panels, view.loop, view.grid(layers.GRID)
    safe, name = loop.margin(states) >= 0, loop.system.states[0]
    portrait.plot(x, np.where(safe, loop.field(states)[:, 0], np.nan), color=layers.FLOW, label="closed-loop rate")
    portrait.axhline(0, color="black", linewidth=0.5)
    for item in items:
        marker, colour = layers.MARKERS[item.stability]
        portrait.plot(item.points[:, 0], 0 * item.points[:, 0], marker, color="black", mfc=colour, label=item.stability)
    names = loop.describe(states, "region", "")
    bands = [(regions, safe & (names == region), colour, region) for region, colour in layers.REGION_COLOURS.items()]
    for panel, where, colour, label in [*bands, *((panel, ~safe, layers.UNSAFE, "unsafe") for panel in panels)]:
        if where.any():
            panel.fill_between(x, 0, 1, where, color=colour, label=label, transform=panel.get_xaxis_transform())
    regions.plot(x, loop.margin(states), color=layers.EDGE, label="b")
    if loop.has_lyapunov:
        regions.plot(x, loop.lyapunov(states)[0], color=layers.ATTRACTION, label="V")
    for outcome, colour in layers.OUTCOME_COLOURS.items():
        if (rows := basin.outcomes == outcome).any():
            outcomes.plot(basin.starts[rows], basin.ends[rows], ".", color=colour, label=f"{outcome}: {rows.sum():,}")
    for panel, title in zip(panels, TITLES, strict=True):
        panel.set(xlim=x[[0, -1]], title=title, box_aspect=1)
        panel.set_xlabel(name, parse_math=False)
