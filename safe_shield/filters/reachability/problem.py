"""What is to be kept safe, and the records through which the kernel reads it."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
import sympy
from numpy.typing import NDArray

from safe_shield.core.arrays import as_floats, require_whole
from safe_shield.core.names import listed, quoted
from safe_shield.errors import InputError
from safe_shield.filters.actions import MAX_ACTIONS
from safe_shield.filters.qp.barriers import Chain, Derivative
from safe_shield.filters.qp.external import COMPILED
from safe_shield.filters.qp.kernel.records import Model
from safe_shield.filters.qp.methods import RELAXED, Method
from safe_shield.filters.qp.problem import INTEGRATOR_CODES, Formulation
from safe_shield.filters.qp.workspace import new_work
from safe_shield.filters.reachability.grid import Grid, Vector
from safe_shield.filters.reachability.kernel import KERNEL
from safe_shield.filters.reachability.kernel.records import Field, GridWork, Job
from safe_shield.model import BARRIER, ControlAffineSystem, System
from safe_shield.model.codegen.compiled import Evaluator, compile_function
from safe_shield.model.formulas.kinks import Whole, gradient, least, lowered
from safe_shield.model.structure import kinematic_rows
from safe_shield.native import callbacks
from safe_shield.native.kernels import Kernel
from safe_shield.native.structs import Struct, allocate, layout


@dataclasses.dataclass(frozen=True, eq=False)
class Task:
    """Limits to keep on a grid.

    Attributes:
        inputs: The inputs that the solver tries, a row for each.
        discrete: Whether no others exist.
        scales: By how much each barrier changes over one cell, near its edge.
        substeps: Of the grid's own prediction of a step, or of each of the next.
        repeats: The steps of an Euler rule in one step.
    """

    system: System
    barriers: tuple[sympy.Expr, ...]
    dt: float
    grid: Grid
    inputs: Vector
    discrete: bool
    scales: tuple[float, ...]
    substeps: int = 1
    repeats: int = 1

    def __getstate__(self) -> dict[str, object]:
        """Leave out the compiled functions, whose addresses mean nothing to another process."""
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    @property
    def corners(self) -> Vector:
        """The corners of the disturbance's box."""
        return np.array(list(itertools.product(*((-d, d) if d else (0.0,) for d in self.system.disturbance))))

    @functools.cached_property
    def constant(self) -> list[bool]:
        """Which states never change, as a mass does. Those are as safe on a face of the box as within it."""
        return [
            rate == 0 and not d for rate, d in zip(self.system.dynamics.rates, self.system.disturbance, strict=True)
        ]

    def rooms(self, states: Vector) -> Vector:
        """Return the least barrier at each state, in cells."""
        return (self.barrier_values(states) / self.scales).min(axis=1)

    @functools.cached_property
    def barrier_values(self) -> Evaluator:
        """The barriers."""
        return Evaluator(self.system.state_symbols, self.barriers)

    @functools.cached_property
    def _constants(self) -> dict[str, Any]:
        system, grid, shape = self.system, self.grid, np.array(self.grid.shape)
        rooms = [
            lowered(barrier) / sympy.Float(scale) for barrier, scale in zip(self.barriers, self.scales, strict=True)
        ]
        inner = np.zeros(grid.shape, np.uint8)
        for i, (x, spacing) in enumerate(zip(system.state_symbols, grid.spacing.tolist(), strict=True)):
            np.moveaxis(inner, i, 0)[1:-1] |= 1 << i
            if grid.outside == "unsafe" and not grid.wraps[i]:
                walls = [(x - grid.low[i]) / spacing, (grid.high[i] - x) / spacing]
                rooms += [1e13 * Whole(wall + 1e-9) for wall in walls] if self.constant[i] else walls
        source, order = kinematic_rows(system)
        return {
            "n": len(system.states),
            "m": len(system.inputs),
            "flow": system.dynamics.addresses()[0],
            "room": compile_function([system.state_symbols], [[least(rooms)]]),
            "repeats": self.repeats,
            "dt": self.dt / self.repeats,
            "substeps": self.substeps,
            "integrator": INTEGRATOR_CODES[system.integrator],
            "source": source,
            "update_order": order,
            "input_count": len(self.inputs),
            "inputs": self.inputs,
            "corner_count": len(self.corners),
            "corners": self.corners,
            "low": np.array(grid.low),
            "density": 1 / grid.spacing,
            "cells": shape - 1,
            "strides": np.array(inner.strides),
            "periodic": grid.wraps,
            "walled": grid.outside == "unsafe",
            "inner": np.tile(inner.ravel(), 2),
        }

    def field(self, values: NDArray[np.float32]) -> Field:
        """Return the record for one thread. `values` may have the guide as a second layer."""
        n, nodes = len(self.system.states), math.prod(self.grid.shape)
        shapes = {"start end point scratch fractions clamped": n, "stages": (4, n)}
        return allocate(Field, shapes, values=values.ravel(), guide=nodes * (values.size > nodes), **self._constants)

    def entry(self, name: str, count: int = 2) -> Callable[..., None]:
        """Return an entry point that takes `count` records, and raises what a callable model raised."""
        entry = KERNEL.entry(name, count, release_gil=True)
        if not self.system.is_symbolic:
            entry = functools.partial(callbacks.run, entry, self.system.dynamics.raise_pending)

        def run(*records: Struct) -> None:
            entry(*(record.address for record in records))

        return run

    def over(self, name: str, field: Field, states: Vector) -> Vector:
        """Return the results of an entry point for a batch of states, on this thread."""
        job = Job(last=len(states), states=states, results=np.empty(len(states)))
        self.entry(name)(field, job)
        return job.results


@dataclasses.dataclass(frozen=True, eq=False)
class GridFormulation(Formulation):
    """What the step check needs of the barriers, which have no further levels here; and the set that picks actions."""

    task: Task
    layers: NDArray[np.float32]  # The values on the grid, and then the guide if there is one.
    buffer: float
    kernel: ClassVar[Kernel] = KERNEL

    @classmethod
    def of(cls, task: Task, values: NDArray[np.float32], buffer: float) -> "GridFormulation":
        """Return the formulation without any of the QP's own terms."""
        system, zero = task.system, sympy.S.Zero
        chains = [
            Chain((barrier,), (Derivative(gradient(barrier, system.state_symbols), zero, [zero] * len(system.inputs)),))
            for barrier in task.barriers
        ]
        unused: dict[str, Any] = {"lyapunov": None, "gamma": None, "alphas": (BARRIER,) * len(chains), "beta": zero}
        unused |= {"beta_saturation": 0.0, "p": 1.0, "goal": {}, "weights": np.ones(len(system.inputs))}
        unused |= {"method": Method(RELAXED), "solver": COMPILED, "has_goal": False}
        return cls(system, chains, **unused, task=task, layers=values.reshape(-1, *task.grid.shape), buffer=buffer)  # type: ignore[arg-type]

    @property
    def values(self) -> NDArray[np.float32]:
        """The values on the grid."""
        return self.layers[0]

    @property
    def angle_centres(self) -> Vector:
        return np.add(self.task.grid.low, self.task.grid.high) / 2

    @property
    def substeps(self) -> int:
        return self.task.repeats

    def new_work(self, model: Model) -> GridWork:
        work = new_work(model)
        return allocate(
            GridWork,
            {"scores": MAX_ACTIONS, "direction anchor origin": model.m},
            **{name: getattr(work, name) for name in layout(type(work))},
            field=self.task.field(self.layers),
            buffer=self.buffer,
            continuous=not self.task.discrete,
        )


def refuse_sensor_error(system: System) -> None:
    """Raise if the system declares one."""
    if system.sensor_error.any():
        raise InputError(
            "sensor_error: a ReachabilityShield needs the exact state, since its set leaves no room for an error. Use "
            "Shield, with a barrier that the actuator can keep."
        )


def read_inputs(system: System, actions: Any, input_points: int | None) -> Vector:
    """Return the inputs to try: the rows of `actions`, or else a lattice within the system's limits."""
    m, low, high = len(system.inputs), system.input_low, system.input_high
    if actions is not None:
        if input_points is not None:
            raise InputError("input_points: with `actions`, those are the inputs to try. Leave one of the two out.")
        try:
            table = as_floats(actions, "actions")
        except InputError:
            table = np.empty(0)
        table = table.reshape(-1, 1) if table.ndim == m == 1 else table
        if table.shape[1:] != (m,) or not 0 < len(table) <= MAX_ACTIONS or not np.isfinite(table).all():
            raise InputError(
                f"actions: give 1 to {MAX_ACTIONS:,} rows of inputs ({listed(system.inputs)}), such as "
                f"{[[-1] * m, [1] * m]}; not {quoted(actions)}."
            )
        if ((table < low) | (table > high)).any():
            raise InputError("actions: some lie beyond the system's input limits. Widen them, or leave them out.")
        return table.copy()
    if not np.isfinite([low, high]).all():
        raise InputError(
            "the safe set depends on the input limits, and the system lacks some. Give it input_low and input_high, or "
            "list the inputs that exist as `actions`."
        )
    # Affine dynamics are at their most extreme on the limits. Others may be so anywhere.
    usual = 3 if isinstance(system, ControlAffineSystem) else {1: 7, 2: 5}.get(m, 3)
    count = require_whole(usual if input_points is None else input_points, "input_points", 2)
    if count ** int(np.count_nonzero(high > low)) > MAX_ACTIONS:
        raise InputError(
            f"input_points: {count} for each of {m} input(s) make more than {MAX_ACTIONS:,} to try. Give fewer, or "
            "list the ones that matter as `actions`."
        )
    axes = [np.linspace(least, most, count if most > least else 1) for least, most in zip(low, high, strict=True)]
    return np.array(list(itertools.product(*axes)))
