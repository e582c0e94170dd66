"""What a learned shield remembers of its making: the environment, and how well it held there."""

import dataclasses
import warnings
from typing import Any

import gymnasium as gym

from safe_shield.core.names import counted
from safe_shield.errors import InputError, ShieldWarning
from safe_shield.filters.lookahead.simulators.layers import acting_layers
from safe_shield.filters.lookahead.spaces import Observations

_COSMETIC = ("render_mode", "width", "height", "camera_id", "camera_name", "default_camera_config", "max_geom")


@dataclasses.dataclass(frozen=True)
class Origin:
    """An environment, as far as it can be told from others without stepping it.

    Attributes:
        name: Its id, or else its class.
        observations: How many numbers it observes.
        actions: Its action space.
        settings: The arguments that it was made with, and the wrappers that act on it.
    """

    name: str
    observations: int
    actions: str
    settings: tuple[str, ...]

    @classmethod
    def of(cls, env: gym.Env[Any, Any]) -> "Origin":
        """Describe `env`."""
        spec, space = env.unwrapped.spec, env.action_space
        arguments = sorted(({} if spec is None else spec.kwargs).items())
        settings = [f"{key}={value!r}" for key, value in arguments if key not in _COSMETIC and _is_plain(value)]
        settings += [type(layer).__name__ for layer in acting_layers(env)[:-1]]
        actions = f"{space.low.tolist()} to {space.high.tolist()}" if isinstance(space, gym.spaces.Box) else str(space)
        name = type(env.unwrapped).__name__ if spec is None else spec.id
        return cls(name, Observations(env.observation_space).size, actions, tuple(settings))

    def require(self, env: gym.Env[Any, Any]) -> None:
        """Raise if `env` is another environment, and warn if it is this one with other settings."""
        found = Origin.of(env)
        for ours, theirs in zip(self._traits(), found._traits(), strict=True):
            if ours != theirs:
                raise InputError(
                    f"this shield was learned for {ours}, and is given {theirs}. Its home says nothing there: learn "
                    "another. If the two really behave alike, use shield.replace(origin=None)."
                )
        if changed := sorted(set(self.settings) ^ set(found.settings)):
            warnings.warn(
                f"this shield was learned on {self.name} with other settings or wrappers ({', '.join(changed)}). Each "
                "step is still checked, but its home was not tested with these. Learn it again, or if they do not "
                "change the motion or the observations, use shield.replace(origin=None).",
                ShieldWarning,
                stacklevel=4,
            )

    def _traits(self) -> tuple[str, ...]:
        return self.name, f"an observation of {counted(self.observations, 'number')}", f"the actions {self.actions}"


def _is_plain(value: Any) -> bool:
    """Whether `value` prints the same in every process."""
    if isinstance(value, list | tuple):
        return all(map(_is_plain, value))
    return value is None or isinstance(value, bool | int | float | str)


@dataclasses.dataclass(frozen=True)
class Evidence:
    """How a learned shield held, in trials that it was not fitted to. Print it for a summary.

    Attributes:
        starts: Fresh resets.
        safe_starts: Those from which the backup got home within the horizon.
        recoveries: Runs of the backup through home, after pushes meant to make it fail.
        holes: Those that failed all the same.
        steps: Steps of random and hostile policies under the shield.
        unsafe_steps: Those that were unsafe, in episodes that started safe.
        changed: The share of random actions that the shield changed.
        simulated_steps: The mean number of simulated steps for each random action.
        seed: The seed of the search.
        complete: False if the search was interrupted.
    """

    starts: int
    safe_starts: int
    recoveries: int
    holes: int
    steps: int
    unsafe_steps: int
    changed: float
    simulated_steps: float
    seed: int
    complete: bool

    @property
    def held(self) -> bool:
        """Whether no trial found fault with the home."""
        return not (self.holes or self.unsafe_steps)

    def __str__(self) -> str:
        lines = [
            f"The backup got home from {self.safe_starts:,} of {self.starts:,} new starts.",
            f"It failed in {self.holes:,} of {self.recoveries:,} runs through home, after hostile pushes.",
            f"{self.unsafe_steps:,} of {self.steps:,} shielded steps of random and hostile policies were unsafe.",
            f"{self.changed:.0%} of random actions were changed, at {self.simulated_steps:.1f} simulated steps each.",
        ]
        return "\n".join(lines + ["The search was interrupted, so these trials were short."] * (not self.complete))
