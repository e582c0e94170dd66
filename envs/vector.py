"""`ControlAffineVectorEnv`: many copies of `ControlAffineEnv`, stepped in one compiled call."""

import numbers
from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.utils import seeding
from gymnasium.vector import AutoresetMode
from gymnasium.vector.utils import batch_space
from numpy.typing import ArrayLike, NDArray

from safe_shield.config.schema import ConfigLike
from safe_shield.core.arrays import as_floats, require_whole
from safe_shield.envs.rendering import Renderer, checked_render_mode, render_metadata
from safe_shield.envs.simulator import DEFAULT_EPISODE_STEPS, Simulator
from safe_shield.errors import InputError
from safe_shield.wrappers.infos import Mask, put
from safe_shield.wrappers.vector.autoreset import checked_mask


class ControlAffineVectorEnv(gym.vector.VectorEnv):
    """N copies of `ControlAffineEnv`, stepped in one compiled call.

    For the same seed and actions, it returns exactly what a `SyncVectorEnv` of those would. It has a time limit of its
    own. `make_vec` adds the shield.

    Args:
        num_envs: The number of copies, N.
        config: A bundled config's name, the path of a TOML file, or a dictionary of tables. Its `[env]` has no `id`.
        dt: How long an action is held, in place of the config's.
        max_episode_steps: The time limit, in place of the config's; or -1 for none.
        autoreset_mode: A `gymnasium.vector.AutoresetMode`, or its value, such as `"SameStep"`.
        render_mode: None or `"rgb_array"`.

    Attributes:
        system (System): The model that is simulated.
        shield (Shield | ReachabilityShield): The config's shield, which a wrapper takes by default.

    Raises:
        InputError: If an argument is bad, or the config is for a registered environment.
    """

    def __init__(
        self,
        num_envs: int = 1,
        config: ConfigLike = "linear",
        dt: float | None = None,
        max_episode_steps: int | None = None,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        render_mode: str | None = None,
    ) -> None:
        self.num_envs = require_whole(num_envs, "num_envs", 1)
        self.autoreset_mode = checked_mode(autoreset_mode)
        self.render_mode = checked_render_mode(render_mode)
        self.simulator = simulator = Simulator(config, self.num_envs, dt)
        self.system, self.shield = simulator.system, simulator.shield
        if max_episode_steps is None:
            max_episode_steps = simulator.table.max_episode_steps or DEFAULT_EPISODE_STEPS
        self.max_episode_steps = (
            None if max_episode_steps == -1 else require_whole(max_episode_steps, "max_episode_steps", 1)
        )
        self.single_action_space, self.single_observation_space = simulator.action_space, simulator.observation_space
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.metadata = render_metadata(self.dt) | {"autoreset_mode": self.autoreset_mode, "reset_mask": True}
        self._renderer = Renderer(simulator) if render_mode else None
        self._generators: list[np.random.Generator | None] = [None] * self.num_envs
        self._steps = np.zeros(self.num_envs, dtype=np.int64)
        self._ended = np.zeros(self.num_envs, dtype=bool)
        self._started = False

    @property
    def dt(self) -> float:
        """How long an action is held."""
        return self.simulator.dt

    @property
    def state(self) -> NDArray[np.float64]:
        """The states, of shape (N, n). You may assign them. Each step changes this array in place."""
        return self.simulator.state

    @state.setter
    def state(self, value: ArrayLike) -> None:
        self.simulator.state[...] = self._checked_states(value)

    def _checked_states(self, value: ArrayLike) -> NDArray[np.float64]:
        states, shape = self.simulator.checked_states(value), self.simulator.state.shape
        if states.shape not in (shape, shape[1:]):
            raise InputError(f"state has shape {states.shape}, but it must be {shape}, or {shape[1:]} for all alike.")
        return np.broadcast_to(states, shape)

    def reset(
        self, *, seed: int | Sequence[int | None] | None = None, options: dict[str, Any] | None = None
    ) -> tuple[NDArray[np.float64], dict[str, Any]]:
        """Start new episodes, by default uniformly over the safe part of the config's start box.

        Args:
            seed: Copy i is seeded with `seed + i`, or with entry i of a list.
            options: `options["state"]` chooses the starts, with shape (N, n), or (n,) for all alike. With
                `options["reset_mask"]`, a NumPy array of N booleans, only the copies that it marks are reset.

        Returns:
            The states, and an empty info.

        Raises:
            InputError: If the seed or an option is bad, or no safe start can be drawn.
        """
        options, count = options or {}, self.num_envs
        rows = checked_mask(options["reset_mask"], count) if "reset_mask" in options else np.ones(count, dtype=bool)
        if not (self._started or rows.all()):
            raise gym.error.ResetNeeded("Reset all environments once before you reset some of them.")
        chosen = None if options.get("state") is None else self._checked_states(options["state"])
        if seed is not None:
            self._seed(seed, rows)
        self._restart(rows, chosen)
        self._started = True
        return self.state.copy(), {}

    def _seed(self, seed: Any, rows: Mask) -> None:
        seeds = range(int(seed), int(seed) + self.num_envs) if isinstance(seed, numbers.Integral) else seed
        if np.shape(seeds) != (self.num_envs,) or not all(
            each is None or (isinstance(each, numbers.Integral) and int(each) >= 0) for each in seeds
        ):
            raise InputError(f"seed must be a whole number ≥ 0, or a list of {self.num_envs}; not {seed!r}.")
        if seeds is not seed:
            super().reset(seed=int(seed))
        for row in np.flatnonzero(rows).tolist():
            if seeds[row] is not None:
                self._generators[row] = seeding.np_random(int(seeds[row]))[0]

    def _restart(self, rows: Mask, chosen: NDArray[np.float64] | None = None) -> None:
        indices = np.flatnonzero(rows).tolist()
        if chosen is None:
            for row in indices:
                self._generators[row] = self._generators[row] or np.random.default_rng()
            self.state[indices] = self.simulator.draw_starts([self._generators[row] for row in indices])
        else:
            self.state[indices] = chosen[indices]
        self.simulator.restart(indices)
        self._steps[indices] = 0
        self._ended[indices] = False

    def step(self, actions: ArrayLike) -> tuple[NDArray[np.float64], NDArray[np.float64], Mask, Mask, dict[str, Any]]:
        """Hold an action in each copy for `dt`.

        Args:
            actions: Shape (N, m). They are clipped to the action space.

        Returns:
            The batched states, rewards, terminations, truncations and infos. The infos have `cost` and `diverged`, as
                in `ControlAffineEnv.step`.

        Raises:
            InputError: If the actions have a wrong shape, a NaN or an infinity.
            gymnasium.error.ResetNeeded: Before the first reset, or after an episode's end if autoreset is disabled.
        """
        simulator, held = self.simulator, as_floats(actions, "the actions")
        if held.shape != simulator.action.shape:
            raise InputError(f"the actions have shape {held.shape}, but the action space has {simulator.action.shape}.")
        waiting = np.count_nonzero(self._ended)
        if not self._started or (waiting and self.autoreset_mode is AutoresetMode.DISABLED):
            raise gym.error.ResetNeeded('Call reset first; with options["reset_mask"] for episodes that have ended.')
        simulator.action[...] = held
        if waiting:
            simulator.action[self._ended] = 0.0
        simulator.advance()
        self._steps += 1
        rewards, stepped = simulator.reward.copy(), ~self._ended
        if waiting:
            rewards[self._ended] = 0.0
            self._restart(self._ended)
        truncations = self._steps >= (self.max_episode_steps or np.inf)
        self._ended = truncations.copy()

        fields, infos = {"cost": simulator.cost, "diverged": simulator.diverged}, dict[str, Any]()
        if self.autoreset_mode is AutoresetMode.SAME_STEP and np.count_nonzero(truncations):
            lasts = np.fromiter(self.state.copy(), dtype=object, count=self.num_envs)
            put(infos, {"final_obs": lasts, "final_info": fields}, truncations)
            self._restart(truncations)
            stepped = ~truncations
        put(infos, fields, stepped)
        return self.state.copy(), rewards, np.zeros(self.num_envs, dtype=bool), truncations, infos

    def render(self) -> Any:
        """Return a tuple with a frame of each copy, without its path; or None without a `render_mode`."""
        return None if self._renderer is None else tuple(self._renderer.frame(state[None]) for state in self.state)


def checked_mode(value: Any) -> AutoresetMode:
    """Return the autoreset mode that `value` is, or names."""
    try:
        return AutoresetMode(value)
    except ValueError:
        names = ", ".join(repr(mode.value) for mode in AutoresetMode)
        raise InputError(
            f"autoreset_mode must be a gym.vector.AutoresetMode or one of {names}; not {value!r}."
        ) from None
