"""Draw a frame: the plane of the first two states, its unsafe part, the goal and the trail."""

import functools
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from safe_shield.envs.simulator import Simulator, goal_of, has_goal
from safe_shield.errors import InputError
from safe_shield.model.structure import has_circle

SIZE = 400
BORDER = 1.25
MOST_FPS = 1e6  # Keeps the rate finite for the tiniest dt.
MOST_ZOOM = 16  # A state that runs away farther is drawn on the border, so that the obstacles stay visible.
MOST_STRETCH = 20  # To keep a circle round, the view's shorter side grows by up to this factor.
SAFE = (250, 250, 248)
UNSAFE = (235, 170, 160)
TRAIL = (120, 160, 210)
AGENT = (20, 80, 170)
GOAL = (40, 150, 80)
CRASH = (190, 20, 20)
LABEL = (90, 90, 90)


def checked_render_mode(render_mode: str | None) -> str | None:
    """Return `render_mode` if it is one of ours."""
    if render_mode not in (None, "rgb_array"):
        raise InputError(f'render_mode must be None or "rgb_array", not {render_mode!r}.')
    return render_mode


def render_metadata(dt: float) -> dict[str, Any]:
    """Return Gymnasium's metadata for one frame a step."""
    return {"render_modes": ["rgb_array"], "render_fps": max(round(min(1 / dt, MOST_FPS)), 1)}


class Renderer:
    """The view holds the start box, the goal and the trail. The other states keep their current values."""

    def __init__(self, simulator: Simulator) -> None:
        system = simulator.system
        self._names = system.states[:2]
        self._safe_set = system.evaluator(simulator.safe_set)
        self._goal = system.evaluator(
            [goal_of(simulator.shield).get(name, system.names[name]) for name in system.states]
        )
        self._has_goal = has_goal(simulator.config, simulator.shield)
        corners = np.array([simulator.start_low, simulator.start_high])
        shown = _plane(np.vstack([corners, self._goal(corners)]) if self._has_goal else corners)
        self._centre, half = (shown.max(axis=0) + shown.min(axis=0)) / 2, np.ptp(shown, axis=0) / 2
        self._half = np.where(half > 0, BORDER * half, np.maximum(np.abs(self._centre), 1.0))
        is_round = has_circle(simulator.safe_set, system.state_symbols[:2])
        self._one_scale = self._half.max() < (MOST_STRETCH if is_round else 2) * self._half.min()

    def frame(self, trail: NDArray[np.float64]) -> NDArray[np.uint8]:
        """Return the picture of a trail of states, the current one last."""
        from PIL import Image, ImageDraw

        state, shown, half = trail[-1], len(self._names), self._half_view(trail)
        low, high = self._centre - half, self._centre + half
        shares = (np.arange(SIZE) + 0.5) / SIZE
        plane = low + 2 * half * np.stack(np.meshgrid(shares, shares[::-1]), axis=-1).reshape(-1, 2)
        grid = np.tile(state, (SIZE * SIZE, 1))
        grid[:, :shown] = plane[:, :shown]
        safe = (self._safe_set(grid) >= 0).all(axis=1).reshape(SIZE, SIZE, 1)
        image = Image.fromarray(np.where(safe, SAFE, UNSAFE).astype(np.uint8))
        pen = ImageDraw.Draw(image)
        for i, (arrow, name) in enumerate(zip("→↑", self._names, strict=False)):
            pen.text((6, 4 + 14 * i), f"{arrow} {name}: {low[i]:.4g} to {high[i]:.4g}", fill=LABEL, font=_font())
        places = np.clip((_plane(np.vstack([trail, self._goal(state)])) - low) / (2 * half), 0, 1)
        *path, (x, y) = [(SIZE * across, SIZE * (1 - up)) for across, up in places.tolist()]
        if self._has_goal:
            pen.ellipse((x - 8, y - 8, x + 8, y + 8), outline=GOAL, width=3)
        pen.line(path, fill=TRAIL, width=2)
        x, y = path[-1]
        pen.ellipse((x - 5, y - 5, x + 5, y + 5), fill=AGENT if (self._safe_set(state) >= 0).all() else CRASH)
        return np.array(image)

    def _half_view(self, trail: NDArray[np.float64]) -> NDArray[np.float64]:
        """Return half the width and height. They grow in doublings, so that a video stays steady in between."""
        half = np.full(2, self._half.max()) if self._one_scale else self._half
        needed = np.clip(np.abs(_plane(trail) - self._centre).max(axis=0) / half, 1, MOST_ZOOM)
        return half * 2 ** np.ceil(np.log2(needed.max() if self._one_scale else needed))


@functools.cache
def _font() -> Any:
    """Return matplotlib's font, since Pillow's own has no Greek letters."""
    import matplotlib
    from PIL import ImageFont

    return ImageFont.truetype(str(Path(matplotlib.get_data_path(), "fonts", "ttf", "DejaVuSans.ttf")), 11)


def _plane(states: NDArray[np.float64]) -> NDArray[np.float64]:
    """Return the first two coordinates; a single state lies on a line."""
    return np.hstack([states, np.zeros((len(states), 1))])[:, :2]
