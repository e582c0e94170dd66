"""Time contenders in turns, so that whatever else the machine does falls on all of them alike."""

import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

ROUNDS = 61
TURN = 0.01  # Seconds: each contender repeats its job for at least this long in each round.


class Job(NamedTuple):
    """A function, the arguments of each of its calls, and how many states one call serves."""

    function: Callable[..., Any]
    calls: Sequence[Sequence[Any]]
    states: int = 1


class Figure(NamedTuple):
    """One measured ratio, with a value for each round, and the bounds that it should keep."""

    name: str
    values: Sequence[float]
    at_least: float | None = None
    at_most: float | None = None

    def row(self) -> list[str]:
        """Return the name, the median, the quartiles, the target and whether the median meets it."""
        low, median, high = np.quantile(self.values, [0.25, 0.5, 0.75])
        spread = f"{low:.4g} to {high:.4g}"
        if self.at_least is not None:
            target, met = f"≥ {self.at_least:g}", median >= self.at_least
        elif self.at_most is not None:
            target, met = f"≤ {self.at_most:g}", median <= self.at_most
        else:
            return [self.name, f"{median:.4g}", spread, "", ""]
        return [self.name, f"{median:.4g}", spread, target, "met" if met else "MISSED"]


def race(jobs: Mapping[str, Job]) -> dict[str, np.ndarray]:
    """Return each job's seconds a state, in each round."""
    seconds: dict[str, list[float]] = {name: [] for name in jobs}
    for _ in range(ROUNDS + 1):
        for name, (function, calls, states) in jobs.items():
            start, done = time.perf_counter(), 0
            while (elapsed := time.perf_counter() - start) < TURN:
                for arguments in calls:
                    function(*arguments)
                done += len(calls) * states
            seconds[name].append(elapsed / done)
    return {name: np.array(values[1:]) for name, values in seconds.items()}  # The first round warms up.


def latencies(jobs: Mapping[str, Job], turns: int = 20, calls_a_turn: int = 500) -> dict[str, np.ndarray]:
    """Return the median and the 99.9th percentile of each job's calls, in µs."""
    spans: dict[str, list[int]] = {name: [] for name in jobs}
    for turn in range(turns):
        for name, (function, calls, _) in jobs.items():
            for number in range(turn * calls_a_turn, (turn + 1) * calls_a_turn):
                arguments = calls[number % len(calls)]
                start = time.perf_counter_ns()
                function(*arguments)
                spans[name].append(time.perf_counter_ns() - start)
    return {name: np.percentile(values, [50, 99.9]) / 1000 for name, values in spans.items()}
