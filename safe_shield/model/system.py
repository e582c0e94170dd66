"""Models of an environment: ẋ = F(x, u) + d in general, and the control-affine kind."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, Self

import numpy as np
import sympy
from numpy.typing import ArrayLike, NDArray

from safe_shield.core.arrays import as_points, by_name, per_name, require_choice
from safe_shield.core.limits import MAX_INPUTS, MAX_NAME_LENGTH, MAX_PARAMETERS, MAX_STATES
from safe_shield.core.names import NAME, canonical, listed, quoted
from safe_shield.errors import InputError
from safe_shield.model.callables import Callables, Function
from safe_shield.model.codegen.compiled import Evaluator
from safe_shield.model.dynamics import Dynamics, Formulas, Rates
from safe_shield.model.formulas.expressions import Expression, Parser

INTEGRATORS = ("rk4", "euler", "semi-implicit")
_REPLACEABLE = ("input_low", "input_high", "integrator", "disturbance", "sensor_error", "angles")
_FIXED: tuple[str, ...] = (
    *_REPLACEABLE,
    "states",
    "inputs",
    "dynamics",
    "parameters",
    "state_symbols",
    "input_symbols",
    "names",
    "names_with_inputs",
)
PerName = ArrayLike | Mapping[str, float] | None


def as_list(value: Any) -> list[Any]:
    """Return the items of a list, or a single value as a list of one."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        return [value.item()]
    return list(value) if isinstance(value, list | tuple | np.ndarray | sympy.MatrixBase) else [value]


class System:
    """A model of the environment, dx/dt = F(x, u) + d, with the state x, the input u and a bounded disturbance d.

    A `ReachabilityShield` takes any system. A `Shield` needs the subclass `ControlAffineSystem`.

    A formula is text such as `"15*sin(theta) + 3*u"`, a number, or a sympy expression. Text is read by a grammar of its
    own, and is never run as code. A system never changes: see `replace`.

    Args:
        states: The names of the n states.
        inputs: The names of the m inputs.
        dynamics: A formula for the rate of each state, with the inputs in it.
        parameters: Named numbers, or formulas of the states, the inputs and earlier parameters. Barriers may use those
            that do not depend on an input.
        input_low: The actuator's lower limits: one number, one for each input, or a dictionary by name. The default is
            no limit.
        input_high: The upper limits, likewise.
        integrator: How the environment advances in a step. `"rk4"` stands for the exact flow, and `"euler"` for a step
            of Euler's rule. `"semi-implicit"` updates the other states first, and then each state whose rate is just
            another state, as Pendulum-v1 does.
        disturbance: A bound on the size of what the model leaves out of each state's rate: one number, one for each
            state, or a dictionary by name. The default is 0.
        sensor_error: A bound on how far each state's reading is from the truth, in the same forms. A shield's promise
            is then about the true state.
        angles: The states that may be read modulo 2π. A `Shield` brings each to within π of its goal, or of 0, before
            the barriers see it.

    Attributes:
        states (tuple[str, ...]): The names of the states.
        inputs (tuple[str, ...]): The names of the inputs.
        input_low (NDArray): The lower input limits, of shape (m,), with `-inf` where there is none.
        input_high (NDArray): The upper input limits, likewise.
        integrator (str): The integrator's name.
        disturbance (NDArray): The disturbance's bounds, of shape (n,).
        sensor_error (NDArray): The readings' bounds, of shape (n,).
        angles (tuple[str, ...]): The names of the states that are angles.

    Raises:
        InputError: If a name, a formula or a number is bad. The message names the place and the fix.

    Examples:
        >>> from safe_shield import System
        >>> System(["x", "heading"], ["steer"], ["cos(heading)", "tan(steer)"]).rate([0, 0], [0]).tolist()
        [1.0, 0.0]
    """

    dynamics: Dynamics
    _written: tuple[list[Expression], dict[str, Expression]] | None = None  # The dynamics and parameters, as given.
    _formulas: ClassVar[type[Rates]] = Rates

    def __init__(
        self,
        states: Sequence[str],
        inputs: Sequence[str],
        dynamics: Sequence[Expression],
        *,
        parameters: Mapping[str, Expression] | None = None,
        input_low: PerName = None,
        input_high: PerName = None,
        integrator: str = "rk4",
        disturbance: PerName = None,
        sensor_error: PerName = None,
        angles: Sequence[str] = (),
    ) -> None:
        self._declare(states, inputs, parameters, _declarations(locals()))
        texts = as_list(dynamics)
        if len(texts) != len(self.states):
            raise InputError(f"dynamics: got {len(texts)} expression(s). Give one for each of {listed(self.states)}.")
        parser = Parser(self.names_with_inputs, lambda _, hint: f"{hint} {self._known(inputs=True)}")
        self._written = texts, dict(zip(self._parameters, (parameters or {}).values(), strict=True))
        self.dynamics = self._formulas(self.state_symbols, self.input_symbols, parser.parse_list(texts, "dynamics"))

    @classmethod
    def from_function(
        cls,
        states: Sequence[str],
        inputs: Sequence[str],
        rate: Callable[[NDArray[np.float64], NDArray[np.float64]], ArrayLike],
        *,
        parameters: Mapping[str, Expression] | None = None,
        input_low: PerName = None,
        input_high: PerName = None,
        integrator: str = "rk4",
        disturbance: PerName = None,
        sensor_error: PerName = None,
        angles: Sequence[str] = (),
    ) -> "System":
        """Build a `System` whose dynamics are a Python function.

        Prefer formulas where you can. A function is hundreds of times slower to solve on, and the check of a held step
        can only sample it, where it would bound a formula.

        Args:
            states: The names of the n states.
            inputs: The names of the m inputs.
            rate: A function `rate(x, u)` of arrays of shape (n,) and (m,), which returns dx/dt, of shape (n,).
            parameters: Named values for the barriers' formulas, as for `System`.
            input_low: The actuator's lower limits, as for `System`.
            input_high: Its upper limits.
            integrator: `"rk4"`, `"euler"` or `"semi-implicit"`.
            disturbance: Bounds on what `rate` leaves out.
            sensor_error: Bounds on the error of each state's reading.
            angles: The states that may be read modulo 2π.

        Returns:
            A plain `System`, even if this is called on a subclass.

        Raises:
            InputError: If `rate` cannot be called, or a name or a number is bad.
        """
        if not callable(rate):
            raise InputError("rate must be a function of the state and the input. For formulas, use System(...).")
        system = object.__new__(System)
        system._declare(states, inputs, parameters, _declarations(locals()))
        system.dynamics = Function(system.state_symbols, system.input_symbols, rate)
        return system

    def _declare(
        self,
        states: Sequence[str],
        inputs: Sequence[str],
        parameters: Mapping[str, Expression] | None,
        declarations: Mapping[str, Any],
    ) -> None:
        if parameters is not None and not isinstance(parameters, Mapping):
            raise InputError(f"parameters: give a table of names and values, not {quoted(parameters)}.")
        taken: set[str] = set()
        self.states = _new_names(as_list(states), "states", MAX_STATES, taken)
        self.inputs = _new_names(as_list(inputs), "inputs", MAX_INPUTS, taken)
        if not (self.states and self.inputs):
            raise InputError(f"{'inputs' if self.states else 'states'}: name at least one.")
        self.state_symbols = tuple(sympy.Symbol(name, real=True) for name in self.states)
        self.input_symbols = tuple(sympy.Symbol(name, real=True) for name in self.inputs)
        self.names: dict[str, sympy.Expr] = dict(zip(self.states, self.state_symbols, strict=True))
        given = parameters or {}
        self._parameters = _new_names(list(given), "parameters", MAX_PARAMETERS, taken)
        values = dict(zip(self._parameters, given.values(), strict=True))
        # `names` keeps to functions of the state. The dynamics and the reward may use all of these.
        self.names_with_inputs = self.names | dict(zip(self.inputs, self.input_symbols, strict=True))
        for name, value in Parser(self.names_with_inputs, self._explain).parse_table(values, "parameters"):
            self.names_with_inputs[name] = value
            if value.free_symbols.isdisjoint(self.input_symbols):
                self.names[name] = value
        self._limit(**declarations)

    def _limit(
        self,
        input_low: PerName,
        input_high: PerName,
        integrator: str,
        disturbance: PerName,
        sensor_error: PerName = None,
        angles: Sequence[str] = (),
    ) -> None:
        self.input_low = per_name(input_low, self.inputs, "input_low", -np.inf)
        self.input_high = per_name(input_high, self.inputs, "input_high", np.inf)
        check_limits(self.input_low, self.input_high, self.inputs, "input_low")
        self.integrator = require_choice(integrator, INTEGRATORS, "integrator")
        self.disturbance = _bounds(disturbance, self.states, "disturbance")
        self.sensor_error = _bounds(sensor_error, self.states, "sensor_error")
        self.angles = some_states(angles, self.states, "angles")

    def replace(self, **changes: Any) -> Self:
        """Return a system with the same dynamics, and other limits or declarations.

        Args:
            **changes: Any of `input_low`, `input_high`, `integrator`, `disturbance`, `sensor_error` and `angles`.

        Returns:
            A new system. Give it to a `Shield` with `shield.replace(system=...)`.

        Raises:
            InputError: For any other name, or a bad value.
        """
        for name in changes.keys() - set(_REPLACEABLE):
            raise InputError(f"replace: {name} is not one of {', '.join(_REPLACEABLE)}. Build a new system instead.")
        other = object.__new__(type(self))
        vars(other).update({name: value for name, value in vars(self).items() if name not in _REPLACEABLE})
        other._limit(**{name: getattr(self, name) for name in _REPLACEABLE} | changes)
        return other

    def __setattr__(self, name: str, value: Any) -> None:
        """Refuse a change, since shields have compiled the old value in."""
        if name in _FIXED and (name in vars(self) or name == "parameters"):
            fix = f"system.replace({name}=...)" if name in _REPLACEABLE else "a new system"
            raise InputError(f"a system's {name} cannot be changed. Use {fix}, and shield.replace(system=...).")
        super().__setattr__(name, value)

    def __setstate__(self, saved: dict[str, Any]) -> None:
        vars(self).update({name: value for name, value in saved.items() if name not in _REPLACEABLE})
        vars(self).setdefault("names_with_inputs", self.names | dict(zip(self.inputs, self.input_symbols, strict=True)))
        self._limit(**{name: saved[name] for name in _REPLACEABLE if name in saved})

    def _known(self, *, inputs: bool = False) -> str:
        groups = {"states": self.states, "inputs": self.inputs if inputs else (), "parameters": self._parameters}
        return " ".join(f"The {kind} are {listed(names)}." for kind, names in groups.items() if names)

    def _explain(self, name: str, hint: str) -> str:
        if name in self.inputs:
            return f" It is an input, and this formula is a function of the state alone. {self._known()}"
        if name in self.names_with_inputs:
            return " It depends on an input, and this formula is a function of the state alone."
        if name in self._parameters:
            return " A parameter may use only those above it. Reorder them."
        return f"{hint} {self._known()}"

    @property
    def is_symbolic(self) -> bool:
        """Whether the dynamics are formulas, and not Python functions."""
        return isinstance(self.dynamics, Rates)

    def rate(self, x: ArrayLike, u: ArrayLike) -> NDArray[np.float64]:
        """Return dx/dt, without the disturbance.

        Args:
            x: The state, of shape (n,), or (N, n) for a batch.
            u: The input, of shape (m,) or (N, m). It is not clipped to the limits.

        Returns:
            An array of shape (n,), or (N, n) if either argument is a batch.

        Raises:
            InputError: If a shape is wrong.
        """
        states, inputs = as_points(x, len(self.states), "state"), as_points(u, len(self.inputs), "input")
        if states.ndim == inputs.ndim == 2 and len(states) != len(inputs):
            raise InputError(f"got {len(states)} states and {len(inputs)} inputs. Give one input, or one a state.")
        batch = max(states.shape[:-1], inputs.shape[:-1], key=len)
        parts = [np.broadcast_to(part, (*batch, part.shape[-1])) for part in (states, inputs)]
        return self.dynamics.rate(np.concatenate(parts, axis=-1))

    def parse(self, expression: Expression, where: str = "expression", *, inequality: bool = False) -> sympy.Expr:
        """Read a formula of the states and the parameters.

        Args:
            expression: Text, a number or a sympy expression.
            where: What an error calls the formula, such as `"lyapunov"`.
            inequality: Whether it may be an inequality. Then `a >= b` gives a − b, which is ≥ 0 where that holds.

        Returns:
            A sympy expression of the states, with the parameters written out.

        Raises:
            InputError: If the formula is malformed or too large, or has an unknown name or an input.

        Examples:
            >>> from safe_shield import System
            >>> System(["p", "v"], ["u"], ["v", "u"]).parse("p^2 <= 1", inequality=True)
            1 - p**2
        """
        return Parser(self.names, self._explain).parse(expression, where, inequality=inequality)

    def parse_list(self, expressions: Any, where: str, *, inequality: bool = False) -> list[sympy.Expr]:
        """Read one formula or a list of them, as `parse` does.

        Args:
            expressions: The formulas.
            where: What an error calls the list, such as `"barriers"`.
            inequality: Whether they may be inequalities.

        Returns:
            A list of sympy expressions.

        Raises:
            InputError: As for `parse`, and if there are too many or they are too large together.
        """
        return Parser(self.names, self._explain).parse_list(as_list(expressions), where, inequality=inequality)

    def evaluator(self, expressions: Sequence[Expression]) -> Evaluator:
        """Compile formulas of the states into a fast function.

        Args:
            expressions: The k formulas.

        Returns:
            A function from a state of shape (n,) to the values, of shape (k,); or from (N, n) to (N, k).

        Raises:
            InputError: If a formula is bad.

        Examples:
            >>> from safe_shield import System
            >>> System(["p", "v"], ["u"], ["v", "u"]).evaluator(["p + v", "p*v"])([2, 3]).tolist()
            [5.0, 6.0]
        """
        parsed = [value if isinstance(value, sympy.Expr) else self.parse(value) for value in as_list(expressions)]
        own = set(self.state_symbols)
        return Evaluator(self.state_symbols, [e if e.free_symbols <= own else self.parse(e) for e in parsed])

    def __repr__(self) -> str:
        return f"{type(self).__name__}(states={list(self.states)}, inputs={list(self.inputs)})"


class ControlAffineSystem(System):
    """A `System` whose dynamics are affine in the inputs, dx/dt = f(x) + g(x)·u + d. A `Shield` needs one.

    Write the dynamics with the inputs in them. The *drift* f and the *input matrix* g are derived. `System` explains
    the arguments more fully, and has the attributes.

    Args:
        states: The names of the n states.
        inputs: The names of the m inputs.
        dynamics: A formula for the rate of each state. Once multiplied out, each must be affine in the inputs, as
            `u*cos(x)` is, and `u^2` and `sin(u)` are not.
        parameters: Named numbers, or formulas of the states, the inputs and earlier parameters.
        input_low: The actuator's lower limits: one number, one for each input, or a dictionary by name.
        input_high: Its upper limits.
        integrator: How the environment advances: `"rk4"` for the exact flow, `"euler"` or `"semi-implicit"`.
        disturbance: Bounds on what the model leaves out of each state's rate.
        sensor_error: Bounds on the error of each state's reading.
        angles: The states that may be read modulo 2π.

    Raises:
        InputError: If a name, a formula or a number is bad, or a term is not affine in the inputs.

    Examples:
        >>> from safe_shield import ControlAffineSystem
        >>> system = ControlAffineSystem(["p", "v"], ["u"], ["v", "-p + 2*u"])
        >>> system.f([1, 3]).tolist(), system.g([1, 3]).tolist()
        ([3.0, -1.0], [[0.0], [2.0]])
    """

    _formulas: ClassVar[type[Rates]] = Formulas

    @classmethod
    def from_callables(
        cls,
        states: Sequence[str],
        inputs: Sequence[str],
        f: Callable[[NDArray[np.float64]], ArrayLike],
        g: Callable[[NDArray[np.float64]], ArrayLike],
        *,
        parameters: Mapping[str, Expression] | None = None,
        input_low: PerName = None,
        input_high: PerName = None,
        integrator: str = "rk4",
        disturbance: PerName = None,
        sensor_error: PerName = None,
        angles: Sequence[str] = (),
    ) -> Self:
        """Build a system whose f and g are Python functions.

        Prefer formulas where you can. The check of a held step can only sample a function, and may miss a feature that
        is shorter than a quarter of a step.

        Args:
            states: The names of the n states.
            inputs: The names of the m inputs.
            f: A function from one state, of shape (n,), to the drift, of shape (n,).
            g: A function from one state to the input matrix, of shape (n, m).
            parameters: Named values for the barriers' formulas, as for `System`.
            input_low: The actuator's lower limits, as for `System`.
            input_high: Its upper limits.
            integrator: `"rk4"`, `"euler"` or `"semi-implicit"`.
            disturbance: Bounds on what `f` and `g` leave out.
            sensor_error: Bounds on the error of each state's reading.
            angles: The states that may be read modulo 2π.

        Returns:
            The system.

        Raises:
            InputError: If `f` or `g` cannot be called, or a name or a number is bad.
        """
        if not (callable(f) and callable(g)):
            raise InputError("f and g must be functions of the state. For formulas, use ControlAffineSystem(...).")
        system = cls.__new__(cls)
        system._declare(states, inputs, parameters, _declarations(locals()))
        system.dynamics = Callables(system.state_symbols, system.input_symbols, f, g)
        return system

    @property
    def drift(self) -> tuple[sympy.Expr, ...]:
        """The drift f, as n sympy expressions."""
        return self.dynamics.drift

    @property
    def gain(self) -> tuple[tuple[sympy.Expr, ...], ...]:
        """The input matrix g, as n rows of m sympy expressions."""
        return self.dynamics.gain

    def f(self, x: ArrayLike) -> NDArray[np.float64]:
        """Return the drift, which is dx/dt under a zero input.

        Args:
            x: The state, of shape (n,), or (N, n) for a batch.

        Returns:
            An array of shape (n,), or (N, n).
        """
        return self.dynamics.fields(x)[0]

    def g(self, x: ArrayLike) -> NDArray[np.float64]:
        """Return the input matrix, which says how much each input adds to each state's rate.

        Args:
            x: The state, of shape (n,), or (N, n) for a batch.

        Returns:
            An array of shape (n, m), or (N, n, m).
        """
        return self.dynamics.fields(x)[1]


def _declarations(arguments: Mapping[str, Any]) -> dict[str, Any]:
    return {name: arguments[name] for name in _REPLACEABLE}


def _bounds(value: PerName, states: Sequence[str], where: str) -> NDArray[np.float64]:
    bounds = per_name(value, states, where, 0.0)
    if not (np.isfinite(bounds) & (bounds >= 0)).all():
        raise InputError(f"{where}: each bound must be finite and ≥ 0; got {bounds.tolist()}.")
    return bounds


def some_states(value: Any, states: Sequence[str], where: str) -> tuple[str, ...]:
    """Return the states that `value` names, in their own order."""
    names = [] if value is None else as_list(value)
    if not all(isinstance(name, str) for name in names):
        raise InputError(f"{where}: give names among {listed(states)}, not {quoted(value)}.")
    named = by_name(dict.fromkeys(names), states, where)
    return tuple(name for name in states if name in named)


def check_limits(low: NDArray[np.float64], high: NDArray[np.float64], names: Sequence[str], where: str) -> None:
    """Raise unless some finite value lies within each pair of limits."""
    for name, least, most in zip(names, low, high, strict=True):
        if least > most or least == np.inf or most == -np.inf:
            raise InputError(f"{where}: no value of {name} lies within [{least}, {most}]. Put the lower limit first.")


def _new_names(values: list[Any], where: str, limit: int, taken: set[str]) -> tuple[str, ...]:
    if len(values) > limit:
        raise InputError(f"{where}: got {len(values):,} names, and the limit is {limit:,}. Use a smaller model.")
    names = []
    for value in values:
        name = value.name if isinstance(value, sympy.Symbol) else value.strip() if isinstance(value, str) else None
        if name is None or len(name) > MAX_NAME_LENGTH or not NAME.fullmatch(name):
            raise InputError(
                f"{where}: {quoted(value)} is not a name. Give a list of names, each in its own quotes: up to "
                f"{MAX_NAME_LENGTH} letters, digits and _, starting with a letter."
            )
        if canonical(name) in taken:
            raise InputError(f"{where}: {name!r} is declared twice. Give each state, input and parameter its own name.")
        taken.add(canonical(name))
        names.append(name)
    return tuple(names)
