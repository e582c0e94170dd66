"""The rule: take an action on a private copy, follow the backup, and see whether that gets home safely."""

import collections
import dataclasses
import math
import numbers
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import gymnasium as gym
import numpy as np

from safe_shield.core.names import quoted
from safe_shield.errors import InputError
from safe_shield.filters.lookahead.formulas import Formulas, parse_formulas
from safe_shield.filters.lookahead.learned import EllipsoidHome, LinearBackup
from safe_shield.filters.lookahead.limits import Limits, broken
from safe_shield.filters.lookahead.simulators.protocol import Simulator, Step
from safe_shield.filters.lookahead.spaces import Observations, Vector, actions_of

if TYPE_CHECKING:
    from safe_shield.filters.lookahead.shield import LookaheadShield

Policy = Callable[[Any, Vector], Any]
"""From an observation and its flat form to an allowed action."""
Home = Callable[[Any, Step, Vector], bool]
"""From the unwrapped environment, a step and its flat observation."""
_MOST_FUSED = 32
"""With more observed numbers, compiling a home takes seconds."""


@dataclasses.dataclass(slots=True)
class Plan:
    """One look ahead.

    Attributes:
        steps: Each action, with the flat observation that it led to.
        unsafe: Whether the last step was unsafe.
        arrived: Whether the last step got home, or ended the episode in a way that is allowed.
        margins: The barriers after the first step.
        reward: That step's.
    """

    steps: collections.deque[tuple[Any, Vector]]
    unsafe: bool
    arrived: bool
    margins: list[float]
    reward: Any = None


class Rollouts:
    """Tries actions on the simulator of one environment.

    Attributes:
        count: The simulated steps since it was last set to zero.
    """

    def __init__(self, shield: "LookaheadShield", env: gym.Env[Any, Any], simulator: Simulator) -> None:
        self.simulator, self.count = simulator, 0
        self.observations, self.actions = Observations(env.observation_space), actions_of(env.action_space)
        self.limits = Limits(shield.barriers, self.observations, env.unwrapped)
        self.backup = _policy(shield.backup, self.observations, self.actions)
        self.home = _home(shield.home, self.observations, env.unwrapped)
        self._avoid_termination = shield.avoid_termination
        self._fused = _fused(shield, self.observations, self.actions, env.unwrapped)

    def follow(self, state: Any, action: Any, horizon: int) -> Plan:
        """From `state`, take `action` and then the backup's, until home, an unsafe step, or `horizon` steps in all."""
        simulator, flatten, fused, home = self.simulator, self.observations.flatten, self._fused, self.home
        simulator.restore(state)
        env = getattr(getattr(simulator, "env", None), "unwrapped", simulator)
        plan = Plan(collections.deque(), False, False, [])
        steps = plan.steps
        while True:
            step = simulator.step(action.copy())  # An environment may change its action in place.
            observation, reward, terminated, truncated, info = step
            flat = flatten(observation)
            if fused is None:
                margins = self.limits.margins(env, step, flat)
            else:
                *margins, room = fused(env, flat, info, reward)
                inputs, margins = margins[: action.size], margins[action.size :]
            if not steps:
                plan.margins, plan.reward = margins, reward
            steps.append((action, flat))
            if broken(margins, info) or (terminated and self._avoid_termination):
                plan.unsafe = True
                break
            if terminated or truncated or (room >= 0 if fused else home and home(env, step, flat)):
                plan.arrived = True
                break
            if len(steps) == horizon:
                break
            action = np.array(inputs, action.dtype) if fused else self.backup(observation, flat)
        self.count += len(steps)
        return plan


def _fused(shield: "LookaheadShield", observations: Observations, actions: Any, env: Any) -> Formulas | None:
    """Return a learned shield's backup, barriers and home as one function, if they can be.

    After a step of MuJoCo the caches are cold, and each separate call costs a twentieth of the step.
    """
    learned = isinstance(shield.backup, LinearBackup) and isinstance(shield.home, EllipsoidHome)
    if not learned or actions.discrete or len(actions.shape) != 1 or observations.size > _MOST_FUSED:
        return None
    barriers = [barrier for barrier in shield.barriers if isinstance(barrier, str)]
    if len(barriers) < len(shield.barriers) or not np.isfinite([actions.low, actions.high]).all():
        return None
    limits = parse_formulas(barriers, "barriers", inequality=True)
    return Formulas(
        [*shield.backup.expressions(actions), *limits, shield.home.expression()], "barriers", observations, env
    )


def _is_formulas(value: Any) -> bool:
    """Whether a backup or a home is given as formulas."""
    return isinstance(value, tuple) and any(isinstance(item, str) for item in value)


def _policy(backup: Any, observations: Observations, actions: Any) -> Policy:
    def checked(action: Any) -> Any:
        return actions.allowed(actions.read(action, "the backup's action"))

    def shaped(values: Any) -> Any:
        fits = np.size(values) in (1, math.prod(actions.shape))
        return np.resize(values, actions.shape) if fits else np.asarray(values)

    if isinstance(backup, LinearBackup):
        _require_shape(backup.gains.shape, (actions.size, observations.size), "backup")
        linear = backup.policy(actions)
        return lambda _, flat: linear(flat)
    if hasattr(backup, "predict"):
        return lambda observation, _: checked(backup.predict(observation, deterministic=True)[0])
    if callable(backup):
        return lambda observation, _: checked(backup(observation))
    if _is_formulas(backup):
        expressions = parse_formulas([str(item) for item in backup], "backup", inequality=False)
        formulas = Formulas(expressions, "backup", observations, None)
        if formulas.reported:
            raise InputError(
                f"backup: {formulas.reported[0][1]!r} is not in the observation. Use obs0, obs1, ... only."
            )
        return lambda _, flat: checked(shaped(formulas(None, flat, {})))
    constant = actions.read(shaped(backup), "backup")
    return lambda *_: actions.allowed(constant)


def _home(home: Any, observations: Observations, env: Any) -> Home | None:
    if home is None:
        return None
    if isinstance(home, EllipsoidHome):
        _require_shape(home.axes.shape, (observations.size, observations.size), "home")
        contains = home.contains
        return lambda _env, _step, flat: contains(flat)
    if callable(home):
        return lambda _env, step, _flat: _inside(home(step[0]))
    formulas = Formulas(parse_formulas(home, "home", inequality=True), "home", observations, env)
    return lambda env, step, flat: not broken(formulas(env, flat, step[4], step[1]), {})


def _require_shape(shape: tuple[int, ...], needed: tuple[int, int], name: str) -> None:
    if shape != needed:
        raise InputError(
            f"the {name} was learned for another environment: it has shape {shape}, and this one needs {needed}."
        )


def _inside(answer: Any) -> bool:
    if isinstance(answer, np.ndarray) and answer.size == 1:
        answer = answer.item()
    if isinstance(answer, bool | np.bool_):
        return bool(answer)
    if not isinstance(answer, numbers.Real) or isinstance(answer, numbers.Integral):  # 0 could mean either.
        raise InputError(f"home returned {quoted(answer)}. Return True or False, or one float that is ≥ 0 at home.")
    return float(answer) >= 0
