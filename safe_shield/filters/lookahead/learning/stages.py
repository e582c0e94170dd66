"""Learning, stage by stage: search for a backup, fit a home to its recoveries, hunt for holes, and try the result."""

import contextlib
import itertools
import math
import warnings
from typing import TYPE_CHECKING, Any

import gymnasium as gym
import loky
import numpy as np
from threadpoolctl import threadpool_limits

from safe_shield.core.arrays import require_positive, require_whole
from safe_shield.core.names import counted
from safe_shield.core.progress import Report, reporter
from safe_shield.errors import InputError, LearningError, ShieldWarning
from safe_shield.filters.actions import limits
from safe_shield.filters.lookahead.evidence import Evidence, Origin
from safe_shield.filters.lookahead.learned import EllipsoidHome, LinearBackup
from safe_shield.filters.lookahead.learning.backup import BackupSearch
from safe_shield.filters.lookahead.learning.episodes import POLICIES, arrivals, can_fail, play
from safe_shield.filters.lookahead.learning.ground import TASKS, seed_from
from safe_shield.filters.lookahead.learning.home import fit_home
from safe_shield.filters.lookahead.learning.survey import survey
from safe_shield.filters.lookahead.learning.trials import Candidate, Trial, burrow, charge, depth, explore
from safe_shield.filters.lookahead.learning.workers import Workers
from safe_shield.filters.lookahead.limits import GUARDS_NOTHING
from safe_shield.filters.lookahead.spaces import Observations

if TYPE_CHECKING:
    from safe_shield.filters.lookahead.shield import LookaheadShield

_MOST_OBSERVATIONS = 350
_MOST_WORKERS = 8
_HASTY = 0.65
"""The share of the search that watches each backup only briefly."""
_PATIENCE = 200
"""The fewest steps for which a backup must stay safe to count as recovering."""
_FITS = 6
_AUDITS = 5
_MARGIN = 1.4
"""Every known failure stays this many times as far out as the edge of home, to leave room for those not found."""
_SCARCE = 0.05
"""If fewer of the blind pushes than this fail, they are not finding the barriers, and aimed ones are added."""
_HORIZONS = (40, 250)
"""The horizon is the first of these, or as much more as resets and slow recoveries need, up to the second."""
_HURRIED = 0.15
"""The effort with which an interrupted search is finished."""
_ADVICE = (
    "The search only knows backups that are linear in the observation, and homes around a state of rest. Try a higher "
    "effort or another seed, or give LookaheadShield a backup of your own, such as a trained agent."
)


def learn(
    blank: "LookaheadShield", env: gym.Env[Any, Any], seed: int, effort: float, workers: int | None, progress: Any
) -> "LookaheadShield":
    """Return `blank` with a backup, a home and a horizon. `LookaheadShield.learn` describes the arguments."""
    seed, effort = require_whole(seed, "seed", 0), require_positive(effort, "effort")
    count = min(loky.cpu_count(), _MOST_WORKERS) if workers is None else require_whole(workers, "workers", 1)
    _require_learnable(blank, env)
    count = count if blank.simulator is None else 1  # What needs a simulator of its own may not reach another process.
    # With more threads, sums are taken in another order, and the same seed would give another shield.
    with threadpool_limits(1), contextlib.closing(Workers(blank, env, count)) as pool, reporter(progress) as report:
        learner = _Learner(blank.replace(origin=Origin.of(env), tries=1), pool, seed, effort, report)
        try:
            shield = learner.run()
        except KeyboardInterrupt:
            if learner.search is None:
                raise
            report("stopping", 0, "finishing the best so far; Ctrl-C again gives up")
            learner.effort, learner.complete = min(effort, _HURRIED), False
            shield = learner.run()
        challenged = any(trial.failed for trial in learner.trials) or can_fail(pool.ground, seed)
    if not challenged:
        warnings.warn(
            f"learning met no unsafe step even without the shield, {GUARDS_NOTHING}", ShieldWarning, stacklevel=3
        )
    assert shield.evidence is not None
    if not (shield.evidence.held and shield.evidence.complete):
        problem = "was interrupted" if shield.evidence.held else "could not close every hole in its home"
        message = f"learning {problem}, so do not rely on this shield without testing it. See its evidence."
        warnings.warn(message, ShieldWarning, stacklevel=3)
    return shield


def _require_learnable(blank: "LookaheadShield", env: gym.Env[Any, Any]) -> None:
    if not isinstance(env, gym.Env):
        raise InputError(f"env must be a gymnasium.Env, not {type(env).__name__}. Make one with gym.make(ID).")
    space = env.action_space
    if isinstance(space, gym.spaces.Box) and not space.is_bounded():
        raise InputError(f"learning pushes with extreme actions, so they need finite limits. The space is {space}.")
    if (size := Observations(env.observation_space).size) > _MOST_OBSERVATIONS:
        raise InputError(
            f"the observation has {size:,} numbers, and learning takes up to {_MOST_OBSERVATIONS}. Learn on the state, "
            "and put any wrapper that makes images outside the shield."
        )
    blank.replace(backup=limits(space)[0])._guard(env)
    if blank.simulator is not None and not isinstance(getattr(blank.simulator(env), "env", None), gym.Env):
        raise InputError("learning resets and steps the simulator's own environment. Give it one, as its `env`.")


class _Learner:
    """Keeps what each stage has found, so that `run` can be called again after an interruption."""

    def __init__(self, blank: "LookaheadShield", workers: Workers, seed: int, effort: float, report: Report) -> None:
        self._blank, self._workers, self._seed, self._report = blank, workers, seed, report
        self.effort, self.complete = effort, True
        self._rng = np.random.default_rng(seed)
        self.search: BackupSearch | None = None
        self._backup: LinearBackup | None = None
        self.trials: list[Trial] = []

    def run(self) -> "LookaheadShield":
        """Return the shield."""
        if self.search is None:
            self._report("backup", 0, "first guesses")
            self._units = survey(self._workers.ground, seed_from(self._rng))
            self.search = BackupSearch(self._workers, self._units, self._rng)
        if self._backup is None:
            self._backup = self._find_backup(self.search)
        return self._audit(self._find_home())

    def _amount(self, usual: int) -> int:
        return math.ceil(usual * self.effort)

    def _find_backup(self, search: BackupSearch) -> LinearBackup:
        generations = self._amount(search.usual_generations) if self.complete else 0
        for generation in range(generations):
            if generation == int(_HASTY * generations):
                search.lengthen_watch(self._seed)
            search.generation()
            self._report("backup", generation / generations, f"{search.survived:.0%} of the latest runs recovered")
        backup, share = search.best(self._amount(200))
        if share < 0.5:
            raise LearningError(f"no backup was found: the best stayed safe from only {share:.0%} of resets. {_ADVICE}")
        self._report("backup", 1, f"safe from {share:.0%} of resets")
        return backup

    def _hunt(self, home: EllipsoidHome | None) -> list[Trial]:
        """Return new trials: walks at large, and searches around the failures that came nearest home."""
        assert self.search is not None and self._backup is not None
        candidate = Candidate(self._backup, home, max(_PATIENCE, int(2.5 * self.search.watch)))
        size = self._amount(candidate.patience)
        tasks = [(candidate, seed_from(self._rng), 40 * size) for _ in range(TASKS)]
        found = list(itertools.chain(*self._workers.map(explore, tasks)))
        if self._blank.barriers and sum(trial.failed for trial in found) < _SCARCE * len(found):
            tasks = [(candidate, seed_from(self._rng), 75 * size) for _ in range(TASKS)]
            found += itertools.chain(*self._workers.map(charge, tasks))
        if home is not None:
            known, new = (
                sorted((t for t in ts if t.failed), key=lambda t: depth(t, home)) for ts in (self.trials, found)
            )
            leads = known[:2] + new[: 2 * TASKS - 2]
            searches = [(candidate, seed_from(self._rng), 15 * size, lead) for lead in leads]
            found += itertools.chain(*self._workers.map(burrow, searches))
        self.trials += found
        return found

    def _find_home(self) -> EllipsoidHome:
        assert self.search is not None
        home, fits = None, _FITS if self.complete else 2
        for fit in range(fits):
            self._hunt(home)
            failures = sum(trial.failed for trial in self.trials)
            if failures == len(self.trials):
                raise LearningError(f"no backup was found: the best failed in every long run. {_ADVICE}")
            home = fit_home(self.trials, self._units.scale, _MARGIN, self.search.watch, self._rng)
            self._report(
                "home", (fit + 1) / fits, f"clear of {counted(failures, 'failure')} in {len(self.trials):,} pushes"
            )
        assert home is not None
        return home

    def _audit(self, home: EllipsoidHome) -> "LookaheadShield":
        """Try the shield on new trials, and shrink its home until they find nothing wrong."""
        for attempt in range(_AUDITS):
            self._report("trials", 0, "hunting for holes" + f", round {attempt + 1}" * (attempt > 0))
            last = attempt == _AUDITS - 1
            depths = [(depth(trial, home), trial.failed) for trial in self._hunt(home)]
            deepest = min((reached for reached, failed in depths if failed), default=np.inf)
            if deepest < math.sqrt(_MARGIN) and not last:
                home = home.scaled(max(deepest / _MARGIN, 1e-3))
                continue
            self._report("trials", 0.5, "playing hostile policies")
            shield = self._assess(home, [failed for reached, failed in depths if reached <= 1])
            assert shield.evidence is not None
            if shield.evidence.held or last:
                break
            home = home.scaled(1 / _MARGIN)
        self._report("trials", 1, "no hole found" if shield.evidence and shield.evidence.held else "holes remain")
        return shield

    def _assess(self, home: EllipsoidHome, failures: list[bool]) -> "LookaheadShield":
        """Return the shield with this home, a horizon, and its evidence. `failures` are of runs through home."""
        assert self.search is not None
        least, most = max(_HORIZONS[0], self.search.watch // 2), _HORIZONS[1]
        shield = self._blank.replace(backup=self._backup, home=home, horizon=most)
        needed = [steps for steps in self._arrivals(shield) if steps <= most]
        shield = shield.replace(horizon=int(np.clip(1.25 * max(needed, default=0), least, most)))
        starts = np.isfinite(self._arrivals(shield))
        if starts.mean() < 0.5:
            raise LearningError(
                f"no backup was found that settles: the best got to a safe home from only {starts.mean():.0%} of "
                f"resets within {most} steps. {_ADVICE}"
            )
        tasks = [(shield, policy, seed_from(self._rng), self._amount(1000)) for policy in POLICIES for _ in range(2)]
        played = self._workers.map(play, tasks)
        random_steps = max(sum(each.steps for each in played[:2]), 1)
        evidence = Evidence(
            starts=len(starts),
            safe_starts=int(starts.sum()),
            recoveries=len(failures),
            holes=sum(failures),
            steps=sum(each.steps for each in played),
            unsafe_steps=sum(each.unsafe for each in played),
            changed=sum(each.changed for each in played[:2]) / random_steps,
            simulated_steps=sum(each.simulated for each in played[:2]) / random_steps,
            seed=self._seed,
            complete=self.complete,
        )
        return shield.replace(evidence=evidence)

    def _arrivals(self, shield: "LookaheadShield") -> list[float]:
        tasks = [(shield, seed_from(self._rng), self._amount(50)) for _ in range(TASKS)]
        return list(itertools.chain(*self._workers.map(arrivals, tasks)))
