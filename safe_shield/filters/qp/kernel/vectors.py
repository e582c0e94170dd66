"""Loops over short vectors, which the kernel sees as bare pointers."""

import math

import numpy as np

from safe_shield.filters.qp.kernel.records import Model
from safe_shield.native.jit import inlined
from safe_shield.native.structs import Vector

ROUNDING = 1e-13  # What rounding may leave of a sum that should vanish, relative to the size of its terms.


@inlined
def dot(a: Vector, b: Vector, size: int) -> float:
    total = 0.0
    for i in range(size):
        total += a[i] * b[i]
    return total


@inlined
def dot_magnitude(a: Vector, b: Vector, size: int) -> float:
    """Return the size of the terms of a·b."""
    total = 0.0
    for i in range(size):
        total += abs(a[i] * b[i])
    return total


@inlined
def largest(a: Vector, size: int) -> float:
    most = 0.0
    for i in range(size):
        most = max(most, abs(a[i]))
    return most


@inlined
def copy(source: Vector, target: Vector, size: int) -> None:
    for i in range(size):
        target[i] = source[i]


@inlined
def all_finite(a: Vector, size: int) -> bool:
    total = 0.0
    for i in range(size):
        total += 0.0 * a[i]
    return total == 0.0


@inlined
def rounded(model: Model, value: float) -> float:
    """Return an input in the precision in which it is executed."""
    if model.single_precision and math.isfinite(np.float32(value)):
        return np.float64(np.float32(value))
    return value


@inlined
def make_executable(model: Model, u: Vector) -> None:
    """Round `u` as it will be executed. A solver leaves it within the limits up to rounding; now it is exactly so."""
    for j in range(model.m):
        value = rounded(model, u[j])
        u[j] = model.low[j] if value < model.low[j] else model.high[j] if value > model.high[j] else value
