"""Estimate the unknown parameters of given formulas."""

import numbers
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import scipy.optimize

from safe_shield.core.arrays import by_name
from safe_shield.core.names import listed
from safe_shield.envs.checking.report import Finding
from safe_shield.envs.checking.steps import Array, Steps
from safe_shield.errors import InputError
from safe_shield.model import System
from safe_shield.model.structure import kinematic_rows
from safe_shield.model.system import as_list

FLOW_STEPS = 8  # Of Runge–Kutta's rule, in place of the exact flow.
VAGUE = 0.1  # A parameter whose standard error is more than this share of it is not determined.
BLIND = 1e-6  # Nor is a combination that moves the prediction by less than this share of what the best one does.
HUGE = 1e6  # In place of an error that is not finite, in units of a state's motion.


def with_parameters(system: System, values: Mapping[str, float]) -> System:
    """Return `system` with other values for some parameters."""
    assert system._written is not None
    dynamics, parameters = system._written
    kept = {name: getattr(system, name) for name in ("input_low", "input_high", "integrator", "angles")}
    return type(system)(system.states, system.inputs, dynamics, parameters=parameters | dict(values), **kept)


class Estimate(NamedTuple):
    """The values under one timing, the logarithm of the error that they leave, and the error's slopes by them."""

    values: Array
    score: float
    exact: bool
    slopes: Array
    residuals: Array


class Estimator:
    """Fits the parameters `unknown` of a system. They become states that never change, so it is compiled once."""

    def __init__(self, system: System, unknown: Sequence[str] | str) -> None:
        if not all(isinstance(name, str) for name in as_list(unknown)):
            raise InputError("unknown: give the names of parameters.")
        self.names, self._system = list(dict.fromkeys(as_list(unknown))), system
        self.guess, self._open, self._kinematics = np.empty(0), system, kinematic_rows(system)
        if not self.names:
            return
        if system._written is None or not system._written[1]:
            raise InputError("unknown: the system has no parameters. Write its dynamics as formulas that name them.")
        dynamics, parameters = system._written
        self.names = list(by_name(dict.fromkeys(self.names), list(parameters), "unknown"))
        for name in self.names:
            if not (isinstance(parameters[name], numbers.Real) or system.names_with_inputs[name].is_number):
                raise InputError(f"unknown: {name} is a formula of the state or the inputs. Name the numbers in it.")
        self.guess = np.array([float(system.names[name]) for name in self.names])
        rest = {name: value for name, value in parameters.items() if name not in self.names}
        self._open = System(
            [*system.states, *self.names], system.inputs, [*dynamics, *[0] * len(self.names)], parameters=rest
        )

    @property
    def _units(self) -> Array:
        """The size of each parameter, as a share of which it is searched for."""
        return np.where(self.guess != 0, np.abs(self.guess), 1.0)

    def estimate(self, steps: Steps, dt: float, integrator: str, substeps: int) -> Estimate:
        """Return the values that predict the steps best. A few that are far off count for little."""
        scale, units = steps.motion_scale, self._units

        def errors(shares: Array) -> Array:
            misses = (self._predicted(steps, shares * units, dt, integrator, substeps) - steps.after) / scale
            return np.nan_to_num(misses, nan=HUGE).clip(-HUGE, HUGE).ravel()

        shares, slopes = self.guess / units, np.empty((steps.before.size, 0))
        for loss in ("linear", "cauchy", "cauchy") if self.names else ():
            usual = max(float(np.quantile(np.abs(errors(shares)), 0.75)), 1e-9)
            found = scipy.optimize.least_squares(errors, shares, "3-point", loss=loss, f_scale=usual, gtol=1e-14)
            shares, slopes = found.x, found.jac
        left = errors(shares).reshape(steps.before.shape)
        floor = np.finfo(steps.precision).eps * np.abs(steps.after).max(axis=0) / scale + 1e-6
        sizes = np.maximum(np.quantile(np.abs(left), 0.75, axis=0), floor)
        return Estimate(shares * units, float(np.log(sizes).sum()), bool((sizes <= floor).all()), slopes, left)

    def _predicted(self, steps: Steps, values: Array, dt: float, integrator: str, substeps: int) -> Array:
        n, (source, order) = len(self._system.states), self._kinematics
        known, x = np.tile(values, (len(steps.before), 1)), steps.before

        def rate(states: Array) -> Array:
            return self._open.rate(np.hstack([states, known]), steps.action)[:, :n]

        count = FLOW_STEPS if integrator == "rk4" else substeps
        for _ in range(count):
            h, mean = dt / count, rate(x)
            if integrator == "rk4":
                third = rate(x + h / 2 * (second := rate(x + h / 2 * mean)))
                mean = (mean + 2 * (second + third) + rate(x + h * third)) / 6
            for i in order[source[order] >= 0] if integrator == "semi-implicit" else ():
                mean[:, i] += h * mean[:, source[i]]
            x = x + h * mean
        return x

    def judged(self, estimate: Estimate) -> tuple[dict[str, float], list[Finding]]:
        """Return the values, with the digits that the data bear out; and a finding for those that they leave open."""
        if not self.names:
            return {}, []
        _, strengths, directions = np.linalg.svd(estimate.slopes, full_matrices=False)
        seen = strengths > max(BLIND * strengths.max(), 1e-9)
        noise = max(float(np.sqrt(np.mean(estimate.residuals**2))), 1e-9)
        spread = noise * np.linalg.norm(directions[seen] / strengths[seen, None], axis=0) * self._units
        blind = (np.abs(directions[~seen]) > 0.01).any(axis=0)
        vague = ~blind & (spread > VAGUE * np.maximum(np.abs(estimate.values), np.abs(self.guess)))
        values = {
            name: round(value, max(int(np.ceil(-np.log10(max(error / 3, 1e-7 * abs(value), 1e-300)))), 0))
            for name, value, error in zip(self.names, estimate.values.tolist(), spread.tolist(), strict=True)
        }
        findings = []
        if blind.any():
            names = [name for name, each in zip(self.names, blind, strict=True) if each]
            cause = "other values fit exactly as well" if len(names) > 1 else "it has no effect on these steps"
            fix = (
                "Take one of them as known." if len(names) > 1 else "Record steps in which it has, or take it as known."
            )
            findings.append(Finding("data", f"the data cannot determine {listed(names)}: {cause}.", fix))
        for k in np.flatnonzero(vague):
            problem = f"the data cannot determine {self.names[k]}: it is {estimate.values[k]:.3g} ± {spread[k]:.2g}."
            findings.append(Finding("data", problem, "Record more steps, over a wider range, or take it as known."))
        return values, findings
