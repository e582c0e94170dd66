"""`train`: an agent of Stable-Baselines3 under the shield, into a run folder."""

import itertools
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from safe_shield.agents.training import runs
from safe_shield.agents.training.runs import Run, load_run
from safe_shield.agents.training.settings import checked_overrides, resolve
from safe_shield.config.schema import Config, ConfigLike, dump_config, load_config
from safe_shield.core.files import write_atomic
from safe_shield.core.names import key_path, quoted
from safe_shield.errors import InputError

__all__ = ["train"]

# What may change when a run resumes. Of a saved shield the content counts, and not the name.
_ADJUSTABLE = ("train.steps", "train.checkpoint_every", "shield.file")
_PENDING = "initial_config"  # run.json claims the folder first, so it holds the config in case of a kill just then.


def train(
    config: ConfigLike,
    out: str | os.PathLike[str] | None = None,
    *,
    resume: bool = False,
    progress: bool = False,
    callbacks: Sequence[Any] = (),
    **settings: Any,
) -> Run:
    """Train a Stable-Baselines3 agent under a config's shield, into a run folder.

    An agent that was trained under a shield relies on it, so deploy the two together. As Stable-Baselines3 does, this
    seeds the global random generators of Python, NumPy and torch.

    Args:
        config: A bundled config's name, the path of a TOML file, or a dictionary of the same tables. With `resume`, it
            may be the run folder itself.
        out: A new or empty folder for the run. The default is a new one under `runs/`.
        resume: Whether to go on from the last checkpoint in `out`, or to start if nothing is there yet. Only `steps`
            and `checkpoint_every` may change, and more steps extend a finished run. A checkpoint is unpickled, which
            can run any code, so resume only runs that you trust.
        progress: Whether to show a progress bar on standard error.
        callbacks: Further Stable-Baselines3 callbacks. If one stops the training, the run is left unfinished.
        **settings: Any keys of the config's table `[train]`, which they override. The chief ones are `algorithm`
            (`"ppo"`, `"sac"` or `"td3"`; for discrete actions `"ppo"`, `"dqn"` or `"maskable-ppo"`), `steps`, `seed`,
            `shielded`, `correction_penalty`, `num_envs`, `gamma` and `learning_rate`.

    Returns:
        The run. Its `policy()` is the agent, and its `summary` has the totals of the training.

    Raises:
        InputError: If the config or a setting is bad, `out` is taken, or the network's weights diverge.
        MissingExtraError: If the extra `train` is not installed.

    Examples:
        >>> from safe_shield.agents import train
        >>> run = train("pendulum", "runs/first", steps=100, num_envs=2, n_steps=50, batch_size=50)
        >>> run.finished, run.summary["violations"]
        (True, 0)
    """
    overrides = checked_overrides(settings)
    source, folder = locate(config, out, resume, overrides)
    runs.require_training()
    if resume and runs.is_run(folder):
        with runs.locked(folder):
            record = runs.read_record(folder)
            if (text := record.pop(_PENDING, None)) and not (folder / runs.CONFIG).exists():
                write_atomic(folder / runs.CONFIG, text)
            planned = _continued(source, folder, record, overrides)
            if record.get("finished") and planned.train["steps"] <= load_run(folder).summary["steps"]:
                return load_run(folder)
            trainer = _new_trainer(folder, planned, callbacks)
            _keep_finished_model(folder, record)
            record |= {"finished": False, "summary": {}, "overrides": record.get("overrides", {}) | overrides}
            runs.write_record(folder, record)
            return _carry_out(trainer, folder, planned, record, progress)
    _refuse_occupied(folder)
    planned = resolve(load_config(config), overrides)
    trainer = _new_trainer(folder, planned, callbacks)
    with runs.locked(folder):
        _refuse_occupied(folder)
        record = {
            "finished": False,
            "algorithm": planned.train["algorithm"],
            "seed": planned.train["seed"],
            "overrides": overrides,
            "versions": runs.versions(),
            "summary": {},
        }
        runs.write_record(folder, record | {_PENDING: dump_config(planned)}, new=True)
        return _carry_out(trainer, folder, planned, record, progress)


def locate(
    config: ConfigLike, out: str | os.PathLike[str] | None, resume: bool, overrides: Mapping[str, Any]
) -> tuple[Config | None, Path]:
    """Return the config, or None if it is the run's own, and the run's folder."""
    if isinstance(config, str | os.PathLike) and runs.is_run(config):
        folder = Path(config).expanduser()
        if not resume or (out is not None and Path(out).expanduser().resolve() != folder.resolve()):
            raise InputError(
                f"{folder} is a run. To go on with it in place, use --resume. To repeat it elsewhere, train on "
                f"{folder / runs.CONFIG}."
            )
        return None, folder
    if resume and out is None:
        found = f"there is no run in {os.fspath(config)}, so " if isinstance(config, str | os.PathLike) else ""
        raise InputError(f"resume: {found}say which run. Give its folder in place of the config, or as --out.")
    source = load_config(config)
    if out is not None:
        return source, Path(out).expanduser()
    settings = resolve(source, overrides).train
    name = f"{source.path.stem if source.path else 'config'}-{settings['algorithm']}-seed{settings['seed']}"
    names = itertools.chain([name], (f"{name}-{number}" for number in itertools.count(2)))
    return source, next(Path("runs", name) for name in names if not os.path.lexists(Path("runs", name)))


def _new_trainer(folder: Path, config: Config, callbacks: Sequence[Any]) -> Any:
    from safe_shield.agents.training.trainer import Trainer  # It loads torch, which bad input need not wait for.

    return Trainer(folder, config, callbacks)


def _refuse_occupied(folder: Path) -> None:
    if runs.is_run(folder):
        raise InputError(f"{folder} holds a run, which is never overwritten. Choose another folder, or use --resume.")
    if not runs.is_vacant(folder):
        raise InputError(f"{folder} is neither new nor an empty folder, and nothing is overwritten. Choose another.")


def _continued(source: Config | None, folder: Path, record: Mapping[str, Any], overrides: dict[str, Any]) -> Config:
    """Return the config with which a run goes on, which must be the one with which it began."""
    stored = load_run(folder).config
    planned = resolve(stored if source is None else source, record.get("overrides", {}) | overrides)
    refuse_changes(folder, stored, planned, "Give only its folder with --resume, or train into a new folder.")
    return planned


def refuse_changes(folder: Path, stored: Config, planned: Config, fix: str) -> None:
    """Raise if the run in `folder` would go on with another config than it began with."""
    old, new = _leaves(stored.arguments(), ""), _leaves(planned.arguments(), "")
    for key in old | new:
        if old.get(key) != new.get(key) and key not in _ADJUSTABLE:
            if key == "shield.stored":
                raise InputError(f"{folder}: shield.file is not the shield that this run was trained under. {fix}")
            was, now = ("not set" if key not in values else quoted(values[key]) for values in (old, new))
            raise InputError(f"{folder}: {key} was {was} in this run, and is now {now}. A run cannot change. {fix}")


def _leaves(value: Any, place: str) -> dict[str, Any]:
    if not isinstance(value, dict):
        return {place: value}
    return {key: leaf for name, item in value.items() for key, leaf in _leaves(item, key_path(place, name)).items()}


def _keep_finished_model(folder: Path, record: Mapping[str, Any]) -> None:
    """Before a finished run is extended, copy it to a run folder of its own."""
    if record.get("finished"):
        for name in (runs.CONFIG, runs.SCALING, runs.MODEL, runs.RECORD):
            with runs.reading(folder / name):
                write_atomic(folder / f"step-{int(record['summary']['steps'])}" / name, (folder / name).read_bytes())


def _carry_out(trainer: Any, folder: Path, config: Config, record: dict[str, Any], progress: bool) -> Run:
    for draft in runs.drafts(folder):
        draft.unlink()
    write_atomic(folder / runs.CONFIG, dump_config(config))
    finished, summary = trainer.learn(progress)
    if finished:
        runs.write_record(folder, record | {"finished": True, "summary": summary})
    return load_run(folder)
