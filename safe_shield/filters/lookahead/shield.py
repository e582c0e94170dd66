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
    """Lets an action through if the backup then gets home within `horizon` steps, none of which is unsafe.

    Otherwise the nearest action found that passes is executed, and at worst the backup's own. A step is unsafe if it
    ends with a barrier below zero or a positive `info["cost"]`, or if it terminates and `avoid_termination` is set.

    Attributes:
        barriers: Formulas over `obs0`, `obs1`, ..., the keys of a `Dict` observation, the numbers in a step's `info`,
            its `reward`, and MuJoCo's `qpos0` or `qvel0`. Or functions `(unwrapped_env, observation, info)` that are
            ≥ 0 when safe.
        backup: A constant action, a formula for each input, a function of the observation, or an agent with `predict`.
        horizon: The most steps to look ahead, the action's own included.
        home: States from which the backup stays safe for ever: formulas, or a function of the observation. Without
            one, an action passes if the whole horizon is safe, and a later step may find that none does.
        avoid_termination: Whether termination is a failure, as a fall is. In some tasks it is success.
        simulator: `simulator(env)` returns a `Simulator`. The default copies MuJoCo and plain Python environments.
        noise: For an environment whose steps are random: the number of independent draws under which an action must
            pass, or "foresee" to let the copy draw the same numbers as the environment.
        tries: How many continuous actions between the policy's and the backup's to try, by halving.
        termination_cost: What `info["cost"]` is at a termination that was to be avoided. Safety-Gymnasium has 0.
        origin: The environment that it was learned on. It refuses any other.
        evidence: How well it held when it was learned.

    Example:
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
        """Put a guard beside each of a wrapper's environments."""
        return BoundLookahead(plant, self._guard)

    def _guard(self, env: gym.Env[Any, Any]) -> Guard:
        """Return the shield at work on `env`, having tested that `env` can be copied."""
        if not isinstance(env, gym.Env):
            raise InputError(f"env must be a gymnasium.Env, not {type(env).__name__}. Make one with gym.make(ID).")
        if self.origin is not None:
            self.origin.require(env)
        return Guard(self, env)

    def replace(self, **changes: Any) -> "LookaheadShield":
        """Return a shield with some arguments changed. The evidence was about this one, so it is left behind."""
        names = [field.name for field in dataclasses.fields(self)]
        for name in changes.keys() - set(names):
            raise InputError(f"replace: LookaheadShield has no argument {name!r}.{suggestion(name, names)}")
        changes.setdefault("evidence", None)
        return dataclasses.replace(self, **changes)

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> Path:
        """Write the shield as JSON. One that holds a function or an agent is not data, and is refused."""
        from safe_shield.filters.lookahead.storage import save

        return save(self, path, overwrite)

    @classmethod
    def load(cls, path: str | os.PathLike[str], *, simulator: SimulatorFactory | None = None) -> "LookaheadShield":
        """Read a saved shield, running no code. One that was made with a simulator of your own needs it again."""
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
        """Find a backup, a home and a horizon for `env`, which is only copied. `evidence` says how well they held.

        Ctrl-C returns the best shield so far, with a warning. `LearningError` says that none was found.

        Args:
            env: The environment.
            barriers: As for the constructor, and so are `avoid_termination`, `simulator` and `noise`.
            seed: The same seed gives the same shield, with any number of workers.
            effort: Scales the length of every stage.
            workers: Processes to use. The default is one for each core, up to 8.
            progress: Whether to show progress on stderr, or a function `(stage, share_done, note)` to tell.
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
