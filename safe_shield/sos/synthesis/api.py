"""Design a certified pair for a polynomial system."""

import inspect
import math
import os
import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
from scipy.optimize import linprog

from safe_shield.config.schema import ConfigLike
from safe_shield.core.arrays import per_name, require_whole
from safe_shield.errors import InputError, ShieldWarning
from safe_shield.filters import Shield
from safe_shield.model.system import ControlAffineSystem, as_list
from safe_shield.sos.algebra.geometry import survey
from safe_shield.sos.algebra.polynomials import constant_term, evaluate, rational, text
from safe_shield.sos.proofs.certificate import Certificate
from safe_shield.sos.proofs.problem import Problem, within_floats
from safe_shield.sos.proofs.program import DEFAULT_SOLVER
from safe_shield.sos.proofs.proof import Proof
from safe_shield.sos.proofs.prover import MAX_SIZE
from safe_shield.sos.proofs.reach import with_reach
from safe_shield.sos.settings import Degrees, choose_solver
from safe_shield.sos.synthesis.algorithm import Designer, DesignError
from safe_shield.sos.synthesis.export import shield_arguments, write_design
from safe_shield.sos.synthesis.pairs import Pair
from safe_shield.sos.translate import NotPolynomialError, parse_set, polynomials, system_problem

_VOLUME_SAMPLES = 18  # as a power of two


@dataclass(frozen=True)
class Progress:
    """The best pair so far, after one round of a `design`.

    Attributes:
        stage: `"find V"`; then `"B is the safe set"`, or `"first set"` and `"enlarge B"`; and then `"raise the rate"`.
        round: The round's number over all stages, from 1.
        volume: The volume of the set b ≥ 0 within the region, or None until there is a barrier b.
        rate: The Lyapunov function's proved rate of decay. It may be negative in the first stage.
        seconds: The time since the design began.
    """

    stage: str
    round: int
    volume: float | None
    rate: float
    seconds: float


@dataclass(frozen=True, eq=False)
class Design:
    """A barrier b and a Lyapunov function V with their proofs, as `design` returns them.

    Attributes:
        shield: The shield with that pair, and with γ = rate·V.
        certificate: The exact proofs.
        rate: The proved rate of decay: on the region, an allowed input gives dV/dt ≤ −rate·V.
        volume: The area or volume of the set b ≥ 0 within the region, estimated by sampling.
        bounded: Whether the set b ≥ 0 is bounded.
        stopped: `"converged"`, or why the design ended early with the best pair so far.
        history: An entry for each round.
    """

    shield: Shield
    certificate: Certificate
    rate: float
    volume: float
    bounded: bool
    stopped: str
    history: tuple[Progress, ...] = field(repr=False)
    _settings: dict[str, Any] = field(repr=False)  # the table [design] that makes it again

    @property
    def level(self) -> float | None:
        """The level of V below which the guarantee holds: see `Certificate.level`."""
        return self.certificate.level

    def save(self, folder: str | os.PathLike[str], base: ConfigLike | None = None) -> dict[str, Path]:
        """Write `shield.toml`, `certificate.json` and `design.png`. No file is overwritten.

        Args:
            folder: The folder for the three files.
            base: A config with the same system, whose other tables `shield.toml` keeps. The starts of an environment
                that it simulates are narrowed to the certified set.

        Returns:
            The paths, under the keys `"config"`, `"certificate"` and `"picture"`.

        Raises:
            InputError: If a file exists or cannot be written, or `base` has another system.
        """
        return write_design(self.shield, self.certificate, self._settings, Path(folder), base)


class _OutOfTimeError(Exception):
    pass


def _positive(value: Any, where: str) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 1e-9 <= float(value) <= 1e9:
        raise InputError(f"{where}: expected a number from 1e-9 to 1e9, not {value!r}.")
    return float(value)


def _problem(system: ControlAffineSystem, safe_set: Any, region: Any, goal: Any) -> Problem:
    if not isinstance(system, ControlAffineSystem):
        raise InputError(f"system: expected a ControlAffineSystem, not {type(system).__name__}.")
    sides = {"safe_set": parse_set(system, safe_set, "safe_set"), "region": parse_set(system, region, "region")}
    for name, expressions in sides.items():
        if not expressions:
            raise InputError(f"{name}: give an expression that is ≥ 0 inside it, or a list of them.")
    try:
        problem = system_problem(system, sides["region"])
        problem = replace(problem, safe_set=polynomials(system, sides["safe_set"], "the safe set"))
    except NotPolynomialError as error:
        raise InputError(f"system: design needs polynomials, and {error}. Approximate it by one.") from None
    point = per_name(goal, system.states, "goal", 0.0)
    if not all(map(math.isfinite, point)):
        raise InputError(f"goal: expected finite numbers, not {goal!r}.")
    return replace(problem, goal=tuple(problem.ring.constant(rational(value)) for value in point))


def _can_rest(problem: Problem) -> bool:
    """Return whether f + g·u = 0 at the goal for some allowed u."""
    drift, *gain = (
        [float(constant_term(problem.at_goal(entry))) for entry in column]
        for column in (problem.drift, *zip(*problem.gain, strict=True))
    )
    limits = zip(problem.input_low, problem.input_high, strict=True)
    bounds = [tuple(None if limit is None else float(limit) for limit in pair) for pair in limits]
    return linprog(np.zeros(len(gain)), A_eq=np.transpose(gain), b_eq=np.negative(drift), bounds=bounds).status != 2


def _require_room(designer: Designer) -> None:
    """End at once a design that no degree can save."""
    problem = designer.problem
    for name, sides in (("safe set", problem.safe_set), ("region", problem.region)):
        if any(constant_term(problem.at_goal(side)) <= 0 for side in sides):
            raise DesignError(
                "goal", f"It is not inside the {name}. Move the goal, or check that the set is ≥ 0 inside."
            )
    if not _can_rest(problem):
        raise DesignError(
            "decrease", "No allowed input holds the state at the goal. Choose an equilibrium as the goal."
        )
    if not designer.sets.region_is_bounded:
        raise InputError("region: it must be bounded, within 1e5 of the goal. Give a ball or a box about the goal.")


def _settings(designer: Designer, safe_set: Any, region: Any, time_limit: float) -> dict[str, Any]:
    """Return the table [design] of this run: the sets in the user's own words, and what is not a default."""
    problem, plain = designer.problem, vars(Degrees())
    table: dict[str, Any] = {}
    for name, given, sides in (("safe_set", safe_set, problem.safe_set), ("region", region, problem.region)):
        pairs = zip(as_list(given), sides, strict=True)
        table[name] = [words if isinstance(words, str) else text(side, problem.states) for words, side in pairs]
    chosen = {
        "goal": [float(constant_term(aim)) for aim in problem.goal] if any(problem.pinned) else None,
        "degrees": {name: int(k) for name, k in vars(designer.degrees).items() if k != plain[name]} or None,
        "rate": float(designer.rate),
        "strict": designer.strict,
        "rounds": designer.rounds,
        "time_limit": time_limit if math.isfinite(time_limit) else None,
        "solver": designer.solver.name,
        "max_size": designer.solver.max_size,
    }
    defaults = inspect.signature(design).parameters
    return table | {name: value for name, value in chosen.items() if value != defaults[name].default}


def _finish(
    designer: Designer, system: ControlAffineSystem, stopped: str, history: list[Progress], settings: dict[str, Any]
) -> Design:
    pair = designer.kept()
    proofs = pair.proofs | {"gamma": Proof((pair.problem.ring.constant(0),), ())}  # γ is a multiple of V.
    certificate = Certificate(*with_reach(pair.problem, proofs, designer.sets, designer.solver))
    barriers = pair.problem.barriers
    bounded = (
        certificate.level == math.inf
        or survey(lambda states: evaluate(barriers, states), len(barriers), pair.problem.pinned).region_is_bounded
    )
    shield = Shield(system, **shield_arguments(certificate))
    return Design(
        shield, certificate, float(pair.rate), pair.volume(_VOLUME_SAMPLES), bounded, stopped, tuple(history), settings
    )


@within_floats()
def design(
    system: ControlAffineSystem,
    safe_set: Any,
    region: Any,
    *,
    goal: Sequence[float] | Mapping[str, float] | None = None,
    degrees: Degrees | Mapping[str, int] | None = None,
    rate: float = 1.0,
    strict: bool = False,
    rounds: int = 60,
    time_limit: float | None = None,
    solver: str = DEFAULT_SOLVER,
    max_size: int = MAX_SIZE,
    progress: Callable[[Progress], None] | None = None,
) -> Design:
    """Find a barrier b and a Lyapunov function V for a polynomial system, with an exact certificate.

    It first makes the set b ≥ 0 as large as it can, and then V's decay as fast. The result is a local optimum. That
    takes from seconds to minutes. After Ctrl-C, the time limit or a solver's failure, it returns the best certified
    pair so far.

    Args:
        system: A system whose dynamics are polynomials. Its input limits and disturbance count.
        safe_set: Where the state is safe: an inequality, a polynomial that is ≥ 0 inside, or a list of them.
        region: A bounded set about the goal on which V must fall, in the same form.
        goal: A state at which an allowed input can hold the system, in order or by name. The default is the origin.
        degrees: The polynomials' highest degrees, or a dictionary of some, such as `{"b": 6}`.
        rate: The rate of V's decay at which to stop raising it.
        strict: Whether one input must meet both conditions with no slack at every safe state, and not just keep b from
            falling and V from rising on the edge. That costs some of the set.
        rounds: The most rounds of each stage.
        time_limit: Seconds after which no further round starts, once there is a certified pair.
        solver: The name of an installed semidefinite solver of cvxpy.
        max_size: The most rows of a matrix in the semidefinite program, up to 500.
        progress: A function that is called after each round.

    Returns:
        The pair, as a shield with its certificate.

    Raises:
        DesignError: If no pair can be certified. It names the condition that failed.
        TooLargeError: If the problem is past `max_size` or another limit. That is found before any solving.
        InputError: If the system or a set is no polynomial, the region is unbounded, or an argument is bad.

    Examples:
        >>> from safe_shield import ControlAffineSystem
        >>> from safe_shield.sos import design
        >>> system = ControlAffineSystem(["x"], ["u"], ["u"], input_low=-1, input_high=1)
        >>> result = design(system, safe_set="x^2 <= 1", region="x^2 <= 4", rounds=2)
        >>> result.shield.barriers, "cbf" in result.certificate.proved
        ((1 - x**2,), True)
    """
    started, history = time.monotonic(), list[Progress]()
    limit = math.inf if time_limit is None else _positive(time_limit, "time_limit")

    def report(stage: str, pair: Pair) -> None:
        volume = pair.volume() if pair.problem.chains else None
        history.append(Progress(stage, len(history) + 1, volume, float(pair.rate), time.monotonic() - started))
        if progress is not None:
            progress(history[-1])
        if volume is not None and history[-1].seconds > limit:
            raise _OutOfTimeError

    designer = Designer(
        _problem(system, safe_set, region, goal),
        Degrees._of(degrees),
        rational(_positive(rate, "rate")),
        bool(strict),
        require_whole(rounds, "rounds", 1, 10_000),
        choose_solver(solver, max_size),
        report,
    )
    settings = _settings(designer, safe_set, region, limit)
    designer.admit()
    _require_room(designer)
    try:
        designer.run()
        stopped = designer.cut_short or "converged"
    except _OutOfTimeError:
        stopped = "the time limit was reached"
    except (KeyboardInterrupt, Exception) as error:
        if designer.best is None:
            raise
        stopped = "interrupted" if isinstance(error, KeyboardInterrupt) else f"a round failed with {error!r}"
        warnings.warn(f"The design ended early ({stopped}), with its best certified pair.", ShieldWarning, stacklevel=2)
    return _finish(designer, system, stopped, history, settings)
