"""The control-affine system, its formulas and their compilation."""

from safe_shield.model.formulas.expressions import BARRIER
from safe_shield.model.system import ControlAffineSystem

__all__ = ["BARRIER", "ControlAffineSystem"]
