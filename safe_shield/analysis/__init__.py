"""Study the closed loop of a shield in continuous time: where it can rest, and from where it must converge."""

from safe_shield.analysis.attraction import RegionOfAttraction, region_of_attraction
from safe_shield.analysis.continuity import Condition, Continuity, check_continuity
from safe_shield.analysis.equilibria import Equilibrium, find_equilibria
from safe_shield.analysis.paper.api import Reproduction, reproduce
from safe_shield.analysis.simulation import Simulation, simulate, simulate_basin
from safe_shield.analysis.study import Analysis, analyze

__all__ = [
    "Analysis",
    "Condition",
    "Continuity",
    "Equilibrium",
    "RegionOfAttraction",
    "Reproduction",
    "Simulation",
    "analyze",
    "check_continuity",
    "find_equilibria",
    "region_of_attraction",
    "reproduce",
    "simulate",
    "simulate_basin",
]
