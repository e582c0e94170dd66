"""The shield: the relaxed CLF-CBF quadratic program.

minimise    ½|u − π|² + (p/2)(s − 1)²
subject to  Lf b + Lg b·u + s·α(b) ≥ 0
            Lf V + Lg V·u + β(b)·γ(x) ≤ 0
"""

import copy
import numbers
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import sympy
from numpy.typing import ArrayLike, NDArray

from safe_shield.core.arrays import per_name, require_positive
from safe_shield.core.names import suggestion
from safe_shield.errors import FrozenError, InputError
from safe_shield.filters.protocol import BoundFilter, Plant
from safe_shield.filters.qp.barriers import build_chains
from safe_shield.filters.qp.binding import Timing, read_binding
from safe_shield.filters.qp.bound import ShieldJudge
from safe_shield.filters.qp.data import QPData, qp_data
from safe_shield.filters.qp.discrete import bound_shield
from safe_shield.filters.qp.external import read_solver
from safe_shield.filters.qp.functions import (
    per_barrier,
    read_alphas,
    read_beta,
    read_goal,
    refuse_cut_barriers,
    warn_if_beta_is_small,
)
from safe_shield.filters.qp.methods import RELAXED, read_method
from safe_shield.filters.qp.pool import WorkspacePool
from safe_shield.filters.qp.problem import Formulation
from safe_shield.filters.result import FilterResult
from safe_shield.model import ControlAffineSystem, System
from safe_shield.model.formulas.expressions import Expression
from safe_shield.model.system import PerName, as_list

if TYPE_CHECKING:
    from safe_shield.config.schema import ConfigLike


class Shield:
    """A safety filter for a system. It keeps no state between calls, and may be shared by threads.

    Args:
        system: The model.
        barriers: Expressions that are ≥ 0 where the state is safe, or inequalities.
        lyapunov: V, which the shield makes fall. Without it there are only the barrier rows.
        gamma: The rate at which V must fall. The default is V.
        alpha: A function of `b` with the sign of b, for all barriers or one for each.
        beta: A function of `b` within [0, 1]. It takes the smallest barrier, and switches V's rate off on the edge.
        p: The price of a slack's distance from 1.
        goal: Where V and γ vanish: numbers or expressions, in order or by state name. The default is the origin, or
            the minimum of a quadratic V.
        solver: "compiled", or the name of a solver of qpsolvers.
        weights: The weight of each input in |u − π|², for inputs in different units.
        relative_degree: The derivative of each barrier in which the input counts. The default, or 0, detects it.
        chain_gains: The k in ψi = ψ̇(i−1) + k·ψ(i−1): one for all, or for each barrier a number or a list by level.
        method: "relaxed", or one of the filters that the paper compares with (see `METHODS`).
        method_options: That filter's own settings.

    Example:
        >>> system = ControlAffineSystem(["x"], ["u"], ["u"], input_low=-1, input_high=1)
        >>> result = Shield(system, ["x <= 1"]).filter([3.0], [1.0])
        >>> result.action.tolist(), result.status
        ([-1.0], 'recovering')
    """

    def __init__(
        self,
        system: ControlAffineSystem,
        barriers: Sequence[Expression] | Expression,
        lyapunov: Expression | None = None,
        *,
        gamma: Expression | None = None,
        alpha: Expression | Sequence[Expression] = "b",
        beta: Expression = "tanh(1000*b)",
        p: float = 100.0,
        goal: Sequence[Expression] | Mapping[str, Expression] | None = None,
        solver: str = "compiled",
        weights: PerName = None,
        relative_degree: int | Sequence[int] | None = None,
        chain_gains: float | Sequence[float | Sequence[float]] = 1.0,
        method: str = RELAXED,
        method_options: Mapping[str, Any] | None = None,
    ) -> None:
        self._arguments = {name: value for name, value in locals().items() if name != "self"}
        if not isinstance(system, ControlAffineSystem):
            fix = "For a config, use from_config."
            if isinstance(system, System):
                fix = "If its dynamics are not affine in the inputs, use ReachabilityShield."
            raise InputError(f"system must be a ControlAffineSystem, not {system!r}. {fix}")
        parsed = system.parse_list(barriers, "barriers", inequality=True)
        if not parsed:
            raise InputError("barriers: give at least one.")
        if lyapunov is None and gamma is not None:
            raise InputError("gamma: it is the rate of a Lyapunov function. Set lyapunov too, or leave gamma out.")
        v = None if lyapunov is None else system.parse(lyapunov, "lyapunov")
        rate = v if gamma is None else system.parse(gamma, "gamma")
        gains = [
            [require_positive(gain, "chain_gains") for gain in as_list(each)] or [1.0]
            for each in per_barrier(chain_gains, len(parsed), "chain_gains")
        ]
        input_weights = per_name(weights, system.inputs, "weights", 1.0)
        for weight in input_weights.tolist():
            require_positive(weight, "weights")
        self.problem = Formulation(
            system,
            build_chains(system, parsed, _read_degrees(relative_degree, len(parsed)), gains),
            v,
            rate,
            read_alphas(system, alpha, len(parsed)),
            *read_beta(system, beta),
            require_positive(p, "p"),
            read_goal(system, goal, v, rate),
            input_weights,
            read_method(system, method, method_options, require_positive(p, "p"), v is not None),
            read_solver(solver),
            has_goal=goal is not None or v is not None,
        )
        refuse_cut_barriers(system, parsed, self.problem.angle_centres)
        if v is not None and self.method == RELAXED:
            warn_if_beta_is_small(system, [chain[-1] for chain in self.chains], self.beta, self.goal)
        self._engine = WorkspacePool(self.problem)

    @classmethod
    def from_config(cls, name_or_path: "ConfigLike") -> Self:
        """Build the shield of a bundled config, a TOML file or a dictionary of tables."""
        from safe_shield.config.schema import load_config

        config = load_config(name_or_path)
        config.require_qp("Shield.from_config", "safe_shield.filters.load_filter builds any kind.")
        if config.shield is None:
            raise InputError(f"{config.source}: the table [shield] is missing. Add it, with at least its barriers.")
        system = config.build_system()
        with config.located("shield"):
            return cls(system, **config.shield_arguments())

    def replace(self, **changes: Any) -> Self:
        """Return a shield with some of the constructor's arguments changed."""
        for name in changes.keys() - self._arguments.keys():
            raise InputError(f"replace: Shield has no argument {name!r}.{suggestion(name, list(self._arguments))}")
        if "method" in changes:
            changes.setdefault("method_options", None)
        return type(self)(**self._arguments | changes)

    def filter(
        self, state: ArrayLike, nominal: ArrayLike, dt: float | None = None, *, threads: int = 1
    ) -> FilterResult:
        """Return the allowed action nearest to `nominal`.

        Args:
            state: Shape (n,), or (N, n) for a batch.
            nominal: Shape (m,), or (N, m).
            dt: How long the action will be held. With it the step is checked; without it this is the paper's QP.
                A `method` other than the default is run as published, and is never checked.
            threads: How many threads share a batch, up to one a core. A callable model or another solver gets one.
        """
        return self._engine.filter(state, nominal, dt, threads)

    def qp_data(self, state: ArrayLike, nominal: ArrayLike) -> QPData:
        """Return the QP that `filter` solves at one state, before any check of the held step.

        Example:
            >>> qp = Shield.from_config("linear").qp_data([3, 3], [0, 0])
            >>> qp.variables, qp.rows, qp.G.shape
            (('u1', 'u2', 'slack[0]'), ('barriers[0]', 'lyapunov'), (2, 3))
        """
        return qp_data(self.problem, state, nominal)

    def bind(
        self,
        plant: Plant,
        *,
        step_check: bool = True,
        escape_deadlock: bool = False,
        delay: int = 0,
        substeps: int = 1,
        initial_action: Any = None,
    ) -> BoundFilter:
        """Return the shield at work on some environments. The wrappers call this; see `SafetyFilter`."""
        if not (plant.shielded or delay):
            return ShieldJudge(self)
        binding = read_binding(self, plant, step_check, escape_deadlock, Timing(delay, substeps, initial_action))
        bound = bound_shield(binding, plant.count)
        return bound if plant.shielded else ShieldJudge(self, bound)

    def margin(self, state: ArrayLike) -> Any:
        """Return the smallest level of any barrier, for one state or a batch. The guarantees start where it is ≥ 0.

        With a `sensor_error`, it is the least that the true state's may be at this reading.
        """
        return self._engine.levels(state).min(axis=-1)

    @property
    def states(self) -> tuple[str, ...]:
        """The names of the system's states."""
        return self.system.states

    @property
    def inputs(self) -> tuple[str, ...]:
        """The names of the system's inputs."""
        return self.system.inputs

    @property
    def extras(self) -> tuple[str, ...]:
        """The fields beyond those of every filter that logs sum up."""
        return "slack", "clf_active", "cbf_active"

    @property
    def _formulas(self) -> str:
        """Text that is the same for two shields, in any two processes, if they were built alike."""
        system = self.system
        model: tuple[Any, ...]
        model = (system.drift, system.gain, system.input_low, system.input_high, system.disturbance, system.integrator)
        model += ((system.sensor_error, system.angles),) * bool(system.sensor_error.any() or system.angles)
        return repr(
            (model, self.chains, self.lyapunov, self.gamma, self.alpha, self.beta, self.p, self.weights, self.method)
        )

    @property
    def system(self) -> ControlAffineSystem:
        """The model."""
        return self.problem.system

    @property
    def barriers(self) -> tuple[sympy.Expr, ...]:
        """The user's barriers b."""
        return tuple(chain.levels[0] for chain in self.problem.chains)

    @property
    def chains(self) -> tuple[tuple[sympy.Expr, ...], ...]:
        """Each barrier's levels ψ0 = b, ψ1, ...; the last is the QP's."""
        return tuple(chain.levels for chain in self.problem.chains)

    @property
    def relative_degree(self) -> tuple[int, ...]:
        """The number of levels of each barrier."""
        return tuple(map(len, self.chains))

    @property
    def lyapunov(self) -> sympy.Expr | None:
        """V."""
        return self.problem.lyapunov

    @property
    def gamma(self) -> sympy.Expr | None:
        """γ."""
        return self.problem.gamma

    @property
    def alpha(self) -> tuple[sympy.Expr, ...]:
        """Each barrier's α, in the symbol `BARRIER`."""
        return self.problem.alphas

    @property
    def beta(self) -> sympy.Expr:
        """β, in the symbol `BARRIER`."""
        return self.problem.beta

    @property
    def p(self) -> float:
        """The price of the slacks."""
        return self.problem.p

    @property
    def goal(self) -> dict[str, sympy.Expr]:
        """The goal by state name. A state that is left out may be anything there."""
        return dict(self.problem.goal)

    @property
    def weights(self) -> NDArray[np.float64]:
        """The weight of each input."""
        weights = self.problem.weights.view()
        weights.flags.writeable = False
        return weights

    @property
    def method(self) -> str:
        """The filter's name."""
        return self.problem.method.name

    @property
    def solver(self) -> str:
        """The QP solver's name."""
        return self.problem.solver

    def __setattr__(self, name: str, value: Any) -> None:
        """Refuse a change, since the old value is compiled in."""
        if "_engine" in vars(self) and (name in self._arguments or name == "problem"):
            raise FrozenError(f"a shield's {name} cannot be changed. Use shield.replace(...), and wrap anew with that.")
        super().__setattr__(name, value)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return copy.copy(self)  # Nothing in it ever changes, so the copy may share the compiled model.

    def __repr__(self) -> str:
        return f"Shield({self.system!r}, barriers={len(self.barriers)}, method={self.method!r})"


def _read_degrees(value: Any, count: int) -> list[int | None]:
    degrees = per_barrier(0 if value is None else value, count, "relative_degree")
    for degree in degrees:
        if not isinstance(degree, numbers.Integral) or isinstance(degree, bool) or degree < 0:
            raise InputError(f"relative_degree must be a whole number ≥ 1, or 0 to detect it; not {degree!r}.")
    return [int(degree) or None for degree in degrees]
