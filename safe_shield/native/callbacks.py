"""Run compiled code that calls Python back, without losing an interrupt.

A callback catches its own errors. But Ctrl-C, or any signal whose handler raises, can strike before its `try` begins.
ctypes then hands the exception to `sys.unraisablehook`, and the compiled code goes on with stale numbers.
"""

import sys
import threading
from collections.abc import Callable
from typing import Any

_unraised: list[Any] = []  # Signals are handled on the main thread alone, so only that one collects here.


def _is_from_callback(report: Any) -> bool:
    return "ctypes callback" in (report.err_msg or "")


def interrupted() -> bool:
    """Return whether the running call will end in an exception, so that callbacks may skip their work."""
    return (
        bool(_unraised)
        and threading.current_thread() is threading.main_thread()
        and any(map(_is_from_callback, _unraised))
    )


def run(entry: Callable[..., int], raise_pending: Callable[[], None], *addresses: int) -> int:
    """Return `entry(*addresses)`, unless a callback dropped an exception, or kept one for `raise_pending`."""
    hook, on_main = sys.unraisablehook, threading.current_thread() is threading.main_thread()
    try:
        if on_main:
            sys.unraisablehook = _unraised.append  # It runs no Python code, which a signal could strike in turn.
        return entry(*addresses)
    finally:
        reports = []
        if on_main:
            sys.unraisablehook = hook
            reports, _unraised[:] = _unraised[:], []
        try:
            raise_pending()
        finally:
            for report in sorted(reports, key=_is_from_callback):
                if _is_from_callback(report):
                    raise report.exc_value
                hook(report)
