"""The QP at one state, as matrices with names."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from safe_shield.core.arrays import as_points
from safe_shield.errors import InputError
from safe_shield.filters.qp.methods import RELAXED
from safe_shield.filters.qp.problem import Actuator, Formulation
from safe_shield.filters.qp.runner import KernelRunner
from safe_shield.filters.qp.workspace import new_request


class QPData(NamedTuple):
    """The quadratic program that a `Shield` solves at one state, as `Shield.qp_data` returns it.

    It is to minimise ½zᵀPz + qᵀz subject to Gz ≤ h and lb ≤ z ≤ ub. The vector z holds the m inputs, and then a slack
    for each of the K barriers. The matrices are named as qpsolvers names them. Where no z meets every row, the shield
    relaxes the Lyapunov function's row first, and then the barriers'.

    Attributes:
        P: The cost's quadratic part, of shape (m + K, m + K).
        q: The cost's linear part, of shape (m + K,).
        G: The constraints, of shape (R, m + K). There is a row for each barrier, and one for the Lyapunov function if
            there is one and the state is safe.
        h: The constraints' upper bounds, of shape (R,).
        lb: The lower bounds of z, of shape (m + K,). Slacks have none.
        ub: The upper bounds of z, likewise.
        variables: The name of each entry of z.
        rows: The name of each row of G.
    """

    P: NDArray[np.float64]
    q: NDArray[np.float64]
    G: NDArray[np.float64]
    h: NDArray[np.float64]
    lb: NDArray[np.float64]
    ub: NDArray[np.float64]
    variables: tuple[str, ...]
    rows: tuple[str, ...]


def qp_data(problem: Formulation, state: ArrayLike, nominal: ArrayLike) -> QPData:
    """Filter one state, and lay out the coefficients that the kernel found there."""
    system, count = problem.system, len(problem.chains)
    if problem.method.name != RELAXED:
        raise InputError(f'qp_data: it shows the QP of method "{RELAXED}", not of "{problem.method.name}".')
    x, wanted = as_points(state, len(system.states), "state"), as_points(nominal, len(system.inputs), "nominal action")
    if x.ndim != 1 or wanted.ndim != 1:
        raise InputError("qp_data: give one state and one action, not a batch.")
    model = problem.model(Actuator(system.input_low, system.input_high))
    runner, request = KernelRunner(problem, model), new_request(model, 1)
    request.state[0], request.nominal[0] = x, wanted
    runner.run(request, request.address)
    found = runner.work.conditions

    # An unsafe barrier has no slack, and asks for a little more than α does, so that it recovers in finite time.
    unsafe = np.minimum.reduceat(found.level, model.first_level[:-1]) < 0
    matrix = np.hstack([-found.gain, np.diag(np.where(unsafe, 0.0, -found.alpha))])
    bound = found.drift + np.where(unsafe, found.alpha - np.abs(found.gain) @ model.recovery_effort, 0.0)
    rows = [f"barriers[{k}]" for k in range(count)]
    if problem.lyapunov is not None and not unsafe.any():
        matrix = np.vstack([matrix, np.append(found.lyapunov_gain, np.zeros(count))])
        bound = np.append(bound, -found.lyapunov_drift - found.rate)
        rows.append("lyapunov")
    weights, free = np.append(problem.weights, np.full(count, problem.p)), np.full(count, np.inf)
    return QPData(
        P=np.diag(weights),
        q=-weights * np.append(wanted, np.ones(count)),
        G=matrix,
        h=bound,
        lb=np.append(system.input_low, -free),
        ub=np.append(system.input_high, free),
        variables=(*system.inputs, *(f"slack[{k}]" for k in range(count))),
        rows=tuple(rows),
    )
