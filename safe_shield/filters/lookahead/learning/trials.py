"""Find out from which states a backup recovers: push the system, let the backup take over, and watch."""

import dataclasses
from typing import Any

import numpy as np

from safe_shield.filters.lookahead.guard import simulator_for
from safe_shield.filters.lookahead.learned import EllipsoidHome, LinearBackup
from safe_shield.filters.lookahead.learning.ground import Ground, Start
from safe_shield.filters.lookahead.limits import broken
from safe_shield.filters.lookahead.simulators.protocol import refresh
from safe_shield.filters.lookahead.spaces import Vector

_THOROUGH = 0.02
_LONG_PATIENCE = 1000
"""That share of trials goes on for this long, to catch a backup that drifts."""
_CORE = 0.25
"""A recovery that comes this near the centre of home is cut short, unless its trial is thorough."""
_WALK = 12
"""Pushes between resets."""
_LONGEST_PUSH = 20
_BURSTS = 80
"""Of a charge, between resets."""
_OPTIONS = 10


@dataclasses.dataclass(frozen=True)
class Candidate:
    """A backup, the home so far, and the steps for which the backup must stay safe to count as recovering."""

    backup: LinearBackup
    home: EllipsoidHome | None
    patience: int


@dataclasses.dataclass(frozen=True)
class Trial:
    """A push from a start, and the observations from the push's end for as long as the backup then stayed safe."""

    start: Start
    push: tuple[Any, ...]
    path: Vector
    failed: bool


class Bench:
    """A world that is moved from start to start, and a simulator of it on which pushes are tried."""

    def __init__(self, ground: Ground, candidate: Candidate, seed: int) -> None:
        self.rng = np.random.default_rng(seed)
        self._ground, self._home, self.policy = ground, candidate.home, candidate.backup.policy(ground.actions)
        self._patience = candidate.patience
        self._world, self._observation, _ = ground.world(seed)
        self._simulator: Any = simulator_for(ground.blank, self._world)
        self.start = Start(seed)

    def go(self, start: Start) -> None:
        """Put the world at `start`."""
        self._observation, _ = self._world.reset(seed=start.seed)
        refresh(self._simulator)
        self.start = Start(start.seed)
        self.advance(start.actions)

    def advance(self, actions: Any) -> None:
        """Move the world, and with it the start."""
        for action in actions:
            self._observation = self._world.step(action)[0]
        self.start = Start(self.start.seed, (*self.start.actions, *actions))

    def room_after(self, push: list[Any]) -> tuple[float, list[Any]]:
        """Return the least barrier after the safe part of a push, or infinity if it has none; and that part."""
        ground, simulator, room = self._ground, self._simulator, np.inf
        simulator.restore(simulator.save(self._world, self._observation))
        for n, action in enumerate(push):
            step = simulator.step(action)
            margins = ground.limits.margins(simulator.env.unwrapped, step, ground.observations.flatten(step[0]))
            if broken(margins, step[4]) or step[2] or step[3]:
                return room, push[:n]
            room = min(margins)
        return room, push

    def attempt(self, push: Any, thorough: bool = False) -> Trial:
        """Try a push from the start. If the push itself is unsafe, the trial has its safe part, and no path."""
        ground, simulator, home, path = self._ground, self._simulator, self._home, []
        simulator.restore(simulator.save(self._world, self._observation))
        env, flatten = simulator.env.unwrapped, ground.observations.flatten
        flat, failed = flatten(self._observation), False
        for n in range(len(push) + (_LONG_PATIENCE if thorough else self._patience)):
            if n >= len(push):
                path.append(flat)
                if home and not thorough and n % 4 == 3 and len(path) > 8 and home.radii(flat) < _CORE:
                    break
            step = simulator.step(push[n] if n < len(push) else self.policy(flat))
            if (failed := ground.unsafe(env, step, flat := flatten(step[0]))) or step[2] or step[3]:
                push = push[:n]
                break
        return Trial(self.start, tuple(push), np.array(path).reshape(-1, len(flat)), failed)


def explore(ground: Ground, candidate: Candidate, seed: int, steps: int) -> list[Trial]:
    """Walk as a shielded policy might: keep each push that the backup recovers from, and push on from there."""
    bench, trials = Bench(ground, candidate, seed), []
    rng = bench.rng
    while steps > 0:
        bench.go(ground.resets(rng, 1)[0])
        push: list[Any] = []
        for _ in range(_WALK):
            trial = bench.attempt(push, thorough=rng.random() < _THOROUGH)
            steps -= len(trial.push) + len(trial.path) + 1
            trials += [trial] if len(trial.path) else []
            if trial.failed and (push := ground.weakened(list(trial.push) or push)):
                continue
            if not trial.failed and len(trial.path) > 1:
                recovery = trial.path[:-1][: int(rng.choice([0, 0, 3, 10, 30, 100]))]
                bench.advance([*trial.push, *map(bench.policy, recovery)])
            push = ground.push(rng, int(rng.integers(1, _LONGEST_PUSH)))
    return trials


def charge(ground: Ground, candidate: Candidate, seed: int, steps: int) -> list[Trial]:
    """Walk toward the barriers, by the best of several bursts each time, and try the backup wherever they are near."""
    bench, trials = Bench(ground, candidate, seed), []
    rng = bench.rng
    while steps > 0:
        bench.go(ground.resets(rng, 1)[0])
        rooms = []
        for _ in range(_BURSTS):
            hold = int(rng.integers(2, 7))
            bursts = [[ground.extreme(rng)] * hold for _ in range(_OPTIONS)]
            room, burst = min((bench.room_after(burst) for burst in bursts), key=lambda pair: pair[0])
            steps -= _OPTIONS * hold
            rooms.append(room)
            if room <= np.quantile(rooms, 0.3):
                trial = bench.attempt(burst)
                steps -= len(trial.push) + len(trial.path) + 1
                trials += [trial] if len(trial.path) else []
                if trial.failed:
                    continue
            if room == np.inf or steps <= 0:
                break
            bench.advance(burst)
    return trials


def burrow(ground: Ground, candidate: Candidate, seed: int, steps: int, trial: Trial) -> list[Trial]:
    """Vary a push that the backup failed after, in search of failures that pass ever deeper through home."""
    bench, found, home = Bench(ground, candidate, seed), [], candidate.home
    assert home is not None
    rng, push = bench.rng, [*trial.start.actions[-_LONGEST_PUSH // 2 :], *trial.push]
    bench.go(Start(trial.start.seed, trial.start.actions[: -_LONGEST_PUSH // 2]))
    best = dataclasses.replace(trial, push=tuple(push))
    while steps > 0:
        trial = bench.attempt(_varied(ground, bench, best, home, rng))
        steps -= len(trial.push) + len(trial.path) + 1
        found += [trial] if len(trial.path) else []
        if trial.failed and len(trial.path) and depth(trial, home) < depth(best, home):
            best = trial
    return found


def _varied(ground: Ground, bench: Bench, trial: Trial, home: EllipsoidHome, rng: np.random.Generator) -> list[Any]:
    """Return the push, continued by the backup to where it came nearest home, with a stretch of it changed."""
    deepest = min(int(home.radii(trial.path).argmin() + rng.integers(2)), len(trial.path), _LONGEST_PUSH)
    push = [*trial.push, *map(bench.policy, trial.path[:deepest])][: 4 * _LONGEST_PUSH] or [ground.random(rng)]
    first = max(len(push) - int(rng.geometric(0.15)), 0)
    other, weight = ground.random(rng), 10 ** rng.uniform(-1.5, -0.2)
    for i in range(first, min(first + int(rng.geometric(0.3)), len(push))):
        push[i] = other if ground.discrete else ground.actions.allowed(push[i] + weight * (other - push[i]))
    return push


def depth(trial: Trial, home: EllipsoidHome) -> float:
    """Return how near the centre of home a trial came. Below 1, a failed trial is a hole."""
    return float(home.radii(trial.path).min())
