"""Reach into the sub-environments of `SyncVectorEnv` and `AsyncVectorEnv`, wherever they run."""

import functools
import sys
from typing import Any

import gymnasium as gym

from safe_shield.errors import InputError
from safe_shield.filters import Shield
from safe_shield.wrappers.setup import refuse_misplaced_wrappers
from safe_shield.wrappers.state import StateReader, checked_step, tap_below_normaliser

_NAME = "_shield_probe"


class Probe:
    """Lives on one sub-environment, and sees its steps and resets. Left alone, it changes neither."""

    def __init__(self, env: gym.Env[Any, Any]) -> None:
        self._env = env
        self._step, self._reset = (
            vars(env).get(name) or functools.partial(getattr(type(env), name), env) for name in ("step", "reset")
        )
        self._reader: StateReader | None = None
        self._tap: Any = None
        self._observation: Any = None
        self._stepped = self._unread = self._holding = False
        # A worker process keeps its environment in a local variable, so no wrapper can be put around it.
        vars(env).update({"step": self.step, "reset": self.reset, _NAME: self})

    def __call__(self, method: str, *arguments: Any) -> Any:
        """Run a method. An error is returned, since raising it would end a worker process."""
        try:
            return getattr(self, method)(*arguments)
        except InputError as error:
            return error

    def step(self, action: Any) -> Any:
        """Step the sub-environment."""
        result = checked_step(self._step, action)
        self._observation, self._stepped, self._unread = result[0], True, True
        self._holding = self._holding and (result[2] or result[3])
        return result

    def reset(self, **arguments: Any) -> Any:
        """Reset the sub-environment, unless this is the autoreset that `hold` puts off."""
        holding, self._holding = self._holding, False
        if holding:
            return self._observation, {}
        result = self._reset(**arguments)
        self._observation, self._stepped, self._unread = result[0], False, True
        return result

    def hold(self) -> None:
        """If the coming step ends the episode, put its same-step autoreset off, so that the last state can be read."""
        self._holding = True

    def inspect(self) -> tuple[float | None, str | None]:
        """Refuse misplaced wrappers. Return the environment's own dt, and its own shield's formulas."""
        refuse_misplaced_wrappers(self._env, "VectorShieldWrapper")
        raw = self._env.unwrapped
        own = getattr(raw, "shield", None)
        if not isinstance(own, Shield):
            return getattr(raw, "dt", None), None
        system = own.system
        formulas = (own.chains, own.lyapunov, system.dynamics.drift, system.dynamics.gain)
        return getattr(raw, "dt", None), repr((formulas, system.input_low, system.input_high, system.disturbance))

    def shield(self) -> Any:
        """Return the environment's own shield."""
        return getattr(self._env.unwrapped, "shield", None)

    def follow(self, names: tuple[str, ...] | None) -> Any:
        """Have `read` give the state with these names, or else the observation. Return a tapped observation's space."""
        self._reader = None if names is None else StateReader(self._env, names, None)
        self._tap = tap_below_normaliser(self._env) if names is None else None
        return None if self._tap is None else self._tap.observation_space

    def rounded(self) -> bool:
        """Return whether the state that is followed may have passed through float32."""
        return self._reader is not None and self._reader.rounded

    def read(self) -> tuple[Any, bool]:
        """Return the state, or else the observation before any normaliser; and whether the last call was a step."""
        if self._reader is None:
            return self._observation if self._tap is None else self._tap.raw, self._stepped
        unread, self._unread = self._unread, False
        if not unread:
            return self._reader.now(), self._stepped
        return (self._reader.after if self._stepped else self._reader.begin)(self._observation), self._stepped


class _Installer:
    """Sent to a worker process, to put a probe on its environment."""

    def __call__(self) -> bool:
        # `call` runs an attribute without handing it the environment, which is among the caller's variables.
        for value in list(sys._getframe(1).f_locals.values()):
            if isinstance(value, gym.Env) and vars(value).get(_NAME) is self:
                Probe(value)
                return True
        return False


class Probes:
    """A probe in each sub-environment."""

    def __init__(self, base: gym.vector.SyncVectorEnv | gym.vector.AsyncVectorEnv) -> None:
        self._base = base
        self._local: list[Probe] = []
        if isinstance(base, gym.vector.SyncVectorEnv):
            self._local = [vars(env).get(_NAME) or Probe(env) for env in base.envs]
        elif not all(base.call("has_wrapper_attr", _NAME)):
            base.call("__setattr__", _NAME, _Installer())
            if not all(base.call(_NAME)):
                raise InputError("cannot reach the environments of this custom worker. Put a ShieldWrapper on each.")

    def ask(self, method: str, *arguments: Any) -> list[Any]:
        """Return each probe's answer."""
        if self._local:
            return [getattr(probe, method)(*arguments) for probe in self._local]
        answers = list(self._base.call(_NAME, method, *arguments))
        for answer in answers:
            if isinstance(answer, InputError):
                raise answer
        return answers
