"""A cart in whole numbers, so that which actions are safe can be worked out by hand."""

import gymnasium as gym
import numpy as np

from safe_shield import LookaheadShield

WALL = 20


class Cart(gym.Env):
    """The action changes the speed by −1, 0 or 1, and then the cart moves. It starts at `options["at"]`, or at rest."""

    observation_space = gym.spaces.Box(-np.inf, np.inf, (2,), np.float64)

    def __init__(self, continuous=False, starts=((0, 0),)):
        self.action_space = gym.spaces.Box(-1, 1, (1,)) if continuous else gym.spaces.Discrete(3, start=-1)
        self.starts, self.power = starts, 1.0

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.motion = np.array((options or {}).get("at", self.starts[self.np_random.integers(len(self.starts))]), float)
        return self.observe(), {}

    def step(self, action):
        self.motion[1] += self.power * np.ravel(action)[0]
        self.motion[0] += self.motion[1]
        return self.observe(), 0.0, False, False, {"speed": self.motion[1]}

    def observe(self):
        return self.motion.copy()


def braking_shield(**changes):
    arguments = {"barriers": [f"obs0 <= {WALL}"], "backup": ["-obs1"], "home": ["abs(obs1) <= 0"], "horizon": 30}
    return LookaheadShield(**arguments | changes)


def discrete_shield(**changes):
    return braking_shield(**{"backup": ["-sign(obs1)"]} | changes)


def can_stop(position, speed):
    """Braking from a speed v covers (v − 1) + ... + 1."""
    return position + max(speed, 0) * (speed - 1) / 2 <= WALL


def run(env, action, steps):
    """Return the `info["shield"]` of each step."""
    return [env.step(action)[4]["shield"] for _ in range(steps)]
