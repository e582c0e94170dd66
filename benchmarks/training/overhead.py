"""What the shield adds to PPO's time on `linear`: `python -m benchmarks.training.overhead`.

Two calls of `train` with the config's settings, one shielded, take turns after each rollout and its update. Turns of
a quarter second see the same machine, which whole runs do not. Logs and checkpoints count; the set-up does not.
"""

import concurrent.futures
import statistics
import tempfile
import threading
import time

from stable_baselines3.common.callbacks import BaseCallback

from safe_shield.agents import train

STEPS = 92_500  # 36 rollouts, after one that warms up.
TURNS_IN_A_RATIO = 2  # So that each has one row of the log.


class Turns(BaseCallback):
    """Trains only when it is given `own`, and notes the CPU time of each turn."""

    def __init__(self, own: threading.Semaphore, other: threading.Semaphore) -> None:
        super().__init__()
        self.own, self.other = own, other
        self.seconds: list[float] = []
        self.start = 0.0

    def _on_rollout_start(self) -> None:
        self.seconds.append(time.process_time() - self.start)
        self.other.release()
        self.own.acquire()
        self.start = time.process_time()

    def _on_training_end(self) -> None:
        self._on_rollout_start()

    def _on_step(self) -> bool:
        return True

    def run(self, shielded: bool) -> list[float]:
        """Return the time of each turn, but for the set-up and the first."""
        self.own.acquire()
        try:
            with tempfile.TemporaryDirectory() as folder:
                train("linear", folder, algorithm="ppo", steps=STEPS, shielded=shielded, callbacks=[self])
        finally:
            self.other.release(STEPS)  # The other never waits for a training that has ended.
        return self.seconds[2:]


def compare(order: tuple[bool, bool]) -> list[float]:
    """Return shielded time over unshielded, for each stretch of two trainings that start in this order."""
    first, second = threading.Semaphore(1), threading.Semaphore(0)
    with concurrent.futures.ThreadPoolExecutor(2) as pool:
        times = dict(zip(order, pool.map(Turns.run, (Turns(first, second), Turns(second, first)), order), strict=True))
    stretches = [slice(start, start + TURNS_IN_A_RATIO) for start in range(0, len(times[True]), TURNS_IN_A_RATIO)]
    return [sum(times[True][stretch]) / sum(times[False][stretch]) for stretch in stretches]


def measure() -> list[float]:
    """Return the ratios of both orders: of two equal trainings, the first thread's measured 1% slower."""
    return compare((True, False)) + compare((False, True))


if __name__ == "__main__":
    ratios = measure()
    low, middle, high = statistics.quantiles(ratios)
    print(f"median {middle:.3f}, quartiles {low:.3f} and {high:.3f}, of {len(ratios)} ratios")
