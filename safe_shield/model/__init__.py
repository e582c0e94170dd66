"""Systems, their formulas and their compilation."""

from safe_shield.model.formulas.expressions import BARRIER
from safe_shield.model.system import ControlAffineSystem, System

__all__ = ["BARRIER", "ControlAffineSystem", "System"]
