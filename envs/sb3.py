"""Stable-Baselines3 `VecEnv`s. Only `make_sb3_vec` imports this module, since it loads torch."""

import copy
from collections.abc import Iterator, Mapping, Sequence
from types import MappingProxyType
from typing import Any

import gymnasium as gym
import numpy as np
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnv

from safe_shield.errors import InputError
from safe_shield.filters.ledger import entry_of
from safe_shield.wrappers.infos import entries_of
from safe_shield.wrappers.stack import layers

_OURS = ("shield", "shield_episode", "cost")


class BatchedVecEnv(VecEnv):
    """A `ControlAffineVectorEnv` with autoreset disabled, shielded or not, behind Stable-Baselines3's interface.

    Attributes:
        vector_env: The Gymnasium environment.
        batch_info: The last step's infos with one row an environment, for callbacks that work on arrays.
    """

    _unsafe_steps: Mapping[int, int] = MappingProxyType({})  # By row, for the episodes that have had any.

    def __init__(self, vector_env: gym.vector.VectorEnv) -> None:
        self.vector_env = vector_env
        self.batch_info: dict[str, Any] = {}
        self._actions: Any = None
        super().__init__(vector_env.num_envs, vector_env.single_observation_space, vector_env.single_action_space)
        self.metadata["render_fps"] = vector_env.metadata["render_fps"]

    def reset(self) -> Any:
        """Reset every environment, with the seeds and options that were set since the last reset."""
        observations = self.vector_env.reset(seed=self._seeds)[0]  # type: ignore[arg-type]
        for row, options in enumerate(self._options):
            if options:
                chosen = options | {"reset_mask": np.arange(self.num_envs) == row}
                observations = self.vector_env.reset(seed=self._seeds, options=chosen)[0]  # type: ignore[arg-type]
        self._unsafe_steps = {}
        self._reset_seeds()
        self._reset_options()
        return observations

    def step_async(self, actions: np.ndarray) -> None:
        """Keep the actions for `step_wait`."""
        self._actions = actions

    def step_wait(self) -> Any:
        """Step, and reset each environment whose episode ends."""
        observations, rewards, _, dones, batch = self.vector_env.step(self._actions)
        self.batch_info = batch
        own = zip(batch["cost"].tolist(), batch["diverged"].tolist(), dones.tolist(), strict=False)
        infos = [{"cost": cost, "diverged": diverged, "TimeLimit.truncated": done} for cost, diverged, done in own]
        if (fields := batch.get("shield")) is not None:
            for row, info in enumerate(infos):
                info["shield"] = Report(fields, row)
        self._count_unsafe_steps(batch, infos)
        if np.count_nonzero(dones):
            ended = np.flatnonzero(dones)
            self._unsafe_steps = {row: count for row, count in self._unsafe_steps.items() if not dones[row]}
            for row in ended.tolist():
                infos[row]["terminal_observation"] = observations[row]
            if "shield_episode" in batch:
                for row, summary in zip(ended.tolist(), entries_of(batch["shield_episode"], ended), strict=True):
                    infos[row]["shield_episode"] = summary
            observations = self.vector_env.reset(options={"reset_mask": dones})[0]
        return observations, rewards.astype(np.float32), dones, infos

    def _count_unsafe_steps(self, batch: dict[str, Any], infos: list[dict[str, Any]]) -> None:
        """Report `info["unsafe_steps"]` as the wrappers do. The bare batch has none to do it."""
        if "unsafe_steps" in batch:
            self._unsafe_steps = {row: n for row, n in enumerate(batch["unsafe_steps"].tolist()) if n}
        elif np.count_nonzero(batch["cost"]):
            counts = dict(self._unsafe_steps)
            self._unsafe_steps = counts | {row: counts.get(row, 0) + 1 for row in batch["cost"].nonzero()[0].tolist()}
        for row, count in self._unsafe_steps.items():
            infos[row]["unsafe_steps"] = count

    def close(self) -> None:
        """Close the environment."""
        self.vector_env.close()

    def get_images(self) -> Sequence[np.ndarray | None]:
        """Return a frame of each environment."""
        return self.vector_env.render() or [None] * self.num_envs  # type: ignore[return-value]

    def _owner(self, name: str) -> Any:
        """Return the outermost layer that has an attribute."""
        base = self.vector_env.unwrapped
        owners = (layer for layer in layers(self.vector_env) if hasattr(layer, name))
        return base if name in ("state", "single_action_space") else next(owners, base)

    def get_attr(self, attr_name: str, indices: Any = None) -> list[Any]:
        """Return an attribute for each environment: its own `state` and spaces, and otherwise the shared one."""
        name = f"single_{attr_name}" if attr_name in ("action_space", "observation_space") else attr_name
        value = getattr(self._owner(name), name)
        return [value[row].copy() if name == "state" else value for row in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: Any = None) -> None:
        """Set the `state` of some environments, or any other attribute of all."""
        rows, owner = list(self._get_indices(indices)), self._owner(attr_name)
        if attr_name == "state":
            states = owner.state.copy()
            states[rows] = owner.simulator.checked_states(value)
            owner.state = states
        elif len(set(rows)) == self.num_envs:
            setattr(owner, attr_name, value)
        else:
            raise InputError(f"batched environments share {attr_name}. Set it for all of them, without indices.")

    def env_method(self, method_name: str, *method_args: Any, indices: Any = None, **method_kwargs: Any) -> list[Any]:
        """Call `render` or `read_state`, and return the chosen environments' results."""
        if method_name not in ("render", "read_state"):
            raise InputError(f"batched environments have no {method_name} of their own. Call it on `vector_env`.")
        results = getattr(self._owner(method_name), method_name)(*method_args, **method_kwargs)
        return [None if results is None else results[row] for row in self._get_indices(indices)]

    def env_is_wrapped(self, wrapper_class: type, indices: Any = None) -> list[bool]:
        """Return whether a wrapper of this class is around the batch."""
        wrapped = any(isinstance(layer, wrapper_class) for layer in layers(self.vector_env))
        return [wrapped for _ in self._get_indices(indices)]


class Report(Mapping[str, Any]):
    """One environment's `info["shield"]`, read from the batch on demand: its fields a step would cost more than the QP.

    Later steps don't change it. A copy or a pickle of it is a plain dictionary.
    """

    __slots__ = ("_fields", "_row")

    def __init__(self, fields: dict[str, Any], row: int) -> None:
        self._fields = fields
        self._row = row

    def __getitem__(self, name: str) -> Any:
        if str(name).startswith("_"):
            raise KeyError(name)
        return entry_of(self._fields[name], self._row)

    def __iter__(self) -> Iterator[str]:
        return (name for name in self._fields if name[0] != "_")

    def __len__(self) -> int:
        return len(self._fields) // 2

    def copy(self) -> dict[str, Any]:
        """Return the fields as a dictionary."""
        return dict(self)

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (self.copy(),)

    def __repr__(self) -> str:
        return repr(self.copy())


class SequentialVecEnv(DummyVecEnv):
    """`DummyVecEnv`, but the shield's infos, which are new at each step, are spared its slow deep copy."""

    def step_wait(self) -> Any:
        """Step, and reset each environment whose episode ends."""
        infos = []
        for row, env in enumerate(self.envs):
            observation, self.buf_rews[row], terminated, truncated, own = env.step(self.actions[row])
            info = {key: value if key in _OURS else copy.deepcopy(value) for key, value in own.items()}
            info["TimeLimit.truncated"] = truncated and not terminated
            self.buf_dones[row] = terminated or truncated
            if terminated or truncated:
                info["terminal_observation"] = copy.deepcopy(observation)
                observation, self.reset_infos[row] = env.reset()
            self._save_obs(row, observation)
            infos.append(info)
        return self._obs_from_buf(), self.buf_rews.copy(), self.buf_dones.copy(), infos
