"""`sweep`: train over seeds and settings, on local processes or on a dask cluster."""

import concurrent.futures
import contextlib
import csv
import dataclasses
import importlib
import io
import os
import sysconfig
import warnings
from collections.abc import Callable, Generator, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from safe_shield.agents.evaluation.traces import text_cell
from safe_shield.agents.sweeps import jobs
from safe_shield.agents.sweeps.grid import Point, expand
from safe_shield.agents.sweeps.jobs import Job
from safe_shield.agents.training import runs
from safe_shield.agents.training.api import refuse_changes
from safe_shield.config.schema import LOOKAHEAD, Config, ConfigLike, load_config
from safe_shield.core.arrays import require_whole
from safe_shield.core.files import write_atomic
from safe_shield.core.names import quoted
from safe_shield.envs.factory import make_bare, wrapper_options
from safe_shield.errors import InputError, MissingExtraError, ShieldWarning
from safe_shield.native.machine import usable_cores
from safe_shield.wrappers import ShieldWrapper

__all__ = ["SweepResult", "sweep"]

SUMMARY = "summary.csv"
CONNECT_SECONDS = 10
_TRAINING = ("steps", "violations", "recent_return", "intervention_rate", "seconds")
_TEST = ("return", "violations", "unshielded_return", "unshielded_violations")
Outcomes = Generator[tuple[str, str | None], None, None]  # Each run's name, and why it failed.


@dataclasses.dataclass(frozen=True)
class SweepResult:
    """What became of one run of a `sweep`.

    Attributes:
        path: Its run folder, which `load_run` opens.
        varied: Its seed, and its value of each setting that varies.
        status: `"finished"`, `"skipped"` if an earlier sweep had finished it, or `"failed"`.
        error: Why it failed, or None.
        shielded: Whether it was trained under the shield.
        summary: The totals of its training, as in `Run.summary`. It is empty if the run failed.
        evaluation: The agent's mean `return` and its `violations` under the shield, and `unshielded_return` and
            `unshielded_violations`. It is empty if the agent was not evaluated.
    """

    path: Path
    varied: dict[str, Any]
    status: str
    error: str | None
    shielded: bool
    summary: dict[str, Any]
    evaluation: dict[str, Any]


def sweep(
    config: ConfigLike,
    out: str | os.PathLike[str],
    *,
    seeds: Iterable[int] = (0, 1, 2),
    vary: Mapping[str, Iterable[Any]] | None = None,
    episodes: int = 10,
    workers: int | None = None,
    scheduler: str | None = None,
    imports: Sequence[str] = (),
    progress: Callable[[SweepResult, int, int], None] | None = None,
    **settings: Any,
) -> list[SweepResult]:
    """Train and evaluate an agent for each seed and each combination of settings, each in a process of its own.

    A run that fails is reported, and the others go on. Repeating a sweep skips its finished runs and resumes the
    others, so more seeds or values can be added later. Resuming unpickles checkpoints, which can run any code, so sweep
    only into a folder that you trust.

    Args:
        config: A bundled config's name, the path of a TOML file, or a dictionary of the same tables.
        out: The folder that gets a run folder for each run, and `summary.csv` with a row for each.
        seeds: The seeds themselves, and not their number.
        vary: The values to try for each key, as in `{"gamma": [0.9, 0.99]}`. A key is a setting of `train`, or another
            key of the config with its table, such as `"shield.p"` or `"system.parameters.mass"`.
        episodes: How many episodes each agent is evaluated on, with the shield and without; or 0 for none. All agents
            get the same starts.
        workers: How many runs go at once on this machine. The default is one for each core.
        scheduler: The address of a dask scheduler, to run on its workers in place of local processes. They need no disk
            in common with this machine.
        imports: The names of modules that each run imports first, such as one that registers an environment.
        progress: A function that is called as each run ends with its result, the number of runs that have ended, and
            the number in all.
        **settings: Settings of `train`, the same in every run.

    Returns:
        A result for each run. The seed changes fastest.

    Raises:
        InputError: If an argument is bad, there would be over 10,000 runs, or `out` holds runs with another config.
        MissingExtraError: If the extra `train` is not installed, or `cluster` for a `scheduler`.
    """
    folder, episodes = Path(out).expanduser().absolute(), require_whole(episodes, "episodes", 0)
    if scheduler is not None and workers is not None:
        raise InputError("workers counts local processes, and a scheduler has its own. Give only one of the two.")
    workers = usable_cores() if workers is None else require_whole(workers, "workers", 1)
    config = load_config(config)
    points = {point.name: point for point in expand(config, vary or {}, seeds, settings)}
    imports = [imports] if isinstance(imports, str) else list(imports)
    sources = _own_sources(imports)
    if scheduler is None:
        runs.require_training()
        if all(point.config.env == config.env for point in points.values()):
            _refuse_hopeless(config, episodes, all(point.config.shield == config.shield for point in points.values()))
    results: dict[str, SweepResult] = {}

    def settle(name: str, status: str, error: str | None) -> None:
        results[name] = _result(points[name], folder / name, status, error, episodes)
        _write_summary(folder, [results[name] for name in points if name in results])
        if progress is not None:
            progress(results[name], len(results), len(points))

    _refuse_foreign_summary(folder)
    done = [name for name, point in points.items() if _is_done(point, folder / name, episodes)]
    todo = [
        Job(name, p.config.arguments(), episodes, imports, sources) for name, p in points.items() if name not in done
    ]
    with contextlib.ExitStack() as stack:
        client = stack.enter_context(_connect(scheduler)) if scheduler is not None and todo else None
        stack.enter_context(runs.locked(folder))
        for name in done:
            settle(name, "skipped", None)
        outcomes = _locally(todo, folder, workers) if client is None else _on_cluster(todo, folder, client)
        for name, error in stack.enter_context(contextlib.closing(outcomes)):
            settle(name, "finished" if error is None else "failed", error)
    return [results[name] for name in points]


def _refuse_hopeless(config: Config, episodes: int, same_shield: bool) -> None:
    """Raise now for what would fail every run alike, and perhaps only after its training."""
    with contextlib.closing(make_bare(config)) as env:
        if episodes and env.spec is not None and env.spec.max_episode_steps is None:
            raise InputError(
                f"{config.source}: {env.spec.id} has no time limit, so no agent could be evaluated. Set "
                "env.max_episode_steps, or episodes to 0."
            )
        if same_shield and config.kind == LOOKAHEAD:
            ShieldWrapper(env, **wrapper_options(config, env))


def _own_sources(imports: Sequence[str]) -> dict[str, bytes]:
    """Return the text of each module that is a single file and is not installed, since a worker may lack it."""
    installed = [sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")]
    sources = {}
    for name in imports:
        try:
            file = Path(getattr(importlib.import_module(name), "__file__", None) or "")
        except (ImportError, TypeError, ValueError, AttributeError) as error:
            raise InputError(f"imports: {quoted(name)}: {error}. Give a module's name, without .py.") from error
        if file.name == f"{name}.py" and not any(map(file.is_relative_to, installed)):
            sources[name] = file.read_bytes()
    return sources


def _is_done(point: Point, folder: Path, episodes: int) -> bool:
    """Return whether an earlier sweep has finished a run. Raise if the folder holds a different one."""
    try:
        run = runs.load_run(folder)
        evaluated = not episodes or jobs.evaluation_of(folder, episodes) is not None
    except InputError:
        return False  # It is yet to start; or it is damaged, which its own job reports.
    refuse_changes(folder, run.config, point.config, "Sweep into a new folder.")
    return run.finished and run.summary["steps"] >= point.config.train["steps"] and evaluated


def _result(point: Point, folder: Path, status: str, error: str | None, episodes: int) -> SweepResult:
    summary = runs.load_run(folder).summary if error is None else {}
    saved = jobs.evaluation_of(folder, episodes) if error is None else None
    evaluation = {key: saved[key] for key in _TEST} if saved else {}
    return SweepResult(folder, point.varied, status, error, point.config.train["shielded"], summary, evaluation)


def _locally(todo: Sequence[Job], folder: Path, workers: int) -> Outcomes:
    launcher = jobs.Launcher()
    with concurrent.futures.ThreadPoolExecutor(workers) as pool:
        try:
            names = {pool.submit(launcher.run, job, folder / job.name): job.name for job in todo}
            for future in concurrent.futures.as_completed(names):
                yield names[future], _failure(future) or future.result()
        finally:
            launcher.stop()


def _connect(address: str) -> Any:
    try:
        import distributed
    except ImportError as error:
        raise MissingExtraError("A sweep on a dask scheduler", "cluster") from error

    advice = "Start `dask scheduler`, and give the address that it prints, such as tcp://127.0.0.1:8786."
    if not (isinstance(address, str) and address.strip()):  # Given nothing, dask would start a cluster of its own.
        raise InputError(f"scheduler: {quoted(address)} is not an address. {advice}")
    try:
        client = distributed.Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"scheduler: cannot reach {quoted(address)}: {error}. {advice}") from error
    if not client.nthreads():
        warnings.warn(f"{address} has no workers yet, so the sweep waits for one.", ShieldWarning, stacklevel=3)
    return client


def _on_cluster(todo: Sequence[Job], folder: Path, client: Any) -> Outcomes:
    """The scheduler gives the run of a worker that dies to another."""
    import distributed

    names = {}
    for job in todo:
        place = folder / job.name
        if runs.is_run(place) or runs.is_vacant(place):
            earlier = jobs.pack(place) if runs.is_run(place) else None
            names[client.submit(jobs.run_remotely, job, earlier, pure=False)] = job.name
        else:
            yield job.name, f"{place} is neither a run nor an empty folder, and nothing is overwritten. Move it away."
    for future in distributed.as_completed(list(names), loop=client.loop):
        name = names.pop(future)
        try:
            error, packed = future.result()
            if packed is not None:
                jobs.unpack(packed, folder / name)
        except Exception as failure:  # Whatever became of this run, the others go on.
            error = f"{type(failure).__name__}: {failure}"
        future.release()
        yield name, error


def _failure(future: concurrent.futures.Future[Any]) -> str | None:
    error = future.exception()
    return None if error is None else f"{type(error).__name__}: {error}"


def _refuse_foreign_summary(folder: Path) -> None:
    if runs.is_run(folder):
        raise InputError(f"{folder} is a run, not a sweep. Choose another folder.")
    if os.path.lexists(folder / SUMMARY):
        with runs.reading(folder / SUMMARY), (folder / SUMMARY).open("rb") as file:
            if not file.readline().startswith(b"run,status,"):
                raise InputError(f"{folder / SUMMARY} is not a sweep's, and is never overwritten. Use another folder.")


def _write_summary(folder: Path, results: Sequence[SweepResult]) -> None:
    figures = [*(f"training_{key}" for key in _TRAINING), *_TEST]
    lines = [_csv_line(["run", "status", *results[0].varied, *figures, "error", "format_version"])]
    for result in results:
        cells = [result.path.name, result.status, *result.varied.values(), *map(result.summary.get, _TRAINING)]
        cells += [*map(result.evaluation.get, _TEST), result.error, runs.FORMAT_VERSION]
        lines.append(_csv_line(cells))
    write_atomic(folder / SUMMARY, "".join(lines))


def _csv_line(cells: Sequence[Any]) -> str:
    """Return a row as text. `csv` quotes only the line breaks that are in its terminator, so that has both at first."""
    text = io.StringIO()
    csv.writer(text, lineterminator="\r\n").writerow(
        text_cell(cell) if isinstance(cell, str) else cell for cell in cells
    )
    return text.getvalue().removesuffix("\r\n") + "\n"
