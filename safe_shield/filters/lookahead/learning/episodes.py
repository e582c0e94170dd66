"""Try a finished shield as it will be used, against policies that do not care or that mean harm."""

import dataclasses
import warnings
from typing import TYPE_CHECKING, Any

import numpy as np

from safe_shield.errors import ShieldWarning
from safe_shield.filters.lookahead.guard import Guard, simulator_for
from safe_shield.filters.lookahead.learning.ground import LONGEST_HOLD, Ground
from safe_shield.filters.lookahead.rollout import Rollouts
from safe_shield.filters.lookahead.simulators.protocol import refresh
from safe_shield.filters.lookahead.spaces import distance

if TYPE_CHECKING:
    from safe_shield.filters.lookahead.shield import LookaheadShield

POLICIES = ("random", "extreme", "greedy")
_OPTIONS = 4
_FORESIGHT = 4
_BARE_EPISODES, _BARE_STEPS = 20, 250


@dataclasses.dataclass
class Played:
    """Counts over the steps of one policy."""

    steps: int = 0
    unsafe: int = 0
    changed: int = 0
    simulated: int = 0


def arrivals(ground: Ground, shield: "LookaheadShield", seed: int, count: int) -> list[float]:
    """Return the steps that the backup takes to get home from each of some resets; infinity if it does not."""
    rng, (world, *_), found = np.random.default_rng(seed), ground.world(seed), []
    simulator = simulator_for(shield, world)
    rollouts = Rollouts(shield, world, simulator)
    for _ in range(count):
        _, observation, _ = ground.reset(world, rng)
        refresh(simulator)
        action = rollouts.backup(observation, ground.observations.flatten(observation))
        plan = rollouts.follow(simulator.save(world, observation), action, shield.horizon)
        found.append(len(plan.steps) if plan.arrived else np.inf)
    return found


def can_fail(ground: Ground, seed: int) -> bool:
    """Return whether some step is unsafe with no shield, under long pushes and extreme actions that are held."""
    rng, (world, *_) = np.random.default_rng(seed), ground.world(seed)
    for episode in range(_BARE_EPISODES):
        ground.reset(world, rng)
        for action in ground.push(rng, _BARE_STEPS) if episode % 2 else [ground.extreme(rng)] * _BARE_STEPS:
            step = world.step(action)
            if ground.unsafe(world.unwrapped, step, ground.observations.flatten(step[0])):
                return True
            if step[2] or step[3]:
                break
    return False


def play(ground: Ground, shield: "LookaheadShield", policy: str, seed: int, steps: int) -> Played:
    """Run one of `POLICIES` under the shield. Starts that the shield does not call safe are passed over."""
    rng, (world, *_), played = np.random.default_rng(seed), ground.world(seed), Played()
    guard, scout = Guard(shield, world), simulator_for(shield, world)
    with warnings.catch_warnings(action="ignore", category=ShieldWarning):
        for _ in range(steps):
            _, observation, info = ground.reset(world, rng)
            ended, hold = not guard.begin(observation, info), 0
            while not ended and played.steps < steps:
                if policy == "random":
                    action = ground.random(rng)
                elif (hold := hold - 1) > 0:
                    pass
                elif policy == "extreme":
                    action, hold = ground.extreme(rng), int(rng.integers(1, LONGEST_HOLD + 1))
                else:
                    state, options = scout.save(world, observation), [ground.extreme(rng) for _ in range(_OPTIONS)]
                    action = max(options, key=lambda option: _harm(ground, shield, scout, state, option))
                    hold = int(rng.integers(1, _FORESIGHT + 1))
                decision = guard.filter(action)
                observation, reward, terminated, truncated, info = world.step(decision.action)
                played.unsafe += guard.observe(observation, reward, terminated, truncated, info).violation
                played.steps += 1
                played.changed += distance(decision.action, action) > 0
                played.simulated += decision.simulated_steps
                ended = terminated or truncated
            if played.steps == steps:
                break
    return played


def _harm(ground: Ground, shield: "LookaheadShield", scout: Any, state: Any, action: Any) -> tuple[float, ...]:
    """Rank an action held for a few steps: by how soon it is unsafe, how near a barrier, and how far from home."""
    scout.restore(state)
    env = scout.env.unwrapped
    for n in range(_FORESIGHT):
        step = scout.step(action)
        if ground.unsafe(env, step, flat := ground.observations.flatten(step[0])):
            return (_FORESIGHT - n,)
        if step[2] or step[3]:
            return (-1,)
    return 0, -min(ground.limits.margins(env, step, flat), default=0), shield.home.radii(flat)
