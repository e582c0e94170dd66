"""Wrappers that release 0.1.0 pickled two steps into an episode of three, with the observations that it gave next."""

import pickle
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

SAMPLE = pickle.loads((Path(__file__).parents[1] / "fixtures/wrappers-v1.pkl").read_bytes())


@pytest.mark.skipif(gym.__version__ != SAMPLE["gymnasium"], reason="the sample holds Gymnasium's own objects")
@pytest.mark.parametrize("name", SAMPLE["wrappers"])
def test_a_released_wrapper_carries_on_with_its_episode(name):
    saved = SAMPLE["wrappers"][name]
    env = pickle.loads(pickle.dumps(pickle.loads(saved["pickle"])))
    action = np.full(env.action_space.shape, 0.25, env.action_space.dtype)
    steps = [env.step(action) for _ in saved["observations"]]
    np.testing.assert_allclose([step[0] for step in steps], saved["observations"], atol=1e-6)
    assert np.all(steps[0][3]) and (name == "monitor" or np.all(steps[0][4]["shield_episode"]["steps"] == 3))


def test_a_released_result_opens_and_promises_nothing():
    result = pickle.loads(SAMPLE["result"])
    assert (result.action.tolist(), result.status, result.safe) == ([1], "ok", False)
