"""Safety filters: the protocol that the wrappers know, and the shields that follow it."""

from safe_shield.filters.guards import Guards
from safe_shield.filters.kinds import load_filter, register_filter
from safe_shield.filters.lookahead import LookaheadShield, Simulator
from safe_shield.filters.protocol import BoundFilter, Plant, SafetyFilter
from safe_shield.filters.qp.data import QPData
from safe_shield.filters.qp.kernel.records import EQUILIBRIA, REGIONS, STATUSES
from safe_shield.filters.qp.methods import METHODS
from safe_shield.filters.qp.shield import Shield
from safe_shield.filters.reachability import ReachabilityShield
from safe_shield.filters.result import FilterResult

ModelShield = Shield | ReachabilityShield
"""The shields that have a `system`, `barriers` as formulas and a `margin`."""

__all__ = [
    "EQUILIBRIA",
    "METHODS",
    "REGIONS",
    "STATUSES",
    "BoundFilter",
    "FilterResult",
    "Guards",
    "LookaheadShield",
    "Plant",
    "QPData",
    "ReachabilityShield",
    "SafetyFilter",
    "Shield",
    "Simulator",
    "load_filter",
    "register_filter",
]
