"""The claims that a certificate can make, each as inequalities between polynomials.

This is the only place that says what has to be proved. The prover, the design and the exact check all build their
conditions here, from the problem and from a claim's witness: its controller, or the ε of a positive function.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations, product

from safe_shield.sos.algebra.affine import Affine, known_part
from safe_shield.sos.algebra.polynomials import Poly, constant_term, is_positive_multiple
from safe_shield.sos.proofs.problem import MAX_DISTURBED, Problem, TooLargeError

Witness = Sequence[Poly]


@dataclass(frozen=True)
class Inequality:
    """`expression` ≥ 0 wherever each of `on` is 0 and each of `inside` and `within` is ≥ 0.

    Its proof is the identity expression = σ0 + Σ σi·(inside, within)i + Σ λj·onj, with sums of squares σ.
    """

    kind: str
    name: str
    expression: Poly
    on: tuple[Poly, ...] = ()
    inside: tuple[Poly, ...] = ()  # barriers
    within: tuple[Poly, ...] = ()  # the sets that the user gave
    strict: bool = False  # > 0, not only ≥ 0
    zeros: tuple[Poly, ...] = ()  # a hint: the expression must vanish where all of these do
    contact: tuple[Poly, ...] = ()  # a hint: it may have to

    def is_evident(self) -> bool:
        """Return whether the expression is a constant of the right sign, which needs no proof."""
        if isinstance(self.expression, Affine) or not self.expression.is_constant():
            return False
        value = constant_term(self.expression)
        return value > 0 if self.strict else value >= 0


def _others(polys: Sequence[Poly], index: int) -> tuple[Poly, ...]:
    return (*polys[:index], *polys[index + 1 :])


def _limits(problem: Problem, controller: Witness, place: str, **where: tuple[Poly, ...]) -> Iterator[Inequality]:
    for name, u, low, high in zip(problem.inputs, controller, problem.input_low, problem.input_high, strict=True):
        sets = where.get("on", ()), where.get("inside", ()), problem.region
        if low is not None:
            yield Inequality("limit", f"{name} keeps its lower limit {place}", u - low, *sets)
        if high is not None:
            yield Inequality("limit", f"{name} keeps its upper limit {place}", high - u, *sets)


def _disturbed_rates(problem: Problem, barrier: Poly, controller: Witness) -> Iterator[Poly]:
    """Yield the barrier's derivative at each corner of the disturbance's box, one of which is the worst."""
    rate = problem.rate_of(barrier, controller)
    pushes = [barrier.derivative(i) * bound for i, bound in enumerate(problem.disturbance) if bound != 0]
    pushes = [push for push in pushes if isinstance(push, Affine) or not push.is_zero()]
    if len(pushes) > MAX_DISTURBED:
        raise TooLargeError(
            f"a barrier depends on {len(pushes)} disturbed states, which makes {2 ** len(pushes):,} conditions. "
            f"The limit is {MAX_DISTURBED} such states."
        )
    for signs in product((1, -1), repeat=len(pushes)):
        yield sum((push * sign for push, sign in zip(pushes, signs, strict=True)), rate)


def _follows(psi: Poly, following: Poly, rate: Poly) -> bool:
    """Return whether ψ̇ is the chain's next member plus a multiple of ψ and a constant ≥ 0, whatever the input."""
    gap = Affine.of(rate - following)
    if not all(term.is_zero() for term in gap.terms.values()) or psi.is_zero():
        return False
    # A multiple by more than a number would be as sound, but no shield makes one, and dividing can be slow.
    rest = gap.constant - psi * (gap.constant[psi.monomial(0)] / psi.leading_coefficient())
    return rest.is_constant() and constant_term(rest) >= 0


def _parallel(problem: Problem, barrier: Poly) -> tuple[Poly, ...]:
    """Return the minors that vanish where ∇b and ∇V are parallel. If they point the same way, ḃ = V̇ = 0 there."""
    b, v = known_part(barrier), known_part(problem.lyapunov)
    pairs = combinations(range(len(problem.states)), 2)
    minors = (b.derivative(i) * v.derivative(j) - b.derivative(j) * v.derivative(i) for i, j in pairs)
    return tuple(minor for minor in minors if not minor.is_zero())


def _faces(problem: Problem) -> Iterator[tuple[int, str, Poly, Poly | None, tuple[Poly, ...]]]:
    """Yield for each face of B: its barrier's number, its name, ψ, the chain's next ψ, and the other faces."""
    position = 0
    for number, chain in enumerate(problem.chains):
        for order, psi in enumerate(chain):
            name = f"barrier {number}" + (f" (ψ{order})" if len(chain) > 1 else "")
            following = chain[order + 1] if order + 1 < len(chain) else None
            yield number, name, psi, following, _others(problem.barriers, position)
            position += 1


def _links(problem: Problem, controller: Witness) -> Iterator[Inequality]:
    """Yield what is left to prove of the chains' lower members, which the next member normally keeps ≥ 0."""
    for _, name, psi, following, others in _faces(problem):
        if following is not None:
            for rate in _disturbed_rates(problem, psi, controller):
                if not _follows(psi, following, rate):
                    yield Inequality("barrier", f"{name} does not fall at 0", rate, (psi,), others, problem.region)


def _boundary(problem: Problem, controller: Witness, with_lyapunov: bool) -> Iterator[Inequality]:
    """One controller serves every face, so the conditions also hold where faces meet."""
    yield from _links(problem, controller)
    for _, name, psi, following, others in _faces(problem):
        if following is not None:
            continue
        where = (psi,), others, problem.region
        contact = _parallel(problem, psi) if with_lyapunov and isinstance(controller[0], Affine) else ()
        for rate in _disturbed_rates(problem, psi, controller):
            yield Inequality("barrier", f"{name} does not fall at 0", rate, *where, contact=contact)
        if with_lyapunov:
            fall = -problem.rate_of(problem.lyapunov, controller)
            yield Inequality("compatible", f"V does not rise where {name} is 0", fall, *where, contact=contact)
        yield from _limits(problem, controller, f"where {name} is 0", on=(psi,), inside=others)


def _decrease(problem: Problem, controller: Witness, inside: tuple[Poly, ...] = ()) -> Iterator[Inequality]:
    place, kind = ("on B", "strict") if inside else ("on the region", "decrease")
    fall = -problem.rate_of(problem.lyapunov, controller) - problem.gamma
    yield Inequality(kind, f"V falls at the rate γ {place}", fall, (), inside, problem.region, zeros=problem.errors)
    yield from _limits(problem, controller, place, inside=inside)


def _strict(problem: Problem, controller: Witness) -> Iterator[Inequality]:
    yield from _links(problem, controller)
    for number, name, psi, following, _ in _faces(problem):
        if following is None:
            alpha = problem.ring.constant(0)
            for coefficient in reversed(problem.alpha[number]):
                alpha = (coefficient + alpha) * psi
            for rate in _disturbed_rates(problem, psi, controller):
                title = f"{name} falls no faster than α allows on B"
                yield Inequality("strict", title, rate + alpha, (), problem.barriers, problem.region)
    yield from _decrease(problem, controller, problem.barriers)


def _floor(problem: Problem, poly: Poly) -> Poly:
    """Return Σ errorᵢ^(2kᵢ), which is positive off the goal and as flat there as `poly` is along each axis."""
    powers = [2] * len(problem.errors)
    if problem.goal_is_point:
        for index, x in enumerate(problem.ring.gens()):
            line = known_part(poly).compose(*(aim + x * int(i == index) for i, aim in enumerate(problem.goal)))
            powers[index] = max(2, 2 * (int(min(map(sum, line.monoms()), default=2)) // 2))
    return sum((error**power for error, power in zip(problem.errors, powers, strict=True)), problem.ring.constant(0))


def _definite(problem: Problem, name: str, poly: Poly, epsilon: Poly) -> Iterator[Inequality]:
    yield Inequality("sign", f"{name} is 0 at the goal", -problem.at_goal(known_part(poly)))
    yield Inequality("sign", f"{name} has an ε above 0", epsilon, strict=True)
    above = poly - epsilon * _floor(problem, poly)
    yield Inequality("positive", f"{name} is positive off the goal", above, within=problem.region, zeros=problem.errors)


def _gamma(problem: Problem, witness: Witness) -> Iterator[Inequality]:
    if not is_positive_multiple(problem.gamma, problem.lyapunov):
        yield from _definite(problem, "γ", problem.gamma, witness[0])


def _contains(problem: Problem, name: str, outer: Sequence[Poly]) -> Iterator[Inequality]:
    """s ≥ 0 where b ≥ 0 and s ≤ 0: the paper's -b + σ1·s ∈ Σ, with σ1 kept above 0 so that b < 0 wherever s < 0."""
    for index, side in enumerate(outer):
        if not any(not isinstance(b, Affine) and is_positive_multiple(side, b) for b in problem.barriers):
            yield Inequality("contains", f"B lies in side {index} of the {name}", side, (), problem.barriers, (-side,))


def _goal(problem: Problem, _: Witness) -> Iterator[Inequality]:
    for poly in (*problem.barriers, *problem.region):
        yield Inequality("sign", "the goal lies inside B and the region", problem.at_goal(poly), strict=True)


def _level(problem: Problem, _: Witness) -> Iterator[Inequality]:
    for index, side in enumerate(problem.region):
        name = f"V is at least the level on side {index} of the region"
        yield Inequality("level", name, problem.lyapunov - problem.level, (side,), (), _others(problem.region, index))


@dataclass(frozen=True)
class Claim:
    """Conditions that share a witness, and so are proved by one program."""

    witness: str  # "controller", "epsilon" or "none"
    needs: tuple[str, ...]  # the fields of the problem that must be set
    build: Callable[[Problem, Witness], Iterator[Inequality]]

    def witness_length(self, problem: Problem) -> int:
        return {"controller": len(problem.inputs), "epsilon": 1, "none": 0}[self.witness]

    def conditions(self, problem: Problem, witness: Witness) -> Iterator[Inequality]:
        return (condition for condition in self.build(problem, witness) if not condition.is_evident())


_PAIR = ("lyapunov", "gamma", "goal")
CLAIMS = {
    "goal": Claim("none", ("chains", "goal"), _goal),
    "safe_set": Claim("none", ("chains", "safe_set"), lambda p, _: _contains(p, "safe set", p.safe_set)),
    "enclosed": Claim("none", ("chains", "region"), lambda p, _: _contains(p, "region", p.region)),
    "level": Claim("none", ("lyapunov", "region", "level"), _level),
    "positive": Claim("epsilon", _PAIR, lambda p, witness: _definite(p, "V", p.lyapunov, witness[0])),
    "gamma": Claim("epsilon", _PAIR, _gamma),
    "decrease": Claim("controller", _PAIR, _decrease),
    "cbf": Claim("controller", ("chains",), lambda p, u: _boundary(p, u, with_lyapunov=False)),
    "compatible": Claim("controller", ("chains", *_PAIR), lambda p, u: _boundary(p, u, with_lyapunov=True)),
    "strict": Claim("controller", ("chains", "alpha", *_PAIR), _strict),
}

# Each check holds if every claim of one of its sets does. At b = 0, α(b) = 0, so a strict pair is a relaxed one.
CHECKS = {
    "cbf": ({"cbf"}, {"compatible"}, {"strict"}),
    "safe_set": ({"safe_set"},),
    "goal": ({"goal"},),
    "clf": ({"positive", "gamma", "decrease"},),
    "compatible": ({"compatible"}, {"strict", "positive", "gamma"}),
    "strict": ({"strict"},),
}
