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
    """The degrees of a design's polynomials, under the paper's names. None lets the design choose.

    Attributes:
        b: The barrier's, an even number.
        V: The Lyapunov function's, an even number.
        u_b: The controller's on the edge of B, or on all of B in a strict design.
        u_V: The controller's that makes V fall.
        sigma1: The multiplier's of the safe set, in B ⊆ S.
        sigma2: The multiplier's of the region, in the fall of V.
        sigma3: The multiplier's of the region, in the positivity of V.
        lambda1: The multiplier's of b, in ḃ ≥ 0.
        lambda2: The multiplier's of b, in V̇ ≤ 0.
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
