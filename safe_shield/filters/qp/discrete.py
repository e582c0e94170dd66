"""`Shield` for discrete actions: the kernel tries each input of a table, and never executes anything between them."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from safe_shield.filters.actions import Choices, refuse_bad_nominals, shaped
from safe_shield.filters.ledger import Mask
from safe_shield.filters.protocol import Rows
from safe_shield.filters.qp.binding import Binding
from safe_shield.filters.qp.bound import BoundShield
from safe_shield.filters.qp.kernel.menu import Menu
from safe_shield.filters.qp.ledger import KernelLedger
from safe_shield.native.structs import allocate


class TableLedger(KernelLedger):
    """Takes and gives actions, and reports their inputs."""

    bound: "BoundTable"

    def _shortcuts(self) -> dict[str, Any]:
        return {}

    def filter(self, states: NDArray[Any], actions: Any, mask: Mask) -> NDArray[Any]:
        bound, rows = self.bound, np.flatnonzero(mask)
        nominals = shaped(actions, (len(mask), *self._shape), True)[rows]
        refuse_bad_nominals(self.plant.action_space, nominals, rows, len(mask))
        bound.load(states[rows], nominals, rows)
        self._selected = mask
        if bound.run():
            self._report_trouble()
        return bound.executed()

    def fields(self) -> dict[str, Any]:
        return super().fields() | {"action_index": self.bound.executed()}


class BoundTable(BoundShield):
    """`BoundShield`, with `menu.wanted` to fill in as well."""

    ledger_type = TableLedger

    def __init__(self, binding: Binding, count: int) -> None:
        super().__init__(binding, count)
        assert binding.table is not None
        self._choices, size = Choices(binding.space), len(binding.table)
        shapes = {"wanted chosen": count, "passes": (count, size), "grade shortfall": size}
        self.menu = allocate(Menu, shapes, size=size, inputs=binding.table)
        self._choose = binding.shield.problem.kernel.entry("choose_actions", 3)

    def load(self, states: NDArray[Any], nominals: NDArray[Any], rows: Rows) -> None:
        self.menu.wanted[rows] = numbers = self._choices.numbers(nominals)
        super().load(states, self.menu.inputs[numbers], rows)

    def run(self) -> int:
        outcome = self.runner.guarded(self._choose)(self._work_address, self._request_address, self.menu.address)
        return self.runner.conclude(self.request, outcome)

    def executed(self) -> NDArray[Any]:
        """Return the actions that were chosen."""
        return self._choices.actions(self.menu.chosen)

    def filter(self, states: NDArray[Any], nominals: NDArray[Any], rows: Rows) -> dict[str, Any]:
        return super().filter(states, nominals, rows) | {"action": self.executed()[rows]}

    def masks(self, states: NDArray[Any], rows: Rows) -> NDArray[np.bool_]:
        skipped, self.menu.exhaustive = self.request.skipped.copy(), True
        try:
            self.load(states, self.executed()[rows], rows)
            self.run()
        finally:
            self.request.skipped[...], self.menu.exhaustive = skipped, False
        return self._choices.masks(self.menu.passes[rows])


def bound_shield(binding: Binding, count: int) -> BoundShield:
    """Return the shield at work on `count` environments."""
    return (BoundShield if binding.table is None else BoundTable)(binding, count)
