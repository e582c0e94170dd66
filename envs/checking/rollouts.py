"""Drive the real environment under the shield, and keep what it did."""

import dataclasses
from typing import Any, NamedTuple, Self

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray

from safe_shield.filters import ModelShield, Shield
from safe_shield.filters.actions import random_action
from safe_shield.filters.qp.bound import Binding
from safe_shield.wrappers import ShieldWrapper
from safe_shield.wrappers.state import MAX_DRAWS, StateFn

Array = NDArray[np.float64]
STARTS = 200
FEWEST_EPISODES = 8  # Episodes are cut short so that there are at least this many.
HOLDS = (1, 4, 30)  # Mean number of steps for which an episode keeps an action. Long ones reach the edge.


@dataclasses.dataclass(frozen=True)
class Subject:
    """An environment without a shield around it, and the shield that is meant for it."""

    env: gym.Env[Any, Any]
    shield: ModelShield
    state_fn: StateFn | None
    dt: float
    actions: Any = None

    def wrapped(self, safe_reset: bool) -> ShieldWrapper:
        """Return the shielded environment."""
        options = {"state_fn": self.state_fn, "dt": self.dt, "actions": self.actions, "safe_reset": safe_reset}
        return ShieldWrapper(self.env, self.shield, on_infeasible="ignore", **options)

    def binding(self) -> Binding:
        """Return what that wrapper filters with, the action space's limits included."""
        return self.wrapped(False)._ledger.bound.binding  # type: ignore[attr-defined]

    def holds(self, states: Array) -> Any:
        """Return where the shield should keep the state safe. On a grid, it may dip into the buffer around the set."""
        return self.shield.margin(states) >= (0 if isinstance(self.shield, Shield) else -self.shield.findings.buffer)

    def remodelled(self, integrator: str, dt: float, disturbance: Array) -> Self:
        """Return the same environment under a shield whose model is declared otherwise."""
        assert isinstance(self.shield, Shield)
        system = self.shield.system.replace(integrator=integrator, disturbance=disturbance)
        return dataclasses.replace(self, shield=self.shield.replace(system=system), dt=dt)


class Steps(NamedTuple):
    """Steps of the real environment, one a row."""

    before: Array
    action: Array
    after: Array
    infeasible: NDArray[np.bool_]
    violation: NDArray[np.bool_]
    costly: NDArray[np.bool_]
    terminated: NDArray[np.bool_]

    def select(self, rows: Any) -> "Steps":
        """Return some of the steps."""
        return Steps(*(column[rows] for column in self))


class Experience(NamedTuple):
    """The starts that the environment draws by itself, and steps from safe ones, if there are any."""

    starts: Array
    safe_starts: NDArray[np.bool_]
    steps: Steps


def explore(subject: Subject, count: int, seed: int) -> Experience:
    """Draw starts, then take `count` shielded steps with random actions. The same seed gives the same experience."""
    starts, safe = _draw_starts(subject, seed)
    # A rare safe start was found with this seed, and safe_reset finds the same one again.
    reseed = len(starts) > STARTS
    env, actuator = subject.wrapped(safe_reset=bool(safe.any())), subject.binding().actuator
    rng, episode = np.random.default_rng(seed), 0
    rows: list[tuple[Any, ...]] = []
    while len(rows) < count:
        env.reset(seed=seed if reseed or episode == 0 else None)
        hold, episode = HOLDS[episode % len(HOLDS)], episode + 1
        for step in range(min(count // FEWEST_EPISODES + 1, count - len(rows))):
            if step == 0 or rng.random() < 1 / hold:
                nominal = random_action(env.action_space, actuator.low, actuator.high, rng, extreme=hold > 1)
            before = env.read_state()
            *_, terminated, truncated, info = env.step(nominal)
            after, result = env.read_state(), info["shield"]
            costly = bool(np.any(np.asarray(info["cost"]) > 0))
            infeasible = result["status"] == "infeasible"
            rows.append((before, result["action"], after, infeasible, result["violation"], costly, bool(terminated)))
            # The model need not hold outside the safe set, so an episode that leaves it is over.
            left = safe.any() and not subject.holds(after)
            if terminated or truncated or left or not np.isfinite(after).all():
                break
    return Experience(starts, safe, Steps(*map(np.array, zip(*rows, strict=True))))


def _draw_starts(subject: Subject, seed: int) -> tuple[Array, NDArray[np.bool_]]:
    """Draw `STARTS` starts, and go on for as long as `safe_reset` would if none of them is safe."""
    env, found = subject.wrapped(safe_reset=False), False
    starts: list[Array] = []
    while len(starts) < (STARTS if found else MAX_DRAWS):
        env.reset(seed=None if starts else seed)
        starts.append(env.read_state())
        found = found or subject.shield.margin(starts[-1]) >= 0
    return np.array(starts), subject.shield.margin(starts) >= 0
