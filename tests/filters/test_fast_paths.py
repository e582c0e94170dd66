"""Each path that exists for speed gives the answers of the plain one."""

import copy
import dataclasses
import multiprocessing
import pickle

import numpy as np
import pytest

from benchmarks.qp.agreement import compare
from benchmarks.qp.reference import Balls, linear_shield
from safe_shield import InputError
from safe_shield.filters.qp import skim


def assert_same(result, parts):
    for name, values in result.as_dict().items():
        assert np.array_equal(values, np.concatenate([getattr(part, name) for part in parts])), name


@pytest.mark.parametrize(("n", "m", "limit", "lyapunov"), [(2, 2, np.inf, True), (3, 1, 4.0, True), (4, 3, 2.0, False)])
def test_a_vectorised_batch_equals_plain_ones_bit_for_bit(n, m, limit, lyapunov, monkeypatch):
    rng = np.random.default_rng(n)
    balls = Balls(rng, n, m, 1, limit)
    shield, count = balls.shield(lyapunov, weights=rng.uniform(0.5, 2, m)), 2048
    states, nominals = balls.centres + 1.5 * rng.normal(size=(count, n)), 3 * rng.normal(size=(count, m))
    states[0] = 0
    parts = [shield.filter(states[i : i + 100], nominals[i : i + 100]) for i in range(0, count, 100)]
    monkeypatch.setattr(skim, "WORTH_COMPILING", 1)
    result = shield.filter(states, nominals)
    assert {"ok", "recovering"} <= set(result.status)
    assert_same(result, parts)
    assert_same(result, [shield.filter(states, nominals, threads=3)])


@pytest.mark.parametrize("threads", [1, 2])
@pytest.mark.parametrize("dt", [None, 0.05])
def test_a_nan_deep_in_a_large_batch_is_named(threads, dt):
    states, nominals = np.full((2048, 2), 3.0), np.zeros((2048, 2))
    nominals[1500, 1] = np.nan
    with pytest.raises(InputError, match="nominal action in row 1500"):
        linear_shield().filter(states, nominals, dt, threads=threads)


@pytest.mark.parametrize(("m", "limit"), [(2, 5.0), (6, np.inf)])
def test_many_binding_barriers_agree_with_daqp(m, limit):
    rng = np.random.default_rng(m)
    balls = Balls(rng, 12, m, 120, limit)
    shield = balls.shield(weights=rng.uniform(0.2, 5, m))
    states, nominals = balls.safe_states(rng, 60, spread=0.9), 20 * rng.normal(size=(60, m))
    assert (shield.filter(states, nominals).cbf_active.sum(axis=1) > m + 8).sum() >= 5
    agreement = compare(shield, balls.rows, states, nominals, limit)
    assert agreement.difference < 1e-6
    assert agreement.disputed == 0


@pytest.mark.parametrize(
    "clone", [copy.copy, copy.deepcopy, dataclasses.replace, lambda r: pickle.loads(pickle.dumps(r))]
)
def test_a_result_is_whole_however_late_it_is_read(clone):
    shield = linear_shield()
    single, batch = shield.filter(np.array([0.0, 9.0]), np.zeros(2)), shield.filter([[0, 9]], [[0, 0]])
    shield.filter(np.array([3.0, 3.0]), np.ones(2))
    single, batch = clone(single), clone(batch)
    assert (single.barrier.tolist(), single.lyapunov, single.nominal.tolist()) == ([21.0], 81.0, [0.0, 0.0])
    assert (single.slack[0], single.correction) == pytest.approx((15 / 7, 13.5))
    for name, value in dataclasses.asdict(single).items():
        assert np.array_equal(value, getattr(batch, name)[0]), name
    assert not hasattr(single, "violation")


def _filter_on_two_threads(answers):
    answers.put(linear_shield().filter(np.full((600, 2), 3.0), np.zeros((600, 2)), threads=2).action[-1].tolist())


@pytest.mark.filterwarnings("ignore:.*fork")
def test_threads_work_after_a_fork():
    context = multiprocessing.get_context("fork")
    answers = context.Queue()
    _filter_on_two_threads(answers)
    child = context.Process(target=_filter_on_two_threads, args=(answers,), daemon=True)
    child.start()
    assert [answers.get(timeout=60) for _ in range(2)] == [[-4.5, -4.5]] * 2
    child.join()
