"""Kill trainings at random moments until they finish: `python -m benchmarks.training.kills`. It needs fork.

Each must end with the weights, normalisation and log of the same seed's run that was never killed.
"""

import multiprocessing
import tempfile
import time
import zipfile
from pathlib import Path

import numpy as np

from safe_shield.agents import train

KILLS = 30
OFF_POLICY = {"steps": 800, "checkpoint_every": 80, "log_every": 48, "learning_starts": 200}
SETTINGS = {"ppo": {"steps": 10_000, "checkpoint_every": 1, "log_every": 1500}, "sac": OFF_POLICY, "td3": OFF_POLICY}


def finish(algorithm: str, folder: Path) -> None:
    """Start the run, or go on with it."""
    train("linear", folder, resume=True, algorithm=algorithm, **SETTINGS[algorithm])


def outcome(folder: Path) -> list[bytes]:
    """Return the bytes that must agree."""
    with zipfile.ZipFile(folder / "model.zip") as model, zipfile.ZipFile(model.open("policy.pth")) as policy:
        tensors = [policy.read(name) for name in sorted(policy.namelist()) if "/data/" in name]
    return [*tensors, *((folder / name).read_bytes() for name in ("normalization.json", "logs/progress.csv"))]


def kill_until_finished(algorithm: str, folder: Path, longest: float, rng: np.random.Generator) -> int:
    """Return how many of its processes were sent SIGKILL."""
    kills = 0
    while True:
        process = multiprocessing.get_context("fork").Process(target=finish, args=(algorithm, folder))
        process.start()
        process.join(rng.uniform(0, longest))
        process.kill()
        process.join()
        if process.exitcode == 0:
            return kills
        if process.exitcode > 0:
            raise RuntimeError(f"{folder} did not resume.")
        kills += 1


def main() -> None:
    """Print how many killed runs equal the unbroken one."""
    rng = np.random.default_rng(0)
    for algorithm in SETTINGS:
        with tempfile.TemporaryDirectory() as name:
            finish(algorithm, Path(name, "first"))
            start = time.monotonic()
            finish(algorithm, Path(name, "again"))
            duration, expected = time.monotonic() - start, outcome(Path(name, "first"))
            repeats, kills, equal = outcome(Path(name, "again")) == expected, 0, []
            while kills < KILLS:
                folder = Path(name, str(len(equal)))
                kills += kill_until_finished(algorithm, folder, duration * 0.7, rng)
                equal.append(outcome(folder) == expected)
        print(f"{algorithm}: repeats {repeats}; {kills} kills in {len(equal)} runs, of which {sum(equal)} are equal")


if __name__ == "__main__":
    main()
