"""The run folder: everything needed to evaluate an agent later, or to go on training it."""

import contextlib
import dataclasses
import importlib.metadata
import importlib.util
import json
import os
import pickle
import platform
import zipfile
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

import safe_shield
from safe_shield.agents.training.scaling import Scaling
from safe_shield.agents.training.settings import resolve
from safe_shield.config.schema import Config, load_config
from safe_shield.core.files import write_atomic, write_new
from safe_shield.errors import InputError, MissingExtraError

__all__ = ["Run", "load_run"]

FORMAT_VERSION = 1
RECORD, CONFIG, MODEL, SCALING = "run.json", "config.toml", "model.zip", "normalization.json"
CHECKPOINT, LOGS = "checkpoint.zip", "logs"
_PACKAGES = ("numpy", "gymnasium", "stable-baselines3", "torch", "numba", "sympy")
_DAMAGE = (OSError, ValueError, KeyError, TypeError, EOFError, RuntimeError, zipfile.BadZipFile, pickle.PickleError)


@dataclasses.dataclass(frozen=True)
class Run:
    """A training's run folder, as `train` and `load_run` return it. `evaluate` takes one as its config or its policy.

    Attributes:
        path: The folder.
        config: The config that was trained on, with every setting written out in its table `[train]`.
        finished: Whether training reached its last step.
        summary: The totals of the training, as in `ShieldCallback.summary`, and its `seconds`. It is empty until the
            run is finished.
        versions: The versions of Python and of the packages that trained it.
    """

    path: Path
    config: Config = dataclasses.field(repr=False)
    finished: bool
    summary: dict[str, Any]
    versions: dict[str, str] = dataclasses.field(repr=False)

    @property
    def settings(self) -> dict[str, Any]:
        """Every setting of the training, the seed included: a copy of the config's table `[train]`."""
        return dict(self.config.train)

    @property
    def masked(self) -> bool:
        """Whether the agent chose among the actions that `action_masks` allowed."""
        return bool(self.config.train["algorithm"] == "maskable-ppo")

    def policy(self) -> Callable[..., NDArray[np.float64]]:
        """Load the agent. An unfinished run gives that of its last checkpoint.

        The agent is deterministic, and **it is not shielded**: put its actions through a `ShieldWrapper`.

        Returns:
            A function from a raw observation, or a batch, to an action in the environment's units. An agent of
                `"maskable-ppo"` takes `env.action_masks()` as a second argument; without them it may choose any action.

        Raises:
            InputError: If the run has no model yet, or its files are damaged.
            MissingExtraError: If the extra `train` is not installed.
        """
        from safe_shield.agents.training.learners import load_network

        if not (self.finished or (self.path / CHECKPOINT).exists()):
            raise InputError(f"{self.path}: the run has no model yet. Go on with: safe-shield train FOLDER --resume")
        with reading(self.path / (SCALING if self.finished else CHECKPOINT)):
            scaling = Scaling.from_data(versioned(self._read(SCALING), self.path / SCALING))
        with reading(self.path / (MODEL if self.finished else CHECKPOINT)):
            network = load_network(self._read(MODEL), scaling, self.config.train)

        def act(observation: Any, masks: Any = None) -> Any:
            if masks is not None and not self.masked:
                raise InputError(f"{self.path}: only an agent of maskable-ppo takes masks. Give the observation alone.")
            return scaling.act(network(scaling.observe(observation), masks))

        return act

    def _read(self, name: str) -> bytes:
        if self.finished:
            return (self.path / name).read_bytes()
        with zipfile.ZipFile(self.path / CHECKPOINT) as archive:
            return archive.read(name)


def load_run(path: str | os.PathLike[str]) -> Run:
    """Open a run folder. Neither this nor `Run.policy` runs any code from it.

    Args:
        path: A folder that `train` or `sweep` wrote, finished or not.

    Returns:
        The run.

    Raises:
        InputError: If the folder is not a run, is damaged, or has a later format.
    """
    folder = Path(path).expanduser()
    record = read_record(folder)
    config = resolve(load_config(folder / CONFIG), {})
    with reading(folder / RECORD):
        return Run(folder, config, bool(record["finished"]), dict(record["summary"]), dict(record["versions"]))


def is_run(path: str | os.PathLike[str]) -> bool:
    """Return whether `path` is a run folder, finished or not."""
    return os.path.isfile(os.path.join(os.path.expanduser(path), RECORD))


def read_record(folder: Path) -> dict[str, Any]:
    """Return the content of run.json."""
    if not is_run(folder):
        raise InputError(f"{folder} is not a run folder: it has no {RECORD}. Give a folder that `train` wrote.")
    with reading(folder / RECORD):
        return versioned((folder / RECORD).read_bytes(), folder / RECORD)


def write_record(folder: Path, record: Mapping[str, Any], *, new: bool = False) -> None:
    """Write run.json."""
    text = json.dumps({"format_version": FORMAT_VERSION, **record}, indent=2) + "\n"
    (write_new if new else write_atomic)(folder / RECORD, text)


def versioned(text: bytes, place: Path) -> dict[str, Any]:
    """Return a JSON object of the format that this release reads."""
    data = json.loads(text)
    if data["format_version"] != FORMAT_VERSION:
        raise InputError(
            f"{place}: this release reads format {FORMAT_VERSION}, not {data['format_version']!r}. Upgrade safe-shield."
        )
    return data


@contextlib.contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn whatever a damaged file raises into an error that names it."""
    try:
        yield
    except InputError:
        raise
    except _DAMAGE as error:
        cause = getattr(error, "strerror", None) or f"{type(error).__name__}: {str(error).partition(chr(10))[0][:200]}"
        raise InputError(f"{path} is missing or damaged ({cause}). Restore it from a copy, or train again.") from error


def require_training() -> None:
    """Raise unless the extra "train" is installed, without loading it."""
    if not all(map(importlib.util.find_spec, ("stable_baselines3", "tensorboard"))):
        raise MissingExtraError("Training", "train")


def versions() -> dict[str, str]:
    """Return the versions on which a run's numbers depend."""
    found = {name: importlib.metadata.version(name) for name in _PACKAGES}
    return {"python": platform.python_version(), "safe-shield": safe_shield.__version__} | found


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Create `folder`, and keep other trainers out of it. The system lifts the lock when its process dies."""
    try:
        import filelock
    except ImportError as error:
        raise MissingExtraError("Training", "train") from error

    lock = filelock.FileLock(folder / ".lock", timeout=0)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except filelock.Timeout:
        raise InputError(f"{folder} is in use by another process. Wait for it to end, or stop it.") from None
    except OSError as error:
        raise InputError(f"cannot write {folder}: {error.strerror}. Choose a writable folder.") from error
    try:
        yield
    finally:
        lock.release()


def is_vacant(folder: Path) -> bool:
    """Return whether nothing is at `folder`, apart from what a killed start leaves."""
    if not os.path.isdir(folder):
        return not os.path.lexists(folder)
    return {path.name for path in folder.iterdir()} <= {".lock", *(path.name for path in drafts(folder))}


def drafts(folder: Path) -> list[Path]:
    """Return the half-written files of a process that was killed."""
    patterns = [f".{name}" for name in (RECORD, CONFIG, MODEL, SCALING, CHECKPOINT)] + [f"{LOGS}/.*"]
    return [path for pattern in patterns for path in folder.glob(f"{pattern}.????????.tmp")]
