"""`check` for any kind of shield: play hostile episodes, and let the real environment judge them."""

import collections
import warnings

import numpy as np

from safe_shield.envs.checking.report import CheckReport, Finding
from safe_shield.envs.checking.rollouts import FEWEST_EPISODES, HOLDS, STARTS
from safe_shield.errors import ShieldWarning
from safe_shield.filters.actions import limits, random_action
from safe_shield.wrappers import SafetyMonitor, ShieldWrapper
from safe_shield.wrappers.site import is_costly


def check_episodes(env: ShieldWrapper, count: int, seed: int) -> CheckReport:
    """Take `count` shielded steps, and report unsafe starts, steps without a promise, and promises that were broken."""
    options, starts = env._options, min(STARTS, count)
    monitor = SafetyMonitor(env.env, env.shield, state_fn=options.state_fn)
    unsafe_starts = 0
    for draw in range(starts):
        monitor.reset(seed=None if draw else seed)
        unsafe_starts += not monitor._safe_start
    redraws = options.safe_reset
    env._adjust("safe_reset", unsafe_starts < starts)
    env._adjust("on_infeasible", "ignore")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ShieldWarning)
        seen = _play(env, count, seed)

    findings = []
    if unsafe_starts == starts or (unsafe_starts and not redraws):
        fix = "Turn safe_reset on in the wrapper" if unsafe_starts < starts else "Check the barriers' signs"
        problem = f"{unsafe_starts:,} of {starts:,} starts are unsafe."
        findings.append(Finding("starts", problem, f"{fix}, or start the environment inside the safe set."))
    for message in dict.fromkeys(str(each.message) for each in caught if issubclass(each.category, ShieldWarning)):
        problem, _, fix = message.removesuffix(" This warning is given once.").partition(". ")
        findings.append(Finding("model", f"{problem}.", fix))
    if seen["unpromised"]:
        problem = f"the shield could not promise that {seen['unpromised']:,} of {count:,} steps were safe."
        findings.append(Finding("limits", problem, "Shrink the safe set, so that the shield acts earlier."))
    if seen["broken"]:
        problem = f"{seen['broken']:,} steps that the shield called safe were not."
        fix = "Correct what the shield assumes of the environment, or leave a margin in the barriers."
        findings.append(Finding("violation", problem, fix))
    return CheckReport(
        findings=findings,
        notes=[f"a {type(env.shield).__name__} is judged by random episodes alone."],
        suggestion={},
        states=[],
        model_error=[],
        declared_disturbance=[],
        suggested_disturbance=[],
        steps=count,
        steps_beyond_model=0,
        starts=starts,
        unsafe_starts=unsafe_starts,
        edge_samples=[],
        edge_infeasible=[],
    )


def _play(env: ShieldWrapper, count: int, seed: int) -> collections.Counter[str]:
    low, high = (side.ravel().astype(np.float64) for side in limits(env.action_space))
    rng, episode = np.random.default_rng(seed), 0
    seen: collections.Counter[str] = collections.Counter()
    while seen["steps"] < count:
        env.reset(seed=None if episode else seed)
        hold, episode = HOLDS[episode % len(HOLDS)], episode + 1
        for step in range(min(count // FEWEST_EPISODES + 1, count - seen["steps"])):
            if step == 0 or rng.random() < 1 / hold:
                nominal = random_action(env.action_space, low, high, rng, extreme=hold > 1)
            *_, terminated, truncated, info = env.step(nominal)
            safe, unsafe = info["shield"]["safe"], info["shield"]["violation"] or is_costly(info["cost"])
            seen.update(steps=1, unpromised=not safe, broken=safe and unsafe)
            if terminated or truncated or unsafe:
                break
    return seen
