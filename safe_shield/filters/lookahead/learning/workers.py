"""Run tasks on every core, each process with a private copy of the environment."""

import io
import pickle
import signal
import warnings
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any, TypeVar

import cloudpickle
import gymnasium as gym
import loky
import numpy as np

from safe_shield.core.names import described
from safe_shield.errors import ShieldWarning
from safe_shield.filters.lookahead.learning.ground import Ground

if TYPE_CHECKING:
    from safe_shield.filters.lookahead.shield import LookaheadShield

T = TypeVar("T")
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
_PROBED = 100
_ground: Ground


class Workers:
    """`map(task, arguments)` calls `task(ground, *arguments)` for each, and returns the results in order."""

    def __init__(self, blank: "LookaheadShield", env: gym.Env[Any, Any], count: int) -> None:
        self.ground = Ground(blank, env)
        self._pool: Any = None
        if count > 1 and (problem := self._spread(count)):
            self.close()
            message = f"learning uses one core, because in another process the environment {problem}."
            warnings.warn(f"{message} Pass workers=1 to say so yourself.", ShieldWarning, stacklevel=4)

    def _spread(self, count: int) -> str | None:
        """Start the processes, or say what keeps the environment from being used there."""
        stream, expected = io.BytesIO(), _probe(self.ground)
        try:
            _StatePickler(stream).dump((self.ground.blank, self.ground.simulator().env))
            self._pool = loky.ProcessPoolExecutor(
                count, initializer=_start, initargs=(stream.getvalue(),), env=_ONE_THREAD
            )
            return None if self.map(_probe, [()]) == [expected] else "behaves differently"
        except Exception as error:
            return f"does not run ({described(error)})"

    def map(self, task: Callable[..., T], arguments: Iterable[tuple[Any, ...]]) -> list[T]:
        """Run the tasks, and wait for them all."""
        if self._pool is None:
            return [task(self.ground, *each) for each in arguments]
        return [future.result() for future in [self._pool.submit(_run, task, each) for each in arguments]]

    def close(self) -> None:
        """End the processes, even in the middle of a task."""
        if self._pool is not None:
            self._pool.shutdown(kill_workers=True)
            self._pool = None


def _probe(ground: Ground) -> bytes:
    """Return the observations and the barriers of a few random steps."""
    rng, (world, *_), seen = np.random.default_rng(0), ground.world(0), list[Any]()
    for _ in range(_PROBED):
        step = world.step(ground.random(rng))
        seen += [flat := ground.observations.flatten(step[0]), ground.limits.margins(world.unwrapped, step, flat)]
        if step[2] or step[3]:
            world.reset()
    return np.concatenate(seen).tobytes()


class _StatePickler(cloudpickle.Pickler):
    """Sends an environment as it is now. Its own way would rebuild it, and lose what the user has changed since."""

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, gym.utils.EzPickle):
            return _blank, (type(value),), vars(value), None, None, _fill
        return super().reducer_override(value)


def _blank(kind: type) -> Any:
    return object.__new__(kind)


def _fill(target: Any, attributes: dict[str, Any]) -> None:
    vars(target).update(attributes)


def _start(payload: bytes) -> None:
    global _ground
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C reaches every process, and the parent deals with it.
    _ground = Ground(*pickle.loads(payload))


def _run(task: Callable[..., T], arguments: tuple[Any, ...]) -> T:
    return task(_ground, *arguments)
