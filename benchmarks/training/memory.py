"""Resident memory over ten times the usual steps: `python -m benchmarks.training.memory [ppo|sac|td3]`. Linux only."""

import os
import sys
import tempfile
from pathlib import Path

from stable_baselines3.common.callbacks import BaseCallback

from safe_shield.agents import train
from safe_shield.agents.training.settings import resolve
from safe_shield.config.schema import load_config


class Gauge(BaseCallback):
    """Reads the resident megabytes each time that another `every` steps have passed."""

    def __init__(self, every: int) -> None:
        super().__init__()
        self.every = every
        self.readings: list[float] = []

    def _on_step(self) -> bool:
        if self.num_timesteps // self.every > len(self.readings):
            pages = int(Path("/proc/self/statm").read_text().split()[1])
            self.readings.append(pages * os.sysconf("SC_PAGE_SIZE") / 2**20)
        return True


def main(algorithm: str = "ppo") -> None:
    """Print the readings on `linear`, and the last over the first."""
    usual = resolve(load_config("linear"), {"algorithm": algorithm}).train["steps"]
    gauge = Gauge(usual)
    with tempfile.TemporaryDirectory() as folder:
        run = train("linear", folder, algorithm=algorithm, steps=10 * usual, callbacks=[gauge])
    print(f"{algorithm}, MB after each {usual:,} steps:", *(f"{reading:.1f}" for reading in gauge.readings))
    print(f"ratio {gauge.readings[-1] / gauge.readings[0]:.4f}, violations {run.summary['violations']}")


if __name__ == "__main__":
    main(*sys.argv[1:])
