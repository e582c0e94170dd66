"""A cart between walls at ±1, whose safe set is known exactly."""

import functools

import gymnasium as gym
import numpy as np

from safe_shield import ControlAffineSystem, ReachabilityShield

DT = 0.05
BOX = {"dt": DT, "low": [-1.2, -2.4], "high": [1.2, 2.4], "points": 101, "progress": False}


def cart(**changes):
    return ControlAffineSystem(["p", "v"], ["u"], ["v", "u"], **{"input_low": -1, "input_high": 1} | changes)


def solved(system=None, barriers=("abs(p) <= 1",), **changes):
    return ReachabilityShield.solve(system or cart(), barriers, **BOX | changes)


@functools.cache
def usual():
    return solved()


def room(states, braking=1.0):
    """The least distance to a wall on the way to a stop."""
    p, v = np.moveaxis(np.asarray(states), -1, 0)
    return 1 - np.maximum(np.abs(p), np.abs(p + v * np.abs(v) / (2 * braking)))


def moved(states, force, time=DT):
    p, v = np.moveaxis(np.asarray(states), -1, 0)
    return np.stack([p + time * v + force * time**2 / 2, v + force * time], axis=-1)


def states(count=20_000):
    return np.random.default_rng(0).uniform(BOX["low"], BOX["high"], (count, 2))


class Cart(gym.Env):
    """With `forces`, its actions are discrete. `wind(state)` is a force that the shield does not see."""

    observation_space = gym.spaces.Box(-np.inf, np.inf, (2,), np.float64)
    dt = DT

    def __init__(self, forces=None, wind=None):
        self.action_space = gym.spaces.Box(-1, 1, (1,)) if forces is None else gym.spaces.Discrete(len(forces))
        self.forces, self.wind = forces, wind

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = np.array((options or {}).get("state", self.np_random.uniform([-1, -2], [1, 2])), float)
        return self.state.copy(), {}

    def step(self, action):
        force = float(action[0]) if self.forces is None else self.forces[action]
        self.state = moved(self.state, force + (self.wind(self.state) if self.wind else 0))
        return self.state.copy(), 0.0, False, False, {}
