"""Search for a linear backup that brings the system to rest quickly, from wherever pushes have left it."""

import itertools
from typing import Any

import numpy as np

from safe_shield.filters.lookahead.learned import LinearBackup
from safe_shield.filters.lookahead.learning.ground import Ground, Start, seed_from
from safe_shield.filters.lookahead.learning.survey import Survey, guesses
from safe_shield.filters.lookahead.learning.workers import Workers
from safe_shield.filters.lookahead.spaces import Vector

_SETTLING = 150
"""Steps from a reset, which show where a backup comes to rest and that it stays there."""
_RECOVERY = 40
"""Steps from a pushed state."""
_PUSHES = 8
"""Pushed states on which each generation is compared."""
_POOL = 48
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
_CHUNKS = 4


class BackupSearch:
    """CMA-ES over the gains, from the best of the survey's guesses. Each `round` draws new pushes for the best so far.

    Attributes:
        survived: The share of the last generation's runs that met nothing unsafe.
    """

    def __init__(self, workers: Workers, survey: Survey, rng: np.random.Generator) -> None:
        import cmaes

        self._workers, self._survey, self._rng = workers, survey, rng
        self.survived = 0.0
        self._pool, self._round = [Start(seed_from(rng)) for _ in range(_POOL)], 0
        best = np.zeros(len(survey.reach) * (len(survey.scale) + 1))
        for _ in range(_GUESSING_ROUNDS):
            members = [best, *workers.map(guesses, [(survey, best, seed_from(rng))])[0]]
            best = members[np.argmin(self._costs(members))]
        optimiser = cmaes.CMA if best.size <= _FULL_COVARIANCE else cmaes.SepCMA
        self._optimiser = optimiser(best, _SPREAD, seed=seed_from(rng))

    @property
    def backup(self) -> LinearBackup:
        """The middle of the search, which is less a matter of luck than its best member."""
        return self._survey.backup(self._optimiser._mean)

    def draw_starts(self, backup: LinearBackup) -> None:
        """Replace the states on which backups are compared."""
        tasks = [(backup, seed_from(self._rng), _POOL // _CHUNKS) for _ in range(_CHUNKS)]
        self._pool = list(itertools.chain(*self._workers.map(_pushed_starts, tasks)))
        self._round += 1

    def generation(self) -> None:
        """Try a generation of backups, and move towards the better ones."""
        optimiser = self._optimiser
        members = [optimiser.ask() for _ in range(optimiser.population_size)]
        optimiser.tell(list(zip(members, self._costs(members), strict=True)))

    def _costs(self, members: list[Vector]) -> Any:
        chosen = self._rng.choice(len(self._pool), _PUSHES, replace=False)
        starts = {-1 - int(chosen[0]): Start(self._pool[chosen[0]].seed)} | {int(i): self._pool[i] for i in chosen}
        backups = [self._survey.backup(member) for member in members]
        size = -(-len(backups) // _CHUNKS)
        tasks = [(backups[i : i + size], self._round, starts, self._survey.scale) for i in range(0, len(backups), size)]
        costs, survived = np.vstack(self._workers.map(_score, tasks)).T
        self.survived = float(survived.mean())
        return costs


def _pushed_starts(ground: Ground, backup: LinearBackup, seed: int, count: int) -> list[Start]:
    """Return states from which the backup can only just recover, and a few from which it only just cannot.

    Resets from which it cannot come first, since no shield can avoid those.
    """
    rng, flatten, starts = np.random.default_rng(seed), ground.observations.flatten, []
    policy, simulator = backup.policy(ground.actions), ground.simulator()

    def run(seed: int, settling: int, push: list[Any]) -> tuple[list[Any], bool]:
        """Settle, push and recover. Return the safe actions, and whether all were."""
        flat, taken = flatten(simulator.env.reset(seed=seed)[0]), []
        for action in [None] * settling + push + [None] * _RECOVERY:
            action = policy(flat) if action is None else action
            step = simulator.step(action)
            if ground.unsafe(simulator.env.unwrapped, step, flat := flatten(step[0])) or step[2] or step[3]:
                return taken, False
            taken.append(action)
        return taken, True

    resets = [seed_from(rng) for _ in range(count)]
    starts += [Start(seed) for seed in resets if not run(seed, 0, [])[1]][: count // 2]
    while len(starts) < count:
        seed, settling = seed_from(rng), int(rng.integers(_RECOVERY))
        push = ground.push(rng, int(rng.integers(1, _LONGEST_PUSH)))
        for attempt in range(_ATTEMPTS):
            taken, recovered = run(seed, settling, push)
            if len(taken) < settling:
                settling, push = 0, []
            if recovered or not push or (attempt and len(taken) > settling + len(push) and rng.random() < _HOPEFUL):
                break
            push = ground.weakened(push[: len(taken) - settling + 1])
        starts.append(Start(seed, tuple(taken[: settling + len(push)]) if push else ()))
    return starts


def _score(ground: Ground, backups: list[LinearBackup], round_: int, starts: dict[int, Start], scale: Vector) -> Vector:
    """Return each backup's cost, and the share of its runs that were safe. The first start is a reset."""
    if ground.kept.get("round") != round_:
        ground.kept = {"round": round_, "simulator": ground.simulator()}
    for key in starts.keys() - ground.kept.keys():
        world, observation, _ = ground.world(starts[key].seed)
        for action in starts[key].actions:
            observation = world.step(action)[0]
        ground.kept[key] = ground.kept["simulator"].save(world, observation), ground.observations.flatten(observation)
    results = []
    for backup in backups:
        policy, rest, costs, safe = backup.policy(ground.actions), None, [], []
        for key, start in starts.items():
            steps = _SETTLING if rest is None else _RECOVERY
            path, failed = _run(ground, *ground.kept[key], policy, steps, start.seed)
            if rest is None:
                rest = path[0] if failed else path[-_RECOVERY:].mean(axis=0)
            distances = np.mean(np.square((path[1:] - rest) / scale), axis=1)
            cost = np.log1p(distances / _NEAR**2).clip(max=_FAILED).sum() + failed * _FAILED * (steps + 1 - len(path))
            costs.append((cost / steps + failed) * (2 if steps == _SETTLING else 1))
            safe.append(not failed)
        results.append((np.mean(costs), np.mean(safe)))
    return np.array(results)


def _run(ground: Ground, state: Any, flat: Vector, policy: Any, steps: int, seed: int) -> tuple[Vector, bool]:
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
