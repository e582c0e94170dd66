"""The picture for a shield that has no plane of states to draw: its margins and its interventions over time."""

import io
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from safe_shield.agents.evaluation.plots import COLOURS, CRASH, SIDES, UNSAFE, plain_style, put_title
from safe_shield.agents.evaluation.scene import Array, Timeline
from safe_shield.agents.policies.episodes import Episode
from safe_shield.filters import LookaheadShield, SafetyFilter
from safe_shield.filters.protocol import SAFE_STATUSES

PALE = {True: "#cfe0f1", False: "#fbe0bd"}
NO_PROMISE = "#7b3294"
_FALL = {"marker": "X", "color": "black", "markeredgecolor": "white", "markeredgewidth": 0.5, "linestyle": ""}
_LONGEST_FORMULA = 60


def timeline(scene: Timeline, shield: SafetyFilter) -> bytes:
    """Return the PNG."""
    lookahead = shield if isinstance(shield, LookaheadShield) else None
    homing = bool(lookahead and lookahead.home is not None and True in scene.drawn)
    heights = [1.6] * bool(scene.barriers) + [1.1] * homing
    heights += [0.45 + 0.05 * len(episodes) for episodes in scene.drawn.values()]
    with plain_style():
        figure = Figure(figsize=(8.5, 1.2 + sum(heights) + 0.3 * len(heights)), layout="constrained")
        axes = figure.subplots(len(heights), sharex=True, squeeze=False, height_ratios=heights)[:, 0]
        panels = iter(axes)
        if scene.barriers:
            _margins(next(panels), scene, lookahead.barriers if lookahead else ())
        if lookahead and homing:
            _way_home(next(panels), scene, lookahead.horizon)
        for panel, side in zip(panels, scene.drawn, strict=True):
            _episodes(panel, scene, side)
        axes[-1].set(xlabel="step" if scene.result.dt == 1 else "time", xlim=(0, scene.duration))
        figure.align_ylabels(axes)
        put_title(figure, scene)
        figure.legend(handles=_legend(scene), loc="outside lower center", ncols=6, frameon=False, fontsize=9)
        buffer = io.BytesIO()
        figure.savefig(buffer, format="png", dpi=120)
    return buffer.getvalue()


def _heading(panel: Any, text: str) -> None:
    panel.set_title(text, fontsize=9, loc="left", pad=3, parse_math=False)


def _band(panel: Any, scene: Timeline, side: bool, values: Callable[[Episode], Array]) -> None:
    """Draw the range and the median of a quantity, over the episodes that have lasted so long."""
    series = [values(episode) for episode in scene.drawn[side]]
    table = np.full((len(series), max(map(len, series))), np.nan)
    for row, each in zip(table, series, strict=True):
        row[: len(each)] = np.where(np.isfinite(each), each.clip(-1e100, 1e100), np.nan)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # A step at which none has a value is left blank.
        low, middle, high = np.nanpercentile(table, [0, 50, 100], axis=0)
    time = scene.result.dt * np.arange(len(middle))
    panel.fill_between(time, low, high, color=COLOURS[side], alpha=0.3, linewidth=0, zorder=2)
    panel.plot(time, middle, color=COLOURS[side], linewidth=1, zorder=3)
    panel.grid(alpha=0.25)


def _margins(panel: Any, scene: Timeline, barriers: Any) -> None:
    for side in scene.drawn:
        _band(panel, scene, side, lambda episode: episode.least_barrier)
    low, high = panel.get_ylim()
    low, high = min(low, -0.08 * abs(high)), max(high, 0.08 * abs(low))
    if True in scene.drawn:  # An episode that runs away without the shield must not flatten the others.
        shielded = np.concatenate([episode.least_barrier for episode in scene.drawn[True]])
        if reach := 3 * np.abs(shielded[np.isfinite(shielded)]).max(initial=0):
            low, high = max(low, -reach), min(high, reach)
    panel.axhspan(low, 0, color=UNSAFE, zorder=0, linewidth=0)
    panel.set(ylabel="margin", ylim=(low, high))
    name = "the barrier" if scene.barriers == 1 else f"the smallest of {scene.barriers} barriers"
    if len(barriers) == 1 and isinstance(barriers[0], str) and len(barriers[0]) <= _LONGEST_FORMULA:
        name = " ".join(barriers[0].split())
    _heading(panel, f"{name}: median and range of the episodes")


def _way_home(panel: Any, scene: Timeline, horizon: int) -> None:
    def steps(episode: Episode) -> Array:
        log = episode.shield or {}
        return np.where(np.isin(log["status"], SAFE_STATUSES), log["plan_steps"], np.nan)

    _band(panel, scene, True, steps)
    panel.axhline(horizon, color="0.3", linestyle="--", linewidth=0.8)
    panel.set(ylabel="steps", ylim=(0, 1.1 * horizon))
    _heading(panel, f"the backup's way home, which must fit in the horizon of {horizon:,} (dashed)")


def _episodes(panel: Any, scene: Timeline, side: bool) -> None:
    """Draw a bar for each episode. What is rare and matters is drawn as lines, which never shrink out of sight."""
    episodes, dt = scene.drawn[side], scene.result.dt
    image = np.ones((len(episodes), round(scene.duration / dt), 3))
    for row, episode in enumerate(episodes):
        bar, marks = image[row, : len(episode.reward)], [(episode.violation, CRASH)]
        bar[:] = to_rgb(PALE[side])
        if episode.shield is not None:
            bar[episode.shield["intervened"]] = to_rgb(COLOURS[True])
            marks.insert(0, (_unpromised(episode), NO_PROMISE))
        for flags, colour in marks:
            bar[flags] = to_rgb(colour)
            panel.vlines(dt * (np.flatnonzero(flags) + 0.5), row - 0.5, row + 0.5, colors=colour, linewidth=0.8)
        if episode.fell:
            panel.plot(dt * len(bar), row, **_FALL, markersize=7, clip_on=False, zorder=5)
    extent = (0, scene.duration, len(episodes) - 0.5, -0.5)
    sharp = image.repeat(16, axis=0).repeat(max(2000 // image.shape[1], 1), axis=1)  # Only steps within a pixel blend.
    panel.imshow(sharp, aspect="auto", extent=extent, interpolation="hanning", zorder=0)
    panel.hlines(np.arange(1, len(episodes)) - 0.5, 0, scene.duration, colors="white", linewidth=0.6, zorder=3)
    rows = range(0, len(episodes), 5 if len(episodes) > 8 else 2)
    panel.set_yticks(rows, [str(episodes[row].number) for row in rows])
    panel.set(ylabel="episode", ylim=extent[2:])
    result = scene.result_of(side)
    text = f"{SIDES[side]}: {result.unsafe_episodes:,} of {result.episodes:,} episodes unsafe"
    text += f", {result.falls:,} fell" if result.falls else ""
    text += f"; {result.intervention_rate:.0%} of actions changed" if side else ""
    _heading(panel, text + f"; {len(episodes)} are drawn" * (len(episodes) < result.episodes))


def _unpromised(episode: Episode) -> Any:
    return np.zeros(0, np.bool_) if episode.shield is None else ~np.isin(episode.shield["status"], SAFE_STATUSES)


def _legend(scene: Timeline) -> list[Any]:
    episodes = [episode for side in scene.drawn.values() for episode in side]
    patches = [
        (PALE[True], "let through", True in scene.drawn),
        (COLOURS[True], "changed", True in scene.drawn),
        (NO_PROMISE, "no action passed", any(_unpromised(episode).any() for episode in episodes)),
        (PALE[False], SIDES[False], False in scene.drawn),
        (CRASH, "unsafe step", any(episode.violation.any() for episode in episodes)),
    ]
    handles: list[Any] = [Patch(color=colour, label=label) for colour, label, shown in patches if shown]
    return handles + [Line2D([], [], **_FALL, markersize=8, label="fall")] * any(episode.fell for episode in episodes)  # type: ignore[arg-type]
