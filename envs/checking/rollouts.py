"""Drive the real environment under the shield, and keep what it did."""

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple, Self

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray

from safe_shield.envs.checking.declaration import Declaration
from safe_shield.envs.checking.steps import Array, Steps
from safe_shield.filters import ModelShield, Shield
from safe_shield.filters.actions import random_action
from safe_shield.filters.qp.binding import Binding, Timing
from safe_shield.filters.qp.bound import BoundShield
from safe_shield.filters.reachability.kernel.records import EDGE
from safe_shield.wrappers import ShieldWrapper
from safe_shield.wrappers.site import is_costly
from safe_shield.wrappers.state import MAX_DRAWS, StateFn

STARTS = 200
FEWEST_EPISODES = 8  # Episodes are cut short so that there are at least this many.
HOLDS = (1, 4, 30)  # Mean number of steps for which an episode keeps an action. Long ones reach the edge.
TIMING = ("dt", *Timing._fields)


@dataclasses.dataclass(frozen=True)
class Subject:
    """An environment without a shield around it, and the shield that is meant for it."""

    env: gym.Env[Any, Any]
    shield: ModelShield
    state_fn: StateFn | None
    declared: Declaration
    actions: Any = None

    def wrapped(self, safe_reset: bool) -> ShieldWrapper:
        """Return the shielded environment."""
        options = {"state_fn": self.state_fn, "actions": self.actions, "safe_reset": safe_reset}
        options |= {name: getattr(self.declared, name) for name in TIMING}
        return ShieldWrapper(self.env, self.shield, on_infeasible="ignore", **options)

    def binding(self) -> Binding:
        """Return what that wrapper filters with, the action space's limits included."""
        return _bound(self.wrapped(False)).binding

    def holds(self, state: Array, report: dict[str, Any] | None) -> bool:
        """Return whether the shield should keep the state safe, at a start or after the step of this `report`."""
        if report is not None and any(self.declared.sensor_error):  # The reading alone says too little.
            return bool(report["status"] != "recovering" and not report["violation"])
        slack = 0 if isinstance(self.shield, Shield) else self.shield.findings.buffer + EDGE
        return bool(self.shield.margin(state) >= -slack)

    def redeclared(self, declared: Declaration) -> Self:
        """Return the same environment under a shield that is told otherwise of it."""
        assert isinstance(self.shield, Shield)
        shield = self.shield.replace(system=declared.applied_to(self.shield.system))
        return dataclasses.replace(self, shield=shield, declared=declared)


def _bound(wrapper: ShieldWrapper) -> BoundShield:
    return wrapper._ledger.bound  # type: ignore[return-value]


class Verdicts(NamedTuple):
    """What was said of each step. `covered` ones began where the shield should have kept the state safe."""

    covered: NDArray[np.bool_]
    infeasible: NDArray[np.bool_]
    violation: NDArray[np.bool_]
    costly: NDArray[np.bool_]
    terminated: NDArray[np.bool_]


class Experience(NamedTuple):
    """The starts that the environment draws by itself, and steps from safe ones, if there are any."""

    starts: Array
    safe_starts: NDArray[np.bool_]
    steps: Steps
    verdicts: Verdicts


def held_actions(space: Any, low: Array, high: Array, rng: np.random.Generator, episode: int) -> Iterator[Any]:
    """Yield an episode's random actions within flat limits. Episodes take `HOLDS` in turn, and hold extreme ones."""
    hold = HOLDS[episode % len(HOLDS)]
    while True:
        action = random_action(space, low, high, rng, extreme=hold > 1)
        yield action
        while rng.random() >= 1 / hold:
            yield action


def explore(subject: Subject, count: int, seed: int) -> Experience:
    """Draw starts, then take `count` shielded steps with random actions. The same seed gives the same experience."""
    starts, safe = _draw_starts(subject, seed)
    # A rare safe start was found with this seed, and safe_reset finds the same one again.
    reseed = len(starts) > STARTS
    env = subject.wrapped(safe_reset=bool(safe.any()))
    bound, rng, episode = _bound(env), np.random.default_rng(seed), 0
    low, high = bound.binding.actuator[:2]
    steps: list[tuple[Any, ...]] = []
    verdicts: list[tuple[Any, ...]] = []
    while len(steps) < count:
        env.reset(seed=seed if reseed or episode == 0 else None)
        nominals = held_actions(env.action_space, low, high, rng, episode)
        episode += 1
        after = bound.starts[0].copy()  # A noisy sensor would give another reading if it were asked again.
        covered = subject.holds(after, None)
        for age in range(min(count // FEWEST_EPISODES + 1, count - len(steps))):
            *_, terminated, truncated, info = env.step(next(nominals))
            before, after, report = after, bound.log.next_state[0].copy(), info["shield"]
            steps.append((before, report["action"], after, age))
            costly = is_costly(info["cost"])
            verdicts.append((covered, report["status"] == "infeasible", report["violation"], costly, bool(terminated)))
            # The model need not hold outside the safe set, so an episode that leaves it is over.
            covered = bool(np.isfinite(after).all()) and subject.holds(after, report)
            if terminated or truncated or (safe.any() and not covered) or not np.isfinite(after).all():
                break
    return Experience(starts, safe, Steps(*columns_of(steps)), Verdicts(*columns_of(verdicts)))


def columns_of(rows: list[tuple[Any, ...]]) -> list[NDArray[Any]]:
    """Return an array for each entry of the rows."""
    return [np.array(column) for column in zip(*rows, strict=True)]


def _draw_starts(subject: Subject, seed: int) -> tuple[Array, NDArray[np.bool_]]:
    """Draw `STARTS` starts, and go on for as long as `safe_reset` would if none of them is safe."""
    env, found = subject.wrapped(safe_reset=False), False
    starts: list[Array] = []
    while len(starts) < (STARTS if found else MAX_DRAWS):
        env.reset(seed=None if starts else seed)
        starts.append(env.read_state())
        found = found or _bound(env).safe_starts(starts[-1][None])[0]
    return np.array(starts), _bound(env).safe_starts(np.array(starts))
