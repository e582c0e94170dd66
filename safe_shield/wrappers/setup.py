"""Check that an environment can be shielded, and gather the settings that both wrappers share."""

from collections.abc import Iterator
from typing import Any, NamedTuple, get_args

import gymnasium as gym
import numpy as np

from safe_shield.config.schema import OnInfeasible
from safe_shield.core.arrays import require_choice, require_positive
from safe_shield.errors import InputError
from safe_shield.filters import Shield
from safe_shield.filters.qp.problem import Actuator
from safe_shield.model.system import check_limits

ON_INFEASIBLE = get_args(OnInfeasible)
_CHANGES_ACTION = "changes the action after the shield has checked it"


class Settings(NamedTuple):
    """A wrapper's checked options."""

    shield: Shield
    actuator: Actuator
    dt: float
    step_check: bool
    on_infeasible: str
    correction_penalty: float
    escape_deadlock: bool


class Shielded:
    """What both wrappers show of their settings. These are compiled in, so assigning one is an error, not a no-op."""

    _settings: Settings

    @property
    def shield(self) -> Shield:
        """The shield."""
        return self._settings.shield

    @shield.setter
    def shield(self, value: Shield) -> None:
        raise InputError("a wrapper's shield cannot be changed. Wrap its inner `env` anew, with the other shield.")

    @property
    def dt(self) -> float:
        """How long the environment holds an action."""
        return self._settings.dt

    @dt.setter
    def dt(self, value: float) -> None:
        raise InputError("a wrapper's dt cannot be changed. Wrap its inner `env` anew, with the other dt.")


def read_settings(
    shield: Shield | None,
    action_space: gym.Space[Any],
    dt: float | None,
    step_check: bool,
    on_infeasible: str,
    correction_penalty: float,
    escape_deadlock: bool,
) -> Settings:
    """Check a wrapper's options. `shield` and `dt` are those given, or else the environment's own."""
    shield = checked_shield(shield)
    actuator = _actuator(shield, action_space)
    if dt is None:
        raise InputError("the environment has no attribute dt. Pass dt=..., the time for which it holds an action.")
    step_check, escape_deadlock = (
        require_bool(step_check, "step_check"),
        require_bool(escape_deadlock, "escape_deadlock"),
    )
    if escape_deadlock and not (step_check and shield.method == "relaxed"):
        raise InputError('escape_deadlock is only safe with the held-step check. Use step_check and method="relaxed".')
    return Settings(
        shield,
        actuator,
        require_positive(dt, "dt"),
        step_check and shield.method == "relaxed",
        require_choice(on_infeasible, ON_INFEASIBLE, "on_infeasible"),
        require_positive(correction_penalty, "correction_penalty", or_zero=True),
        escape_deadlock,
    )


def require_bool(value: Any, where: str) -> bool:
    """Return `value` if it is a truth value. The text "false" would otherwise count as true, and None as false."""
    if not (isinstance(value, int | np.bool_) and value in (0, 1)):
        raise InputError(f"{where} must be True or False, not {value!r}.")
    return bool(value)


def checked_shield(shield: Any) -> Shield:
    """Return `shield` if it is one."""
    if shield is None:
        raise InputError("the environment has no shield of its own. Pass one: ShieldWrapper(env, Shield(...)).")
    if not isinstance(shield, Shield):
        raise InputError(f"shield must be a Shield, not {shield!r}. For a config, use Shield.from_config.")
    return shield


def _actuator(shield: Shield, space: gym.Space[Any]) -> Actuator:
    """Return the limits that both the model and the action space allow, each exact in the space's precision."""
    system = shield.system
    if not (isinstance(space, gym.spaces.Box) and space.dtype in (np.float32, np.float64)):
        raise InputError(
            f"the action space is {space}, but the shield needs continuous actions: a Box of float32 or float64."
        )
    if space.low.size != len(system.inputs):
        raise InputError(
            f"the action space has shape {space.shape}, but the system's inputs are {', '.join(system.inputs)}. "
            "Declare one input for each entry of the action."
        )
    limits = []
    for side, (own, theirs) in zip(
        (1, -1), ((system.input_low, space.low), (system.input_high, space.high)), strict=True
    ):
        exact = side * np.maximum(side * own, side * theirs.ravel())
        with np.errstate(over="ignore"):
            near = exact.astype(space.dtype)
        inward = np.nextafter(near, near.dtype.type(side * np.inf))
        limits.append(np.where(side * near < side * exact, inward, near).astype(np.float64))
    check_limits(limits[0], limits[1], system.inputs, "the action space and the system's input limits")
    return Actuator(limits[0], limits[1], single_actions=space.dtype == np.float32)


def layers(env: Any) -> Iterator[Any]:
    """Yield the wrappers around an environment, from the outside in."""
    while isinstance(env, gym.Wrapper | gym.vector.VectorWrapper):
        yield env
        env = env.env


def _is_a(layer: Any, *names: str) -> bool:
    """Compare by name, since some of these classes need another library, or a later Gymnasium."""
    return any(kind.__name__ in names for kind in type(layer).__mro__)


def _refuse_second_shield(env: Any) -> None:
    if any(isinstance(layer, Shielded) for layer in layers(env)):
        raise InputError(
            "the environment is shielded already, and the inner shield would change what the outer one has checked. "
            "Wrap the bare environment once, with all the barriers in one Shield."
        )


def refuse_misplaced_wrappers(env: gym.Env[Any, Any], shield_name: str = "ShieldWrapper") -> None:
    """Raise if a wrapper inside the shield would change the checked action, or reset behind its back."""
    _refuse_second_shield(env)
    for layer in layers(env):
        name = type(layer).__name__
        if isinstance(layer, gym.ActionWrapper) or layer.action_space != layer.env.action_space:
            reason = _CHANGES_ACTION
        elif isinstance(layer, gym.wrappers.Autoreset):
            reason = "resets the environment behind the shield's back"
        elif _is_a(layer, "MaxAndSkipObservation", "RepeatAction", "MaxAndSkipEnv"):
            reason = "holds the action for longer than the shield has checked it"
        else:
            continue
        fix = f"Put it outside: {name}(ShieldWrapper(env), ...)"
        if shield_name != "ShieldWrapper":
            fix += f" in each environment, or its version from gymnasium.wrappers.vector around {shield_name}"
        raise InputError(f"{name} {reason}. {fix}.")


def refuse_misplaced_vector_wrappers(env: gym.vector.VectorEnv, has_state_fn: bool) -> None:
    """Raise if a vector wrapper inside the shield would change the checked action, or what the shield reads."""
    _refuse_second_shield(env)
    for layer in layers(env):
        name = type(layer).__name__
        if isinstance(layer, gym.vector.VectorActionWrapper) or layer.action_space != layer.env.action_space:
            reason = _CHANGES_ACTION
        elif _is_a(layer, "DictInfoToList", "ArrayConversion", "NumpyToTorch"):
            reason = "changes the types that the shield works with"
        elif has_state_fn and isinstance(layer, gym.vector.VectorObservationWrapper):
            if _is_a(layer, "NormalizeObservation"):
                continue
            reason = "changes the observation, but state_fn gets the unwrapped environment's"
        else:
            continue
        raise InputError(f"{name} {reason}. Put it outside: {name}(VectorShieldWrapper(envs), ...).")
