"""What the wrappers need of a safety filter. `Shield` is one; docs/architecture.md shows how to write another.

A `SafetyFilter` holds a filter's settings. A wrapper binds it to N environments, and drives the `BoundFilter` that
results: `begin` after each reset, `filter` before each step, and `observe` after it. The wrapper reads the states,
checks the actions on their way in and out, follows autoresets, and keeps the reports and the tallies.
"""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, Protocol

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike, NDArray

from safe_shield.errors import InputError

Rows = NDArray[np.intp]
SAFE_STATUSES = ("ok", "adjusted", "stability_relaxed")  # Those that promise a safe step.


class Site(Protocol):
    """One live environment, in the process in which it runs.

    Attributes:
        env: The environment that the shield wraps.
        last: What its last `reset` or `step` returned.
        resident: The filter's own, for whatever it keeps beside this environment.
    """

    env: gym.Env[Any, Any]
    last: tuple[Any, ...]
    resident: Any


@dataclasses.dataclass(frozen=True, kw_only=True)
class Plant:
    """The environments that a filter is bound to.

    Attributes:
        count: How many there are. Each has a row.
        action_space: That of one environment.
        dt: How long an action is held; None if neither the user nor the environment says.
        table: The wrapper's `actions`, with a row of inputs for each discrete action; or None.
        rounded_states: Whether the states may have passed through float32, whatever their dtype.
        shielded: False if the filter only judges an environment, so that `filter` is never called.
        visit: `visit(function, rows, *columns)` returns `function(site, *values)` for each row, with that row's `Site`
            and its entry of each column. It runs in the worker, if there is one, so all of these must pickle.
    """

    count: int
    action_space: gym.Space[Any]
    dt: float | None
    table: NDArray[np.float64] | None = None
    rounded_states: bool = False
    shielded: bool = True
    visit: Callable[..., list[Any]]


class BoundFilter:
    """A filter at work, with whatever lasts through an episode. Write `barriers` and `filter`; the rest is optional.

    A call concerns the environments in `rows`. Every array that it takes or returns has an entry for each of them.
    """

    keeps_precision = False  # Whether float actions come and go in the dtype that they have, not in the space's.

    def barriers(self, states: NDArray[Any], rows: Rows) -> ArrayLike:
        """Return the barriers' values now, a column for each. All are ≥ 0 at a safe state."""
        raise NotImplementedError

    def begin(self, states: NDArray[Any], rows: Rows) -> ArrayLike:
        """Start new episodes, and return whether each start is safe. `safe_reset` draws the others again."""
        return (np.reshape(self.barriers(states, rows), (len(rows), -1)) >= 0).all(axis=1)

    def filter(self, states: NDArray[Any], nominals: NDArray[Any], rows: Rows) -> Mapping[str, ArrayLike]:
        """Return the `action` to execute, in the action space, and its `status`, one of `STATUSES`.

        `safe` may withhold a status's promise, and `barrier` and `correction` replace the wrapper's own. Any other
        field is an extra, which goes into `info["shield"]` as it is.
        """
        raise NotImplementedError

    def observe(self, next_states: NDArray[Any], rows: Rows) -> Mapping[str, ArrayLike]:
        """See where the step ended, before any autoreset. Return extras, and any `violation` that no barrier shows.

        A `cost` replaces the 1.0 that a violation costs in an environment that reports none. A filter that predicts its
        steps returns `beyond_model`, whether each was not as predicted, and the logs count those.
        """
        return {}

    def masks(self, states: NDArray[Any], rows: Rows) -> ArrayLike:
        """Return which discrete actions would be let through now, laid out as `action_masks` has them."""
        raise InputError(f"action_masks: {type(self).__name__} gives none. Write its method `masks`.")

    def refit(self, plant: Plant) -> None:
        """Follow a change of the environments' action space or dt, or raise."""
        raise InputError(
            f"the environment's action space or dt has changed, and {type(self).__name__} cannot follow that. Wrap the "
            "wrapper's inner `env` anew."
        )

    def explain_infeasible(self, state: NDArray[Any], row: int) -> tuple[str, str]:
        """Return what happened at an `infeasible` step, as a clause, and a sentence of advice."""
        return "the shield found no safe action", "Run `safe-shield check` to see how often that happens."


class SafetyFilter(Protocol):
    """A filter's settings, which never change, and can be pickled. Each attribute may be left out.

    Attributes:
        states: The names of the state that the wrapper reads for it. Without any, `states` arrays have no columns.
        inputs: The names of the entries of an action, or of a row of the table `actions`.
        actions: The table of discrete actions for a wrapper that is given none.
        extras: The extras, numbers or flags, that a training's log and an evaluation sum up.
    """

    def bind(self, plant: Plant) -> BoundFilter:
        """Return the filter for these environments.

        It also gets those of the wrapper's `step_check`, `escape_deadlock`, `delay`, `substeps` and `initial_action`
        that are set. One that it has no argument for is refused by name.
        """
        ...


def declared(shield: SafetyFilter, attribute: str) -> tuple[str, ...]:
    """Return a filter's `states`, `inputs` or `extras`."""
    return tuple(getattr(shield, attribute, ()))


def checked_filter(shield: Any) -> SafetyFilter:
    """Return `shield` if it is a filter."""
    if shield is None:
        raise InputError("the environment has no shield of its own. Pass one: ShieldWrapper(env, Shield(...)).")
    if isinstance(shield, type) or not callable(getattr(shield, "bind", None)):
        raise InputError(
            f"shield must be a Shield or another SafetyFilter, not {shield!r}. For a config, use Shield.from_config."
        )
    return shield
