"""Private copies of environments, and the checks that they are faithful."""

from typing import Any

import gymnasium as gym

from safe_shield.filters.lookahead.simulators.mujoco import MujocoSimulator
from safe_shield.filters.lookahead.simulators.protocol import Simulator, SimulatorFactory
from safe_shield.filters.lookahead.simulators.python import PythonSimulator

__all__ = ["MujocoSimulator", "PythonSimulator", "Simulator", "SimulatorFactory", "built_in_simulator"]


def built_in_simulator(env: gym.Env[Any, Any]) -> PythonSimulator:
    """Return the simulator that suits `env`."""
    held = [type(vars(env.unwrapped).get(name)).__name__ for name in ("model", "data")]
    return MujocoSimulator(env) if held == ["MjModel", "MjData"] else PythonSimulator(env)
