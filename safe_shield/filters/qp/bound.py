"""`Shield` at work on N environments: the kernel filters their actions, and compares their steps with the model."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from safe_shield.filters.protocol import BoundFilter, Plant, Rows
from safe_shield.filters.qp.binding import Binding, read_binding
from safe_shield.filters.qp.escape import Escape
from safe_shield.filters.qp.hindrance import describe
from safe_shield.filters.qp.kernel.records import STABILITY_RELAXED, STATUSES, Log, Memory, Request, Starts
from safe_shield.filters.qp.ledger import KernelLedger, named
from safe_shield.filters.qp.problem import SINGLE_RESOLUTION
from safe_shield.filters.qp.runner import KernelRunner
from safe_shield.filters.qp.wording import places, strayed
from safe_shield.filters.qp.workspace import new_memory, new_request
from safe_shield.filters.result import KERNEL_FIELDS
from safe_shield.native.structs import allocate, layout

if TYPE_CHECKING:
    from safe_shield.filters import ModelShield


class ShieldJudge(BoundFilter):
    """Judges states by a shield's barriers, and filters nothing. With a delay, it takes `bound` to judge a start."""

    _bound: "BoundShield | None" = None

    def __init__(self, shield: "ModelShield", bound: "BoundShield | None" = None) -> None:
        self.shield, self._bound = shield, bound

    def barriers(self, states: NDArray[Any], rows: Rows) -> NDArray[np.float64]:
        return self.shield._engine.barriers(states)

    def begin(self, states: NDArray[Any], rows: Rows) -> Any:
        return self.shield.margin(states) >= 0 if self._bound is None else self._bound.begin(states, rows)


def bound_or_judge(shield: "ModelShield", plant: Plant, delay: int, bind: Callable[[], "BoundShield"]) -> BoundFilter:
    """Return `bind()`, or for a monitor a judge. A judge needs the bound shield only to judge starts under a delay."""
    if plant.shielded:
        return bind()
    return ShieldJudge(shield, bind() if delay else None)


class BoundShield(BoundFilter):
    """Fill `request.state` and `request.nominal`, call `run`, step, fill `log.next_state`, and call `compare`.

    That fills in the log, and returns whether some step strayed from the model.
    Both calls leave out the rows that `request.skipped` marks. The protocol's methods do the same on copies.
    """

    ledger_type: type = KernelLedger
    advice = "Run `safe-shield check` to see where the limits leave no safe action."
    request: Request
    log: Log
    decided: dict[str, NDArray[Any]]
    observed: dict[str, NDArray[Any]]
    safe_codes: int
    compare: Callable[[], int]

    def __init__(self, binding: Binding, count: int) -> None:
        self._count = count
        self._compile(binding)
        self.starts = np.full((count, len(binding.shield.states)), np.nan)
        model = self.runner.work.model
        self.request = new_request(model, count, supervised=True, dt=binding.dt, step_check=binding.step_check)
        shapes = {
            "next_state": (count, model.n),
            "status_counts": (count, len(STATUSES)),
            "cbf_counts": (count, model.barriers),
        }
        self.log = allocate(Log, dict.fromkeys(layout(Log), count) | shapes)
        self.decided = {name: getattr(self.request, name) for name in KERNEL_FIELDS}
        self.observed = {name: getattr(self.log, name) for name in ("violation", "equilibrium", "model_error")}
        self.observed["beyond_model"] = self.log.surprising
        self.safe_codes = STABILITY_RELAXED + 1 if binding.step_check else 0  # The statuses below this are safe.
        self._escape = Escape(binding, count) if binding.escape_deadlock else None
        self._link()
        self.clear(slice(None))

    def _compile(self, binding: Binding) -> None:
        problem = binding.shield.problem
        model = problem.model(binding.actuator)
        problem.add_step_functions(model)
        self.binding, self.runner = binding, KernelRunner(problem, model)
        self.runner.work.memory = new_memory(model, self._count * model.uncertain, len(binding.actuator.pending))

    @property
    def _lasting(self) -> dict[str, NDArray[Any]]:
        """The arrays that the episodes under way have filled."""
        memory = self.runner.work.memory
        remembered = {name: getattr(memory, name) for name, field in layout(Memory).items() if field.dimensions}
        return {name: getattr(self.log, name) for name in layout(Log)} | remembered | {"starts": self.starts}

    def _link(self) -> None:
        self._work_address, self._request_address = self.runner.work.address, self.request.address
        addresses = self._work_address, self._request_address, self.log.address
        self.compare = functools.partial(self.binding.shield.problem.kernel.entry("observe_states", 3), *addresses)

    def __reduce__(self) -> tuple[Any, ...]:
        """Build the compiled parts anew, and carry the episodes over."""
        state = self._lasting, self.runner.work.model.state_resolution, self._escape
        return type(self), (self.binding, self._count), state

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        tallies, self.runner.work.model.state_resolution, self._escape = state
        lasting = self._lasting
        for name, values in tallies.items():
            lasting[name][...] = values

    def refit(self, plant: Plant) -> None:
        old, resolution = self.binding, self.runner.work.model.state_resolution
        pending = self.runner.work.memory.pending
        self._compile(self._rebound(plant))
        self.runner.work.memory.pending = pending
        self.request.dt, self.runner.work.model.state_resolution = self.binding.dt, resolution
        self._escape = Escape(self.binding, self._count) if old.escape_deadlock else None
        self._link()

    def _rebound(self, plant: Plant) -> Binding:
        old = self.binding
        return read_binding(old.shield, plant, old.step_check, old.escape_deadlock, old.timing)

    def clear(self, rows: Any) -> None:
        """Forget the episodes of `rows`, an index or a mask."""
        for name in layout(Log):
            getattr(self.log, name)[rows] = 0
        self.log.min_barrier[rows] = np.inf
        if self._escape is not None:
            self._escape.begin(rows)

    def allow_for(self, state_dtype: Any) -> None:
        """Give a float32 state a margin for its rounding, from now on."""
        if state_dtype == np.float32:
            self.runner.work.model.state_resolution = SINGLE_RESOLUTION

    def run(self) -> int:
        """Fill in the request's results. Return whether some row is infeasible or hindered."""
        if self._escape is not None:
            self._escape.steer(self.request, self.log)
        return self.runner.run(self.request, self._request_address)

    def barriers(self, states: NDArray[Any], rows: Rows) -> NDArray[np.float64]:
        return self.binding.shield._engine.barriers(states)

    def begin(self, states: NDArray[Any], rows: Rows) -> Any:
        self.restart(states, rows)
        self.clear(rows)
        return self.safe_starts(states)

    def restart(self, states: NDArray[Any], rows: Any) -> None:
        """Have new episodes begin in `rows`, an index or a mask, without touching the last step's reports."""
        self.allow_for(states.dtype)
        self.starts[rows], memory = states, self.runner.work.memory
        if memory.rows:
            memory.known[rows], memory.pending[rows] = False, np.ravel(self.binding.actuator.pending)

    def safe_starts(self, states: NDArray[Any]) -> Any:
        """Return which starts are safe: under a delay, for as long as no action of the shield's has arrived."""
        if not (pending := self.binding.actuator.pending):
            return self.binding.shield.margin(states) >= 0
        starts = self.runner.judge_starts(states, pending, self.binding.dt)
        return starts.proved & self._within(starts)

    def _within(self, starts: Starts) -> Any:
        return (starts.least >= 0).all(axis=1)

    def select(self, rows: Rows) -> None:
        """Have the kernel skip all other rows."""
        self.request.skipped[...] = True
        self.request.skipped[rows] = False

    def load(self, states: NDArray[Any], nominals: NDArray[Any], rows: Rows) -> None:
        """Fill in the request for these rows alone."""
        self.select(rows)
        self.request.state[rows] = states
        self.request.nominal[rows] = nominals.reshape(len(rows), self.request.nominal.shape[1])

    def filter(self, states: NDArray[Any], nominals: NDArray[Any], rows: Rows) -> dict[str, Any]:
        self.load(states, nominals, rows)
        self.run()
        fields = self.decided | {"safe": self.request.status < self.safe_codes}
        return named({name: column[rows] for name, column in fields.items()})

    def observe(self, next_states: NDArray[Any], rows: Rows) -> dict[str, Any]:
        self.select(rows)
        self.log.next_state[rows] = next_states
        self.compare()
        return named({name: column[rows] for name, column in self.observed.items()})

    def explain_infeasible(self, state: NDArray[Any], row: int) -> tuple[str, str]:
        shield, start = self.binding.shield, self.starts[row]
        if self.request.hindered[row] and (words := describe(shield.system, self.request, row)):
            return words
        problem = f"no allowed action keeps the step from {places(shield, state)} safe"
        ever_safe = self.log.status_counts[row, : STABILITY_RELAXED + 1].any()
        if not ever_safe and np.isfinite(start).all() and not self.safe_starts(start[None])[0]:
            return f"the episode started outside the safe set, at {places(shield, start)}, and {problem}", (
                "Set safe_reset=True to draw starts until one is safe."
            )
        if self.log.surprises[row]:
            return problem, "Earlier steps of this episode went beyond the model, so run `safe-shield check` on that."
        return problem, self.advice

    def explain_surprise(self, row: int) -> str:
        """Return the warning for a step that `compare` found to stray from the model."""
        return strayed(self.binding.shield.problem, self.request, self.log, row)
