"""From names alone to a shield on MuJoCo's InvertedPendulum-v5: `python -m benchmarks.plants.fitted [EPISODES]`.

No dynamics are written by hand. `fit` finds them, the safe set is computed from its model, and the environment's own
termination judges. Half of the episodes are random, and half hold extreme actions for up to 30 steps.
"""

import collections
import sys

import gymnasium as gym
import numpy as np

from safe_shield import ReachabilityShield, ShieldWrapper
from safe_shield.envs import fit

NAMES = {"states": ["x", "theta", "v", "omega"], "inputs": ["u"]}
LIMITS = ["abs(theta) <= 0.19", "abs(x) <= 0.9"]  # It ends at 0.2, and the rail at 1.
BOX = np.array([1, 0.21, 2.5, 5])


def play(env: gym.Env, episodes: int) -> collections.Counter[str]:  # type: ignore[type-arg]
    """Return counts of the steps, and of the episodes that ended in a fall."""
    counts, rng = collections.Counter[str](), np.random.default_rng(0)
    for episode in range(episodes):
        env.reset(seed=episode)
        hold, done = 0, False
        while not done:
            if episode % 2 == 0:
                action = rng.uniform(-3, 3, 1)
            elif (hold := hold - 1) <= 0:
                action, hold = rng.choice([-3.0, 3.0], 1), int(rng.integers(1, 31))
            *_, fell, truncated, info = env.step(action)
            report, done = info.get("shield", {}), fell or truncated
            counts.update({"steps": 1, "falls": fell, "unpromised": not report.get("safe", True)})
            counts.update({name: report.get(name, 0) for name in ("intervened", "violation", "beyond_model")})
    return counts


def main() -> None:
    episodes = int(sys.argv[1]) if len(sys.argv) > 1 else 500
    model = fit(gym.make("InvertedPendulum-v5"), **NAMES)  # type: ignore[arg-type]
    print(model, flush=True)
    shield = ReachabilityShield.solve(model.system, LIMITS, **model.options, low=-BOX, high=BOX, input_points=7)
    print(shield.findings, flush=True)
    print(
        "with the shield:",
        dict(play(ShieldWrapper(gym.make("InvertedPendulum-v5"), shield, safe_reset=True), episodes)),
    )
    print("without:", dict(play(gym.make("InvertedPendulum-v5"), episodes)))


if __name__ == "__main__":
    main()
