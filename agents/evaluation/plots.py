"""The picture of an evaluation: the trajectories around the unsafe set, and b, V, s* and activity over time."""

import contextlib
import io
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from safe_shield.agents.evaluation.scene import Array, Scene, Timeline
from safe_shield.agents.policies.episodes import Episode
from safe_shield.filters import Shield

COLOURS = {True: "#1560a8", False: "#e08214"}
SIDES = {True: "with shield", False: "without shield"}
UNSAFE, EDGE, CRASH, GOAL = "#f2c4bf", "#8c2d24", "#c0140c", "#1a8a45"
MOST_ROWS = 8  # Barriers that get a row of their own in the panel of activity.
WIDE = 50  # Values that span this ratio get a logarithmic axis.
HEADROOM = 100  # A curve leaves its panel at this many times the largest starting value.
_GRID, COARSE_GRID = 300, 120
_LONGEST_TITLE = 120


@contextlib.contextmanager
def plain_style() -> Iterator[None]:
    """Draw the same whatever the user's matplotlib settings, and stay quiet about letters that the font lacks."""
    with (
        matplotlib.style.context(["default", {"font.size": 10, "xtick.labelsize": 9, "ytick.labelsize": 9}]),
        warnings.catch_warnings(),
    ):
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield


def picture(scene: Scene) -> bytes:
    """Return the PNG."""
    panels: list[Callable[[Any, Scene], None]] = [_barrier]
    if isinstance(scene.shield, Shield):
        panels += [_lyapunov] * (scene.shield.lyapunov is not None) + [_slack] * (True in scene.drawn) + [_activity]
    else:
        panels += [_set_margin] * (True in scene.drawn) + [_activity]
    with plain_style():
        width, height = scene.high - scene.low
        stacked = len(scene.drawn) == 2 and (len(scene.plane) == 1 or (scene.equal_scales and width > 1.7 * height))
        left = 6.0 if stacked or len(scene.drawn) == 1 else 8.6
        tall = stacked or scene.sliced or len(scene.shield.barriers) > 2
        figure = Figure(figsize=(left + 4.4, 6.2 if tall else 5.3))
        figure.set_layout_engine("constrained", h_pad=0.06)
        halves = figure.add_gridspec(1, 2, width_ratios=[left, 3.9])
        cells: Any = halves[0].subgridspec(*((2, 1) if stacked else (1, len(scene.drawn))))
        for cell, side in zip(cells, scene.drawn, strict=False):
            _trajectories(panel := figure.add_subplot(cell), scene, side)
            panel.label_outer()
        axes: Any = halves[1].subgridspec(len(panels), 1).subplots(sharex=True)
        for panel, draw in zip(axes, panels, strict=True):
            draw(panel, scene)
        axes[-1].set(xlabel="time", xlim=(0, scene.duration))
        figure.align_ylabels(axes[:-1])
        caption(figure, scene)
        buffer = io.BytesIO()
        figure.savefig(buffer, format="png", dpi=120)
    return buffer.getvalue()


def put_title(figure: Figure, scene: Timeline) -> None:
    """Add the line that says what was run."""
    title = "".join(c if c.isprintable() else "?" for c in scene.result.title())
    if len(title) > _LONGEST_TITLE:
        title = f"{title[: _LONGEST_TITLE // 3]}…{title[-2 * _LONGEST_TITLE // 3 :]}"
    figure.suptitle(title, parse_math=False, fontsize=min(11, 125 * figure.get_figwidth() / len(title)))


def caption(figure: Figure, scene: Scene) -> None:
    """Add the title and the legend."""
    put_title(figure, scene)
    handles: list[Any] = [Line2D([], [], color=COLOURS[side], label=SIDES[side]) for side in scene.drawn]
    handles.append(Patch(facecolor=UNSAFE, edgecolor=EDGE, label="unsafe"))
    if scene.has_own_edge:
        own = "b = 0" if isinstance(scene.shield, Shield) else "the safe set's edge"
        handles.append(Line2D([], [], color=EDGE, linestyle="--", label=own))
    handles += [
        Line2D([], [], color=colour, marker=marker, linestyle="", label=label, markerfacecolor=face)
        for label, marker, colour, face in (
            ("start", "o", "0.3", "white"),
            ("goal", "*", GOAL, GOAL),
            ("first violation", "x", CRASH, CRASH),
        )
        if label != "goal" or scene.has_goal
    ]
    columns = len(handles) if figure.get_figwidth() > 8 else 3
    figure.legend(handles=handles, loc="outside lower center", ncols=columns, frameon=False)


def frame_plane(panel: Any, scene: Scene, side: bool, note: str = "") -> None:
    """Set a plane's window, labels and title."""
    result = scene.result_of(side)
    title = f"{SIDES[side]}: {result.unsafe_episodes:,} of {result.episodes:,} episodes unsafe"
    title += f", {result.diverged:,} diverged" if result.diverged else ""
    shown = scene.shown[side]
    if scene.sliced:
        title += f"\nepisode {shown[0].number}{note}"
    elif len(shown) < result.episodes:
        title += f"\n{len(shown)} are drawn"
    panel.set_title(title, fontsize=min(10, 500 / len(title.partition("\n")[0])))
    panel.set(xlim=(scene.low[0], scene.high[0]), ylim=(scene.low[1], scene.high[1]))
    panel.set_xlabel(scene.labels[0], parse_math=False)
    panel.set_ylabel(scene.labels[1], parse_math=False)
    if scene.equal_scales:
        panel.set_aspect("equal")


def draw_sets(panel: Any, scene: Scene, state: Array, size: int = _GRID, throughout: Array | None = None) -> list[Any]:
    """Draw the unsafe set, the shield's own edge and the goal, with the other states as in `state`.

    With `throughout`, only what is unsafe at all those states is shaded, or a safe path would seem to cross the set.
    """
    artists = []
    across, up, values = shaded = scene.field("unsafe", state, size)
    if throughout is not None:
        shaded = scene.field("unsafe", throughout, COARSE_GRID)
    if shaded[2].min() < 0:
        artists.append(panel.contourf(*shaded, [shaded[2].min(), 0], colors=[UNSAFE], zorder=0))
    edges = [(values, "-")] + ([(scene.field("edge", state, size)[2], "--")] if scene.has_own_edge else [])
    for level, style in edges:
        if level.min() < 0 < level.max():
            artists.append(panel.contour(across, up, level, [0], colors=[EDGE], linewidths=1, linestyles=style))
    if (goal := scene.goal(state)) is not None:
        place = goal if len(goal) == 2 else [scene.duration, *goal]
        artists += panel.plot(*place, "*", color=GOAL, markersize=12, zorder=5, clip_on=len(goal) == 2)
    return artists


def within_reach(scene: Scene, path: Array) -> Array:
    """Return a path without the points that lie too far outside the window for the renderer."""
    near = (np.abs(path - scene.low) <= 1e4 * (scene.high - scene.low)).all(axis=1, keepdims=True)
    return np.where(near, path, np.nan)


def _trajectories(panel: Any, scene: Scene, side: bool) -> None:
    episodes = scene.shown[side]
    instant = scene.closest(episodes[0])
    draw_sets(
        panel, scene, episodes[0].state[instant], throughout=scene.instants(episodes[0]) if scene.sliced else None
    )
    paths = [within_reach(scene, scene.path(episode)) for episode in episodes]
    _curves(panel, paths, side, 1.4)
    starts = np.array([path[0] for path in paths])
    panel.plot(*starts.T, "o", color=COLOURS[side], markerfacecolor="white", markersize=4.5, zorder=4)
    for episode, path in zip(episodes, paths, strict=True):
        if episode.violation.any():
            panel.plot(*path[episode.violation.argmax() + 1], "x", color=CRASH, ms=7, mew=1.6, zorder=6)
    if scene.sliced:
        panel.plot(*paths[0][instant], "o", color=COLOURS[side], markersize=5, zorder=4)
    frame_plane(
        panel,
        scene,
        side,
        f"; shaded: unsafe throughout\noutline: unsafe at time {instant * scene.result.dt:.3g} (dot)",
    )


def _curves(panel: Any, curves: list[Array], side: bool, width: float = 1.0) -> None:
    alpha = 1.0 if len(curves) < 4 else 0.7 if side else 0.6
    panel.add_collection(LineCollection(curves, colors=COLOURS[side], linewidths=width, alpha=alpha, zorder=2 + side))


def _series(panel: Any, scene: Timeline, values: Callable[[Episode], Array], sides: Any) -> tuple[Array, float]:
    """Draw a quantity over time. Return its finite values, and its largest size at a start."""
    every = []
    for side in sides:
        series = [np.clip(values(episode), -1e100, 1e100) for episode in scene.drawn[side]]
        _curves(panel, [np.column_stack([scene.result.dt * np.arange(len(y)), y]) for y in series], side)
        every += series
    panel.grid(alpha=0.25)
    finite = np.concatenate([y[np.isfinite(y)] for y in every])
    return finite if len(finite) else np.zeros(1), float(np.nan_to_num([abs(y[0]) for y in every]).max())


def _barrier(panel: Any, scene: Timeline) -> None:
    values, start = _series(panel, scene, lambda episode: episode.least_barrier, scene.drawn)
    start = start or float(np.median(np.abs(values))) or 1.0
    low, high = np.clip([min(values.min(), 0), max(values.max(), 0)], -HEADROOM * start, HEADROOM * start)
    if high - low > 5 * start:
        threshold = 10.0 ** np.floor(np.log10(start / 3))
        panel.set_yscale("symlog", linthresh=threshold)
        panel.yaxis.get_major_locator().set_params(numticks=7)
        low, high = min(1.5 * low, -threshold / 2), max(1.5 * high, threshold / 2)
    else:
        low, high = np.array([low, high]) + ((high - low) or 1.0) * np.array([-0.08, 0.05])
    panel.axhspan(low, 0, color=UNSAFE, zorder=0, linewidth=0)
    panel.set(ylabel="barrier b" if scene.barriers == 1 else "smallest barrier", ylim=(low, high))


def _lyapunov(panel: Any, scene: Scene) -> None:
    values, start = _series(panel, scene, lambda episode: episode.lyapunov, scene.drawn)
    high = min(values.max(), HEADROOM * start or np.inf) or 1.0
    low = max(values.min(), 1e-8 * high)
    if values.max() > 0 and high > WIDE * low:
        panel.set(yscale="log", ylim=(low / 2, 2 * high))
    else:
        panel.set_ylim(0, 1.05 * high)
    panel.set_ylabel("V")


def _slack(panel: Any, scene: Scene) -> None:
    values, _ = _series(panel, scene, lambda episode: (episode.shield or {})["slack"].max(axis=1), [True])
    low, high = min(values.min(), 1.0), max(values.max(), 1.0)
    if low > 0 and high > WIDE * low:
        panel.set(yscale="log", ylim=(low / 1.5, 1.5 * high))
    else:
        border = 0.06 * max(high - low, 0.1)
        panel.set_ylim(low - border, high + border)
    panel.set_ylabel("slack s*" if len(scene.shield.barriers) == 1 else "largest slack")


def _set_margin(panel: Any, scene: Scene) -> None:
    _series(panel, scene, lambda episode: (episode.shield or {})["margin"], [True])
    panel.axhline(0, color=EDGE, linestyle="--", linewidth=1)
    panel.autoscale_view()
    panel.set_ylabel("margin of the set")


def _activity(panel: Any, scene: Scene) -> None:
    steps = round(scene.duration / scene.result.dt)
    rows: dict[str, Array] = {}
    logs = [episode.shield or {} for episode in scene.drawn.get(True, [])]
    if logs and isinstance(scene.shield, Shield):
        active = _share([log["cbf_active"] for log in logs], steps)
        busiest = np.sort(
            np.argsort(-active.sum(axis=0), kind="stable")[: MOST_ROWS + (active.shape[1] == MOST_ROWS + 1)]
        )
        rows = {"barrier" if active.shape[1] == 1 else f"barrier {k}": active[:, k] for k in busiest}
        if active.shape[1] > len(busiest):
            rows["others"] = _share([np.delete(log["cbf_active"], busiest, axis=1).any(axis=1) for log in logs], steps)
        if scene.shield.lyapunov is not None:
            rows["V"] = _share([log["clf_active"] for log in logs], steps)
    if logs:
        rows["intervened"] = _share([log["intervened"] for log in logs], steps)
    colours = [COLOURS[True]] * len(rows)
    for side, episodes in scene.drawn.items():
        rows["unsafe" if side else "unsafe, no shield"] = _share([episode.violation for episode in episodes], steps)
        colours.append(CRASH)
    edges = scene.result.dt * np.arange(steps + 1)
    for row, (shares, colour) in enumerate(zip(rows.values(), colours, strict=True)):
        half = 0.45 * np.append(shares, shares[-1])
        panel.axhline(row, color="0.85", linewidth=0.6, zorder=0)
        panel.fill_between(edges, row - half, row + half, step="post", color=colour, linewidth=0)
    panel.set_yticks(range(len(rows)), list(rows), fontsize=8 if len(rows) < 8 else 6.5)
    panel.set_ylim(len(rows) - 0.4, -0.6)
    panel.set_title("activity, as a share of the drawn episodes", fontsize=9, loc="left", pad=3)


def _share(flags: list[Any], steps: int) -> Array:
    """Return, for each step, the share of the episodes that have a flag set."""
    total = np.zeros((steps, *flags[0].shape[1:]))
    for each in flags:
        total[: len(each)] += each
    return total / len(flags)
