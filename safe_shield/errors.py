"""Every error and warning that the library raises."""


class ShieldError(Exception):
    """The base class of every error that the library raises."""


class InputError(ShieldError, ValueError):
    """A formula, a config, an array or an option is bad. The message names the place and the fix.

    It is also a `ValueError`.
    """


class InfeasibleError(ShieldError):
    """No allowed action was found to keep the step safe, and the wrapper has `on_infeasible="raise"`.

    The environment has not been stepped.
    """


class FrozenError(InputError, AttributeError):
    """An assignment to a shield."""


class SolverError(ShieldError):
    """A solver, or a filter of your own, gave no usable answer. No action is returned, and a wrapper does not step."""


class LearningError(ShieldError):
    """`LookaheadShield.learn` found no backup that keeps the environment safe."""


class MissingExtraError(ShieldError, ImportError):
    """An optional dependency is not installed. The message has the line that installs it.

    It is also an `ImportError`.

    Args:
        purpose: What needed the dependency.
        extra: The name of the extra that has it, such as `"train"`.
    """

    def __init__(self, purpose: str, extra: str) -> None:
        super().__init__(purpose, extra)

    def __str__(self) -> str:
        purpose, extra = self.args
        return f'{purpose} needs the extra "{extra}". From a checkout of safe-shield, run: pip install ".[{extra}]"'


class ShieldWarning(UserWarning):
    """A guarantee may not hold, as when the environment does not follow the model. The message says what to do.

    To make every such warning an error, call `warnings.simplefilter("error", ShieldWarning)`.
    """
