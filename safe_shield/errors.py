"""Every error and warning that the library raises."""


class ShieldError(Exception):
    """The root of the library's errors."""


class InputError(ShieldError, ValueError):
    """A bad value: an expression, a config, an array or an option. The message names the place and the fix."""


class InfeasibleError(ShieldError):
    """No allowed action keeps the step safe, and the wrapper was asked to raise."""


class FrozenError(InputError, AttributeError):
    """An assignment to a shield."""


class SolverError(ShieldError):
    """A solver gave no usable answer, so no action is returned."""


class LearningError(ShieldError):
    """`LookaheadShield.learn` found no backup that keeps the environment safe."""


class MissingExtraError(ShieldError, ImportError):
    """An optional dependency is not installed. The message has the line that installs it."""

    def __init__(self, purpose: str, extra: str) -> None:
        super().__init__(purpose, extra)

    def __str__(self) -> str:
        purpose, extra = self.args
        return f'{purpose} needs the extra "{extra}". From a checkout of safe-shield, run: pip install ".[{extra}]"'


class ShieldWarning(UserWarning):
    """A guarantee may not hold."""
