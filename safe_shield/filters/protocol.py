"""What the wrappers need of a safety filter. The three shields follow this protocol, and so can a filter of your own.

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
    """What a wrapper tells `SafetyFilter.bind` about its environments.

    Attributes:
        count: How many environments there are. Each has a row, numbered from 0.
        action_space: The action space of one environment.
        dt: How long an action is held, or None if neither the user nor the environment says.
        table: The wrapper's `actions`, with a row of inputs for each discrete action; or None.
        rounded_states: Whether the states may have passed through float32, whatever their dtype.
        shielded: False under a `SafetyMonitor`, which only judges the environment and never calls `filter`.
        visit: Runs a function beside live environments. `visit(function, rows, *columns)` returns a list of
            `function(site, *values)` for each row, where `values` are that row's entries of the columns. A site has the
            environment as `env`, what its last `reset` or `step` returned as `last`, and `resident`, in which the
            filter may keep anything. The function runs in the environment's worker if it has one, so all of these must
            pickle.
    """

    count: int
    action_space: gym.Space[Any]
    dt: float | None
    table: NDArray[np.float64] | None = None
    rounded_states: bool = False
    shielded: bool = True
    visit: Callable[..., list[Any]]


class BoundFilter:
    """A filter at work on some environments, with whatever it remembers during an episode.

    Subclass it, write `barriers` and `filter`, and return it from `SafetyFilter.bind`. The other methods are optional.
    The wrapper calls `begin` after each reset, `filter` before each step, and `observe` after it.

    A call concerns the R environments whose numbers are in `rows`. Every array that it takes or returns has a leading
    dimension of R. States have a column for each of the n names in the filter's `states`.

    Attributes:
        keeps_precision: Whether float actions come and go in the dtype that they have. By default they are cast to that
            of the action space.
    """

    keeps_precision = False  # Whether float actions come and go in the dtype that they have, not in the space's.

    def barriers(self, states: NDArray[Any], rows: Rows) -> ArrayLike:
        """Return the barriers' values at some states.

        Args:
            states: Shape (R, n).
            rows: The environments' numbers, of shape (R,).

        Returns:
            An array of shape (R, number of barriers). All are ≥ 0 at a safe state.
        """
        raise NotImplementedError

    def begin(self, states: NDArray[Any], rows: Rows) -> ArrayLike:
        """Start new episodes.

        Args:
            states: The starts, of shape (R, n).
            rows: The environments' numbers, of shape (R,).

        Returns:
            Whether each start is safe, which by default means that no barrier is below 0. `safe_reset` draws the others
                again.
        """
        return (np.reshape(self.barriers(states, rows), (len(rows), -1)) >= 0).all(axis=1)

    def filter(self, states: NDArray[Any], nominals: NDArray[Any], rows: Rows) -> Mapping[str, ArrayLike]:
        """Choose the actions to execute.

        The wrapper refuses an action outside the action space. It adds `nominal`, `safe`, `intervened`, `correction`,
        `barrier` and `violation` to the report.

        Args:
            states: Shape (R, n).
            nominals: What the policy asked for, a row for each environment. They are finite, but may lie beyond the
                limits of a `Box`.
            rows: The environments' numbers, of shape (R,).

        Returns:
            Fields by name, which must include `action` and `status`, one of `STATUSES`. A false `safe` withholds a
                status's promise, and `barrier` and `correction` replace the wrapper's own. Any other field is an extra,
                which goes into `info["shield"]` as it is.
        """
        raise NotImplementedError

    def observe(self, next_states: NDArray[Any], rows: Rows) -> Mapping[str, ArrayLike]:
        """See where a step ended, before any autoreset.

        Args:
            next_states: Shape (R, n).
            rows: The environments' numbers, of shape (R,).

        Returns:
            Further fields for `info["shield"]`, by default none. `violation` marks an unsafe step that no barrier
                shows. `cost` replaces the 1.0 that a violation costs in an environment that reports no cost.
                `beyond_model` marks a step that did not go as predicted, and the logs count those.
        """
        return {}

    def masks(self, states: NDArray[Any], rows: Rows) -> ArrayLike:
        """Return which discrete actions `filter` would let through now.

        Args:
            states: Shape (R, n).
            rows: The environments' numbers, of shape (R,).

        Returns:
            A row of flags for each environment, laid out as `ShieldWrapper.action_masks` has them.

        Raises:
            InputError: Unless a subclass writes this method.
        """
        raise InputError(f"action_masks: {type(self).__name__} gives none. Write its method `masks`.")

    def refit(self, plant: Plant) -> None:
        """Follow a change of the environments' action space or dt.

        Args:
            plant: The environments as they are now.

        Raises:
            InputError: Unless a subclass writes this method.
        """
        raise InputError(
            f"the environment's action space or dt has changed, and {type(self).__name__} cannot follow that. Wrap the "
            "wrapper's inner `env` anew."
        )

    def explain_infeasible(self, state: NDArray[Any], row: int) -> tuple[str, str]:
        """Give the words of the warning, or of the error, for a step whose status is `"infeasible"`.

        Args:
            state: The state before that step, of shape (n,).
            row: The environment's number.

        Returns:
            What happened, as a clause with no full stop; and a sentence of advice.
        """
        return "the shield found no safe action", "Run `safe-shield check` to see how often that happens."


class SafetyFilter(Protocol):
    """The protocol of a shield: settings that never change and can be pickled, and a method `bind`.

    Any object that follows it goes into both wrappers, and through `register_filter` into configs. Each of the
    attributes may be left out.

    Attributes:
        states: The names of the state that the wrapper reads for it. Without any, arrays of states have no columns.
        inputs: The names of the entries of an action, or of a row of the table `actions`.
        actions: The table of discrete actions for a wrapper that is given none.
        extras: The names of its own fields, numbers or flags, that a training's log and an evaluation sum up.

    Examples:
        This filter brakes a mountain car above a speed. It proves nothing, so it withholds `safe`.

        >>> import gymnasium as gym, numpy as np
        >>> from safe_shield import BoundFilter, ShieldWrapper
        >>> class BoundBrake(BoundFilter):
        ...     def barriers(self, states, rows):
        ...         return 0.03 - np.abs(states[:, 1:])
        ...
        ...     def filter(self, states, nominals, rows):
        ...         fast = np.abs(states[:, 1:]) > 0.01
        ...         action = np.where(fast, -np.sign(states[:, 1:]), nominals.clip(-1, 1))
        ...         return {"action": action, "status": np.where(fast, "adjusted", "ok"), "safe": False}
        >>> class Brake:
        ...     states = ("position", "speed")
        ...
        ...     def bind(self, plant):
        ...         return BoundBrake()
        >>> env = ShieldWrapper(gym.make("MountainCarContinuous-v0"), Brake())
        >>> _ = env.reset(seed=0)
        >>> sorted({env.step([1.0])[4]["shield"]["status"] for _ in range(30)})
        ['adjusted', 'ok']
    """

    def bind(self, plant: Plant) -> BoundFilter:
        """Set the filter to work on a wrapper's environments.

        It also gets, by keyword, those of the wrapper's `step_check`, `escape_deadlock`, `delay`, `substeps` and
        `initial_action` that are not at their defaults. The wrapper refuses one that `bind` has no argument for.

        Args:
            plant: The environments.

        Returns:
            A new bound filter, which belongs to that wrapper alone.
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
