"""`Shield` as an object: its arguments, its errors, batches, threads and copies."""

import concurrent.futures
import copy
import os
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from benchmarks.qp.reference import linear_shield, safe_states
from safe_shield import ControlAffineSystem, InputError, Shield, ShieldError, ShieldWarning

SYSTEM = ControlAffineSystem(["x"], ["u"], ["u"])


@pytest.fixture(scope="module")
def batch():
    rng = np.random.default_rng(0)
    return np.vstack([safe_states(rng, 295), rng.uniform([-1, 3], [1, 5], (5, 2))]), rng.uniform(-30, 30, (300, 2))


def assert_same(result, expected):
    for name, values in expected.as_dict().items():
        assert np.array_equal(getattr(result, name), values), name


@pytest.mark.parametrize("dt", [None, 0.2])
def test_a_batch_equals_its_rows_in_any_order(batch, dt):
    shield = linear_shield(30.0)
    together = shield.filter(*batch, dt).as_dict()
    for row in reversed(range(300)):
        alone = shield.filter(batch[0][row], batch[1][row], dt).as_dict()
        assert all(np.array_equal(alone[name], together[name][row]) for name in together)


def test_threads_give_the_same_answers(batch):
    shield = linear_shield(30.0)
    expected = shield.filter(*batch, 0.2)
    assert_same(shield.filter(*batch, 0.2, threads=3), expected)
    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        for result in pool.map(lambda _: shield.filter(*batch, 0.2), range(8)):
            assert_same(result, expected)


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda shield: pickle.loads(pickle.dumps(shield))])
def test_a_used_shield_can_be_copied(batch, clone):
    shield = Shield.from_config("linear")
    expected = shield.filter(*batch, 0.2)
    assert_same(clone(shield).filter(*batch, 0.2), expected)


def test_replace_changes_one_argument():
    assert linear_shield().replace(lyapunov=None).filter([3, -3], [0, 0]).action.tolist() == [0, 0]


def test_replace_names_a_misspelt_argument():
    with pytest.raises(ValueError, match="Did you mean 'alpha'"):
        linear_shield().replace(alhpa="2*b")


def test_an_empty_batch():
    assert linear_shield().filter(np.empty((0, 2)), np.empty((0, 2)), 0.1).action.shape == (0, 2)


def test_results_share_nothing_with_later_calls_or_the_caller():
    shield, nominal = linear_shield(), np.zeros(2)
    nominal.flags.writeable = False
    first = shield.filter(np.array([3.0, 3.0]), nominal)
    shield.filter([0, 9], [1, 1])
    assert (first.action.tolist(), first.nominal.tolist(), nominal.tolist()) == ([-4.5, -4.5], [0, 0], [0, 0])


@pytest.mark.parametrize("convert", [list, np.float32, np.int64, lambda value: np.repeat(value, 2).astype(float)[::2]])
def test_any_array_of_numbers_is_solved_in_float64(convert):
    action = linear_shield().filter(convert([1, 7]), convert([0, 0])).action
    assert action.tobytes() == linear_shield().filter(np.array([1.0, 7.0]), np.zeros(2)).action.tobytes()


@pytest.mark.parametrize(
    ("state", "nominal", "dt", "message"),
    [
        ([np.nan, 0], [0, 0], None, "the state is"),
        ([1, 1], [0, np.inf], 0.1, "the nominal action is"),
        ([[1, 1], [1, np.inf]], [[0, 0]] * 2, None, "the state in row 1"),
        ([1, 1, 1], [0, 0], None, r"state has shape \(3,\)"),
        ([1, 1], [0], None, r"nominal action has shape \(1,\)"),
        ([[1, 1]], [0, 0], None, "one action a state"),
        ([1, 1], ["a", "b"], None, "real numbers"),
        ([1, 1], [1j, 0], None, "real numbers"),
        ([1, 1], [0, 0], 0, "dt must be"),
        ([1, 1], [0, 0], np.nan, "dt must be"),
    ],
)
def test_bad_arguments_to_filter_are_named(state, nominal, dt, message):
    with pytest.raises(ValueError, match=message) as error:
        linear_shield().filter(state, nominal, dt)
    assert isinstance(error.value, ShieldError)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"barriers": []}, "at least one"),
        ({"barriers": ["1 - y"]}, r"barriers\[0\]: unknown name 'y'"),
        ({"barriers": ["1 - u"]}, r"barriers\[0\]"),
        ({"alpha": "-b"}, "sign of b"),
        ({"alpha": "b^2"}, "sign of b"),
        ({"alpha": "b + 1"}, "sign of b"),
        ({"alpha": ["b", "b"]}, "2 values for 1"),
        ({"beta": "2*tanh(b)"}, "between 0 and 1"),
        ({"p": 0}, "p must be"),
        ({"gamma": "x^2"}, "Set lyapunov"),
        ({"lyapunov": "x^2", "goal": [1]}, "at the goal"),
        ({"lyapunov": "-x^2"}, "negative"),
        ({"goal": {"y": 1}}, "unknown state 'y'"),
        ({"weights": -1}, "weights must be"),
        ({"relative_degree": 1.5}, "whole number"),
        ({"chain_gains": 0}, "chain_gains must be"),
        ({"solver": "magic"}, "unknown choice 'magic'"),
    ],
)
def test_bad_arguments_to_the_constructor_are_named(options, message):
    with pytest.raises(InputError, match=message):
        Shield(SYSTEM, **{"barriers": ["1 - x"]} | options)


def test_a_barrier_in_tiny_units_warns_about_beta():
    with pytest.warns(ShieldWarning, match="beta is only about"):
        Shield(SYSTEM, ["1e-6*(1 - x)"], "x^2")


def test_the_kernel_stays_within_its_arrays():
    """Compiled code checks no index, so run the same source as plain Python, where numpy does."""
    program = """
import numpy as np
from benchmarks.qp import reference
rng = np.random.default_rng(0)
for n, m, count in [(2, 1, 1), (3, 2, 6), (3, 4, 2)]:
    shield = reference.Balls(rng, n, m, count, limit=3.0).shield()
    print(shield.filter(1.5 * rng.normal(size=(12, n)), 4 * rng.normal(size=(12, m)), 0.4).action.round(5).tolist())
"""
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(Path(__file__).parents[2]), *sys.path])}
    compiled, interpreted = (
        subprocess.run([sys.executable, "-c", program], env=environment | extra, capture_output=True, text=True)
        for extra in ({}, {"SAFE_SHIELD_INTERPRET": "1"})
    )
    assert interpreted.returncode == 0, interpreted.stderr
    assert interpreted.stdout == compiled.stdout != ""
