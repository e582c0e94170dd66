"""Put a wrapper around the environment in each worker of an `AsyncVectorEnv` that is already running.

Gymnasium has no way to do that. A worker holds its environment in a local variable, and `call` runs an attribute of the
environment without handing it over. Starting the workers anew would lose whatever the user has set in them, and without
a wrapper the last state of an episode is gone after a same-step autoreset. So the variable is rebound, once, as a
debugger would do it. The environment itself is not changed, and nothing else in the library looks at a frame.
"""

import ctypes
import inspect
import sys
from collections.abc import Callable
from typing import Any

import gymnasium as gym

from safe_shield.errors import InputError

_NAME = "_shield_installer"


class _Installer:
    def __init__(self, wrap: Callable[..., Any], row: int) -> None:
        self._wrap, self._row = wrap, row

    def __call__(self) -> None:
        worker: Any = inspect.currentframe().f_back  # type: ignore[union-attr]
        variables = worker.f_locals
        for name, value in list(variables.items()):
            if isinstance(value, gym.Env) and vars(value).get(_NAME) is self:
                del vars(value)[_NAME]
                variables[name] = self._wrap(value, self._row)
        if sys.version_info < (3, 13):  # From then on, `f_locals` writes through.
            ctypes.pythonapi.PyFrame_LocalsToFast(ctypes.py_object(worker), ctypes.c_int(0))


def wrap_in_workers(base: gym.vector.AsyncVectorEnv, wrap: Callable[..., Any], mark: str) -> None:
    """Replace each worker's environment by `wrap(env, row)`, which has the attribute `mark`."""
    base.set_attr(_NAME, [_Installer(wrap, row) for row in range(base.num_envs)])
    base.call(_NAME)
    if not all(base.call("has_wrapper_attr", mark)):
        raise InputError("cannot reach the environments of this custom worker. Put a ShieldWrapper on each.")
