"""Agents for discrete actions on `cartpole`, with the shield and without it at test time.

python -m benchmarks.training.discrete [FOLDER]
"""

from benchmarks.training.scores import START_SEED, run_folder, trained
from safe_shield.agents import evaluate

SEEDS, EPISODES = (0, 1, 2), 20


def main() -> None:
    """Print the table. An episode's return is its length, at most 500."""
    folder = run_folder()
    print("| Agent | Unsafe steps in training | Short episodes | Test: return, changed | Return with no shield |")
    for algorithm in ("ppo", "dqn", "maskable-ppo"):
        runs = [trained(folder, "cartpole", algorithm=algorithm, seed=seed) for seed in SEEDS]
        tests = [evaluate(run, episodes=EPISODES, seed=START_SEED, compare=True) for run in runs]
        # A termination would show as more episodes than the steps hold whole ones.
        short = sum(run.summary["episodes"] - run.summary["steps"] // run.settings["episode_steps"] for run in runs)
        cells = [
            f"{algorithm}, {len(runs)} × {runs[0].summary['steps']:,}",
            str(sum(run.summary["violations"] for run in runs)),
            str(short),
            ", ".join(f"{test.mean_return:.0f} ({test.intervention_rate:.1%})" for test in tests),
            ", ".join(f"{test.unshielded.mean_return:.0f}" for test in tests if test.unshielded),
        ]
        print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
