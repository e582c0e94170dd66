"""Study a `Shield`'s closed loop before any training: where it can come to rest, and from where it converges.

The closed loop is the system under the shield's correction of a *nominal* controller, which stands for the policy. It
is studied in continuous time, with no held step and no disturbance acting, and within the system's own input limits.
These are numerical searches, which prove nothing. For proofs, see `safe_shield.sos`.
"""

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
