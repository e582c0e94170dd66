"""Find formulas from names alone: for each state, a short sum of terms that is affine in the inputs."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import sympy

from safe_shield.core.names import listed
from safe_shield.envs.checking.report import Finding
from safe_shield.envs.checking.steps import Array, Steps
from safe_shield.envs.fitting.selection import PRICE, ROUGH, Choice, Selector, select
from safe_shield.errors import InputError
from safe_shield.model import System
from safe_shield.model.codegen.compiled import Evaluator
from safe_shield.model.formulas.affine import split_affine
from safe_shield.model.formulas.expressions import Expression, Parser
from safe_shield.model.system import as_list

EXACT = 1e-4  # An error below this share of a rate is taken for none. The disturbance covers it.
FREQUENCIES = (1, 2, 3, 4)
FEW_STATES = 6  # With more, the products of several states are left out.
UNSEEN = 0.02  # An input of which the state explains all but this share cannot be told from it.
MAIN_CAUSE = 0.5  # What would remove this share of an error is named as its cause.


class Library:
    """The terms on offer, each with a cost, by which the simpler of two that fit alike is chosen."""

    def __init__(self, blank: System, offered: Sequence[Expression] | Expression, steps: Steps) -> None:
        self.blank, parser = blank, Parser(blank.names_with_inputs)
        self.texts, costs = [], []
        for text, cost in [*((term, 0.9) for term in as_list(offered)), *_usual_terms(blank, steps)]:
            self.texts.append(text if isinstance(text, str) else sympy.sstr(text))
            costs.append(cost)
        own = parser.parse_list(as_list(offered), "terms")
        for place, term in enumerate(own):
            split_affine(term, blank.input_symbols, f"terms[{place}]")
            self.texts[place] = f"({self.texts[place]})" if term.is_Add else self.texts[place]
        self.terms = own + [parser.parse(text, "terms") for text in self.texts[len(own) :]]
        self.costs = np.array(costs)
        self._evaluate = Evaluator([*blank.state_symbols, *blank.input_symbols], self.terms)
        self.has_input = np.array([term.has(*blank.input_symbols) for term in self.terms])
        for states in (steps.before, steps.after):
            if not (defined := np.isfinite(self.at(states, steps.action)).all(axis=0)).all():
                raise InputError(f"terms: {self.texts[defined.argmin()]} is not finite at every step. Give a region.")

    def at(self, states: Array, actions: Array) -> Array:
        """Return each term's value, a row for each state."""
        return self._evaluate(np.hstack([states, actions]))


def _usual_terms(blank: System, steps: Steps) -> list[tuple[str, float]]:
    names = [name for name, span in zip(blank.states, np.ptp(steps.before, axis=0), strict=True) if span > 0]
    plain = [
        name for name in names if name not in blank.angles or np.ptp(steps.before[:, blank.states.index(name)]) < 6
    ]
    waves = [(f"{wave}({name})", name) for name in names for wave in ("sin", "cos")]
    terms = [("1", 1.0), *((name, 1.0) for name in (*plain, *blank.inputs)), *((wave, 1.2) for wave, _ in waves)]
    terms += [(text, 1.3) for x in plain for text in (f"{x}^2", f"{x}^3", f"{x}*abs({x})")]
    terms += [(f"{wave}({k}*{x})", 1.5) for x in names for wave in ("sin", "cos") for k in FREQUENCIES[1:]]
    terms += [(f"{x}*{u}", 1.4) for x in plain for u in blank.inputs]
    if len(names) <= FEW_STATES:
        terms += [(f"{x}*{y}", 1.3) for x, y in itertools.combinations(plain, 2)]
        terms += [(f"{wave}*{u}", 1.5) for wave, _ in waves for u in blank.inputs]
        terms += [(f"{x}^2*{u}", 1.6) for x in plain for u in blank.inputs]
        terms += [(f"{x}^2*{y}", 1.6) for x, y in itertools.permutations(plain, 2)]
        terms += [(f"{x}{power}*{wave}", 1.7) for x in plain for power in ("", "^2") for wave, y in waves if x != y]
    return terms


class Row(NamedTuple):
    """One state's rate: the terms chosen for it, and what they were chosen from."""

    choice: Choice
    selector: Selector
    residual: Array
    floor: float


class Formulas(NamedTuple):
    """The rates under one integrator."""

    integrator: str
    rows: list[Row]

    @property
    def score(self) -> float:
        """Lower is better."""
        return sum(row.choice.score for row in self.rows)

    @property
    def exact(self) -> bool:
        """Whether no error is left to explain."""
        return all(row.choice.error <= row.floor for row in self.rows)


def formulas_under(integrator: str, library: Library, steps: Steps, dt: float) -> Formulas:
    """Return the best formulas, if the environment advances by `integrator`."""
    rates, first = (steps.after - steps.before) / dt, library.at(steps.before, steps.action)
    rounding = np.finfo(steps.precision).eps * np.abs(steps.after).max(axis=0) / dt
    floors = np.maximum(EXACT * np.sqrt(np.mean(rates**2, axis=0)) + rounding, 1e-300)

    def rows_for(columns: Array, which: Sequence[int] = range(len(floors))) -> list[Row]:
        found = ((i, *select(columns, rates[:, i], library.costs, floors[i])) for i in which)
        return [Row(c, s, rates[:, i] - columns[:, c.columns] @ c.coefficients, floors[i]) for i, s, c in found]

    last = library.at(steps.after, steps.action)
    if integrator == "rk4":
        # Simpson's rule gives a step's mean rate. The state in its middle follows from the rates at its ends.
        rows = rows_for((first + last) / 2)
        for _ in range(2):
            change = np.column_stack([(first - last)[:, row.choice.columns] @ row.choice.coefficients for row in rows])
            middle = library.at((steps.before + steps.after) / 2 + dt / 8 * change, steps.action)
            rows = rows_for((first + 4 * np.where(np.isfinite(middle), middle, (first + last) / 2) + last) / 6)
        return Formulas(integrator, rows)
    rows = rows_for(first)
    if integrator == "semi-implicit":  # A state whose rate is another state sees that one's new value.
        for i, (j, name) in itertools.product(range(len(rows)), enumerate(library.blank.states)):
            if i != j and name in library.texts:
                k = library.texts.index(name)
                selector, residual = Selector(last, rates[:, i], library.costs, floors[i]), rates[:, i] - last[:, k]
                error = selector.error_of([k], np.ones(1))
                choice = Choice([k], np.ones(1), error, math.log(max(error, floors[i])) + PRICE * library.costs[k])
                if choice.score < rows[i].choice.score + PRICE:
                    rows[i] = Row(choice, selector, residual, floors[i])
    return Formulas(integrator, rows)


def written(row: Row, library: Library, exact: bool) -> str:
    """Return a rate as text, with no more digits in each coefficient than the data bear out."""
    (columns, coefficients, error, _), parts = row.choice, []
    coefficients, allowed = coefficients.copy(), max(1.01 * error, row.floor * (1 if exact else ROUGH))
    for place, value in enumerate(coefficients.tolist()):
        for digits in range(1, 17):
            coefficients[place] = float(f"{value:.{digits}g}")
            if row.selector.error_of(columns, coefficients) <= allowed:
                break
    for column, coefficient in sorted(zip(columns, coefficients.tolist(), strict=True), key=lambda each: each[0]):
        number, text = f"{abs(coefficient):.15g}", library.texts[column]
        parts += [
            "-" if coefficient < 0 else "+",
            number if text == "1" else text if number == "1" else f"{number}*{text}",
        ]
    return f"{parts[0].strip('+')}{' '.join(parts[1:])}" if parts else "0"


def undetermined(library: Library, steps: Steps) -> list[Finding]:
    """Return a finding for each input whose effect the data cannot tell from that of the state."""
    findings, columns = [], library.at(steps.before, steps.action)
    for name, values in zip(library.blank.inputs, steps.action.T, strict=True):
        others = ~library.has_input | np.isin(library.texts, [u for u in library.blank.inputs if u != name])
        spread = float(values.std()) if np.ptp(values) else 0.0
        floor = max(UNSEEN * spread, 1e-300)
        if not spread or Selector(columns[:, others], values, library.costs[others], floor).best().error <= floor:
            cause = "follows from the state or the other inputs" if spread else f"is always {values[0]:g}"
            problem = f"the data cannot determine the term in {name}, since {name} {cause}."
            findings.append(Finding("data", problem, "Record steps in which each input also varies at random."))
    return findings


def lookalikes(formulas: Formulas, library: Library) -> list[str]:
    """Return a note on the chosen terms in whose place a similar one would fit as well, if there are any."""
    pairs = []
    for choice, selector, _, floor in formulas.rows:
        for column in choice.columns:
            other = selector.with_one_more([each for each in choice.columns if each != column], barred=column)
            as_good = len(other.columns) == len(choice.columns) and other.error <= max(1.02 * choice.error, floor)
            simplest = library.costs[column] <= 1 and choice.error <= floor
            if as_good and not simplest and selector.alike(column, other.columns[-1]):
                pairs.append(f"{library.texts[column]} from {library.texts[other.columns[-1]]}")
    some = ", nor ".join(list(dict.fromkeys(pairs))[:3])
    return [f"these steps cannot tell {some}. So trust the formulas only within their range."] * bool(pairs)


def what_is_missing(row: Row, library: Library, steps: Steps) -> tuple[str, list[str]]:
    """Return "inputs" or "states", with the names of those of which a rate's error is mostly a function; else none."""
    known = library.at(steps.before, steps.action)[:, row.choice.columns]

    def left_by(*columns: Array) -> float:
        matrix = np.column_stack([known, np.ones(len(known)), *columns])
        matrix /= np.maximum(np.abs(matrix).max(axis=0), 1e-300)
        return float(np.linalg.norm(row.residual - matrix @ np.linalg.lstsq(matrix, row.residual)[0]))

    for kind, values in (("inputs", steps.action), ("states", steps.before)):
        names = getattr(library.blank, kind)
        causes = [x for x, each in zip(names, values.T, strict=True) if left_by(_tents(each)) < MAIN_CAUSE * left_by()]
        if causes:
            return kind, causes
    return "", []


def _tents(values: Array) -> Array:
    """Return columns whose sums are any line through 40 corners."""
    corners = np.unique(np.quantile(values, np.linspace(0, 1, min(40, len(values) // 10 + 2))))
    return np.column_stack([np.interp(values, corners, unit) for unit in np.eye(len(corners))])


def advice_on_terms(name: str, causes: list[str]) -> str:
    """Return the note for a rate whose error is a function of some states."""
    return (
        f"most of the error in the rate of {name} is a function of {listed(causes)} that none of the usual terms "
        f'matches. If you know its form, offer it, as in terms=["tanh(5*{causes[0]})"].'
    )
