"""Drive a bound filter for the wrappers: check what goes in and comes out, warn, and keep the reports and tallies."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from safe_shield.errors import InfeasibleError, InputError, ShieldWarning, SolverError
from safe_shield.filters.actions import DISCRETE, Choices, limits, outside, refuse_bad_nominals, shaped
from safe_shield.filters.protocol import SAFE_STATUSES, BoundFilter, Plant, Rows
from safe_shield.filters.qp.kernel.records import EQUILIBRIA, INFEASIBLE, REGIONS, STATUSES

Mask = NDArray[np.bool_]
ONLY_ROW = np.ones(1, np.bool_)
MUCH_LARGER = 10  # A model's error is warned of again once it is this many times the last one that was.
AGAIN = 'Only a much larger error is warned of again; info["shield"]["beyond_model"] marks each such step.'
_CODES: dict[Any, int] = {word: code for words in (STATUSES, REGIONS, EQUILIBRIA) for code, word in enumerate(words)}


class Words(np.ndarray[Any, np.dtype[np.object_]]):
    """An array of text. torch and JAX have none, so they get each word's index in `STATUSES` or the like, or −1."""

    def __dlpack__(self, **options: Any) -> Any:
        return np.array([_CODES.get(word, -1) for word in self.flat]).reshape(self.shape).__dlpack__(**options)


def entry_of(values: Any, row: int) -> Any:
    """Return one environment's copy of a batched field or table of fields, with Python's own numbers for scalars."""
    if type(values) is dict:
        return {key: entry_of(nested, row) for key, nested in values.items() if key[0] != "_"}
    return values[row].copy() if values.ndim > 1 else values.item(row)


def _is_single(actions: Any) -> bool:
    """Whether actions are in float32: as an array, or as a list with one for each environment."""
    if isinstance(actions, list | tuple):
        return all(map(_is_single, actions))
    return getattr(actions, "dtype", None) == np.float32


class Ledger:
    """The episodes of N environments under any filter. Arrays have a row for each, and a mask says which count.
    A mask that it has been given must not be changed afterwards.

    A bound filter that can do this faster names a subclass as its `ledger_type`.

    Attributes:
        remembers: Whether the filter builds on the steps that it has seen, so that an episode ends if it misses one.
    """

    remembers = True

    def __init__(self, bound: BoundFilter, plant: Plant, on_infeasible: str) -> None:
        limits(plant.action_space)
        self.bound, self.plant, self.on_infeasible = bound, plant, on_infeasible
        self.warned: set[str] = set()
        self._columns: dict[str, Any] = {}
        self._counts = {name: np.zeros(plant.count, np.int64) for name in ("steps", "interventions", "violations")}
        self._statuses = np.zeros((plant.count, len(STATUSES)), np.int64)
        self._least = np.full(plant.count, np.inf)
        self.safe_starts = np.zeros(plant.count, np.bool_)

    def refit(self, plant: Plant) -> None:
        """Follow a change of the action space or of dt."""
        self.bound.refit(plant)
        self.plant = plant

    def begin(self, states: NDArray[Any], mask: Mask, judged: bool) -> Mask:
        """Show the filter new starts. Return the mask of the unsafe ones, if they are to be `judged`."""
        self.safe_starts[mask] = self.bound.begin(states[mask], np.flatnonzero(mask))
        return mask & ~self.safe_starts & judged

    def clear(self, mask: Mask) -> None:
        """Start the tallies of new episodes."""
        for counts in (*self._counts.values(), self._statuses):
            counts[mask] = 0
        self._least[mask] = np.inf

    def filter(self, states: NDArray[Any], actions: Any, mask: Mask) -> NDArray[Any]:
        """Return the actions to execute. After an error, no environment may be stepped."""
        space, rows = self.plant.action_space, np.flatnonzero(mask)
        nominals = shaped(actions, (len(mask), *(space.shape or ())), True)[rows]
        dtype: Any = space.dtype
        if self.bound.keeps_precision and dtype.kind == "f":
            dtype = np.float32 if _is_single(actions) else np.float64
        if not len(rows):
            return np.zeros((len(mask), *nominals.shape[1:]), dtype)
        refuse_bad_nominals(space, nominals, rows, len(mask))
        states, nominals = states[rows], nominals.astype(dtype)
        if not np.isfinite(states).all():
            raise InputError(f"the state is {states.tolist()}, which holds a NaN or an infinity. It must be finite.")
        decision = dict(self.bound.filter(states.copy(), nominals.copy(), rows))
        chosen, codes = self._checked(decision, nominals)
        if INFEASIBLE in codes:
            self.report_infeasible(states[codes.index(INFEASIBLE)], rows[codes.index(INFEASIBLE)])
        if "barrier" not in decision:
            decision["barrier"] = self.bound.barriers(states, rows)
        self._store(self._completed(decision, nominals, chosen), rows)
        executed = np.zeros((len(mask), *chosen.shape[1:]), chosen.dtype)
        executed[rows] = chosen
        return executed

    def _checked(self, decision: dict[str, Any], nominals: NDArray[Any]) -> tuple[NDArray[Any], list[int]]:
        """Return the actions as they will be executed, and the codes of the statuses."""
        space = self.plant.action_space
        try:
            given = np.reshape(decision["action"], nominals.shape)
            codes = [STATUSES.index(status) for status in np.reshape(decision["status"], len(nominals)).tolist()]
            actions = given if self.bound.keeps_precision and given.dtype.kind == "f" else given.astype(nominals.dtype)
            if not outside(space, actions if nominals.dtype.kind == "f" else given).any():
                return actions, codes
        except (KeyError, TypeError, ValueError):
            pass
        raise SolverError(
            f"{type(self.bound).__name__}.filter returned {decision}, so no environment was stepped. It must return "
            f"for each row an `action` in {space}, and a `status` among {', '.join(STATUSES)}."
        )

    def _completed(self, decision: dict[str, Any], nominals: NDArray[Any], actions: NDArray[Any]) -> dict[str, Any]:
        """Return the decision with the fields that every filter reports."""
        space, table, count = self.plant.action_space, self.plant.table, len(actions)
        asked, applied = (each.reshape(count, -1).astype(np.float64) for each in (nominals, actions))
        intervened = (nominals.astype(actions.dtype) != actions).reshape(count, -1).any(axis=1)
        if table is not None:
            asked, applied = (table[Choices(space).numbers(each)] for each in (nominals, actions))
        discrete, statuses = isinstance(space, DISCRETE), np.reshape(decision["status"], count)
        distance = (
            1.0 * intervened if discrete and table is None else np.linalg.norm(applied - asked, axis=1) * intervened
        )
        return {
            **decision,
            "action": applied,
            "nominal": asked,
            **({"action_index": actions} if discrete else {}),
            "status": statuses,
            "safe": np.array([status in SAFE_STATUSES for status in statuses]) & decision.get("safe", True),
            "intervened": intervened,
            "correction": np.asarray(decision.get("correction", distance), np.float64),
            "barrier": np.asarray(decision["barrier"], np.float64).reshape(count, -1),
        }

    def _store(self, fields: Mapping[str, Any], rows: Rows) -> None:
        for name, given in fields.items():
            values, column = np.asarray(given), self._columns.get(name)
            if values.dtype.kind in "UO":
                values = values.astype(object).view(Words)
            if column is None or (column.shape[1:], column.dtype) != (values.shape[1:], values.dtype):
                column = self._columns[name] = np.zeros_like(values, shape=(self.plant.count, *values.shape[1:]))
            column[rows] = values

    def observe(self, next_states: NDArray[Any], mask: Mask) -> None:
        """Complete the reports of the rows that were stepped, and tally them."""
        if not len(rows := np.flatnonzero(mask)):
            return
        outcome, after = judge_step(self.bound, next_states[rows], rows)
        self._store(outcome, rows)
        columns, counts = self._columns, self._counts
        counts["steps"][rows] += 1
        counts["interventions"][rows] += columns["intervened"][rows]
        counts["violations"][rows] += outcome["violation"]
        if "beyond_model" in outcome:
            if "steps_beyond_model" not in counts:
                counts["steps_beyond_model"] = np.zeros(self.plant.count, np.int64)
            counts["steps_beyond_model"][rows] += outcome["beyond_model"]
        self._statuses[rows, [_CODES[status] for status in columns["status"][rows]]] += 1
        self._least[rows] = np.fmin.reduce(np.column_stack([self._least[rows], columns["barrier"][rows], after]), 1)

    def filter_one(self, state: NDArray[Any], action: Any) -> Any:
        """`filter` for a single environment."""
        values = shaped(action, self.plant.action_space.shape or (), False)
        exact = values.astype(np.float32) if _is_single(action) else values
        return self.filter(state[None], exact[None], ONLY_ROW)[0]

    def observe_one(self, next_state: NDArray[Any]) -> dict[str, Any]:
        """`observe` for a single environment. Return its `info["shield"]`."""
        self.observe(next_state[None], ONLY_ROW)
        return entry_of(self.fields(), 0)

    def fields(self) -> dict[str, Any]:
        """Return the last step's `info["shield"]`, in new arrays."""
        return {name: column.copy() for name, column in self._columns.items()}

    def summaries(self, returns: NDArray[np.float64]) -> dict[str, Any]:
        """Return `info["shield_episode"]` so far. The next step overwrites it."""
        statuses = dict(zip(STATUSES, self._statuses.T, strict=True))
        return self._counts | {"return": returns, "min_barrier": self._least, "status_counts": statuses}

    def report_infeasible(self, state: NDArray[Any], row: int) -> None:
        """Raise or warn, as the user chose."""
        if self.on_infeasible == "raise":
            problem, advice = self.bound.explain_infeasible(state, row)
            raise InfeasibleError(f"{problem}, so the environment was not stepped. {advice}")
        if self.on_infeasible == "warn" and "infeasible" not in self.warned:
            problem, advice = self.bound.explain_infeasible(state, row)
            self.warn_once("infeasible", f"{problem}, so the least unsafe one is executed. {advice}")

    def warn_once(self, kind: str, message: str) -> None:
        """Warn, and remember that this kind of warning has been given."""
        self.warned.add(kind)
        warnings.warn(f"{message} This warning is given once.", ShieldWarning, stacklevel=5)


def judge_step(bound: BoundFilter, states: NDArray[Any], rows: Rows) -> tuple[dict[str, Any], NDArray[np.float64]]:
    """Show a filter the end of a step. Return its fields, `violation` among them, and the barriers there."""
    outcome: dict[str, Any] = dict(bound.observe(states, rows))
    after = np.asarray(bound.barriers(states, rows), np.float64).reshape(len(rows), -1)
    outcome["violation"] = np.logical_or(outcome.get("violation", False), ~(after >= 0).all(axis=1))
    return outcome, after
