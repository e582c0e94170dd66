"""Play one episode of a policy, with or without the shield, and record its steps."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray

from safe_shield.core.arrays import as_floats
from safe_shield.core.names import described, quoted
from safe_shield.envs.simulator import goal_of
from safe_shield.errors import InputError
from safe_shield.filters import ModelShield
from safe_shield.filters.actions import DISCRETE, Choices, limits, outside
from safe_shield.filters.lookahead.spaces import Observations
from safe_shield.filters.protocol import declared
from safe_shield.wrappers import SafetyMonitor, ShieldWrapper

Array = NDArray[np.float64]
SAME_START = 1e-6  # An environment may keep its state in float32.
FAR = 100  # An episode has run away if it ends this many times as far from the goal as it began, or as 1.


class Actor(NamedTuple):
    """A policy, ready to play: `begin(seed)` starts an episode, and `act` takes the observation or else the state.

    One that looks into its environment has `moved_to(env)`, which returns the same policy for another.
    """

    name: str
    act: Callable[..., Any]
    begin: Callable[[int], None] = lambda seed: None
    reads_state: bool = False
    moved_to: Callable[[Any], "Actor"] | None = None


@dataclasses.dataclass(eq=False)
class Episode:
    """T steps. `state`, `barrier`, `lyapunov` and `goal_distance` have T + 1 rows, and the other arrays T.

    `shield` holds the fields of `info["shield"]` over the steps, and is None without the shield. A `violation` is a
    step that the environment or the shield judged unsafe. `fell` is whether the last was a termination to be avoided.
    """

    number: int
    state: Array
    barrier: Array
    lyapunov: Array
    nominal: Array
    action: Array
    reward: Array
    cost: Array
    violation: NDArray[np.bool_]
    fell: bool
    diverged: NDArray[np.bool_]
    goal_distance: Array
    safe_start: bool
    shield: dict[str, NDArray[Any]] | None

    @property
    def least_barrier(self) -> Array:
        """The smallest barrier at each state; infinite without any, and that of the next state if a start has none."""
        least = self.barrier.min(axis=1, initial=np.inf)
        least[0] = least[1] if np.isnan(least[0]) else least[0]
        return least

    @property
    def ran_away(self) -> bool:
        """Whether the state met the environment's limit, or ended far from where it belongs."""
        return bool(self.diverged.any() or self.goal_distance[-1] > FAR * max(self.goal_distance[0], 1.0))


class _ModelGauges:
    """What the formulas of a shield tell of an episode's states."""

    def __init__(self, shield: ModelShield) -> None:
        system, self._shield = shield.system, shield
        self._barriers = shield._engine.barriers
        self._lyapunov = system.evaluator([getattr(shield, "lyapunov", None) or "0"])
        self._goal_offset = system.evaluator(
            [system.names[name] - place for name, place in goal_of(shield).items()] or ["0"]
        )

    def measure(self, states: Array) -> dict[str, Any]:
        states = self._shield.problem.brought_round(states)
        return {
            "barrier": self._barriers(states),
            "lyapunov": self._lyapunov(states)[:, 0],
            "goal_distance": np.hypot.reduce(np.abs(self._goal_offset(states)), axis=1),
            "safe_start": bool(self._shield.margin(states[0]) >= 0),
        }


def avoids_termination(shield: Any) -> bool:
    """Return whether the shield takes an episode's termination for a fall."""
    return bool(getattr(shield, "avoid_termination", False))


def _flattener(space: gym.Space[Any]) -> Callable[[Any], Array]:
    """Number an observation as a look-ahead's formulas do, if it is all numbers."""
    try:
        return Observations(space).flatten
    except InputError:
        return lambda observation: np.array(gym.spaces.flatten(space, observation), np.float64).ravel()


class Player:
    """Plays episodes in one environment. An episode depends on the seed and its number alone."""

    def __init__(
        self, env: ShieldWrapper | SafetyMonitor, actor: Actor, seed: int, starts: Array | None, table: Array | None
    ) -> None:
        self._env, self._seed, self._starts, self._table = env, seed, starts, table
        self._actor = actor if actor.moved_to is None else actor.moved_to(env)
        self._space: Any = env.action_space
        self.shielded = isinstance(env, ShieldWrapper)
        self._flatten = None if declared(env.shield, "states") else _flattener(env.observation_space)
        self._model = _ModelGauges(env.shield) if isinstance(env.shield, ModelShield) else None

    def play(self, number: int) -> Episode:
        """Play episode `number` to its end."""
        env, actor = self._env, self._actor
        env_seed, policy_seed = np.random.SeedSequence([self._seed, number]).generate_state(2).tolist()
        observation = self._reset(env_seed, number)
        actor.begin(policy_seed)
        steps: list[tuple[Any, ...]] = []
        states, reports, done = [self._state(observation)], [], False
        barriers, unsafe_steps = [] if self._model else [env.read_barriers()], [0]
        while not done:
            try:
                nominal = self._checked(actor.act(states[-1] if actor.reads_state else observation))
            except Exception as error:
                where = f"policy {actor.name}, episode {number}, step {len(steps)}, state {states[-1].tolist()}"
                raise InputError(f"{where}: {described(error)}") from error
            sent = nominal if self.shielded else nominal.clip(*limits(self._space))
            if not (self.shielded and self._model):  # Both sides round alike, so they part only at a correction.
                sent = sent.astype(self._space.dtype)[()]
            observation, reward, terminated, truncated, info = env.step(sent)
            if self.shielded:
                reports.append(info["shield"])
            applied = reports[-1]["action"] if self.shielded else self._input(sent)
            steps.append((self._input(nominal), applied, reward, info["cost"], info.get("diverged", False)))
            states.append(self._state(observation))
            barriers += [] if self._model else [env.read_barriers()]
            unsafe_steps.append(info.get("unsafe_steps", 0))
            done = terminated or truncated
        state = np.array(states)
        nominals, actions, rewards, costs, diverged = (np.array(c, dtype=np.float64) for c in zip(*steps, strict=True))
        log = {key: np.array([report[key] for report in reports]) for key in reports[0]} if reports else None
        if self._model:
            gauges = self._model.measure(state)
        else:
            if len(barriers[0]) != len(barriers[1]):  # A filter need not know its barriers before the first step.
                barriers[0] = np.full_like(barriers[1], np.nan)
            gauges = {"barrier": np.array(barriers), "safe_start": env._safe_start}
            gauges |= dict.fromkeys(("lyapunov", "goal_distance"), np.zeros(len(state)))
        violation = ~(costs <= 0)  # A cost that is NaN counts.
        if not self._model:  # A fall is unsafe even if it has no cost.
            violation |= np.diff(unsafe_steps) > 0
        lost = diverged.astype(bool) | ~np.isfinite(state[1:]).all(axis=1)
        return Episode(
            number,
            state,
            nominal=nominals,
            action=actions,
            reward=rewards,
            cost=costs,
            violation=violation,
            fell=bool(terminated) and avoids_termination(env.shield),
            diverged=lost,
            shield=log,
            **gauges,
        )

    def _state(self, observation: Any) -> Array:
        """Return the state, or the flat observation if the shield reads none."""
        return self._env.read_state() if self._flatten is None else self._flatten(observation)

    def _input(self, action: Any) -> Array:
        if self._table is None:
            return np.ravel(action)
        return self._table[Choices(self._space).numbers(np.asarray(action)[None])[0]]

    def _checked(self, action: Any) -> Array:
        """Return a copy of the policy's action in the space's shape. Both sides of a comparison refuse the same."""
        try:
            values, shape = as_floats(action, "action"), self._space.shape
        except InputError:
            raise InputError(
                f"it returned {quoted(action)}. Return the action alone, as an array of real numbers."
            ) from None
        if values.shape != shape:
            if values.squeeze().shape not in (np.empty(shape).squeeze().shape, (math.prod(shape),)):
                raise InputError(f"its action has shape {values.shape}, but the action space has {shape}.")
            values = values.reshape(shape)
        if not np.isfinite(values).all():
            raise InputError(f"its action {values.tolist()} holds a NaN or an infinity. It must be finite.")
        if isinstance(self._space, DISCRETE) and outside(self._space, values[None])[0]:
            raise InputError(f"its action {values.tolist()} is not in {self._space}.")
        return values.copy()

    def _reset(self, seed: int, number: int) -> Any:
        env = self._env
        if self._starts is None:
            return env.reset(seed=seed)[0]
        start = self._starts[number % len(self._starts)]
        observation, _ = env.reset(seed=seed, options={"state": start.copy()})
        raw: Any = env.unwrapped
        if not self._is_at(start) and np.shape(getattr(raw, "state", ())) == start.shape and hasattr(raw, "_get_obs"):
            raw.state = start.copy()  # Gymnasium's Pendulum ignores the option, and has no public way to be placed.
            observation = raw._get_obs()
        if not self._is_at(start):
            raise InputError(
                f"starts: the environment began at {env.read_state().tolist()}, not at {start.tolist()}. Leave the "
                'starts out, or let its reset take options={"state": ...}.'
            )
        return observation

    def _is_at(self, start: Array) -> bool:
        return np.allclose(self._env.read_state(), start, rtol=SAME_START, atol=1e-30)
