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
from safe_shield.filters.qp.bound import bound_or_judge
from safe_shield.filters.qp.pool import WorkspacePool
from safe_shield.filters.reachability import solver
from safe_shield.filters.reachability.bound import BoundGrid, BoundGridTable, read_binding
from safe_shield.filters.reachability.findings import Findings, doubts, findings, require_periodic
from safe_shield.filters.reachability.grid import FEWEST_POINTS, Grid, read_grid, require_room
from safe_shield.filters.reachability.problem import GridFormulation, Task, read_inputs, refuse_sensor_error
from safe_shield.filters.reachability.trials import trusted
from safe_shield.filters.result import FilterResult
from safe_shield.model import System
from safe_shield.model.formulas.expressions import Expression
from safe_shield.model.system import PerName


class ReachabilityShield:
    """A shield that needs only a model and plain limits. Get one from `solve` or `load`.

    A limit such as |p| ≤ 1 allows states that are too fast to stop in time. `solve` computes, on a grid, the *safe
    set*: the states from which the limits can be kept for ever. The shield then keeps the state in that set. It suits a
    model of up to about five states, which need not be affine in its inputs.

    The grid only picks the action. As with `Shield`, a step is called safe once a check of the whole held step has
    proved it so. That a safe action always exists is backed by trials, and not by proof.

    A shield never changes. It can be pickled, copied, and shared by threads.

    Attributes:
        findings: What came of solving: `converged`, `sweeps`, the set's `share` of the grid and its `volume`, `buffer`,
            `trials`, `held`, `cut_off` and `accurate`. Print it for a summary.
        extras: Its own field of `info["shield"]` that logs sum up: `margin`, before the step.
        problem: The compiled form of the model and the set. It is for the library's own use.

    Examples:
        >>> from safe_shield import ReachabilityShield, System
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
        """Compute the largest set of states from which the limits can be kept for ever, and return its shield.

        Args:
            system: The model, of at most six states, with its integrator and disturbance. It needs finite input limits
                unless `actions` is given, and may have no `sensor_error`.
            barriers: The limits: inequalities, or formulas that are ≥ 0 where the state is safe.
            dt: How long an action is held. A wrapper refuses an environment with another.
            low: The lower corner of the grid's box: one number, one for each state, or a dictionary by name. Make the
                box a little wider than the set can be.
            high: The upper corner, likewise.
            points: The number of grid points along each state, in the same forms. The default is 1,001 for one state,
                201 for two, 61 for three, 31 for four, 15 for five and 9 for six.
            periodic: The states that wrap around from `high` to `low`, such as a heading. Any of the system's `angles`
                whose range is one turn does so anyway.
            outside: Whether leaving the box is `"unsafe"`; or `"safe"` for good if that happens within the limits,
                however fast the state is heading for one.
            actions: For discrete actions, the input that each applies, of shape (number of actions, m). A wrapper takes
                this as its table.
            input_points: For continuous actions, how many values of each input the solver tries. The filter may take
                any between. The default is 3 for a `ControlAffineSystem`; else 7, 5 or 3 for one, two or more inputs.
            substeps: How many steps the environment's integrator takes for one action. Give the wrapper the same.
            max_sweeps: The most steps to look ahead.
            max_memory: The gigabytes that the grid may take. A larger one is refused, and one that fits is named.
            threads: The default is one for each core. Any number gives the same set.
            progress: Whether to show progress on standard error, or a function `(stage, share_done, note)` to call.

        Returns:
            The shield. Its `findings` say how large the set is, and how far it can be trusted.

        Raises:
            InputError: If an argument is bad, the grid is too large, or the set is empty. For an empty set, the message
                names the likely cause.

        Warns:
            ShieldWarning: If the set was still shrinking after `max_sweeps`, if the box cuts it off, if trials failed
                from far inside it, or if `dt` is too long for the grid to follow a step.
        """
        task = read_task(system, barriers, dt, low, high, points, periodic, outside, actions, input_points, substeps)
        max_sweeps = require_whole(max_sweeps, "max_sweeps", 1)
        threads = (os.cpu_count() or 1) if threads is None else require_whole(threads, "threads", 1, 1024)
        require_room(task.grid, solver.bytes_a_node(task), require_positive(max_memory, "max_memory"))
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
        for message in doubts(self.findings, self.problem.task, self.problem.values):
            warnings.warn(message, ShieldWarning, stacklevel=3)
        return self

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> Path:
        """Write the set and its model as an `.npz` file, which holds numbers and formulas only.

        Args:
            path: The file to write.
            overwrite: Whether to replace a file that exists.

        Returns:
            The file's path.

        Raises:
            InputError: If the file exists and `overwrite` is off, or it cannot be written.
        """
        from safe_shield.filters.reachability.storage import save

        return save(self, path, overwrite)

    @classmethod
    def load(cls, path: str | os.PathLike[str], *, system: System | None = None) -> Self:
        """Read a shield that `save` or `safe-shield design` wrote. Reading runs no code.

        Args:
            path: The `.npz` file.
            system: The model, if it was made of Python functions, which a file cannot hold. It is compared with the one
                that was solved.

        Returns:
            The shield. The warnings of `solve`, if there were any, are given again.

        Raises:
            InputError: If the file is missing or damaged, or `system` is needed or does not match.
        """
        from safe_shield.filters.reachability.storage import load

        return cls._of(*load(path, system))._warned()

    def margin(self, state: ArrayLike) -> Any:
        """Return how far a state is inside the safe set, roughly in cells of the grid.

        Args:
            state: Shape (n,), or (N, n) for a batch.

        Returns:
            A number, or an array of shape (N,). It is ≥ 0 in the set, and NaN for a state that is not finite.
        """
        problem, states = self.problem, self.problem.brought_round(state)
        rows = np.atleast_2d(states)
        margins = problem.task.over("read_values", problem.task.field(problem.values), rows) - problem.buffer
        margins[~np.isfinite(rows).all(axis=1)] = np.nan
        return margins if states.ndim == 2 else margins[0]

    def filter(self, state: ArrayLike, nominal: ArrayLike) -> FilterResult:
        """Return the action nearest to the policy's that keeps the next state in the set, for one state or a batch.

        The step, of length `dt`, is always checked.

        Args:
            state: Shape (n,), or (N, n) for a batch.
            nominal: The policy's action, of shape (m,) or (N, m).

        Returns:
            The action and its report. The fields that only a `Shield` has, such as `slack`, are zero.

        Raises:
            InputError: If an array has a wrong shape, a NaN or an infinity, or the model is undefined at the state.
        """
        return self._engine.filter(state, nominal, self._dt, 1)

    def bind(self, plant: Plant, *, delay: int = 0, substeps: int = 1, initial_action: Any = None) -> BoundFilter:
        """Set the shield to work on some environments. The wrappers call this: see `SafetyFilter`.

        Args:
            plant: The environments.
            delay: How many steps pass before an environment applies an action. The system must then have no
                disturbance.
            substeps: How many steps the environments' integrator takes for one action, as `solve` was told.
            initial_action: What acts until the first action arrives.

        Returns:
            A new bound filter.

        Raises:
            InputError: If the environments have another step, or lack inputs that the set counts on.
        """
        timing = Timing(delay, substeps, initial_action)
        kind = BoundGrid if plant.table is None else BoundGridTable
        return bound_or_judge(self, plant, delay, lambda: kind(read_binding(self, plant, timing), plant.count))

    @property
    def system(self) -> System:
        """The model."""
        return self.problem.task.system

    @property
    def states(self) -> tuple[str, ...]:
        """The names of the system's states."""
        return self.system.states

    @property
    def inputs(self) -> tuple[str, ...]:
        """The names of the system's inputs."""
        return self.system.inputs

    @property
    def barriers(self) -> tuple[sympy.Expr, ...]:
        """The limits, each as a sympy expression that is ≥ 0 where the state is safe."""
        return self.problem.task.barriers

    @property
    def dt(self) -> float:
        """The length of the step that the set was computed for."""
        return self._dt

    @property
    def grid(self) -> Grid:
        """The grid that the set was computed on, with its `low`, `high`, `points`, `periodic` and `outside`."""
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
    found = Findings(
        converged=True, sweeps=0, share=1.0, volume=1.0, buffer=0.0, trials=0, held=True, cut_off=(), accurate=True
    )
    return ReachabilityShield._of(task, np.ones(grid.shape, np.float32), found)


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
    grid = read_grid(system, low, high, points, periodic, outside)
    inputs = read_inputs(system, actions, input_points)
    scales = solver.barrier_scales(system, parsed, grid)
    dt = require_positive(dt, "dt")
    repeats = Timing(substeps=substeps).checked().substeps
    repeats = 1 if system.integrator == "rk4" else repeats
    return Task(system, tuple(parsed), dt, grid, inputs, actions is not None, scales, repeats=repeats)
