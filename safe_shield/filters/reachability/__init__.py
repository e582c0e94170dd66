"""A shield that computes, on a grid, the states from which plain limits can be kept for ever."""

from safe_shield.filters.reachability.shield import ReachabilityShield

__all__ = ["ReachabilityShield"]
