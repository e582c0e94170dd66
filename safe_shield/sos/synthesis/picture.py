"""The picture of a design: B, the unsafe set, the region, the certified set and the shield's closed loop."""

import io
import math
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from safe_shield.filters import Shield
from safe_shield.sos.algebra.geometry import survey
from safe_shield.sos.algebra.polynomials import Floats, Frame, evaluate
from safe_shield.sos.proofs.certificate import Certificate
from safe_shield.sos.proofs.problem import Problem

_SET, _CERTIFIED, _UNSAFE, _EDGE, _FLOW = "#dcebf7", "#a9d0ee", "#e8a09a", "#14508c", "#55606b"
_GRID, _FLOW_GRID = 400, 60
_ZOOM = 4  # A second panel shows the edge of B if the region is this many times larger.


def _least(polys: Any, states: Floats) -> Floats:
    return evaluate(polys, states).min(axis=1)


def _plane(problem: Problem, frame: Frame, reach: float, count: int) -> tuple[list[Floats], Floats]:
    """Return a grid's two axes, and its states: the first two vary, and the others are at the goal."""
    axes = list(frame.states(np.linspace(-reach, reach, count)[:, None]).T[:2])
    states = np.tile([float(value or 0) for value in problem.pinned], (count**2, 1))
    states[:, :2] = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2)
    return axes, states


def _panel(panel: Any, shield: Shield, problem: Problem, level: float | None, frame: Frame, reach: float) -> None:
    axes, states = _plane(problem, frame, reach, _GRID)
    b, w, s, v = (
        _least(polys, states).reshape(_GRID, _GRID)
        for polys in (problem.barriers, problem.region, problem.safe_set, [problem.lyapunov])
    )
    certified = np.minimum(np.minimum(b, w), (level or 0) - v)
    for values, colour in ((b, _SET), (certified, _CERTIFIED), (-s, _UNSAFE)):
        if values.max() > 0:
            panel.contourf(*axes, values, [0, 2 * values.max()], colors=[colour])
    for values, colour, style in ((b, _EDGE, "-"), (w, "black", "--")):
        if values.min() < 0 < values.max():
            panel.contour(*axes, values, [0], colors=[colour], linestyles=[style], linewidths=1.3)
    if len(problem.states) == 2:  # With more states the closed loop leaves the plane.
        axes, states = _plane(problem, frame, reach, _FLOW_GRID)
        inside = _least((*problem.barriers, *problem.region), states) > 0
        flow, system, x = np.full(states.shape, np.nan), shield.system, states[inside]
        actions = shield.filter(x, np.zeros((len(x), len(system.inputs)))).action
        flow[inside] = system.f(x) + np.einsum("nij,nj->ni", system.g(x), actions)
        field = np.ma.masked_invalid(flow.T.reshape(2, _FLOW_GRID, _FLOW_GRID))
        panel.streamplot(*axes, *field, color=_FLOW, linewidth=0.5, density=0.9, arrowsize=0.7)
    panel.plot(*(float(value or 0) for value in problem.pinned[:2]), "k*", markersize=9)
    panel.set(xlim=axes[0][[0, -1]], ylim=axes[1][[0, -1]], box_aspect=1)
    panel.set_xlabel(problem.states[0], parse_math=False)
    panel.set_ylabel(problem.states[1], parse_math=False)


def _line(panel: Any, problem: Problem, level: float | None, frame: Frame) -> None:
    """With one state the sets are intervals, drawn behind b and V."""
    states = frame.states(np.linspace(-1.15, 1.15, _GRID)[:, None])
    b, w, s, v = (_least(p, states) for p in (problem.barriers, problem.region, problem.safe_set, [problem.lyapunov]))
    for where, colour in ((b >= 0, _SET), ((b >= 0) & (w >= 0) & (v < (level or 0)), _CERTIFIED), (s < 0, _UNSAFE)):
        panel.fill_between(states[:, 0], -0.2, 1.1, where=where, color=colour, linewidth=0)
    panel.plot(states[:, 0], b / b.max(), color=_EDGE)
    panel.plot(states[:, 0], v / v.max(), color=_FLOW)
    panel.set(ylim=(-0.2, 1.1), ylabel="b (blue) and V (grey), each scaled to 1")
    panel.set_xlabel(problem.states[0], parse_math=False)


def draw(shield: Shield, certificate: Certificate) -> bytes:
    """Return the picture of a design as a PNG."""
    problem, level = certificate._problem, certificate.level
    sides, dimension = (*problem.region, *problem.barriers), len(problem.states)
    sets = survey(lambda states: evaluate(sides, states), len(problem.region), problem.pinned)
    views = [(sets.region, 1.1)]
    if dimension > 1 and all(r > _ZOOM * e for r, e in zip(sets.region.radius[:2], sets.boundary.radius, strict=False)):
        views.append((sets.boundary, 1.2 if level == math.inf else 3.0))
    figure = Figure(figsize=(1.2 + 4.6 * len(views), 6), layout="constrained")
    for panel, (frame, reach) in zip(figure.subplots(1, len(views), squeeze=False)[0], views, strict=True):
        if dimension == 1:
            _line(panel, problem, level, frame)
        else:
            _panel(panel, shield, problem, level, frame, reach)
    keys: list[Any] = [Patch(facecolor=_UNSAFE, label="unsafe")]
    if level == math.inf:
        keys.append(Patch(facecolor=_CERTIFIED, edgecolor=_EDGE, label="B, all certified"))
    else:
        keys.append(Patch(facecolor=_SET, edgecolor=_EDGE, label="B"))
        keys += [Patch(facecolor=_CERTIFIED, label=f"certified: V < {level:g}")] if level else []
    if dimension > 1:
        keys.append(Line2D([], [], color="black", linestyle="--", label="region"))
        keys.append(Line2D([], [], color="black", marker="*", linestyle="", label="goal"))
    if dimension == 2:
        keys.append(Line2D([], [], color=_FLOW, linewidth=0.7, label="shielded flow, π = 0"))
    figure.legend(handles=keys, loc="outside lower center", ncols=3, frameon=False)
    title = "Strictly compatible pair" if problem.alpha else "Relaxed-compatible pair"
    figure.suptitle(title + (", with the other states at the goal" if dimension > 2 else ""))
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=110)
    return buffer.getvalue()
