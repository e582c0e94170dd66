"""Gymnasium wrappers that put the shield between a policy and an environment."""

from safe_shield.wrappers.monitor import SafetyMonitor
from safe_shield.wrappers.single import ShieldWrapper
from safe_shield.wrappers.vector.wrapper import VectorShieldWrapper

__all__ = ["SafetyMonitor", "ShieldWrapper", "VectorShieldWrapper"]
