"""What the QP's continuous configs learn: `python -m benchmarks.training.defaults [FOLDER [CONFIG ...]]`."""

import sys

import numpy as np

from benchmarks.training.scores import run_folder, score, trained
from safe_shield.config.schema import QP, bundled_configs, load_config
from safe_shield.envs import make

STARTS = 20


def main() -> None:
    """Print the mean cost under the shield, for seed 0, and the unsafe steps of all three trainings."""
    folder = run_folder()
    print("| Config | Zero policy | PPO | SAC | TD3 | Violations in training | Unsafe test episodes |")
    for config in sys.argv[2:] or bundled_configs():
        if (tables := load_config(config)).kind != QP or tables.wrapper.actions is not None:
            continue
        zeros = np.zeros((STARTS, *make(config).action_space.shape))
        runs = [trained(folder, config, algorithm=algorithm, seed=0) for algorithm in ("ppo", "sac", "td3")]
        zero = score(config, lambda _, zeros=zeros: zeros, starts=STARTS)
        scores = [score(config, run.policy(), starts=STARTS) for run in runs]
        cells = [f"{s.cost:.4g} ({run.summary['steps'] // 1000}k)" for s, run in zip(scores, runs, strict=True)]
        unsafe = sum(run.summary["violations"] for run in runs), sum(s.unsafe_episodes for s in scores)
        print(f"| `{config}` | {zero.cost:.4g} | {' | '.join(cells)} | {unsafe[0]} | {unsafe[1]} |", flush=True)


if __name__ == "__main__":
    main()
