"""Read the states of a vector environment: one class for sub-environments, and one for a natively batched one."""

import functools
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector.utils import concatenate, create_empty_array, iterate
from numpy.typing import NDArray

from safe_shield.core.arrays import as_floats
from safe_shield.errors import InputError
from safe_shield.wrappers.infos import Mask
from safe_shield.wrappers.site import Facts, Watch
from safe_shield.wrappers.state import StateFn, cannot_find_state, copied, may_be_rounded
from safe_shield.wrappers.vector.subenvs import SubEnvs

_OTHER_MODE = "Pass a state_fn that reads only the observation, or use another autoreset mode."


class Source:
    """What both kinds share. `unwrapped` is the vector environment without its wrappers."""

    takes_mask: bool  # Whether `options["reset_mask"]` resets only the environments that it marks.
    rounded: bool  # Whether the states may have passed through float32, whatever their dtype.
    stepped: Mask | None = None  # The rows that were stepped, not reset, before the last `read`; None if unknown.

    def __init__(self, unwrapped: Any, state_fn: StateFn | None) -> None:
        self._base, self._state_fn = unwrapped, state_fn
        self._observation: Any = None
        self._watch = Watch(unwrapped)

    def facts(self) -> Facts:
        """Return what the environments say of themselves."""
        return self._watch.facts()

    def changed(self) -> bool:
        """Return whether the facts had changed by the last call of `now`."""
        return self._watch.changed()

    def settle(self) -> None:
        """Take the present facts as known."""
        self._watch.settle()

    def follow(self, names: tuple[str, ...]) -> None:
        """Set the names of the states to look for."""
        self._names, self._shape = names, (self._base.num_envs, len(names))
        self.rounded = may_be_rounded(self._base.single_observation_space, None if self._state_fn else (len(names),))

    def _from_observation(self, observation: Any) -> NDArray[Any]:
        if not self._names:
            return np.empty(self._shape)
        return self._checked(observation if self._state_fn is None else self._state_fn(self._base, observation))

    def _checked(self, states: Any) -> NDArray[Any]:
        if not (type(states) is np.ndarray and states.dtype.kind == "f"):
            checked = as_floats(states, "the states")
            states = checked.astype(np.float32) if np.asarray(states).dtype == np.float32 else checked
        if states.shape != self._shape:
            raise InputError(
                f"the states have shape {states.shape}, but it must be {self._shape}: a row for each environment, with "
                f"{', '.join(self._names)}. In a vector environment, state_fn takes and returns batches."
            )
        return states


class SubEnvSource(Source):
    """The states of `SyncVectorEnv` or `AsyncVectorEnv`, each found as `ShieldWrapper` would find it."""

    takes_mask = True

    def __init__(self, unwrapped: Any, state_fn: StateFn | None) -> None:
        super().__init__(unwrapped, state_fn)
        self.subenvs = SubEnvs(unwrapped)
        self.visit = self.subenvs.visit
        self._changed = False

    def facts(self) -> Facts:
        """Return what all the environments say, within the narrowest limits of any. A value that differs is a tuple."""
        spaces, steps, shields = zip(*self.subenvs.ask("facts"), strict=True)
        space = self._base.single_action_space
        if all(isinstance(each, gym.spaces.Box) and each.shape == space.shape for each in (space, *spaces)):
            low, high = np.max([e.low for e in (space, *spaces)], 0), np.min([e.high for e in (space, *spaces)], 0)
            space = gym.spaces.Box(low, high, dtype=space.dtype) if (low <= high).all() else None
        elif any(each != space for each in spaces):
            space = None
        if space is None:
            raise InputError("the environments differ in their action spaces. Put a ShieldWrapper on each instead.")
        dt, shield = (each[0] if len(set(each)) == 1 else each for each in (steps, shields))
        return Facts(space, dt, shield)

    def changed(self) -> bool:
        return self._changed or super().changed()

    def settle(self) -> None:
        super().settle()
        self.subenvs.ask("settle")
        self._changed = False

    def own_shield(self) -> Any:
        """Return the shield that the environments share."""
        if isinstance(self.facts().shield, tuple):
            raise InputError("the environments have different shields. Put a ShieldWrapper on each instead.")
        return self.subenvs.ask("own_shield")[0]

    def follow(self, names: tuple[str, ...]) -> None:
        """Set the names of the states to look for."""
        super().follow(names)
        self._raw_space = None
        if self._state_fn is None:
            self.rounded = any(self.subenvs.ask("follow", names, None))
        elif spaces := [space for space in self.subenvs.ask("follow_observation") if space is not None]:
            self._raw_space, self.rounded = spaces[0], may_be_rounded(spaces[0], None)

    def read(self, observation: Any, after_reset: bool = False) -> NDArray[Any]:
        """Return the states after a step or a reset."""
        values, stepped, changed = zip(*self.subenvs.ask("read"), strict=True)
        self.stepped, self._changed = np.array(stepped), any(changed)
        if self._state_fn is None:
            return np.array(values)
        if observation is not None:
            self._observation = copied(observation if self._raw_space is None else _batch(self._raw_space, values))
        return self._from_observation(self._observation)

    def now(self) -> NDArray[Any]:
        """Return the states afresh, since the user may have set them between two steps."""
        return self.read(None)


class NativeSource(Source):
    """The states of a natively batched environment: from `state_fn`, else `state`, else a flat observation."""

    def __init__(self, unwrapped: Any, state_fn: StateFn | None, mode: gym.vector.AutoresetMode) -> None:
        super().__init__(unwrapped, state_fn)
        self.takes_mask = mode is gym.vector.AutoresetMode.DISABLED or bool(unwrapped.metadata.get("reset_mask"))
        self._same_step = mode is gym.vector.AutoresetMode.SAME_STEP
        self._layout: str | None = None  # How the attribute `state` holds the environments: as "rows" or "columns".

    @staticmethod
    def visit(*arguments: Any) -> list[Any]:
        """Refuse a filter that needs live environments."""
        raise InputError(
            "this shield needs a live environment for each row, and a natively batched environment has none. Build it "
            'with gym.make_vec(ID, num_envs, vectorization_mode="sync"), or with "async".'
        )

    def own_shield(self) -> Any:
        """Return the environment's shield."""
        return getattr(self._base, "shield", None)

    def read(self, observation: Any, after_reset: bool = False) -> NDArray[Any]:
        """Return the states after a step or a reset."""
        if after_reset and self._names and self._state_fn is None and self._layout is None:
            self._layout = self._find_layout(observation)
        if self._layout is None:
            self._observation = copied(observation)
        return self.now()

    def now(self) -> NDArray[Any]:
        """Return the states afresh, since the user may have set them between two steps."""
        if self._layout is None:
            return self._from_observation(self._observation)
        return self._checked(self._base.state if self._layout == "rows" else np.transpose(self._base.state))

    def _find_layout(self, observation: Any) -> str | None:
        state, space = getattr(self._base, "state", None), self._base.single_observation_space
        observable = isinstance(space, gym.spaces.Box) and space.shape == self._shape[1:]
        layouts = {"rows": state, "columns": state.T} if isinstance(state, np.ndarray) else {}
        fitting = [name for name, states in layouts.items() if states.shape == self._shape]
        seen = [name for name in fitting if observable and np.allclose(layouts[name], observation, atol=0)]
        if not fitting and observable:
            return None
        if fitting and self._same_step and not seen:
            raise InputError(f"a same-step autoreset overwrites the episode's last state. {_OTHER_MODE}")
        if len(fitting) == 1 or (fitting and self._shape == (1, 1)):
            return fitting[0]
        if not seen:
            raise cannot_find_state(self._names, space)
        return seen[0] if len(seen) == 1 else None  # A square array that reads alike both ways: trust the observation.

    def final(self, observation: Any, infos: dict[str, Any], ended: Mask, states: NDArray[Any]) -> NDArray[Any]:
        """Return `states`, with the last state of each episode that a same-step autoreset has replaced."""
        if not self._names:
            return states
        if "final_obs" not in infos:
            raise InputError('the environment declares same-step autoreset, but reports no info["final_obs"].')
        states, space, rows = states.copy(), self._base.single_observation_space, np.flatnonzero(ended)
        if self._state_fn is None:
            states[rows] = [infos["final_obs"][row] for row in rows]
            return states
        firsts = list(iterate(self._base.observation_space, observation))
        lasts = [infos["final_obs"][row] if ended[row] else first for row, first in enumerate(firsts)]
        final = self._from_observation(_batch(space, lasts))
        flat = functools.partial(gym.spaces.flatten, space)
        if np.array_equal(final, states) and any(np.any(flat(firsts[row]) != flat(lasts[row])) for row in rows):
            raise InputError(f"state_fn gave the new episode's state for the old one's last step. {_OTHER_MODE}")
        return final


def _batch(space: gym.Space[Any], observations: Any) -> Any:
    batch: Any = create_empty_array(space, len(observations))
    return concatenate(space, observations, batch)
