"""Search for a linear backup that brings the system to rest quickly, from wherever pushes have left it."""

import itertools
from typing import Any

import cmaes
import numpy as np

from safe_shield.filters.lookahead.learned import LinearBackup
from safe_shield.filters.lookahead.learning.ground import TASKS, Ground, Start, seed_from
from safe_shield.filters.lookahead.learning.survey import Survey, guesses
from safe_shield.filters.lookahead.learning.workers import Workers
from safe_shield.filters.lookahead.spaces import Vector

_RECOVERY, _LONGEST_RECOVERY = 40, 160
"""The steps for which a backup is watched after a push: at first, and at most."""
_SETTLING = 110
"""From a reset it is watched for this many more, which show where it comes to rest and that it stays there."""
_SLOW = 2
"""The watch is lengthened if failures take this many times as long."""
_ROUND = 10
"""Generations between new pools of starts."""
_POOL = 48
_COMPARED = 8
"""Starts from the pool on which a generation is compared."""
_LONGEST_PUSH = 50
_ATTEMPTS = 8
_HOPEFUL = 0.25
"""The chance of keeping a push that was too hard, in place of weakening it further."""
_NEAR = 0.1
"""The distance from rest, in the survey's units, below which coming closer earns little."""
_FAILED = 9.0
"""The cost of each step that a failure cuts off. A step at 3 units from rest costs 6.8."""
_SPREAD = 0.15
_GUESSING_ROUNDS = 4
_FULL_COVARIANCE = 400
"""With more gains than this, learning how they go together costs more than it saves."""


class BackupSearch:
    """CMA-ES over the gains, from the best of the survey's guesses, on starts that grow harder as the backup improves.

    Attributes:
        usual_generations: How many are worth running.
        watch: The steps for which a backup is watched after a push.
        survived: The share of the last generation's runs that met nothing unsafe.
    """

    def __init__(self, workers: Workers, units: Survey, rng: np.random.Generator) -> None:
        self._workers, self._units, self._rng = workers, units, rng
        self.watch, self.survived, self._generations, self._round = _RECOVERY, 0.0, 0, 0
        self._resets = workers.ground.resets(rng, _POOL)
        self._pool, self._hard = self._resets, list[Start]()
        gains = np.zeros(len(units.reach) * (len(units.scale) + 1))
        for _ in range(_GUESSING_ROUNDS):
            members = [gains, *guesses(workers.ground, units, gains, seed_from(rng))]
            gains = members[np.argmin(self._costs(members, self._some_starts()))]
        self._milestones = [gains]
        self.usual_generations = min(40 + 2 * gains.size, 140)
        optimiser = cmaes.CMA if gains.size <= _FULL_COVARIANCE else cmaes.SepCMA
        self._optimiser = optimiser(gains.copy(), _SPREAD, seed=seed_from(rng))

    def generation(self) -> None:
        """Try a generation of backups, and move towards the better ones."""
        if self._generations % _ROUND == 0:
            self._draw_starts(self._units.backup(self._milestones[-1]))
        members = [self._optimiser.ask() for _ in range(self._optimiser.population_size)]
        costs = self._costs(members, self._some_starts())
        self._optimiser.tell(list(zip(members, costs, strict=True)))
        self._generations += 1
        if self._generations % _ROUND == 0:  # The middle of the better half is less a matter of luck than the best.
            self._milestones.append(np.mean([members[i] for i in np.argsort(costs)[: len(members) // 2]], axis=0))

    def lengthen_watch(self, seed: int) -> None:
        """Watch for longer if the backup fails slowly, as a tall robot topples. It could not learn to stop that."""
        backup, rng = self._units.backup(self._milestones[-1]), np.random.default_rng(seed)
        times = np.concatenate(self._workers.map(_failure_times, [(backup, seed_from(rng)) for _ in range(TASKS)]))
        if len(times) >= _COMPARED and (usual := int(np.quantile(times, 0.75))) > _SLOW * _RECOVERY:
            self.watch = min(usual, _LONGEST_RECOVERY)
            self._draw_starts(backup)

    def best(self, resets: int) -> tuple[LinearBackup, float]:
        """Return the best backup of all rounds, and the share of new resets from which it stayed safe."""
        costs = self._costs(self._milestones, [self._resets[0], *self._pool])
        finalists = [self._units.backup(self._milestones[i]) for i in np.argsort(costs)[:TASKS]]
        starts = self._workers.ground.resets(self._rng, resets)
        failures = list(map(len, self._workers.map(_failures, [(backup, starts, self.watch) for backup in finalists])))
        return finalists[int(np.argmin(failures))], 1 - min(failures) / resets

    def _draw_starts(self, backup: LinearBackup) -> None:
        tasks = [(backup, seed_from(self._rng), _POOL // TASKS, self.watch) for _ in range(TASKS)]
        self._pool = list(itertools.chain(*self._workers.map(_pushed_starts, tasks)))
        batches = [(backup, self._workers.ground.resets(self._rng, _POOL // 2), self.watch) for _ in range(TASKS)]
        self._hard = [*self._hard, *itertools.chain(*self._workers.map(_failures, batches))][-_POOL:]
        self._round += 1

    def _some_starts(self) -> list[Start]:
        """Return a reset to settle from, some of the pool, and resets that have failed: no shield can avoid those."""
        amounts = ((self._resets, 1), (self._pool, _COMPARED), (self._hard, _COMPARED // 2))
        return [starts[i] for starts, count in amounts for i in self._rng.permutation(len(starts))[:count]]

    def _costs(self, members: list[Vector], starts: list[Start]) -> Vector:
        backups, size = [self._units.backup(member) for member in members], -(-len(members) // (2 * TASKS))
        tasks = [
            (backups[i : i + size], self._round, starts, self._units.scale, self.watch)
            for i in range(0, len(backups), size)
        ]
        costs, survived = np.vstack(self._workers.map(_score, tasks)).T
        self.survived = float(survived.mean())
        return costs


def _recover(ground: Ground, world: Any, policy: Any, seed: int, plan: list[Any], watch: int) -> tuple[list[Any], bool]:
    """From a reset, take the planned actions, with the backup's for None and for `watch` steps afterwards.

    Return the actions that were safe, and whether all were.
    """
    flatten, taken = ground.observations.flatten, list[Any]()
    flat = flatten(world.reset(seed=seed)[0])
    for planned in plan + [None] * watch:
        step = world.step(action := policy(flat) if planned is None else planned)
        if (unsafe := ground.unsafe(world.unwrapped, step, flat := flatten(step[0]))) or step[2] or step[3]:
            return taken, not unsafe
        taken.append(action)
    return taken, True


def _failures(ground: Ground, backup: LinearBackup, resets: list[Start], watch: int) -> list[Start]:
    """Return the resets from which the backup fails."""
    world, policy = ground.simulator().env, backup.policy(ground.actions)
    return [start for start in resets if not _recover(ground, world, policy, start.seed, [], watch)[1]]


def _failure_times(ground: Ground, backup: LinearBackup, seed: int) -> list[int]:
    """Return how many steps after a push the backup failed, where it did."""
    rng, world, policy, times = np.random.default_rng(seed), ground.simulator().env, backup.policy(ground.actions), []
    for reset in ground.resets(rng, _POOL // 2):
        plan = [None] * _RECOVERY + ground.push(rng, int(rng.integers(1, _LONGEST_PUSH // 3)))
        taken, recovered = _recover(ground, world, policy, reset.seed, plan, 2 * _LONGEST_RECOVERY)
        times += [len(taken) - len(plan)] * (not recovered and len(taken) > len(plan))
    return times


def _pushed_starts(ground: Ground, backup: LinearBackup, seed: int, count: int, watch: int) -> list[Start]:
    """Return pushed states from which the backup can recover, and a few from which it only just cannot."""
    rng, world, policy, starts = np.random.default_rng(seed), ground.simulator().env, backup.policy(ground.actions), []
    for reset in ground.resets(rng, count):
        settling, push = int(rng.integers(_RECOVERY)), ground.push(rng, int(rng.integers(1, _LONGEST_PUSH)))
        for attempt in range(_ATTEMPTS):
            taken, recovered = _recover(ground, world, policy, reset.seed, [None] * settling + push, watch)
            if len(taken) < settling:
                push = []
            if recovered or not push or (attempt and len(taken) > settling + len(push) and rng.random() < _HOPEFUL):
                break
            push = ground.weakened(push[: len(taken) - settling + 1])
        starts.append(Start(reset.seed, tuple(taken[: settling + len(push)]) if push else ()))
    return starts


def _score(
    ground: Ground, backups: list[LinearBackup], round_: int, starts: list[Start], scale: Vector, watch: int
) -> Vector:
    """Return each backup's cost, and the share of its runs that were safe. It settles from the first start."""
    if ground.kept.get("round") != round_:
        ground.kept = {"round": round_, "simulator": ground.simulator()}
    simulator, parked = ground.kept["simulator"], []
    for start in starts:
        if (key := (start.seed, len(start.actions))) not in ground.kept:
            world, observation, _ = ground.world(start.seed)
            for action in start.actions:
                observation = world.step(action)[0]
            ground.kept[key] = simulator.save(world, observation), ground.observations.flatten(observation), start.seed
        parked.append(ground.kept[key])
    results = []
    for backup in backups:
        policy = backup.policy(ground.actions)
        runs = [_run(ground, policy, watch if i else watch + _SETTLING, *place) for i, place in enumerate(parked)]
        path, failed = runs[0]
        rest = path[0] if failed else path[-_RECOVERY:].mean(axis=0)
        costs = [
            _cost((path[1:] - rest) / scale, failed, watch if i else watch + _SETTLING)
            for i, (path, failed) in enumerate(runs)
        ]
        results.append((np.mean([costs[0], *costs]), 1 - np.mean([failed for _, failed in runs])))
    return np.array(results)


def _cost(deviations: Vector, failed: bool, steps: int) -> float:
    """Return the mean cost of a step, which grows with the logarithm of its distance from rest."""
    costs = np.fmin(np.log1p(np.mean(np.square(deviations), axis=1) / _NEAR**2), _FAILED)
    return (costs.sum() + failed * _FAILED * (steps - len(costs))) / steps + failed


def _run(ground: Ground, policy: Any, steps: int, state: Any, flat: Vector, seed: int) -> tuple[Vector, bool]:
    """Return the safe observations on a backup's way, and whether an unsafe one cut them short."""
    simulator, flatten, path = ground.kept["simulator"], ground.observations.flatten, [flat]
    simulator.restore(state)
    env = simulator.env.unwrapped
    if ground.blank.noise is not None:  # Every backup meets the same noise.
        env.np_random = np.random.default_rng(seed)
    for _ in range(steps):
        step = simulator.step(policy(flat))
        if ground.unsafe(env, step, flat := flatten(step[0])):
            return np.array(path), True
        path.append(flat)
        if step[2] or step[3]:
            break
    return np.array(path), False
