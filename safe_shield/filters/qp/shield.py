"""`Shield`: change a policy's action as little as possible, so that the state stays safe and heads for a goal.

The model is ẋ = f(x) + g(x)·u. A barrier b(x) is ≥ 0 where the state is safe, and a Lyapunov function V(x) falls on the
way to the goal. The rates of both are affine in the input u, so the nearest acceptable action is the answer to a small
quadratic program (QP). `Shield` states that program, and `Shield.qp_data` shows it.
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
from safe_shield.filters.qp.bound import bound_or_judge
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
    """A shield for a model that is affine in its inputs, with barriers that you write as formulas.

    A *barrier* b(x), or control barrier function, is ≥ 0 where the state is safe. An optional *Lyapunov function* V(x)
    is 0 at a goal and positive elsewhere. For the policy's action π, the shield solves this quadratic program (QP) for
    the input u and a *slack* s for each barrier:

        minimise    ½|u − π|² + (p/2)·Σ(s − 1)²
        subject to  db/dt ≥ −s·α(b)     for each barrier
                    dV/dt ≤ −β(b)·γ(x)  with the smallest barrier as b
                    input_low ≤ u ≤ input_high

    So a barrier may fall only ever more slowly as it nears 0, and V must fall except on the edge of the safe set. That
    holds at one instant. Given the time for which the action is held, the shield also proves that the whole step is
    safe, and corrects the action if it is not.

    A formula is text such as `"x^2 + v^2"`, a number, or a sympy expression. A shield never changes, and keeps no state
    between calls. It can be pickled, copied, and shared by threads. All arguments but `chain_gains` and
    `method_options` can be read back as attributes.

    Args:
        system: The model.
        barriers: One or more formulas that are ≥ 0 where the state is safe, or inequalities such as `"x <= 1"`.
        lyapunov: The formula of V, which the shield makes fall. Without it, the shield only keeps the state safe.
        gamma: The formula of γ, the rate at which V must fall. The default is V itself.
        alpha: The formula of α, in the variable `b`: one for all barriers, or one for each. It says how fast a barrier
            may fall, and must have the sign of b. A steeper one, such as `"5*b"`, lets the state near the edge faster.
        beta: The formula of β, in the variable `b`, with values from 0 to 1. It switches V's rate off on the edge.
        p: The price of a slack's distance from 1. A higher price keeps the barriers closer to the rate of `alpha`.
        goal: The state at which V and γ are 0: numbers or formulas, in order or in a dictionary by state name. A state
            that the dictionary leaves out may be anything. The default is the origin, or the minimum of a quadratic V.
        solver: What solves the QP: `"compiled"`, the built-in solver, or the name of a solver of qpsolvers.
        weights: Each input's weight in the distance from the policy's action, for inputs in different units: one
            number, one for each input, or a dictionary by name. The default is 1.
        relative_degree: How many times a barrier must be differentiated before an input appears: one number for all, or
            one for each. A limit on the position of a mass that is driven by a force has 2. The default, or 0, detects
            it.
        chain_gains: For a relative degree above 1, the gain k with which each further level is built: see `chains`. A
            smaller gain brakes earlier. Give one number for all, or for each barrier a number or a list by level.
        method: `"relaxed"` is the QP above. The other `safe_shield.filters.METHODS` are published filters to compare it
            with. Their steps are never checked, so they promise nothing.
        method_options: A dictionary of that method's own settings, which `METHODS` lists.

    Raises:
        InputError: If a formula or a number is bad, if the system is not affine in its inputs, if no input affects some
            barrier, or if V or γ is not 0 at the goal.

    Warns:
        ShieldWarning: If a barrier's scale leaves `beta` so small that V would barely fall, or if an input only barely
            appears in a barrier's derivative.

    Examples:
        At 0.25 from the limit, the speed toward it may be at most 0.25.

        >>> from safe_shield import ControlAffineSystem, Shield
        >>> system = ControlAffineSystem(["x"], ["u"], ["u"], input_low=-1, input_high=1)
        >>> shield = Shield(system, ["x <= 1"])
        >>> result = shield.filter([0.75], [1.0], dt=0.1)
        >>> result.action.round(2).tolist(), result.status, result.safe
        ([0.25], 'ok', True)

        From beyond the limit, it steers back.

        >>> result = shield.filter([3.0], [1.0], dt=0.1)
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
                fix = (
                    "Build that from the same arguments. If the dynamics are not affine in the inputs, use "
                    "ReachabilityShield."
                )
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
        """Build the shield of a config, from its tables `[system]` and `[shield]`.

        Args:
            name_or_path: A bundled config's name, the path of a TOML file, or a dictionary of the same tables.

        Returns:
            The shield.

        Raises:
            InputError: If the config is bad, or is for another kind of shield. `safe_shield.filters.load_filter` builds
                any kind.
        """
        from safe_shield.config.schema import load_config

        config = load_config(name_or_path)
        config.require_qp("Shield.from_config", "safe_shield.filters.load_filter builds any kind.")
        if config.shield is None:
            raise InputError(f"{config.source}: the table [shield] is missing. Add it, with at least its barriers.")
        system = config.build_system()
        with config.located("shield"):
            return cls(system, **config.shield_arguments())

    def replace(self, **changes: Any) -> Self:
        """Return a shield with some of the constructor's arguments changed.

        Args:
            **changes: Arguments of `Shield`. A new `method` drops the old `method_options`.

        Returns:
            A new shield. This one stays as it is.

        Raises:
            InputError: If a name is no argument of `Shield`, or a value is bad.

        Examples:
            >>> from safe_shield import Shield
            >>> Shield.from_config("linear").replace(p=10).p
            10.0
        """
        for name in changes.keys() - self._arguments.keys():
            raise InputError(f"replace: Shield has no argument {name!r}.{suggestion(name, list(self._arguments))}")
        if "method" in changes:
            changes.setdefault("method_options", None)
        return type(self)(**self._arguments | changes)

    def filter(
        self, state: ArrayLike, nominal: ArrayLike, dt: float | None = None, *, threads: int = 1
    ) -> FilterResult:
        """Return the acceptable action that is nearest to the policy's, for one state or a batch.

        Once two million states have come in batches, a shield may pause once to compile a faster path for them. That
        changes no answer.

        A bare shield knows only its system's input limits. A wrapper adds those of the action space.

        Args:
            state: Shape (n,), or (N, n) for a batch.
            nominal: The policy's action, of shape (m,) or (N, m).
            dt: How long the action will be held. With it, the whole step is checked. Without it only the QP is solved,
                and the result's `safe` is False whatever its status. A `method` other than the default is never
                checked.
            threads: How many threads share a batch, up to one for each core. A model of Python functions, or another
                `solver`, gets one.

        Returns:
            The action and its report. If no action is found to be safe, the status is `"infeasible"` and the action is
                the least unsafe one found.

        Raises:
            InputError: If an array has a wrong shape, a NaN or an infinity, or the model is undefined at the state.
            SolverError: If the solver gave no usable answer.

        Examples:
            >>> from safe_shield import Shield
            >>> shield = Shield.from_config("linear")
            >>> shield.filter([3, 3], [0, 0]).action.tolist()
            [-4.5, -4.5]
            >>> shield.filter([[3, 3], [4, 0], [0, -2]], [[0, 0]] * 3, dt=0.05).safe.tolist()
            [True, True, True]
        """
        return self._engine.filter(state, nominal, dt, threads)

    def qp_data(self, state: ArrayLike, nominal: ArrayLike) -> QPData:
        """Return the quadratic program that `filter` solves at one state, before any check of the held step.

        Args:
            state: Shape (n,).
            nominal: The policy's action, of shape (m,).

        Returns:
            The program's matrices, with the names of their rows and columns.

        Raises:
            InputError: For a batch, or if `method` is not `"relaxed"`.

        Examples:
            >>> from safe_shield import Shield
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
        """Set the shield to work on some environments. The wrappers call this: see `SafetyFilter`.

        Args:
            plant: The environments.
            step_check: Whether to check the whole held step.
            escape_deadlock: Whether to slide off the edge of the safe set when the state comes to rest there.
            delay: How many steps pass before an environment applies an action.
            substeps: How many steps the environments' integrator takes for one action.
            initial_action: What acts until the first action arrives.

        Returns:
            A new bound filter.

        Raises:
            InputError: If the shield does not fit the environments or these options.
        """
        options = step_check, escape_deadlock, Timing(delay, substeps, initial_action)
        return bound_or_judge(
            self, plant, delay, lambda: bound_shield(read_binding(self, plant, *options), plant.count)
        )

    def margin(self, state: ArrayLike) -> Any:
        """Return how far a state is inside the set from which the shield's guarantees start.

        This is the smallest level of any barrier: see `chains`. So it counts the speed toward a limit on position, and
        can be negative where every barrier is positive. With a `sensor_error`, it is the least that the true state's
        margin may be at this reading.

        Args:
            state: Shape (n,), or (N, n) for a batch.

        Returns:
            A number, or an array of shape (N,). The guarantees start where it is ≥ 0.

        Examples:
            >>> from safe_shield import ControlAffineSystem, Shield
            >>> shield = Shield(ControlAffineSystem(["p", "v"], ["u"], ["v", "u"]), ["p <= 1"])
            >>> shield.margin([[0, 0], [0, 3]]).tolist()  # The second is within the limit, but too fast.
            [1.0, -2.0]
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
        """The fields of `info["shield"]`, beyond those of every shield, that logs sum up."""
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
        """Each barrier b, as a sympy expression that is ≥ 0 where the state is safe."""
        return tuple(chain.levels[0] for chain in self.problem.chains)

    @property
    def chains(self) -> tuple[tuple[sympy.Expr, ...], ...]:
        """Each barrier's *levels*, as sympy expressions.

        The first level is the barrier itself. While no input appears in a level's derivative, another follows: that
        derivative plus k times the level, with k from `chain_gains`. The QP uses the last level, and the check of the
        held step covers all of them.
        """
        return tuple(chain.levels for chain in self.problem.chains)

    @property
    def relative_degree(self) -> tuple[int, ...]:
        """How many times each barrier is differentiated before an input appears, which is its number of levels."""
        return tuple(map(len, self.chains))

    @property
    def lyapunov(self) -> sympy.Expr | None:
        """The Lyapunov function V as a sympy expression, or None."""
        return self.problem.lyapunov

    @property
    def gamma(self) -> sympy.Expr | None:
        """The rate γ at which V must fall, as a sympy expression; or None without a V."""
        return self.problem.gamma

    @property
    def alpha(self) -> tuple[sympy.Expr, ...]:
        """Each barrier's α, which says how fast it may fall, as a sympy expression of the barrier's value."""
        return self.problem.alphas

    @property
    def beta(self) -> sympy.Expr:
        """The factor β on V's rate, as a sympy expression of the smallest barrier's value."""
        return self.problem.beta

    @property
    def p(self) -> float:
        """The price of a slack's distance from 1."""
        return self.problem.p

    @property
    def goal(self) -> dict[str, sympy.Expr]:
        """The goal by state name. A state that is left out may be anything there."""
        return dict(self.problem.goal)

    @property
    def weights(self) -> NDArray[np.float64]:
        """Each input's weight in the distance from the policy's action, as a read-only array of shape (m,)."""
        weights = self.problem.weights.view()
        weights.flags.writeable = False
        return weights

    @property
    def method(self) -> str:
        """The filter's name, one of `safe_shield.filters.METHODS`."""
        return self.problem.method.name

    @property
    def solver(self) -> str:
        """The name of the quadratic program's solver."""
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
