"""`check` for a `ReachabilityShield`: try the edge of its set anew, for states that fail after all."""

from collections.abc import Sequence

import numpy as np
import sympy

from safe_shield.core.names import shown
from safe_shield.envs.checking.edge import Edge
from safe_shield.envs.checking.report import Finding
from safe_shield.envs.checking.steps import Array
from safe_shield.filters import ReachabilityShield
from safe_shield.filters.reachability.findings import doubts
from safe_shield.filters.reachability.kernel.records import Job
from safe_shield.filters.reachability.trials import CLEAR, near_edge


def try_edge(shield: ReachabilityShield, region: Sequence[sympy.Expr], count: int, seed: int) -> Edge:
    """Play the shield's last resort on its model, against the worst disturbance, from states just inside the set."""
    problem, rng = shield.problem, np.random.default_rng([seed, 1])
    task, states = problem.task, near_edge(problem.task, problem.values, problem.buffer, 2 * count, rng)
    within = (shield.system.evaluator([*region, sympy.S.One])(states) >= 0).all(axis=1)
    states = states[(shield.margin(states) >= 0) & within][:count]
    steps = 2 * shield.findings.sweeps
    job = Job(last=len(states), states=states, results=np.empty(len(states)), steps=steps, clear=problem.buffer + CLEAR)
    task.entry("play_trials")(task.field(problem.layers), job)
    nearest = (task.barrier_values(states) / task.scales).argmin(axis=1)
    return Edge(states, nearest, job.results < 0, np.zeros(len(states), np.bool_))


def set_findings(shield: ReachabilityShield, edge: Edge, visited: Array, model_is_wrong: bool) -> list[Finding]:
    """Return what the solver warned of, and the findings on the edge and at the `visited` infeasible states."""
    warned = (text.partition(". ") for text in doubts(shield.findings, shield.problem.task, shield.problem.values))
    findings = [Finding("setup", f"{problem}.", fix) for problem, _, fix in warned]
    if len(failing := np.vstack([visited, edge.states[edge.infeasible]])):
        places = edge.failing_places(visited)
        example = shown(shield.states, failing[0])
        problem = f"the limits cannot be kept from {' and from '.join(places)}, such as {example}."
        fix = "Mend the model first, as above." if model_is_wrong else "Solve it anew with more points."
        findings.append(Finding("limits", problem, fix, failing[0].tolist()))
    return findings
