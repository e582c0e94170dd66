"""Allocate the memory that the kernel works in."""

from typing import Any

from safe_shield.filters.qp.kernel.records import (
    MAX_PIECES,
    MAX_ROUNDS,
    SEEDS,
    Check,
    Conditions,
    Model,
    Path,
    Program,
    Request,
    Search,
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
            "stage": (5, n),
            "point drift end end_error resolution credible offset noise push growth guess": n,
            "box speed": (n, 2),
            "action": (m, 2),
            "bounds": (max(model.gauges, n * n if model.disturbed else n), 2),
            "nudged nudge": m,
            "coupling": (n, n),
            "term": (2, n),
        },
    )
    check = allocate(
        Check,
        {
            "start floor before value margin failed deficit": levels,
            "partial": partials,
            "radius lyapunov_gradient": n,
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
            "bend tilt wish best rest": m,
            "scratch": max(n, m),
            "binding best_binding": barriers,
            "tried": (MAX_ROUNDS + SEEDS + 1, m),
        },
        capacity=cuts,
    )
    program = _new_program(m, rows=barriers + cuts + 2 * m, soft=barriers + 2 * levels + 2)
    shapes = {"x": n, "nominal u": m, "slack cbf_active": barriers}
    return allocate(
        Work, shapes, model=model, conditions=conditions, program=program, path=path, check=check, search=search
    )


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
        "clf_active lyapunov lyapunov_rose region status intervened correction skipped": size,
        "fault": 1,
        "escaping": extra,
        "detour": (extra, model.m),
        "predicted allowance": (extra, model.n),
    }
    return allocate(Request, shapes, last=size, supervised=supervised, **given)
