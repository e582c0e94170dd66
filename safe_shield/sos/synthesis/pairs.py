"""A design's iterate, and the first step of the paper's Algorithm 1: prove every claim with b and V fixed."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import flint
import numpy as np

from safe_shield.sos.algebra.geometry import fill
from safe_shield.sos.algebra.polynomials import Frame, Poly, Rational, constant_term, evaluate, rational, significant
from safe_shield.sos.proofs.problem import Problem
from safe_shield.sos.proofs.proof import Proof
from safe_shield.sos.proofs.prover import DegreePlan, Outcome, Solver, climb, ladder, prove

_DIGITS = 6
SAMPLES = 15  # as a power of two
_REGION_CLAIMS = ("positive", "gamma", "decrease")


@dataclass(frozen=True)
class Pair:
    """A barrier and a Lyapunov function with γ = rate·V, and the outcome of each claim about them."""

    problem: Problem
    rate: Rational
    region: Frame
    boundary: Frame
    outcomes: Mapping[str, Outcome]

    @property
    def proofs(self) -> dict[str, Proof]:
        return {claim: outcome.proof for claim, outcome in self.outcomes.items() if outcome.proof}

    def frame(self, claim: str) -> Frame:
        if claim == "strict":
            return replace(self.boundary, centre=self.region.centre)
        return self.region if claim in _REGION_CLAIMS else self.boundary

    def with_functions(self, lyapunov: Poly, rate: Rational, **others: Any) -> "Pair":
        return replace(
            self, problem=replace(self.problem, lyapunov=lyapunov, gamma=lyapunov * rate, **others), rate=rate
        )

    def volume(self, power: int = SAMPLES) -> float:
        """Return the volume of B within the region."""
        states, share = fill(self.boundary if "enclosed" in self.outcomes else self.region, power)
        return share * int((evaluate((*self.problem.barriers, *self.problem.region), states) >= 0).all(axis=1).sum())


@dataclass(frozen=True)
class Move:
    """A proposed change of b, V, the rate and α's gain."""

    barrier: Poly | None
    lyapunov: Poly
    rate: float
    alpha: float


def tidy(poly: Poly, frame: Frame, goal: tuple[Rational, ...], scale: float) -> Poly:
    """Return poly·scale with short decimal coefficients in powers of x - goal, so that V stays flat at the goal."""
    shift = Frame(goal, (rational(1),) * len(goal))
    terms, tolerance = {}, frame.size(poly) * scale * 10.0**-_DIGITS
    for exponents, coefficient in shift.inward(poly).terms():
        reach = math.prod(float(radius) ** int(k) for radius, k in zip(frame.radius, exponents, strict=True))
        step = flint.fmpq(10) ** math.floor(math.log10(tolerance / reach))
        terms[exponents] = round(float(coefficient / step) * scale) * step
    return shift.outward(poly.context().from_dict(terms))


def normal_lyapunov(lyapunov: Poly, region: Frame) -> Poly:
    """Scale V to about |x - goal|² at the goal. The shield's action does not depend on the scale."""
    curvature = [lyapunov.derivative(i).derivative(i)(*region.centre) / 2 for i in range(len(region.centre))]
    return tidy(lyapunov, region, region.centre, 1 / (max(float(abs(c)) for c in curvature) or 1.0))


def with_barrier(pair: Pair, barrier: Poly) -> Pair | None:
    """Return the pair with a bounded B, framed afresh, and b scaled to a maximum near 1, as the shield's β expects."""
    for reach in (1.5, 3.0, 6.0):
        states, _ = fill(pair.boundary, SAMPLES - 1, reach)
        values = evaluate([barrier], states)[:, 0]
        inside = states[values >= 0]
        if len(inside) < 2:
            return None
        low, high = inside.min(axis=0), inside.max(axis=0)
        if (np.minimum(low - states.min(axis=0), states.max(axis=0) - high) > 0.02 * (high - low)).all():
            break
    frame = Frame.around(low, high)
    barrier = tidy(barrier, frame, pair.region.centre, 1 / values.max())
    return replace(pair, problem=replace(pair.problem, chains=((barrier,),)), boundary=frame)


def moved(pair: Pair, move: Move, share: float, highest_rate: Rational) -> Pair | None:
    """Return the pair after a share of the move, not yet proved."""
    lyapunov = normal_lyapunov(pair.problem.lyapunov + move.lyapunov * rational(share), pair.region)
    rate = min(significant(float(pair.rate) + share * move.rate, 4), highest_rate)
    gains = (significant(float(constant_term(alpha[0])) + share * move.alpha, 3) for alpha in pair.problem.alpha)
    pair = pair.with_functions(lyapunov, rate, alpha=tuple((pair.problem.ring.constant(gain),) for gain in gains))
    if move.barrier is None:
        return pair
    return with_barrier(pair, pair.problem.barriers[0] + move.barrier * rational(share))


def certify(
    pair: Pair, plans: Mapping[str, DegreePlan], solver: Solver, controller: int | None = None
) -> Pair | tuple[str, Outcome]:
    """The first step. Return the pair with a proof of every claim, or else the first claim that fails.

    `controller` is the degree of u_b, if the user chose one.
    """
    outcomes = {}
    for claim, plan in plans.items():
        if claim in pair.outcomes and pair.outcomes[claim].margin <= 0:
            # A claim that is tight somewhere needs bases that follow V, and higher degrees once V has them.
            rungs = ladder(pair.problem, claim, controller)
            higher = [replace(plan, controller=rung.controller, lift=rung.lift) for rung in rungs]
            higher = [rung for rung in higher if (rung.controller, rung.lift) > (plan.controller, plan.lift)]
            outcomes[claim] = climb(pair.problem, claim, pair.frame(claim), [plan, *higher], solver)
        else:
            outcomes[claim] = prove(pair.problem, claim, pair.frame(claim), plan, solver, quick=True)
            if claim not in pair.outcomes and outcomes[claim].solved and outcomes[claim].proof is None:
                # A first pair may be tight through no fault of its own, as when the input rests on a limit.
                outcomes[claim] = prove(pair.problem, claim, pair.frame(claim), plan, solver)
        if outcomes[claim].proof is None:
            return claim, outcomes[claim]
    return replace(pair, outcomes=outcomes)
