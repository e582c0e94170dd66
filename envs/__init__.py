"""Build a config's environment, check a shield against the real environment, and fit a model to one."""

from safe_shield.envs.checking.api import check
from safe_shield.envs.checking.report import CheckReport, Finding
from safe_shield.envs.control_affine import ControlAffineEnv
from safe_shield.envs.factory import make, make_sb3_vec, make_vec
from safe_shield.envs.fitting.api import fit
from safe_shield.envs.fitting.result import Fit
from safe_shield.envs.vector import ControlAffineVectorEnv

__all__ = [
    "CheckReport",
    "ControlAffineEnv",
    "ControlAffineVectorEnv",
    "Finding",
    "Fit",
    "check",
    "fit",
    "make",
    "make_sb3_vec",
    "make_vec",
]
