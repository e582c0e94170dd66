"""An interrupt while the kernel calls Python ends the call, wherever in the callback it strikes."""

import itertools
import math
import sys

import numpy as np
import pytest

from safe_shield import ControlAffineSystem, Shield

CALLABLE = ControlAffineSystem.from_callables(["x"], ["u"], lambda x: -0.1 * x, lambda x: np.ones((1, 1)))
FORMULAS = ControlAffineSystem(["x"], ["u"], ["u - 0.1*x"])


def interrupted(call, nth):
    """Raise at the nth line or call of our callbacks, as a signal's handler would. Return whether there was one."""
    events, struck = itertools.count(), []

    def trace(frame, event, argument):
        if frame.f_code.co_name not in ("_flow_callback", "_fields_callback", "_guarded"):
            return None
        if next(events) == nth:
            struck.append(event)
            raise KeyboardInterrupt
        return trace

    before = sys.gettrace()
    sys.settrace(trace)
    try:
        call()
    except KeyboardInterrupt:
        return True
    finally:
        sys.settrace(before)
    assert not struck, f"the interrupt at event {nth} was lost"
    return False


@pytest.mark.parametrize(("system", "solver"), [(CALLABLE, "compiled"), (FORMULAS, "daqp")])
@pytest.mark.parametrize("state", [[0.9], [[0.9], [0.8]]])
def test_no_interrupt_is_lost_or_left_for_the_next_call(system, solver, state):
    shield, hook = Shield(system, ["x <= 1"], solver=solver), sys.unraisablehook
    expected = shield.filter(state, np.ones_like(state), 0.1).action
    for nth in range(30):
        assert interrupted(lambda: shield.filter(state, np.ones_like(state), 0.1), nth) or nth > 3
        assert shield.filter(state, np.ones_like(state), 0.1).action.tolist() == expected.tolist()
    assert sys.unraisablehook is hook


def test_a_call_ends_soon_after_its_model_has_failed():
    """From then on every rate is NaN, and cutting the step finer for each action tried would take seconds."""
    allowed, callbacks = [math.inf], []

    def drift(x):
        allowed[0] -= 1
        return -0.1 * x if allowed[0] >= 0 else {}["lost"]

    shield = Shield(ControlAffineSystem.from_callables(["x"], ["u"], drift, lambda x: np.ones((1, 1))), ["x <= 1"])
    allowed[0], before = 3, sys.getprofile()
    sys.setprofile(lambda frame, event, _: event == "call" and callbacks.append(frame.f_code.co_name))
    try:
        with pytest.raises(KeyError, match="lost"):
            shield.filter([0.9], [1.0], 0.1)
    finally:
        sys.setprofile(before)
    assert 3 < callbacks.count("_flow_callback") < 5000
