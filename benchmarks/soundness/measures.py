"""The measures of one model. Each returns counts, and examples as programs that reproduce them."""

import itertools
import time
import warnings
from collections import Counter
from collections.abc import Callable
from typing import Any
from unittest import mock

import numpy as np

from benchmarks.soundness.judge import SAFE, UNDECIDED, UNSAFE, Judge
from benchmarks.soundness.models import load
from benchmarks.soundness.steps import Steps, Trial, join
from safe_shield.errors import InputError
from safe_shield.filters.qp import skim

CLIMBING = 0.05  # The share of steps that get the search for a worse disturbance.
CLEARANCE = 1e-3
GRID = {1: 201, 2: 25}  # Actions along each input that the judge tries, by the number of inputs.
COARSE_GRID = {1: 21, 2: 7}  # The same for the shield, to which an infeasible step is dear.
EXAMINED = 50  # One step in this many that were drawn may meet the grids.
FIRST_ROUND = 100

Findings = tuple[Counter, list[str]]


def faults(trial: Trial, steps: int) -> Findings:
    """Judge about `steps` steps with a safe status. A model that is seldom safe, or out of time, gets fewer.

    A step is `unsafe` if a barrier falls below zero. It is a `level fault` if only a deeper level of a chain does,
    which the check also promises to prevent, and which shows a thin tube long before the barrier would.
    """
    batches, size, count, passed = [], FIRST_ROUND, 0, 0
    while passed < steps and count < 3 * min(steps, 10 * passed + FIRST_ROUND) and trial.has_time:
        batch = trial.draw(size)
        if not len(batch.status):
            break
        if batch.safe.any():
            batch = join([batch, trial.home_in(batch, max(size // 80, 2))])
        batches.append(batch)
        count, passed = count + len(batch.status), passed + int(batch.safe.sum())
        size = min(3 * size, max(int(0.7 * (steps - passed) * count / max(passed, 1)), FIRST_ROUND))
    if not batches:
        return Counter({"no safe start": 1}), []
    tried = join(batches)
    safe = tried.take(tried.safe)
    counts = Counter(tried.status.tolist()) + Counter({"steps": len(tried.status), "safe": len(safe.status)})
    if not counts["safe"]:
        return counts, []
    if not (allowed := (np.abs(safe.action) <= trial.model.limits).all(axis=1)).all():
        raise AssertionError(_example(trial, safe, allowed.argmin(), "the action is outside the limits"))
    levels = trial.judge(safe.state, safe.action, CLIMBING)
    doubted = levels.verdict != SAFE
    if not doubted.any():
        return counts, []
    safe, levels = safe.take(doubted), levels._make(field[doubted] for field in levels)
    barriers = Judge(trial.model)(safe.state, safe.action) if max(trial.shield.relative_degree) > 1 else levels
    unsafe, examples = barriers.verdict == UNSAFE, []
    for kind, found, verdicts in (
        ("unsafe", unsafe, barriers),
        ("level fault", (levels.verdict == UNSAFE) & ~unsafe, levels),
        ("undecided", (levels.verdict == UNDECIDED) & ~unsafe, levels),
    ):
        if found.any():
            counts[kind] = int(found.sum())
            row = np.flatnonzero(found)[np.nan_to_num(verdicts.lowest[found]).argmin()]
            play = verdicts.play[row] + 0.0  # Without negative zeros.
            note = (
                f"{kind}: the worst of {found.sum()} falls to {verdicts.lowest[row]:.3g} ± {verdicts.error[row]:.1g}, "
                f"with d = {(play[:1] if (play == play[0]).all() else play).tolist()} in equal parts of the step"
            )
            examples.append(_example(trial, safe, row, note))
    return counts, examples


def missed(trial: Trial, steps: int) -> Findings:
    """Of the `infeasible` steps that start with a margin ≥ 0, count those for which a grid has a safe action.

    `by judge`: an action is clearly safe. Under the worst disturbance, each level stays above CLEARANCE or half of its
    first value, whichever is less, and above CLEARANCE over the last part of the step.
    `by shield`: one of those or of a coarser grid, given as the nominal action, comes back with a safe status.
    `inside`: the same counts, for the starts whose margin is at least CLEARANCE.
    """
    tried = trial.draw(steps)
    stuck = tried.take(tried.status == "infeasible")
    stuck = stuck.take(trial.shield.margin(stuck.state) >= 0) if len(stuck.status) else stuck
    counts, examples = Counter({"steps": len(tried.status), "infeasible": len(stuck.status)}), []
    dense, coarse = (_grid(trial.model.limits, sizes) for sizes in (GRID, COARSE_GRID))
    for row in trial.rng.permutation(len(stuck.status))[: max(steps // EXAMINED, 1)]:
        states = np.tile(stuck.state[row], (len(dense), 1))
        clear = _clearly_safe(trial.judge, states, dense)
        nominals = np.vstack([clear, coarse])
        found = {"by judge": clear, "by shield": nominals[trial.filter(states[: len(nominals)], nominals).safe]}
        found = {kind: actions[0].tolist() for kind, actions in found.items() if len(actions)}
        margin = trial.shield.margin(states[0])
        counts.update(["examined", *found])
        counts.update(f"{kind}, inside" for kind in ("examined", *found) if margin >= CLEARANCE)
        if found:
            note = f"missed at a margin of {margin:.3g}; safe actions: {found}"
            examples.append((margin, _example(trial, stuck, row, note)))
    return counts, [example for _, example in sorted(examples, reverse=True)]


def vectorised(trial: Trial, steps: int) -> Findings:
    """Count the steps that the vectorised path settles, and the fields in which it differs from the plain one.

    Each start is filtered with no check, with the model's step, and with a short one, which passes more often.
    """
    tried, run = trial.draw(steps), skim.Skimmer.run
    tried = tried.take(~np.char.endswith(tried.status, "Error")) if len(tried.status) else tried
    counts, examples = Counter(), []

    def counted(skimmer: skim.Skimmer, request: Any) -> None:
        run(skimmer, request)
        counts.update(steps=request.last, settled=int(request.skipped.sum()))

    for dt in (None, trial.model.dt, trial.model.dt / 30) if len(tried.status) else ():
        try:
            plain = trial.shield.filter(tried.state, tried.nominal, dt).as_dict()
        except InputError:  # With no check, a cusp is refused.
            continue
        with mock.patch.object(skim, "WORTH_COMPILING", 1), mock.patch.object(skim.Skimmer, "run", counted):
            fast = trial.shield.filter(tried.state, tried.nominal, dt).as_dict()
        for name in (name for name in plain if repr(plain[name].tolist()) != repr(fast[name].tolist())):
            counts["differing"] += 1
            examples.append(f"# {name} differs with dt = {dt}")
    return counts, examples


def _grid(limits: list[float], sizes: dict[int, int]) -> np.ndarray:
    return np.array(list(itertools.product(*(np.linspace(-limit, limit, sizes[len(limits)]) for limit in limits))))


def _clearly_safe(judge: Judge, states: np.ndarray, grid: np.ndarray) -> np.ndarray:
    """Rank the actions by a coarse run, and return those of the best that a fine run and the full judge confirm."""

    def room(actions: np.ndarray, climbing: float, fineness: int) -> np.ndarray:
        lows = judge.play(states[: len(actions)], actions, climbing, fineness)[1].min(axis=0)
        kept = (lows >= np.minimum(judge.levels(states[:1]) / 2, CLEARANCE)).all(axis=(1, 2))
        return np.where(kept, lows[:, -1].min(axis=1), np.nan_to_num(np.minimum(lows.min(axis=(1, 2)), 0), nan=-np.inf))

    best = grid[np.argsort(-room(grid, 0, 1))[:4]]
    best = best[room(best, 1, 3) >= CLEARANCE]
    return best[judge(states[: len(best)], best).verdict == SAFE] if len(best) else best


def _example(trial: Trial, steps: Steps, row: int, note: str) -> str:
    program = trial.model.reproduction(steps.state[row].tolist(), steps.nominal[row].tolist())
    return f"# {note}\n{program}  # {steps.status[row]}, {steps.action[row].tolist()}"


def measure(method: Callable[[Trial, int], Findings], steps: int, name: str, seconds: float = np.inf) -> dict[str, Any]:
    """Return the record of one model, with the CPU time of the shield and of the search."""
    model, started = load(name), time.process_time()
    record = {"model": name, "family": model.family}
    with warnings.catch_warnings(action="ignore"):
        try:
            shield = model.shield()
        except InputError as error:
            return record | {"counts": {"models": 1, "refused": 1}, "examples": [], "refusal": str(error)}
        building = time.process_time() - started
        trial = Trial(name, model, shield, seconds)
        counts, examples = method(trial, steps)
    theirs = building + trial.shield_seconds
    times = {"shield s": theirs, "search s": time.process_time() - started - theirs}
    return record | {"counts": {"models": 1, **counts, **times}, "examples": examples}
