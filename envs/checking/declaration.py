"""All that a user declares of a plant beside its dynamics, and the shield's own prediction of steps under that."""

import math
from typing import TYPE_CHECKING, Any, NamedTuple

import gymnasium as gym
import numpy as np
import sympy

from safe_shield.envs.checking.steps import Array, Steps
from safe_shield.filters import ModelShield, Shield
from safe_shield.filters.qp.binding import Binding, initial_input
from safe_shield.filters.qp.bound import BoundShield
from safe_shield.filters.qp.kernel.records import UNEXPLAINED
from safe_shield.filters.qp.problem import Actuator
from safe_shield.filters.reachability.shield import unrestricted
from safe_shield.model import ControlAffineSystem, System

if TYPE_CHECKING:
    from collections.abc import Hashable

OF_THE_SYSTEM = ("integrator", "angles", "sensor_error", "disturbance")


class Declaration(NamedTuple):
    """The arguments of these names: the first four of the system, and the rest of the wrapper."""

    integrator: str
    angles: tuple[str, ...]
    sensor_error: tuple[float, ...]
    disturbance: tuple[float, ...]
    dt: float
    substeps: int = 1
    delay: int = 0
    initial_action: Any = None

    @classmethod
    def of(cls, system: System, dt: float, **timing: Any) -> "Declaration":
        """Return what a system and a wrapper's options declare."""
        error, disturbance = (tuple(each.tolist()) for each in (system.sensor_error, system.disturbance))
        return cls(system.integrator, system.angles, error, disturbance, dt, **timing)

    def applied_to(self, system: Any) -> Any:
        """Return `system` with its part of this declared."""
        return system.replace(**{name: getattr(self, name) for name in OF_THE_SYSTEM})

    def exact(self) -> "Declaration":
        """Return the same with no room for any error."""
        none = (0.0,) * len(self.disturbance)
        return self._replace(sensor_error=none, disturbance=none)

    def changes_from(self, old: "Declaration") -> dict[str, Any]:
        """Return the arguments that differ from `old`, as a config would hold them."""
        return {
            name: list(value) if isinstance(value, tuple) else value
            for name, value, before in zip(self._fields, self, old, strict=True)
            if not np.array_equal(np.asarray(value), np.asarray(before))
        }


class Predictor:
    """Predicts recorded steps as a wrapper would, under any declaration."""

    def __init__(self, system: System, binding: Binding) -> None:
        self.system, self._binding = system, binding
        self._idle: dict[Hashable, ModelShield] = {}

    @classmethod
    def without_limits(cls, system: System, dt: float, space: Any = None, table: Array | None = None) -> "Predictor":
        """Return the predictor for steps that no wrapper of ours took."""
        most = np.full(len(system.inputs), np.inf)
        space, idle = gym.spaces.Box(-most, most, dtype=np.float64) if space is None else space, idle_shield(system, dt)
        return cls(system, Binding(idle, Actuator(-most, most), dt, False, False, space, table))  # type: ignore[arg-type]

    @property
    def table(self) -> Array | None:
        """The input of each discrete action."""
        return self._binding.table

    @property
    def space(self) -> Any:
        """The action space."""
        return self._binding.space

    def as_declared(self, steps: Steps, declared: Declaration) -> Steps:
        """Return the steps with the input that acts in each, and with no jump where an angle wraps around."""
        if self.system.angles:
            steps = steps._replace(before=self._binding.shield.problem.brought_round(steps.before))
        steps = steps.unwrapped(np.isin(self.system.states, declared.angles))
        if not declared.delay:
            return steps
        return steps.delayed(declared.delay, initial_input(self.space, self.table, declared.initial_action))

    def motion(self, steps: Steps, declared: Declaration) -> Array:
        """Return the predicted change of the state in each of the steps that `as_declared` gave."""
        return self._predict(steps, declared)[0] - steps.before

    def errors(self, steps: Steps, declared: Declaration) -> tuple[Array, Array]:
        """Return the error of each of those steps, and its excess over what a wrapper accepts without a warning."""
        predicted, allowance = self._predict(steps, declared)
        error = np.nan_to_num(np.abs(steps.after - predicted), nan=np.inf, posinf=np.inf)
        accepted = allowance + declared.sensor_error + UNEXPLAINED * (np.abs(steps.before) + np.abs(steps.after))
        return error, error - np.nan_to_num(accepted, posinf=0.0)

    def _predict(self, steps: Steps, declared: Declaration) -> tuple[Array, Array]:
        if not any(declared.sensor_error):
            bound = self._bound(steps, declared, len(steps.before))
            bound.request.state[...], bound.request.nominal[...] = steps.before, steps.action
            bound.run()
            return bound.request.predicted, bound.request.allowance
        bound, (predicted, allowance) = self._bound(steps, declared, 1), np.empty((2, *steps.before.shape))
        for row, age in enumerate(steps.age.tolist()):  # In turn, since each step narrows down the next one's start.
            if age == 0:
                bound.restart(steps.before[row], 0)
            bound.request.state[0], bound.request.nominal[0] = steps.before[row], steps.action[row]
            bound.run()
            predicted[row], allowance[row] = bound.request.predicted[0], bound.request.allowance[0]
            bound.log.next_state[0] = steps.after[row]
            bound.compare()
        return predicted, allowance

    def _bound(self, steps: Steps, declared: Declaration, count: int) -> BoundShield:
        key = declared.integrator, declared.sensor_error, declared.disturbance
        if key not in self._idle:
            self._idle[key] = idle_shield(declared.applied_to(self.system), declared.dt)
        low, high = self._binding.actuator[:2]
        actuator = self._binding.actuator._replace(
            low=np.minimum(low, 0), high=np.maximum(high, 0), substeps=declared.substeps, pending=()
        )
        idle: Any = self._idle[key]
        changes = {"dt": declared.dt, "step_check": False, "escape_deadlock": False, "table": None}
        bound = BoundShield(self._binding._replace(shield=idle, actuator=actuator, **changes), count)  # type: ignore[arg-type]
        bound.allow_for(steps.precision)
        return bound


def idle_shield(system: System, dt: float) -> ModelShield:
    """Return a shield that leaves every action as it is, and only predicts its step."""
    system = system.replace(angles=())
    if not isinstance(system, ControlAffineSystem):
        return unrestricted(system, dt)
    # This barrier can never bind. Its slope only has to meet the inputs.
    distant = sympy.Add(10**60, *(state / math.sqrt(i + 2) for i, state in enumerate(system.state_symbols)))
    return Shield(system, [distant], relative_degree=1)
