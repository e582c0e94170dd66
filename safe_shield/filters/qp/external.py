"""Solve the kernel's QP with one of qpsolvers' solvers."""

import ctypes
import warnings
from typing import Any

import numpy as np

from safe_shield.core.arrays import require_choice
from safe_shield.errors import InputError, SolverError
from safe_shield.filters.qp.kernel.records import Program
from safe_shield.native import callbacks

COMPILED = "compiled"
ACCEPTED = 1e-6  # The largest violation of a row, relative to its terms, that an answer may have.
_TIGHT: dict[str, dict[str, Any]] = {  # The solvers' default tolerances are looser than that.
    "daqp": {"primal_tol": 1e-11},
    "clarabel": {"tol_feas": 1e-10, "tol_gap_abs": 1e-10, "tol_gap_rel": 1e-10},
    "osqp": {"eps_abs": 1e-9, "eps_rel": 1e-9, "max_iter": 1_000_000},
    "scs": {"eps_abs": 1e-9, "eps_rel": 1e-9},
    "proxqp": {"eps_abs": 1e-9},
}


def read_solver(name: str) -> str:
    """Return the name of the compiled solver or of an installed one of qpsolvers."""
    if isinstance(name, str) and name.strip().lower() == COMPILED:
        return COMPILED
    import qpsolvers

    try:
        return require_choice(name, [COMPILED, *qpsolvers.available_solvers], "solver")
    except InputError as error:
        raise InputError(f"{error} Any other solver of qpsolvers works once it is installed.") from None


class ExternalSolver:
    """Attaches itself to a program, and is called back for each QP that is feasible and has an active row."""

    def __init__(self, program: Program, name: str) -> None:
        self._program, self._name = program, name
        self._pending: BaseException | None = None
        self._callback = ctypes.CFUNCTYPE(None, ctypes.c_void_p)(self._guarded)
        program.external = ctypes.cast(self._callback, ctypes.c_void_p).value or 0

    def raise_pending(self) -> None:
        """Raise what went wrong while the kernel ran."""
        error, self._pending = self._pending, None
        if error is not None:
            raise error

    def _guarded(self, _: int) -> None:
        if callbacks.interrupted():
            self._program.u[:] = np.nan
            return
        try:
            self._solve()
        except BaseException as error:  # It cannot cross compiled code, so it waits, and the kernel stops on the NaN.
            self._pending = error
            self._program.u[:] = np.nan

    def _solve(self) -> None:
        import qpsolvers

        qp, rows = self._program, int(self._program.external_rows[0])
        soft = np.flatnonzero(qp.softness[:rows])
        # The variables are z, with u = centre + T·z, and the slacks. Rows get unit length: solvers skip tiny ones.
        matrix = np.hstack([qp.normal[:rows] @ qp.transform, np.diag(qp.softness[:rows])[:, soft]])
        bound = qp.bound[:rows] - qp.normal[:rows] @ qp.centre
        lengths = np.linalg.norm(matrix, axis=1)
        used = lengths > 0
        matrix, bound = matrix[used] / lengths[used, None], bound[used] / lengths[used]
        size = matrix.shape[1]
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Converted")  # A sparse solver's remark on being given dense matrices.
            try:
                answer = qpsolvers.solve_qp(
                    np.eye(size), np.zeros(size), -matrix, -bound, solver=self._name, **_TIGHT.get(self._name, {})
                )
            except qpsolvers.QPError as error:
                raise SolverError(f'{self._name} failed: {error}. Use solver="compiled".') from error
        if answer is None or not (bound - matrix @ answer <= ACCEPTED * (np.abs(bound) + np.abs(answer).max())).all():
            raise SolverError(f'{self._name} gave no valid answer to a QP that has one. Use solver="compiled".')
        qp.u[:] = qp.centre + qp.transform @ answer[: qp.m]
        qp.external_slack[:rows] = 0.0
        qp.external_slack[soft] = answer[qp.m :]
