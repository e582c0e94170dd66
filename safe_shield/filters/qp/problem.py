"""A shield's mathematics, and the `Model` record through which the kernel reads it."""

import dataclasses
import functools
from typing import ClassVar, NamedTuple

import numpy as np
import sympy
from numpy.typing import ArrayLike, NDArray

from safe_shield.core.arrays import as_points, whole_turns
from safe_shield.filters.qp.barriers import Chain, Derivative, differentiate
from safe_shield.filters.qp.kernel import KERNEL
from safe_shield.filters.qp.kernel.records import EULER, EXACT_FLOW, SEMI_IMPLICIT, Model, Work
from safe_shield.filters.qp.methods import RELAXED, Method
from safe_shield.filters.qp.workspace import new_work
from safe_shield.model import BARRIER, ControlAffineSystem
from safe_shield.model.codegen.compiled import compile_function
from safe_shield.model.formulas.kinks import Whole, gradient, least, lowered, with_breaks
from safe_shield.model.structure import cut_angles, kinematic_rows, periodic_states, steerable_states
from safe_shield.native.kernels import Kernel

INTEGRATOR_CODES = {"rk4": EXACT_FLOW, "euler": EULER, "semi-implicit": SEMI_IMPLICIT}
DOUBLE_RESOLUTION = 1e-12  # Room for thousands of roundings in the environment's own arithmetic.
SINGLE_RESOLUTION = 4 * 2.0**-24  # Four roundings of a float32.
RECOVERY_SHARE = 0.05  # Of an input's half range: what recovery adds to the pace that α sets.
UNLIMITED_RECOVERY = 0.2  # The same for an input without limits.
HIGHEST_EDGE_FLOOR = 0.01  # A β that saturates later than this is gentle by choice, and is left to be so.


class Actuator(NamedTuple):
    """The limits of the inputs, the precision of the actions and of the measured state, and when the actions act.

    Attributes:
        substeps: The integrator's steps for which each is held.
        pending: The inputs that act in the first steps of an episode, one for each step of the delay.
    """

    low: NDArray[np.float64]
    high: NDArray[np.float64]
    single_actions: bool = False
    single_states: bool = False
    substeps: int = 1
    pending: tuple[tuple[float, ...], ...] = ()


@dataclasses.dataclass(frozen=True, eq=False)
class Formulation:
    """The checked arguments of a `Shield`."""

    system: ControlAffineSystem
    chains: list[Chain]
    lyapunov: sympy.Expr | None
    gamma: sympy.Expr | None
    alphas: tuple[sympy.Expr, ...]
    beta: sympy.Expr
    beta_saturation: float
    p: float
    goal: dict[str, sympy.Expr]
    weights: NDArray[np.float64]
    method: Method
    solver: str
    has_goal: bool = dataclasses.field(default=True, kw_only=True)  # Otherwise `goal` is just the origin.
    kernel: ClassVar[Kernel] = KERNEL

    def __getstate__(self) -> dict[str, object]:
        """Leave out the compiled functions, whose addresses mean nothing to another process."""
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    @property
    def levels(self) -> list[sympy.Expr]:
        """Every level of every barrier."""
        return [level for chain in self.chains for level in chain.levels]

    @property
    def substeps(self) -> int:
        """The integrator's steps in a step that `filter` checks."""
        return 1

    @property
    def angle_centres(self) -> NDArray[np.float64]:
        """For each state that is an angle, the middle of the turn in which the barriers see it."""
        places = [self.goal.get(name, sympy.S.Zero) for name in self.system.states]
        return np.array([float(place) if place.is_number else 0.0 for place in places])

    @functools.cached_property
    def _angles(self) -> NDArray[np.bool_]:
        return np.array([name in self.system.angles for name in self.system.states])

    @functools.cached_property
    def periodic(self) -> NDArray[np.bool_]:
        """The states in which an error of a whole turn is none."""
        return periodic_states(self.system)

    def brought_round(self, state: ArrayLike) -> NDArray[np.float64]:
        """Return one state or a batch with each angle in its turn."""
        states = as_points(state, len(self.system.states), "state")
        return states - whole_turns(states - self.angle_centres, self._angles) if self.system.angles else states

    def model(self, actuator: Actuator) -> Model:
        """Return the record for the QP. `add_step_functions` completes it for held steps."""
        system, method = self.system, self.method
        lengths = [len(chain.levels) for chain in self.chains]
        half_range = (actuator.high - actuator.low) / 2
        limited = np.isfinite(half_range) & (half_range > 0)
        metric = np.diag(self.weights) if method.metric is None else method.metric
        source, order = kinematic_rows(system)
        uncertain = bool(system.sensor_error.any() or actuator.pending)
        return Model(
            n=len(system.states),
            m=len(system.inputs),
            barriers=len(self.chains),
            levels=sum(lengths),
            has_lyapunov=self.lyapunov is not None,
            first_level=np.cumsum([0, *lengths]),
            level_barrier=np.repeat(np.arange(len(lengths)), lengths),
            implied=np.array(
                [
                    system.integrator == "rk4" and each is not chain.derivatives[-1] and not any(each.gain)
                    for chain in self.chains
                    for each in chain.derivatives
                ]
            ),
            **_sparsity(self._partials, "first_partial", "partial_state"),
            **_sparsity(self._slopes, "first_slope", "slope_state"),
            linear=system.is_symbolic and not any(each.has(*system.state_symbols) for each in _entries(self._slopes)),
            needs_fields=not system.is_symbolic,
            fields=0 if system.is_symbolic else system.dynamics.addresses()[1],
            conditions=self._conditions,
            integrator=INTEGRATOR_CODES[system.integrator],
            source=source,
            update_order=order,
            steerable=steerable_states(system),
            has_goal=self.has_goal,
            wide=uncertain or system.disturbance.any(),
            disturbance=system.disturbance,
            substeps=1 if system.integrator == "rk4" else actuator.substeps,
            sensor_error=system.sensor_error,
            uncertain=uncertain,
            indirect=uncertain or bool(system.angles),
            angle=self._angles,
            angle_centre=self.angle_centres,
            cut=cut_angles(system, [chain.levels[0] for chain in self.chains]),
            periodic=self.periodic,
            low=actuator.low,
            high=actuator.high,
            input_scale=np.where(limited, half_range, 1.0),
            spread=self.weights**-0.5,
            root=np.linalg.cholesky(np.linalg.inv(metric)),
            slack_spread=self.p**-0.5,
            recovery_effort=np.where(limited, RECOVERY_SHARE * half_range, UNLIMITED_RECOVERY),
            edge_floor=min(self.beta_saturation, HIGHEST_EDGE_FLOOR),
            single_precision=actuator.single_actions,
            action_resolution=SINGLE_RESOLUTION if actuator.single_actions else DOUBLE_RESOLUTION,
            state_resolution=SINGLE_RESOLUTION if actuator.single_states else DOUBLE_RESOLUTION,
            baseline=method.name != RELAXED,
            lyapunov_row=method.row,
            lyapunov_softness=method.softness,
            lyapunov_softness_per_gain=method.softness_per_gain,
            lyapunov_boost=method.boost,
            lyapunov_price=method.price,
        )

    def new_work(self, model: Model) -> Work:
        """Return a workspace for one thread of `kernel`."""
        return new_work(model)

    def add_step_functions(self, model: Model) -> None:
        """Give `model` the functions that only a held step needs, compiling them on first use."""
        for name, address in self._step_functions.items():
            setattr(model, name, address)

    @functools.cached_property
    def _partials(self) -> list[dict[int, sympy.Expr]]:
        """Each level's non-zero partial derivatives, by the state's index."""
        derivatives = [derivative for chain in self.chains for derivative in chain.derivatives]
        return [self._sparse(level, each.partials) for level, each in zip(self.levels, derivatives, strict=True)]

    @functools.cached_property
    def _slopes(self) -> list[dict[int, sympy.Expr]]:
        """The same for each state's rate. Any of a callable's may be non-zero, and only its exact flow needs them."""
        system, states = self.system, self.system.state_symbols
        if not system.is_symbolic:
            return [dict.fromkeys(range(len(states) * (system.integrator == "rk4")), sympy.nan) for _ in states]
        return [self._sparse(rate, gradient(rate, states)) for rate in system.dynamics.rates]

    def _sparse(self, function: sympy.Expr, partials: list[sympy.Expr]) -> dict[int, sympy.Expr]:
        partials = with_breaks(function, partials, self.system.state_symbols)
        return {i: partial for i, partial in enumerate(partials) if partial != 0}

    def _tube_functions(self) -> dict[str, int]:
        if not self.system.is_symbolic:
            return {}
        arguments, rates = [self.system.state_symbols, self.system.dynamics.inputs], self.system.dynamics.rates
        return {
            "rate_bounds": compile_function(arguments, [rates], intervals=True, where_defined=True),
            "slope_bounds": compile_function(arguments, [_entries(self._slopes)], intervals=True),
        }

    @functools.cached_property
    def _lyapunov_derivative(self) -> Derivative:
        return differentiate(self.system, self.lyapunov or sympy.S.Zero)

    @functools.cached_property
    def _conditions(self) -> int:
        system, descent = self.system, self._lyapunov_derivative
        tops = [chain.levels[-1] for chain in self.chains]
        rows = [chain.derivatives[-1] for chain in self.chains]
        rate = self.gamma or sympy.S.Zero
        if self.lyapunov is not None and self.method.name == RELAXED:
            rate *= _composed(self.beta, least(tops))
        outputs = [
            self.levels,
            [row.drift for row in rows],
            [entry for row in rows for entry in row.gain],
            [_composed(alpha, top) for alpha, top in zip(self.alphas, tops, strict=True)],
            [self.lyapunov or sympy.S.Zero],
            [descent.drift],
            descent.gain,
            [rate],
            self.method.stabilizer,
        ]
        return compile_function([system.state_symbols, system.dynamics.unknowns], outputs)

    @functools.cached_property
    def _step_functions(self) -> dict[str, int]:
        system, states = self.system, self.system.state_symbols
        levels = [self.levels, _entries(self._partials)]
        slopes = self._lyapunov_derivative.partials
        offsets = [state - self.goal.get(state.name, state) for state in states]
        flow, fields = system.dynamics.addresses()
        return self._tube_functions() | {
            "flow": flow,
            "fields": fields,
            "level_values": compile_function([states], levels),
            "level_bounds": compile_function([states], levels, intervals=True),
            "lyapunov": compile_function([states], [[self.lyapunov or sympy.S.Zero], slopes]),
            "curvature": compile_function([states], [[entry for slope in slopes for entry in gradient(slope, states)]]),
            "goal_offset": compile_function([states], [offsets]),
        }


def _entries(rows: list[dict[int, sympy.Expr]]) -> list[sympy.Expr]:
    return [entry for row in rows for entry in row.values()]


def _sparsity(rows: list[dict[int, sympy.Expr]], starts: str, columns: str) -> dict[str, NDArray[np.int64]]:
    """Return where each row starts among the `_entries`, and each entry's column, under the given names."""
    return {
        starts: np.cumsum([0, *map(len, rows)]),
        columns: np.array([i for row in rows for i in row], dtype=np.int64),
    }


def _composed(function: sympy.Expr, argument: sympy.Expr) -> sympy.Expr:
    """Return a function of b at `argument`, kept whole so that it has exactly the reported level's sign."""
    return lowered(function).xreplace({BARRIER: Whole(lowered(argument))})
