"""Compare real steps with the model: how far off it is, what explains that, and what bound would cover it."""

import math
from typing import Any, NamedTuple

import numpy as np
import sympy

from safe_shield.envs.checking.causes import likely_cause, motion_scale
from safe_shield.envs.checking.report import Finding, show_state
from safe_shield.envs.checking.rollouts import Array, Steps, Subject, explore
from safe_shield.filters import Shield
from safe_shield.filters.qp.bound import Binding, BoundShield
from safe_shield.filters.qp.kernel.observe import UNEXPLAINED
from safe_shield.filters.reachability.shield import unrestricted
from safe_shield.model.structure import kinematic_rows
from safe_shield.model.system import INTEGRATORS

MARGIN = 1.25  # A sample misses the worst case, so a suggested bound is this much above what was seen.
EXPLAINS = 0.3  # Another integrator or dt is suggested if it leaves at most this share of the error.
AS_GOOD = 1.1  # Two fits whose errors are within this factor cannot be told apart.
FITTED_STEPS = 200
RERUNS = 5
RARE = 0.05  # An error on fewer than this share of the steps is an event, not a wrong coefficient.
GROSS = 0.5  # An error of this share of a state's own motion is no small disturbance.


class Predictor:
    """The shield's own prediction of recorded steps, under any integrator and disturbance."""

    def __init__(self, subject: Subject, steps: Steps, integrator: str, disturbance: Array) -> None:
        system: Any = subject.shield.system.replace(integrator=integrator, disturbance=disturbance)
        # A barrier that can never bind leaves each recorded action as it is. Its slope only has to meet the inputs.
        distant = sympy.Add(10**60, *(state / math.sqrt(i + 2) for i, state in enumerate(system.state_symbols)))
        is_qp = isinstance(subject.shield, Shield)
        idle: Any = Shield(system, [distant], relative_degree=1) if is_qp else unrestricted(system, subject.dt)
        binding = subject.binding()._replace(shield=idle, step_check=False, table=None)
        self._steps, self._bound = steps, _loaded(binding, steps)

    def motion(self, dt: float) -> Array:
        """Return the predicted change of the state in each step."""
        self._bound.request.dt = dt
        self._bound.run()
        return self._bound.request.predicted - self._steps.before

    def errors(self, dt: float) -> tuple[Array, Array]:
        """Return each step's error, and its excess over what the wrapper accepts without a warning."""
        before, after = self._steps.before, self._steps.after
        error = np.nan_to_num(np.abs(after - before - self.motion(dt)), nan=np.inf, posinf=np.inf)
        accepted = self._bound.request.allowance + UNEXPLAINED * (np.abs(before) + np.abs(after))
        return error, error - np.nan_to_num(accepted, posinf=0.0)


def _loaded(binding: Binding, steps: Steps) -> BoundShield:
    bound = BoundShield(binding, len(steps.before))
    bound.allow_for(state_precision(steps))
    bound.request.state[...], bound.request.nominal[...] = steps.before, steps.action
    return bound


def state_precision(steps: Steps) -> type:
    """Return the type in which the environment seems to keep its state."""
    return np.float32 if (steps.after == steps.after.astype(np.float32)).all() else np.float64


class ModelCheck(NamedTuple):
    """How the model fared. `repaired` is the subject with `suggestion` applied."""

    error: Array
    beyond: int
    disturbance: Array
    suggestion: dict[str, Any]
    findings: list[Finding]
    repaired: Subject | None = None


def check_model(subject: Subject, steps: Steps, seed: int) -> ModelCheck:
    """Compare `steps`, which `explore` took with `seed`, with the model."""
    system, count = subject.shield.system, len(steps.before)
    error, excess = Predictor(subject, steps, system.integrator, system.disturbance).errors(subject.dt)
    beyond, largest = (excess > 0).any(axis=1), error.max(axis=0)
    if not np.isfinite(largest).all():
        state = steps.before[np.isfinite(error).all(axis=1).argmin()]
        finding = Finding(
            "model",
            f"the real or the predicted step from {show_state(system.states, state)} ends in a NaN or an infinity.",
            "Look for a root, a logarithm or a division that is undefined there, or shorten the step.",
            state.tolist(),
        )
        return ModelCheck(largest, int(beyond.sum()), np.full(len(largest), np.inf), {}, [finding])
    if not beyond.any():
        return ModelCheck(largest, 0, _covering_bound(subject, steps, system.integrator, subject.dt), {}, [])

    relative = excess / motion_scale(steps)
    row, i = np.unravel_index(relative.argmax(), relative.shape)
    problem = (
        f"{beyond.sum():,} of {count:,} steps ended farther from the prediction than the declared disturbance allows. "
        f"From {show_state(system.states, steps.before[row])}, {system.states[i]} was off by {error[row, i]:.3g}."
    )
    integrator, dt = _best_timing(subject, steps)
    bound = _covering_bound(subject, steps, integrator, dt, system.disturbance)
    cause = likely_cause(system, steps, subject.dt) if (bound != system.disturbance).any() else None
    if cause and _share_of_motion(steps, (bound - system.disturbance) * dt).max() > GROSS:
        # A disturbance that covered such a slip would leave the shield nothing to work with.
        bound = _covering_bound(subject, steps, system.integrator, subject.dt, system.disturbance)
        finding = Finding("model", problem, cause, steps.before[row].tolist())
        return ModelCheck(largest, int(beyond.sum()), bound, {}, [finding])

    repaired, settled = None, True
    if isinstance(subject.shield, Shield):  # A safe set would have to be solved anew for each rerun.
        repaired, settled = _repair(subject, integrator, dt, bound, count, seed)
        bound = repaired.shield.system.disturbance
    now = {"integrator": system.integrator, "dt": subject.dt, "disturbance": system.disturbance.tolist()}
    then = {"integrator": integrator, "dt": dt, "disturbance": bound.tolist()}
    suggestion = {key: value for key, value in then.items() if value != now[key]}
    fix = _advice(suggestion, subject.dt)
    if "disturbance" in suggestion:
        fix += _doubt(system.states, steps, (bound - system.disturbance) * dt, beyond.mean(), settled)
    finding = Finding(
        "model", problem, f"{cause} If that is not it: {fix}" if cause else fix, steps.before[row].tolist()
    )
    return ModelCheck(largest, int(beyond.sum()), bound, suggestion, [finding], repaired)


def _covering_bound(subject: Subject, steps: Steps, integrator: str, dt: float, start: Array | None = None) -> Array:
    """Return a disturbance under which no step is a surprise, raising `start` only where that is needed."""
    system = subject.shield.system
    bound = np.zeros(len(system.states)) if start is None else start.copy()
    forced = kinematic_rows(system)[0] < 0
    for rows in (forced, ~forced):  # A velocity's disturbance moves its position too, which then may need none.
        excess = Predictor(subject, steps, integrator, bound).errors(dt)[1].max(axis=0)
        for i in np.flatnonzero(rows & (excess > 0) & np.isfinite(excess)):
            bound[i] = _rounded_up(MARGIN * (bound[i] + excess[i] / dt))
    return bound


def _rounded_up(value: float) -> float:
    unit = 10.0 ** (math.floor(math.log10(value)) - 1)
    return float(f"{math.ceil(value / unit) * unit:.2g}")


def _best_timing(subject: Subject, steps: Steps) -> tuple[str, float]:
    """Return the integrator and dt that explain the steps, changing as little as possible."""
    system = subject.shield.system
    sample = steps.select(slice(None, None, len(steps.before) // FITTED_STEPS + 1))
    real, scale, none = sample.after - sample.before, motion_scale(sample), np.zeros(len(system.states))
    names = sorted(INTEGRATORS, key=lambda name: name != system.integrator)  # On a tie the declared one wins.
    predictors = {name: Predictor(subject, sample, name, none) for name in names}

    def misfits(timing: tuple[str, float]) -> Array:
        error, excess = predictors[timing[0]].errors(timing[1])
        return np.linalg.norm(np.where(excess > 0, error, 0.0) / scale, axis=0)

    def misfit(timing: tuple[str, float]) -> float:
        return float(np.linalg.norm(misfits(timing)))

    def fitted(name: str) -> float:
        """Return the least-squares dt, with no more digits than the fit needs."""
        dt = subject.dt
        for _ in range(12):
            motion = predictors[name].motion(dt) / scale
            ratio = np.sum(motion * real / scale) / np.sum(motion**2)
            if not 1e-3 < ratio < 1e3:
                return subject.dt
            dt *= float(ratio)
        enough = AS_GOOD * misfit((name, dt))
        roundings = (float(f"{dt:.{digits}g}") for digits in range(1, 10))
        return next((short for short in roundings if misfit((name, short)) <= enough), dt)

    best, refitted = (system.integrator, subject.dt), [(name, fitted(name)) for name in names]
    for candidates in ([(name, subject.dt) for name in names], refitted[:1], refitted):
        candidate = min(candidates, key=misfit)
        new, old = misfits(candidate), misfits(best)
        # An unknown force may dominate the whole, and leave the integrator to show in the positions alone.
        mends_one = (new < EXPLAINS * old).any() and (new <= AS_GOOD * old).all()
        if mends_one or misfit(candidate) < EXPLAINS * misfit(best):
            best = candidate
    return best


def _repair(subject: Subject, integrator: str, dt: float, bound: Array, count: int, seed: int) -> tuple[Subject, bool]:
    """Return the subject with `bound` raised until it covers its error, and whether a rerun confirmed that.

    A shield with another bound steers the environment to other states, where the error may be larger.
    """
    for _ in range(RERUNS):
        repaired = subject.remodelled(integrator, dt, bound)
        again = explore(repaired, count, seed).steps
        raised = _covering_bound(subject, again, integrator, dt, bound)
        if (raised == bound).all():
            return repaired, bool(np.isfinite(again.after).all())
        bound = raised
    return subject.remodelled(integrator, dt, bound), False


def _advice(suggestion: dict[str, Any], dt: float) -> str:
    sentences = []
    if "integrator" in suggestion:
        sentences.append(f'Set integrator = "{suggestion["integrator"]}" in the system: that is how the steps look.')
    if "dt" in suggestion:
        sentences.append(
            f"Set dt = {suggestion['dt']!r}: the environment moves as if that were its step, not {dt:g}. "
            "If the step is right, every rate in the dynamics is off by that factor."
        )
    if "disturbance" in suggestion:
        numbers = ", ".join(f"{value:.15g}" for value in suggestion["disturbance"])
        lead = "For the error that remains, declare" if sentences else "Correct the dynamics, or declare"
        sentences.append(f"{lead} disturbance = [{numbers}] in the system.")
    return " ".join(sentences)


def _share_of_motion(steps: Steps, added: Array) -> Array:
    """Return the error that a bound was raised to cover, as a share of each state's largest motion in a step."""
    return added / MARGIN / np.maximum(np.abs(steps.after - steps.before).max(axis=0), 1e-300)


def _doubt(names: tuple[str, ...], steps: Steps, added: Array, share: float, settled: bool) -> str:
    """Return a sentence on why a disturbance may be the wrong cure, if there is a reason."""
    gross = _share_of_motion(steps, added)
    if share < RARE:
        return " So few steps are off that an event is likelier: a clipped state, a wrapped angle or a contact."
    if gross.max() > GROSS:
        return (
            f" But that is about as much as {names[gross.argmax()]} moves at all, so first check the order of the "
            "states, and the signs and units in its rate."
        )
    return "" if settled else " The error kept growing as the bound was raised, so run the check again afterwards."
