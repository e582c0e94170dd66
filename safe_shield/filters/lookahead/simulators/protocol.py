"""What a look-ahead needs from a simulator."""

from collections.abc import Callable
from typing import Any, Protocol, SupportsFloat, runtime_checkable

import gymnasium as gym

Step = tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]


@runtime_checkable
class Simulator(Protocol):
    """A private stand-in for one environment, on which actions can be tried without consequence.

    `LookaheadShield(simulator=MySimulator)` calls `MySimulator(env)` once for each environment that it guards. No
    method may change that environment. Two members are optional:

    - `refresh()` is called as each episode starts, to follow parameters that have changed.
    - `env` is the Gymnasium environment that `step` steps, if there is one. Barriers that are functions are handed its
      `unwrapped`, or else the simulator itself. `LookaheadShield.learn` needs it, and resets it.
    """

    def save(self, env: gym.Env[Any, Any], observation: Any) -> Any:
        """Return the present state of `env`. It need only stay valid until `env` next moves."""

    def restore(self, state: Any) -> None:
        """Put the simulator in a state that `save` returned. One state may be restored many times."""

    def step(self, action: Any) -> Step:
        """Advance the simulator, and return what the environment's own `step` would."""


SimulatorFactory = Callable[[gym.Env[Any, Any]], Simulator]
