"""`check` for a look-ahead: is the copy faithful, are the starts safe, and does home hold under hostile play?"""

import collections
import dataclasses
from typing import Any

import numpy as np

from safe_shield.core.names import counted, shown
from safe_shield.envs.checking.episodes import Trial
from safe_shield.envs.checking.report import CheckReport, Finding
from safe_shield.envs.scout import Adversary, Scout
from safe_shield.errors import InputError
from safe_shield.filters import LookaheadShield
from safe_shield.filters.lookahead.limits import GUARDS_NOTHING
from safe_shield.filters.protocol import SAFE_STATUSES

STEPS_BETWEEN_RUNS = 10  # Of the backup alone, from where the hostile play has led.
PATIENCE = 200  # Steps beyond the horizon for which such a run goes on.
_UNFAITHFUL = ("cannot be copied faithfully", "draws random numbers")


class LookaheadTrial(Trial):
    """Every other episode is played by the adversary, and the backup is let run on a copy as they go."""

    def run(self, count: int, seed: int) -> CheckReport:
        self._shield: LookaheadShield = self.env.shield
        self._scout, self._adversary = Scout(self._shield, self.env.env), Adversary(self._shield, self.env.env)
        self._places: dict[str, Any] = {}  # The flat observation at which each kind of trouble was first seen.
        self._faults: list[Finding] = []
        self._outside = 0  # Starts that break a barrier.
        self._tally: collections.Counter[str] = collections.Counter()
        self._rng = np.random.default_rng([seed, 1])
        return super().run(count, seed)

    def gather(self, count: int, seed: int) -> None:
        try:
            super().gather(count, seed)
        except InputError as error:  # The rehearsal of a copy is short, and a rare fault shows only now.
            if not any(words in str(error) for words in _UNFAITHFUL):
                raise
            problem, _, fix = str(error).partition(". ")
            self._faults.append(Finding("model", f"{problem}.", fix))

    def see_start(self, monitor: Any, observation: Any) -> None:
        if not monitor._safe_start:
            self._places.setdefault("start", self._scout.flatten(observation))
            self._outside += not (monitor.read_barriers() >= 0).all()

    def policy(self, episode: int, rng: np.random.Generator) -> Any:
        self._scout.begin()
        if episode % 2:
            return super().policy(episode // 2, rng)
        self._adversary.begin(int(rng.integers(2**32)))
        return self._adversary

    def see_step(self, before: Any, after: Any, report: dict[str, Any], unsafe: bool, ended: bool) -> None:
        lost = self.env._safe_start and report["status"] not in SAFE_STATUSES
        self._tally.update(lost=lost, changed=report["intervened"], simulated=report["simulated_steps"])
        self._tally.update(unsafe=unsafe and self.env._safe_start, ended=ended and not unsafe)
        for name, seen in (("lost", lost), ("unsafe", unsafe and self.env._safe_start)):
            if seen:
                self._places.setdefault(name, self._scout.flatten(before))
        if not (unsafe or ended) and self.seen["steps"] % STEPS_BETWEEN_RUNS == 0:
            if self._shield.home is not None:
                self._try_home(after)
            if not self._tally["dangers"]:
                self._try_unshielded(after)

    def _try_unshielded(self, observation: Any) -> None:
        """Hold a hostile action on the copy, to see that there is something for the shield to prevent."""
        action = self._adversary.extreme(self._rng)
        path = self._scout.follow(observation, lambda *_: action, PATIENCE)
        self._tally["dangers"] += any(glimpse.unsafe for glimpse in path)

    def _try_home(self, observation: Any) -> None:
        entered = None
        for glimpse in self._scout.follow(observation, self._scout.backup, self._shield.horizon + PATIENCE):
            if glimpse.unsafe and entered is not None:
                self._tally["holes"] += 1
                self._places.setdefault("hole", entered)
            elif glimpse.home and entered is None:
                self._tally["runs"] += 1
                entered = glimpse.flat

    def _finding(self, kind: str, problem: str, place: str, fix: str) -> Finding:
        flat = self._places[place]
        return Finding(kind, f"{problem} {shown([f'obs{i}' for i in range(len(flat))], flat)}.", fix, flat.tolist())

    def start_findings(self) -> list[Finding]:
        findings = super().start_findings()
        if not findings:
            return []
        if self._outside:
            problem, fix = f"{self._outside:,} of them break a barrier", findings[0].fix
        else:
            goal = "stay safe for" if self._shield.home is None else "get home safely within"
            problem = f"Every barrier holds, but the backup does not {goal} {counted(self._shield.horizon, 'step')}"
            fix = "Give a better backup" + ", a longer horizon or a larger home" * (self._shield.home is not None)
            fix += ", or turn safe_reset on in the wrapper." if self.unsafe_starts < self.starts else "."
        return [self._finding("starts", f"{findings[0].problem} {problem}. The first is at", "start", fix)]

    def step_findings(self) -> list[Finding]:
        shield, tally, findings = self._shield, self._tally, [*self._faults]
        learned = shield.origin is not None or shield.evidence is not None
        mend = "Shrink home to states that the backup keeps safe for ever, or give a better backup."
        if learned:
            mend = "Learn the shield again, with a larger --effort or another --seed."
        if shield.home is None:
            mend = "Give a home, a set that the backup keeps safe for ever; or let `safe-shield learn` find one."
        if isinstance(shield.noise, int):
            problem = (
                f"an action is tried under only {counted(shield.noise, 'draw')}, so no step is promised to be safe."
            )
            findings.append(Finding("setup", problem, "Leave a margin in the barriers, and judge it with `evaluate`."))
        if tally["holes"]:
            problem = f"the backup failed in {tally['holes']:,} of {tally['runs']:,} runs through home, the first from"
            findings.append(self._finding("home", problem, "hole", mend))
        if tally["lost"]:
            problem = f"no action passed at {counted(tally['lost'], 'step')} after a safe start, the first at"
            longer = shield.home is not None and not (tally["holes"] or tally["unsafe"])
            fix = "Raise the horizon: the backup leaves home, and is not back in time." if longer else mend
            findings.append(self._finding("limits", problem, "lost", fix))
        if tally["unsafe"]:
            problem = f"{counted(tally['unsafe'], 'episode')} became unsafe after a safe start, the first from"
            fix = "Mend what is named above first."
            if self.seen["broken"]:
                fix = "The simulator did not foresee it. Correct the simulator, or leave a margin in the barriers."
            findings.append(self._finding("violation", problem, "unsafe", fix))
        return findings

    def notes(self) -> list[str]:
        shield, tally, steps = self._shield, self._tally, max(self.seen["steps"], 1)
        notes = [
            f"{tally['changed'] / steps:.0%} of the hostile and random actions were changed, at "
            f"{tally['simulated'] / steps:.1f} simulated steps each."
        ]
        if not (tally["dangers"] or tally["unsafe"] or self._faults):
            notes.append(f"no step was unsafe even without the shield, {GUARDS_NOTHING}")
        elif not (tally["changed"] or self._faults):
            notes.append("no action came near a limit, so the backup was hardly tested. Try more steps.")
        if shield.home is None:
            notes.append(
                "there is no home, so a step that passes is safe, but a later one may find no action that does."
            )
        elif not tally["runs"]:
            notes.append("no run of the backup reached home, so home was not tested.")
        elif not tally["holes"]:
            notes.append(f"home held in {counted(tally['runs'], 'run')} of the backup. That is evidence, not proof.")
        if shield.noise == "foresee":
            notes.append("the copy draws the same random numbers as the environment, which no real system allows.")
        if tally["ended"]:
            notes.append(
                f"the environment ended {counted(tally['ended'], 'episode')}. If that is a failure, set "
                "avoid_termination."
            )
        return notes

    def report(self) -> CheckReport:
        return dataclasses.replace(super().report(), home_runs=self._tally["runs"], home_holes=self._tally["holes"])
