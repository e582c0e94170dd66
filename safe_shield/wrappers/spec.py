"""The `EnvSpec` of a wrapped environment."""

from typing import Any

from gymnasium.envs.registration import EnvSpec

from safe_shield.errors import InputError


class ShieldedSpec(EnvSpec):
    """Says why it has no JSON, where it has none."""

    def to_json(self) -> str:
        try:
            return super().to_json()
        except TypeError as error:
            raise InputError(
                f"the spec of {self.id} holds a shield, a config or a function, and JSON cannot ({error}). Pickle the "
                "spec, or keep the shield in a config, from which safe_shield.envs.make rebuilds the environment."
            ) from error


def explained(spec: Any) -> Any:
    """Return `spec` as a `ShieldedSpec`, or None as it is."""
    if spec is None or isinstance(spec, ShieldedSpec):
        return spec
    other = object.__new__(ShieldedSpec)
    vars(other).update(vars(spec))
    return other
