"""Test a copy against an original before trusting it."""

import copy
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np

from safe_shield.core.names import described
from safe_shield.errors import InputError
from safe_shield.filters.lookahead.simulators.layers import SUPPLY, acting_layers
from safe_shield.filters.lookahead.simulators.protocol import Step
from safe_shield.filters.lookahead.simulators.python import PythonSimulator
from safe_shield.filters.lookahead.simulators.surroundings import Surroundings

_STEPS = 6
"""Enough to show state that one step leaves for the next. Rarer faults are caught as each real step is compared."""


def noise_refusal(name: str) -> InputError:
    """Return the error for an environment whose steps are random."""
    return InputError(
        f"a step of {name} draws random numbers, so one look ahead says little about what will happen. Choose how to "
        "treat that: noise=8 passes an action only if it passes under 8 independent draws, which is evidence and no "
        'guarantee; noise="foresee" lets the copy draw the very numbers that the environment will, which no real '
        "system can."
    )


def unfaithful(name: str, symptom: str) -> InputError:
    """Return the error for a copy that does not behave as its original does."""
    return InputError(
        f"{name} cannot be copied faithfully: {symptom}. Part of its state may be outside its attributes, as in a "
        f"global or another process. {SUPPLY}"
    )


def same(first: Any, second: Any) -> bool:
    """Whether two observations, or parts of them, are equal to the last bit."""
    if isinstance(first, dict):
        return first.keys() == second.keys() and all(same(value, second[key]) for key, value in first.items())
    if isinstance(first, tuple):
        return len(first) == len(second) and all(map(same, first, second))
    return np.asarray(first).tobytes() == np.asarray(second).tobytes()


def rehearse(simulator: PythonSimulator, *, noisy: bool, inspect: Callable[[Any, Step], None]) -> None:
    """Raise unless copies of the simulator's environment step just as their originals do, and leave them alone.

    The real environment is never stepped. A first copy is reset and plays the original, and a second is copied from it.

    Args:
        simulator: The simulator of the real environment.
        noisy: Whether the user has chosen how to treat random numbers.
        inspect: Called with the unwrapped copy and each of its steps.
    """
    original, name = simulator.env, type(simulator.env.unwrapped).__name__
    actions = copy.deepcopy(original.action_space)
    actions.seed(0)
    before = simulator.digest()
    with Surroundings(acting_layers(original)) as outside:
        try:
            observation, _ = original.reset(seed=0)
        except Exception as error:
            raise unfaithful(
                name, f"resetting a copy, with a seed and no options, raised {described(error)}"
            ) from error
        outside.drew()
        second = type(simulator)(original)
        for _ in range(_STEPS):
            action, steps = actions.sample(), []
            for second.foresee in (False, True):
                second.restore(second.save(original, observation))
                untouched = second.digest()
                try:
                    steps.append(second.step(copy.copy(action)))
                except Exception as error:
                    raise unfaithful(name, f"stepping a copy raised {described(error)}") from error
                if second.digest() != untouched:
                    raise unfaithful(name, "stepping a copy changed the original")
            if shared := outside.changed():
                raise InputError(
                    f"{name} cannot be copied faithfully: it changes {shared}, which a copy shares with it, so looking "
                    f"ahead would change that too. Keep it in an attribute of the environment. Or p{SUPPLY[1:]}"
                )
            if outside.drew():
                raise InputError(
                    f"a step of {name} draws from a global generator, such as numpy's, so looking ahead would "
                    f"change the real noise. Draw from self.np_random instead. Or p{SUPPLY[1:]}"
                )
            if second.drew() and not noisy:
                raise noise_refusal(name)
            inspect(second.env.unwrapped, steps[-1])
            observation, _, terminated, truncated, _ = original.step(action)
            if not (second.drew() or (same(observation, steps[-1][0]) and terminated == steps[-1][2])):
                raise unfaithful(name, "a copy and its original took the same action and ended in different states")
            if terminated or truncated:
                break
    if simulator.digest() != before:
        raise unfaithful(name, "stepping a copy changed the original")
    simulator.refresh()


def describe(env: gym.Env[Any, Any]) -> str:
    """Return the name by which messages and stored shields know an environment."""
    spec = env.unwrapped.spec
    return type(env.unwrapped).__name__ if spec is None else spec.id
