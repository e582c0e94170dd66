"""Unsafe steps during training, with the shield and without: `python -m benchmarks.training.violations [FOLDER]`."""

from benchmarks.training.scores import run_folder, trained


def main() -> None:
    """Print the table, for each config's own settings and seed 0."""
    folder = run_folder()
    print("| Config | Agent | Steps | With the shield | Without |")
    for config in ("linear", "polynomial", "pendulum"):
        for algorithm in ("ppo", "sac"):
            on = trained(folder, config, algorithm=algorithm, seed=0).summary
            off = trained(folder, config, algorithm=algorithm, seed=0, shielded=False).summary
            counts = " | ".join(f"{count:,}" for count in (on["steps"], on["violations"], off["violations"]))
            print(f"| `{config}` | {algorithm.upper()} | {counts} |", flush=True)


if __name__ == "__main__":
    main()
