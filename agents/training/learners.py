"""Build Stable-Baselines3's environments, algorithms and networks from a run's settings."""

import io
import zipfile
from collections.abc import Callable, Mapping
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray

from safe_shield import envs
from safe_shield.agents.training.scaling import Scaling, flatten, from_unit
from safe_shield.config.schema import Config
from safe_shield.core.names import quoted
from safe_shield.envs.factory import env_table
from safe_shield.errors import InputError, MissingExtraError
from safe_shield.filters.actions import DISCRETE, limits

try:
    import torch
    from stable_baselines3 import PPO, SAC, TD3
    from stable_baselines3.common.base_class import BaseAlgorithm
    from stable_baselines3.common.noise import NormalActionNoise
    from stable_baselines3.common.utils import LinearSchedule
    from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper, VecNormalize
except ImportError as error:
    raise MissingExtraError("Training, or using a trained agent,", "train") from error

ALGORITHMS: dict[str, Any] = {"ppo": PPO, "sac": SAC, "td3": TD3}
# A regulator spends most steps at its goal, so its starts lie many deviations out; the usual 10 would hide them.
CLIP = 100.0
_ACTIVATIONS = {"relu": torch.nn.ReLU, "tanh": torch.nn.Tanh}
_PASSED_ON = (
    *("gamma", "batch_size", "seed", "device"),
    *("n_steps", "n_epochs", "gae_lambda", "clip_range", "ent_coef", "vf_coef", "max_grad_norm"),
    *("buffer_size", "learning_starts", "train_freq", "gradient_steps", "tau", "policy_delay", "target_policy_noise"),
)


def _box(bound: float, size: int) -> gym.spaces.Box:
    return gym.spaces.Box(-bound, bound, (size,), np.float32)


def _network_actions(low: NDArray[Any], high: NDArray[Any], discrete: bool) -> gym.Space[Any]:
    return gym.spaces.MultiDiscrete(np.ravel(high - low + 1).astype(np.int64)) if discrete else _box(1.0, low.size)


class UnitEnv(VecEnvWrapper):
    """Outside the shield: flat observations, and flat actions in [−1, 1] or, if discrete, counted from 0."""

    def __init__(self, venv: VecEnv, source: str) -> None:
        actions, observations = venv.action_space, venv.observation_space
        self.discrete = isinstance(actions, DISCRETE)
        if not (self.discrete or (isinstance(actions, gym.spaces.Box) and actions.is_bounded())):
            raise InputError(
                f"{source}: env.action_low: training scales actions to [−1, 1], which needs finite limits, not "
                f"{actions}. Give action_low and action_high."
            )
        parts: dict[str, Any] = (
            dict(observations.spaces) if isinstance(observations, gym.spaces.Dict) else {"": observations}
        )
        if not all(isinstance(part, (gym.spaces.Box, *DISCRETE)) for part in parts.values()):
            raise InputError(
                f"{source}: env.id: training needs observations in a Box, a discrete space or a Dict of those, not "
                f"{observations}. Register the environment with gymnasium.wrappers.FlattenObservation around it."
            )
        self.layout = {key: list(part.shape or ()) for key, part in parts.items()}
        self.values = {
            key: [int(side) for side in limits(part)]
            for key, part in parts.items()
            if isinstance(part, gym.spaces.Discrete)
        }
        self.low, self.high = (np.asarray(side, np.float64) for side in limits(actions))
        flat = _box(
            np.inf, sum(int(part.n if key in self.values else np.prod(part.shape)) for key, part in parts.items())
        )
        super().__init__(venv, flat, _network_actions(self.low, self.high, self.discrete))

    def reset(self) -> NDArray[np.float64]:
        return flatten(self.venv.reset(), self.layout, self.values)

    def step_async(self, actions: NDArray[Any]) -> None:
        shaped = actions.reshape(-1, *self.low.shape)
        if self.discrete:
            self.venv.step_async((shaped + self.low).astype(self.venv.action_space.dtype))
        else:
            self.venv.step_async(from_unit(shaped, self.low, self.high))

    def step_wait(self) -> Any:
        observations, rewards, dones, infos = self.venv.step_wait()
        for row in np.flatnonzero(dones):
            infos[row]["terminal_observation"] = flatten(infos[row]["terminal_observation"], self.layout, self.values)
        return flatten(observations, self.layout, self.values), rewards, dones, infos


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
    unit = UnitEnv(simulation, config.source)
    if unit.discrete and (algorithm := config.train["algorithm"]) != "ppo":
        raise InputError(
            f'train.algorithm: {algorithm} needs continuous actions, not {simulation.action_space}. Use "ppo".'
        )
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
    rate = settings["learning_rate"]
    options["learning_rate"] = LinearSchedule(rate, rate / 20, 1.0) if settings["anneal"] else rate
    if "initial_ent_coef" in settings:
        options["ent_coef"] = f"auto_{settings['initial_ent_coef']}"
    if "action_noise" in settings:
        zero = np.zeros(env.action_space.shape or ())
        options["action_noise"] = NormalActionNoise(zero, zero + settings["action_noise"])
    model = ALGORITHMS[settings["algorithm"]]("MlpPolicy", env, policy_kwargs=_network_options(settings), **options)
    model.safe_shield = {"normalized": settings["normalize"]}  # Saved in the zip, which `evaluate` may be given alone.
    return model


def model_bytes(model: BaseAlgorithm) -> bytes:
    """Return an agent as a Stable-Baselines3 zip."""
    file = io.BytesIO()
    model.save(file)
    return file.getvalue()


def load_network(model: bytes, scaling: Scaling, settings: Mapping[str, Any]) -> Callable[[Any], NDArray[Any]]:
    """Return the deterministic network in a Stable-Baselines3 zip. Only tensors are read: nothing is unpickled."""
    with zipfile.ZipFile(io.BytesIO(model)) as archive:
        weights = torch.load(io.BytesIO(archive.read("policy.pth")), map_location="cpu", weights_only=True)
    spaces = (
        _box(np.inf, scaling.mean.size),
        _network_actions(scaling.action_low, scaling.action_high, scaling.discrete),
    )
    with torch.random.fork_rng(devices=[]):  # The weights that it draws are replaced at once.
        kind = ALGORITHMS[settings["algorithm"]].policy_aliases["MlpPolicy"]
        network = kind(*spaces, lambda _: 0.0, **_network_options(settings))
    network.load_state_dict(weights)
    return lambda inputs: network.predict(inputs, deterministic=True)[0]
