"""`ControlAffineEnv`: the system of a config as a Gymnasium environment."""

import collections
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike, NDArray

from safe_shield.config.schema import ConfigLike
from safe_shield.core.arrays import as_floats
from safe_shield.envs.rendering import Renderer, checked_render_mode, render_metadata
from safe_shield.envs.simulator import Simulator
from safe_shield.errors import InputError

TRAIL = 500  # States that a frame shows behind the current one.


class ControlAffineEnv(gym.Env[NDArray[np.float64], NDArray[np.float64]]):
    """A Gymnasium environment that simulates the `[system]` of a config, as its table `[env]` describes.

    The observation is the state. The reward is −(|x − goal|² + |u|²)·dt, unless the config gives another. An episode
    never terminates, since with negative rewards a collision that ended it would pay.

    This is the bare environment. `make` adds the time limit and the shield.

    Args:
        config: A bundled config's name, the path of a TOML file, or a dictionary of tables. Its `[env]` has no `id`.
        dt: How long an action is held, in place of the config's.
        render_mode: None or `"rgb_array"`.

    Attributes:
        system (System): The model that is simulated.
        shield (Shield | ReachabilityShield): The config's shield, which a wrapper takes by default.

    Raises:
        InputError: If the config is bad, or is for a registered environment.

    Examples:
        >>> from safe_shield.envs import ControlAffineEnv
        >>> env = ControlAffineEnv("linear")
        >>> _ = env.reset(options={"state": [0, 4]})  # In the middle of the obstacle.
        >>> env.step([0, 0])[4]["cost"]
        1.0
    """

    metadata = render_metadata(0.05)

    def __init__(self, config: ConfigLike = "linear", dt: float | None = None, render_mode: str | None = None) -> None:
        self.render_mode = checked_render_mode(render_mode)
        self.simulator = simulator = Simulator(config, 1, dt)
        self.system, self.shield = simulator.system, simulator.shield
        self.action_space, self.observation_space = simulator.action_space, simulator.observation_space
        self.metadata = render_metadata(self.dt)
        self._renderer = Renderer(simulator) if render_mode else None
        self._trail: collections.deque[NDArray[np.float64]] = collections.deque(maxlen=TRAIL)
        self._state = simulator.state[0].copy()

    @property
    def dt(self) -> float:
        """How long an action is held."""
        return self.simulator.dt

    @property
    def state(self) -> NDArray[np.float64]:
        """The state, of shape (n,). You may assign it. A step replaces the array, and leaves the old one as it was."""
        return self._state

    @state.setter
    def state(self, value: ArrayLike) -> None:
        state = self.simulator.checked_states(value)
        if state.ndim != 1:
            raise InputError(f"state has shape {state.shape}, but it must be {self._state.shape}.")
        self._state = state.copy()

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[NDArray[np.float64], dict[str, Any]]:
        """Start an episode, by default uniformly over the safe part of the config's start box.

        Args:
            seed: The seed of the starts.
            options: `options["state"]`, of shape (n,), chooses the start. It may be unsafe.

        Returns:
            The state, and an empty info.

        Raises:
            InputError: If the chosen state is bad, or no safe start can be drawn.
        """
        super().reset(seed=seed)
        chosen = (options or {}).get("state")
        self.state = self.simulator.draw_starts([self.np_random])[0] if chosen is None else chosen
        self.simulator.restart(0)
        self._trail.clear()
        return self._state.copy(), {}

    def step(self, action: ArrayLike) -> tuple[NDArray[np.float64], float, bool, bool, dict[str, Any]]:
        """Hold an action for `dt`.

        `info["cost"]` is 1.0 if the state was unsafe at any instant of the step, by the environment's own integration,
        and otherwise 0.0. A state that runs away is held at the config's `state_limit`, with `info["diverged"]` true.

        Args:
            action: Shape (m,). It is clipped to the action space.

        Returns:
            The state, the reward, False, False and the info.

        Raises:
            InputError: If the action has a wrong shape, a NaN or an infinity.
        """
        simulator, held = self.simulator, as_floats(action, "the action")
        if held.shape != self.action_space.shape:
            raise InputError(f"the action has shape {held.shape}, but the action space has {self.action_space.shape}.")
        simulator.state[0], simulator.action[0] = self._state, held
        simulator.advance()
        if self._renderer is not None:
            self._trail.append(self._state)
        self._state = simulator.state[0].copy()
        info = {"cost": simulator.cost.item(), "diverged": simulator.diverged.item()}
        return self._state.copy(), simulator.reward.item(), False, False, info

    def render(self) -> Any:
        """Draw the plane of the first two states, with the unsafe set in red, the goal in green and the path in blue.

        Returns:
            An array of shape (400, 400, 3), or None without a `render_mode`.
        """
        return None if self._renderer is None else self._renderer.frame(np.array([*self._trail, self._state]))
