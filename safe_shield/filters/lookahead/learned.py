"""The backup and the home that `learn` finds. Both are plain numbers, over the observation as one vector."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
import sympy

from safe_shield.core.arrays import as_floats
from safe_shield.errors import InputError
from safe_shield.filters.lookahead.spaces import PLACE, Vector
from safe_shield.model.formulas.kinks import Max, Min


@dataclasses.dataclass(frozen=True, eq=False)
class LinearBackup:
    """The action `gains @ observation + offset`, kept within its limits. Of discrete actions, the highest scoring."""

    gains: Vector
    offset: Vector

    def __post_init__(self) -> None:
        _settle(self, "gains", "offset")

    def policy(self, actions: Any) -> Callable[[Vector], Any]:
        """Return the backup as a function of the flat observation."""
        dot, offset = self.gains.dot, self.offset
        if actions.discrete:
            return lambda flat: actions.all[(dot(flat) + offset).argmax()]
        return lambda flat: actions.allowed((dot(flat) + offset).reshape(actions.shape))

    def expressions(self, actions: Any) -> list[sympy.Expr]:
        """Return each input of a continuous action as a formula."""
        limits = zip(actions.low.ravel().tolist(), actions.high.ravel().tolist(), strict=True)
        return [
            Min(Max(value, sympy.Float(low)), sympy.Float(high))
            for value, (low, high) in zip(_affine(self.gains, self.offset), limits, strict=True)
        ]


@dataclasses.dataclass(frozen=True, eq=False)
class EllipsoidHome:
    """The observations for which `axes @ (observation − centre)` has a norm of at most 1."""

    centre: Vector
    axes: Vector

    def __post_init__(self) -> None:
        _settle(self, "axes", "centre")

    def contains(self, flat: Vector) -> bool:
        """Whether one observation is home."""
        offset = self.axes.dot(flat - self.centre)
        return offset.dot(offset) <= 1.0

    def expression(self) -> sympy.Expr:
        """Return a formula that is ≥ 0 at home."""
        return 1 - sympy.Add(*(value**2 for value in _affine(self.axes, -self.axes @ self.centre)))

    def radii(self, flats: Vector) -> Vector:
        """Return how far out each observation is: 0 at the centre, and 1 at the edge."""
        return np.linalg.norm((flats - self.centre) @ self.axes.T, axis=-1)

    def scaled(self, factor: float) -> "EllipsoidHome":
        """Return the home that is `factor` times as wide."""
        return EllipsoidHome(self.centre, self.axes / factor)


def _affine(matrix: Vector, offset: Vector) -> list[sympy.Expr]:
    names = [sympy.Symbol(f"{PLACE}{i}", real=True) for i in range(matrix.shape[1])]
    return [
        sympy.Add(sympy.Float(constant), *(sympy.Float(gain) * name for gain, name in zip(row, names, strict=True)))
        for row, constant in zip(matrix.tolist(), offset.tolist(), strict=True)
    ]


def _settle(part: Any, matrix: str, vector: str) -> None:
    """Make both fields contiguous arrays: the layout decides the order of a sum, and so its last bit."""
    vars(part).update({name: as_floats(getattr(part, name), name) for name in (matrix, vector)})
    rows, row = getattr(part, matrix), getattr(part, vector)
    if rows.ndim != 2 or row.shape != rows.shape[:1]:
        raise InputError(f"{matrix} has shape {rows.shape} and {vector} {row.shape}. Give one row for each number.")
