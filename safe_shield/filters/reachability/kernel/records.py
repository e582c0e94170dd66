"""The records that the grid's kernel shares with Python.

Sizes: n states, m inputs, N nodes, A inputs to try, D corners of the disturbance's box. A *value* is the least room to
the limits that the best policy ever has from a state, measured in cells of the grid. The *guide* is the discounted
mean of the values on the best way from a state, so it rises toward the middle of the set where the values are flat.
"""

from typing import Annotated

import numpy as np
from numpy.typing import NDArray

from safe_shield.filters.qp.kernel.records import Work
from safe_shield.native.structs import Codes, Flags, Indices, Matrix, Struct, Vector

Singles = Annotated[NDArray[np.float32], "float32", 1]
SingleMatrix = Annotated[NDArray[np.float32], "float32", 2]
Cells = Annotated[NDArray[np.int32], "int32", 1]

MAX_AXES = 6
FARTHEST = 1e4  # Room is cut off at this many cells, so that an undefined state has a number too.
EDGE = 1.0  # In cells: values are no more exact than this, so a state within it of the set has not left it.
NOWHERE = -1  # The cell of a state that the grid says nothing about.
BEYOND = -2  # That of a state beyond a walled box is this, less the number of the nearest cell.


class Field(Struct):
    """A model, and values on a grid over its states. Each thread has its own, for the scratch at the end."""

    n: int
    m: int
    flow: int  # (x, u) → ẋ
    room: int  # x → the least barrier, in cells
    repeats: int  # The steps of an Euler rule for which an action is held,
    dt: float  # and the length of each.
    substeps: int
    integrator: int
    source: Indices  # As in the QP's model, for the semi-implicit rule.
    update_order: Indices
    input_count: int
    inputs: Matrix  # (A, m)
    corner_count: int
    corners: Matrix  # (D, n)
    low: Vector
    density: Vector  # Cells in one unit of each state.
    cells: Indices  # Along each axis. A periodic one repeats its first node at its end.
    strides: Indices
    periodic: Flags
    walled: bool  # Whether the box is a limit too.
    inner: Codes  # (N): bit i says that the node has both neighbours along axis i.
    values: Singles  # (N), and then as many of the guide's, if there is one.
    guide: int  # Where those begin: N, or 0.
    start: Vector
    end: Vector
    point: Vector
    stages: Matrix  # (4, n)
    scratch: Vector
    fractions: Singles
    clamped: Singles


class Successors(Struct):
    """Where each step from each node ends, computed once for all sweeps. Row (node·A + a)·D + d is for one step."""

    cells: Cells
    fractions: SingleMatrix
    worth: SingleMatrix  # (N, A): the value of each input when it was last looked at. It can only have fallen since.
    following: Singles  # (N): the values after this sweep.
    settled: Singles  # (N): the final values, while the guide is computed.


class Job(Struct):
    """Nodes, or rows of `states`, for one thread."""

    first: int
    last: int
    states: Matrix
    results: Vector
    steps: int  # Of a trial,
    clear: float  # which ends early once its value has risen to this many cells above its start.
    discount: float  # Of the guide.


class GridWork(Work):
    """The step check's workspace, and what the filter needs besides."""

    field: Field
    buffer: float  # The set is where the value is at least this.
    continuous: bool  # Whether inputs between those of the field may be executed.
    scores: Vector  # One for each input that could be tried.
    direction: Vector
    anchor: Vector
    origin: Vector
