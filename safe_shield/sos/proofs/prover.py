"""Prove one claim: choose degrees, push the Gram matrices into the interior, round, and check exactly."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import Any

import numpy as np

from safe_shield.sos.algebra.affine import Affine, known_part
from safe_shield.sos.algebra.bases import without_kernel, without_zero_rows
from safe_shield.sos.algebra.polynomials import Frame, Poly, count_monomials, degree
from safe_shield.sos.proofs.conditions import CLAIMS, Inequality
from safe_shield.sos.proofs.problem import Problem, TooLargeError
from safe_shield.sos.proofs.program import DEFAULT_SOLVER, IdentityDegrees, Solution, SosProgram
from safe_shield.sos.proofs.proof import Proof, find_flaw

# The most rows of a Gram matrix. An interior-point step costs their sixth power, and memory their fourth.
MAX_SIZE = 100
MAX_CONDITIONS = 256
# Degrees rise unasked only while a solve takes a second or two.
_LADDER_SIZE = 40
_LADDER = ((1, 0), (2, 0), (3, 0), (3, 1), (5, 0), (5, 1), (7, 0))
# The next four are in the program's own scale, where every coefficient is about 1.
_ENOUGH_MARGIN = 0.1
_SOLVER_NOISE = 1e-7
_BOUND = 300.0
_RIDGE = 1e-7
_REDUCTIONS = 6


@dataclass(frozen=True)
class DegreePlan:
    """The degrees of one attempt. A multiplier fills its identity's degree, unless `multipliers` names its kind."""

    controller: int
    lift: int = 0  # raises each identity's degree by twice this
    multipliers: Mapping[str, int] = field(default_factory=dict)
    use_region: bool = True


@dataclass(frozen=True)
class Solver:
    name: str = DEFAULT_SOLVER
    max_size: int = MAX_SIZE


@dataclass(frozen=True)
class Outcome:
    """A proof, or why there is none. `solved` means that the solver met the conditions to its own tolerance."""

    proof: Proof | None
    solved: bool
    reason: str
    plan: DegreePlan
    margin: float = 0.0  # above 0 only if the full bases had room, so that nearby pairs can be proved too


def shapes(conditions: Sequence[Inequality], plan: DegreePlan) -> list[IdentityDegrees]:
    """Return the degrees of each condition's multipliers."""

    def own_half(c: Inequality) -> int:
        return (max(map(degree, (c.expression, *c.on, *c.inside, *c.within))) + 1) // 2

    def fill(half: int, generator: Poly) -> int:
        return max(0, (2 * half - degree(generator) + 1) // 2)

    common = max(map(own_half, conditions), default=0)
    result = []
    for c in conditions:
        half = own_half(c)
        if c.kind == "limit":
            half = min(half + 1, common)
        if c.kind == "compatible":  # V̇ is 0 at the goal and b is not, which leaves a constant λ2 no room.
            half = max(half, degree(c.on[0]) // 2 + 1)
        half += plan.lift * (c.kind != "sign")
        on = [2 * half - degree(equation) for equation in c.on]
        inside = [fill(half, barrier) for barrier in c.inside]
        within = [fill(half, side) if plan.use_region else -1 for side in c.within]
        if (chosen := plan.multipliers.get(c.kind)) is not None:
            on, within = ([chosen] * len(on), within) if on else (on, [chosen // 2] * len(within))
            orders = zip((*on, *(2 * k for k in (*inside, *within))), (*c.on, *c.inside, *c.within), strict=True)
            half = max([degree(c.expression), *(k + degree(poly) for k, poly in orders if k >= 0)]) // 2
        result.append(IdentityDegrees((half, *inside, *within), tuple(on)))
    return result


def conditions_of(problem: Problem, claim: str, witness: Sequence[Poly]) -> list[Inequality]:
    conditions = list(islice(CLAIMS[claim].conditions(problem, witness), MAX_CONDITIONS + 1))
    if len(conditions) > MAX_CONDITIONS:
        raise TooLargeError(
            f"'{claim}' has more than {MAX_CONDITIONS} conditions, which is the limit. Each disturbed state doubles "
            "their number: declare fewer, or use fewer barriers."
        )
    return conditions


def estimate_size(problem: Problem, claim: str, plan: DegreePlan) -> int:
    """Return the rows of the claim's largest Gram matrix, without building its program."""
    power = plan.controller if CLAIMS[claim].witness == "controller" else 0
    sample = Affine(problem.ring.constant(0), {0: problem.ring.gen(0) ** power})
    witness = [Affine(sample.constant, {k: sample.terms[0]}) for k in range(CLAIMS[claim].witness_length(problem))]
    half = max((max(shape.squares) for shape in shapes(conditions_of(problem, claim, witness), plan)), default=0)
    return count_monomials(len(problem.states), half)


def refuse_if_too_large(problem: Problem, claim: str, plan: DegreePlan, solver: Solver) -> None:
    rows = estimate_size(problem, claim, plan)
    if rows > solver.max_size:
        entries = rows * (rows + 1) // 2
        raise TooLargeError(
            f"'{claim}' needs a Gram matrix of {rows:,} rows ({entries:,} unknowns, about {8e-9 * entries**2:,.1f} GB "
            f"for each copy in the solver), and the limit is {solver.max_size} rows. Use lower degrees or fewer "
            "states, or raise max_size."
        )


def unknown_witness(program: SosProgram, problem: Problem, claim: str, frame: Frame, plan: DegreePlan) -> list[Affine]:
    """Return a claim's witness as unknowns, each in a unit that makes it matter about as much as the rest."""
    if CLAIMS[claim].witness == "none":
        return []
    if CLAIMS[claim].witness == "epsilon":
        poly = known_part(problem.lyapunov if claim == "positive" else problem.gamma)
        spread = max(frame.size(error) for error in problem.errors) ** 2
        return [program.unknown(frame, 0, frame.size(poly) / (spread or 1.0) / 16)]

    def speed(velocity: Sequence[Poly]) -> float:
        return max(frame.size(v) / float(r) for v, r in zip(velocity, frame.radius, strict=True))

    needed = max(speed(problem.drift), speed([problem.ring.constant(d) for d in problem.disturbance]))
    if claim in ("decrease", "strict"):
        needed = max(needed, frame.size(known_part(problem.gamma)) / (frame.size(known_part(problem.lyapunov)) or 1))
    controller = []
    for j, limits in enumerate(zip(problem.input_low, problem.input_high, strict=True)):
        unit = (needed or 1.0) / (speed([row[j] for row in problem.gain]) or 1.0)
        if None not in limits:
            unit = min(unit, max(abs(float(limit or 0)) for limit in limits))
        controller.append(program.unknown(frame, plan.controller, unit))
    return controller


class _Attempt:
    """One claim's program, for one plan and one choice of bases."""

    def __init__(
        self, problem: Problem, claim: str, frame: Frame, plan: DegreePlan, solver: Solver, contact: bool
    ) -> None:
        self.problem, self.claim, self.solver = problem, claim, solver
        self.program = SosProgram()
        self.witness = unknown_witness(self.program, problem, claim, frame, plan)
        self.conditions = conditions_of(problem, claim, self.witness)
        for condition, shape in zip(self.conditions, shapes(self.conditions, plan), strict=True):
            zeros = condition.zeros
            if contact and condition.contact:  # A λ of full degree absorbs the multiples of b; a lower one cannot.
                zeros = condition.contact + (condition.on if condition.kind in plan.multipliers else ())
            self.program.require(condition, frame, shape, zeros)

    def solve(self, small: bool) -> Solution | None:
        """Maximise the margin: with a `small` witness, or else within bounds, which gives the highest rank."""
        self.program.assemble()
        if not self.conditions:
            self.program.status = "solved"
            return Solution(np.zeros(self.program.width), np.array([_ENOUGH_MARGIN]))

        def aim(cp: Any, unknowns: Any, margins: Any) -> tuple[Any, list[Any]]:
            enough = [margins <= _ENOUGH_MARGIN]
            if small:
                return margins[0] - _RIDGE * cp.sum_squares(unknowns), enough
            diagonal = [column for block in self.program.blocks for column in np.diag(block.positions())]
            bounded = unknowns[[*range(self.program.free), *diagonal] or [0]]
            return margins[0], [*enough, bounded <= _BOUND, bounded >= -_BOUND]

        return self.program.solve(self.solver.name, aim)

    def round(self, solution: Solution) -> Proof | None:
        if solution.margins[0] <= 0:
            return None
        for fineness in (1e-3, 1e-7):
            point = self.program.equations.round(solution.point, solution.margins[0] * fineness)
            identities = tuple(
                requirement.identity(point)
                for condition, requirement in zip(self.conditions, self.program.requirements, strict=True)
                if not replace(condition, expression=Affine.of(condition.expression).at(point)).is_evident()
            )
            proof = Proof(tuple(unknown.at(point) for unknown in self.witness), identities)
            if find_flaw(self.problem, self.claim, proof) is None:
                return proof
        return None

    def reduce(self, solution: Solution) -> Proof | None:
        """Drop from the bases what the solution leaves unused, and solve again, until the rest has room."""
        for _ in range(_REDUCTIONS):
            blocks = self.program.blocks
            for shrink in (without_zero_rows, without_kernel):
                bases = [shrink(block.basis, solution.point[block.positions()]) for block in blocks]
                if any(len(basis) < len(block.basis) for basis, block in zip(bases, blocks, strict=True)):
                    break
            else:
                return None
            for block, basis in zip(blocks, bases, strict=True):
                block.basis = basis
            reduced = self.solve(small=False)
            if reduced is None or reduced.margins[0] < -_SOLVER_NOISE:
                return None
            if proof := self.round(reduced):
                return proof
            solution = reduced
        return None


def prove(
    problem: Problem, claim: str, frame: Frame, plan: DegreePlan, solver: Solver, *, quick: bool = False
) -> Outcome:
    """Try to prove a claim with the plan's degrees. A `quick` try is one solve, and prefers a small witness."""
    attempt = _Attempt(problem, claim, frame, plan, solver, contact=False)
    solution = attempt.solve(small=quick)
    if solution is None:
        return Outcome(None, False, attempt.program.status, plan)
    margin = float(solution.margins[0])
    if proof := attempt.round(solution):
        return Outcome(proof, True, "", plan, margin)
    if margin < -_SOLVER_NOISE:
        return Outcome(None, False, "no sum of squares of these degrees exists", plan)
    if not quick and any(condition.contact for condition in attempt.conditions):
        touching = _Attempt(problem, claim, frame, plan, solver, contact=True)
        if (touched := touching.solve(small=False)) and touched.margins[0] >= -_SOLVER_NOISE:
            proof = touching.round(touched) or touching.reduce(touched)
    if not quick and proof is None:
        proof = attempt.reduce(solution)
    return Outcome(proof, True, "" if proof else "the solver's answer did not round to an exact proof", plan)


def ladder(problem: Problem, claim: str, controller: int | None = None) -> Iterator[DegreePlan]:
    """Yield plans of rising degree: the first whatever its size, and the others while they are quick."""
    if controller is None and CLAIMS[claim].witness == "controller":
        plans = [DegreePlan(order, lift) for order, lift in _LADDER]
    else:
        plans = [DegreePlan(controller or 0, lift) for lift in range(3)]
    yield plans[0]
    yield from (plan for plan in plans[1:] if estimate_size(problem, claim, plan) <= _LADDER_SIZE)


def climb(problem: Problem, claim: str, frame: Frame, plans: Sequence[DegreePlan], solver: Solver) -> Outcome:
    """Return the first proof that any of the plans gives, or else the outcome that came nearest."""
    outcomes: list[Outcome] = []
    for plan in plans:
        if outcomes and estimate_size(problem, claim, plan) > solver.max_size:
            continue
        outcomes.append(prove(problem, claim, frame, plan, solver))
        if outcomes[-1].proof:
            return outcomes[-1]
    nearest = next((outcome for outcome in outcomes if outcome.solved), outcomes[-1])
    if CLAIMS[claim].witness != "controller":
        return nearest
    return replace(
        nearest, reason=f"{nearest.reason} (controllers up to degree {outcomes[-1].plan.controller} were tried)"
    )
