"""Draw the picture of docs/bundled-configs.md. Run: python -m benchmarks.configs.picture"""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Circle

from benchmarks.configs.episodes import Array, chosen_policy
from safe_shield.envs import make

SIDES = ((False, "without the shield", "tab:orange"), (True, "with the shield", "tab:blue"))


def episode(config: str, policy: str, shielded: bool, seed: int) -> Array:
    """Return the states of one episode."""
    with make(config, shielded) as env:
        act, states = chosen_policy(policy, env.shield, seed), [env.reset(seed=seed)[0]]
        for _ in range(env.spec.max_episode_steps):
            states.append(env.step(act(states[-1]))[0])
    return np.array(states)


def draw_navigation(axes: Any) -> None:
    """Draw both paths, with the moving obstacle where it was when the shielded point came closest."""
    for shielded, label, colour in SIDES:
        states = episode("navigation", "go-to-goal", shielded, seed=0)
        axes.plot(*states[:, :2].T, color=colour, label=label)
    closest = states[np.linalg.norm(states[:, :2] - states[:, 20:22], axis=1).argmin()]
    for centre in closest[6:22].reshape(8, 2):
        axes.add_patch(Circle(centre, 0.5, color="mistyrose", ec="firebrick"))
    axes.plot(*states[:, 20:22].T, ":", color="firebrick", label="track of obstacle 8")
    axes.plot(*closest[4:6], "*", color="tab:green", markersize=13, label="goal")
    axes.set(title="navigation, go-to-goal controller", xlabel="x (m)", ylabel="y (m)", aspect="equal", ylim=(-4, 3))
    axes.legend(loc="lower center", ncols=4, fontsize=8, frameon=False)


def draw_cruise_control(speed: Any, gap: Any) -> None:
    """Draw the speed and the gap against time."""
    states = episode("cruise-control", "zero", True, seed=0)
    times = 0.05 * np.arange(len(states))
    speed.plot(times, states[:, 0])
    speed.hlines([14, 24], 0, times[-1], colors="grey", linestyles=":")
    speed.set(title="cruise-control, zero policy", ylabel="speed (m/s)", yticks=[14, 19, 24], xticklabels=[])
    gap.plot(times, states[:, 1])
    gap.fill_between(times, 1.8 * states[:, 0], color="mistyrose", ec="firebrick", label="under 1.8 s of headway")
    gap.set(xlabel="time (s)", ylabel="gap (m)")
    gap.legend(fontsize=8, frameon=False)


if __name__ == "__main__":
    figure = Figure(figsize=(10.5, 4.2), layout="constrained")
    panels = figure.subplot_mosaic("ab;ac", width_ratios=[3, 2])
    draw_navigation(panels["a"])
    draw_cruise_control(panels["b"], panels["c"])
    figure.savefig(Path(__file__).parents[2] / "docs" / "images" / "configs.png", dpi=100)
