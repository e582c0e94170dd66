"""Check that a shield fits a wrapper's environments and options."""

from typing import TYPE_CHECKING, Any, NamedTuple

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray

from safe_shield.core.arrays import as_floats, require_bool, require_whole
from safe_shield.core.limits import MAX_DELAY, MAX_SUBSTEPS
from safe_shield.core.names import quoted
from safe_shield.errors import InputError
from safe_shield.filters.actions import DISCRETE, Choices, outside, table_advice
from safe_shield.filters.protocol import Plant
from safe_shield.filters.qp.methods import RELAXED
from safe_shield.filters.qp.problem import Actuator
from safe_shield.model import System
from safe_shield.model.system import check_limits

if TYPE_CHECKING:
    from safe_shield.filters.qp.shield import Shield


class Timing(NamedTuple):
    """A wrapper's options of these names."""

    delay: int = 0
    substeps: int = 1
    initial_action: Any = None

    def checked(self) -> "Timing":
        """Return the same with whole numbers in their ranges."""
        delay = require_whole(self.delay, "delay", 0, MAX_DELAY)
        if self.initial_action is not None and not delay:
            raise InputError(
                "initial_action: it is what acts until the first action arrives. Set delay, or leave it out."
            )
        return Timing(delay, require_whole(self.substeps, "substeps", 1, MAX_SUBSTEPS), self.initial_action)


class Binding(NamedTuple):
    """A shield with the checked options of one wrapper."""

    shield: "Shield"
    actuator: Actuator
    dt: float
    step_check: bool
    escape_deadlock: bool
    space: gym.Space[Any]
    table: NDArray[np.float64] | None
    timing: Timing = Timing()


def read_binding(shield: "Shield", plant: Plant, step_check: bool, escape_deadlock: bool, timing: Timing) -> Binding:
    """Check that `shield` fits the environments."""
    actuator = timed(actuator_of(shield.system, plant), timing, plant)
    if plant.dt is None:
        raise InputError("the environment has no attribute dt. Pass dt=..., the time for which it holds an action.")
    checked = require_bool(step_check, "step_check") and shield.method == RELAXED
    if require_bool(escape_deadlock, "escape_deadlock") and not checked:
        raise InputError('escape_deadlock is only safe with the held-step check. Use step_check and method="relaxed".')
    if plant.table is not None and (escape_deadlock or not checked):
        raise InputError(
            'discrete actions are chosen by the held-step check, and have no detours. Use step_check, method="relaxed" '
            "and no escape_deadlock."
        )
    return Binding(shield, actuator, plant.dt, checked, bool(escape_deadlock), plant.action_space, plant.table, timing)


def actuator_of(system: System, plant: Plant) -> Actuator:
    """Return the limits that both the model and the action space allow, each exact in the space's precision."""
    space = plant.action_space
    if isinstance(space, DISCRETE):
        if plant.table is None:
            raise InputError(
                f"the action space is {space}, and the model has continuous actions, so a table must connect them. "
                f"{table_advice(space, system.inputs)} In a config, it goes under [wrapper]."
            )
        if (beyond := ((plant.table < system.input_low) | (plant.table > system.input_high)).any(axis=1)).any():
            raise InputError(
                f"actions[{beyond.argmax()}] is {plant.table[beyond.argmax()].tolist()}, beyond the system's input "
                "limits. Widen them, or leave them out."
            )
        return Actuator(plant.table.min(axis=0), plant.table.max(axis=0), False, plant.rounded_states)
    if not (isinstance(space, gym.spaces.Box) and space.dtype in (np.float32, np.float64)):
        raise InputError(
            f"the action space is {space}, but the shield needs continuous actions, in a Box of float32 or float64; or "
            "a Discrete, MultiDiscrete or MultiBinary space with a table `actions`."
        )
    if space.low.size != len(system.inputs):
        raise InputError(
            f"the action space has shape {space.shape}, but the system's inputs are {', '.join(system.inputs)}. "
            "Declare one input for each entry of the action."
        )
    limits = []
    for side, own, theirs in ((1, system.input_low, space.low), (-1, system.input_high, space.high)):
        exact = side * np.maximum(side * own, side * theirs.ravel())
        with np.errstate(over="ignore"):
            near = exact.astype(space.dtype)
        inward = np.nextafter(near, near.dtype.type(side * np.inf))
        limits.append(np.where(side * near < side * exact, inward, near).astype(np.float64))
    check_limits(limits[0], limits[1], system.inputs, "the action space and the system's input limits")
    return Actuator(limits[0], limits[1], space.dtype == np.float32, plant.rounded_states)


def timed(actuator: Actuator, timing: Timing, plant: Plant) -> Actuator:
    """Return `actuator` with its delay and its sub-steps."""
    delay, substeps, given = timing.checked()
    first = initial_input(plant.action_space, plant.table, given) if delay else np.empty(0)
    return actuator._replace(substeps=substeps, pending=(tuple(first.tolist()),) * delay)


def initial_input(space: Any, table: NDArray[np.float64] | None, given: Any) -> NDArray[np.float64]:
    """Return the input that acts until the first action arrives: that of the action `given`, or else zero."""
    if given is None:
        if table is not None and table.any(axis=1).all():
            raise InputError(
                "initial_action: no action's input is zero. Give the one that acts until the first arrives."
            )
        return np.zeros(space.low.size if table is None else table.shape[1])
    action = as_floats(given, "initial_action: it")
    if action.size in (1, np.prod(space.shape)) and not outside(
        space, (action := np.resize(action, space.shape))[None]
    ):
        if table is not None:
            return table[Choices(space).numbers(action[None])[0]]
        return action.astype(space.dtype).astype(np.float64).ravel()
    raise InputError(f"initial_action: {quoted(given)} is not in {space}.")
