"""Wrappers that leave the attributes of what they wrap as they were."""

from typing import Any

import gymnasium as gym

_UNFILTERED = ("step_async", "step_wait", "send", "recv")  # These would step the environment past the shield.


class Forwarding:
    """Reads, and assigns, the public attributes that only the wrapped environment has.

    Gymnasium's wrappers do neither, so an assignment meant for the environment would land on the wrapper, read back
    from there, and do nothing. A subclass of the user's keeps its own attributes, whatever their names.
    """

    env: Any

    def _wrapped_has(self, name: str) -> bool:
        return name[:1] != "_" and name not in _UNFILTERED and "env" in vars(self) and hasattr(self.env, name)

    def __getattr__(self, name: str) -> Any:
        if self._wrapped_has(name):
            return getattr(self.env, name)
        raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")

    def __setattr__(self, name: str, value: Any) -> None:
        kind = type(self)
        own = name in vars(self) or hasattr(kind, name) or not kind.__module__.startswith("safe_shield.")
        if own or not self._wrapped_has(name):
            super().__setattr__(name, value)
        else:
            setattr(self.env, name, value)


class Passthrough(gym.Wrapper[Any, Any, Any, Any]):
    """A layer that we put into the user's stack. Whoever held the environment below cannot tell the difference."""

    def __init__(self, env: gym.Env[Any, Any], **own: Any) -> None:
        vars(self).update(vars(gym.Wrapper(env)), **own)

    @property
    def spec(self) -> Any:  # type: ignore[override]
        return self.env.spec  # A rebuilt shield puts in layers of its own.

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__") or name == "env":
            raise AttributeError(name)
        return getattr(self.env, name)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in vars(self):
            vars(self)[name] = value
        else:
            setattr(self.env, name, value)

    def set_wrapper_attr(self, name: str, value: Any, **options: Any) -> bool:
        return self.env.set_wrapper_attr(name, value, **options)

    def __str__(self) -> str:
        return str(self.env)
