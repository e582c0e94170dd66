"""The work that both wrappers share, for N environments at once: filter, observe, warn and tally."""

import warnings
from typing import Any

import numpy as np
from numpy.typing import NDArray

from safe_shield.errors import InfeasibleError, ShieldWarning
from safe_shield.filters import EQUILIBRIA, STATUSES
from safe_shield.filters.qp.kernel import KERNEL
from safe_shield.filters.qp.kernel.records import INFEASIBLE, REGIONS, Log
from safe_shield.filters.qp.problem import SINGLE_RESOLUTION
from safe_shield.filters.qp.runner import KernelRunner
from safe_shield.filters.qp.workspace import new_request
from safe_shield.filters.result import FIELDS
from safe_shield.native.structs import allocate, layout
from safe_shield.wrappers.escape import Escape
from safe_shield.wrappers.infos import entry_of
from safe_shield.wrappers.setup import Settings

_NAMES = {
    field: np.array(names, dtype=object)
    for field, names in (("region", REGIONS), ("status", STATUSES), ("equilibrium", EQUILIBRIA))
}


class Supervisor:
    """Fill `request.state` and `request.nominal`, call `filter`, step, fill `log.next_state`, and call `observe`.

    Both calls leave out the rows that `request.skipped` marks.
    """

    def __init__(self, settings: Settings, count: int) -> None:
        self.settings, self._count = settings, count
        problem = settings.shield.problem
        self._model = model = problem.model(settings.actuator)
        problem.add_step_functions(model)
        self._runner = KernelRunner(problem, model)
        self.request = new_request(model, count, supervised=True, dt=settings.dt, step_check=settings.step_check)
        shapes = {
            "next_state": (count, model.n),
            "status_counts": (count, len(STATUSES)),
            "cbf_counts": (count, model.barriers),
        }
        self.log = allocate(Log, dict.fromkeys(layout(Log), count) | shapes)
        self.columns = {name: getattr(self.request, name) for name in FIELDS}
        self.columns |= {name: getattr(self.log, name) for name in ("violation", "equilibrium", "model_error")}
        self._observe = KERNEL.entry("observe_states", 3)
        self._request_address = self.request.address
        self._addresses = (self._runner.work.address, self.request.address, self.log.address)
        self._warned: set[str] = set()
        self._escape = Escape(settings, count) if settings.escape_deadlock else None
        self.begin(slice(None))

    def __reduce__(self) -> tuple[Any, ...]:
        """Build the compiled parts anew, and carry the episodes over."""
        tallies = {name: getattr(self.log, name) for name in layout(Log)}
        return (
            Supervisor,
            (self.settings, self._count),
            (tallies, self._model.state_resolution, self._warned, self._escape),
        )

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        tallies, self._model.state_resolution, self._warned, self._escape = state
        for name, values in tallies.items():
            getattr(self.log, name)[...] = values

    def begin(self, rows: Any, state_dtype: Any = None) -> None:
        """Start new episodes in `rows`, an index or a mask. A float32 state gets a margin for its rounding."""
        for name in layout(Log):
            getattr(self.log, name)[rows] = 0
        self.log.min_barrier[rows] = np.inf
        if state_dtype == np.float32:
            self._model.state_resolution = SINGLE_RESOLUTION
        if self._escape is not None:
            self._escape.begin(rows)

    def filter(self) -> None:
        """Fill in the request's results. After an error, no environment may be stepped."""
        if self._escape is not None:
            self._escape.steer(self.request, self.log)
        if self._runner.run(self.request, self._request_address) and self.settings.on_infeasible != "ignore":
            row = ((self.request.status == INFEASIBLE) & ~self.request.skipped).argmax()
            message = f"no allowed action keeps the step from {self.request.state[row].tolist()} safe"
            advice = "Run `safe-shield check` to see where the limits leave no safe action."
            if self.settings.on_infeasible == "raise":
                raise InfeasibleError(f"{message}, so the environment was not stepped. {advice}")
            self._warn_once("infeasible", f"{message}, so the least unsafe one is executed. {advice}")

    def observe(self) -> None:
        """Fill in the log."""
        if self._observe(*self._addresses) and "model" not in self._warned:
            request, log = self.request, self.log
            row = (log.surprising & ~request.skipped).argmax()
            error = np.abs(log.next_state[row] - request.predicted[row])
            i = np.nan_to_num(error - request.allowance[row], nan=np.inf).argmax()
            self._warn_once(
                "model",
                f"the model's error exceeds the declared disturbance, so safety is not guaranteed: "
                f"{self.settings.shield.system.states[i]} ended {error[i]:.3g} from its prediction, where "
                f"{request.allowance[row, i]:.3g} is allowed for. Check dt, the integrator and the dynamics, or "
                "declare a disturbance; `safe-shield check` suggests one.",
            )

    def _warn_once(self, kind: str, message: str) -> None:
        if kind not in self._warned:
            self._warned.add(kind)
            warnings.warn(f"{message} This warning is given once.", ShieldWarning, stacklevel=4)

    def fields(self) -> dict[str, Any]:
        """Return the last step's `info["shield"]` with one row an environment. The next step overwrites it."""
        fields = self.columns.copy()
        for name, names in _NAMES.items():
            fields[name] = names.take(fields[name])
        return fields

    def summaries(self, plain_returns: NDArray[np.float64]) -> dict[str, Any]:
        """Return `info["shield_episode"]` so far, with one row an environment. The next step overwrites it."""
        log = self.log
        return {
            "steps": log.steps,
            "return": plain_returns,
            "interventions": log.interventions,
            "violations": log.violations,
            "min_barrier": log.min_barrier,
            "max_slack": log.max_slack,
            "status_counts": dict(zip(STATUSES, log.status_counts.T, strict=True)),
            "cbf_active_counts": log.cbf_counts,
            "clf_active_count": log.clf_counts,
            "equilibrium": _NAMES["equilibrium"].take(log.equilibrium),
        }

    def summary(self, row: int, plain_return: float) -> dict[str, Any]:
        """Return the episode so far of one environment, as `info["shield_episode"]` has it."""
        return entry_of(self.summaries(np.full(self._count, plain_return)), row)
