"""Play one episode of a policy, with or without the shield, and record its steps."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from safe_shield.core.arrays import as_floats
from safe_shield.core.names import described, quoted
from safe_shield.errors import InputError
from safe_shield.wrappers import SafetyMonitor, ShieldWrapper

Array = NDArray[np.float64]
SAME_START = 1e-6  # An environment may keep its state in float32.
FAR = 100  # An episode has run away if it ends this many times as far from the goal as it began, or as 1.


class Actor(NamedTuple):
    """A policy, ready to play: `begin(seed)` starts an episode, and `act` takes the observation or else the state."""

    name: str
    act: Callable[[Any], Any]
    begin: Callable[[int], None] = lambda seed: None
    reads_state: bool = False


@dataclasses.dataclass(eq=False)
class Episode:
    """T steps. `state`, `barrier`, `lyapunov` and `goal_distance` have T + 1 rows, and the other arrays T.

    `shield` holds the fields of `info["shield"]` over the steps, and is None without the shield.
    """

    number: int
    state: Array
    barrier: Array
    lyapunov: Array
    nominal: Array
    action: Array
    reward: Array
    cost: Array
    diverged: NDArray[np.bool_]
    goal_distance: Array
    safe_start: bool
    shield: dict[str, NDArray[Any]] | None

    @property
    def violation(self) -> NDArray[np.bool_]:
        """The steps that the environment judged unsafe. A cost that is NaN counts as one."""
        return ~(self.cost <= 0)

    @property
    def ran_away(self) -> bool:
        """Whether the state met the environment's limit, or ended far from where it belongs."""
        return bool(self.diverged.any() or self.goal_distance[-1] > FAR * max(self.goal_distance[0], 1.0))


class Player:
    """Plays episodes in one environment. An episode depends on the seed and its number alone."""

    def __init__(self, env: ShieldWrapper | SafetyMonitor, actor: Actor, seed: int, starts: Array | None) -> None:
        self._env, self._actor, self._seed, self._starts = env, actor, seed, starts
        self._space: Any = env.action_space
        self.shield = shield = env.shield
        self.shielded = isinstance(env, ShieldWrapper)
        system = shield.system
        self._barriers = system.evaluator(shield.barriers)
        self._lyapunov = system.evaluator(["0" if shield.lyapunov is None else shield.lyapunov])
        self._goal_offset = system.evaluator(
            [system.names[name] - place for name, place in shield.goal.items()] or ["0"]
        )

    def play(self, number: int) -> Episode:
        """Play episode `number` to its end."""
        env, actor = self._env, self._actor
        env_seed, policy_seed = np.random.SeedSequence([self._seed, number]).generate_state(2).tolist()
        observation = self._reset(env_seed, number)
        actor.begin(policy_seed)
        steps: list[tuple[Any, ...]] = []
        states, reports, done = [env.read_state()], [], False
        while not done:
            try:
                nominal = self._checked(actor.act(states[-1] if actor.reads_state else observation))
            except Exception as error:
                where = f"policy {actor.name}, episode {number}, step {len(steps)}, state {states[-1].tolist()}"
                raise InputError(f"{where}: {described(error)}") from error
            sent = (
                nominal if self.shielded else nominal.clip(self._space.low, self._space.high).astype(self._space.dtype)
            )
            observation, reward, terminated, truncated, info = env.step(sent)
            if self.shielded:
                reports.append(info["shield"])
                sent = info["shield"]["action"]
            steps.append((nominal.ravel(), sent.ravel(), reward, info["cost"], info.get("diverged", False)))
            states.append(env.read_state())
            done = terminated or truncated
        state = np.array(states)
        nominals, actions, rewards, costs, diverged = (np.array(c, dtype=np.float64) for c in zip(*steps, strict=True))
        return Episode(
            number,
            state,
            self._barriers(state),
            self._lyapunov(state)[:, 0],
            nominals,
            actions,
            rewards,
            costs,
            diverged.astype(bool) | ~np.isfinite(state[1:]).all(axis=1),
            np.hypot.reduce(np.abs(self._goal_offset(state)), axis=1),
            bool(self.shield.margin(state[0]) >= 0),
            {key: np.array([report[key] for report in reports]) for key in reports[0]} if reports else None,
        )

    def _checked(self, action: Any) -> Array:
        """Return a copy of the policy's action in the space's shape. Both sides of a comparison refuse the same."""
        try:
            values, shape = as_floats(action, "action"), self._space.shape
        except InputError:
            raise InputError(
                f"it returned {quoted(action)}. Return the action alone, as an array of real numbers."
            ) from None
        if values.shape != shape:
            if values.squeeze().shape not in (self._space.low.squeeze().shape, (self._space.low.size,)):
                raise InputError(f"its action has shape {values.shape}, but the action space has {shape}.")
            values = values.reshape(shape)
        if not np.isfinite(values).all():
            raise InputError(f"its action {values.tolist()} holds a NaN or an infinity. It must be finite.")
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
