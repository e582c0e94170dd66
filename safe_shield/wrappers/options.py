"""What both wrappers share: their options, binding the filter, and following changes to either."""

import dataclasses
import inspect
import warnings
from typing import Any, Protocol, get_args

import gymnasium as gym
import numpy as np

from safe_shield.config.schema import OnInfeasible
from safe_shield.core.arrays import require_bool, require_choice, require_positive
from safe_shield.errors import InputError, ShieldWarning
from safe_shield.filters.actions import DISCRETE, table_for
from safe_shield.filters.ledger import Ledger
from safe_shield.filters.protocol import Plant, SafetyFilter, Site, checked_filter, declared
from safe_shield.filters.qp.binding import Timing
from safe_shield.wrappers.passthrough import Forwarding
from safe_shield.wrappers.site import Facts
from safe_shield.wrappers.stack import Declared
from safe_shield.wrappers.state import StateFn, check_state_fn

_ADJUSTABLE = {
    "on_infeasible": lambda value, name: require_choice(value, get_args(OnInfeasible), name),
    "safe_reset": require_bool,
    "correction_penalty": lambda value, name: require_positive(value, name, or_zero=True),
}
_FOR_THE_FILTER = {"step_check": True, "escape_deadlock": False, **Timing._field_defaults}  # With their defaults.


@dataclasses.dataclass(slots=True)
class Options:
    """A wrapper's arguments. `shield` and `dt` are None where the environment's own are meant."""

    shield: Any
    state_fn: StateFn | None
    dt: float | None
    step_check: bool
    on_infeasible: str
    safe_reset: bool
    correction_penalty: float
    escape_deadlock: bool
    actions: Any
    delay: int = 0
    substeps: int = 1
    initial_action: Any = None

    @property
    def timing(self) -> Timing:
        """The last three, checked."""
        return Timing(self.delay, self.substeps, self.initial_action).checked()

    @property
    def declared(self) -> Declared:
        """What may lie inside the shield, since these options account for it."""
        timing = self.timing
        return Declared(timing.delay, timing.substeps, self.dt)


def filter_options(shield: SafetyFilter, **options: Any) -> dict[str, Any]:
    """Return the options for `shield.bind` that are not at their defaults. Raise for any that it does not take."""
    chosen = {
        name: value
        for name, value in options.items()
        if value is not None and (_FOR_THE_FILTER[name] is None or value != _FOR_THE_FILTER[name])
    }
    for name in chosen:
        try:
            inspect.signature(shield.bind).bind_partial(**{name: None})
        except TypeError:
            raise InputError(f"{name}: {type(shield).__name__} has no such option. Leave it out.") from None
    return chosen


class Watched(Protocol):
    """One environment or several, whose changes can be followed."""

    def facts(self) -> Facts: ...

    def settle(self) -> None: ...


class Shielded(Forwarding):
    """An option that is assigned either takes effect or is refused. The environment's own attributes come first."""

    _options: Options
    _ledger: Ledger
    _shield: SafetyFilter

    def _read_options(self, options: Options, own_shield: Any) -> tuple[str, ...]:
        """Check the options, and return the names of the states that the filter wants read."""
        self._shield = checked_filter(own_shield if options.shield is None else options.shield)
        check_state_fn(options.state_fn)
        names = declared(self._shield, "states")
        if options.state_fn is not None and not names:
            raise InputError(f"state_fn: {type(self._shield).__name__} reads no state. Leave it out.")
        for name, check in _ADJUSTABLE.items():
            setattr(options, name, check(getattr(options, name), name))
        self._options = options
        return names

    def _bind(self, facts: Facts, **plant: Any) -> None:
        shield, options = self._shield, self._options
        flags = {name: require_bool(getattr(options, name), name) for name in ("step_check", "escape_deadlock")}
        chosen = filter_options(shield, **flags, **options.timing._asdict())
        plant["table"] = table_for(shield, facts.action_space, options.actions)
        environments = Plant(action_space=facts.action_space, dt=self._step_of(facts), **plant)
        bound = shield.bind(environments, **chosen)
        self._ledger = getattr(bound, "ledger_type", Ledger)(bound, environments, options.on_infeasible)
        self._facts, self._limits = facts, _limits_of(facts.action_space)
        self._warn_of_lost_penalty()

    def _step_of(self, facts: Facts) -> float | None:
        dt = facts.dt if self._options.dt is None else self._options.dt
        return None if dt is None else require_positive(dt, "dt")

    def _follow_changes(self, watched: Watched) -> None:
        """Fit the filter to the environment as it is now. Until that has worked, every step tries again."""
        facts, plant = watched.facts(), self._ledger.plant
        if self._options.shield is None and facts.shield != self._facts.shield:
            raise InputError("the environment's own shield has been replaced. Wrap the wrapper's inner `env` anew.")
        if plant.table is not None and facts.action_space != plant.action_space:
            raise InputError("the action space has changed. Wrap the wrapper's inner `env` anew, with a new table.")
        limits = _limits_of(facts.action_space)
        if (limits, self._step_of(facts)) != (self._limits, plant.dt):
            self._ledger.refit(dataclasses.replace(plant, action_space=facts.action_space, dt=self._step_of(facts)))
        self._limits = limits
        watched.settle()

    def _warn_of_lost_penalty(self) -> None:
        if self._options.correction_penalty and hasattr(self.env.unwrapped, "compute_reward"):
            warnings.warn(
                "correction_penalty is not in the environment's compute_reward, so hindsight replay drops it from the "
                'rewards that it recomputes. Set it to 0, or subtract it there, from info["shield"]["correction"].',
                ShieldWarning,
                stacklevel=4,
            )

    def _masks(self, states: Any) -> Any:
        """Return the filter's masks, less what the environments' own rule out, unless that leaves nothing."""
        plant = self._ledger.plant
        if not isinstance(plant.action_space, DISCRETE):
            raise InputError(f"action_masks: they are for discrete actions, not for {plant.action_space}.")
        rows = np.arange(plant.count)
        masks = np.array(self._ledger.bound.masks(states, rows), np.bool_)
        for mask, own in zip(masks, self._own_masks(rows), strict=False):
            if own is not None and (both := mask & np.ravel(own).astype(np.bool_)).any():
                mask[...] = both
        return masks

    def _own_masks(self, rows: Any) -> Any:
        return self._ledger.plant.visit(_own_masks, rows)

    @property
    def shield(self) -> Any:
        """The shield that filters the actions."""
        return self._shield

    @property
    def dt(self) -> Any:
        """How long the environment holds an action, or None if neither you nor the environment has said."""
        return self._ledger.plant.dt

    @property
    def _shield_logs(self) -> tuple[gym.Space[Any], tuple[str, ...]]:
        """What a log needs, light enough to send from a worker: the filtered action space, and the extras."""
        return self._ledger.plant.action_space, declared(self._shield, "extras")

    def _lower_has(self, name: str) -> bool:
        return self.env.has_wrapper_attr(name) if isinstance(self.env, gym.Env) else hasattr(self.env, name)

    def __getattr__(self, name: str) -> Any:
        if name in Options.__slots__ and "_options" in vars(self) and not self._lower_has(name):
            return getattr(self._options, name)
        return super().__getattr__(name)

    def __setattr__(self, name: str, value: Any) -> None:
        ours = name in Options.__slots__ and "_ledger" in vars(self)
        if ours and name in _ADJUSTABLE and not self._lower_has(name):
            self._adjust(name, _ADJUSTABLE[name](value, name))
        elif ours and (name in ("shield", "dt") or not self._wrapped_has(name)):
            raise InputError(f"a wrapper's {name} cannot be changed. Wrap its inner `env` anew, with the other {name}.")
        elif name == "env" and "_ledger" in vars(self) and value.unwrapped is not self.env.unwrapped:
            raise InputError("a wrapper's env cannot be changed. Wrap the other environment anew.")
        else:
            super().__setattr__(name, value)

    def _adjust(self, name: str, value: Any) -> None:
        had_penalty = self._options.correction_penalty
        setattr(self._options, name, value)
        self._ledger.on_infeasible = self._options.on_infeasible
        if not had_penalty:
            self._warn_of_lost_penalty()


def _limits_of(space: Any) -> Any:
    """Return a value that differs whenever two spaces do, which `==` on a `Box` does not promise."""
    return (space.shape, space.low.tobytes(), space.high.tobytes()) if isinstance(space, gym.spaces.Box) else space


def _own_masks(site: Site) -> Any:
    return site.env.get_wrapper_attr("action_masks")() if site.env.has_wrapper_attr("action_masks") else None
