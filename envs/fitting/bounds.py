"""Test a fitted model on steps that it was not fitted to, and bound its error."""

from typing import Any, NamedTuple

import numpy as np

from safe_shield.envs.checking.declaration import Declaration, Predictor
from safe_shield.envs.checking.diagnosis import covering
from safe_shield.envs.checking.report import Finding
from safe_shield.envs.checking.steps import Steps
from safe_shield.envs.fitting.clipping import Mask, away_from_walls
from safe_shield.envs.fitting.result import Fit
from safe_shield.model import System

POOR = 0.2  # An error of this share of a state's motion is no small disturbance.
NO_MODEL = "Use LookaheadShield, which needs no formulas"


class Found(NamedTuple):
    """A model without bounds on its error, the timing under which it fits, and what is to be said of it."""

    system: System
    dynamics: list[str]
    parameters: dict[str, float]
    delay: int
    substeps: int
    findings: list[Finding]
    notes: list[str]


def bounded(
    found: Found, given: System | None, steps: Steps, usable: Mask, held_out: Mask, dt: float, notes: list[str]
) -> Fit:
    """Bound the error on the steps that are held out, and raise the bounds if any other step is still beyond them."""
    system, findings = found.system, list(found.findings)
    # A bound that was declared may cover what these steps never met, so it is not lowered.
    stated = system.replace(disturbance=given.disturbance, sensor_error=given.sensor_error) if given else system
    known = Declaration.of(stated, dt, substeps=found.substeps)
    if system.is_symbolic and not any(rate.has(*system.input_symbols) for rate in system.dynamics.rates):
        fix = f"{NO_MODEL}; or see that the inputs vary, and that the states are read rightly."
        findings = findings or [Finding("model", "no affine model fits: no term follows any input's effect.", fix)]
        errors = np.abs(steps.after - steps.before - dt * system.rate(steps.before, steps.action))
        bounds = known._replace(disturbance=tuple((errors[usable].max(axis=0) / dt).tolist()))
    else:
        predictor, errors = Predictor.without_limits(system, dt), np.zeros_like(steps.before)
        errors[usable] = predictor.errors(predictor.as_declared(steps.kept(usable), known), known.exact())[0]
        usable, walls = away_from_walls(steps, system.states, usable, errors)
        notes, held_out = [*notes, *walls], held_out if (usable & held_out).any() else usable
        bounds = covering(predictor, steps.kept(usable), covering(predictor, steps.kept(usable & held_out), known))
    every, errors = steps.kept(usable), errors[usable & held_out]
    unforeseen = np.maximum(errors - 2 * np.array(bounds.sensor_error) - dt * stated.disturbance, 0)
    shares = np.nan_to_num(np.sqrt(np.mean(unforeseen**2, axis=0)) / every.motion_scale, nan=np.inf)
    if shares.max() > POOR and not findings:
        lead, cure = (
            ("no affine model fits", "offer terms") if given is None else ("the formulas do not fit", "mend them")
        )
        problem = (
            f"{lead}: {min(shares.max(), 1):.0%} of the motion of {system.states[shares.argmax()]} is unexplained."
        )
        findings.append(Finding("model", problem, f"{NO_MODEL}; or look for a state that is missing, and {cure}."))
    options: dict[str, Any] = {"dt": dt} | ({"delay": found.delay} if found.delay else {})
    return Fit(
        system=bounds.applied_to(system),
        dynamics=found.dynamics,
        parameters=found.parameters,
        options=options | ({"substeps": found.substeps} if found.substeps > 1 else {}),
        findings=findings,
        notes=notes + found.notes * all(finding.kind != "model" for finding in findings),
        steps=len(every.before) - len(errors),
        held_out=len(errors),
        error=errors.max(axis=0).tolist(),
        low=every.before.min(axis=0).tolist(),
        high=every.before.max(axis=0).tolist(),
    )
