"""`Shield` at work on N environments: the kernel filters their actions, and compares their steps with the model."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray

from safe_shield.core.arrays import require_bool
from safe_shield.errors import InputError
from safe_shield.filters.actions import DISCRETE, table_advice
from safe_shield.filters.protocol import BoundFilter, Plant, Rows
from safe_shield.filters.qp.escape import Escape
from safe_shield.filters.qp.hindrance import describe
from safe_shield.filters.qp.kernel.records import STABILITY_RELAXED, STATUSES, Log, Request
from safe_shield.filters.qp.ledger import KernelLedger, named
from safe_shield.filters.qp.methods import RELAXED
from safe_shield.filters.qp.problem import SINGLE_RESOLUTION, Actuator
from safe_shield.filters.qp.runner import KernelRunner
from safe_shield.filters.qp.workspace import new_request
from safe_shield.filters.result import KERNEL_FIELDS
from safe_shield.model import System
from safe_shield.model.system import check_limits
from safe_shield.native.structs import allocate, layout

if TYPE_CHECKING:
    from safe_shield.filters import ModelShield
    from safe_shield.filters.qp.shield import Shield


class Binding(NamedTuple):
    """A shield with the checked options of one wrapper."""

    shield: "Shield"
    actuator: Actuator
    dt: float
    step_check: bool
    escape_deadlock: bool
    space: gym.Space[Any]
    table: NDArray[np.float64] | None


def read_binding(shield: "Shield", plant: Plant, step_check: bool, escape_deadlock: bool) -> Binding:
    """Check that `shield` fits the environments."""
    actuator = actuator_of(shield.system, plant)
    if plant.dt is None:
        raise InputError("the environment has no attribute dt. Pass dt=..., the time for which it holds an action.")
    checked = require_bool(step_check, "step_check") and shield.method == RELAXED
    if require_bool(escape_deadlock, "escape_deadlock") and not checked:
        raise InputError('escape_deadlock is only safe with the held-step check. Use step_check and method="relaxed".')
    if plant.table is not None and (escape_deadlock or not checked):
        raise InputError(
            'discrete actions are chosen by the held-step check, and have no detours. Use step_check, method="relaxed" '
            "and no escape_deadlock."
        )
    return Binding(shield, actuator, plant.dt, checked, bool(escape_deadlock), plant.action_space, plant.table)


def actuator_of(system: System, plant: Plant) -> Actuator:
    """Return the limits that both the model and the action space allow, each exact in the space's precision."""
    space = plant.action_space
    if isinstance(space, DISCRETE):
        if plant.table is None:
            raise InputError(
                f"the action space is {space}, and the model has continuous actions, so a table must connect them. "
                f"{table_advice(space, system.inputs)} In a config, it goes under [wrapper]."
            )
        if (beyond := ((plant.table < system.input_low) | (plant.table > system.input_high)).any(axis=1)).any():
            raise InputError(
                f"actions[{beyond.argmax()}] is {plant.table[beyond.argmax()].tolist()}, beyond the system's input "
                "limits. Widen them, or leave them out."
            )
        return Actuator(plant.table.min(axis=0), plant.table.max(axis=0), False, plant.rounded_states)
    if not (isinstance(space, gym.spaces.Box) and space.dtype in (np.float32, np.float64)):
        raise InputError(
            f"the action space is {space}, but the shield needs continuous actions, in a Box of float32 or float64; or "
            "a Discrete, MultiDiscrete or MultiBinary space with a table `actions`."
        )
    if space.low.size != len(system.inputs):
        raise InputError(
            f"the action space has shape {space.shape}, but the system's inputs are {', '.join(system.inputs)}. "
            "Declare one input for each entry of the action."
        )
    limits = []
    for side, own, theirs in ((1, system.input_low, space.low), (-1, system.input_high, space.high)):
        exact = side * np.maximum(side * own, side * theirs.ravel())
        with np.errstate(over="ignore"):
            near = exact.astype(space.dtype)
        inward = np.nextafter(near, near.dtype.type(side * np.inf))
        limits.append(np.where(side * near < side * exact, inward, near).astype(np.float64))
    check_limits(limits[0], limits[1], system.inputs, "the action space and the system's input limits")
    return Actuator(limits[0], limits[1], space.dtype == np.float32, plant.rounded_states)


class ShieldJudge(BoundFilter):
    """Judges states by a shield's barriers, and filters nothing."""

    def __init__(self, shield: "ModelShield") -> None:
        self.shield = shield

    def barriers(self, states: NDArray[Any], rows: Rows) -> NDArray[np.float64]:
        return self.shield._engine.barriers(states)

    def begin(self, states: NDArray[Any], rows: Rows) -> Any:
        return self.shield.margin(states) >= 0


class BoundShield(BoundFilter):
    """Fill `request.state` and `request.nominal`, call `run`, step, fill `log.next_state`, and call `compare`.

    That fills in the log, and returns whether some step strayed from the model.
    Both calls leave out the rows that `request.skipped` marks. The protocol's methods do the same on copies.
    """

    ledger_type: type = KernelLedger
    request: Request
    log: Log
    safe_codes: int
    compare: Callable[[], int]

    def __init__(self, binding: Binding, count: int) -> None:
        self._count = count
        self._compile(binding)
        model = self.runner.work.model
        self.request = new_request(model, count, supervised=True, dt=binding.dt, step_check=binding.step_check)
        shapes = {
            "next_state": (count, model.n),
            "status_counts": (count, len(STATUSES)),
            "cbf_counts": (count, model.barriers),
        }
        self.log = allocate(Log, dict.fromkeys(layout(Log), count) | shapes)
        self.decided = {name: getattr(self.request, name) for name in KERNEL_FIELDS}
        self.observed = {name: getattr(self.log, name) for name in ("violation", "equilibrium", "model_error")}
        self.safe_codes = STABILITY_RELAXED + 1 if binding.step_check else 0  # The statuses below this are safe.
        self._escape = Escape(binding, count) if binding.escape_deadlock else None
        self._link()
        self.clear(slice(None))

    def _compile(self, binding: Binding) -> None:
        problem = binding.shield.problem
        model = problem.model(binding.actuator)
        problem.add_step_functions(model)
        self.binding, self.runner = binding, KernelRunner(problem, model)

    def _link(self) -> None:
        self._work_address, self._request_address = self.runner.work.address, self.request.address
        addresses = self._work_address, self._request_address, self.log.address
        self.compare = functools.partial(self.binding.shield.problem.kernel.entry("observe_states", 3), *addresses)

    def __reduce__(self) -> tuple[Any, ...]:
        """Build the compiled parts anew, and carry the episodes over."""
        tallies = {name: getattr(self.log, name) for name in layout(Log)}
        return type(self), (self.binding, self._count), (tallies, self.runner.work.model.state_resolution, self._escape)

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        tallies, self.runner.work.model.state_resolution, self._escape = state
        for name, values in tallies.items():
            getattr(self.log, name)[...] = values

    def refit(self, plant: Plant) -> None:
        old, resolution = self.binding, self.runner.work.model.state_resolution
        self._compile(self._rebound(plant))
        self.request.dt, self.runner.work.model.state_resolution = self.binding.dt, resolution
        self._escape = Escape(self.binding, self._count) if old.escape_deadlock else None
        self._link()

    def _rebound(self, plant: Plant) -> Binding:
        return read_binding(self.binding.shield, plant, self.binding.step_check, self.binding.escape_deadlock)

    def clear(self, rows: Any) -> None:
        """Forget the episodes of `rows`, an index or a mask."""
        for name in layout(Log):
            getattr(self.log, name)[rows] = 0
        self.log.min_barrier[rows] = np.inf
        if self._escape is not None:
            self._escape.begin(rows)

    def allow_for(self, state_dtype: Any) -> None:
        """Give a float32 state a margin for its rounding, from now on."""
        if state_dtype == np.float32:
            self.runner.work.model.state_resolution = SINGLE_RESOLUTION

    def run(self) -> int:
        """Fill in the request's results. Return whether some row is infeasible or hindered."""
        if self._escape is not None:
            self._escape.steer(self.request, self.log)
        return self.runner.run(self.request, self._request_address)

    def barriers(self, states: NDArray[Any], rows: Rows) -> NDArray[np.float64]:
        return self.binding.shield._engine.barriers(states)

    def begin(self, states: NDArray[Any], rows: Rows) -> Any:
        self.allow_for(states.dtype)
        self.clear(rows)
        return self.binding.shield.margin(states) >= 0

    def select(self, rows: Rows) -> None:
        """Have the kernel skip all other rows."""
        self.request.skipped[...] = True
        self.request.skipped[rows] = False

    def load(self, states: NDArray[Any], nominals: NDArray[Any], rows: Rows) -> None:
        """Fill in the request for these rows alone."""
        self.select(rows)
        self.request.state[rows] = states
        self.request.nominal[rows] = nominals.reshape(len(rows), self.request.nominal.shape[1])

    def filter(self, states: NDArray[Any], nominals: NDArray[Any], rows: Rows) -> dict[str, Any]:
        self.load(states, nominals, rows)
        self.run()
        fields = self.decided | {"safe": self.request.status < self.safe_codes}
        return named({name: column[rows] for name, column in fields.items()})

    def observe(self, next_states: NDArray[Any], rows: Rows) -> dict[str, Any]:
        self.select(rows)
        self.log.next_state[rows] = next_states
        self.compare()
        return named({name: column[rows] for name, column in self.observed.items()})

    def explain_infeasible(self, state: NDArray[Any], row: int) -> tuple[str, str]:
        if self.request.hindered[row] and (words := describe(self.binding.shield.system, self.request, row)):
            return words
        return (
            f"no allowed action keeps the step from {state.tolist()} safe",
            "Run `safe-shield check` to see where the limits leave no safe action.",
        )

    def explain_surprise(self) -> str:
        """Return the warning for the first step that `compare` found to stray from the model."""
        request, log = self.request, self.log
        row = (log.surprising & ~request.skipped).argmax()
        error = np.abs(log.next_state[row] - request.predicted[row])
        i = np.nan_to_num(error - request.allowance[row], nan=np.inf).argmax()
        return (
            f"the model's error exceeds the declared disturbance, so safety is not guaranteed: "
            f"{self.binding.shield.states[i]} ended {error[i]:.3g} from its prediction, where "
            f"{request.allowance[row, i]:.3g} is allowed for. Check dt, the integrator and the dynamics, or "
            "declare a disturbance; `safe-shield check` suggests one."
        )
