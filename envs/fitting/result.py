"""What `fit` returns."""

import dataclasses
from typing import Any

from safe_shield.envs.checking.report import Finding
from safe_shield.model import System


@dataclasses.dataclass(frozen=True)
class Fit:
    """The result of `fit`. Printing it gives the formulas, and what to look out for.

    Attributes:
        system: The model, with its integrator, its input limits and the bounds on its error.
        dynamics: The rate of each state, as text.
        parameters: The estimate of each parameter that was `unknown`.
        options: What the wrapper must be told, as in `ShieldWrapper(env, shield, **result.options)`: `dt`, and any
            `delay`, `initial_action`, `substeps` or `actions`.
        findings: Why the model should not be trusted: of the kind `"data"` if the steps leave part of it open, and
            `"model"` if nothing fits.
        notes: What was left out, or could be better.
        steps: How many steps the model was fitted to.
        held_out: How many other steps it was tested on.
        error: Each state's largest error in one of those.
        low: Each state's least value in all the steps. The model was not tested beyond it.
        high: Each state's greatest value.
    """

    system: System
    dynamics: list[str]
    parameters: dict[str, float]
    options: dict[str, Any]
    findings: list[Finding]
    notes: list[str]
    steps: int
    held_out: int
    error: list[float]
    low: list[float]
    high: list[float]

    @property
    def ok(self) -> bool:
        """Whether there is no finding."""
        return not self.findings

    @property
    def declarations(self) -> dict[str, Any]:
        """The system's `integrator`, and any `angles`, `sensor_error` and `disturbance`, as a config holds them."""
        system = self.system
        found = {"integrator": system.integrator, "angles": list(system.angles)}
        for key in ("sensor_error", "disturbance"):
            found[key] = {
                x: bound for x, bound in zip(system.states, getattr(system, key).tolist(), strict=True) if bound
            }  # type: ignore[assignment]
        return {key: value for key, value in found.items() if value}

    def as_dict(self) -> dict[str, Any]:
        """Return `ok`, the declarations and the attributes as plain lists and dictionaries."""
        names = {"ok": self.ok, "states": list(self.system.states), "inputs": list(self.system.inputs)}
        fields = dataclasses.asdict(dataclasses.replace(self, system=None))  # type: ignore[arg-type]
        return names | self.declarations | {name: value for name, value in fields.items() if name != "system"}

    @property
    def remarks(self) -> str:
        """What was tested, the findings and the notes."""
        ranges = (f"{x} {a:.3g} to {b:.3g}" for x, a, b in zip(self.system.states, self.low, self.high, strict=True))
        tested = f"Fitted to {self.steps:,} steps and tested on {self.held_out:,} others, with {', '.join(ranges)}."
        return "\n".join([tested, *map(str, self.findings), *(f"Note: {note}" for note in self.notes)])

    def __str__(self) -> str:
        lines = [f"d{name}/dt = {rate}" for name, rate in zip(self.system.states, self.dynamics, strict=True)]
        lines += [f"{name} = {value}" for name, value in (self.parameters | self.declarations | self.options).items()]
        return "\n".join([*lines, self.remarks])
