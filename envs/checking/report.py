"""What `check` returns."""

import dataclasses
from typing import Any

from safe_shield.core.names import counted


@dataclasses.dataclass(frozen=True)
class Finding:
    """One reason why a shield's guarantee does not hold, or why a fitted model should not be trusted.

    Attributes:
        kind: From `check`, one of `"setup"`, `"starts"`, `"model"`, `"home"`, `"limits"` and `"violation"`. From `fit`,
            `"data"` or `"model"`.
        problem: What was seen.
        fix: What to do about it.
        state: A state that shows it, if there is one.
    """

    kind: str
    problem: str
    fix: str
    state: list[float] | None = None

    def __str__(self) -> str:
        return f"{self.kind}: {self.problem}\n  Fix: {self.fix}"


@dataclasses.dataclass(frozen=True)
class CheckReport:
    """The result of `check`. Printing it gives the findings with their fixes.

    For a shield with no model, the lists by state and by barrier are empty.

    Attributes:
        findings: Why the guarantee does not hold.
        notes: What the check could not cover.
        suggestion: What to declare, all together, for the model to fit: the system's `integrator`, `angles`,
            `sensor_error` and `disturbance`, and the wrapper's `dt`, `substeps`, `delay` and `initial_action`.
        states: The states' names, in the order of the next three lists.
        model_error: Each state's largest error in one predicted step.
        declared_disturbance: The system's bound on each state's disturbance.
        suggested_disturbance: Bounds that cover what was seen, with a margin, given the rest of `suggestion`.
        steps: How many steps of the environment were compared with the model.
        steps_beyond_model: How many of them ended farther from the prediction than the declared bounds allow.
        starts: How many starts were drawn.
        unsafe_starts: How many of them were outside the safe set.
        edge_samples: For each barrier, how many states on its edge were tried.
        edge_infeasible: For each barrier, at how many of them the shield found no safe action.
        home_runs: For a `LookaheadShield`, how many runs of the backup alone passed through home.
        home_holes: How many of them became unsafe afterwards.
    """

    findings: list[Finding]
    notes: list[str]
    suggestion: dict[str, Any]
    states: list[str]
    model_error: list[float]
    declared_disturbance: list[float]
    suggested_disturbance: list[float]
    steps: int
    steps_beyond_model: int
    starts: int
    unsafe_starts: int
    edge_samples: list[int]
    edge_infeasible: list[int]
    home_runs: int = 0
    home_holes: int = 0

    @property
    def ok(self) -> bool:
        """Whether nothing was found. That is evidence from samples, not a proof."""
        return not self.findings

    def as_dict(self) -> dict[str, Any]:
        """Return `ok` and the attributes as plain lists and dictionaries."""
        return {"ok": self.ok} | dataclasses.asdict(self)

    def __str__(self) -> str:
        verdict = "No findings" if self.ok else counted(len(self.findings), "finding")
        scope = f"{self.starts:,} starts and {self.steps:,} steps"
        if self.edge_samples:
            scope = f"{scope.replace(' and', ',')} and {sum(self.edge_samples):,} states on the edge"
        notes = [f"Note: {note}" for note in self.notes]
        return "\n".join([*map(str, self.findings), *notes, f"{verdict} in {scope}."])
