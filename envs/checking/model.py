"""Compare real steps with the model: how far off it is, and what to declare or mend."""

from typing import Any, NamedTuple

import numpy as np

from safe_shield.core.names import counted, listed, shown
from safe_shield.envs.checking.causes import likely_cause
from safe_shield.envs.checking.declaration import Declaration, Predictor
from safe_shield.envs.checking.diagnosis import MARGIN, covering, diagnose, with_disturbance
from safe_shield.envs.checking.report import Finding
from safe_shield.envs.checking.rollouts import Subject, explore
from safe_shield.envs.checking.steps import Array, Steps
from safe_shield.errors import InputError
from safe_shield.filters import Shield

RERUNS = 5
RARE = 0.05  # An error on fewer than this share of the steps is an event, not a wrong coefficient.
GROSS = 0.5  # An error of this share of a state's own motion is no small disturbance.


class ModelCheck(NamedTuple):
    """How the model fared. `repaired` is the subject with `suggestion` applied."""

    error: Array
    beyond: int
    disturbance: list[float]
    suggestion: dict[str, Any]
    findings: list[Finding]
    repaired: Subject | None = None


def check_model(subject: Subject, steps: Steps, seed: int) -> ModelCheck:
    """Compare `steps`, which `explore` took with `seed`, with the model."""
    system, count, declared = subject.shield.system, len(steps.before), subject.declared
    predictor = Predictor(system, subject.binding())
    seen = predictor.as_declared(steps, declared)
    error, excess = predictor.errors(seen, declared)
    beyond, largest = (excess > 0).any(axis=1), error.max(axis=0)
    if not np.isfinite(largest).all():
        state = steps.before[np.isfinite(error).all(axis=1).argmin()]
        finding = Finding(
            "model",
            f"the real or the predicted step from {shown(system.states, state)} ends in a NaN or an infinity.",
            "Look for a root, a logarithm or a division that is undefined there, or shorten the step.",
            state.tolist(),
        )
        return ModelCheck(largest, int(beyond.sum()), [np.inf] * len(largest), {}, [finding])
    if not beyond.any():
        least = with_disturbance(predictor, steps, declared._replace(disturbance=declared.exact().disturbance))
        # Under noise the least bound is only searched for, and the declared one is known to do.
        enough = np.minimum(least.disturbance, declared.disturbance if any(declared.sensor_error) else np.inf)
        return ModelCheck(largest, 0, enough.tolist(), {}, [])

    row, i = np.unravel_index((excess / seen.motion_scale).argmax(), excess.shape)
    problem = (
        f"{beyond.sum():,} of {count:,} steps ended farther from the prediction than the declared disturbance allows. "
        f"From {shown(system.states, steps.before[row])}, {system.states[i]} was off by {error[row, i]:.3g}."
    )
    found = diagnose(predictor, steps, declared)
    seen = predictor.as_declared(steps, found)
    cause = likely_cause(system, seen, declared.dt) if found.disturbance != declared.disturbance else None
    if cause and _share_of_motion(seen, found, declared).max() > GROSS:
        # A disturbance that covered such a slip would leave the shield nothing to work with.
        bound = list(with_disturbance(predictor, steps, declared).disturbance)
        return ModelCheck(
            largest, int(beyond.sum()), bound, {}, [Finding("model", problem, cause, steps.before[row].tolist())]
        )

    repaired, settled = None, True
    if isinstance(subject.shield, Shield):  # A safe set would have to be solved anew for each rerun.
        repaired, settled = _repair(subject, predictor, found, count, seed)
        found = found if repaired is None else repaired.declared
    suggestion = found.changes_from(declared)
    fix = _advice(suggestion, declared.dt)
    if "disturbance" in suggestion:
        remaining = predictor.errors(seen, found._replace(disturbance=declared.disturbance))[1]
        share = (remaining > 0).any(axis=1).mean()
        fix += _doubt(system.states, _share_of_motion(seen, found, declared), share, settled)
    if not isinstance(subject.shield, Shield) and any(found.sensor_error):
        fix += " A ReachabilityShield takes no sensor_error, so use Shield."
    fix = f"{cause} If that is not it: {fix}" if cause else fix
    finding = Finding("model", problem, fix, steps.before[row].tolist())
    return ModelCheck(largest, int(beyond.sum()), list(found.disturbance), suggestion, [finding], repaired)


def _repair(
    subject: Subject, predictor: Predictor, found: Declaration, count: int, seed: int
) -> tuple[Subject | None, bool]:
    """Return the subject with its bounds raised until they cover its error, and whether a rerun confirmed that.

    A shield with other bounds steers the environment to other states, where the error may be larger.
    """
    try:
        repaired = subject.redeclared(found)
    except InputError:  # The barriers cut an angle.
        return None, True
    for _ in range(RERUNS):
        again = explore(repaired, count, seed).steps
        raised = covering(predictor, again, found)
        if not raised.changes_from(found):
            return repaired, bool(np.isfinite(again.after).all())
        found, repaired = raised, subject.redeclared(raised)
    return repaired, False


def _numbers(values: list[float]) -> str:
    return f"[{', '.join(f'{value:.15g}' for value in values)}]"


def _advice(suggestion: dict[str, Any], dt: float) -> str:
    sentences = []
    if "angles" in suggestion:
        names = ", ".join(f'"{name}"' for name in suggestion["angles"])
        sentences.append(f"Declare angles = [{names}] in the system: {listed(suggestion['angles'])} wraps around.")
    if "delay" in suggestion:
        first = (
            "" if suggestion.get("initial_action") is None else f" and initial_action = {suggestion['initial_action']}"
        )
        sentences.append(
            f"Set delay = {suggestion['delay']}{first} in the wrapper: "
            f"the environment applies each action {counted(suggestion['delay'], 'step')} late."
        )
    elif "initial_action" in suggestion:
        first = suggestion["initial_action"]
        sentences.append(f"Set initial_action = {first} in the wrapper: that acts until the first action arrives.")
    if "integrator" in suggestion:
        sentences.append(f'Set integrator = "{suggestion["integrator"]}" in the system: that is how the steps look.')
    if "substeps" in suggestion:
        step = f"dt = {suggestion['dt']!r} and " if "dt" in suggestion else ""
        sentences.append(
            f"Set {step}substeps = {suggestion['substeps']} in the wrapper: the environment takes that many steps of "
            "its integrator for each action, as with frame skip."
        )
    elif "dt" in suggestion:
        sentences.append(
            f"Set dt = {suggestion['dt']!r}: the environment moves as if that were its step, not {dt:g}. "
            "If the step is right, every rate in the dynamics is off by that factor."
        )
    if "sensor_error" in suggestion:
        sentences.append(
            f"Declare sensor_error = {_numbers(suggestion['sensor_error'])} in the system, or the sensor's own bound "
            "if you know it: each error is undone in the next step, as noise in the readings is."
        )
    if "disturbance" in suggestion:
        lead = "For the error that remains, declare" if sentences else "Correct the dynamics, or declare"
        sentences.append(f"{lead} disturbance = {_numbers(suggestion['disturbance'])} in the system.")
    return " ".join(sentences)


def _share_of_motion(steps: Steps, found: Declaration, declared: Declaration) -> Array:
    """Return the error that the disturbance was raised to cover, as a share of each state's largest motion."""
    added = np.subtract(found.disturbance, declared.disturbance) * found.dt
    return added / MARGIN / np.maximum(np.abs(steps.after - steps.before).max(axis=0), 1e-300)


def _doubt(names: tuple[str, ...], gross: Array, share: float, settled: bool) -> str:
    """Return a sentence on why a disturbance may be the wrong cure, if there is a reason."""
    if share < RARE:
        return " That error is in so few steps that an event is likelier: a clipped state or a contact."
    if gross.max() > GROSS:
        return (
            f" But that is about as much as {names[gross.argmax()]} moves at all, so first check the order of the "
            "states, and the signs and units in its rate."
        )
    return "" if settled else " The error kept growing as the bound was raised, so run the check again afterwards."
