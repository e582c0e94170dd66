"""The shield, its QP, the held-step check and the other papers' filters."""

from safe_shield.filters.qp.kernel.records import EQUILIBRIA, REGIONS, STATUSES
from safe_shield.filters.qp.methods import METHODS
from safe_shield.filters.qp.shield import Shield
from safe_shield.filters.result import FilterResult

__all__ = ["EQUILIBRIA", "METHODS", "REGIONS", "STATUSES", "FilterResult", "Shield"]
