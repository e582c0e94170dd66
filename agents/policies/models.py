"""Play a Stable-Baselines3 model, which knows neither the shield, nor its actions' scale, nor its normalisation."""

import os
import pickle
import warnings
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

from safe_shield.agents.policies.builtin import NO_LIMIT
from safe_shield.agents.policies.episodes import Actor
from safe_shield.agents.training.scaling import from_unit
from safe_shield.core.names import described
from safe_shield.errors import InputError, MissingExtraError, ShieldWarning
from safe_shield.filters.actions import DISCRETE, limits

_GIVE_NORMALIZATION = "give its saved VecNormalize as normalization (--normalization FILE)"


def saved_actor(path: Path, name: str, env: Any, normalization: Any) -> Actor:
    """Load the policy in a zip, whichever algorithm trained it. This unpickles the file."""
    if not zipfile.is_zipfile(path):
        fix = f"Name the function in it: {name}:FUNCTION." if path.suffix == ".py" else "Give what model.save wrote."
        raise InputError(f"policy {name}: it is not a Stable-Baselines3 zip. {fix}")
    try:
        from stable_baselines3.common.save_util import load_from_zip_file
    except ImportError as error:
        raise MissingExtraError("Loading a Stable-Baselines3 model", "train") from error
    import torch

    try:
        saved: Any = load_from_zip_file(path, device="cpu")
        data, parameters, _ = saved
        settings = {key: value for key, value in data["policy_kwargs"].items() if key != "device"}
        settings |= {"use_sde": True} if data.get("use_sde") else {}
        with torch.random.fork_rng(devices=[]):  # The initial weights are drawn from the caller's generator.
            network = data["policy_class"](data["observation_space"], data["action_space"], lambda _: 0.0, **settings)
        network.load_state_dict(parameters["policy"])
    except Exception as error:
        raise InputError(f"policy {name}: cannot load it as a Stable-Baselines3 model. {described(error)}") from error
    marks = data.get("safe_shield")
    if marks is None and normalization is None:
        # An on-policy model keeps the raw observation only when it trains under VecNormalize. Others leave no sign.
        if "gae_lambda" in data and data.get("_last_original_obs") is not None:
            raise InputError(f"policy {name}: it was trained under VecNormalize, so {_GIVE_NORMALIZATION}.")
        if beside := [file.name for file in path.parent.glob("*.pkl") if "norm" in file.name.lower()]:
            _warn(f"policy {name}: {min(beside)} lies beside it, unused. If it is this model's, {_GIVE_NORMALIZATION}.")
    return _actor(network, name, env, normalization, marks)


def model_actor(model: Any, name: str, env: Any, normalization: Any) -> Actor:
    """Play a model or its policy, with the normalisation of the model's own environment unless another is given."""
    if normalization is None and hasattr(model, "get_vec_normalize_env"):
        normalization = model.get_vec_normalize_env()
    return _actor(model, name, env, normalization, getattr(model, "safe_shield", None))


def _actor(model: Any, name: str, env: Any, normalization: Any, marks: Mapping[str, Any] | None) -> Actor:
    """`marks` is what our own training wrote on the model."""
    if marks and marks.get("normalized"):
        raise InputError(
            f"policy {name}: it was trained on normalised observations, which a model does not hold. Give its run "
            "folder as the policy."
        )
    if model.observation_space.shape != env.observation_space.shape:
        raise InputError(
            f"policy {name}: it was trained on observations {model.observation_space}, but the environment gives "
            f"{env.observation_space}. Use the config that it was trained on."
        )
    normalizer = None if normalization is None else _normalizer(normalization, env)
    stretched = _needs_stretching(model.action_space, env.action_space, name, known=marks is not None)
    low, high = (side.astype(np.float64) for side in limits(env.action_space))
    memory: list[Any] = [None]  # A recurrent policy's state.

    def act(observation: Any) -> Any:
        seen = observation if normalizer is None else normalizer.normalize_obs(observation)
        action, memory[0] = model.predict(seen, state=memory[0], deterministic=True)
        return from_unit(action, low, high) if stretched else action

    def begin(seed: int) -> None:
        memory[0] = None

    return Actor(name, act, begin)


def _normalizer(source: Any, env: Any) -> Any:
    normalizer = source
    if isinstance(source, str | os.PathLike):
        try:
            normalizer = pickle.loads(Path(source).expanduser().read_bytes())
        except Exception as error:
            cause = getattr(error, "strerror", None) or type(error).__name__
            raise InputError(
                f"normalization: cannot load {source} ({cause}). Give what VecNormalize.save wrote."
            ) from error
    if not hasattr(type(normalizer), "normalize_obs"):
        raise InputError(f"normalization: it is a {type(normalizer).__name__}. Give a VecNormalize, or its saved file.")
    if normalizer.observation_space.shape != env.observation_space.shape:
        raise InputError(f"normalization: it is for {normalizer.observation_space}, not {env.observation_space}.")
    return normalizer


def _needs_stretching(own: Any, target: Any, name: str, *, known: bool) -> bool:
    """Return whether a model acts in [−1, 1], and not in the environment's units. Raise if it does neither."""
    if isinstance(target, DISCRETE) and own == target:
        return False
    if isinstance(own, gym.spaces.Box) and isinstance(target, gym.spaces.Box) and own.shape == target.shape:
        low, high = target.low.astype(np.float64), target.high.astype(np.float64)
        if np.allclose(own.low, low, atol=0) and np.allclose(own.high, high, atol=0):
            return False
        if (own.low == -1).all() and (own.high == 1).all() and (high - low < NO_LIMIT).all():
            if not known:
                _warn(
                    f"policy {name}: its actions lie in [-1, 1], so they are stretched over {target}, as RescaleAction "
                    "does. If it was trained otherwise, give a function that converts its actions."
                )
            return True
    raise InputError(
        f"policy {name}: it was trained on actions {own}, but the environment takes {target}. Use the config that it "
        "was trained on, or give a function that converts its actions."
    )


def _warn(message: str) -> None:
    warnings.warn(message, ShieldWarning, stacklevel=2)
