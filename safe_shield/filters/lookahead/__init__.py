"""A shield that tries each action on a private copy of the environment."""

from safe_shield.filters.lookahead.evidence import Evidence
from safe_shield.filters.lookahead.guard import Decision, Guard, Outcome
from safe_shield.filters.lookahead.shield import LookaheadShield
from safe_shield.filters.lookahead.simulators import MujocoSimulator, PythonSimulator, Simulator

__all__ = [
    "Decision",
    "Evidence",
    "Guard",
    "LookaheadShield",
    "MujocoSimulator",
    "Outcome",
    "PythonSimulator",
    "Simulator",
]
