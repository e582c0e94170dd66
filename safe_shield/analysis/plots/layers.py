"""What can be drawn on a plane of states. Each layer labels what it draws, and `add_legend` collects the labels."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure

from safe_shield.analysis.attraction import RegionOfAttraction
from safe_shield.analysis.equilibria import Equilibrium
from safe_shield.analysis.loop import Floats
from safe_shield.analysis.plots.slices import Slice
from safe_shield.analysis.runs import OUTCOMES
from safe_shield.analysis.simulation import Simulation
from safe_shield.filters.qp.kernel.records import REGIONS

GRID, FLOW_GRID = 300, 60
UNSAFE, BRAKING, EDGE, FLOW, LEVELS, ATTRACTION = "#e8a09a", "#f7dedb", "#8f2d24", "#55606b", "#7fb2dc", "#14508c"
FAMILY = "#7b3294"
OUTCOME_COLOURS = dict(zip(OUTCOMES, ("#56b4e9", "#e69f00", FAMILY, "#999999", "#d7191c", "black"), strict=True))
_TINTS = ("#d9d9d9", "#fdd49e", "#e08214", "#c6dbef", "#4292c6", "#a1d99b", "#41ab5d", "#238b45", "#006d2c", "#00441b")
REGION_COLOURS = dict(zip(REGIONS, (*_TINTS, "#d4b9da"), strict=True))
MARKERS = {
    "stable": ("o", "black"),
    "saddle": ("X", "#e69f00"),
    "unstable": ("o", "white"),
    "degenerate": ("D", FAMILY),
}


def frame(panel: Axes, view: Slice, title: str = "") -> None:
    """Set the limits and labels."""
    (x, y), names, (low, high, _) = view.axes, view.loop.system.states, view.box
    panel.locator_params(nbins=6)
    panel.set(xlim=(low[x], high[x]), ylim=(low[y], high[y]), box_aspect=view.aspect)
    panel.set_xlabel(names[x], parse_math=False)
    panel.set_ylabel(names[y], parse_math=False)
    panel.set_title(title, parse_math=False, fontsize=11)


def key(panel: Axes, colour: str, label: str) -> None:
    """Add a coloured patch to the legend."""
    panel.fill([], [], color=colour, label=label)


def shade(panel: Axes, ticks: list[Floats], values: Floats, colour: str, label: str) -> None:
    """Fill where `values` on the grid are negative."""
    if (values < 0).any():
        panel.contourf(*ticks, values.reshape(GRID, GRID), [2 * np.nanmin(values), 0], colors=[colour], zorder=1.5)
        key(panel, colour, label)


def outline(panel: Axes, ticks: list[Floats], values: Floats, colour: str, label: str = "", width: float = 1.2) -> None:
    """Draw where `values` on the grid change sign."""
    if (values < 0).any() and (values > 0).any():
        panel.contour(*ticks, values.reshape(GRID, GRID), [0], colors=[colour], linewidths=width, zorder=2.5)
        panel.plot([], [], color=colour, linewidth=width, label=label)


def safe_set(panel: Axes, view: Slice) -> None:
    """Shade what is unsafe, and more lightly what only a deeper level of a barrier excludes."""
    ticks, states = view.grid(GRID)
    levels = view.loop.levels(states)
    own, margin = levels[:, view.loop.own_levels].min(axis=1), levels.min(axis=1)
    if ((margin < 0) & (own >= 0)).any():
        shade(panel, ticks, margin, BRAKING, "too fast to stay safe")
    shade(panel, ticks, own, UNSAFE, "unsafe")
    outline(panel, ticks, margin, EDGE)


def level_sets(panel: Axes, view: Slice) -> None:
    """Draw level sets of V, evenly spaced if V is quadratic."""
    ticks, states = view.grid(GRID)
    values = view.loop.lyapunov(states)[0]
    if len(finite := values[np.isfinite(values)]) and np.ptp(finite) > 0:
        heights = finite.min() + np.ptp(finite) * np.linspace(0, 1, 11)[1:-1] ** 2
        panel.contour(*ticks, values.reshape(GRID, GRID), heights, colors=[LEVELS], linewidths=0.7, zorder=1)
        panel.plot([], [], color=LEVELS, linewidth=0.7, label="level sets of V")


def attraction(panel: Axes, view: Slice, region: RegionOfAttraction) -> None:
    """Outline the largest sublevel set, and mark where it touches the edge."""
    if region.contact is not None and region.level > 0:
        ticks, states = view.grid(GRID)
        outline(panel, ticks, view.loop.lyapunov(states)[0] - region.level, ATTRACTION, f"V = {region.level:.4g}", 2)
        if view.holds(region.contact):
            panel.plot(*region.contact[view.axes], "s", color=ATTRACTION, markersize=5, label="contact", zorder=4)


def flow(panel: Axes, view: Slice) -> bool:
    """Draw the closed-loop field's part in the plane. Return whether it has one."""
    ticks, states = view.grid(FLOW_GRID)
    rates, safe = np.full((len(states), 2), np.nan), view.loop.margin(states) >= 0
    rates[safe] = view.loop.field(states[safe])[:, view.axes]
    if not np.nan_to_num(rates).any():
        return False
    field = np.ma.masked_invalid(rates.T.reshape(2, FLOW_GRID, FLOW_GRID))
    panel.streamplot(ticks[0], ticks[1], field[0], field[1], color=FLOW, linewidth=0.5, density=0.8, arrowsize=0.7)
    panel.plot([], [], color=FLOW, linewidth=0.5, label="closed loop" if view.is_whole else "closed loop, projected")
    return True


def paths(panel: Axes, view: Slice, run: Simulation, label: str, **style: Any) -> None:
    """Draw simulated paths, projected on the plane."""
    for path in run.paths or []:
        panel.plot(*path[:, 1:][:, view.axes].T, label=label, **style)


def critical_regions(panel: Axes, view: Slice) -> None:
    """Colour each safe state by the rows of the QP that bind there."""
    ticks, states = view.grid(GRID)
    names, safe = np.full(len(states), "", object), view.loop.margin(states) >= 0
    names[safe] = view.loop.describe(states[safe], "region", "")
    codes = np.full(len(states), np.nan)
    for code, (name, colour) in enumerate(REGION_COLOURS.items()):
        if (where := names == name).any():
            codes[where] = code
            key(panel, colour, name)
    colours, extent = ListedColormap(list(REGION_COLOURS.values())), (*ticks[0][[0, -1]], *ticks[1][[0, -1]])
    options: dict[str, Any] = {"origin": "lower", "aspect": "auto", "interpolation": "nearest", "extent": extent}
    panel.imshow(codes.reshape(GRID, GRID), colours, vmin=-0.5, vmax=len(REGIONS) - 0.5, **options)


def basin(panel: Axes, view: Slice, run: Simulation) -> None:
    """Colour each start by how its run ended."""
    for outcome, count in run.counts.items():
        if count:
            starts, label = run.starts[run.outcomes == outcome][:, view.axes], f"{outcome}: {count:,}"
            panel.plot(*starts.T, ".", color=OUTCOME_COLOURS[outcome], markersize=4, label=label)


def equilibria(panel: Axes, view: Slice, items: Sequence[Equilibrium]) -> None:
    """Mark the equilibria. Those outside the plane are projected on it, and faint."""
    for item in items:
        inside = view.holds(item.points).all()
        style: dict[str, Any] = {"alpha": 1.0 if inside else 0.45, "zorder": 5 if item.dimension == 0 else 3}
        points, suffix = item.points[:, view.axes], "" if inside else ", projected"
        if item.dimension == 0:
            marker, colour = MARKERS[item.stability]
            panel.plot(*points.T, marker, color="black", mfc=colour, ms=8, label=item.stability + suffix, **style)
        elif item.dimension == 1:
            line = np.vstack([points, points[:1]]) if item.closed else points
            panel.plot(*line.T, color=FAMILY, linewidth=3, label="arc of equilibria" + suffix, **style)
        else:
            panel.plot(*points.T, ".", color=FAMILY, ms=3, label=f"{item.shape} of equilibria{suffix}", **style)


def add_legend(panel: Axes | Figure, sources: Sequence[Axes], **options: Any) -> None:
    """Give a panel or a figure a legend with each label of some panels once."""
    entries: dict[str, Any] = {}
    for source in sources:
        handles, labels = source.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
    if entries:
        panel.legend(entries.values(), entries.keys(), frameon=False, fontsize=9, **options)
