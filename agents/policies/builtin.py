"""The built-in policies. Each maps a state of shape (n,), or a batch (N, n), to an action (m,) or (N, m)."""

from typing import Any

import gymnasium as gym
import numpy as np
import sympy
from numpy.typing import ArrayLike, NDArray

from safe_shield.core.arrays import as_points, require_choice, require_positive
from safe_shield.envs.scout import LONGEST_HOLD
from safe_shield.errors import InputError
from safe_shield.filters import ModelShield, ReachabilityShield, SafetyFilter, Shield
from safe_shield.filters.actions import Choices, limits, random_action, table_for
from safe_shield.filters.qp.barriers import Chain
from safe_shield.model import ControlAffineSystem
from safe_shield.model.codegen.compiled import Evaluator

Array = NDArray[np.float64]

POLICIES = ("zero", "random", "adversarial")
NO_LIMIT = 1e30  # Some environments write the largest float32 where they mean infinity.
LEAST_EFFORT, MOST_EFFORT = 10.0, 1e4  # The range of the adversary's push on an input that has no limit.
NUDGE = 1e-4  # The time over which an input's indirect effect is differenced.
FORESIGHT = 3  # Steps. One may not show where an input leads.
NOISE = 1e-9  # A difference below this share of its terms is rounding.


class StatePolicy:
    """A policy that reads the model's state, and stays within the action limits."""

    def __init__(self, shield: ModelShield, low: Array, high: Array) -> None:
        self._system = shield.system
        self._low, self._high = np.where(low > -NO_LIMIT, low, -np.inf), np.where(high < NO_LIMIT, high, np.inf)
        self._rest = np.clip(0.0, self._low, self._high)
        self._bounded = np.isfinite(self._low) & np.isfinite(self._high)

    def seed(self, seed: int | None) -> None:
        """Start the policy's random numbers afresh, if it has any."""

    def __call__(self, state: ArrayLike) -> Array:
        states = as_points(state, len(self._system.states), "state")
        return self._act(states) if states.ndim == 2 else self._act(states[None])[0]

    def _act(self, states: Array) -> Array:
        raise NotImplementedError


class Zero(StatePolicy):
    """The allowed action nearest to zero."""

    def _act(self, states: Array) -> Array:
        return self._rest[None].repeat(len(states), axis=0)


class Random(StatePolicy):
    """Uniform between the limits. An input with no limit is standard normal, and with one, half-normal from it."""

    def __init__(self, shield: ModelShield, low: Array, high: Array) -> None:
        super().__init__(shield, low, high)
        has_low, has_high = np.isfinite(self._low), np.isfinite(self._high)
        self._corner = np.where(has_low, self._low, np.where(has_high, self._high, 0.0))
        self._span = np.where(self._bounded, self._high - self._low, 0.0)
        self._inward = has_low.astype(float) - has_high
        self._all_bounded = bool(self._bounded.all())
        self.seed(None)

    def seed(self, seed: int | None) -> None:
        self._rng = np.random.default_rng(seed)

    def _act(self, states: Array) -> Array:
        shape = (len(states), len(self._span))
        action = self._corner + self._span * self._rng.random(shape)
        if self._all_bounded:
            return action
        normal = self._rng.normal(size=shape)
        return action + ~self._bounded * np.where(self._inward == 0, normal, self._inward * np.abs(normal))


class Adversarial(StatePolicy):
    """The corner of the action space that drives the nearest barrier down fastest.

    Nearness is b/|∇b|, a distance in the state space, so the barriers' units don't matter. The push acts on the last
    level of the barrier's chain, where the input appears. An input that has no direct effect there, such as a vehicle's
    steering, is set to make the others' push stronger. An input without a limit pushes hard enough to cross in a step.
    """

    _system: ControlAffineSystem

    def __init__(self, shield: Shield, low: Array, high: Array, dt: float) -> None:
        super().__init__(shield, low, high)
        system, chains = shield.system, shield.problem.chains
        self._dt, self._count, self._all_bounded = dt, len(chains), bool(self._bounded.all())
        self._evaluate = Evaluator(
            [*system.state_symbols, *system.dynamics.unknowns], [term for chain in chains for term in _terms(chain)]
        )

    def _measure(self, states: Array) -> Array:
        """Return `_terms` for each state and barrier."""
        points = states
        if not self._system.is_symbolic:
            f, g = self._system.dynamics.fields(states)
            points = np.hstack([states, f, g.reshape(len(states), f.shape[1] * len(self._rest))])
        return self._evaluate(points).reshape(len(states), self._count, _GAIN + len(self._rest))

    def _act(self, states: Array) -> Array:
        terms = self._measure(states)
        if not np.isfinite(terms).all():
            terms = np.nan_to_num(terms, posinf=NO_LIMIT, neginf=-NO_LIMIT)
        nearest = self._nearest(terms)
        target = terms[np.arange(len(states)), nearest]
        gain = target[:, _GAIN:]
        low, high = (self._low, self._high) if self._all_bounded else self._reach(target)
        action = np.where(gain > 0, low, high)
        if not gain.all():
            idle = gain == 0
            idle[idle.all(axis=1)] = False  # On a summit of every barrier, any corner leads down.
            action = np.where(idle, self._rest, action)
            if idle.any():
                effect = self._indirect_effect(states, nearest, action, idle)
                action = np.where(effect > 0, low, np.where(effect < 0, high, action))
        return action

    def _nearest(self, terms: Array) -> NDArray[np.intp]:
        """Return the nearest barrier among those that some input moves."""
        if self._count == 1:
            return np.zeros(len(terms), np.intp)
        with np.errstate(all="ignore"):
            distance = np.fmin(terms[..., _VALUE] / np.sqrt(terms[..., _STEEPNESS]), NO_LIMIT)
        return np.where(terms[..., _GAIN:].any(axis=2), distance, np.inf).argmin(axis=1)

    def _reach(self, target: Array) -> tuple[Array, Array]:
        """Return the limits, with the effort that turns the level's sign within a step in place of a missing one."""
        rate = 2 * np.maximum(target[:, _LEVEL], 0) / self._dt + np.maximum(target[:, _DRIFT], 0)
        strength = np.abs(target[:, _GAIN:]) @ ~self._bounded
        effort = np.divide(rate, strength, out=np.zeros_like(rate), where=strength > 0)
        effort = effort.clip(LEAST_EFFORT, MOST_EFFORT)[:, None]
        return (
            np.where(np.isfinite(self._low), self._low, self._rest - effort),
            np.where(np.isfinite(self._high), self._high, self._rest + effort),
        )

    def _indirect_effect(self, states: Array, nearest: NDArray[np.intp], action: Array, idle: Any) -> Array:
        """Return how each idle input changes the level's rate under `action`, by moving the state."""
        rows, inputs = np.nonzero(idle)
        shift = NUDGE * self._system.g(states)[rows, :, inputs]
        rates = []
        for moved in (states[rows] + shift, states[rows] - shift):
            target = self._measure(moved)[np.arange(len(rows)), nearest[rows]]
            rates.append(target[:, _DRIFT] + (target[:, _GAIN:] * action[rows]).sum(axis=1))
        effect, change = np.zeros_like(action), rates[0] - rates[1]
        effect[rows, inputs] = np.where(np.abs(change) > NOISE * np.abs(rates).sum(axis=0), change, 0.0)
        return effect


_VALUE, _STEEPNESS, _LEVEL, _DRIFT, _GAIN = range(5)


def _terms(chain: Chain) -> list[sympy.Expr]:
    """Return b and |∇b|², and the last level ψ with Lf ψ and Lg ψ."""
    steepness = sympy.Add(*(partial**2 for partial in chain.derivatives[0].partials))
    return [chain.levels[0], steepness, chain.levels[-1], chain.derivatives[-1].drift, *chain.derivatives[-1].gain]


class Reckless(StatePolicy):
    """Of the inputs that a safe set was computed with, the one that leads farthest out of it, held for a few steps."""

    def __init__(self, shield: ReachabilityShield, low: Array, high: Array) -> None:
        super().__init__(shield, low, high)
        self._problem = shield.problem

    def _act(self, states: Array) -> Array:
        task = self._problem.task
        field, ends = task.field(self._problem.values), states.repeat(len(task.inputs), axis=0)
        field.corner_count, field.corners = 1, np.zeros((1, states.shape[1]))
        values = np.zeros(len(ends))
        for _ in range(FORESIGHT):
            task.over("take_steps", field, ends)
            values += task.over("read_values", field, ends)
        return task.inputs[values.reshape(len(states), len(task.inputs)).argmin(axis=1)].clip(self._low, self._high)


def _adversary(shield: ModelShield, low: Array, high: Array, dt: float) -> StatePolicy:
    dt = require_positive(dt, "dt")
    return Adversarial(shield, low, high, dt) if isinstance(shield, Shield) else Reckless(shield, low, high)


class Blind(StatePolicy):
    """A policy for any action space, which looks at nothing. "adversarial" holds extreme actions for up to 30 steps."""

    def __init__(self, name: str, space: Any, table: Array | None) -> None:
        self._name, self._space = name, space
        self._low, self._high = (side.ravel().astype(np.float64) for side in limits(space))
        self._rest = np.clip(0.0, self._low, self._high).reshape(space.shape)
        if table is not None:
            self._rest = Choices(space).actions([np.linalg.norm(table, axis=1).argmin()])[0]
        self.seed(None)

    def seed(self, seed: int | None) -> None:
        self._rng, self._steps_left = np.random.default_rng(seed), 0

    def __call__(self, state: ArrayLike) -> Any:
        batch, hostile = np.shape(state)[:-1], self._name == "adversarial"
        if self._steps_left == 0 or self._held.shape[: len(batch)] != batch:
            draws = [
                self._rest
                if self._name == "zero"
                else random_action(self._space, self._low, self._high, self._rng, hostile)
                for _ in range(int(np.prod(batch)))
            ]
            dtype = np.float64 if self._space.dtype.kind == "f" else self._space.dtype
            self._held: NDArray[Any] = np.reshape(draws, (*batch, *self._space.shape)).astype(dtype)
            self._steps_left = int(self._rng.integers(1, LONGEST_HOLD, endpoint=True)) if hostile else 1
        self._steps_left -= 1
        return self._held.copy()[()]


class Rounded(StatePolicy):
    """The discrete action whose input is nearest to another policy's."""

    def __init__(self, policy: StatePolicy, space: Any, table: Array) -> None:
        self._system, self._policy, self._choices, self._table = policy._system, policy, Choices(space), table

    def _act(self, states: Array) -> Array:
        distances = np.linalg.norm(self._policy(states)[:, None] - self._table, axis=2)
        return self._choices.actions(distances.argmin(axis=1))


def make_policy(
    name: str,
    shield: SafetyFilter,
    action_space: gym.Space[Any] | None = None,
    *,
    seed: int | None = 0,
    dt: float = 0.05,
    actions: Any = None,
) -> StatePolicy:
    """Return one of the built-in `POLICIES`, for a loop of your own.

    Args:
        name: `"zero"`, `"random"` or `"adversarial"`.
        shield: The shield that gives the model and the barriers. Against one that has no model, the adversary holds
            random extreme actions.
        action_space: The action space of one environment. For a shield with a model, the default is the system's input
            limits. Any other shield needs it.
        seed: The seed of the policy's random numbers.
        dt: The length of a step, from which the adversary sizes its push on an input that has no limits.
        actions: For a discrete action space, the input that each action applies, as for `ShieldWrapper`.

    Returns:
        A function from the model's state, of shape (n,), to an action; or from a batch (N, n) to a batch of actions. It
            takes the state, as `env.read_state()` gives it, and not the observation.

    Raises:
        InputError: If the name is unknown, or the action space does not fit the shield.

    Examples:
        >>> import gymnasium as gym
        >>> from safe_shield import Shield
        >>> from safe_shield.agents import make_policy
        >>> policy = make_policy("adversarial", Shield.from_config("linear"), gym.spaces.Box(-30, 30, (2,)))
        >>> policy([3, 3]).tolist()  # Toward the obstacle at (0, 4).
        [-30.0, 30.0]
    """
    name = require_choice(name, POLICIES, "policy")
    table = table_for(shield, action_space, actions)
    if isinstance(shield, ModelShield) and table is not None and name == "adversarial":
        return Rounded(_adversary(shield, table.min(axis=0), table.max(axis=0), dt), action_space, table)
    if not isinstance(shield, ModelShield) or table is not None:
        blind = Blind(name, action_space, table)
        blind.seed(seed)
        return blind
    system = shield.system
    low, high = system.input_low, system.input_high
    if action_space is not None:
        if not (isinstance(action_space, gym.spaces.Box) and action_space.low.size == len(low)):
            raise InputError(
                f"action_space is {action_space}. Give a Box with an entry for each of the system's inputs, "
                "or a discrete space with its table `actions`."
            )
        low, high = (side.astype(np.float64).ravel() for side in (action_space.low, action_space.high))
    if name == "adversarial":
        return _adversary(shield, low, high, dt)
    policy = (Zero if name == "zero" else Random)(shield, low, high)
    policy.seed(seed)
    return policy
