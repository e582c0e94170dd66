"""Run the designs of docs/benchmarks-tools.md, and report each one's result and CPU time.

python -m benchmarks.sos.design [CASE ...]
"""

import math
import sys
import time
from typing import Any

import numpy as np

from safe_shield import ControlAffineSystem
from safe_shield.config.schema import load_config
from safe_shield.sos import Certificate, Design, design, verify_certificate

PAPER_DEGREES = {"b": 4, "V": 10, "u_b": 8, "u_V": 8, "sigma1": 2, "sigma2": 8, "sigma3": 8, "lambda1": 1, "lambda2": 4}


def bundled(name: str, **changes: Any) -> dict[str, Any]:
    """Return the arguments of `design` for a bundled config."""
    config = load_config(name)
    return {"system": config.build_system(), **config.design, **changes}


def cases() -> dict[str, dict[str, Any]]:
    """Return the arguments of each design."""
    limits: dict[str, Any] = {"input_low": -1, "input_high": 1}
    lagged = ControlAffineSystem(["p", "v", "a"], ["u"], ["v", "a", "u - a"], **limits)
    drone = ControlAffineSystem(["x", "y", "vx", "vy"], ["ax", "ay"], ["vx", "vy", "ax", "ay"], **limits)
    return {
        "relaxed": bundled("polynomial"),
        "relaxed-disc": bundled("polynomial", safe_set=["x1^2 + (x2 - 1)^2 - 0.25", "100 - x1^2 - x2^2"]),
        "strict": bundled("polynomial", strict=True),
        "paper-degrees": bundled("polynomial", degrees=PAPER_DEGREES),
        "quartic-V": bundled("polynomial", degrees={"V": 4}),
        "double-integrator": bundled("double-integrator"),
        "double-integrator-b2": bundled("double-integrator", degrees={"b": 2}),
        "three-states": {"system": lagged, "safe_set": "1 - p^2", "region": "4 - p^2 - v^2 - a^2"},
        "four-states": {
            "system": drone,
            "safe_set": "1 - x^2 - y^2",
            "region": "6 - x^2 - y^2 - vx^2 - vy^2",
            "degrees": {"b": 2, "u_b": 1, "u_V": 1},
        },
    }


def certified_volume(result: Design) -> float:
    """Return the volume of the states that provably never leave B and the region, for a region within ±10."""
    if result.level == math.inf:
        return result.volume
    shield, dimension = result.shield, len(result.shield.system.states)
    states = np.random.default_rng(0).uniform(-10, 10, (10**6, dimension))
    sides = [result.level - shield.lyapunov, *shield.barriers, *result.certificate.statement["region"]]
    return float((shield.system.evaluator(sides)(states) >= 0).all(axis=1).mean() * 20**dimension)


def main() -> None:
    known = cases()
    for name in sys.argv[1:] or known:
        started = time.process_time()
        result = design(**known[name])
        designed, stored = time.process_time(), result.certificate.dumps()
        verdict = verify_certificate(Certificate.loads(stored)).verdict
        checked, shield = time.process_time(), result.shield
        degrees = [function.as_poly().total_degree() for function in (shield.barriers[0], shield.lyapunov)]
        print(
            f"{name}: {verdict}, {result.stopped}; degrees of b and V {degrees}; volume {result.volume:.4g} "
            f"({'bounded' if result.bounded else 'unbounded'}), certified {certified_volume(result):.4g}; "
            f"rate {result.rate:.3g}; {len(result.history)} rounds in {designed - started:.1f} s; "
            f"certificate {len(stored) / 1000:.0f} kB, checked in {checked - designed:.2f} s",
            flush=True,
        )


if __name__ == "__main__":
    main()
