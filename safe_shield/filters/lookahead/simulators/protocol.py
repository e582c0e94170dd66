"""What a look-ahead needs from a simulator."""

from collections.abc import Callable
from typing import Any, Protocol, SupportsFloat, runtime_checkable

import gymnasium as gym

Step = tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]


@runtime_checkable
class Simulator(Protocol):
    """The protocol of a private stand-in for one environment, on which a `LookaheadShield` tries actions.

    Write one for an environment that cannot be copied, or for a real machine. `LookaheadShield(simulator=MySimulator)`
    calls `MySimulator(env)` once for each environment that it guards. No method may change that environment. A
    prediction that is off by more than about 10⁻⁶ gives a warning, so leave a margin for such errors in the barriers.

    Two members are optional:

    - `refresh()` is called as each episode starts, to follow parameters that have changed.
    - `env` is the Gymnasium environment that `step` steps, if there is one. Barriers that are functions are handed its
      `unwrapped`, or else the simulator itself. `LookaheadShield.learn` needs it, and resets it.
    """

    def save(self, env: gym.Env[Any, Any], observation: Any) -> Any:
        """Return the present state of the real environment.

        Args:
            env: The real environment.
            observation: Its latest observation.

        Returns:
            Anything that `restore` takes. It need only stay valid until `env` next moves.
        """

    def restore(self, state: Any) -> None:
        """Put the simulator in a saved state.

        Args:
            state: What `save` returned. One state may be restored many times.
        """

    def step(self, action: Any) -> Step:
        """Advance the simulator by one step.

        Args:
            action: An action of the environment's action space.

        Returns:
            The observation, reward, terminated, truncated and info that the environment's own `step` would return.
        """


SimulatorFactory = Callable[[gym.Env[Any, Any]], Simulator]


def refresh(simulator: Simulator) -> None:
    """Tell a simulator that an episode starts, if it has the optional method for that."""
    if hasattr(simulator, "refresh"):
        simulator.refresh()
