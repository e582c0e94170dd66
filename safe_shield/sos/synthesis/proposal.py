"""The second step of the paper's Algorithm 1: propose a better b and V.

The paper keeps the controllers and multipliers fixed here, which creeps once a condition is tight. They move too,
to first order and under a penalty on the distance. A proposal counts only once the first step has proved it.
"""

from collections import defaultdict
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from safe_shield.sos.algebra.affine import Affine
from safe_shield.sos.algebra.geometry import fill
from safe_shield.sos.algebra.polynomials import Floats, Frame, Poly, constant_term, evaluate, rational
from safe_shield.sos.proofs.conditions import Inequality
from safe_shield.sos.proofs.program import Requirement, SosProgram
from safe_shield.sos.proofs.proof import Identity, Proof
from safe_shield.sos.proofs.prover import DegreePlan, Solver, conditions_of, shapes, unknown_witness
from safe_shield.sos.settings import Degrees
from safe_shield.sos.synthesis.pairs import SAMPLES, Move, Pair

_BAND = 0.02  # the width, in the frame, over which the edge of B is smeared to get the volume's gradient
_LEAST_SCALE = 0.1  # a polynomial that is now near 0 may still move by this share of its unit


@dataclass(frozen=True)
class Stride:
    """How far a proposal may go, and what the logarithm of each claim's margin is worth against the gain."""

    trust: float
    centring: float


def _volume_gradient(pair: Pair, change: Affine) -> Floats:
    """Return how the logarithm of B's volume grows with each unknown of a change of b: ∮ change/|∇b| / volume."""
    barrier, states = pair.problem.barriers[0], fill(pair.boundary, SAMPLES)[0]
    slopes = [barrier.derivative(i) * radius for i, radius in enumerate(pair.boundary.radius)]
    values = evaluate([barrier, *slopes], states)
    width = _BAND * np.linalg.norm(values[:, 1:], axis=1)
    near = np.abs(values[:, 0]) < width
    kernel = (1 - np.abs(values[near, 0]) / width[near]) / width[near]
    return kernel @ evaluate(change.terms.values(), states[near]) / max(1, (values[:, 0] >= 0).sum())


class Proposal:
    """The program around one proved pair. It enlarges B, or with a `rate_unit` raises the rate."""

    def __init__(self, pair: Pair, degrees: Degrees, rate_unit: float | None) -> None:
        self.pair, self.program, problem = pair, SosProgram(), pair.problem
        self.controllers: list[tuple[Affine, Poly, Frame, float]] = []  # new and last value, frame, unit
        self.multiplied: list[tuple[Requirement, Poly]] = []
        unknown, fixed = self.program.unknown, Affine(problem.ring.constant(0))
        self.lyapunov = unknown(pair.region, degrees.V, pair.region.size(problem.lyapunov), lowest=2)
        self.rate = fixed if rate_unit is None else unknown(pair.region, 0, rate_unit)
        self.alpha = unknown(pair.region, 0, pair.region.size(problem.alpha[0][0])) if problem.alpha else fixed
        self.barrier, chains = None, problem.chains
        if "enclosed" in pair.outcomes:  # Otherwise B is the safe set, or there is no B yet.
            self.barrier = unknown(pair.boundary, degrees.b, pair.boundary.size(problem.barriers[0]))
            chains = ((self.barrier + problem.barriers[0],),)
        self.functions = self.program.free
        lyapunov = self.lyapunov + problem.lyapunov
        alpha = tuple((self.alpha + gains[0],) for gains in problem.alpha)
        gamma = lyapunov * (self.rate + pair.rate)
        self.problem = replace(problem, lyapunov=lyapunov, gamma=gamma, chains=chains, alpha=alpha)
        # A claim with no margin is tight at points that move with V, so it cannot be expanded about this pair.
        movable = ("positive", "decrease", "compatible", "strict")
        for claim, outcome in pair.outcomes.items():
            if outcome.proof and outcome.margin > 0 and (self.barrier is not None or claim in movable):
                self._add(claim, outcome.proof, outcome.plan)
        self.program.assemble()

    def _add(self, claim: str, proof: Proof, plan: DegreePlan) -> None:
        frame, known = self.pair.frame(claim), self.pair.problem
        group = 1 + max((block.group for block in self.program.blocks), default=-1)
        changes = unknown_witness(self.program, known, claim, frame, plan)
        witness = [change + last for change, last in zip(changes, proof.witness, strict=True)]
        if claim != "positive":
            for change, new, last in zip(changes, witness, proof.witness, strict=True):
                self.controllers.append((new, last, frame, frame.size(next(iter(change.terms.values())))))
        identities = defaultdict(list)
        for condition, identity in zip(conditions_of(known, claim, proof.witness), proof.identities, strict=True):
            identities[condition.name].append(identity)
        conditions = conditions_of(self.problem, claim, witness)
        for condition, shape in zip(conditions, shapes(conditions, plan), strict=True):
            earlier = identities[condition.name]
            last = self._last_multiplier(condition, earlier.pop(0)) if earlier else None
            if last is not None:
                condition = replace(condition, expression=condition.expression - last * self.barrier)
            requirement = self.program.require(condition, frame, shape, condition.zeros, group)
            if last is not None:
                self.multiplied.append((requirement, last))

    def _last_multiplier(self, condition: Inequality, identity: Identity) -> Poly | None:
        """Return what multiplied b in the condition's last proof, if b moves."""
        if self.barrier is None or not (condition.on or condition.inside):
            return None
        return identity.multipliers[0] if condition.on else identity.squares[1].expand(self.problem.ring)

    def _distances(self, unknowns: Any) -> list[Any]:
        """Return the relative change of every polynomial that stands in a product with another unknown."""
        anchored = list(self.controllers)
        for requirement, last in self.multiplied:
            new = requirement.multipliers[0] if requirement.multipliers else requirement.sum_of_squares(1)
            if new.terms:
                anchored.append((new, last, requirement.frame, requirement.frame.size(next(iter(new.terms.values())))))
        distances = [unknowns[: self.functions]]
        for new, last, frame, unit in anchored:
            matrix, offset = self.program.coefficients(new - last, frame)
            distances.append((matrix @ unknowns + offset) / max(frame.size(last), _LEAST_SCALE * unit))
        return distances

    def _keeps_scale(self, unknowns: Any, change: Affine, last: Poly, frame: Frame) -> Any:
        """Scaling b or V widens every margin and changes nothing else, so a change is orthogonal to the function."""
        matrix, coefficients = self.program.coefficients(change + last, frame)
        return (coefficients @ matrix / (coefficients @ coefficients)) @ unknowns == 0

    def solve(self, stride: Stride, solver: Solver, rate_room: float, volume_room: float) -> Move | None:
        """Return the best move under the stride, if the solver has one.

        It raises the rate by at most `rate_room`, and gives up at most the share `volume_room` of B for that.
        """
        pair, problem = self.pair, self.pair.problem

        def aim(cp: Any, unknowns: Any, margins: Any) -> tuple[Any, list[Any]]:
            constraints = [margins <= 0.1, self._keeps_scale(unknowns, self.lyapunov, problem.lyapunov, pair.region)]
            if self.barrier is not None:
                gain = _volume_gradient(pair, self.barrier) @ unknowns[list(self.barrier.terms)]
                constraints.append(self._keeps_scale(unknowns, self.barrier, problem.barriers[0], pair.boundary))
                if self.rate.terms:
                    constraints.append(gain >= -volume_room)
            for column, unit in self.rate.terms.items():
                gain = unknowns[column]
                constraints.append(gain <= rate_room / float(constant_term(unit)))
            constraints += [unknowns[column] >= -0.5 for column in self.alpha.terms]
            distance = cp.sum_squares(cp.hstack(self._distances(unknowns)))
            return gain + stride.centring * cp.sum(cp.log(margins)) - distance / (2 * stride.trust), constraints

        solution = self.program.solve(solver.name, aim)
        if solution is None:
            return None
        point = [rational(value) for value in solution.point[: self.functions]]
        rate, alpha = (float(constant_term(change.at(point))) for change in (self.rate, self.alpha))
        return Move(None if self.barrier is None else self.barrier.at(point), self.lyapunov.at(point), rate, alpha)
