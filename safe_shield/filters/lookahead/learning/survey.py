"""A first look at the environment: how far its numbers move, and guesses at a backup from linear models of it."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from safe_shield.filters.lookahead.learned import LinearBackup
from safe_shield.filters.lookahead.learning.ground import Ground, seed_from
from safe_shield.filters.lookahead.spaces import Vector

_STEPS = 1500
_EPISODE = 60
_GRACE = 15
"""After this many steps, an unsafe one ends the episode: what lies far beyond the limits is of no interest."""
_JITTER = 0.05
"""The share of its range by which an action is shaken, so that its effect can be told from the state's."""
_RIDGE = 0.01
_PRICES = (0.3, 3.0, 30.0, 300.0)
"""What an action costs against a deviation, in each guess."""
_FORESIGHTS = (5, 20, 100)
"""How many steps each guess plans over. A rough model is better believed for few."""


@dataclasses.dataclass(frozen=True)
class Survey:
    """The units in which a backup's gains are all of about the same size.

    Attributes:
        centre: The mean observation at a reset.
        scale: How far each of its numbers moves under random actions.
        middle: The middle of each input's range; zero for discrete actions.
        reach: Half of that range; one for discrete actions.
    """

    centre: Vector
    scale: Vector
    middle: Vector
    reach: Vector

    def backup(self, gains: Vector) -> LinearBackup:
        """Return the backup with these gains: for each input, one for each observed number and then an offset."""
        gains = gains.reshape(len(self.reach), -1) * self.reach[:, None]
        slopes = gains[:, :-1] / self.scale
        return LinearBackup(slopes, self.middle + gains[:, -1] - slopes @ self.centre)


def survey(ground: Ground, seed: int) -> Survey:
    """Take random actions from many resets."""
    rng, actions = np.random.default_rng(seed), ground.actions
    middle, reach = np.zeros(actions.size), np.ones(actions.size)
    if not ground.discrete:
        low, high = actions.low.astype(float).ravel(), actions.high.astype(float).ravel()
        middle, reach = (high + low) / 2, np.where(high > low, (high - low) / 2, 1.0)
    resets, _, _, after = _wander(ground, rng, lambda _: ground.random(rng))
    centre = np.mean(resets, axis=0)
    scale = np.sqrt(np.mean(np.square(after - centre), axis=0))
    return Survey(centre, np.where(scale > 1e-9 * (1 + np.abs(centre)), scale, 1.0), middle, reach)


def guesses(ground: Ground, units: Survey, gains: Vector, seed: int) -> list[Vector]:
    """Return the gains of linear-quadratic regulators, for a model fitted to the steps that `gains` lead to.

    The better those are, the nearer the steps stay to rest, and the better the model is where it matters.
    """
    rng, actions = np.random.default_rng(seed), ground.actions
    policy = units.backup(gains).policy(actions)

    def shaken(flat: Vector) -> Any:
        if ground.discrete:
            return policy(flat) if gains.any() and rng.random() < 0.5 else ground.random(rng)
        return actions.allowed(
            policy(flat) + (_JITTER * units.reach * rng.normal(size=actions.size)).reshape(actions.shape)
        )

    _, before, inputs, after = _wander(ground, rng, shaken)
    before, after = (before - units.centre) / units.scale, (after - units.centre) / units.scale
    known = np.hstack([before, (inputs - units.middle) / units.reach, np.ones((len(before), 1))])
    distances = np.mean(np.square(after), axis=1)
    weighted = known.T / (1 + distances / (np.quantile(distances, 0.3) + 1e-12)) ** 3
    fit = np.linalg.solve(weighted @ known + _RIDGE * np.eye(known.shape[1]), weighted @ after).T
    return _regulators(fit[:, : len(fit)], fit[:, len(fit) : -1])


def _wander(ground: Ground, rng: np.random.Generator, policy: Callable[[Vector], Any]) -> list[Vector]:
    """Return the observations at resets, and of each step the observation before, the inputs and the one after."""
    actions, flatten = ground.actions, ground.observations.flatten
    world, *_ = ground.world(seed_from(rng))
    resets, before, inputs, after = (list[Vector]() for _ in range(4))
    while len(before) < _STEPS:
        resets.append(flat := flatten(ground.reset(world, rng)[1]))
        for n in range(_EPISODE):
            action = policy(flat)
            before.append(flat)
            if ground.discrete:
                inputs.append((np.arange(actions.size) == actions.place(action)) - 1 / actions.size)
            else:
                inputs.append(action.flatten())
            step = world.step(action)
            after.append(flat := flatten(step[0]))
            if step[2] or step[3] or (n >= _GRACE and ground.unsafe(world.unwrapped, step, flat)):
                break
    return [np.nan_to_num(np.array(rows, dtype=float)) for rows in (resets, before, inputs, after)]


def _regulators(drift: Vector, drive: Vector) -> list[Vector]:
    """Run the Riccati recursion for x' = drift·x + drive·u. Unlike its limit, it exists for every model."""
    (n, m), found = drive.shape, []
    for price in _PRICES:
        value = np.eye(n)
        for step in range(1, max(_FORESIGHTS) + 1):
            gains = -np.linalg.lstsq(price * np.eye(m) + drive.T @ value @ drive, drive.T @ value @ drift)[0]
            value = np.eye(n) + drift.T @ value @ (drift + drive @ gains)
            value = (value + value.T) / 2
            if not np.abs(value).max() < 1e100:
                break
            if step in _FORESIGHTS:
                found.append(np.hstack([gains, np.zeros((m, 1))]).ravel())
    return found
