"""Shielded PPO, plain PPO and PPO-Lagrangian on the velocity tasks, at equal numbers of real steps.

python -m benchmarks.training.velocity FOLDER [--configs hopper ...] [--agents shielded ...] [--seeds 0 1 2] [--steps N]

It prints a table and draws FOLDER/velocity.png. Stop it at any time: the same command goes on from the last checkpoint.
Each finished agent's figures are a line of FOLDER/trials.jsonl, so those of several machines can be joined. Copy
velocity.jsonl, from beside this file, to that name to begin with the manual's.
Falls and costs are counted from the robot's own numbers. A test plays the deterministic agent from starts that depend
on its seed, so tune with other seeds than those that are reported, as in `--seeds 100 --set gamma=0.95`.
"""

import argparse
import json
import time
import zipfile
from functools import partial
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
from matplotlib.figure import Figure
from stable_baselines3.common.callbacks import BaseCallback

from benchmarks.lookahead.robots import ROBOTS
from benchmarks.results import Results
from benchmarks.training.lagrangian import Lagrangian
from benchmarks.training.scores import START_SEED, Policy
from safe_shield.agents import train
from safe_shield.cli.train import read_value
from safe_shield.envs import make
from safe_shield.filters import load_filter

AGENTS = {"shielded": "shielded PPO", "plain": "plain PPO", "lagrangian": "PPO-Lagrangian"}
# The configs' settings are tuned for the shield. With these changes, PPO-Lagrangian earned most within its budget.
LAGRANGIAN: dict[str, dict[str, Any]] = {
    "hopper": {"anneal": True},
    "swimmer": {"gae_lambda": 0.95, "log_std_init": -1},
}
MULTIPLIER_RATE = 0.05
POINT_EVERY = 2000


class Recorder(BaseCallback):
    """Keeps the totals of a training, and their curves, in the model. So they are saved with each checkpoint."""

    def __init__(self, limit: float) -> None:
        super().__init__()
        self._limit = limit

    def _on_training_start(self) -> None:
        totals = dict.fromkeys(("falls", "cost", "simulated", "cpu"), 0.0)
        self._record = vars(self.model).setdefault("record", totals | {"curve": []})
        self._clock = time.process_time()

    def _on_step(self) -> bool:
        record, now = self._record, time.process_time()
        record["cpu"], self._clock = record["cpu"] + now - self._clock, now
        for info, done in zip(self.locals["infos"], self.locals["dones"], strict=True):
            record["falls"] += float(done and not info["TimeLimit.truncated"])
            record["cost"] += float(info["x_velocity"] > self._limit)
            record["simulated"] += info["shield"]["simulated_steps"] if "shield" in info else 0
        if self.num_timesteps // POINT_EVERY > len(record["curve"]):
            record["curve"].append([self.num_timesteps, record["cost"], record["falls"]])
        return True


def play(env: gym.Env[Any, Any], limit: float, policy: Policy, seed: int, episodes: int) -> dict[str, float]:
    """Return the means of an episode's return, cost, falls and changed actions."""
    totals = np.zeros(4)
    for episode in range(episodes):
        observation, done = env.reset(seed=START_SEED + 1000 * seed + episode)[0], False
        while not done:
            observation, reward, fell, truncated, info = env.step(policy(observation).astype(np.float32))
            totals += reward, info["x_velocity"] > limit, fell, "shield" in info and info["shield"]["intervened"]
            done = fell or truncated
    return dict(zip(("return", "cost", "falls", "changed"), (totals / episodes).tolist(), strict=True))


def trial(folder: Path, config: str, agent: str, seed: int, episodes: int, changes: dict[str, Any]) -> dict[str, Any]:
    """Train one agent, from its last checkpoint if it has one, and test it."""
    shielded, limit = agent == "shielded", ROBOTS[config][1]
    settings = (LAGRANGIAN.get(config, {}) if agent == "lagrangian" else {}) | changes
    name = ",".join([config, agent, f"seed={seed}", *(f"{key}={value}" for key, value in sorted(settings.items()))])
    rate = settings.pop("multiplier_rate", MULTIPLIER_RATE)
    callbacks = [Recorder(limit), *[Lagrangian(rate)] * (agent == "lagrangian")]
    run = train(config, folder / name, resume=True, callbacks=callbacks, seed=seed, shielded=shielded, **settings)
    with zipfile.ZipFile(run.path / "model.zip") as archive:
        record = json.loads(archive.read("data"))["record"]
    test = bare = play(make(run.config, False), limit, run.policy(), seed, episodes)
    if shielded:  # The run's own config has the horizon that it was trained under.
        test = play(make(run.config), limit, run.policy(), seed, episodes)
    log = np.atleast_1d(np.genfromtxt(run.path / "logs" / "progress.csv", delimiter=",", names=True))
    returns = np.column_stack([log["step"], log["mean_return"]])
    summary = {name: run.summary[name] for name in ("steps", "seconds")}
    return record | summary | {"test": test, "bare": bare, "returns": returns[np.isfinite(returns[:, 1])].tolist()}


def row(config: str, agent: str, trials: list[dict[str, Any]]) -> str:
    """Return a line of the table: totals over the seeds for the training, and means for the rest."""

    def mean(name: str, test: str = "") -> float:
        return float(np.mean([each[test][name] if test else each[name] for each in trials]))

    returns = ", ".join(f"{each['test']['return']:.4g}" for each in trials)
    cells = [
        f"`{config}`, {AGENTS[agent]}, {len(trials)} × {mean('steps'):,.0f}",
        f"{mean('falls') * len(trials):,.0f}, {mean('cost') * len(trials):,.0f}",
        f"{mean('return', 'test'):.4g} ({returns})",
        f"{mean('falls', 'test'):.0%}, " + ", ".join(f"{each['test']['cost']:.3g}" for each in trials),
        f"{mean('changed', 'test'):.0f}",
        f"{mean('return', 'bare'):.4g}, {mean('falls', 'bare'):.0%}, {mean('cost', 'bare'):.3g}",
        f"{mean('seconds'):.0f}, {mean('cpu'):.0f}",
        f"{mean('simulated') / mean('steps'):.1f}",
    ]
    return f"| {' | '.join(cells)} |"


def draw(results: dict[str, dict[str, list[dict[str, Any]]]], backups: dict[str, float], path: Path) -> None:
    """Draw each seed's return, and its cost and falls so far, against the real steps."""
    figure = Figure(figsize=(11, 3 * len(results)), layout="constrained")
    for panels, (config, agents) in zip(figure.subplots(len(results), 3, squeeze=False), results.items(), strict=True):
        for agent, trials in agents.items():
            for number, each in enumerate(trials):
                style = {"color": f"C{list(AGENTS).index(agent)}", "linewidth": 1.2}
                steps, returns = np.reshape(each["returns"], (-1, 2)).T
                panels[0].plot(steps / 1000, returns, label=None if number else AGENTS[agent], **style)
                for axes, totals in zip(panels[1:], np.reshape(each["curve"], (-1, 3)).T[1:], strict=True):
                    axes.plot([point[0] / 1000 for point in each["curve"]], totals, **style)
        panels[0].axhline(backups[config], color="gray", linestyle=":", label="the backup alone")
        panels[2].set_ylim(bottom=-0.05 * (top := max(panels[2].get_ylim()[1], 1)), top=top)  # There may be no fall.
        for axes, title in zip(panels, ("return in training", "cost so far", "falls so far"), strict=True):
            axes.set(title=f"{config}: {title}", xlabel="thousands of real steps")
            axes.grid(True, alpha=0.3)
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
    figure.savefig(path, dpi=90)


def backup_return(config: str, episodes: int) -> float:
    """Return what the shield's backup earns by itself."""
    backup = load_filter(config).backup  # type: ignore[attr-defined]
    env, limit = make(config, False), ROBOTS[config][1]
    return play(env, limit, lambda seen: np.clip(backup.gains @ seen + backup.offset, -1, 1), 0, episodes)["return"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--configs", nargs="+", choices=list(ROBOTS), default=["hopper", "swimmer"])
    parser.add_argument("--agents", nargs="+", choices=list(AGENTS), default=list(AGENTS))
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--steps", type=int, help="The default is the config's.")
    parser.add_argument("--episodes", type=int, default=10, help="Of each agent's test.")
    parser.add_argument(
        "--set", nargs="+", default=[], metavar="KEY=VALUE", help="Keys of [train], or multiplier_rate."
    )
    options = parser.parse_args()
    changes = {key: read_value(text) for key, _, text in (change.partition("=") for change in options.set)}
    changes |= {"steps": options.steps} if options.steps else {}
    print(
        "| Config, agent, steps | Falls, cost in training | Test return (each seed) | Test falls, each seed's cost "
        "| Changed in an episode | Return, falls, cost with no shield | Wall, CPU seconds | Simulated steps a step |"
    )
    results: dict[str, dict[str, list[dict[str, Any]]]] = {config: {} for config in options.configs}
    finished = Results(options.folder / "trials.jsonl")
    for config, agents in results.items():
        for agent in options.agents:
            cases = [(config, agent, seed, options.episodes, changes) for seed in options.seeds]
            agents[agent] = [finished.get(repr(case), partial(trial, options.folder, *case)) for case in cases]
            print(row(config, agent, agents[agent]), flush=True)
    backups = {config: backup_return(config, options.episodes) for config in results}
    print("The backup alone:", ", ".join(f"{config} {value:.4g}" for config, value in backups.items()))
    draw(results, backups, options.folder / "velocity.png")


if __name__ == "__main__":
    main()
