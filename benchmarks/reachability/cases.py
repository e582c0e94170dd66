"""The systems on which the safe set is measured, as the arguments of `ReachabilityShield.solve`."""

import math
from typing import Any

from safe_shield import ControlAffineSystem, System
from safe_shield.config.schema import load_config
from safe_shield.filters.reachability.config import solve_arguments

TILT = 12 * math.pi / 180  # CartPole-v1 ends beyond this, or 2.4 m off centre.


def arguments(name: str) -> dict[str, Any]:
    if name == "double integrator":
        system = ControlAffineSystem(["p", "v"], ["u"], ["v", "u"], input_low=-1, input_high=1)
        return case(system, ["abs(p) <= 1"], 0.05, [1.2, 2.4], 201)
    if name == "pendulum":
        return case(load_config(name).build_system(), ["abs(theta) <= 0.35"], 0.05, [0.4, 3.5], 201)
    if name == "cartpole":
        limits = ["abs(x) <= 2.4", f"abs(theta) <= {TILT}"]
        return case(load_config(name).build_system(), limits, 0.02, [2.5, 5, 0.22, 3.5], 31) | {
            "actions": [[-10], [10]]
        }
    if name == "car":
        return {"system": load_config(name).build_any_system()} | solve_arguments(load_config(name))
    rates = ["-5 + 5*cos(psi) + u*y", "5*sin(psi) - u*x", "-u"]
    system = ControlAffineSystem(["x", "y", "psi"], ["u"], rates, input_low=-1, input_high=1, disturbance=[0, 0, 1])
    box = {"low": [-6, -10, 0], "high": [20, 10, 2 * math.pi], "periodic": ["psi"], "outside": "safe"}
    return case(system, ["x^2 + y^2 >= 25"], 0.1, [], [51, 40, 50]) | box


def case(system: System, barriers: list[str], dt: float, high: list[float], points: Any) -> dict[str, Any]:
    return {"system": system, "barriers": barriers, "dt": dt, "low": [-x for x in high], "high": high, "points": points}
