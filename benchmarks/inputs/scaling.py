"""Time the reading of a config at its usual size and at ten times that: `python -m benchmarks.inputs.scaling`."""

import os
import random
import statistics
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from sympy.core.cache import clear_cache

from safe_shield import Shield
from safe_shield.config.schema import dump_config, load_config

Tables = dict[str, Any]


def _tables(barriers: list[str], **system: Any) -> Tables:
    plane = {"states": ["x", "y", "z"], "inputs": ["u"], "dynamics": ["y", "z", "u"]}
    return {"system": plane | system, "shield": {"barriers": barriers}}


def obstacles(count: int) -> Tables:
    return _tables([f"(x - {k}.5)^2 + (y - {k % 17}.25)^2 >= 0.{k + 1}" for k in range(count)])


def polynomial(count: int) -> Tables:
    rng = random.Random(0)
    monomials = [f"x^{k % 17}*y^{k // 17 % 17}*z^{k // 289}" for k in range(count)]
    return _tables([" + ".join(f"{rng.getrandbits(133)}/{rng.getrandbits(133)}*{term}" for term in monomials)])


def states(count: int) -> Tables:
    inputs = count * 3 // 10
    rates = [f"x{(k + 1) % count} - 0.{k + 1}*sin(x{k}) + (2 + cos(x{k}))*u{k % inputs}" for k in range(count)]
    names = {"states": [f"x{k}" for k in range(count)], "inputs": [f"u{k}" for k in range(inputs)]}
    return _tables(["1 - x0"], dynamics=rates, **names)


def parameters(count: int) -> Tables:
    return _tables(["a0 - x"], parameters={"a0": 1} | {f"a{k + 1}": f"a{k} + 0.{k}" for k in range(count)})


def seconds(tables: Tables, repeats: int) -> float:
    """Return the mean CPU time from the file to the system and its parsed barriers."""
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "config.toml")).write_text(dump_config(tables))
        start = time.process_time()
        for _ in range(repeats):
            clear_cache()
            config = load_config(path)
            assert config.shield is not None
            config.build_system().parse_list(config.shield.barriers, "barriers", inequality=True)
        return (time.process_time() - start) / repeats


def compiling_seconds(count: int, radius: float) -> float:
    """Return the CPU time from a config of round obstacles to a first checked action. A new radius is new code."""
    tables = _tables(
        [f"(x - {k}.5)^2 + (y - {k % 17}.25)^2 >= {radius}" for k in range(count)],
        inputs=["u", "w"],
        dynamics=["u", "w", 0],
    )
    clear_cache()
    start = time.process_time()
    Shield.from_config(tables).filter([-1, 0, 0], [1, 0], dt=0.1)
    return time.process_time() - start


def report(name: str, size: int, rounds: list[tuple[float, float]]) -> None:
    usual, large = map(statistics.median, zip(*rounds, strict=True))
    print(f"{name:11} {size:4}: {usual:.3f} s  {10 * size:5}: {large:.3f} s  ratio {large / usual:.1f}")


def main() -> None:
    jobs: dict[Callable[[int], Tables], int] = {obstacles: 200, polynomial: 300, states: 40, parameters: 100}
    for job, size in jobs.items():
        rounds = [(seconds(job(size), 10), seconds(job(10 * size), 1)) for _ in range(3)]  # Equal work, in turn.
        report(job.__name__, size, rounds)
    compiling_seconds(1, 0.1)  # Loads the solver, which all systems share.
    with tempfile.TemporaryDirectory() as os.environ["SAFE_SHIELD_CACHE"]:
        report("compiled", 20, [(compiling_seconds(20, r), compiling_seconds(200, r)) for r in (0.2, 0.3, 0.4)])


if __name__ == "__main__":
    main()
