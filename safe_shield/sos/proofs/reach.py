"""How far a guarantee reaches. The region need not be invariant, so it holds on a part that no state can leave."""

from dataclasses import replace

from safe_shield.sos.algebra.geometry import Survey
from safe_shield.sos.algebra.polynomials import Frame, Poly, Rational, rational, significant, size
from safe_shield.sos.proofs.problem import Problem
from safe_shield.sos.proofs.program import SosProgram
from safe_shield.sos.proofs.proof import Proof
from safe_shield.sos.proofs.prover import Solver, climb, conditions_of, estimate_size, ladder, prove, shapes


def prove_level(problem: Problem, frame: Frame, solver: Solver) -> tuple[Rational, Proof] | None:
    """Return a level just under the least V on the edge of the region, with its proof."""
    sample = replace(problem, level=rational(1))
    for plan in ladder(sample, "level"):
        if estimate_size(sample, "level", plan) > solver.max_size:
            break
        program = SosProgram()
        level: Poly = program.unknown(frame, 0, frame.size(problem.lyapunov))
        conditions = conditions_of(replace(problem, level=level), "level", ())
        for condition, shape in zip(conditions, shapes(conditions, plan), strict=True):
            program.require(condition, frame, shape)
        program.assemble()
        solution = program.solve(solver.name, lambda _, unknowns, margins: (unknowns[0], [margins == 0]))
        highest = 0.0 if solution is None else solution.point[0] * size(level.terms[0])
        for share in (0.99, 0.9) if highest > 0 else ():
            chosen = significant(share * highest, 3)
            if proof := prove(replace(problem, level=chosen), "level", frame, plan, solver).proof:
                return chosen, proof
    return None


def with_reach(
    problem: Problem, proofs: dict[str, Proof], sets: Survey, solver: Solver
) -> tuple[Problem, dict[str, Proof]]:
    """Add a proof that B lies in the region, or else of a sublevel set of V that does, where one can be found."""
    if not problem.region or "enclosed" in proofs or not {"cbf", "compatible", "strict"} & set(proofs):
        return problem, proofs
    if problem.chains and (sets.encloses or not conditions_of(problem, "enclosed", ())):
        plans = [p for p in ladder(problem, "enclosed") if estimate_size(problem, "enclosed", p) <= solver.max_size]
        if plans and (proof := climb(problem, "enclosed", sets.boundary, plans, solver).proof):
            return problem, proofs | {"enclosed": proof}
    if "decrease" in proofs and (found := prove_level(problem, sets.region, solver)):
        return replace(problem, level=found[0]), proofs | {"level": found[1]}
    return problem, proofs
