"""Put states and the model's errors into words, naming only the states that matter."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from safe_shield.core.arrays import whole_turns
from safe_shield.core.names import shown
from safe_shield.filters.qp.kernel.records import UNEXPLAINED, Log, Request
from safe_shield.filters.qp.problem import Formulation

FEW_STATES = 4  # Up to this many are all named.
MOST_ERRORS = 3


def places(shield: Any, state: NDArray[Any]) -> str:
    """Return a state by name. Of many, it gives those on which the barriers nearest to failing depend."""
    system, chains = shield.system, shield.problem.chains
    named = np.ones(len(state), np.bool_)
    if len(state) > FEW_STATES:
        levels = np.split(shield._engine.levels(state), np.cumsum([len(chain.levels) for chain in chains])[:-1])
        least = np.nan_to_num([part.min() for part in levels], nan=-np.inf)
        failing = [chain for chain, value in zip(chains, least, strict=True) if value <= max(least.min(), 0)]
        used = {symbol for chain in failing for level in chain.levels for symbol in level.free_symbols}
        named = np.array([symbol in used or not used for symbol in system.state_symbols])
    return shown(np.array(system.states)[named].tolist(), state[named])


def strayed(problem: Formulation, request: Request, log: Log, row: int) -> str:
    """Return the warning for a step that went beyond the model."""
    system, before, after = problem.system, request.state[row], log.next_state[row]
    with np.errstate(all="ignore"):
        gap = after - request.predicted[row]
        error, allowed = np.abs(gap - whole_turns(gap, problem.periodic)), request.allowance[row] + system.sensor_error
        excess = np.nan_to_num(error - allowed - UNEXPLAINED * (np.abs(before) + np.abs(after)), nan=np.inf)
    if not (excess > 0).any():  # A barrier broke all the same, as one does that tells an angle's turns apart.
        error = np.abs(gap)
        excess = error - allowed
    worst = np.argsort(-excess)[: np.clip((excess > 0).sum(), 1, MOST_ERRORS)]
    errors = "; ".join(
        f"{system.states[i]} ended {error[i]:.3g} from its prediction, where {allowed[i]:.3g} is allowed for"
        for i in worst
    )
    return (
        f"the model's error exceeds the declared disturbance, so safety is not guaranteed: {errors}. `safe-shield "
        "check` tells whether dt, the integrator, a delay, sensor noise or the dynamics are the cause."
    )
