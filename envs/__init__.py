"""Environments built from configs."""

from safe_shield.envs.checking.api import check
from safe_shield.envs.control_affine import ControlAffineEnv
from safe_shield.envs.factory import make, make_sb3_vec, make_vec
from safe_shield.envs.fitting.api import fit
from safe_shield.envs.vector import ControlAffineVectorEnv

__all__ = ["ControlAffineEnv", "ControlAffineVectorEnv", "check", "fit", "make", "make_sb3_vec", "make_vec"]
