"""What agents learn on `linear`, by penalty and stored action: `python -m benchmarks.training.learning [FOLDER]`.

The gap is that between the zero policy and LQR, both shielded. It also draws FOLDER/training-corrections.png.
"""

from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from benchmarks.training.scores import STARTS, linear_references, run_folder, score, trained
from safe_shield.agents import Run

SEEDS = (0, 1, 2)
NO_PENALTY, EXECUTED = {"correction_penalty": 0.0}, {"store_action": "executed"}
VARIANTS: list[tuple[str, dict[str, Any]]] = [
    ("ppo", {}),
    ("ppo", NO_PENALTY),
    ("sac", {}),
    ("sac", NO_PENALTY),
    ("sac", EXECUTED),
    ("sac", EXECUTED | NO_PENALTY),
]


def row(runs: list[Run], zero: float, lqr: float) -> list[str]:
    """Return the medians over the seeds, with the shield on and off at test time."""
    settings = runs[0].settings
    on, off = ([score("linear", run.policy(), side) for run in runs] for side in (True, False))
    gaps = [(zero - result.cost) / (zero - lqr) for result in on]
    return [
        f"{settings['algorithm'].upper()}, {settings['steps']:,}",
        f"{settings['correction_penalty']:g}",
        settings.get("store_action", "nominal"),
        f"{median(result.cost for result in on):.1f}",
        f"{median(gaps):.0%} ({', '.join(f'{gap:.0%}' for gap in gaps)})",
        str(sum(result.unsafe_episodes for result in on)),
        f"{median(result.cost for result in off):.4g}",
        str(sum(result.unsafe_episodes for result in off)),
    ]


def draw(groups: list[list[Run]], path: Path) -> None:
    """Draw the median over the seeds of the log's mean correction, for each algorithm."""
    figure = Figure(figsize=(9, 3.4), layout="constrained")
    panels = figure.subplots(1, 2, sharey=True)
    for runs in groups:
        settings = runs[0].settings
        logs = [np.genfromtxt(run.path / "logs" / "progress.csv", delimiter=",", names=True) for run in runs]
        stored, penalty = settings.get("store_action", "nominal"), settings["correction_penalty"]
        style = {"color": "C0" if penalty else "C1", "linestyle": "-" if stored == "nominal" else "--"}
        axes = panels[int(settings["algorithm"] == "sac")]
        values = np.median([log["mean_correction"] for log in logs], axis=0)
        axes.plot(logs[0]["step"] / 1000, values, label=f"penalty {penalty:g}, {stored}", **style)
        axes.set(title=settings["algorithm"].upper(), xlabel="thousands of steps")
        axes.grid(True, alpha=0.3)
        axes.legend()
    panels[0].set(ylabel="mean |action − nominal|", ylim=(0, None))
    figure.savefig(path, dpi=100)


def main() -> None:
    """Print the table."""
    folder, (zero, lqr) = run_folder(), linear_references()
    print(f"Mean cost from {STARTS} starts: zero policy {zero:.1f}, LQR {lqr:.1f}.")
    print("| Agent, steps | Penalty | Stored | Cost | Gap closed | Unsafe | Cost, no shield | Unsafe, no shield |")
    groups = []
    for algorithm, settings in VARIANTS:
        groups.append([trained(folder, "linear", algorithm=algorithm, seed=seed, **settings) for seed in SEEDS])
        print("|", " | ".join(row(groups[-1], zero, lqr)), "|", flush=True)
    print(f"Violations in all these trainings: {sum(run.summary['violations'] for runs in groups for run in runs)}.")
    draw(groups, folder / "training-corrections.png")
    print(f"The runs and the picture are in {folder}.")


if __name__ == "__main__":
    main()
