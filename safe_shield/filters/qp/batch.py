"""Filter a batch of states, on one thread or several."""

import concurrent.futures
import functools
import os
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from safe_shield.filters.qp.kernel import KERNEL
from safe_shield.filters.qp.kernel.records import Request, Shares
from safe_shield.filters.qp.runner import KernelRunner
from safe_shield.filters.qp.skim import Skimmer
from safe_shield.filters.result import KERNEL_FIELDS, FilterResult, batch_result


def filter_batch(
    sample: Request,
    states: NDArray[np.float64],
    nominals: NDArray[np.float64],
    skimmer: Skimmer,
    runners: Sequence[KernelRunner],
) -> FilterResult:
    """Fill in a request like `sample` for these states, with a thread for each runner."""
    count = len(states)
    arrays = {name: np.empty((count, *(a := getattr(sample, name)).shape[1:]), a.dtype) for name in KERNEL_FIELDS}
    arrays["nominal"][...] = nominals
    skipped, hindered = np.zeros((2, count), np.bool_)
    request = sample.replace(last=count, state=states, skipped=skipped, hindered=hindered, **arrays)
    skimmer.run(request)
    if len(runners) == 1 or not _share(request.replace(fault=np.zeros(1, np.int64)), runners):
        runners[0].run_many(request)  # After a fault on some thread, this raises that of the first bad row.
    else:
        runners[0].explain(request)
    return batch_result(arrays, request.step_check)


def _share(request: Request, runners: Sequence[KernelRunner]) -> bool:
    """Divide the rows among threads, and return whether none had a fault. A thread that wakes late finds none left."""
    taken, finished, faults = np.zeros((3, 8), np.int64)  # A cache line each.
    shares, (take, wait) = Shares(taken=taken, finished=finished, faults=faults), _entries()

    def work(runner: KernelRunner) -> None:
        take(runner.work.address, request.address, shares.address)

    helpers = [_pool().submit(work, runner) for runner in runners[1:]]
    try:
        work(runners[0])
    finally:
        if not wait(request.address, shares.address):
            concurrent.futures.wait([helper for helper in helpers if not helper.cancel()])
    return finished[0] == request.last and not faults[0]


@functools.cache
def _entries() -> tuple[Callable[..., int], Callable[..., int]]:
    return KERNEL.entry("take_shares", 3, release_gil=True), KERNEL.entry("await_shares", 2)


@functools.cache
def _pool() -> concurrent.futures.ThreadPoolExecutor:
    """Return the threads, which are kept because starting one costs as much as filtering hundreds of states."""
    return concurrent.futures.ThreadPoolExecutor(os.cpu_count(), "safe-shield")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)
