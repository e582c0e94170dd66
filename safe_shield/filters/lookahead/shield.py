"""`LookaheadShield`: a shield for an environment that can be simulated, but has no formulas.

An action is safe if, having taken it, a known *backup* policy could still bring the system to a *home* where it stays
out of trouble. The shield finds that out by trying it on a private copy of the environment.
"""

import dataclasses
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, ClassVar

import gymnasium as gym
import numpy as np

from safe_shield.core.arrays import as_floats, require_positive, require_whole
from safe_shield.core.names import quoted, suggestion
from safe_shield.errors import InputError
from safe_shield.filters.lookahead.bound import BoundLookahead
from safe_shield.filters.lookahead.evidence import Evidence, Origin
from safe_shield.filters.lookahead.formulas import parse_formulas
from safe_shield.filters.lookahead.guard import Guard
from safe_shield.filters.lookahead.learned import EllipsoidHome, LinearBackup
from safe_shield.filters.lookahead.limits import Barrier
from safe_shield.filters.lookahead.simulators import SimulatorFactory
from safe_shield.filters.protocol import Plant

MAX_HORIZON = 100_000
MAX_TRIES = 50
MAX_DRAWS = 10_000


@dataclasses.dataclass(frozen=True, eq=False)
class LookaheadShield:
    """A shield that needs no model: it tries each action on a private copy of the environment.

    It lets an action through if a *backup* policy could then still bring the system *home*, to states in which the
    backup stays out of trouble for ever. Otherwise it executes the nearest action found that passes, and at worst the
    backup's own. That costs tens of simulated steps for each real one. `learn` finds a backup and a home for you.

    A step is unsafe if it ends with a barrier below zero or NaN, or with a positive `info["cost"]`, or if it terminates
    and `avoid_termination` is set. Nothing is known of the instants within a step.

    A shield never changes, and its arguments can be read back as attributes. It works only inside a wrapper.

    Args:
        barriers: What must hold after every step. A formula, such as `"abs(obs0) <= 2"`, may use the flattened
            observation as `obs0`, `obs1`, ..., the keys of a `Dict` observation, the numbers in the step's `info`, its
            `reward`, and MuJoCo's `qpos0`, `qvel0`, .... A function `(unwrapped_env, observation, info)` returns a
            number that is ≥ 0 when safe.
        backup: The policy to fall back on: a constant action, a formula of the observation for each input, a function
            of the observation, or an agent with `predict`.
        horizon: The most steps to look ahead, the action's own included.
        home: Formulas that all hold at home, or a function of the observation that returns a bool. Keep it small, near
            a state of rest in every coordinate. Without a home, an action passes if the whole horizon is safe, and a
            later step may find that no action does.
        avoid_termination: Whether termination is a failure, as a fall is. It is off by default, since in some tasks
            termination is success.
        simulator: A class or a function `simulator(env)` that returns a `Simulator`. The default copies MuJoCo and
            plain Python environments.
        noise: Needed if the environment's steps are random. With a number, an action must pass under that many
            independent draws, and no step is called safe. With `"foresee"`, the copy draws the very numbers that the
            environment will, which no real system could.
        tries: How many continuous actions between the policy's and the backup's to try, by halving. More give smaller
            corrections, and more of them. Discrete actions are all tried, nearest first.
        termination_cost: What `info["cost"]` is at a termination that was to be avoided, if the environment reports no
            cost. With 0, as in Safety-Gymnasium, the step is still a violation.
        origin: The environment that `learn` worked on. The shield refuses any other, unless this is None.
        evidence: How well a learned shield held in its last trials. Print it for a summary.

    Attributes:
        extras: Its own fields of `info["shield"]` that logs sum up.

    Raises:
        InputError: If an argument is bad. Whether the environment can be copied is tested when you wrap it.

    Examples:
        >>> import gymnasium as gym, safe_shield
        >>> shield = safe_shield.LookaheadShield(["obs0 >= -0.9"], backup=2, horizon=40)
        >>> env = safe_shield.ShieldWrapper(gym.make("MountainCar-v0"), shield)
        >>> _ = env.reset(seed=0)
        >>> env.step(0)[4]["shield"]["status"]
        'ok'
    """

    barriers: Sequence[Barrier] = ()
    _: dataclasses.KW_ONLY
    backup: Any
    horizon: int
    home: Any = None
    avoid_termination: bool = False
    simulator: SimulatorFactory | None = None
    noise: int | str | None = None
    tries: int = 2
    termination_cost: float = 1.0
    origin: Origin | None = None
    evidence: Evidence | None = None
    extras: ClassVar[tuple[str, ...]] = ("simulated_steps", "plan_steps", "model_error")

    def __post_init__(self) -> None:
        if not isinstance(self.avoid_termination, bool | np.bool_):
            raise InputError(f"avoid_termination must be True or False, not {quoted(self.avoid_termination)}.")
        if self.simulator is not None and not callable(self.simulator):
            raise InputError(
                "simulator must be a class or function that takes the environment and returns a simulator, since each "
                f"environment needs its own. Pass {type(self.simulator).__name__} itself, not an instance."
            )
        noise = self.noise
        if noise is not None and noise != "foresee":
            noise = require_whole(noise, 'noise, unless it is "foresee",', 1, MAX_DRAWS)
        settled = {
            "barriers": _read_barriers(self.barriers),
            "backup": _read_backup(self.backup),
            "horizon": require_whole(self.horizon, "horizon", 1, MAX_HORIZON),
            "home": _read_home(self.home),
            "avoid_termination": bool(self.avoid_termination),
            "noise": noise,
            "tries": require_whole(self.tries, "tries", 0, MAX_TRIES),
            "termination_cost": require_positive(self.termination_cost, "termination_cost", or_zero=True),
        }
        vars(self).update(settled)

    def bind(self, plant: Plant) -> BoundLookahead:
        """Set the shield to work on some environments. The wrappers call this: see `SafetyFilter`.

        Args:
            plant: The environments. Each gets a private copy, in its worker if it has one.

        Returns:
            A new bound filter.

        Raises:
            InputError: If an environment cannot be copied faithfully or is not the shield's `origin`, if its steps are
                random and `noise` is not set, or if there is nothing to avoid.
        """
        return BoundLookahead(plant, self._guard)

    def _guard(self, env: gym.Env[Any, Any]) -> Guard:
        """Return the shield at work on `env`, having tested that `env` can be copied."""
        if not isinstance(env, gym.Env):
            raise InputError(f"env must be a gymnasium.Env, not {type(env).__name__}. Make one with gym.make(ID).")
        if self.origin is not None:
            self.origin.require(env)
        return Guard(self, env)

    def replace(self, **changes: Any) -> "LookaheadShield":
        """Return a shield with some of the constructor's arguments changed.

        Args:
            **changes: Arguments of `LookaheadShield`.

        Returns:
            A new shield. It has no `evidence` unless you pass that, since the trials were of this one.

        Raises:
            InputError: If a name is no argument of `LookaheadShield`, or a value is bad.
        """
        names = [field.name for field in dataclasses.fields(self)]
        for name in changes.keys() - set(names):
            raise InputError(f"replace: LookaheadShield has no argument {name!r}.{suggestion(name, names)}")
        changes.setdefault("evidence", None)
        return dataclasses.replace(self, **changes)

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> Path:
        """Write the shield as a JSON file, which holds numbers and formulas only.

        Args:
            path: The file to write.
            overwrite: Whether to replace a file that exists.

        Returns:
            The file's path.

        Raises:
            InputError: If the backup, the home or a barrier is a function or an agent; if the file exists and
                `overwrite` is off; or if it cannot be written.
        """
        from safe_shield.filters.lookahead.storage import save

        return save(self, path, overwrite)

    @classmethod
    def load(cls, path: str | os.PathLike[str], *, simulator: SimulatorFactory | None = None) -> "LookaheadShield":
        """Read a shield that `save` or `safe-shield learn` wrote. Reading runs no code.

        Args:
            path: The JSON file.
            simulator: The simulator of your own that the shield was made with, if any. A file cannot hold it.

        Returns:
            The shield.

        Raises:
            InputError: If the file is missing, damaged or edited, or `simulator` is needed.
        """
        from safe_shield.filters.lookahead.storage import load

        return load(path, simulator)

    @classmethod
    def learn(
        cls,
        env: gym.Env[Any, Any],
        barriers: Sequence[Barrier] = (),
        *,
        avoid_termination: bool = False,
        seed: int = 0,
        effort: float = 1.0,
        workers: int | None = None,
        simulator: SimulatorFactory | None = None,
        noise: int | str | None = None,
        progress: bool | Callable[[str, float, str], None] = True,
    ) -> "LookaheadShield":
        """Find a backup, a home and a horizon from the environment alone.

        It searches for a linear backup that brings the system to rest, fits an ellipsoid about that rest as home, and
        shrinks it until trials find no fault. So it does not suit a system that must keep moving. It takes from seconds
        to many minutes. Ctrl-C finishes the best shield so far with shorter trials, and a second one gives up.

        Args:
            env: The environment, which observes at most 350 numbers. It is only copied, and never stepped.
            barriers: What must hold after every step, as for the constructor.
            avoid_termination: Whether termination is a failure, as a fall is.
            seed: The same seed gives the same shield with any number of workers, on the same machine and versions.
            effort: Scales the length of every stage. Try 0.1 for a quick look.
            workers: How many processes to use. The default is one for each core, up to 8.
            simulator: A simulator of your own, as for the constructor. It needs an attribute `env`, and gets one core.
            noise: For random steps, a number of draws or `"foresee"`, as for the constructor.
            progress: Whether to show progress on standard error, or a function `(stage, share_done, note)` to call.

        Returns:
            The shield. Its `evidence` counts the last trials, which nothing was fitted to.

        Raises:
            LearningError: If no backup was found.
            InputError: If an argument is bad, the environment cannot be copied, or there is nothing to avoid.

        Warns:
            ShieldWarning: If the trials still found fault with the home, if the search was interrupted, or if no step
                was unsafe even without the shield.
        """
        from safe_shield.filters.lookahead.learning import learn

        blank = cls(
            barriers, backup=0, horizon=1, avoid_termination=avoid_termination, simulator=simulator, noise=noise
        )
        return learn(blank, env, seed, effort, workers, progress)


def _listed(value: Any, where: str) -> tuple[Any, ...]:
    if isinstance(value, str) or callable(value):
        return (value,)
    if not isinstance(value, list | tuple):
        raise InputError(f'{where} must be a list such as ["abs(obs0) <= 1"], not {quoted(value)}.')
    return tuple(value)


def _read_barriers(value: Any) -> tuple[Barrier, ...]:
    barriers = _listed(value, "barriers")
    for i, barrier in enumerate(barriers):
        if not (isinstance(barrier, str) or callable(barrier)):
            raise InputError(f"barriers[{i}] must be a formula in quotes or a function, not {quoted(barrier)}.")
    parse_formulas([barrier if isinstance(barrier, str) else "0" for barrier in barriers], "barriers", inequality=True)
    return barriers


def _read_backup(value: Any) -> Any:
    if isinstance(value, LinearBackup) or callable(value) or hasattr(value, "predict"):
        return value
    if isinstance(value, str) or (isinstance(value, list | tuple) and any(isinstance(item, str) for item in value)):
        formulas = tuple(map(str, _listed(value, "backup")))
        parse_formulas(formulas, "backup", inequality=False)
        return formulas
    try:
        constant = as_floats(value, "backup")
    except InputError:
        constant = np.array(np.nan)
    if not np.isfinite(constant).all():
        raise InputError(f"backup must be an action, formulas, a function or an agent, not {quoted(value)}.")
    return constant.item() if constant.ndim == 0 else tuple(constant.ravel().tolist())


def _read_home(value: Any) -> Any:
    if value is None or isinstance(value, EllipsoidHome) or callable(value):
        return value
    formulas = _listed(value, "home")
    if not formulas or not all(isinstance(formula, str) for formula in formulas):
        raise InputError(f"home must be one or more formulas, a function, or None, not {quoted(value)}.")
    parse_formulas(formulas, "home", inequality=True)
    return formulas
