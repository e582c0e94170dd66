"""What each check asks at a single state, for the search. A state that fails one of these refutes the check."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np
import sympy

from safe_shield.filters import Shield
from safe_shield.model.formulas.expressions import BARRIER
from safe_shield.sos.algebra.geometry import Survey
from safe_shield.sos.algebra.polynomials import Floats
from safe_shield.sos.search import Obligation, Row, find_counterexample

_ZERO = sympy.Integer(0)


@dataclass(frozen=True)
class Subject:
    """A shield with the sets that it is judged on, as formulas."""

    shield: Shield
    region: tuple[sympy.Expr, ...]
    safe_set: tuple[sympy.Expr, ...]

    @property
    def barriers(self) -> tuple[sympy.Expr, ...]:
        return tuple(psi for chain in self.shield.chains for psi in chain)

    @property
    def goal(self) -> list[sympy.Expr | None]:
        """For each state its goal, or None if it is free."""
        return [self.shield.goal.get(name) for name in self.shield.system.states]

    @property
    def goal_state(self) -> list[sympy.Expr] | None:
        """The goal, if it is one state."""
        numbers = [aim for aim in self.goal if aim is not None and aim.is_number]
        return numbers if len(numbers) == len(self.goal) else None

    def _domain(self, without: Sequence[sympy.Expr] = ()) -> tuple[sympy.Expr, ...]:
        return (*self.region, *(psi for psi in self.barriers if psi not in without))

    def obligations(self, check: str) -> Iterator[Obligation]:
        shield = self.shield
        faces = list(enumerate(chain[-1] for chain in shield.chains))
        if check == "safe_set":
            for side in self.safe_set:
                yield Obligation("the state is in B and outside the safe set", (Row(_ZERO, side),), (), self.barriers)
        if check in ("cbf", "compatible"):
            for group in (*combinations(faces, 1), *combinations(faces, 2)):
                on = tuple(psi for _, psi in group)
                names = " and ".join(f"barrier {number}" for number, _ in group)
                rows = tuple(Row(psi, _ZERO, disturbed=True) for psi in on)
                yield Obligation(f"no allowed input keeps {names} from falling below 0", rows, on, self._domain(on))
        if shield.lyapunov is None or shield.gamma is None:
            return
        falls = Row(-shield.lyapunov, -shield.gamma)
        if check == "clf":
            yield Obligation("V is negative", (Row(_ZERO, shield.lyapunov),), (), self.region)
            yield Obligation("γ is negative", (Row(_ZERO, shield.gamma),), (), self.region)
            yield Obligation("no allowed input makes V fall at the rate γ", (falls,), (), self.region)
        if check == "compatible":
            holds = Row(-shield.lyapunov, _ZERO)
            for number, psi in faces:
                failure = f"barrier {number} is 0, and no allowed input keeps both it from falling and V from rising"
                for rows in ((Row(psi, _ZERO, disturbed=True), holds), (holds,)):
                    yield Obligation(failure, rows, (psi,), self._domain([psi]))
        if check == "strict":
            named = [(f"barrier {k}", Row(psi, shield.alpha[k].subs(BARRIER, psi), disturbed=True)) for k, psi in faces]
            named.append(("V", falls))
            for chosen in (*combinations(named, 2), *combinations(named, 1)):
                failure = f"no allowed input meets the unrelaxed row of {' and of '.join(name for name, _ in chosen)}"
                yield Obligation(failure, tuple(row for _, row in chosen), (), self._domain())

    def _value(self, expression: sympy.Expr, state: Sequence[sympy.Expr]) -> sympy.Expr:
        return expression.xreplace(dict(zip(self.shield.system.state_symbols, state, strict=True)))

    def _refute_exactly(self, check: str, sets: Survey) -> tuple[Floats, str] | None:
        """Try the failures that have no neighbourhood, at the goal and on the axes through it."""
        goal = self.goal_state
        if goal is None or check not in ("goal", "clf"):
            return None
        if check == "goal":
            inside = all(self._value(side, goal).is_positive is not False for side in self._domain())
            return None if inside else (np.array(goal, dtype=float), "the goal is not inside B and the region")
        for name, function in (("V", self.shield.lyapunov), ("γ", self.shield.gamma)):
            if self._value(function, goal).is_zero is False:
                return np.array(goal, dtype=float), f"{name} is not 0 at the goal"
            for index, radius in enumerate(sets.region.radius):
                state = [aim + sympy.Rational(str(radius)) / 4 * int(i == index) for i, aim in enumerate(goal)]
                if self._value(function, state).is_zero and all(self._value(w, state).is_positive for w in self.region):
                    return np.array(state, dtype=float), f"{name} is 0 away from the goal"
        return None

    def refute(self, check: str, sets: Survey) -> tuple[Floats, str] | None:
        """Return a state that refutes the check and what fails there, or None if the search finds none."""
        if found := self._refute_exactly(check, sets):
            return found
        for obligation in self.obligations(check):
            if (state := find_counterexample(self.shield.system, obligation, sets.frame(check))) is not None:
                return state, obligation.failure
        return None
