"""The solver's accuracy and speed beside hj_reachability's, on the same grids, and the cost of a filter call.

make .venv-bench/installed && .venv-bench/bin/python -m benchmarks.reachability.peer [CASE ...]

Both may use every core, and are timed warm. Ours is the whole of `solve`, trials included. The peer integrates over a
horizon that is just long enough, and is tried at each of its accuracies up to the first that is as accurate as ours.
On Air3D that means within a point of the reference share. CartPole has nothing to judge by, so its fastest counts.
"""

import statistics
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any

import hj_reachability as hj
import jax.numpy as jnp
import numpy as np

from benchmarks.reachability.cases import TILT, arguments
from safe_shield import ReachabilityShield, Shield
from safe_shield.envs.checking.grid import try_edge

ACCURACIES = ("low", "medium", "high", "very_high")


class Affine(hj.ControlAndDisturbanceAffineDynamics):
    def __init__(self, drift: Callable[..., Any], gain: Callable[..., Any], limit: float) -> None:
        self._drift, self._gain = drift, gain
        inputs, none = (hj.sets.Box(jnp.array([-x]), jnp.array([x])) for x in (limit, 0.0))
        super().__init__("max", "min", inputs, none)

    def open_loop_dynamics(self, state: Any, time: Any) -> Any:
        return jnp.array(self._drift(*state))

    def control_jacobian(self, state: Any, time: Any) -> Any:
        return jnp.array(self._gain(*state))[:, None]

    def disturbance_jacobian(self, state: Any, time: Any) -> Any:
        return jnp.zeros((len(state), 1))


def cartpole(force: Any, v: Any, theta: Any, omega: Any, gravity: float) -> list[Any]:
    push = (force + 0.05 * omega**2 * jnp.sin(theta)) / 1.1
    turn = (gravity * jnp.sin(theta) - jnp.cos(theta) * push) / (0.5 * (4 / 3 - 0.1 * jnp.cos(theta) ** 2 / 1.1))
    return [v, push - 0.05 * turn * jnp.cos(theta) / 1.1, omega, turn]


def stopping(states: Any, inside: Any) -> tuple[str, float]:
    p, v = states.T
    room = 1 - np.maximum(np.abs(p), np.abs(p + v * np.abs(v) / 2))
    share, wrong = (inside & (room >= 0)).sum() / (room >= 0).sum(), (inside & (room < -1e-6)).sum()
    return f"{share:.2%} of the exact set, {wrong} wrongly inside", -np.inf if wrong else share


def collision(states: Any, inside: Any) -> tuple[str, float]:
    return f"{1 - inside.mean():.2%} unsafe", float(abs(1 - inside.mean() - 0.259) <= 0.01)


PEERS = {  # The dynamics, the limit, the horizon, and a set's verdict and mark.
    "double integrator": (Affine(lambda p, v: [v, 0], lambda p, v: [0, 1], 1), lambda p, v: 1 - abs(p), 2, stopping),
    "air3d": (hj.systems.Air3d(), lambda x, y, psi: jnp.hypot(x, y) - 5, 2.5, collision),
    "cartpole": (
        Affine(lambda x, v, a, w: cartpole(0, v, a, w, 9.8), lambda x, v, a, w: cartpole(1, 0, a, 0, 0), 10),
        lambda x, v, theta, omega: jnp.minimum(1 - abs(x) / 2.4, 1 - abs(theta) / TILT),
        2,
        lambda states, inside: (f"{inside.mean():.1%} inside", 0.0),
    ),
}


def timed(work: Callable[[], Any], most: int = 5) -> tuple[float, Any]:
    """Return the median time of several runs, or that of one if it is long, and the result."""
    times: list[float] = []
    while len(times) < most and sum(times) < 5:
        began, result = time.perf_counter(), work()
        times.append(time.perf_counter() - began)
    return statistics.median(times), result


def compare(name: str) -> None:
    (dynamics, limit, horizon, judge), given = PEERS[name], arguments(name)
    ours, shield = timed(lambda: ReachabilityShield.solve(**given, progress=False), 9)
    box = hj.sets.Box(np.array(given["low"]), np.array(given["high"]))
    periodic = 2 if name == "air3d" else None
    grid = hj.Grid.from_lattice_parameters_and_boundary_conditions(box, shield.grid.points, periodic_dims=periodic)
    states = np.asarray(grid.states, np.float64).reshape(-1, grid.ndim)
    verdict, our_mark = judge(states, shield.margin(states) >= 0)
    print(f"{name}: ours {ours:.3g} s, {verdict}", flush=True)
    edge = try_edge(shield, [], 50_000, 1)
    print(
        f"  a buffer of {shield.findings.buffer:.2g}; {edge.infeasible.sum()} of {len(edge.states):,} new trials failed"
    )
    first = limit(*jnp.moveaxis(grid.states, -1, 0))
    for accuracy in ACCURACIES:
        settings = hj.SolverSettings.with_accuracy(
            accuracy, hamiltonian_postprocessor=hj.solver.backwards_reachable_tube
        )

        def solve(until: float = horizon, settings: Any = settings) -> Any:
            return np.asarray(hj.step(settings, dynamics, grid, 0.0, first, -float(until), progress_bar=False))

        solve(1e-3)
        seconds, values = timed(solve)
        verdict, mark = judge(states, values.ravel() >= 0)
        print(f"  hj_reachability, {accuracy}: {seconds:.3g} s, {seconds / ours:.1f}× ours; {verdict}", flush=True)
        if mark >= our_mark:
            break


def filter_calls() -> None:
    """Time calls on the pendulum at states that both shields hold, with random actions, in turns."""
    shield, qp = ReachabilityShield.solve(**arguments("pendulum"), progress=False), Shield.from_config("pendulum")
    print(f"pendulum: an area of {shield.findings.volume:.3f}")
    rng = np.random.default_rng(0)
    states = rng.uniform(shield.grid.low, shield.grid.high, (5000, 2))
    states = states[(shield.margin(states) >= 0) & (qp.margin(states) >= 0)]
    edge = rng.uniform(shield.grid.low, shield.grid.high, (100_000, 2))
    edge = edge[shield.margin(edge) >= 0]
    pushes = rng.choice([-2.0, 2.0], (len(edge), 1))
    changed = shield.filter(edge, pushes).intervened
    usual = list(zip(states, rng.uniform(-2, 2, (len(states), 1)), strict=True))
    hard = list(zip(edge[changed], pushes[changed], strict=True))[: len(usual)]
    for label, calls in (("random actions", usual), ("actions that it must change", hard)):
        ratios = [
            timed(lambda calls=calls: [shield.filter(x, u).action for x, u in calls], 1)[0]
            / timed(lambda: [qp.filter(x, u, 0.05).action for x, u in usual], 1)[0]
            for _ in range(41)
        ]
        print(f"a filter call on {label}, over a checked QP call: {statistics.median(ratios):.2f}")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    filter_calls()
    for each in sys.argv[1:] or PEERS:
        compare(each)
