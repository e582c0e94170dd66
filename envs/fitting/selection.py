"""Sparse regression: the few columns of a matrix that explain a target best."""

import math
from typing import NamedTuple

import numpy as np
import scipy.linalg

from safe_shield.envs.checking.steps import Array

PRICE = 0.12  # A term of cost 1 must lower the logarithm of the error by this much.
MOST_TERMS = 10
DEPENDENT = 1e-7  # A column of which less than this share is new adds only rounding.
ROUGH = 10  # Times the floor. In an inexact fit, terms that gain less follow these very steps, and fail beyond them.
ALIKE = 0.99
OUTLIER = 8.0  # In robust deviations. Such steps do not steer the choice; they still count in the disturbance.
MOST_TRIMMED, REFITS = 0.25, 5


class Choice(NamedTuple):
    """The chosen columns with their coefficients, the error that they leave, and the score: lower is better."""

    columns: list[int]
    coefficients: Array
    error: float
    score: float


class Selector:
    """Chooses among `columns`, each with a cost. An error below `floor` counts as none."""

    def __init__(self, columns: Array, target: Array, costs: Array, floor: float) -> None:
        self._sizes = np.maximum(np.sqrt(np.mean(columns**2, axis=0)), 1e-300)
        # The triangle has the same least-squares problems, with no more rows than columns.
        scaled = np.column_stack([columns / self._sizes, target]) / math.sqrt(len(target))
        triangle = np.asarray(np.linalg.qr(scaled, "r"))
        self._columns, self._target, self._costs, self._floor = triangle[:, :-1], triangle[:, -1], costs, floor

    def solve(self, chosen: list[int]) -> Choice:
        """Return the least-squares fit of some columns."""
        part = self._columns[:, chosen]
        weights = scipy.linalg.lstsq(part, self._target)[0] if chosen else np.empty(0)
        error = float(np.linalg.norm(self._target - part @ weights))
        score = math.log(max(error, self._floor)) + PRICE * self._costs[chosen].sum()
        return Choice(chosen, weights / self._sizes[chosen], error, score)

    def error_of(self, chosen: list[int], coefficients: Array) -> float:
        """Return the error that any coefficients leave."""
        return float(np.linalg.norm(self._target - self._columns[:, chosen] @ (coefficients * self._sizes[chosen])))

    def alike(self, one: int, other: int) -> bool:
        """Return whether two columns are nearly multiples of each other."""
        return bool(abs(self._columns[:, one] @ self._columns[:, other]) > ALIKE)

    def with_one_more(self, chosen: list[int], barred: int | None = None) -> Choice:
        """Return the fit with the column that is the best to add."""
        basis = np.linalg.qr(self._columns[:, chosen])[0]
        new, left = (each - basis @ (basis.T @ each) for each in (self._columns, self._target))
        sizes = np.linalg.norm(new, axis=0)
        directions = new / np.maximum(sizes, DEPENDENT)
        errors = np.linalg.norm(left[:, None] - directions * (left @ directions), axis=0)
        scores = np.where(sizes > DEPENDENT, np.log(np.maximum(errors, self._floor)) + PRICE * self._costs, np.inf)
        scores[[] if barred is None else [barred]] = np.inf
        return self.solve([*chosen, int(scores.argmin())] if np.isfinite(scores).any() else chosen)

    def best(self) -> Choice:
        """Add columns one by one and drop them again, and then swap single ones for as long as that helps."""
        path = [self.solve([])]
        for _ in range(MOST_TERMS):
            if path[-1].error > self._floor:
                path.append(self.with_one_more(path[-1].columns))
        while path[-1].columns:
            path.append(min(map(self.solve, _each_without_one(path[-1].columns)), key=_score))
        best = min(path, key=_score)
        while True:
            fewer = _each_without_one(best.columns)
            grown = [*fewer, best.columns] if len(best.columns) < MOST_TERMS else fewer
            other = min([best, *map(self.solve, fewer), *map(self.with_one_more, grown)], key=_score)
            if other.score > best.score - 1e-6:
                return best
            best = other


def _score(choice: Choice) -> float:
    return choice.score


def _each_without_one(columns: list[int]) -> list[list[int]]:
    return [columns[:place] + columns[place + 1 :] for place in range(len(columns))]


def select(columns: Array, target: Array, costs: Array, floor: float) -> tuple[Selector, Choice]:
    """Choose columns. If none fit exactly, choose again less finely, and without the steps that are far off."""
    selector = Selector(columns, target, costs, floor)
    choice = selector.best()
    if choice.error <= floor or not choice.columns:
        return selector, choice
    chosen = columns[:, choice.columns]
    errors = np.abs(target - chosen @ choice.coefficients)
    for _ in range(REFITS):  # Those steps have pulled the fit toward them, which hides them.
        near = errors <= np.quantile(errors, 1 - MOST_TRIMMED)
        errors = np.abs(target - chosen @ scipy.linalg.lstsq(chosen[near], target[near])[0])
    usual = errors <= max(OUTLIER * 1.48 * np.median(errors), np.quantile(errors, 1 - MOST_TRIMMED), floor)
    selector = Selector(columns[usual], target[usual], costs, floor)
    if (choice := selector.best()).error <= floor:
        return selector, choice
    selector = Selector(columns[usual], target[usual], costs, ROUGH * floor)
    return selector, selector.best()
