"""Draw the pictures of docs/concepts.md. Run: python docs/tools/pictures.py"""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Circle, Ellipse

IMAGES = Path(__file__).parents[1] / "images"
RED, PINK, BLUE, SKY, ORANGE, SAND, GREY = "#b3261e", "#f0b8b4", "#1565a8", "#c3ddf2", "#d97706", "#fbecc8", "#555555"
Point = tuple[float, float]


def sketch(width: float, height: float, x: Point, y: Point) -> Axes:
    """Return bare axes that fill a new figure."""
    axes = Figure(figsize=(width, height)).add_axes((0, 0, 1, 1), xlim=x, ylim=y, aspect="equal")
    axes.set_axis_off()
    return axes


def arrow(axes: Axes, start: Point, end: Point, colour: str = GREY) -> None:
    style = {"arrowstyle": "-|>", "color": colour, "linewidth": 2, "shrinkA": 0, "shrinkB": 0, "mutation_scale": 16}
    axes.annotate("", end, start, arrowprops=style)


def label(axes: Axes, x: float, y: float, text: str, colour: str = "black", **style: object) -> None:
    axes.text(x, y, text, {"color": colour, "ha": "center", "va": "center", "size": 12, **style})


def loop() -> Axes:
    """Draw where the shield stands between a policy and an environment."""
    axes = sketch(6.4, 2.1, (0, 12.8), (0, 4.2))
    for x, name, colour in ((1.2, "policy", SAND), (5.8, "shield", SKY), (11, "environment", "#eeeeee")):
        label(axes, x, 3, name, size=14, bbox={"boxstyle": "round,pad=0.6", "facecolor": colour, "edgecolor": GREY})
    for start, end, text, colour in ((2.1, 4.85, "nominal\naction", ORANGE), (6.7, 9.45, "executed\naction", BLUE)):
        arrow(axes, (start, 3), (end, 3), colour)
        label(axes, (start + end) / 2, 3.6, text, colour)
    for x, y, end, text in ((10.5, 1.7, 5.8, "state"), (11.5, 0.7, 1.2, "observation, reward and info")):
        axes.plot([x, x, end], [2.55, y, y], color=GREY, linewidth=2)
        arrow(axes, (end, y), (end, 2.55))
        label(axes, (x + end) / 2, y - 0.35, text, GREY)
    return axes


def barrier() -> Axes:
    """Draw a barrier around an obstacle, and the least change to an action that heads for it."""
    axes = sketch(6.4, 3.2, (-6, 4), (-2.5, 2.5))
    axes.add_patch(Circle((1.5, 0), 1.8, facecolor=PINK, edgecolor=RED, linewidth=2))
    label(axes, 1.5, 0, "unsafe\nb < 0", RED)
    label(axes, 2.9, 2.1, "edge: b = 0", RED)
    label(axes, -4.8, 2, "safe: b > 0", BLUE)
    state, wanted, allowed = (-2.8, 0.0), (0.2, 1.0), (-1.3, 1.0)
    axes.plot([allowed[0]] * 2, [-2.3, 2.3], color=GREY, linestyle="--")
    label(axes, -1.45, -1.7, "the fastest approach\nthat α allows", GREY, ha="right")
    arrow(axes, state, wanted, ORANGE)
    arrow(axes, state, allowed, BLUE)
    axes.plot([allowed[0], wanted[0]], [1, 1], color=GREY, linestyle=":")
    axes.plot(*state, "o", color="black")
    label(axes, -3.4, -0.1, "state")
    label(axes, -2.8, 0.9, "executed", BLUE)
    label(axes, -0.55, 1.4, "nominal", ORANGE)
    return axes


def braking() -> Axes:
    """Draw the exact safe set of a cart with |u| ≤ 1 between walls at ±1."""
    axes = Figure(figsize=(6.4, 3.8), layout="constrained").add_subplot(xlim=(-1.4, 1.4), ylim=(-2.4, 2.4))
    axes.set(xlabel="position (m)", ylabel="speed (m/s)", facecolor=PINK)
    axes.axvspan(-1, 1, color=SAND)
    position = np.linspace(-1, 1, 400)
    axes.fill_between(position, -np.sqrt(2 * (1 + position)), np.sqrt(2 * (1 - position)), fc=SKY, ec=BLUE, lw=2)
    for start, colour in ((1.2, BLUE), (1.9, RED)):
        speed = np.linspace(start, np.sqrt(max(start**2 - 2.6, 0)), 50)
        path = -0.3 + (start**2 - speed**2) / 2
        axes.plot(path, speed, color=colour, marker="o", markevery=[0])
        arrow(axes, (path[-4], speed[-4]), (path[-1], speed[-1]), colour)
    label(axes, 0, -0.55, "safe set:\nfull braking stops in time", BLUE)
    label(axes, 0.55, 2.05, "too fast to stop", RED)
    label(axes, -0.5, -2.05, "too fast to stop", RED)
    for x in (-1.2, 1.2):
        label(axes, x, 0, "wall", RED, rotation=90)
    return axes


def held_step() -> Axes:
    """Draw a step that is safe at both ends and unsafe between them, and one whose tube is clear."""
    axes = sketch(6.4, 2.9, (-5, 5), (-1.5, 3.03))
    axes.add_patch(Circle((0, -0.4), 1, facecolor=PINK, edgecolor=RED, linewidth=2))
    along = np.linspace(0, 1, 50)
    x, y = -4 + 8 * along, 0.1 + 3.6 * along - 1.7 * along**2
    axes.fill_between(x, y - 0.45 * along, y + 0.45 * along, color=SKY)
    axes.plot(x, y, color=BLUE, marker="o", markevery=[-1], linewidth=2)
    axes.plot([-4, 4], [0.1, 0.1], color=ORANGE, marker="o", linewidth=2)
    axes.plot(-4, 0.1, "o", color="black")
    label(axes, -4, -0.35, "start")
    label(axes, -1.9, 2.3, "passes: the whole\ntube is clear", BLUE)
    label(axes, 3, -0.65, "fails, although both\nends are safe", ORANGE)
    return axes


def way_home() -> Axes:
    """Draw two actions, each followed by the backup policy."""
    axes = sketch(6.4, 3.2, (0, 10), (0, 5))
    axes.fill_between([0, 10], 4, 5, color=PINK)
    label(axes, 1, 4.5, "unsafe", RED)
    axes.add_patch(Ellipse((8.4, 1), 2.6, 1.4, facecolor=SKY, edgecolor=BLUE, linewidth=2))
    label(axes, 8.7, 0.9, "home", BLUE)
    along = np.linspace(0, 1, 11)[:, None]
    for first, bend, end, colour in (((2, 2.7), (3, 3.8), (5, 4.1), ORANGE), ((2.4, 2), (5, 3.4), (7.7, 1.2), BLUE)):
        path = (1 - along) ** 2 * first + 2 * along * (1 - along) * bend + along**2 * end
        arrow(axes, (1, 1.3), first, colour)
        axes.plot(*path.T, color=colour, linestyle=":", marker=".")
    axes.plot(5, 4.1, "X", color=RED, markersize=12)
    axes.plot(1, 1.3, "o", color="black")
    label(axes, 1, 0.9, "now")
    label(axes, 5.1, 3.6, "fails: the backup is too late", ORANGE, ha="left")
    label(axes, 4.5, 1.5, "passes: the backup\ngets home", BLUE)
    return axes


if __name__ == "__main__":
    for draw in (loop, barrier, braking, held_step, way_home):
        draw().figure.savefig(IMAGES / f"concept-{draw.__name__.replace('_', '-')}.png", dpi=130)
