"""Safety shields for reinforcement learning: from formulas, from plain limits, or from a simulator alone."""

import pkgutil

# In a checkout, envs/, agents/ and configs/ lie outside this folder; this finds them in the installed package.
__path__ = pkgutil.extend_path(__path__, __name__)

import importlib
from types import ModuleType

from safe_shield.errors import (
    InfeasibleError,
    InputError,
    LearningError,
    MissingExtraError,
    ShieldError,
    ShieldWarning,
    SolverError,
)
from safe_shield.filters import (
    BoundFilter,
    Evidence,
    FilterResult,
    Findings,
    Grid,
    LookaheadShield,
    ReachabilityShield,
    SafetyFilter,
    Shield,
    Simulator,
)
from safe_shield.model import ControlAffineSystem, System
from safe_shield.moved import serve_released_modules as _serve_released_modules
from safe_shield.registration import register_environments as _register_environments
from safe_shield.wrappers import ShieldWrapper, VectorShieldWrapper

__version__ = "0.1.0"
__all__ = [
    "BoundFilter",
    "ControlAffineSystem",
    "Evidence",
    "FilterResult",
    "Findings",
    "Grid",
    "InfeasibleError",
    "InputError",
    "LearningError",
    "LookaheadShield",
    "MissingExtraError",
    "ReachabilityShield",
    "SafetyFilter",
    "Shield",
    "ShieldError",
    "ShieldWarning",
    "ShieldWrapper",
    "Simulator",
    "SolverError",
    "System",
    "VectorShieldWrapper",
]

_serve_released_modules()
_register_environments()


def __getattr__(name: str) -> ModuleType:
    """Load the heavier subpackages when they are first used."""
    if name in ("agents", "analysis", "envs", "sos"):
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
