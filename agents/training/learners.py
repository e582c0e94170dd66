"""Build Stable-Baselines3's environments, algorithms and networks from a run's settings."""

import io
import zipfile
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from safe_shield import envs
from safe_shield.agents.training.scaling import Scaling
from safe_shield.config.environment import env_table
from safe_shield.config.schema import Config
from safe_shield.core.names import quoted
from safe_shield.errors import InputError, MissingExtraError

try:
    import torch
    from stable_baselines3 import DQN, PPO, SAC, TD3
    from stable_baselines3.common.base_class import BaseAlgorithm
    from stable_baselines3.common.noise import NormalActionNoise
    from stable_baselines3.common.utils import LinearSchedule
    from stable_baselines3.common.vec_env import VecEnv, VecNormalize

    from safe_shield.agents.training.unit import UnitEnv, by_entry, flat_box, network_actions
except ImportError as error:
    raise MissingExtraError("Training, or using a trained agent,", "train") from error

ALGORITHMS: dict[str, Any] = {"ppo": PPO, "sac": SAC, "td3": TD3, "dqn": DQN}
# A regulator spends most steps at its goal, so its starts lie many deviations out; the usual 10 would hide them.
CLIP = 100.0
_ACTIVATIONS = {"relu": torch.nn.ReLU, "tanh": torch.nn.Tanh}
_PASSED_ON = (
    *("gamma", "batch_size", "seed", "device"),
    *("n_steps", "n_epochs", "gae_lambda", "clip_range", "ent_coef", "vf_coef", "max_grad_norm"),
    *("buffer_size", "learning_starts", "train_freq", "gradient_steps", "tau", "policy_delay", "target_policy_noise"),
    *("exploration_fraction", "exploration_final_eps", "target_update_interval"),
)


def algorithm_class(name: str) -> Any:
    """Return the class of an algorithm."""
    if name in ALGORITHMS:
        return ALGORITHMS[name]
    try:
        from sb3_contrib import MaskablePPO
    except ImportError as error:
        raise MissingExtraError(name, "train") from error
    return MaskablePPO


def new_simulation(config: Config) -> VecEnv:
    """Return the environments of a run, in their own units."""
    settings = config.train
    if "episode_steps" in settings:
        table = env_table(config).model_copy(update={"max_episode_steps": settings["episode_steps"]})
        config = config.model_copy(update={"env": table})
    options = {"correction_penalty": settings["correction_penalty"]} if settings["shielded"] else {}
    return envs.make_sb3_vec(config, settings["num_envs"], settings["shielded"], **options)


def wrap(simulation: VecEnv, config: Config) -> VecNormalize:
    """Return the environments as the agent sees them."""
    on, gamma = config.train["normalize"], config.train["gamma"]
    unit = UnitEnv(simulation, config)
    return VecNormalize(unit, norm_obs=on, norm_reward=on, clip_obs=CLIP, clip_reward=CLIP, gamma=gamma)


def scaling_of(env: Any) -> Scaling:
    """Return the present scaling of what `wrap` returned."""
    unit, size = env.venv, env.observation_space.shape[0]
    actions = unit.low, unit.high, unit.discrete, unit.values
    if not env.norm_obs:
        return Scaling(unit.layout, np.zeros(size), np.ones(size), float(np.finfo(np.float32).max), *actions)
    return Scaling(unit.layout, env.obs_rms.mean, np.sqrt(env.obs_rms.var + env.epsilon), CLIP, *actions)


def _network_options(settings: Mapping[str, Any]) -> dict[str, Any]:
    spread = {"log_std_init": settings["log_std_init"]} if settings["algorithm"] == "ppo" else {}
    return {"net_arch": list(settings["hidden"]), "activation_fn": _ACTIVATIONS[settings["activation"]]} | spread


def new_model(env: VecNormalize, settings: Mapping[str, Any]) -> BaseAlgorithm:
    """Return an untrained agent."""
    try:
        torch.zeros(1, device=settings["device"]).item()
    except (RuntimeError, AssertionError, ImportError) as error:
        raise InputError(f'train.device: torch cannot use {quoted(settings["device"])} here. Use "cpu".') from error
    options = {key: settings[key] for key in _PASSED_ON if key in settings}
    if "n_steps" in settings:  # An update cannot take more than the rollout holds, and would warn of that.
        options["batch_size"] = min(settings["batch_size"], settings["n_steps"] * settings["num_envs"])
    rate = settings["learning_rate"]
    options["learning_rate"] = LinearSchedule(rate, rate / 20, 1.0) if settings["anneal"] else rate
    if "initial_ent_coef" in settings:
        options["ent_coef"] = f"auto_{settings['initial_ent_coef']}"
    if "action_noise" in settings:
        zero = np.zeros(env.action_space.shape or ())
        options["action_noise"] = NormalActionNoise(zero, zero + settings["action_noise"])
    model = algorithm_class(settings["algorithm"])(
        "MlpPolicy", env, policy_kwargs=_network_options(settings), **options
    )
    model.safe_shield = {"normalized": settings["normalize"]}  # Saved in the zip, which `evaluate` may be given alone.
    return model


def model_bytes(model: BaseAlgorithm) -> bytes:
    """Return an agent as a Stable-Baselines3 zip."""
    file = io.BytesIO()
    model.save(file)
    return file.getvalue()


def load_network(model: bytes, scaling: Scaling, settings: Mapping[str, Any]) -> Callable[[Any, Any], NDArray[Any]]:
    """Return the deterministic network in a Stable-Baselines3 zip, as a function of its input and any action masks.

    Only tensors are read: nothing is unpickled.
    """
    with zipfile.ZipFile(io.BytesIO(model)) as archive:
        weights = torch.load(io.BytesIO(archive.read("policy.pth")), map_location="cpu", weights_only=True)
    name, low, high = settings["algorithm"], scaling.action_low, scaling.action_high
    spaces = flat_box(np.inf, scaling.mean.size), network_actions(low, high, scaling.discrete, name)
    with torch.random.fork_rng(devices=[]):  # The weights that it draws are replaced at once.
        kind = algorithm_class(name).policy_aliases["MlpPolicy"]
        network = kind(*spaces, lambda _: 0.0, **_network_options(settings))
    network.load_state_dict(weights)

    def act(inputs: Any, masks: Any) -> NDArray[Any]:
        options = {} if masks is None else {"action_masks": masks}
        return by_entry(network.predict(inputs, deterministic=True, **options)[0], low, high, name)

    return act
