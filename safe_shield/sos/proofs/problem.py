"""What a certificate is about: a polynomial system, its sets and its pair of functions, in exact numbers."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

from safe_shield.errors import InputError
from safe_shield.sos.algebra.polynomials import Poly, Rational, Ring, constant_term, ring_of

MAX_DEGREE = 64
MAX_TERMS = 20_000
MAX_DISTURBED = 6


class TooLargeError(InputError):
    """A problem is past a limit on size, such as `max_size`. The message has its estimated size and the limit.

    It is also an `InputError`.
    """


@contextmanager
def within_floats() -> Iterator[None]:
    """Refuse a problem whose exact numbers overflow on their way to the solver."""
    try:
        yield
    except OverflowError:
        raise TooLargeError(
            "the formulas' coefficients multiply out past 1e308, which is the solver's limit. Rescale the units."
        ) from None


@dataclass(frozen=True)
class Problem:
    """ẋ = drift + gain·u + d with |d| ≤ disturbance. A set is the states where all of its polynomials are ≥ 0."""

    states: tuple[str, ...]
    inputs: tuple[str, ...]
    drift: tuple[Poly, ...]
    gain: tuple[tuple[Poly, ...], ...]
    input_low: tuple[Rational | None, ...]
    input_high: tuple[Rational | None, ...]
    disturbance: tuple[Rational, ...]
    region: tuple[Poly, ...] = ()
    safe_set: tuple[Poly, ...] = ()
    chains: tuple[tuple[Poly, ...], ...] = ()  # ψ0..ψ(r-1) of each barrier; B is where all are ≥ 0
    alpha: tuple[tuple[Poly, ...], ...] = ()  # for each barrier the constant coefficients of b, b², ...
    lyapunov: Poly = None  # None, like γ, if there is no V
    gamma: Poly = None
    goal: tuple[Poly | None, ...] = ()  # for each state its goal, or None if it is free
    level: Rational | None = None  # V is at least this on the edge of the region

    @property
    def ring(self) -> Ring:
        return ring_of(len(self.states))

    @property
    def barriers(self) -> tuple[Poly, ...]:
        """Every polynomial that bounds B."""
        return tuple(psi for chain in self.chains for psi in chain)

    @property
    def errors(self) -> tuple[Poly, ...]:
        """The polynomials that vanish together at the goal and nowhere else."""
        return tuple(x - aim for x, aim in zip(self.ring.gens(), self.goal, strict=False) if aim is not None)

    @property
    def pinned(self) -> tuple[Rational | None, ...]:
        """For each state the number that the goal gives it, if any."""
        return tuple(constant_term(aim) if aim is not None and aim.is_constant() else None for aim in self.goal)

    @property
    def goal_is_point(self) -> bool:
        return bool(self.goal) and all(value is not None for value in self.pinned)

    def at_goal(self, poly: Poly) -> Poly:
        """Return a polynomial that equals `poly` at the goal: a constant, if the goal is one state."""
        return poly.compose(*(x if aim is None else aim for x, aim in zip(self.ring.gens(), self.goal, strict=True)))

    def rate_of(self, poly: Poly, controller: Sequence[Poly]) -> Poly:
        """Return Lf p + Lg p·u, the derivative along the undisturbed closed loop."""
        rate = self.ring.constant(0)
        for index, (drift, gains) in enumerate(zip(self.drift, self.gain, strict=True)):
            velocity = sum((u * gain for u, gain in zip(controller, gains, strict=True)), drift)
            rate = poly.derivative(index) * velocity + rate
        return rate
