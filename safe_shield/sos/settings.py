"""The settings of `verify` and `design`, and the table [design] of a config."""

from dataclasses import dataclass, fields
from typing import Any

from safe_shield.config.schema import Config, Formula, Table, parse_table
from safe_shield.core.arrays import require_whole
from safe_shield.errors import InputError
from safe_shield.sos.proofs.problem import MAX_DEGREE
from safe_shield.sos.proofs.program import solver_named
from safe_shield.sos.proofs.prover import Solver


def choose_solver(name: str, max_size: int) -> Solver:
    return Solver(solver_named(name), require_whole(max_size, "max_size", 1, 500))


@dataclass(frozen=True)
class Degrees:
    """The highest degrees of the polynomials in a `design`. None lets the design choose.

    Raise `b` for a safe set that follows its limits more closely. The others seldom need changing. A *multiplier* is an
    auxiliary polynomial of a proof, by which a condition need hold only on some set. The names are those of Wang,
    Margellos and Papachristodoulou.

    Attributes:
        b: Of the barrier, an even number.
        V: Of the Lyapunov function, an even number.
        u_b: Of the controller that keeps b from falling on the edge, or everywhere inside in a strict design.
        u_V: Of the controller that makes V fall.
        sigma1: Of the safe set's multiplier, in the proof that b ≥ 0 is safe. It is even, as the next two are.
        sigma2: Of the region's multiplier, in the proof that V falls.
        sigma3: Of the region's multiplier, in the proof that V is positive.
        lambda1: Of b's multiplier, in the proof that b does not fall on the edge.
        lambda2: Of b's multiplier, in the proof that V does not rise on the edge.

    Raises:
        InputError: If a degree is odd where it must be even, or is above 64.
    """

    b: int = 4
    V: int = 2
    u_b: int | None = None
    u_V: int | None = None
    sigma1: int | None = None
    sigma2: int | None = None
    sigma3: int | None = None
    lambda1: int | None = None
    lambda2: int | None = None

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            function = name in ("b", "V")
            if function or value is not None:
                require_whole(value, f"degrees.{name}", 2 if function else 0, MAX_DEGREE)
            if (function or name.startswith("sigma")) and value is not None and value % 2:
                raise InputError(f"degrees.{name}: {value} is odd. Give an even degree.")

    @classmethod
    def _of(cls, degrees: Any) -> "Degrees":
        if degrees is None or isinstance(degrees, cls):
            return degrees or cls()
        names = {field.name.lower(): field.name for field in fields(cls)}
        if not isinstance(degrees, dict) or not {str(key).lower() for key in degrees} <= set(names):
            raise InputError(f"degrees: expected a table with keys among {', '.join(names.values())}, not {degrees!r}.")
        return cls(**{names[key.lower()]: value for key, value in degrees.items()})


class DesignTable(Table):
    """The arguments of `design`. `verify` takes its default region and safe set from here too."""

    safe_set: list[Formula] | None = None
    region: list[Formula] | None = None
    goal: list[float] | dict[str, float] | None = None
    degrees: dict[str, int] | None = None
    rate: float | None = None
    strict: bool | None = None
    rounds: int | None = None
    time_limit: float | None = None
    solver: str | None = None
    max_size: int | None = None


def design_table(config: Config) -> DesignTable:
    """Return a config's table [design], checked."""
    return parse_table(DesignTable, config.design, "design", config.source)
