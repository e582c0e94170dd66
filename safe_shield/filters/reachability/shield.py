"""`ReachabilityShield`: a shield from plain limits, for a model with a few states.

A limit such as |p| ≤ 1 allows states that are too fast to stop in time. The shield first computes, on a grid, those
from which the limits can be kept for ever, and then keeps the state among them.
"""

import copy
import os
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np
import sympy
from numpy.typing import ArrayLike, NDArray

from safe_shield.core.arrays import require_positive, require_whole
from safe_shield.core.progress import reporter
from safe_shield.errors import FrozenError, InputError, ShieldWarning
from safe_shield.filters.protocol import BoundFilter, Plant
from safe_shield.filters.qp.binding import Timing
from safe_shield.filters.qp.bound import ShieldJudge
from safe_shield.filters.qp.pool import WorkspacePool
from safe_shield.filters.reachability import solver
from safe_shield.filters.reachability.bound import BoundGrid, BoundGridTable, read_binding
from safe_shield.filters.reachability.findings import Findings, findings, require_periodic
from safe_shield.filters.reachability.grid import FEWEST_POINTS, Grid, read_grid
from safe_shield.filters.reachability.problem import GridFormulation, Task, read_inputs, refuse_sensor_error
from safe_shield.filters.reachability.trials import trusted
from safe_shield.filters.result import FilterResult
from safe_shield.model import System
from safe_shield.model.formulas.expressions import Expression
from safe_shield.model.system import PerName


class ReachabilityShield:
    """Keeps the state in the largest set from which the limits can be kept. Get one from `solve` or `load`.

    The grid only picks the action. As with `Shield`, a step is called safe once the held-step check has proved it so.
    A shield never changes, and may be pickled and shared by threads.

    Attributes:
        findings: Whether the solver converged, the set's size, and the trials of its edge.

    Example:
        >>> cart = System(["p", "v"], ["u"], ["v", "u"], input_low=-1, input_high=1)
        >>> shield = ReachabilityShield.solve(cart, ["abs(p) <= 1"], dt=0.05, low=[-1.2, -2.4], high=[1.2, 2.4])
        >>> (shield.margin([[0, 1.3], [0, 1.5]]) >= 0).tolist()  # From 1.5 m/s it needs 1.125 m to stop.
        [True, False]
        >>> shield.filter([0, 1.4], [1.0]).status
        'adjusted'
    """

    extras = ("margin",)
    problem: GridFormulation
    findings: Findings
    _engine: WorkspacePool
    _dt: float

    def __init__(self, *_arguments: Any, **_options: Any) -> None:
        raise InputError("a ReachabilityShield is computed. Call ReachabilityShield.solve(system, barriers, ...).")

    @classmethod
    def _of(cls, task: Task, values: NDArray[np.float32], found: Findings) -> Self:
        values.flags.writeable = task.inputs.flags.writeable = False
        shield, problem = object.__new__(cls), GridFormulation.of(task, values, found.buffer)
        vars(shield).update(problem=problem, findings=found, _engine=WorkspacePool(problem), _dt=task.dt)
        return shield

    @classmethod
    def solve(
        cls,
        system: System,
        barriers: Sequence[Expression] | Expression,
        *,
        dt: float,
        low: PerName,
        high: PerName,
        points: PerName = None,
        periodic: Sequence[str] = (),
        outside: str = "unsafe",
        actions: ArrayLike | None = None,
        input_points: int | None = None,
        substeps: int = 1,
        max_sweeps: int = 5000,
        max_memory: float = 2.0,
        threads: int | None = None,
        progress: bool | Callable[[str, float, str], None] = True,
    ) -> Self:
        """Compute the set. A `ShieldWarning` says if it did not converge or is cut off, and an empty one is an error.

        Args:
            system: The model, with its input limits, integrator and disturbance. It need not be affine in the inputs.
            barriers: The limits: inequalities, or expressions that are ≥ 0 where the state is safe.
            dt: How long an action is held.
            low: One corner of the grid's box: one number, one for each state, or a table by name.
            high: The other.
            points: Along each state. The default is 201 for two states, 61 for three, 31 for four and 15 for five.
            periodic: The states that wrap around from `high` to `low`, beside any angle whose range is one turn.
            outside: Whether leaving the box is "unsafe", or "safe" for good if that happens within the limits.
            actions: For a discrete set of inputs, a row for each.
            input_points: Otherwise, how many values of each input to try: 3 if the system is affine, else up to 7.
            substeps: The steps of the integrator for which an action is held, as in the wrapper.
            max_sweeps: The most steps to look ahead.
            max_memory: In gigabytes. A grid that needs more is refused.
            threads: The default is one for each core. Any number gives the same set.
            progress: Whether to show progress on stderr, or a function `(stage, share_done, note)` to tell.
        """
        task = read_task(system, barriers, dt, low, high, points, periodic, outside, actions, input_points, substeps)
        max_sweeps = require_whole(max_sweeps, "max_sweeps", 1)
        threads = (os.cpu_count() or 1) if threads is None else require_whole(threads, "threads", 1, 1024)
        task.grid.require_room(solver.bytes_a_node(task), require_positive(max_memory, "max_memory"))
        require_periodic(task)
        task, dip, accurate = solver.with_substeps(task)
        with reporter(progress) as report:
            settled = solver.settle(task, threads, max_sweeps, report)
            layers, buffer, trials, held = trusted(task, settled, dip, threads, report)
        found = findings(
            task,
            layers[0],
            buffer,
            sweeps=settled.sweeps,
            converged=settled.converged,
            trials=trials,
            held=held,
            accurate=accurate,
        )
        return cls._of(task, layers, found)._warned()

    def _warned(self) -> Self:
        for message in self.findings.warnings(self.problem.task):
            warnings.warn(message, ShieldWarning, stacklevel=3)
        return self

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> Path:
        """Write the set and its model as an .npz file, which holds numbers and formulas only."""
        from safe_shield.filters.reachability.storage import save

        return save(self, path, overwrite)

    @classmethod
    def load(cls, path: str | os.PathLike[str], *, system: System | None = None) -> Self:
        """Read a saved shield, running no code. A model that was Python functions must be given again as `system`."""
        from safe_shield.filters.reachability.storage import load

        return cls._of(*load(path, system))._warned()

    def margin(self, state: ArrayLike) -> Any:
        """Return a number that is ≥ 0 in the set, for one state or a batch. Its size is roughly a distance in cells."""
        problem, states = self.problem, self.problem.brought_round(state)
        rows = np.atleast_2d(states)
        margins = problem.task.over("read_values", problem.task.field(problem.values), rows) - problem.buffer
        margins[~np.isfinite(rows).all(axis=1)] = np.nan
        return margins if states.ndim == 2 else margins[0]

    def filter(self, state: ArrayLike, nominal: ArrayLike) -> FilterResult:
        """Return the action nearest to `nominal` that keeps the next state in the set, for one state or a batch.

        The step is always checked. The result's fields that belong to the QP, such as `slack`, are zero.
        """
        return self._engine.filter(state, nominal, self._dt, 1)

    def bind(self, plant: Plant, *, delay: int = 0, substeps: int = 1, initial_action: Any = None) -> BoundFilter:
        """Return the shield at work on some environments. The wrappers call this; see `SafetyFilter`."""
        if not (plant.shielded or delay):
            return ShieldJudge(self)
        binding = read_binding(self, plant, Timing(delay, substeps, initial_action))
        bound = (BoundGrid if plant.table is None else BoundGridTable)(binding, plant.count)
        return bound if plant.shielded else ShieldJudge(self, bound)

    @property
    def system(self) -> System:
        """The model."""
        return self.problem.task.system

    @property
    def states(self) -> tuple[str, ...]:
        """The names of its states."""
        return self.system.states

    @property
    def inputs(self) -> tuple[str, ...]:
        """The names of its inputs."""
        return self.system.inputs

    @property
    def barriers(self) -> tuple[sympy.Expr, ...]:
        """The limits, each ≥ 0 where the state is safe."""
        return self.problem.task.barriers

    @property
    def dt(self) -> float:
        """How long an action is held."""
        return self._dt

    @property
    def grid(self) -> Grid:
        """The grid's `low`, `high`, `points`, `periodic` and `outside`."""
        return self.problem.task.grid

    @property
    def actions(self) -> NDArray[np.float64] | None:
        """The discrete inputs, if it was given any. A wrapper takes them as its table, unless it is given another."""
        return self.problem.task.inputs if self.problem.task.discrete else None

    def __setattr__(self, name: str, value: Any) -> None:
        raise FrozenError(f"a shield's {name} cannot be changed. Solve it anew, and wrap anew with that.")

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return copy.copy(self)  # Nothing in it ever changes, so the copy may share the grid.

    def __repr__(self) -> str:
        return f"ReachabilityShield({self.system!r}, barriers={len(self.barriers)}, points={list(self.grid.points)})"


def unrestricted(system: System, dt: float) -> ReachabilityShield:
    """Return a shield with no limits, which only predicts each step."""
    grid = read_grid(system, 0, 1, FEWEST_POINTS, (), "safe")
    task = Task(system, (sympy.S.One,), dt, grid, np.zeros((1, len(system.inputs))), False, (1.0,))
    return ReachabilityShield._of(
        task, np.ones(grid.shape, np.float32), Findings(True, 0, 1.0, 1.0, 0.0, 0, True, (), True)
    )


def read_task(
    system: System,
    barriers: Sequence[Expression] | Expression,
    dt: float,
    low: PerName,
    high: PerName,
    points: PerName = None,
    periodic: Sequence[str] = (),
    outside: str = "unsafe",
    actions: ArrayLike | None = None,
    input_points: int | None = None,
    substeps: int = 1,
) -> Task:
    """Check those arguments of `solve` that decide the set."""
    if not isinstance(system, System):
        raise InputError(f"system must be a System, not {system!r}. For a config, use safe_shield.filters.load_filter.")
    refuse_sensor_error(system)
    if not (parsed := system.parse_list(barriers, "barriers", inequality=True)):
        raise InputError("barriers: give at least one.")
    grid, inputs = (
        read_grid(system, low, high, points, periodic, outside),
        read_inputs(system, actions, input_points),
    )
    scales, dt = solver.barrier_scales(system, parsed, grid), require_positive(dt, "dt")
    repeats = Timing(substeps=substeps).checked().substeps
    repeats = 1 if system.integrator == "rk4" else repeats
    return Task(system, tuple(parsed), dt, grid, inputs, actions is not None, scales, repeats=repeats)
