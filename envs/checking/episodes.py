"""`check` for any kind of shield: play hostile episodes, and let the real environment judge them."""

import collections
import warnings
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np

from safe_shield.envs.checking.report import CheckReport, Finding
from safe_shield.envs.checking.rollouts import FEWEST_EPISODES, STARTS, TIMING, held_actions
from safe_shield.errors import ShieldWarning
from safe_shield.filters.actions import limits
from safe_shield.filters.ledger import AGAIN
from safe_shield.wrappers import SafetyMonitor, ShieldWrapper
from safe_shield.wrappers.site import is_costly

_CAUSES_FIRST = ("setup", "model", "starts", "home", "limits", "violation")


class Trial:
    """Reports unsafe starts, the shield's warnings, steps without a promise, and promises that were broken.

    A subclass that knows a kind of shield may play better, see more, and give its own advice.
    """

    def __init__(self, env: gym.Env[Any, Any], options: dict[str, Any]) -> None:
        self._warnings: list[Finding] = []
        self.env: ShieldWrapper = self._heeding("setup", ShieldWrapper, env, **options | {"on_infeasible": "ignore"})
        self._redraws = self.env._options.safe_reset
        self.starts = self.unsafe_starts = 0
        self.seen: collections.Counter[str] = collections.Counter()

    def _heeding(self, kind: str, function: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
        """Call `function`, and make a finding of each new warning."""
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", ShieldWarning)
            result = function(*arguments, **options)
        for message in (str(each.message) for each in caught if issubclass(each.category, ShieldWarning)):
            problem, _, fix = (
                message.removesuffix(" This warning is given once.").removesuffix(f" {AGAIN}").partition(". ")
            )
            if all(known.problem.partition(":")[0] != f"{problem}.".partition(":")[0] for known in self._warnings):
                self._warnings.append(Finding(kind, f"{problem}.", fix))
        return result

    def run(self, count: int, seed: int) -> CheckReport:
        """Draw starts, and take `count` shielded steps."""
        self._heeding("model", self.gather, count, seed)
        return self.report()

    def gather(self, count: int, seed: int) -> None:
        env, seen = self.env, self.seen
        shared = {name: getattr(env._options, name) for name in ("state_fn", "actions", *TIMING)}
        monitor = SafetyMonitor(env.env, env.shield, **shared)
        for draw in range(min(STARTS, count)):
            self.see_start(monitor, monitor.reset(seed=None if draw else seed)[0])
            self.starts, self.unsafe_starts = self.starts + 1, self.unsafe_starts + (not monitor._safe_start)
        env._adjust("safe_reset", self.unsafe_starts < self.starts)
        rng, episode = np.random.default_rng(seed), 0
        while seen["steps"] < count:
            after = env.reset(seed=None if episode else seed)[0]
            act, episode = self.policy(episode, rng), episode + 1
            for _ in range(min(count // FEWEST_EPISODES + 1, count - seen["steps"])):
                before, (after, _, terminated, truncated, info) = after, env.step(act(after))
                safe, unsafe = info["shield"]["safe"], info["shield"]["violation"] or is_costly(info["cost"])
                seen.update(steps=1, unpromised=not safe, broken=safe and unsafe)
                seen.update(beyond=info["shield"].get("beyond_model", False))
                self.see_step(before, after, info["shield"], unsafe, bool(terminated))
                if terminated or truncated or unsafe:
                    break

    def policy(self, episode: int, rng: np.random.Generator) -> Callable[[Any], Any]:
        """Return the policy of an episode that has just been reset: random actions, or extreme ones that are held."""
        space = self.env.action_space
        low, high = (side.ravel().astype(np.float64) for side in limits(space))
        actions = held_actions(space, low, high, rng, episode)
        return lambda observation: next(actions)

    def see_start(self, monitor: Any, observation: Any) -> None:
        """Look at a start."""

    def see_step(self, before: Any, after: Any, report: dict[str, Any], unsafe: bool, ended: bool) -> None:
        """Look at a step between two observations. `ended` is whether it terminated the episode."""

    def start_findings(self) -> list[Finding]:
        if not self.unsafe_starts or (self._redraws and self.unsafe_starts < self.starts):
            return []
        fix = "Turn safe_reset on in the wrapper" if self.unsafe_starts < self.starts else "Check the barriers' signs"
        problem = f"{self.unsafe_starts:,} of {self.starts:,} starts are unsafe."
        return [Finding("starts", problem, f"{fix}, or start the environment inside the safe set.")]

    def step_findings(self) -> list[Finding]:
        findings, seen = [], self.seen
        if seen["unpromised"]:
            problem = f"the shield could not promise that {seen['unpromised']:,} of {seen['steps']:,} steps were safe."
            findings.append(Finding("limits", problem, "Shrink the safe set, so that the shield acts earlier."))
        if seen["broken"]:
            problem = f"{seen['broken']:,} steps that the shield called safe were not."
            fix = "Correct what the shield assumes of the environment, or leave a margin in the barriers."
            findings.append(Finding("violation", problem, fix))
        return findings

    def notes(self) -> list[str]:
        return [f"a {type(self.env.shield).__name__} is judged by random episodes alone."]

    def report(self) -> CheckReport:
        findings = [*self._warnings, *self.start_findings(), *self.step_findings()]
        return CheckReport(
            findings=sorted(findings, key=lambda finding: _CAUSES_FIRST.index(finding.kind)),
            notes=self.notes(),
            suggestion={},
            states=[],
            model_error=[],
            declared_disturbance=[],
            suggested_disturbance=[],
            steps=self.seen["steps"],
            steps_beyond_model=self.seen["beyond"],
            starts=self.starts,
            unsafe_starts=self.unsafe_starts,
            edge_samples=[],
            edge_infeasible=[],
        )
