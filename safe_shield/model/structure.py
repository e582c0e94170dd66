"""What the formulas say about how the states depend on each other."""

from collections.abc import Sequence

import numpy as np
import sympy
from numpy.typing import NDArray

from safe_shield.model.formulas.kinks import gradient
from safe_shield.model.system import System


def kinematic_rows(system: System) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """Return the state that is each state's rate (or −1), and an order in which each state follows that source."""
    index = {state: i for i, state in enumerate(system.state_symbols)}
    source = [index[rate] if index.get(rate, i) != i else -1 for i, rate in enumerate(system.dynamics.rates)]
    order = [i for i, origin in enumerate(source) if origin < 0]
    while len(order) < len(source):
        waiting = [i for i in range(len(source)) if i not in order]
        ready = [i for i in waiting if source[i] in order]
        if not ready:  # A ring, as in ṗ = v, v̇ = p: its last state goes first.
            ready, source[waiting[-1]] = waiting[-1:], -1
        order += ready
    return np.array(source, dtype=np.int64), np.array(order, dtype=np.int64)


def steerable_states(system: System) -> NDArray[np.bool_]:
    """Return which states the inputs can affect, directly or through other states."""
    reached: set[sympy.Symbol] = set()
    used = dict(zip(system.state_symbols, (rate.free_symbols for rate in system.dynamics.rates), strict=True))
    while True:
        following = {state for state, symbols in used.items() if symbols & reached.union(system.input_symbols)}
        if following == reached:
            return np.array([state in reached for state in system.state_symbols])
        reached = following


def periodic_states(system: System) -> NDArray[np.bool_]:
    """Return which states are declared angles, or enter the dynamics only through sines and cosines of themselves."""
    rates = system.dynamics.rates if system.is_symbolic else []
    waved = {symbol for wave in _waves(rates) for symbol in wave.free_symbols}
    blind = waved - _seen_in_full(rates) if waved else waved
    return np.array([state.name in system.angles or state in blind for state in system.state_symbols])


def cut_angles(system: System, barriers: Sequence[sympy.Expr]) -> NDArray[np.bool_]:
    """Return which states are angles whose turns the barriers or the dynamics tell apart."""
    seen = _seen_in_full([*barriers, *system.dynamics.rates]) if system.angles else set()
    return np.array([state.name in system.angles and state in seen for state in system.state_symbols])


def _waves(expressions: Sequence[sympy.Expr]) -> set[sympy.Expr]:
    return {wave for each in expressions for wave in each.atoms(sympy.sin, sympy.cos, sympy.tan)}


def _seen_in_full(expressions: Sequence[sympy.Expr]) -> set[sympy.Symbol]:
    """Return the symbols that may change the expressions by moving a whole turn."""
    waves = _waves(expressions)
    terms = [term.as_coeff_Mul() for wave in waves for term in sympy.Add.make_args(wave.args[0])]
    scaled = {x for factor, rest in terms for x in rest.free_symbols if not (factor.is_Integer and rest == x)}
    return scaled | {symbol for each in expressions for symbol in _outside(each, waves)}


def _outside(expression: sympy.Expr, parts: set[sympy.Expr]) -> set[sympy.Symbol]:
    """Return the symbols that `expression` has outside of `parts`."""
    walk, found = sympy.preorder_traversal(expression), set()
    for node in walk:
        if node in parts:
            walk.skip()
        elif node.is_Symbol:
            found.add(node)
    return found


def has_circle(barriers: Sequence[sympy.Expr], symbols: Sequence[sympy.Symbol]) -> bool:
    """Return whether some barrier is curved alike in both states, as a circle is."""
    radicands = [power.base for barrier in barriers for power in barrier.atoms(sympy.Pow) if power.exp == sympy.S.Half]
    bends = ([gradient(gradient(each, [x])[0], [x])[0] for x in symbols] for each in [*barriers, *radicands])
    return len(symbols) == 2 and any(across == up != 0 for across, up in bends)
