"""The result of an evaluation, and the running totals that it is made from."""

import dataclasses
import math
from pathlib import Path
from typing import Any

import numpy as np

from safe_shield.agents.policies.episodes import Episode
from safe_shield.filters import EQUILIBRIA, STATUSES
from safe_shield.filters.qp.methods import RELAXED

FORMAT_VERSION = 1
CONFIDENCE = 0.95


@dataclasses.dataclass(frozen=True, kw_only=True)
class Evaluation:
    """What a policy did over some episodes, as `evaluate` returns it.

    The fields from `method` to `extras` describe the shield's work. They are None without the shield, and so is each
    that this kind of shield does not report.

    Attributes:
        config: The config's name or path.
        policy: The policy's name.
        shielded: Whether the actions went through the shield.
        seed: The seed of the episodes.
        dt: The length of a step, or 1 if nothing gives one.
        episodes: How many episodes were played.
        steps: How many steps they had in all.
        violations: The steps whose `info["cost"]` was above 0. Under a shield with no model, also those that it judged
            unsafe, such as falls.
        unsafe_episodes: The episodes with at least one such step.
        falls: The episodes that terminated, if the shield has `avoid_termination`; otherwise None.
        total_cost: The sum of `info["cost"]`. A fall need not have any.
        violation_bound: Clopper and Pearson's upper bound on the chance that an episode is unsafe. With no unsafe
            episode among n, it is about 3/n. It is None for chosen starts, which are no random sample.
        confidence: The confidence of that bound, 0.95.
        first_violation: The `episode`, `step` and `start` of the first violation, or None.
        unsafe_starts: The episodes that began outside the set that the shield can keep safe.
        mean_return: The mean of the environment's own return, with no correction penalty.
        std_return: The returns' standard deviation, or None for one episode.
        min_return: The lowest return.
        max_return: The highest return.
        min_barrier: The smallest value of any barrier, at a start or at the end of a step.
        diverged: The episodes whose state met the environment's `state_limit`, or ended over 100 times as far from the
            goal as it began, and over 100 from it.
        mean_final_distance: The mean distance of the last state from the goal, or None if nothing defines a goal.
        intervention_rate: The share of steps at which the shield changed the action; 0 without the shield.
        method: The `method` of a `Shield`.
        step_check: Whether a `Shield` checked the held steps.
        escape_deadlock: Whether a `Shield` was to slide off the edge of the safe set.
        mean_correction: The mean norm of the change to the action.
        mean_slack: The mean over the steps of the largest of the barriers' slacks.
        max_slack: The largest slack.
        cbf_active_rate: The share of steps at which a barrier constrained the action.
        clf_active_rate: The share of steps at which the Lyapunov function did, if there is one.
        lyapunov_rises: The steps over which the Lyapunov function was predicted to rise, if there is one.
        max_model_error: The largest error of a predicted step.
        steps_beyond_model: The steps that ended farther from their prediction than the model allows. The shield's
            promise did not hold for them.
        statuses: The number of steps with each status.
        equilibria: The number of episodes that ended in each kind of rest: see `safe_shield.filters.EQUILIBRIA`.
        extras: For each extra NAME that the shield declares, `mean_NAME` and `max_NAME`, or for a flag `NAME_rate`.
        unshielded: With `compare`, the evaluation of the same episodes without the shield.
        files: The paths that were written, by kind: `"report"`, `"trace"`, `"picture"` and `"gif"`.
    """

    config: str
    policy: str
    shielded: bool
    seed: int
    dt: float
    episodes: int
    steps: int
    violations: int
    unsafe_episodes: int
    falls: int | None = None
    total_cost: float = 0.0
    violation_bound: float | None
    confidence: float = CONFIDENCE
    first_violation: dict[str, Any] | None
    unsafe_starts: int
    mean_return: float
    std_return: float | None
    min_return: float
    max_return: float
    min_barrier: float
    diverged: int
    mean_final_distance: float | None
    intervention_rate: float = 0.0
    method: str | None = None
    step_check: bool | None = None
    escape_deadlock: bool | None = None
    mean_correction: float | None = None
    mean_slack: float | None = None
    max_slack: float | None = None
    cbf_active_rate: float | None = None
    clf_active_rate: float | None = None
    lyapunov_rises: int | None = None
    max_model_error: float | None = None
    steps_beyond_model: int | None = None
    statuses: dict[str, int] | None = None
    equilibria: dict[str, int] | None = None
    extras: dict[str, float] | None = None
    unshielded: "Evaluation | None" = None
    files: dict[str, Path] = dataclasses.field(default_factory=dict)

    def as_dict(self) -> dict[str, Any]:
        """Return the fields as `report.json` holds them. A number that is not finite is None."""
        fields = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        return (
            {"format_version": FORMAT_VERSION}
            | _strict(fields)
            | {"extras": None if self.extras is None else _strict(self.extras)}
            | {"unshielded": self.unshielded and self.unshielded.as_dict()}
            | {"files": {kind: str(path) for kind, path in self.files.items()}}
        )

    def title(self) -> str:
        """Return one line that says what was run."""
        parts = (
            [self.policy] if Path(self.config).parent == Path(self.policy) else [self.config, f"policy {self.policy}"]
        )
        parts += [f"dt {self.dt:g}", f"seed {self.seed}"]
        if self.step_check is False:
            parts.append("no step check" if self.method == RELAXED else f"method {self.method}")
        return ", ".join(parts + ["escaping deadlocks"] * bool(self.escape_deadlock))

    def table(self) -> tuple[list[str], list[list[str]]]:
        """Return the header and the rows of a table for people, with a column for each side."""
        sides = [self] if self.unshielded is None else [self, self.unshielded]
        columns = [side._cells() for side in sides]
        header = ["", *("with shield" if side.shielded else "without shield" for side in sides)]
        return header, [[name, *(column.get(name, "-") for column in columns)] for name in columns[0]]

    def _cells(self) -> dict[str, str]:
        cells = {
            "episodes": f"{self.episodes:,} ({self.steps:,} steps)",
            "violations (steps)": f"{self.violations:,}",
            "unsafe episodes": f"{self.unsafe_episodes:,}",
        }
        if self.violation_bound is not None:
            scale = 10 ** (2 - math.floor(math.log10(self.violation_bound)))  # Three digits, and never rounded down.
            percent = 100 * math.ceil(self.violation_bound * scale) / scale
            cells[f"their chance, {self.confidence:.0%} bound"] = f"≤ {percent:.3g}%"
        if self.falls is not None:
            cells |= {"falls (episodes)": f"{self.falls:,}", "total cost": f"{self.total_cost:,.6g}"}
        if self.unsafe_starts:
            cells["unsafe starts"] = f"{self.unsafe_starts:,}"
        spread = "" if self.std_return is None else f" ± {self.std_return:.4g}"
        if self.min_barrier != math.inf:
            cells["smallest barrier"] = f"{self.min_barrier:.4g}"
        cells["return, mean ± std"] = f"{self.mean_return:.4g}{spread}"
        if self.mean_final_distance is not None:
            cells["final distance to goal"] = f"{self.mean_final_distance:.4g}"
        cells["diverged episodes"] = f"{self.diverged:,}"
        if self.shielded:
            cells |= {
                "interventions": f"{self.intervention_rate:.1%} of steps",
                "mean correction": f"{self.mean_correction:.4g}",
            }
            if self.steps_beyond_model is not None:
                cells["beyond the model (steps)"] = f"{self.steps_beyond_model:,}"
            cells |= self._qp_cells() if self.method else self._extra_cells()
            for name, counts in (("statuses (steps)", self.statuses), ("equilibria (episodes)", self.equilibria)):
                if counts is not None:
                    cells[name] = "\n".join(f"{kind} {count:,}" for kind, count in counts.items() if count)
        return cells

    def _extra_cells(self) -> dict[str, str]:
        cells, extras = {}, self.extras or {}
        for key, value in extras.items():
            if (name := key.removeprefix("mean_")) != key and f"max_{name}" in extras:
                cells[f"{name}, mean and largest"] = f"{value:.4g}, {extras[f'max_{name}']:.4g}"
            elif f"mean_{key.removeprefix('max_')}" not in extras:
                cells[key.removesuffix("_rate")] = f"{value:.1%} of steps"
        return {label.replace("_", " "): cell for label, cell in cells.items()}

    def _qp_cells(self) -> dict[str, str]:
        cells = {
            "slack, mean and largest": f"{self.mean_slack:.4g}, {self.max_slack:.4g}",
            "barrier active": f"{self.cbf_active_rate:.1%} of steps",
        }
        if self.clf_active_rate is not None:
            cells["V active"] = f"{self.clf_active_rate:.1%} of steps"
            cells["V rose (steps)"] = f"{self.lyapunov_rises:,}"
        cells["largest model error"] = f"{self.max_model_error:.2g}"
        return cells


def _strict(fields: dict[str, Any]) -> dict[str, Any]:
    return {name: None if isinstance(v, float) and not math.isfinite(v) else v for name, v in fields.items()}


def violation_bound(unsafe: int, episodes: int) -> float:
    """Return Clopper and Pearson's one-sided upper bound on the chance of an unsafe episode."""
    from scipy.special import betaincinv

    return 1.0 if unsafe == episodes else float(betaincinv(unsafe + 1, episodes - unsafe, CONFIDENCE))


class EpisodeTotals:
    """Totals over episodes, in constant memory."""

    def __init__(
        self,
        *,
        sampled: bool,
        has_lyapunov: bool,
        has_goal: bool,
        has_falls: bool = False,
        extras: tuple[str, ...] = (),
    ) -> None:
        self._extras, self._has_falls = extras, has_falls
        self._sampled, self._has_lyapunov, self._has_goal = sampled, has_lyapunov, has_goal
        self._counts = dict.fromkeys(
            ("episodes", "steps", "violations", "unsafe_episodes", "unsafe_starts", "diverged", "falls"), 0
        )
        self._extremes: dict[str, float] = {}
        self._step_sums: dict[str, float] = {}
        self._mean = self._squares = self._distance = self._cost = 0.0
        self._rises = 0
        self._beyond: int | None = None
        self._first: dict[str, Any] | None = None
        self._statuses, self._equilibria = dict.fromkeys(STATUSES, 0), dict.fromkeys(EQUILIBRIA, 0)

    def add(self, episode: Episode) -> None:
        """Count an episode."""
        violation, total = episode.violation, float(episode.reward.sum())
        unsafe = int(violation.sum())
        counts = {
            "episodes": 1,
            "steps": len(violation),
            "violations": unsafe,
            "unsafe_episodes": unsafe > 0,
            "unsafe_starts": not episode.safe_start,
            "diverged": episode.ran_away,
            "falls": episode.fell,
        }
        for name, count in counts.items():
            self._counts[name] += count
        if self._first is None and violation.any():
            self._first = {
                "episode": episode.number,
                "step": int(violation.argmax()),
                "start": episode.state[0].tolist(),
            }
        surprise = total - self._mean  # Welford's update.
        self._mean += surprise / self._counts["episodes"]
        self._squares += surprise * (total - self._mean)
        self._distance += float(episode.goal_distance[-1])
        self._cost += float(episode.cost.sum())
        self._widen(np.minimum, min_return=total, min_barrier=episode.least_barrier.min())
        self._widen(np.maximum, max_return=total)
        if episode.shield is not None:
            self._add_shield(episode.shield)

    def _add_shield(self, log: dict[str, Any]) -> None:
        series = {"intervention_rate": log["intervened"], "mean_correction": log["correction"]}
        for name in self._extras:
            values = log[name].reshape(len(log[name]), -1).max(axis=1)
            if values.dtype == bool:
                series[f"{name}_rate"] = values
            else:
                series[f"mean_{name}"] = values
                self._widen(np.maximum, **{f"max_{name}": values.max()})
        for name, values in series.items():
            self._step_sums[name] = self._step_sums.get(name, 0.0) + float(values.sum())
        for status in STATUSES:
            self._statuses[status] += int((log["status"] == status).sum())
        if "model_error" in log:
            self._widen(np.maximum, max_model_error=log["model_error"].max())
        if "beyond_model" in log:
            self._beyond = (self._beyond or 0) + int(log["beyond_model"].sum())
        if self._has_lyapunov:
            self._rises += int(log["lyapunov_rose"].sum())
        if "equilibrium" in log:
            self._equilibria[str(log["equilibrium"][-1])] += 1

    def _widen(self, extreme: np.ufunc, **values: float) -> None:
        for name, value in values.items():
            self._extremes[name] = float(extreme(self._extremes.get(name, value), value))

    def result(self, **settings: Any) -> Evaluation:
        """Return the evaluation, with `settings` as the fields that say what was run."""
        episodes, steps = self._counts["episodes"], self._counts["steps"]
        fields: dict[str, Any] = {
            **self._counts,
            **self._extremes,
            **{name: total / steps for name, total in self._step_sums.items()},
            "violation_bound": violation_bound(self._counts["unsafe_episodes"], episodes) if self._sampled else None,
            "falls": self._counts["falls"] if self._has_falls else None,
            "total_cost": self._cost,
            "first_violation": self._first,
            "mean_return": self._mean,
            "std_return": math.sqrt(self._squares / (episodes - 1)) if episodes > 1 else None,
            "mean_final_distance": self._distance / episodes if self._has_goal else None,
        }
        if self._step_sums:
            names = [figure for name in self._extras for figure in (f"mean_{name}", f"max_{name}", f"{name}_rate")]
            fields |= {
                "extras": {name: fields[name] for name in names if name in fields},
                "steps_beyond_model": self._beyond,
                "statuses": self._statuses,
                "equilibria": self._equilibria if any(self._equilibria.values()) else None,
                "lyapunov_rises": self._rises if self._has_lyapunov else None,
                "clf_active_rate": fields.get("clf_active_rate") if self._has_lyapunov else None,
            }
        known = {field.name for field in dataclasses.fields(Evaluation)}
        return Evaluation(**{name: value for name, value in fields.items() if name in known}, **settings)
