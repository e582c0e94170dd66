"""The soundness search for uncertain starts: `python -m benchmarks.soundness.uncertain [MODELS]`.

Each random model gets a sensor's error, and an Euler rule also sub-steps. A step that is called safe is judged from
every corner of the reading's box, and from points within it. Of an Euler rule, each sub-step is judged in turn.
"""

import dataclasses
import itertools
import sys
import warnings
from collections import Counter

import gymnasium as gym
import numpy as np

from benchmarks.soundness.judge import UNDECIDED, UNSAFE, Judge
from benchmarks.soundness.models import load
from benchmarks.soundness.steps import Trial
from safe_shield.errors import InputError, SolverError
from safe_shield.filters import Plant

STARTS = 60
HALVINGS = 12


@np.errstate(all="ignore")
def faults(name: str) -> Counter[str]:
    """Return the counts for one model."""
    model = load(name)
    try:
        trial = Trial(name, model, exact := model.shield())
    except InputError:
        return Counter({"refused": 1})
    rng, n, m = trial.rng, len(model.states), len(model.inputs)
    error = np.multiply(model.box, 10 ** rng.uniform(-3, -1.3, n)) * (rng.random(n) < 0.75)
    substeps = 1 if model.integrator == "rk4" else int(rng.choice([1, 2, 3, 7]))
    shield = exact.replace(system=exact.system.replace(sensor_error=error))
    if len((drawn := trial.draw(4 * STARTS)).state) == 0 or not (inside := shield.margin(drawn.state) >= 0).any():
        return Counter({"no safe start": 1})
    # Move readings outward until their boxes touch the edge, or nearly.
    near, far = rng.choice(drawn.state[inside], STARTS), rng.choice(drawn.state, STARTS)
    for _ in range(HALVINGS):
        holds = (shield.margin(middle := (near + far) / 2) >= 0)[:, None]
        near, far = np.where(holds, middle, near), np.where(holds, far, middle)
    readings = np.vstack([near, rng.choice(drawn.state[inside], STARTS)])
    space = gym.spaces.Box(-np.array(model.limits, float), np.array(model.limits, float), dtype=np.float64)
    plant = Plant(count=len(readings), action_space=space, dt=model.dt, visit=list)  # type: ignore[arg-type]
    nominals = rng.choice([-1.0, 1.0], (len(readings), m)) * model.limits
    try:
        decision = shield.bind(plant, substeps=substeps).filter(readings, nominals, np.arange(len(readings)))
    except (InputError, SolverError):
        return Counter({"refused": 1})
    safe = np.asarray(decision["safe"])
    shares = np.vstack([list(itertools.product((-1.0, 1.0), repeat=n)), rng.uniform(-1, 1, (2, n))])
    states = (readings[safe, None] + error * shares).reshape(-1, n)
    actions = np.repeat(np.asarray(decision["action"])[safe], len(shares), axis=0)
    counts = Counter({"steps": len(safe), "safe": int(safe.sum()), "true states": len(states)})
    judge = Judge(dataclasses.replace(model, dt=model.dt / substeps))
    push = np.multiply(model.disturbance, rng.choice([-1, 1], states.shape))
    for _ in range(substeps if len(states) else 0):
        verdict = judge(states, actions, 0.05).verdict
        counts.update(unsafe=int((verdict == UNSAFE).sum()), undecided=int((verdict == UNDECIDED).sum()))
        states = states + judge.model.dt * judge.slopes(states, actions, push)
    return counts


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    total: Counter[str] = Counter()
    for number in range(int(sys.argv[1]) if len(sys.argv) > 1 else 400):
        total += (found := faults(str(number))) + Counter(models=1)
        if found["unsafe"]:
            print(f"model {number}: {dict(found)}", flush=True)
    print(dict(total))
