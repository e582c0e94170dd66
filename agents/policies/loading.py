"""Turn whatever names a policy into one that can play."""

import contextlib
import functools
import importlib
import os
import runpy
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from safe_shield.agents.policies.builtin import POLICIES, StatePolicy, make_policy
from safe_shield.agents.policies.episodes import Actor
from safe_shield.agents.policies.models import model_actor, saved_actor
from safe_shield.agents.training import runs
from safe_shield.config.schema import Config, bundled_configs, load_config
from safe_shield.core.names import described, folded, quoted, suggestion
from safe_shield.envs.scout import Adversary
from safe_shield.errors import InputError, ShieldWarning
from safe_shield.filters import LookaheadShield

_KINDS = f"Give {', '.join(POLICIES)}, a run folder, a Stable-Baselines3 zip, or module:function."


def resolve_run(config: Any, policy: Any) -> tuple[Config, Any]:
    """Return the config and the policy. A run stands for its own config and, unless another is given, its agent."""
    if isinstance(config, str | os.PathLike) and config not in bundled_configs():
        path = Path(os.path.expanduser(config))
        if os.fspath(config) and (os.path.isdir(path) or _is_model_of_run(path)):
            config = _run_at(path)
        elif path.suffix.lower() == ".zip":
            raise InputError(f"{config}: a model holds no config. Name the config first, and the zip as the policy.")
    if isinstance(config, runs.Run):
        return config.config, config if policy is None else policy
    return load_config(config), "random" if policy is None else policy


def load_actor(policy: Any, env: Any, dt: float, normalization: Any, actions: Any = None) -> Actor:
    """Return `policy`, ready to play in `env`, which is one of our wrappers."""
    name = None
    if isinstance(policy, str | os.PathLike):
        name = os.fspath(policy)
        if isinstance(policy, str) and folded(name) in POLICIES:
            if folded(name) == "adversarial" and isinstance(env.shield, LookaheadShield):
                return _adversary(env)
            name, policy = folded(name), make_policy(name, env.shield, env.action_space, dt=dt, actions=actions)
        elif (path := _existing(name)) is None:
            policy = _imported(name)
        elif path.is_dir() or _is_model_of_run(path):
            policy = _run_at(path)
        else:
            return saved_actor(path, name, env, normalization)
    name = name or getattr(policy, "__name__", type(policy).__name__)
    if isinstance(policy, type):
        raise InputError(f"policy {name}: it is a class. Give an instance of it, or a function.")
    if hasattr(policy, "predict") and hasattr(policy, "action_space"):
        return model_actor(policy, name, env, normalization)
    if normalization is not None:
        raise InputError(f"normalization: it is for a Stable-Baselines3 model, and {name} needs none. Leave it out.")
    if isinstance(policy, StatePolicy):
        return Actor(name, policy, policy.seed, reads_state=True)
    if isinstance(policy, runs.Run):
        actor = Actor(str(policy.path), policy.policy())
        if policy.masked:
            actor = actor._replace(moved_to=functools.partial(_with_masks, actor))
        if not policy.finished:
            warnings.warn(f"{policy.path} is unfinished, so this is its last checkpoint.", ShieldWarning, stacklevel=3)
        return actor
    if not callable(policy):
        raise InputError(f"policy: {quoted(policy)} is not a function of the observation. {_KINDS}")
    if callable(getattr(policy, "reset", None)):
        return Actor(name, policy, lambda seed: policy.reset())
    return Actor(name, policy)


def _with_masks(actor: Actor, env: Any) -> Actor:
    """Show an agent the masks of `env`, if it has any."""
    if not env.has_wrapper_attr("action_masks"):
        return actor
    masks = env.get_wrapper_attr("action_masks")
    return actor._replace(act=lambda observation: actor.act(observation, masks()))


def _adversary(env: Any) -> Actor:
    adversary = Adversary(env.shield, env.env)
    return Actor("adversarial", adversary, adversary.begin, moved_to=_adversary)


def _is_model_of_run(path: Path) -> bool:
    """Return whether `path` is a run's model, which makes sense only with the scaling that lies beside it."""
    return path.name in (runs.MODEL, runs.CHECKPOINT) and runs.is_run(path.parent)


def _run_at(path: Path) -> runs.Run:
    return runs.load_run(path if path.is_dir() else path.parent)


def _existing(name: str) -> Path | None:
    """Return the file or folder of that name. Stable-Baselines3 lets people leave out .zip."""
    paths = [os.path.expanduser(name + suffix) for suffix in ("", ".zip")] if name else []
    return next((Path(path) for path in paths if os.path.exists(path)), None)


def _imported(name: str) -> Any:
    """Return the object that "module:function" or "file.py:function" names."""
    source, _, attribute = name.rpartition(":")
    if not (source and all(part.isidentifier() for part in attribute.split("."))):
        raise InputError(f"policy: {quoted(name)} is no built-in, file or folder.{suggestion(name, POLICIES)} {_KINDS}")
    is_file = source.endswith(".py") and os.path.isfile(source)
    try:
        with _importable(os.path.dirname(os.path.abspath(source)) if is_file else os.getcwd()):
            names = runpy.run_path(source) if is_file else vars(importlib.import_module(source))
    except Exception as error:
        raise InputError(f"policy {name}: cannot import {source}. {described(error)}") from error
    first, *rest = attribute.split(".")
    try:
        return functools.reduce(getattr, rest, names[first])
    except (KeyError, AttributeError):
        raise InputError(f"policy {name}: {source} has no {attribute!r}.{suggestion(first, names)}") from None


@contextlib.contextmanager
def _importable(folder: str) -> Iterator[None]:
    """Let the user's modules be found first, as Python does for a script."""
    sys.path.insert(0, folder)
    importlib.invalidate_caches()
    try:
        yield
    finally:
        sys.path.remove(folder)
