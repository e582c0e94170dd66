"""A shield that computes, on a grid, the states from which plain limits can be kept for ever."""

from safe_shield.filters.reachability.findings import Findings
from safe_shield.filters.reachability.grid import Grid
from safe_shield.filters.reachability.shield import ReachabilityShield

__all__ = ["Findings", "Grid", "ReachabilityShield"]
