"""The design, on plain polynomials: find V, find a first B, enlarge B, and then raise the rate."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import solve_continuous_are

from safe_shield.errors import ShieldError
from safe_shield.sos.algebra.affine import Affine
from safe_shield.sos.algebra.geometry import Survey, survey
from safe_shield.sos.algebra.polynomials import Frame, Poly, Rational, degree, evaluate, rational, significant
from safe_shield.sos.proofs.problem import Problem
from safe_shield.sos.proofs.prover import DegreePlan, Outcome, Solver, climb, ladder, refuse_if_too_large
from safe_shield.sos.proofs.reach import prove_level
from safe_shield.sos.settings import Degrees
from safe_shield.sos.synthesis.pairs import Pair, certify, moved, normal_lyapunov, with_barrier
from safe_shield.sos.synthesis.proposal import Proposal, Stride

_FIRST_STRIDE = Stride(trust=0.3, centring=0.01)
_LEAST_STRIDE = Stride(trust=1e-4, centring=1e-3)
_MOST_TRUST = 30.0
_SHARES = (1.0, 0.5, 0.2)
_GROWING_RATE = 0.02  # the share of the wanted rate that V keeps while B grows
_KEPT_VOLUME = 0.97  # the share of the largest B that is kept while the rate rises
_FIRST_SETS = 8
_FAILURES = {
    "positive": "V is positive off the goal",
    "decrease": "V falls on the whole region",
    "goal": "the goal lies inside B",
    "safe_set": "B lies in the safe set",
    "enclosed": "B lies in the region",
    "compatible": "one allowed input keeps b from falling and V from rising on the edge of B",
    "strict": "one allowed input meets both rows on all of B",
}


class DesignError(ShieldError):
    """`design` found no barrier and Lyapunov function that it could certify.

    Args:
        condition: The name of the claim that could not be proved. It is kept as an attribute.
        cause: Why not, and what to try.
    """

    def __init__(self, condition: str, cause: str) -> None:
        super().__init__(condition, cause)
        self.condition = condition

    def __str__(self) -> str:
        return f"no certified pair: could not prove that {_FAILURES[self.condition]}. {self.args[1]}"


@dataclass
class Designer:
    """One run. `best` is always a fully proved pair or None, so the run can be stopped at any moment."""

    problem: Problem
    degrees: Degrees
    rate: Rational
    strict: bool
    rounds: int
    solver: Solver
    report: Callable[[str, Pair], None]
    best: Pair | None = None
    cut_short: str = ""  # why a stage ended before it had converged

    @cached_property
    def sets(self) -> Survey:
        """Where the region and the safe set lie."""
        sides = (*self.problem.region, *self.problem.safe_set)
        return survey(lambda states: evaluate(sides, states), len(self.problem.region), self.problem.pinned)

    @property
    def joint(self) -> str:
        """The claim that ties b and V together."""
        return "strict" if self.strict else "compatible"

    def plan(self, claim: str, controller: int = 0, use_region: bool = True) -> DegreePlan:
        d = self.degrees
        named = {"decrease": d.sigma2, "positive": d.sigma3, "barrier": d.lambda1, "compatible": d.lambda2}
        named["contains"] = d.sigma1 if claim == "safe_set" else None
        return DegreePlan(controller, 0, {kind: k for kind, k in named.items() if k is not None}, use_region)

    def growing_plans(self) -> dict[str, DegreePlan]:
        joint = self.plan(self.joint, 3 if self.degrees.u_b is None else self.degrees.u_b, use_region=False)
        return {self.joint: joint} | {claim: self.plan(claim) for claim in ("safe_set", "enclosed", "goal")}

    def lyapunov_plans(self) -> dict[str, DegreePlan]:
        limited = any(limit is not None for limit in (*self.problem.input_low, *self.problem.input_high))
        controller = (3 if limited else self.degrees.V - 1) if self.degrees.u_V is None else self.degrees.u_V
        return {"decrease": self.plan("decrease", controller), "positive": self.plan("positive")}

    def with_alpha(self, problem: Problem, gain: float) -> Problem:
        alpha = ((problem.ring.constant(significant(gain, 3)),),) * len(problem.chains)
        return replace(problem, alpha=alpha if self.strict else ())

    def admit(self) -> None:
        """Refuse the design if one of its programs would be too large."""
        lyapunov, barrier = (sum(x**k for x in self.problem.ring.gens()) for k in (self.degrees.V, self.degrees.b))
        largest = self.with_alpha(replace(self.problem, lyapunov=lyapunov, gamma=lyapunov, chains=((1 - barrier,),)), 1)
        for claim, plan in (self.lyapunov_plans() | self.growing_plans()).items():
            refuse_if_too_large(largest, claim, plan, self.solver)

    def run(self) -> None:
        pair = self.find_lyapunov()
        first = self.whole_safe_set(pair)
        if first is None:
            self.keep("first set", self.small_set(pair))
            for grown in self.ascend(self.kept(), None):
                self.keep("enlarge B", max(grown, self.kept(), key=Pair.volume))
        else:
            self.keep("B is the safe set", first)
        slow = self.kept()
        self.raise_rate()
        if self.kept() is slow and self.degrees.V > 2:  # Terms of higher degree in V can be too hard to prove.
            asked, self.degrees = self.degrees.V, replace(self.degrees, V=2)
            self.raise_rate()
            if self.kept() is not slow:
                self.cut_short = f"no step with V of degree {asked} could be proved, so the rate rose with degree 2"

    def raise_rate(self) -> None:
        least = _KEPT_VOLUME * self.kept().volume()
        for faster in self.ascend(self.kept(), self.rate, least):
            better = faster.rate > self.kept().rate and faster.volume() >= least
            self.keep("raise the rate", faster if better else self.kept())

    def kept(self) -> Pair:
        assert self.best is not None
        return self.best

    def keep(self, stage: str, pair: Pair) -> None:
        self.best = pair
        self.report(stage, pair)

    def first_lyapunov(self) -> Poly:
        """Return the LQR cost of the linearisation in the region's frame, or |x - goal|² if it has none."""
        problem, frame = self.problem, self.sets.region
        radius = np.array([float(r) for r in frame.radius])
        a = np.array([[float(f.derivative(i)(*frame.centre)) for i in range(len(radius))] for f in problem.drift])
        b = np.array([[float(g(*frame.centre)) for g in row] for row in problem.gain]) / radius[:, None]
        limits = np.array([problem.input_low, problem.input_high], dtype=object)
        reach = [min((abs(float(v)) for v in column if v), default=math.inf) for column in limits.T]
        b = b * np.minimum(reach, 1 / np.maximum(np.abs(b).max(axis=0), 1e-9))
        try:
            cost = solve_continuous_are(a * radius / radius[:, None], b, np.eye(len(a)), np.eye(b.shape[1]))
        except (np.linalg.LinAlgError, ValueError):
            cost = np.eye(len(a))
        z = problem.ring.gens()
        quadratic = sum(rational(entry) * z[i] * z[j] for (i, j), entry in np.ndenumerate(cost))
        return normal_lyapunov(frame.outward(quadratic), frame)

    def find_lyapunov(self) -> Pair:
        """Start from a rate that the first V can be proved to have, even a negative one, and raise it above 0."""
        wanted = significant(float(self.rate) * _GROWING_RATE, 2)
        blank = Pair(self.problem, wanted, self.sets.region, self.sets.boundary, {})
        lyapunov, plans = self.first_lyapunov(), self.lyapunov_plans()
        for rate in (wanted, *(-wanted * 4**k for k in range(1, 10))):
            pair = certify(blank.with_functions(lyapunov, rate), plans, self.solver)
            if isinstance(pair, Pair):
                break
        if not isinstance(pair, Pair):
            raise DesignError(pair[0], f"At no rate, however low: {pair[1].reason}. Try other degrees.")
        self.report("find V", pair)
        best = pair
        for raised in self.ascend(pair, wanted):
            best = max(best, raised, key=lambda pair: pair.rate)
            self.report("find V", best)
        if best.rate <= 0:
            ended = f", and {self.cut_short}" if self.cut_short else ""
            raise DesignError(
                "decrease",
                f"The best V grows at the rate {-float(best.rate):.3g}{ended}. Try a smaller region, wider input "
                "limits, or higher degrees of V and u_V.",
            )
        if best.rate == wanted:
            return best
        slower = certify(best.with_functions(best.problem.lyapunov, best.rate / 2), plans, self.solver)
        return slower if isinstance(slower, Pair) else best

    def whole_safe_set(self, pair: Pair) -> Pair | None:
        """Try b = s, which no other barrier can beat."""
        ring, inputs = self.problem.ring, range(len(self.problem.inputs))
        any_input = [Affine(ring.constant(0), {j: ring.constant(1)}) for j in inputs]
        for side in self.problem.safe_set:
            steered = any(not term.is_zero() for term in self.problem.rate_of(side, any_input).terms.values())
            if degree(side) > self.degrees.b or not steered:
                return None
        problem = replace(pair.problem, chains=tuple((side,) for side in self.problem.safe_set))
        pair = replace(pair, problem=self.with_alpha(problem, 10 * float(self.rate)))
        if self.strict:
            pair = replace(pair, boundary=self.sets.inside)
        elif (self.degrees.lambda1, self.degrees.lambda2) != (None, None):
            pair = replace(pair, boundary=self.sets.region)  # With a λ of low degree the conditions bind everywhere.
        outcomes: dict[str, Outcome] = {}
        for claim in ("goal", "safe_set", "cbf", self.joint):
            rungs = ladder(pair.problem, claim, self.degrees.u_b)
            plans = [replace(self.plan(claim, rung.controller), lift=rung.lift) for rung in rungs]
            outcomes[claim] = climb(pair.problem, claim, pair.frame(claim), plans, self.solver)
            if outcomes[claim].proof is None:
                return None
        del outcomes["cbf"]
        return replace(pair, outcomes=dict(pair.outcomes) | outcomes)

    def small_set(self, pair: Pair) -> Pair:
        """Return a pair whose B is an ellipsoid about the goal, shrunk until it can be proved."""
        frame, ring = pair.region, pair.problem.ring
        local = ring.from_dict({e: c for e, c in frame.inward(pair.problem.lyapunov).terms() if sum(e) == 2})
        quadratic = frame.outward(local)
        sides = (*self.problem.safe_set, *self.problem.region)
        found = prove_level(replace(pair.problem, lyapunov=quadratic, region=sides), frame, self.solver)
        level = frame.size(quadratic) if found is None else float(found[0])
        units = np.eye(len(frame.centre), dtype=int)
        hessian = np.array([[float(local[tuple(map(int, i + j))]) for j in units] for i in units]) * (1 + units) / 2
        reach = np.sqrt(np.diag(np.linalg.inv(hessian)))
        plans, failure = self.growing_plans() | self.lyapunov_plans(), ("safe_set", "it has no room about the goal")
        for attempt in range(_FIRST_SETS):
            ratio = quadratic / significant(level / 3**attempt, 3)
            corner = reach * math.sqrt(level / 3**attempt)
            start = replace(pair, boundary=Frame.around(frame.states(-corner), frame.states(corner)), outcomes={})
            candidate = with_barrier(start, 1 - ratio - ratio ** (self.degrees.b // 2))
            if candidate is not None:
                candidate = replace(candidate, problem=self.with_alpha(candidate.problem, float(self.rate)))
                proved = certify(candidate, plans, self.solver)
                if isinstance(proved, Pair):
                    return proved
                failure = proved[0], proved[1].reason
        advice = "Try a smaller disturbance, wider input limits, or higher degrees."
        raise DesignError(failure[0], f"For every first set that was tried, {failure[1]}. {advice}")

    def ascend(self, pair: Pair, rate: Rational | None, least_volume: float = 0.0) -> Iterator[Pair]:
        """Yield proved pairs, on the way to a larger B or else to this rate."""
        stride = _FIRST_STRIDE
        plans = {claim: outcome.plan for claim, outcome in pair.outcomes.items()}
        for _ in range(self.rounds):
            spare = 1 - least_volume / pair.volume() if least_volume else 1.0
            if rate is not None and pair.rate >= rate and spare >= 0:
                return
            unit = None if rate is None else max(abs(float(pair.rate)), float(self.rate) * _GROWING_RATE)
            room = 0.0 if rate is None else 1.05 * float(rate - pair.rate)
            proposal = Proposal(pair, self.degrees, unit)
            move = proposal.solve(stride, self.solver, room, spare - (1 - _KEPT_VOLUME) / 3)
            found: Pair | tuple[str, Outcome] | None = None
            for share in _SHARES:
                if move is None:
                    break
                candidate = moved(pair, move, share, pair.rate if rate is None else rate)
                found = None if candidate is None else certify(candidate, plans, self.solver, self.degrees.u_b)
                if isinstance(found, Pair):
                    break
                if found:  # The claim that failed is the likeliest to fail next, so it goes first.
                    plans = {found[0]: plans[found[0]], **plans}
            if not isinstance(found, Pair):
                stride = replace(stride, trust=stride.trust / 10)
            else:
                gain = found.volume() / pair.volume() - 1 if unit is None else float(found.rate - pair.rate) / unit
                trust = min(stride.trust * (2 if share == 1 else share), _MOST_TRUST)
                stride = Stride(trust, stride.centring / (3 if gain < stride.centring else 1))
                pair, plans = found, {claim: outcome.plan for claim, outcome in found.outcomes.items()}
                yield pair
            if stride.trust < _LEAST_STRIDE.trust or stride.centring < _LEAST_STRIDE.centring:
                if move is None:
                    self.cut_short = proposal.program.status
                return
        self.cut_short = proposal.program.status if move is None else f"a stage used all {self.rounds} rounds"
