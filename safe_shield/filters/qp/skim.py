"""Settle the easy rows of batches with vector instructions, once a shield has filtered enough to repay it."""

import collections
from collections.abc import Callable

from safe_shield.filters.qp.external import COMPILED
from safe_shield.filters.qp.kernel.records import Model, Request
from safe_shield.filters.qp.problem import Formulation

WORTH_COMPILING = 2_000_000  # Rows. Checking as many, one after another, takes about as long as the compiler does.
LARGEST = 8  # States, or inputs. The loops over them are unrolled, so the code grows with them.


class Skimmer:
    """Runs the kernel's `skim_state` on whole batches of one shield. Whether it does changes no bit of any answer."""

    def __init__(self, problem: Formulation, model: Model) -> None:
        self._problem, self._model = problem, model
        closed_form = model.barriers == 1 and problem.solver == COMPILED and not model.baseline
        one_piece = model.substeps == 1 and not model.uncertain
        self._applies = closed_form and one_piece and problem.system.is_symbolic and max(model.n, model.m) <= LARGEST
        self._rows: collections.Counter[bool] = collections.Counter()  # Both are by whether steps are checked.
        self._loops: dict[bool, Callable[[int], object]] = {}

    def run(self, request: Request) -> None:
        """Answer some rows of `request`, or none, and mark those as `skipped`."""
        checked = request.step_check
        self._rows[checked] += request.last
        if not (self._applies and self._rows[checked] >= WORTH_COMPILING):
            return
        if checked not in self._loops:
            work = self._problem.new_work(self._model)
            work.hasty = True
            self._loops[checked] = self._problem.kernel.vectorised("skim_states", "skim_state", work, request)
        self._loops[checked](request.address)
