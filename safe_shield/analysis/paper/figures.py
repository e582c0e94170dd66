"""The paper's five figures."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from safe_shield.analysis.loop import Box
from safe_shield.analysis.paper.experiments import FEW, MANY, PLOTTED, REGION_RADIUS, Case, Experiments
from safe_shield.analysis.plots import layers
from safe_shield.analysis.plots.slices import Slice
from safe_shield.analysis.simulation import Simulation
from safe_shield.config.schema import load_config
from safe_shield.filters import METHODS
from safe_shield.filters.qp.methods import RELAXED

COLOURS = dict(zip(METHODS, ("#d55e00", "#009e73", "#cc79a7", "#0072b2", "#56b4e9", "#e69f00", "#555555"), strict=True))
LINES: dict[str, dict[str, Any]] = {
    RELAXED: {"linewidth": 2.6},
    "ames": {"linestyle": ":", "linewidth": 2.0},
    "tan": {"linestyle": "--", "linewidth": 1.2},
    "mestres": {"linestyle": "-.", "linewidth": 1.2},
}


def figures(runs: Experiments) -> list[Figure]:
    """Return the figures in the paper's order."""
    return [
        _trajectories(runs, PLOTTED, [-6.5, -3], [6.5, 10], "Paths on the linear benchmark"),
        _trajectories(runs, PLOTTED[:2], -0.2, 0.2, "The same paths near the origin"),
        _effort(runs),
        _portrait(runs.relaxed_design, runs.polynomial_paths, "Relaxed filter, relaxed-compatible pair"),
        _portrait(runs.strict_design, None, "Schneeberger's filter, strictly compatible pair"),
    ]


def _view(case: Case, low: Any, high: Any) -> Slice:
    return Slice(case.loop, Box.read(case.loop.shield, low, high), [0, 1])


def _trajectories(runs: Experiments, methods: tuple[str, ...], low: Any, high: Any, title: str) -> Figure:
    figure, view = Figure(figsize=(6.4, 7.2), layout="constrained"), _view(runs.ours, low, high)
    panel = figure.subplots()
    layers.safe_set(panel, view)
    for name in methods:
        layers.paths(panel, view, runs.linear[name].benchmark_paths, name, color=COLOURS[name], **LINES[name])
    starts, ends = runs.ours.benchmark_paths.starts, runs.linear["ames"].benchmark_paths.ends
    if view.box.holds(starts).any():
        panel.plot(*starts.T, "ko", markersize=5, label="starts")
    else:
        layers.equilibria(panel, view, runs.linear["ames"].of_kind("interior"))
        panel.plot(*ends.T, "ko", markersize=7, label="where ames rests", zorder=6)
    layers.frame(panel, view, title)
    layers.add_legend(figure, [panel], loc="outside lower center", ncols=3)
    return figure


def _effort(runs: Experiments) -> Figure:
    figure = Figure(figsize=(11.5, 4.9), layout="constrained")
    few, many = figure.subplots(1, 2, sharey=True)
    for name, marker in zip(PLOTTED[1:], "x..", strict=True):
        few.plot(np.arange(1, FEW + 1), runs.effort(name, FEW).ratios, marker, color=COLOURS[name])
    shares = 100 * (np.arange(MANY) + 0.5) / MANY
    for name in METHODS[1:]:
        style = {"ames": ":", "schneeberger": "--", "cortez": "--"}.get(name, "-")
        ratios = np.sort(runs.effort(name, MANY).ratios)
        many.plot(shares, ratios, style, color=COLOURS[name], label=name, zorder=2 if style == "-" else 3)
    for panel in (few, many):
        panel.axhline(0, color="black", linewidth=0.5)
        panel.set_yscale("symlog", linthresh=0.1)
        panel.yaxis.set_major_formatter("{x:g}")
    few.set(title=f"{FEW} random safe states", xlabel="state", ylabel="ln(|u_other|² / |u*|²), linear within ±0.1")
    many.set(title=f"{MANY:,} states, sorted", xlabel="percentile")
    layers.add_legend(figure, [many], loc="outside lower center", ncols=6)
    return figure


def _portrait(case: Case, run: Simulation | None, title: str) -> Figure:
    figure = Figure(figsize=(10.5, 6.1), layout="constrained")
    panels = figure.subplots(1, 2)
    views = (_view(case, -1.1 * REGION_RADIUS, 1.1 * REGION_RADIUS), _view(case, [-2.25, -1.5], [2.25, 3]))
    for panel, view, name in zip(panels, views, ("The region X", "Near the obstacle"), strict=True):
        _sets(panel, view)
        layers.level_sets(panel, view)
        layers.flow(panel, view)
        layers.equilibria(panel, view, case.equilibria)
        if run is not None:
            layers.paths(panel, view, run, "paths", color=COLOURS[RELAXED], linewidth=2)
            panel.plot(*run.starts.T, "ks", markersize=5, label="starts")
        layers.frame(panel, view, name)
    figure.suptitle(title)
    layers.add_legend(figure, list(panels), loc="outside lower center", ncols=5)
    return figure


def _sets(panel: Axes, view: Slice) -> None:
    """Draw what lies outside B, the obstacle, and the region X."""
    system, (ticks, states) = view.loop.system, view.grid(layers.GRID)
    safe_set = system.evaluator(system.parse_list(load_config("polynomial").design["safe_set"], "safe_set"))
    layers.shade(panel, ticks, view.loop.margin(states), layers.BRAKING, "outside B")
    layers.shade(panel, ticks, safe_set(states).min(axis=1), layers.UNSAFE, "obstacle")
    layers.outline(panel, ticks, view.loop.margin(states), layers.EDGE, "edge of B")
    layers.outline(panel, ticks, REGION_RADIUS - np.linalg.norm(states, axis=1), "black", "edge of X", 0.7)
