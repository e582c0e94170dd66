"""A simulator for an environment whose whole state is Python objects."""

import copy
import dataclasses
import hashlib
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray

from safe_shield.core.names import described
from safe_shield.errors import InputError
from safe_shield.filters.lookahead.simulators.layers import (
    SUPPLY,
    Contents,
    acting_layers,
    copy_closures,
    draws_in_vain,
    generator_state,
    independent,
    is_display,
    is_tabular,
    same_view,
)
from safe_shield.filters.lookahead.simulators.protocol import Step

_IMMUTABLE = {type(None), bool, int, float, complex, str, bytes, range, frozenset, *np.sctypeDict.values()} - {np.void}
_DESCRIPTIONS = (
    "spec",
    "_cached_spec",
    "metadata",
    "_metadata",
    "_saved_kwargs",
    "_ezpickle_args",
    "_ezpickle_kwargs",
    "observation_structure",
)
"""Attributes that say how the environment was made. No step changes them, so a copy shares them."""


@dataclasses.dataclass(slots=True)
class Original:
    """An environment to copy from. It stands for the state that the environment is in, for as long as it stays there.

    Attributes:
        layers: Its acting wrappers and itself.
        twins: By id, what the copy has in place of each of its wrappers and spaces.
        generators: Its random generators.
        private: By id, what the copy has in place of each of those.
        closures: Its functions that carry objects with them.
        views: Its arrays that lie in the memory of another.
    """

    env: gym.Env[Any, Any]
    layers: list[Any]
    twins: dict[int, Any]
    generators: list[Any]
    private: dict[int, Any]
    closures: list[Any]
    views: list[NDArray[Any]]


class PythonSimulator:
    """Copies the attributes of an environment, and of the wrappers that act on it, into twins that it steps.

    The twins have no renderer, time limit or statistics, and draw from generators of their own. Unlike `deepcopy`, this
    never rebuilds an environment from its constructor's arguments, and it refuses what it cannot copy.

    Attributes:
        env: The outermost twin.
        foresee: Whether the twins get copies of the real generators instead, and so draw the very same numbers.
    """

    def __init__(self, env: gym.Env[Any, Any]) -> None:
        self.foresee = False
        self._real = env
        try:
            self._twins = [object.__new__(type(layer)) for layer in acting_layers(env)]
        except TypeError as error:
            raise InputError(f"{type(env.unwrapped).__name__} cannot be copied: {error}. {SUPPLY}") from None
        for kind in (base for twin in self._twins for base in type(twin).__mro__):
            if vars(kind).get("__slots__"):
                raise InputError(
                    f"{kind.__name__} cannot be copied faithfully: it has __slots__. Remove them, or p{SUPPLY[1:]}"
                )
        self.env: gym.Env[Any, Any] = self._twins[0]
        self._seeds = np.random.default_rng(0)
        self.refresh()

    def refresh(self) -> None:
        """Survey the environment anew, and copy it."""
        layers = acting_layers(self._real)
        self._fixed = [self._fixed_attributes(layer) for layer in layers]
        for fixed, inner in zip(self._fixed, self._twins[1:], strict=False):
            fixed["env"] = inner
        self._spaces = [value for fixed in self._fixed for value in fixed.values() if isinstance(value, gym.Space)]
        self._spare = np.random.default_rng(self._seeds.integers(2**32))
        self._original = self._survey(self._real)
        self._noiseless = len(layers) == 1 and draws_in_vain(layers[0])
        self._watched = [self._spare, *self._original.private.values()]
        self._marks = [generator_state(generator) for generator in self._watched]
        self.restore(self._original)

    def reseed(self) -> None:
        """Tie the twins' random numbers to the real generators' states, of which they still tell nothing."""
        state = self._original
        marks = [generator_state(each) for each in (state.layers[-1]._np_random, *state.generators) if each is not None]
        seeds = np.random.default_rng(list(hashlib.sha256(repr(marks).encode()).digest()))
        self._spare = np.random.default_rng(seeds.integers(2**32))
        state.private = {key: independent(generator, seeds) for key, generator in state.private.items()}

    def _fixed_attributes(self, layer: Any) -> dict[str, Any]:
        """Return the attributes that the twin of `layer` keeps for an episode, in place of copying them each time."""
        own = vars(layer)
        fixed = {name: own[name] for name in _DESCRIPTIONS if name in own}
        for name, value in own.items():
            if isinstance(value, gym.Space):
                fixed[name] = space = copy.deepcopy(value)
                vars(space)["_np_random"] = None
            elif is_display(value) or name == "render_mode":
                fixed[name] = None
        if is_tabular(layer):
            fixed["P"] = layer.P
        return fixed

    def _counterparts(self, layers: list[Any]) -> dict[int, Any]:
        """Return, by id, what the copy has in place of objects that a subclass copies by its own means."""
        return {}

    def _survey(self, env: gym.Env[Any, Any]) -> Original:
        layers = acting_layers(env)
        twins, position, layer = self._counterparts(layers), 0, env
        while position < len(layers):  # A wrapper that is left out stands for what it wraps.
            twins[id(layer)] = self._twins[position]
            position, layer = position + (layer is layers[position]), getattr(layer, "env", layer)
        for layer, fixed in zip(layers, self._fixed, strict=True):
            twins |= {id(vars(layer)[name]): own for name, own in fixed.items() if isinstance(own, gym.Space)}
        contents = self._walk(layers, twins)
        twins |= dict.fromkeys(contents.outer, self._twins[0])
        private = {key: independent(generator, self._seeds) for key, generator in contents.generators.items()}
        closures, views = list(contents.closures.values()), list(contents.views.values())
        return Original(env, layers, twins, list(contents.generators.values()), private, closures, views)

    def _walk(self, layers: list[Any], known: dict[int, Any]) -> Contents:
        contents = Contents(set(known), layers[-1])
        for layer, fixed in zip(layers, self._fixed, strict=True):
            for name, value in vars(layer).items():
                if name not in fixed and type(value) not in _IMMUTABLE and not is_display(value):
                    contents.enter(layer, name)
        return contents

    def save(self, env: gym.Env[Any, Any], observation: Any) -> Original:
        """Return a handle on `env`. Nothing is copied until `restore`."""
        return self._original if env is self._real else self._survey(env)

    def restore(self, state: Original) -> None:
        """Copy the environment's attributes, as they are now."""
        memo = state.twins.copy()
        if not self.foresee:
            memo |= state.private
            memo.setdefault(id(state.layers[-1]._np_random), self._spare)  # It may have been replaced since the survey.
            memo.pop(id(None), None)
        for view in state.views:  # `deepcopy` would part them from the arrays that they lie in.
            self._copied(view, memo, state)
        if state.closures:
            copy_closures(state.closures, memo, lambda value: self._copied(value, memo, state))
        for layer, twin, fixed in zip(state.layers, self._twins, self._fixed, strict=True):
            attributes = vars(layer) | fixed
            for name, value in vars(layer).items():
                if type(value) not in _IMMUTABLE and name not in fixed:
                    attributes[name] = self._copied(value, memo, state)
            twin.__dict__ = attributes
        if twin._np_random is None:
            twin._np_random = self._spare

    def _copied(self, value: Any, memo: dict[int, Any], state: Original) -> Any:
        """`deepcopy`, with short cuts for what most environments hold."""
        kind = type(value)
        if (twin := memo.get(id(value))) is not None:
            return twin
        if kind is np.ndarray and not value.dtype.hasobject:
            twin = memo[id(value)] = value.copy("K") if value.base is None else self._view(value, memo, state)
            return twin
        if kind is tuple and _IMMUTABLE.issuperset(map(type, value)):
            return value
        if kind is dict and _IMMUTABLE.issuperset(map(type, value.values())):
            twin = memo[id(value)] = value.copy()
            return twin
        try:
            return None if is_display(value) else copy.deepcopy(value, memo)
        except (RuntimeError, TypeError) as error:
            name, cause = type(state.layers[-1]).__name__, f"copying a {kind.__name__} raised {described(error)}"
            raise InputError(f"{name} cannot be copied faithfully: {cause}. {SUPPLY}") from error

    def _view(self, view: NDArray[Any], memo: dict[int, Any], state: Original) -> NDArray[Any]:
        """Return the copy of an array that does not own its memory, lying in the copy of the array that does."""
        whole = view.base
        if type(whole) is not np.ndarray or not view.size or not (whole.flags.owndata or whole.flags.forc):
            return view.copy("K")
        return same_view(view, whole, self._copied(whole, memo, state))

    def step(self, action: Any) -> Step:
        """Step the twins."""
        return self.env.step(action)

    def drew(self) -> bool:
        """Whether a step since `refresh` has drawn random numbers that can matter."""
        sampled = any(space._np_random is not None for space in self._spaces)
        return not self._noiseless and (sampled or list(map(generator_state, self._watched)) != self._marks)

    def is_stale(self, thoroughly: bool) -> bool:
        """Whether something that only `refresh` copies has changed. A quick look passes over large arrays."""
        layer = self._original.layers[-1]
        return is_tabular(layer) and layer.P is not self._fixed[-1]["P"]

    def digest(self) -> Any:
        """Return a value that changes whenever the real environment does."""
        original = self._original
        contents = self._walk(original.layers, original.twins)
        plain = [[item for item in vars(layer).items() if type(item[1]) in _IMMUTABLE] for layer in original.layers]
        return contents.digest(), repr(plain), [generator_state(generator) for generator in original.generators]
