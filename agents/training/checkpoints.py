"""checkpoint.zip: the whole state of a training in one file, which is replaced whole or not at all."""

import io
import json
import pickle
import random
import warnings
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import cloudpickle
import gymnasium as gym
import numpy as np
import torch
from stable_baselines3.common.vec_env import VecEnv

from safe_shield.agents.training import learners, runs
from safe_shield.config.schema import Config
from safe_shield.core.files import write_atomic
from safe_shield.errors import ShieldWarning

_STATE, _BUFFER, _SIMULATION = "state.json", "replay_buffer.pkl", "environments.pkl"


def save(folder: Path, model: Any, log_state: Mapping[str, Any]) -> None:
    """Write the checkpoint of a model that stands between two rollouts."""
    env = model.get_env()
    state = {
        "format_version": runs.FORMAT_VERSION,
        "step": model.num_timesteps,
        "versions": runs.versions(),
        "log": log_state,
        "moments": {name: vars(moments) for name, moments in _moments(env).items()},
        "discounted_returns": env.returns,
        "random": {
            "python": random.getstate(),
            "numpy": np.random.get_state(legacy=False),
            "torch": torch.get_rng_state().numpy().tobytes().hex(),
            "device": _device_generator(model.device),
            "warm_up": model.action_space.np_random.bit_generator.state,
        },
    }
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr(_STATE, json.dumps(state, default=lambda array: array.tolist()))
        archive.writestr(runs.MODEL, learners.model_bytes(model), zipfile.ZIP_STORED)
        archive.writestr(runs.SCALING, learners.scaling_of(env).to_json())
        if hasattr(model, "replay_buffer"):
            with archive.open(_BUFFER, "w", force_zip64=True) as member:
                pickle.dump(model.replay_buffer, member, pickle.HIGHEST_PROTOCOL)
        if simulation := _pickled(env.unwrapped):
            archive.writestr(_SIMULATION, simulation)
    write_atomic(folder / runs.CHECKPOINT, file.getvalue())


def load(folder: Path, config: Config) -> tuple[Any, dict[str, Any]]:
    """Return the model, with its environments and every random generator as they were, and the log's state."""
    path, settings = folder / runs.CHECKPOINT, config.train
    with runs.reading(path), zipfile.ZipFile(path) as archive:
        state = runs.versioned(archive.read(_STATE), path)
        members = {name: archive.read(name) for name in archive.namelist()}
        simulation, cause = _unpickled(members.get(_SIMULATION), state["versions"])
    exact = simulation is not None
    env = learners.wrap(simulation or learners.new_simulation(config), config)
    with runs.reading(path):
        algorithm = learners.algorithm_class(settings["algorithm"])
        model = algorithm.load(io.BytesIO(members[runs.MODEL]), env, settings["device"], force_reset=not exact)
        if hasattr(model, "replay_buffer"):
            model.replay_buffer = pickle.loads(members[_BUFFER])
        for name, moments in _moments(env).items():
            saved = state["moments"][name]
            moments.mean, moments.var, moments.count = np.array(saved["mean"]), np.array(saved["var"]), saved["count"]
        env.returns = np.array(state["discounted_returns"])
        _restore_generators(state["random"], model)
    if not exact:
        env.seed(int(np.random.SeedSequence([settings["seed"], state["step"]]).generate_state(1)[0]))
        state["log"] |= {"returns": [0.0] * env.num_envs, "counted": []}
        warnings.warn(
            f"{path}: {cause}, so training goes on with new episodes, and differs from a run that was never stopped.",
            ShieldWarning,
            stacklevel=2,
        )
    return model, state["log"]


def _moments(env: Any) -> dict[str, Any]:
    return {"return": env.ret_rms} | ({"observation": env.obs_rms} if env.norm_obs else {})


def _device_generator(device: torch.device) -> str | None:
    """Return the state of a GPU's own generator, from which a network there draws its actions."""
    if device.type == "cpu":
        return None
    return str(torch.get_device_module(device).get_rng_state(device).numpy().tobytes().hex())


def _tensor(state: str) -> torch.Tensor:
    return torch.frombuffer(bytearray.fromhex(state), dtype=torch.uint8)


def _restore_generators(saved: Mapping[str, Any], model: Any) -> None:
    version, words, spare = saved["python"]
    random.setstate((version, tuple(words), spare))
    np.random.set_state(saved["numpy"])
    torch.set_rng_state(_tensor(saved["torch"]))
    if saved.get("device") and model.device.type != "cpu":
        torch.get_device_module(model.device).set_rng_state(_tensor(saved["device"]), model.device)
    model.action_space.np_random.bit_generator.state = saved["warm_up"]


class _FaithfulPickler(cloudpickle.Pickler):
    """Saves Gymnasium's MuJoCo environments whole. Refuses any other that would come back newly built, as Box2D's do.

    A user's own MuJoCo environment may hold views of its `data`, which would come back as copies.
    """

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, gym.utils.EzPickle):
            if not type(value).__module__.startswith("gymnasium.envs.mujoco."):
                raise pickle.PicklingError("it saves its arguments, not its state")
            return object.__new__, (type(value),), vars(value), None, None, _set_attributes
        return super().reducer_override(value)


def _set_attributes(env: Any, attributes: dict[str, Any]) -> None:
    vars(env).update(attributes)


def _pickled(simulation: VecEnv) -> bytes | None:
    """Return the environments in mid-episode, or None if they cannot be saved."""
    file = io.BytesIO()
    try:
        _FaithfulPickler(file).dump(simulation)
    except Exception:  # Somebody else's environment may hold anything, and refuse in any way.
        return None
    return file.getvalue()


def _unpickled(saved: bytes | None, versions: Mapping[str, str]) -> tuple[VecEnv | None, str]:
    """Return the environments in mid-episode, or None and the reason."""
    if saved is None:
        return None, "its environments cannot be saved"
    if versions != runs.versions():
        return None, "other versions wrote it"
    try:
        return pickle.loads(saved), ""
    except (ImportError, AttributeError) as error:
        return None, f"its environments' code has changed ({error})"
