"""V at the end of the step as a convex quadratic in the action, and the objective with that quadratic priced in.

Near the goal the actions that let V fall form a small ball far from the nominal one. Cuts would close in on it slowly;
its curvature finds it at once.
"""

import math

from safe_shield.filters.qp.kernel.predict import measure_sensitivity
from safe_shield.filters.qp.kernel.records import Work
from safe_shield.filters.qp.kernel.vectors import all_finite, dot, largest
from safe_shield.native.jit import call, inlined, kernel
from safe_shield.native.structs import Matrix

FLAT = 1e-9  # Curvature below this share of the largest is the noise of the finite differences,
LEVEL = 1e-6  # and so is a slope below this share, along a flat axis.


@kernel
def build_model(w: Work) -> None:
    """Set the model along its `axes`, in inputs scaled by their weights and measured from the current action."""
    model, search = w.model, w.search
    n, m, jacobian = model.n, model.m, search.sensitivity
    usable = w.stabilise
    if usable:
        measure_sensitivity(w, 1.0)
        call(model.curvature, (w.path.end, search.hessian))
        for j in range(m):
            for i in range(n):
                search.scratch[i] = dot(search.hessian[i], jacobian[j], n)
            for other in range(m):
                search.quadratic[j, other] = (
                    dot(search.scratch, jacobian[other], n) * model.spread[j] * model.spread[other]
                )
            usable &= all_finite(search.quadratic[j], m)
        for j in range(m):
            search.scratch[j] = dot(w.check.lyapunov_gradient, jacobian[j], n) * model.spread[j]
        usable &= all_finite(search.scratch, m)
    for j in range(m):
        search.scratch[j] = search.scratch[j] if usable else 0.0
        for other in range(m):
            search.axes[j, other] = 1.0 if j == other else 0.0
            search.quadratic[j, other] = search.quadratic[j, other] if usable else 0.0
    _diagonalise(search.quadratic, search.axes, m)
    for a in range(m):
        search.curvature[a], search.gradient[a], search.to_nominal[a] = max(search.quadratic[a, a], 0.0), 0.0, 0.0
        for j in range(m):
            search.gradient[a] += search.axes[j, a] * search.scratch[j]
            search.to_nominal[a] += search.axes[j, a] * (w.nominal[j] - w.u[j]) / model.spread[j]
    flat, level = FLAT * largest(search.curvature, m), LEVEL * largest(search.gradient, m)
    for a in range(m):
        if search.curvature[a] <= flat:
            search.curvature[a] = 0.0
            search.gradient[a] = search.gradient[a] if abs(search.gradient[a]) > level else 0.0


@inlined
def _diagonalise(matrix: Matrix, axes: Matrix, size: int) -> None:
    """Turn a symmetric matrix diagonal by Jacobi rotations, which `axes` collects."""
    for _ in range(30):
        diagonal = True
        for p in range(size):
            for q in range(p + 1, size):
                if abs(matrix[p, q]) > 1e-2 * FLAT * (abs(matrix[p, p]) + abs(matrix[q, q])):
                    _rotate(matrix, axes, size, p, q)
                    diagonal = False
        if diagonal:
            return


@kernel
def _rotate(matrix: Matrix, axes: Matrix, size: int, p: int, q: int) -> None:
    ratio = (matrix[q, q] - matrix[p, p]) / (2 * matrix[p, q])
    tangent = math.copysign(1.0, ratio) / (abs(ratio) + math.sqrt(ratio * ratio + 1))
    c = 1 / math.sqrt(tangent * tangent + 1)
    s = tangent * c
    for i in range(size):
        matrix[i, p], matrix[i, q] = c * matrix[i, p] - s * matrix[i, q], s * matrix[i, p] + c * matrix[i, q]
        axes[i, p], axes[i, q] = c * axes[i, p] - s * axes[i, q], s * axes[i, p] + c * axes[i, q]
    for i in range(size):
        matrix[p, i], matrix[q, i] = c * matrix[p, i] - s * matrix[q, i], s * matrix[p, i] + c * matrix[q, i]


@inlined
def free_price(w: Work, room: float) -> float:
    """Return the multiplier at which V changes by `room` if no row binds; ∞ if it cannot.

    This is the secular equation of a trust region. Newton's method on the reciprocal radius is exact for a ball.
    """
    search, m = w.search, w.model.m
    depth, bounded = room, True  # How far the room lies above the quadratic's minimum.
    for a in range(m):
        if search.curvature[a] > 0:
            depth += search.gradient[a] ** 2 / (2 * search.curvature[a])
        else:
            bounded &= search.gradient[a] == 0
    if bounded and depth <= 0:
        return math.inf
    price = 0.0
    for _ in range(60):
        height = slope = 0.0
        for a in range(m):
            shrink = 1 / (1 + price * search.curvature[a])
            lean = (search.gradient[a] + search.curvature[a] * search.to_nominal[a]) * shrink
            slope += lean * lean * shrink
            if search.curvature[a] > 0:
                height += lean * lean / (2 * search.curvature[a])
            else:
                height += lean * (search.to_nominal[a] - price * lean)
        if height - depth <= 1e-6 * min(abs(room), abs(depth)) + 1e-14 * abs(depth) or slope == 0:
            break
        price += 2 * height * (math.sqrt(height / depth) - 1) / slope if bounded else (height - depth) / slope
    return price


@kernel
def set_objective(w: Work, price: float) -> None:
    """Make the program's objective the distance to the nominal action plus `price` times the model of V."""
    search, qp, m, spread = w.search, w.program, w.model.m, w.model.spread
    for j in range(m):
        qp.centre[j] = w.nominal[j] if price == 0 else w.u[j]
    for a in range(m):
        shrink = 1 / (1 + price * search.curvature[a])
        along, width = (search.to_nominal[a] - price * search.gradient[a]) * shrink if price else 0.0, math.sqrt(shrink)
        for j in range(m):
            qp.centre[j] += spread[j] * search.axes[j, a] * along
            qp.transform[j, a] = spread[j] * search.axes[j, a] * width


@inlined
def modelled_change(w: Work) -> float:
    """Return by how much V's end would change, by the model, if the program's answer replaced the current action."""
    search, m = w.search, w.model.m
    change = 0.0
    for a in range(m):
        along = 0.0
        for j in range(m):
            along += search.axes[j, a] * (w.program.u[j] - w.u[j]) / w.model.spread[j]
        change += along * (search.gradient[a] + search.curvature[a] * along / 2)
    return change
