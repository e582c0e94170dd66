"""`Shield.qp_data` shows the QP that is solved."""

import numpy as np
import pytest
import qpsolvers

from safe_shield import ControlAffineSystem, InputError, Shield

PLANE = ControlAffineSystem(["x", "y"], ["u", "v"], ["u + 1", "2*v"], input_low=-9, input_high=9)
SHIELD = Shield(PLANE, ["x <= 1", "y <= 2"], "x^2 + y^2", weights=[1, 4], p=10)


def test_the_rows_are_those_worked_out_by_hand():
    qp = SHIELD.qp_data([-1, 0.5], [3, 1])
    assert (qp.variables, qp.rows) == (("u", "v", "slack[0]", "slack[1]"), ("barriers[0]", "barriers[1]", "lyapunov"))
    assert qp.G.tolist() == [[1, 0, -2, 0], [0, 2, 0, -1.5], [-2, 2, 0, 0]] and qp.h.tolist() == [-1, 0, 2 - 1.25]
    assert (qp.P.diagonal().tolist(), qp.q.tolist()) == ([1, 4, 10, 10], [-3, -4, -10, -10])


def test_another_solver_finds_the_shields_action_at_safe_and_unsafe_states():
    for state, nominal in np.random.default_rng(0).uniform(-3, 3, (40, 2, 2)):
        qp = SHIELD.qp_data(state, nominal)
        answer = qpsolvers.solve_qp(qp.P, qp.q, qp.G, qp.h, lb=qp.lb, ub=qp.ub, solver="daqp")
        assert answer[:2] == pytest.approx(SHIELD.filter(state, nominal).action, abs=1e-6)


def test_a_batch_and_another_method_are_refused():
    with pytest.raises(InputError, match="not a batch"):
        SHIELD.qp_data([[0, 0]], [[0, 0]])
    with pytest.raises(InputError, match="ames"):
        SHIELD.replace(method="ames").qp_data([0, 0], [0, 0])
