"""Vectorised batches give what single calls give, bit for bit."""

import numpy as np
import pytest

from safe_shield import ControlAffineSystem, InputError, Shield
from safe_shield.filters.qp import skim

SWING = {"input_low": -3, "input_high": 3, "angles": ["a"], "integrator": "semi-implicit"}
SHIELDS = {
    "linear": lambda: Shield.from_config("linear"),
    "polynomial": lambda: Shield.from_config("polynomial"),
    "an angle and an Euler rule": lambda: Shield(
        ControlAffineSystem(["a", "w"], ["u"], ["w", "sin(a) + cos(a)*u/4 + u"], **SWING), ["30 + cos(a) - w^2"]
    ),
    "a disturbance, two levels and a power": lambda: Shield(
        ControlAffineSystem(["x", "v"], ["u"], ["v", "u - 2^(x/9)"], disturbance=[0, 0.1]), ["7 - x"]
    ),
}


@pytest.fixture
def settled(monkeypatch):
    """Vectorise from the first batch on, and keep the share of each batch that this settles."""
    shares, run = [], skim.Skimmer.run
    monkeypatch.setattr(skim, "WORTH_COMPILING", 1)

    def counted(skimmer, request):
        run(skimmer, request)
        shares.append(request.skipped.sum() / max(request.last, 1))

    monkeypatch.setattr(skim.Skimmer, "run", counted)
    return shares


@pytest.mark.filterwarnings("ignore::safe_shield.ShieldWarning")
@pytest.mark.parametrize("dt", [None, 0.004])
@pytest.mark.parametrize("name", SHIELDS)
def test_a_vectorised_batch_equals_single_calls(name, dt, settled):
    shield, rng = SHIELDS[name](), np.random.default_rng(0)
    states, nominals = rng.uniform(-6, 6, (1003, 2)), rng.uniform(-4, 4, (1003, len(shield.system.inputs)))
    states[:4], nominals[:2] = [[0, 0], [0, 2], [-0.0, 6], [1e-200, 0]], 0  # The goal, the edge, and underflow.
    for step in [dt] if dt is None else [dt, 0.05, 0.5]:  # The long steps fail the first try more often.
        batch = shield.filter(states, nominals, step).as_dict()
        singles = [shield.filter(*pair, step) for pair in zip(states, nominals, strict=True)]
        for field, column in batch.items():
            expected = np.array([getattr(single, field) for single in singles], column.dtype)
            assert column.tolist() == expected.tolist(), field
    assert settled[0] > 0.2


def test_a_vectorised_batch_still_names_a_bad_row_and_may_be_empty(settled):
    shield, states = Shield.from_config("linear"), np.ones((40, 2))
    assert shield.filter(states[:0], states[:0], 0.05).action.shape == (0, 2)
    bad = states.copy()
    bad[17, 1] = np.nan
    for arguments, words in (((bad, states), "the state in row 17"), ((states, bad), "the nominal action in row 17")):
        with pytest.raises(InputError, match=words):
            shield.filter(*arguments, 0.05)
    assert settled[1:] == [39 / 40] * 2


def test_a_few_batches_wait_for_no_compiler(monkeypatch):
    shield = Shield.from_config("linear")
    monkeypatch.setattr(type(shield.problem.kernel), "vectorised", None)
    assert shield.filter(np.ones((5000, 2)), np.zeros((5000, 2)), 0.05).safe.all()
