"""The stack of wrappers inside a shield, and those that do not belong there."""

import numbers
from collections.abc import Iterator
from typing import Any, NamedTuple

import gymnasium as gym

from safe_shield.errors import InputError

_CHANGES_ACTION = "changes the action after the shield has checked it"


class Declared(NamedTuple):
    """The options of these names. They may account for a wrapper that would otherwise not belong inside."""

    delay: int
    substeps: int
    dt: float | None


def layers(env: Any) -> Iterator[Any]:
    """Yield the wrappers around an environment, from the outside in."""
    while isinstance(env, gym.Wrapper | gym.vector.VectorWrapper):
        yield env
        env = env.env


def _is_a(layer: Any, *names: str) -> bool:
    """Compare by name, since some of these classes need another library, or a later Gymnasium."""
    return any(kind.__name__ in names for kind in type(layer).__mro__)


def _may_delay(layer: Any, declared: Declared) -> bool:
    """Return whether an action wrapper may be what makes the declared delay. None of Gymnasium's own does that."""
    return declared.delay > 0 and not type(layer).__module__.startswith("gymnasium.")


def _is_declared(repeater: Any, declared: Declared) -> bool:
    """Return whether `dt` and `substeps` cover all the repeats of a wrapper, as far as its own number can be read."""
    own, frame = vars(repeater), getattr(repeater.unwrapped, "dt", None)
    repeats = own.get("num_repeats") or own.get("_skip") or declared.substeps
    if not isinstance(declared.dt, numbers.Real) or declared.substeps == 1 or declared.substeps % repeats:
        return False
    return not isinstance(frame, numbers.Real) or float(declared.dt) >= 0.999 * repeats * float(frame)


def _refuse_second_shield(env: Any) -> None:
    if any(_is_a(layer, "Shielded") for layer in layers(env)):
        raise InputError(
            "the environment is shielded already, and the inner shield would change what the outer one has checked. "
            "Wrap the bare environment once, with all the barriers in one shield."
        )


def refuse_misplaced_wrappers(env: gym.Env[Any, Any], declared: Declared, shield_name: str = "ShieldWrapper") -> None:
    """Raise if a wrapper inside the shield would change the checked action, or reset behind its back."""
    _refuse_second_shield(env)
    for layer in layers(env):
        name = type(layer).__name__
        otherwise = ""
        if layer.action_space != layer.env.action_space:
            reason = _CHANGES_ACTION
        elif isinstance(layer, gym.ActionWrapper) and not _may_delay(layer, declared):
            reason, otherwise = _CHANGES_ACTION, " If it only makes actions arrive late, declare that as `delay`."
        elif isinstance(layer, gym.wrappers.Autoreset):
            reason = "resets the environment behind the shield's back"
        elif _is_a(layer, "MaxAndSkipObservation", "RepeatAction", "MaxAndSkipEnv") and not _is_declared(
            layer, declared
        ):
            reason = "holds the action for longer than the shield has checked it"
            otherwise = " Or declare it: give the whole step as `dt`, and the number of repeats as `substeps`."
        else:
            continue
        fix = f"Put it outside: {name}(ShieldWrapper(env), ...)"
        if shield_name != "ShieldWrapper":
            fix += f" in each environment, or its version from gymnasium.wrappers.vector around {shield_name}"
        raise InputError(f"{name} {reason}. {fix}.{otherwise}")


def refuse_misplaced_vector_wrappers(env: gym.vector.VectorEnv, has_state_fn: bool, declared: Declared) -> None:
    """Raise if a vector wrapper inside the shield would change the checked action, or what the shield reads."""
    _refuse_second_shield(env)
    for layer in layers(env):
        name = type(layer).__name__
        alters = isinstance(layer, gym.vector.VectorActionWrapper) and not _may_delay(layer, declared)
        if alters or layer.action_space != layer.env.action_space:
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
