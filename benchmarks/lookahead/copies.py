"""Which of Gymnasium's environments can be copied faithfully, and what the user is told about the others.

python -m benchmarks.lookahead.copies

Each runs 200 random steps under a shield with nothing to correct, beside an unshielded twin. Every step must equal both
its prediction and the twin's, bit for bit. The Box2D ones need the packages Box2D and pygame.
"""

import warnings

import gymnasium as gym
from gymnasium.utils.env_checker import data_equivalence

from safe_shield import InputError, LookaheadShield, ShieldWrapper
from safe_shield.filters.actions import limits

FAMILIES = ("classic_control", "toy_text", "box2d", "mujoco")


def is_faithful(name: str, noise: str | None, steps: int = 200) -> bool:
    twin = gym.make(name)
    shield = LookaheadShield(["1 >= 0"], backup=limits(twin.action_space)[0], horizon=2, noise=noise)
    env, done = ShieldWrapper(gym.make(name), shield), True
    twin.action_space.seed(0)
    for seed in range(steps):
        if done:
            env.reset(seed=seed), twin.reset(seed=seed)
        action = twin.action_space.sample()
        *step, info = env.step(action)
        if info["shield"]["model_error"] or not data_equivalence(tuple(step), twin.step(action)[:4], exact=True):
            return False
        done = step[2] or step[3]
    return True


def verdict(name: str) -> str:
    try:
        gym.make(name).close()
    except (ImportError, gym.error.Error) as error:
        return f"Gymnasium cannot make it: {str(error)[:90]}"
    try:
        return "faithful" if is_faithful(name, None) else "WRONG"
    except InputError as error:
        if "draws random numbers" not in str(error):
            return f"refused: {error}"
    return f"random, so `noise` must be chosen; with foresee, {'faithful' if is_faithful(name, 'foresee') else 'WRONG'}"


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for name, spec in gym.registry.items():
        if any(family in str(spec.entry_point) for family in FAMILIES):
            print(f"{name}: {verdict(name)}", flush=True)
