"""The environments as a network meets them: flat observations, actions on its own scale, and a shaped reward."""

from collections.abc import Mapping
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper

from safe_shield.agents.training.scaling import flatten, from_unit
from safe_shield.config.schema import Config
from safe_shield.errors import InputError
from safe_shield.filters.actions import DISCRETE, MAX_ACTIONS, limits

_FOR_DISCRETE, _FOR_CONTINUOUS = ("ppo", "dqn", "maskable-ppo"), ("ppo", "sac", "td3")


def flat_box(bound: float, size: int) -> gym.spaces.Box:
    """Return the space of `size` numbers within ±bound."""
    return gym.spaces.Box(-bound, bound, (size,), np.float32)


def _sizes(low: NDArray[Any], high: NDArray[Any]) -> NDArray[np.int64]:
    return np.ravel(high - low + 1).astype(np.int64)


def network_actions(low: NDArray[Any], high: NDArray[Any], discrete: bool, algorithm: str) -> gym.Space[Any]:
    """Return what the network chooses from. DQN has one output for each combination of a discrete action's entries."""
    if not discrete:
        return flat_box(1.0, low.size)
    sizes = _sizes(low, high)
    return gym.spaces.Discrete(int(sizes.prod())) if algorithm == "dqn" else gym.spaces.MultiDiscrete(sizes)


def by_entry(output: NDArray[Any], low: NDArray[Any], high: NDArray[Any], algorithm: str) -> NDArray[Any]:
    """Return a network's output with a number for each entry of the action."""
    return np.stack(np.unravel_index(output, _sizes(low, high)), axis=-1) if algorithm == "dqn" else output


class UnitEnv(VecEnvWrapper):
    """Outside the shield: flat observations, and flat actions in [−1, 1] or, if discrete, counted from 0."""

    def __init__(self, venv: VecEnv, config: Config) -> None:
        actions, observations, settings = venv.action_space, venv.observation_space, config.train
        self.discrete, self._algorithm = isinstance(actions, DISCRETE), settings["algorithm"]
        _require_fit(actions, self._algorithm, config.source)
        parts: dict[str, Any] = (
            dict(observations.spaces) if isinstance(observations, gym.spaces.Dict) else {"": observations}
        )
        if not all(isinstance(part, (gym.spaces.Box, *DISCRETE)) for part in parts.values()):
            raise InputError(
                f"{config.source}: env.id: training needs observations in a Box, a discrete space or a Dict of those, "
                f"not {observations}. Register the environment with gymnasium.wrappers.FlattenObservation around it."
            )
        self.layout = {key: list(part.shape or ()) for key, part in parts.items()}
        self.values = {
            key: [int(side) for side in limits(part)]
            for key, part in parts.items()
            if isinstance(part, gym.spaces.Discrete)
        }
        self.low, self.high = (np.asarray(side, np.float64) for side in limits(actions))
        self._bonus, self._penalty = settings.get("alive_bonus", 0.0), settings.get("intervention_penalty", 0.0)
        size = sum(int(part.n if key in self.values else np.prod(part.shape)) for key, part in parts.items())
        choices = network_actions(self.low, self.high, self.discrete, self._algorithm)
        super().__init__(venv, flat_box(np.inf, size), choices)

    def reset(self) -> NDArray[np.float64]:
        return flatten(self.venv.reset(), self.layout, self.values)

    def step_async(self, actions: NDArray[Any]) -> None:
        shaped = by_entry(actions, self.low, self.high, self._algorithm).reshape(-1, *self.low.shape)
        if self.discrete:
            self.venv.step_async((shaped + self.low).astype(self.venv.action_space.dtype))
        else:
            self.venv.step_async(from_unit(shaped, self.low, self.high))

    def step_wait(self) -> Any:
        observations, rewards, dones, infos = self.venv.step_wait()
        for row in np.flatnonzero(dones):
            infos[row]["terminal_observation"] = flatten(infos[row]["terminal_observation"], self.layout, self.values)
        if self._bonus or self._penalty:
            rewards = rewards - np.array([self._bonus + self._charge(info) for info in infos], rewards.dtype)
        return flatten(observations, self.layout, self.values), rewards, dones, infos

    def _charge(self, info: Mapping[str, Any]) -> float:
        return self._penalty if self._penalty and info["shield"]["intervened"] else 0.0

    def has_attr(self, attr_name: str) -> bool:
        return attr_name == "action_masks" or bool(self.venv.has_attr(attr_name))

    def env_method(self, method_name: str, *arguments: Any, indices: Any = None, **options: Any) -> list[Any]:
        """Call a method of the environments. If nothing in them has `action_masks`, every action is allowed."""
        if method_name == "action_masks" and not self.venv.has_attr(method_name):
            return [np.ones(_sizes(self.low, self.high).sum(), np.bool_) for _ in self._get_indices(indices)]
        return list(self.venv.env_method(method_name, *arguments, indices=indices, **options))


def _require_fit(actions: gym.Space[Any], algorithm: str, source: str) -> None:
    discrete = isinstance(actions, DISCRETE)
    if not (discrete or (isinstance(actions, gym.spaces.Box) and actions.is_bounded())):
        raise InputError(
            f"{source}: env.action_low: training scales actions to [−1, 1], which needs finite limits, not {actions}. "
            "Give action_low and action_high."
        )
    if algorithm not in (fitting := _FOR_DISCRETE if discrete else _FOR_CONTINUOUS):
        raise InputError(
            f"train.algorithm: {algorithm} needs {'continuous' if discrete else 'discrete'} actions, not {actions}. "
            f'Use "{fitting[0]}", "{fitting[1]}" or "{fitting[2]}".'
        )
    if algorithm == "dqn" and _sizes(*limits(actions)).prod(dtype=float) > MAX_ACTIONS:
        raise InputError(
            f"train.algorithm: dqn has an output for each action, and {actions} has over {MAX_ACTIONS:,}. Use "
            '"ppo" or "maskable-ppo".'
        )
