"""Verify a shield's functions: prove each check exactly, or refute it with a state, or say that neither worked."""

import os
import warnings
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from safe_shield.core.arrays import require_whole
from safe_shield.errors import InputError, ShieldWarning
from safe_shield.filters import Shield
from safe_shield.filters.qp.methods import RELAXED
from safe_shield.model.formulas.expressions import BARRIER
from safe_shield.sos.algebra.geometry import Survey, survey
from safe_shield.sos.algebra.polynomials import Floats, rational
from safe_shield.sos.obligations import Subject
from safe_shield.sos.proofs.certificate import Certificate, CertificateError
from safe_shield.sos.proofs.conditions import CHECKS, CLAIMS
from safe_shield.sos.proofs.problem import MAX_DEGREE, Problem, within_floats
from safe_shield.sos.proofs.program import DEFAULT_SOLVER
from safe_shield.sos.proofs.prover import MAX_SIZE, Outcome, Solver, climb, ladder, refuse_if_too_large
from safe_shield.sos.proofs.reach import with_reach
from safe_shield.sos.settings import choose_solver
from safe_shield.sos.translate import parse_set, subject_problem

Verdict = Literal["verified", "numerical", "refuted", "unknown"]
_WORST_FIRST: tuple[Verdict, ...] = ("refuted", "unknown", "numerical", "verified")
_MEANINGS = {
    "cbf": "an allowed input keeps B invariant within the region",
    "safe_set": "B lies in the safe set",
    "goal": "the goal lies inside B and the region",
    "clf": "V and γ are positive off the goal, and an allowed input makes V fall at the rate γ on the region",
    "compatible": "on the edge of B within the region, one allowed input keeps b from falling and V from rising",
    "strict": "on B within the region, one allowed input meets every row with no relaxation",
}


@dataclass(frozen=True, eq=False)
class Check:
    """The outcome of one check of `verify`.

    Attributes:
        verdict: `"verified"` if a proof passed the exact check. `"numerical"` if the solver met the conditions and the
            search found nothing, but there is no proof. `"refuted"` if a numerical search found a state at which the
            check fails. `"unknown"` if there is neither a proof nor such a state.
        detail: What was proved, what failed, or why nothing is known.
        counterexample: The state that refutes the check, of shape (n,); or None.
    """

    verdict: Verdict
    detail: str
    counterexample: Floats | None = None


@dataclass(frozen=True, eq=False)
class Verification:
    """The result of `verify` or `verify_certificate`.

    Attributes:
        checks: The checks that were made, by name: see `verify`.
        certificate: The exact proofs of those that are verified, or None if nothing was proved.
    """

    checks: dict[str, Check]
    certificate: Certificate | None

    @property
    def verdict(self) -> Verdict:
        """The worst of the checks' verdicts, in the order `"refuted"`, `"unknown"`, `"numerical"`, `"verified"`."""
        return min((check.verdict for check in self.checks.values()), key=_WORST_FIRST.index, default="unknown")

    @property
    def counterexample(self) -> Floats | None:
        """The state that refutes the first refuted check, or None."""
        return next((check.counterexample for check in self.checks.values() if check.verdict == "refuted"), None)

    @property
    def level(self) -> float | None:
        """The level of V below which the guarantee holds: see `Certificate.level`."""
        wanted = {"clf", "compatible"} & set(self.checks)
        return self.certificate.level if self.certificate and wanted <= set(self.certificate.proved) else None


def _wanted(safe_set: bool, lyapunov: bool, goal: bool, strict: bool) -> list[str]:
    asked = {"safe_set": safe_set, "goal": lyapunov and goal, "clf": lyapunov, "compatible": lyapunov, "strict": strict}
    return [name for name in CHECKS if asked.get(name, True)]


def _verified(name: str, problem: Problem) -> Check:
    remark = ""
    if any(problem.disturbance) and name not in ("safe_set", "goal"):
        remark = " (b under every disturbance, V without it)"
    return Check("verified", _MEANINGS[name] + remark)


def verify_certificate(certificate: Certificate | str | os.PathLike[str]) -> Verification:
    """Check a saved certificate in exact arithmetic, with no solver.

    It is judged on the problem that it states, so read its `statement` before you trust it. To test that it is about a
    shield of yours, call `verify(shield, region, certificate=...)`.

    Args:
        certificate: A certificate, or the path of its JSON file.

    Returns:
        The verdicts. A check of which it has no proof is `"unknown"`.

    Raises:
        InputError: If the file cannot be read, is malformed, or is past a limit on size.
        CertificateError: If a proof fails.
    """
    certificate = _loaded(certificate)
    problem = certificate._problem
    names = _wanted(bool(problem.safe_set), problem.lyapunov is not None, problem.goal_is_point, bool(problem.alpha))
    return _read_off(certificate, names)


def _loaded(certificate: Certificate | str | os.PathLike[str]) -> Certificate:
    if isinstance(certificate, Certificate):
        return certificate
    if not isinstance(certificate, str | os.PathLike):
        raise InputError(f"certificate: expected a Certificate or a file's path, not {type(certificate).__name__}.")
    return Certificate.load(certificate)


def _read_off(certificate: Certificate, names: list[str]) -> Verification:
    absent, problem = Check("unknown", "the certificate has no proof of it"), certificate._problem
    checks = {name: _verified(name, problem) if name in certificate.proved else absent for name in names}
    return Verification(checks, certificate)


def _require_same_problem(subject: Subject, certificate: Certificate) -> None:
    """Raise unless the certificate is about this shield and these sets.

    Its region must be the caller's too, or a proof on a tiny or empty one would pass for any shield. A part that is no
    polynomial is absent from both problems, so no proof rests on it.
    """
    theirs = certificate._problem
    ours, missing = subject_problem(subject, bool(theirs.alpha))
    if ours is None:
        raise CertificateError(f"the certificate is not about this shield: {missing['system']}.")
    unasked = ("level",) if subject.safe_set else ("level", "safe_set")
    for name, value in vars(theirs).items():  # The states come first: polynomials of other states cannot be compared.
        if name not in unasked and getattr(ours, name) != value:
            advice = ""
            if name == "region":
                sides = [f"{side} >= 0" for side in certificate.statement["region"]]
                advice = f" Its own is {' and '.join(sides) or 'the whole space'}: ask for that, or verify afresh."
            raise CertificateError(f"the certificate is about another problem: it differs in '{name}'.{advice}")


class _Prover:
    """Proves each claim of a problem at most once."""

    def __init__(self, problem: Problem, degree: int | None, solver: Solver) -> None:
        self.problem, self.degree, self.solver = problem, degree, solver
        self.outcomes: dict[str, Outcome] = {}

    def admit(self, claims: set[str]) -> None:
        for claim in sorted(claims):
            refuse_if_too_large(self.problem, claim, next(ladder(self.problem, claim, self.degree)), self.solver)

    def prove(self, claim: str, sets: Survey) -> Outcome:
        if claim not in self.outcomes:
            plans = list(ladder(self.problem, claim, self.degree))
            self.outcomes[claim] = climb(self.problem, claim, sets.frame(claim), plans, self.solver)
        return self.outcomes[claim]

    def check(self, name: str, sets: Survey) -> Check:
        failed = [o for claim in sorted(CHECKS[name][0]) if (o := self.prove(claim, sets)).proof is None]
        for outcome in failed:
            if not outcome.solved:
                return Check("unknown", f"no counterexample was found, and no proof: {outcome.reason}")
        if failed:
            return Check("numerical", f"solved and sampled, but not proved: {failed[0].reason}")
        return _verified(name, self.problem)

    def certificate(self, sets: Survey) -> Certificate | None:
        proofs = {claim: outcome.proof for claim, outcome in self.outcomes.items() if outcome.proof}
        return Certificate(*with_reach(self.problem, proofs, sets, self.solver)) if proofs else None


@within_floats()
def verify(
    shield: Shield,
    region: Any = None,
    *,
    safe_set: Any = None,
    strict: bool = False,
    certificate: Certificate | str | os.PathLike[str] | None = None,
    degree: int | None = None,
    solver: str = DEFAULT_SOLVER,
    max_size: int = MAX_SIZE,
) -> Verification:
    """Prove or refute that a shield's barriers b and Lyapunov function V are what its guarantees need.

    With B as the set at which every barrier is ≥ 0, it makes these checks:

    - `cbf`: on the edge of B within the region, an allowed input keeps b from falling.
    - `safe_set`, if one is given: B lies in it.
    - `goal`, if V's goal is one state: it lies inside B and the region.
    - `clf`, if there is a V: V and its rate γ are positive off the goal, and on the region an allowed input makes V
      fall at that rate.
    - `compatible`, if there is a V: on the edge of B within the region, one allowed input keeps both b from falling and
      V from rising.
    - `strict`, if it is asked for: on all of B within the region, one allowed input meets every condition with no
      slack.

    Only polynomials can be proved. Other formulas still get the search for a counterexample.

    Args:
        shield: The shield. Its system's input limits and disturbance count, and an environment's action space does not.
        region: Where the conditions must hold: an inequality, a formula that is ≥ 0 inside, or a list of them. The
            default is the whole state space.
        safe_set: A set that B must lie in, in the same form.
        strict: Whether to make the check `strict` too.
        certificate: A certificate or its file. The verdicts then come from its proofs, and no solver runs. It must be
            about this shield and this region, and about the safe set if one is given.
        degree: The degree of the polynomial controllers that the proofs use. By default it rises from 1 while the
            programs stay small.
        solver: The name of an installed semidefinite solver of cvxpy.
        max_size: The most rows of a matrix in the semidefinite program, up to 500.

    Returns:
        Each check's verdict, and the proofs.

    Raises:
        CertificateError: If `certificate` has a proof that fails, or is about another problem.
        TooLargeError: If the problem is past `max_size` or another limit. That is found before any solving.
        InputError: If an argument is bad, or no state of the region is safe.

    Examples:
        >>> from safe_shield import Shield
        >>> from safe_shield.sos import verify
        >>> verify(Shield.from_config("linear")).verdict
        'verified'
    """
    if not isinstance(shield, Shield):
        raise InputError(
            f"shield: expected a Shield, not {type(shield).__name__}. Use Shield.from_config for a config."
        )
    system = shield.system
    subject = Subject(shield, parse_set(system, region, "region"), parse_set(system, safe_set, "safe_set"))
    if strict and shield.lyapunov is None:
        raise InputError("strict: the shield has no Lyapunov function to be compatible with. Give it one.")
    if shield.lyapunov is not None and not strict and (shield.method != RELAXED or shield.beta.subs(BARRIER, 0) != 0):
        warnings.warn(
            "Relaxed compatibility makes the filter feasible only for the relaxed method with β(0) = 0, which this "
            "shield does not have. The verdict is about b and V alone; ask for strict compatibility too.",
            ShieldWarning,
            stacklevel=2,
        )
    names = _wanted(bool(subject.safe_set), shield.lyapunov is not None, subject.goal_state is not None, strict)
    if certificate is not None:
        certificate = _loaded(certificate)
        _require_same_problem(subject, certificate)
        return _read_off(certificate, names)
    chosen = choose_solver(solver, max_size)
    problem, missing = subject_problem(subject, strict)
    degree = None if degree is None else require_whole(degree, "degree", 0, MAX_DEGREE)
    prover = None if problem is None else _Prover(problem, degree, chosen)
    obstacles = {}
    for name in names:
        needs = ["system", *(field for claim in sorted(CHECKS[name][0]) for field in CLAIMS[claim].needs)]
        obstacles[name] = next((missing[field] for field in needs if field in missing), None)
        if prover and not obstacles[name]:
            prover.admit(CHECKS[name][0])

    pinned = [rational(float(aim)) if aim is not None and aim.is_number else None for aim in subject.goal]
    if problem is not None and problem.goal:
        pinned = list(problem.pinned)
    with np.errstate(all="ignore"):
        sets = survey(system.evaluator([*subject.region, *subject.barriers]), len(subject.region), pinned)
    if sets.is_empty:
        raise InputError(
            "found no state of the region at which every barrier is ≥ 0, so there is nothing to verify. Check the "
            "signs: the region and each barrier are ≥ 0 inside."
        )
    checks = {}
    for name in names:
        if found := subject.refute(name, sets):
            checks[name] = Check("refuted", found[1], found[0])
        elif prover is None or obstacles[name]:
            checks[name] = Check("unknown", f"no counterexample was found, and no proof is possible: {obstacles[name]}")
        else:
            checks[name] = prover.check(name, sets)
    proofs = prover.certificate(sets) if prover else None
    if problem is not None and proofs is not None:  # A stronger check's proof may settle a weaker one.
        checks |= {name: _verified(name, problem) for name in proofs.proved if name in checks}
    return Verification(checks, proofs)
