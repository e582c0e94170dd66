"""Reach the sub-environments of `SyncVectorEnv` and `AsyncVectorEnv`, through a wrapper around each."""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector.utils import CloudpickleWrapper

from safe_shield.errors import ShieldWarning
from safe_shield.wrappers.passthrough import Passthrough
from safe_shield.wrappers.site import Facts, LiveSite
from safe_shield.wrappers.stack import Declared, refuse_misplaced_wrappers
from safe_shield.wrappers.state import checked_step, tap_for_state_fn
from safe_shield.wrappers.vector.workers import wrap_in_workers


class RowSite(LiveSite):
    """The site of one sub-environment. Left alone, it changes neither its steps nor its resets."""

    def __init__(self, env: gym.Env[Any, Any], row: int) -> None:
        super().__init__(env)
        self.row = row
        self.tap: Any = None
        self.reads_state = self.stepped = self.unread = self.holding = False

    def step(self, action: Any) -> Any:
        """Step the sub-environment."""
        self.last = result = checked_step(self.env.step, action)
        self.stepped = self.unread = True
        self.holding = self.holding and (result[2] or result[3])
        return result

    def reset(self, **arguments: Any) -> Any:
        """Reset the sub-environment, unless this is the autoreset that `hold` puts off."""
        holding, self.holding = self.holding, False
        if holding:
            return self.last[0], {}
        self.stepped, self.unread = False, True
        return super().reset(**arguments)

    def hold(self) -> None:
        """If the coming step ends the episode, put its same-step autoreset off, so that the last state can be read."""
        self.holding = True

    def refuse_misplaced_wrappers(self, declared: Declared) -> None:
        refuse_misplaced_wrappers(self.env, declared, "VectorShieldWrapper")

    def facts(self) -> Facts:
        return self.watch.facts()

    def settle(self) -> None:
        self.watch.settle()

    def own_shield(self) -> Any:
        return getattr(self.env.unwrapped, "shield", None)

    def follow(self, names: tuple[str, ...], state_fn: Any) -> bool:
        self.reads_state = True
        return super().follow(names, state_fn)

    def follow_observation(self) -> Any:
        """Have `read` give the observation that a `state_fn` needs. Return its space, if that is a tapped one."""
        self.reads_state, self.tap = False, tap_for_state_fn(self.env)
        return None if self.tap is None else self.tap.observation_space

    def read(self) -> tuple[Any, bool, bool]:
        """Return the state or the observation, whether the last call was a step, and whether the facts have changed."""
        unread, self.unread = self.unread, False
        if not self.reads_state:
            value = self.last[0] if self.tap is None else self.tap._tapped
        elif unread:
            value = (self.reader.after if self.stepped else self.reader.begin)(self.last[0])
        else:
            value = self.reader.now()
        return value, self.stepped, self.watch.changed()


class SubEnv(Passthrough):
    """Passes a sub-environment's steps and resets through its site."""

    def __init__(self, env: gym.Env[Any, Any], row: int) -> None:
        super().__init__(env, _shield_site=RowSite(env, row))

    def step(self, action: Any) -> Any:
        return self._shield_site.step(action)

    def reset(self, **arguments: Any) -> Any:
        return self._shield_site.reset(**arguments)

    def set_wrapper_attr(self, name: str, value: Any, **options: Any) -> bool:
        found = super().set_wrapper_attr(name, value, **options)
        self._shield_site.watch.look_again()
        return found

    def _shield_visit(self, request: Any) -> tuple[Any, Exception | None]:
        """Answer in a worker. An error is returned, since raising it would end the process."""
        try:
            function, arguments = request if isinstance(request, tuple) else request.fn
            site = self._shield_site
            return function(site, *arguments[site.row]) if site.row in arguments else None, None
        except Exception as error:
            return None, error


def _with_warnings(function: Callable[..., Any], *arguments: Any) -> tuple[Any, list[tuple[str, type[Warning]]]]:
    """Call `function` in a worker, and return its warnings too: only in the user's process can they be caught."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ShieldWarning)
        return function(*arguments), [(str(each.message), each.category) for each in caught]


class SubEnvs:
    """The sites of a vector environment's rows."""

    def __init__(self, base: gym.vector.SyncVectorEnv | gym.vector.AsyncVectorEnv) -> None:
        self._base = base
        self.local: list[RowSite] = []
        if isinstance(base, gym.vector.SyncVectorEnv):
            base.envs = [env if isinstance(env, SubEnv) else SubEnv(env, row) for row, env in enumerate(base.envs)]
            self.local = [env._shield_site for env in base.envs]  # type: ignore[attr-defined]
        elif not all(base.call("has_wrapper_attr", "_shield_visit")):
            wrap_in_workers(base, SubEnv, "_shield_visit")

    def ask(self, method: str, *arguments: Any) -> list[Any]:
        """Return what a method of `RowSite` gives for each row."""
        function = getattr(RowSite, method)
        if self.local:
            return [function(site, *arguments) for site in self.local]
        return self._send((function, dict.fromkeys(range(self._base.num_envs), arguments)))

    def visit(self, function: Callable[..., Any], rows: Any, *columns: Any) -> list[Any]:
        """Be the `Plant.visit` of a vector environment."""
        arguments = {row: tuple(column[i] for column in columns) for i, row in enumerate(np.ravel(rows).tolist())}
        if self.local:
            return [function(self.local[row], *values) for row, values in arguments.items()]
        answers = self._send(CloudpickleWrapper((functools.partial(_with_warnings, function), arguments)))  # type: ignore[arg-type]
        for text, category in dict.fromkeys(warning for row in arguments for warning in answers[row][1]):
            warnings.warn(text, category, stacklevel=2)
        return [answers[row][0] for row in arguments]

    def _send(self, request: Any) -> list[Any]:
        answers, errors = zip(*self._base.call("_shield_visit", request), strict=True)
        for error in errors:
            if error is not None:
                raise error
        return list(answers)
