"""Allocate the memory that the kernel works in."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from safe_shield.filters.qp.kernel.records import (
    MAX_PIECES,
    MAX_ROUNDS,
    MOST_TURNED,
    Approach,
    Check,
    Conditions,
    Ellipsoid,
    Memory,
    Model,
    Path,
    Program,
    Request,
    Search,
    Starts,
    Tube,
    Work,
)
from safe_shield.native.structs import allocate

GENERATIONS = 4  # Rounds of cuts that the search has room for, if every level fails in each.


def new_work(model: Model) -> Work:
    """Return a workspace for one thread."""
    n, m, barriers, levels = model.n, model.m, model.barriers, model.levels
    partials, cuts, nodes = len(model.partial_state), 2 * levels * GENERATIONS + 8, (m + 1) * (MAX_PIECES + 1)
    conditions = allocate(
        Conditions,
        {
            "fields": n + n * m,
            "level": levels,
            "drift alpha": barriers,
            "gain": (barriers, m),
            "lyapunov lyapunov_drift rate": 1,
            "lyapunov_gain stabilizer": m,
        },
    )
    path = allocate(
        Path,
        {
            "shift slope": (nodes, n),
            "defect": (MAX_PIECES, n),
            "stage": (5, n),
            "point drift pace end end_error resolution": n,
            "box change": (n, 2),
            "action": (m, 2),
            "nudged nudge": m,
        },
    )
    tube = allocate(
        Tube,
        {
            "radius widening curvature": (MAX_PIECES + 1, n),
            "error guess forcing steep ranged": n,
            "rates": (n, 2),
            "slopes": (len(model.slope_state), 2),
            "coupling": len(model.slope_state),
            "samples": (2, n),
        },
    )
    turned = min(n, MOST_TURNED)
    ellipsoid = allocate(
        Ellipsoid, {"shape linear flow product": (turned, turned), "remainder forced following": turned}
    )
    check = allocate(
        Check,
        {
            "origin start floor before value margin failed deficit": levels,
            "partial": partials,
            "radius radius_before lyapunov_gradient": n,
            "value_bounds": (levels, 2),
            "partial_bounds": (partials, 2),
            "lyapunov": 1,
        },
    )
    search = allocate(
        Search,
        {
            "watched failures boost critical steepness": levels,
            "cut_level cut_bound": cuts,
            "cut_normal": (cuts, m),
            "sensitivity": (m, n),
            "hessian": (n, n),
            "quadratic axes": (m, m),
            "curvature gradient to_nominal best rest nominal": m,
            "scratch": max(n, m),
            "binding best_binding": barriers,
            "tried": (2 * (MAX_ROUNDS + 1), m),
        },
        capacity=cuts,
    )
    program = _new_program(m, rows=barriers + cuts + 2 * m, soft=barriers + 2 * levels + 2)
    shapes = {"x": n, "nominal u": m, "slack cbf_active": barriers}
    parts = {"conditions": conditions, "program": program, "path": path, "tube": tube, "check": check, "search": search}
    approach = allocate(Approach, {"first_end first_radius estimate": n})
    memory = new_memory(model, 0, 0)
    return allocate(Work, shapes, model=model, ellipsoid=ellipsoid, approach=approach, memory=memory, **parts)


def new_memory(model: Model, rows: int, delay: int) -> Memory:
    """Return the memory of `rows` environments."""
    shapes = {
        "known consistent next_promised": rows,
        "present ahead next_ahead": (rows, 2 * model.n),
        "promised": (rows, delay),
        "pending": (rows, delay * model.m),
        "estimate": (rows, model.n),
    }
    return allocate(Memory, shapes, rows=rows, delay=delay)


def new_starts(model: Model, states: NDArray[np.float64], pending: Sequence[Sequence[float]], dt: float) -> Starts:
    """Return the record in which `states` are judged as starts."""
    count = len(states)
    shapes = {"proved": count, "reached": (count, model.n), "least": (count, model.levels)}
    inputs = np.array(pending, np.float64).ravel()
    return allocate(Starts, shapes, count=count, dt=dt, delay=len(pending), pending=inputs, state=states)


def _new_program(m: int, rows: int, soft: int) -> Program:
    """Return a program of at most `rows` rows, of which at most `soft` have a slack."""
    width = m + soft + 1
    shapes = {
        "centre u pull folded_centre": m,
        "transform axes stiffness factor folded_transform": (m, m),
        "normal": (rows, m),
        "softness bound magnitude multiplier is_active folded slot external_slack": rows,
        "active slot_taken along across dual_step": width,
        "basis triangle": (width, width),
        "external_rows": 1,
    }
    return allocate(Program, shapes, m=m)


def new_request(model: Model, size: int, *, supervised: bool = False, **given: Any) -> Request:
    """Return a request for `size` states. Only a `supervised` one has room for what the wrappers need."""
    extra = size if supervised else 0
    shapes = {
        "state": (size, model.n),
        "nominal action": (size, model.m),
        "slack barrier cbf_active": (size, model.barriers),
        "clf_active lyapunov lyapunov_rose region status intervened correction hindered skipped": size,
        "fault": 1,
        "escaping": extra,
        "detour": (extra, model.m),
        "predicted allowance": (extra, model.n),
    }
    return allocate(Request, shapes, last=size, supervised=supervised, **given)
