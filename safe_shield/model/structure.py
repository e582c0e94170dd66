"""What the formulas say about how the states depend on each other."""

from collections.abc import Sequence

import numpy as np
import sympy
from numpy.typing import NDArray

from safe_shield.model.formulas.kinks import gradient
from safe_shield.model.system import ControlAffineSystem


def kinematic_rows(system: ControlAffineSystem) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """Return the state that is each state's rate (or −1), and an order in which each state follows that source."""
    index = {state: i for i, state in enumerate(system.state_symbols)}
    source = [
        index[rate] if rate in index and index[rate] != i and all(entry == 0 for entry in row) else -1
        for i, (rate, row) in enumerate(zip(system.drift, system.gain, strict=True))
    ]
    order = [i for i, origin in enumerate(source) if origin < 0]
    while len(order) < len(source):
        waiting = [i for i in range(len(source)) if i not in order]
        ready = [i for i in waiting if source[i] in order]
        if not ready:  # A ring, as in ṗ = v, v̇ = p: its last state goes first.
            ready, source[waiting[-1]] = waiting[-1:], -1
        order += ready
    return np.array(source, dtype=np.int64), np.array(order, dtype=np.int64)


def steerable_states(system: ControlAffineSystem) -> NDArray[np.bool_]:
    """Return which states the inputs can affect, directly or through other states."""
    reached: set[sympy.Symbol] = set()
    while True:
        following = {
            state
            for state, rate, row in zip(system.state_symbols, system.drift, system.gain, strict=True)
            if any(entry != 0 for entry in row) or rate.free_symbols & reached
        }
        if following == reached:
            return np.array([state in reached for state in system.state_symbols])
        reached = following


def has_circle(barriers: Sequence[sympy.Expr], symbols: Sequence[sympy.Symbol]) -> bool:
    """Return whether some barrier is curved alike in both states, as a circle is."""
    bends = ([gradient(gradient(barrier, [x])[0], [x])[0] for x in symbols] for barrier in barriers)
    return len(symbols) == 2 and any(across == up != 0 for across, up in bends)
