"""The animation of an evaluation: the drawn episodes, all playing at once."""

import io
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from PIL import Image

from safe_shield.agents.evaluation.plots import (
    COARSE_GRID,
    COLOURS,
    CRASH,
    caption,
    draw_sets,
    frame_plane,
    plain_style,
    within_reach,
)
from safe_shield.agents.evaluation.scene import Scene

MOST_FRAMES = 80
FRAME_MS, LAST_FRAME_MS = 80, 1500


def animation(scene: Scene) -> bytes:
    """Return the GIF."""
    steps = round(scene.duration / scene.result.dt)
    with plain_style():
        figure = Figure(figsize=(1.0 + 4.4 * len(scene.drawn), 5.4), dpi=90)
        canvas: Any = FigureCanvasAgg(figure)
        margins = {"left": 0.8 / figure.get_figwidth(), "right": 0.98, "bottom": 0.19, "top": 0.86}
        panels = figure.subplots(1, len(scene.drawn), squeeze=False, gridspec_kw=margins)[0]
        stages = [_Stage(panel, scene, side) for panel, side in zip(panels, scene.drawn, strict=True)]
        caption(figure, scene)
        canvas.draw()
        background = canvas.copy_from_bbox(figure.bbox)
        frames = []
        for step in np.unique(np.linspace(0, steps, MOST_FRAMES).round().astype(int)).tolist():
            canvas.restore_region(background)
            for stage in stages:
                stage.draw(step)
            image = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
            frames.append(image.quantize(method=Image.Quantize.FASTOCTREE))
    buffer = io.BytesIO()
    durations = [FRAME_MS] * (len(frames) - 1) + [LAST_FRAME_MS]
    frames[0].save(buffer, "GIF", save_all=True, append_images=frames[1:], duration=durations, loop=0)
    return buffer.getvalue()


class _Stage:
    """One side's plane. What moves is drawn over a background that is rendered once."""

    def __init__(self, panel: Any, scene: Scene, side: bool) -> None:
        self._panel, self._scene, self._side, self._episodes = panel, scene, side, scene.shown[side]
        self._paths = [within_reach(scene, scene.path(episode)) for episode in self._episodes]
        if not scene.sliced:
            draw_sets(panel, scene, self._episodes[0].state[0])
        panel.plot(*np.array([path[0] for path in self._paths]).T, "o", color=COLOURS[side], mfc="white", ms=4.5)
        frame_plane(panel, scene, side)

    def draw(self, step: int) -> None:
        panel, scene, colour = self._panel, self._scene, COLOURS[self._side]
        states = self._episodes[0].state
        artists = draw_sets(panel, scene, states[min(step, len(states) - 1)], COARSE_GRID) if scene.sliced else []
        trails = [path[: step + 1] for path in self._paths]
        artists.append(panel.add_collection(LineCollection(trails, colors=colour, linewidths=1, alpha=0.6)))
        artists += panel.plot(*np.array([trail[-1] for trail in trails]).T, "o", color=colour, markersize=5)
        crashes = [
            path[episode.violation.argmax() + 1]
            for episode, path in zip(self._episodes, self._paths, strict=True)
            if episode.violation[:step].any()
        ]
        artists += panel.plot(*np.reshape(crashes, (-1, 2)).T, "x", color=CRASH, markersize=6)
        artists.append(
            panel.text(0.02, 0.98, f"time {step * scene.result.dt:.4g}", va="top", transform=panel.transAxes)
        )
        for artist in artists:
            panel.draw_artist(artist)
            artist.remove()
