"""Find the declaration that explains a model's error: a wrapped angle, a delay, the timing, noise or a disturbance.

Each leaves its own trace in the errors. A wrap is a whole turn. A delay, an integrator or a frame skip lets the same
formulas predict far better. Noise enters one step's error and comes back, with the other sign, in the next one's.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from safe_shield.core.arrays import whole_turns
from safe_shield.envs.checking.declaration import Declaration, Predictor
from safe_shield.envs.checking.steps import Array, Steps
from safe_shield.filters.actions import Choices, outside
from safe_shield.filters.qp.kernel.records import UNEXPLAINED
from safe_shield.model.structure import kinematic_rows
from safe_shield.model.system import INTEGRATORS

MARGIN = 1.25  # A sample misses the worst case, so a suggested bound is this much above what was seen.
EXPLAINS = 0.3  # Another timing is suggested if it leaves at most this share of the error.
AS_GOOD = 1.1  # Two fits whose errors are within this factor cannot be told apart.
FITTED_STEPS = 200
FEWEST_STEPS = 30  # On fewer, some guess would fit by chance.
LONGEST_DELAY = 10
SUBSTEPS = (1, 2, 3, 4, 5, 6, 8, 10, 16, 20)
ECHO = (-0.75, -0.25)  # The correlation of one error with the next that counts as noise, for which it is −0.5.
FAINT_ECHO = -0.1  # This is enough once another state is noisy, whose noise then drowns it.
BOUNDED = 2.1  # In standard deviations. Evenly spread noise reaches 1.73; what goes farther is taken for normal noise,
TAIL = 4.5  # which a longer run would take about this far.
MOST_RAISES, HALVINGS = 12, 5


def diagnose(predictor: Predictor, steps: Steps, declared: Declaration) -> Declaration:
    """Return a declaration under which no step is a surprise, changing as little as it can."""
    found = with_angles(predictor, steps, declared)
    if len(steps.before) >= FEWEST_STEPS:
        found = _best(predictor, steps, found, [_delays(predictor, found)])
    found = with_timing(predictor, steps, found)
    if len(steps.before) >= FEWEST_STEPS and found.changes_from(declared):  # One fault may have hidden the other.
        found = _best(predictor, steps, found, [_delays(predictor, found)])
    return covering(predictor, steps, with_initial_action(predictor, steps, found))


def _residuals(predictor: Predictor, steps: Steps, declared: Declaration) -> Array:
    seen = predictor.as_declared(steps, declared)
    return seen.after - seen.before - predictor.motion(seen, declared.exact())


def with_angles(predictor: Predictor, steps: Steps, declared: Declaration) -> Declaration:
    """Declare each state an angle whose large errors are all whole turns."""
    residuals, states = _residuals(predictor, steps, declared), predictor.system.states
    turns = whole_turns(residuals, np.ones(len(states), np.bool_))
    wraps: Any = turns.any(axis=0) & (np.abs(residuals - turns) < math.pi / 4).all(axis=0)
    return declared._replace(
        angles=tuple(name for name, w in zip(states, wraps, strict=True) if w or name in declared.angles)
    )


def _delays(predictor: Predictor, declared: Declaration) -> Iterator[Declaration]:
    firsts, table = [declared.initial_action], predictor.table
    if table is not None and declared.initial_action is None and table.any(axis=1).all():
        firsts = Choices(predictor.space).actions(np.arange(min(len(table), 4))).tolist()
    yield declared._replace(delay=0, initial_action=None)
    for delay in range(1, LONGEST_DELAY + 1):
        yield from (declared._replace(delay=delay, initial_action=first) for first in firsts)


def with_initial_action(predictor: Predictor, steps: Steps, declared: Declaration) -> Declaration:
    """Declare the action that explains the steps before the first one arrives, if they need another."""
    early, space = steps.select(steps.age < declared.delay), predictor.space
    if not len(early.age):
        return declared
    seen, exact = predictor.as_declared(early, declared), declared.exact()
    if predictor.table is not None:
        firsts = Choices(space).actions(np.arange(len(predictor.table))).tolist()
    else:  # The least-squares input, from the effect of a small change in each.
        first, motion = seen.action[0], predictor.motion(seen, exact)
        nudges = np.diag(np.where(first < space.high.ravel(), 1e-3, -1e-3) * (np.abs(steps.action).max(axis=0) + 1e-9))
        effects = [(predictor.motion(seen._replace(action=seen.action + d), exact) - motion) / d.sum() for d in nudges]
        columns = np.column_stack([(each / steps.motion_scale).ravel() for each in effects])
        wanted = np.nan_to_num((seen.after - seen.before - motion) / steps.motion_scale).ravel()
        fitted = np.clip(
            first + np.linalg.lstsq(np.nan_to_num(columns), wanted)[0], space.low.ravel(), space.high.ravel()
        )
        firsts = [[float(f"{x:.{digits}g}") for x in fitted] for digits in range(1, 8)]
        firsts = [each for each in firsts if not outside(space, np.reshape(each, (1, *space.shape)))[0]]
    return _best(
        predictor, early, declared, [[declared._replace(initial_action=first) for first in firsts] or [declared]]
    )


def with_timing(predictor: Predictor, steps: Steps, declared: Declaration) -> Declaration:
    """Return the integrator, dt and sub-steps that explain the steps, changing as little as possible."""
    names = sorted(INTEGRATORS, key=lambda name: name != declared.integrator)  # On a tie the declared one wins.
    rules = [(name, count) for count in (declared.substeps, *SUBSTEPS) for name in names]
    rules = [(name, count) for name, count in dict.fromkeys(rules) if name != "rk4" or count == declared.substeps]
    same_step = [declared._replace(integrator=name, substeps=count) for name, count in rules]
    single = declared.dt / declared.substeps
    repeated = [each._replace(dt=float(f"{single * each.substeps:.12g}")) for each in same_step]
    refitted = [_with_fitted_step(predictor, steps, each) for each in same_step[: len(names)]]
    return _best(predictor, steps, declared, [same_step, repeated, refitted[:1], refitted])


def _misfits(predictor: Predictor, steps: Steps, declared: Declaration) -> Array:
    """Return the size of each state's errors, beside its motion."""
    sample = predictor.as_declared(steps, declared).sample(FITTED_STEPS)
    error, excess = predictor.errors(sample, declared.exact())
    return np.linalg.norm(np.where(excess > 0, error, 0.0) / sample.motion_scale, axis=0)


def _best(
    predictor: Predictor, steps: Steps, declared: Declaration, groups: Iterable[Iterable[Declaration]]
) -> Declaration:
    """Take the best of each group in turn, if it explains most of the error. Of equals, the first counts."""
    best, old = declared, _misfits(predictor, steps, declared)
    for group in groups:
        tried = [(candidate, _misfits(predictor, steps, candidate)) for candidate in group]
        least = min((misfits for _, misfits in tried), key=lambda misfits: np.nan_to_num(np.linalg.norm(misfits)))
        candidate, new = next((each for each in tried if (each[1] <= 1.02 * least).all()), tried[0])
        # An unknown force may dominate the whole, and leave the integrator to show in the positions alone.
        mends_one = (new < EXPLAINS * old).any() and (new <= AS_GOOD * old).all()
        if mends_one or np.linalg.norm(new) < EXPLAINS * np.linalg.norm(old):
            best, old = candidate, new
    return best


def _with_fitted_step(predictor: Predictor, steps: Steps, declared: Declaration) -> Declaration:
    """Declare the least-squares dt, with no more digits than the fit needs."""
    sample, fitted = predictor.as_declared(steps, declared).sample(FITTED_STEPS), declared.exact()
    real = (sample.after - sample.before) / sample.motion_scale
    for _ in range(12):
        motion = predictor.motion(sample, fitted) / sample.motion_scale
        if not 1e-3 < (ratio := float(np.sum(motion * real) / np.sum(motion**2))) < 1e3:
            return declared
        fitted = fitted._replace(dt=fitted.dt * ratio)
    enough = AS_GOOD * np.linalg.norm(_misfits(predictor, steps, fitted))
    roundings = [declared._replace(dt=float(f"{fitted.dt:.{digits}g}")) for digits in range(1, 11)]
    return next(
        (each for each in roundings if np.linalg.norm(_misfits(predictor, steps, each)) <= enough), roundings[-1]
    )


def covering(predictor: Predictor, steps: Steps, found: Declaration) -> Declaration:
    """Raise the sensor's error where the errors are noise, and else the disturbance, until no step surprises."""
    seen = predictor.as_declared(steps, found)
    if not (predictor.errors(seen, found)[1] > 0).any():
        return found
    # A residual is the difference of two readings' errors, so the bound on those is between half of it and all.
    (residual, deviation), known = _noise(_residuals(predictor, steps, found), seen), np.array(found.sensor_error)
    ample = found._replace(sensor_error=tuple(np.where(residual / 2 > AS_GOOD * known, residual, known).tolist()))
    least = _lowered(predictor, seen, with_disturbance(predictor, steps, ample), "sensor_error", found.sensor_error)
    bounds = np.array(least.sensor_error)
    for i in np.flatnonzero(bounds > known):
        reach = TAIL if bounds[i] > MARGIN * BOUNDED * deviation[i] else BOUNDED
        bounds[i] = max(bounds[i], rounded_up(reach * deviation[i]))
    return least._replace(sensor_error=tuple(bounds.tolist()))


def _lowered(predictor: Predictor, seen: Steps, ample: Declaration, key: str, least: Sequence[float]) -> Declaration:
    """Lower the bounds `key` toward `least`, to a margin above those under which no step is a surprise."""
    low, high = np.array(least), np.array(getattr(ample, key))

    def declared(bounds: Array) -> Declaration:
        return ample._replace(**{key: tuple(bounds.tolist())})  # type: ignore[arg-type]

    for i in np.flatnonzero(high > low):
        for _ in range(HALVINGS):
            middle = np.where(np.arange(len(low)) == i, (low + high) / 2, high)
            if (predictor.errors(seen, declared(middle))[1] > 0).any():
                low[i] = middle[i]
            else:
                high = middle
        high[i] = rounded_up(MARGIN * high[i])
    return declared(high)


def _noise(residuals: Array, steps: Steps) -> Array:
    """Return each state's largest residual, and its readings' deviation, if the residuals are noise; else zeros."""
    if len(residuals) < 3 * FEWEST_STEPS or not np.isfinite(residuals).all():
        return np.zeros((2, residuals.shape[1]))
    # What a wrong gain or an episode's own constant force explains is no noise.
    episode = np.cumsum(steps.age == 0) - (steps.age[0] == 0)
    lengths, rest = np.bincount(episode), np.column_stack([residuals, steps.action])
    means = np.column_stack([np.bincount(episode, column) for column in rest.T]) / lengths[:, None]
    rest -= np.where((lengths >= FEWEST_STEPS)[episode, None], means[episode], rest.mean(axis=0))
    rest, inputs = np.split(rest, [residuals.shape[1]], axis=1)
    rest = rest - inputs @ np.linalg.lstsq(inputs, rest)[0]
    if (follows := steps.age[2:] >= 2).sum() < FEWEST_STEPS:
        return np.zeros((2, residuals.shape[1]))
    now = rest[2:][follows]
    same, last, earlier = ((now * each[follows]).mean(axis=0) for each in (rest[2:], rest[1:-1], rest[:-2]))
    echo = (last - earlier) / (same - earlier)  # What lasts for longer than a step is in all three.
    noticed = np.sqrt(same) > UNEXPLAINED * np.abs(steps.after).max(axis=0)
    noisy = (ECHO[0] < echo) & (echo < FAINT_ECHO) & noticed
    sizes = np.array([np.abs(rest).max(axis=0), np.sqrt(np.abs(earlier - last))])
    return np.where(noisy & (echo[noisy] < ECHO[1]).any(), sizes, 0.0)


def with_disturbance(predictor: Predictor, steps: Steps, declared: Declaration) -> Declaration:
    """Raise the disturbance, only where that is needed, until no step is a surprise."""
    seen, bound = predictor.as_declared(steps, declared), np.array(declared.disturbance)
    forced = kinematic_rows(predictor.system)[0] < 0
    for rows in (forced, ~forced):  # A velocity's disturbance moves its position too, which then may need none.
        for _ in range(MOST_RAISES if any(declared.sensor_error) else 1):  # Noise hides how much is missing.
            excess = predictor.errors(seen, declared._replace(disturbance=tuple(bound.tolist())))[1].max(axis=0)
            if not len(lacking := np.flatnonzero(rows & (excess > 0) & np.isfinite(excess))):
                break
            bound[lacking] = [rounded_up(MARGIN * (bound[i] + excess[i] / declared.dt)) for i in lacking]
    ample = declared._replace(disturbance=tuple(bound.tolist()))
    return (
        _lowered(predictor, seen, ample, "disturbance", declared.disturbance) if any(declared.sensor_error) else ample
    )


def rounded_up(value: float) -> float:
    """Return the least number of two digits that is no smaller."""
    unit = 10.0 ** (math.floor(math.log10(value)) - 1) if value > 0 else 1.0
    return float(f"{math.ceil(value / unit - 1e-9) * unit:.2g}")
