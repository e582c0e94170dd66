"""What the filter returns."""

import dataclasses
import types
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from safe_shield.filters.qp.kernel.records import REGIONS, STABILITY_RELAXED, STATUSES, Request

_REGION_NAMES, _STATUS_NAMES = np.array(REGIONS, dtype=object), np.array(STATUSES, dtype=object)


class _Deferring:
    """Fills in the missing fields when one is first read. Making their Python objects costs more than the QP."""

    __slots__ = ("_encoded", "_fill")

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            if name in FIELDS:
                self._fill(self, self._encoded)
            return object.__getattribute__(self, name)


@dataclasses.dataclass(slots=True, eq=False)
class FilterResult(_Deferring):
    """What a shield's `filter` returns: the action to execute, and why.

    The shapes are for one state, with m inputs and K barriers. For a batch of N states, every field is an array with a
    leading dimension of N.

    Attributes:
        action: What to execute, of shape (m,).
        nominal: What the policy asked for, of shape (m,).
        slack: Each barrier's slack s, of shape (K,). It is 1 unless the shield let that barrier fall at another rate
            than `alpha` sets.
        cbf_active: Whether each barrier's condition constrains the action, of shape (K,).
        barrier: Each barrier's value at the state, of shape (K,).
        clf_active: Whether the Lyapunov condition constrains the action. It is False without a Lyapunov function.
        lyapunov: The Lyapunov function V at the state, or 0 without one.
        lyapunov_rose: Whether V is predicted to rise over the step; or without `dt`, whether it is rising now.
        region: Which of the conditions constrain the action, as one of `safe_shield.filters.REGIONS`.
        status: How the action was found, as one of `safe_shield.filters.STATUSES`.
        intervened: Whether `action` differs from `nominal`.
        correction: The norm of that difference.
        safe: Whether the step is promised to be safe: it was checked, and its status is `"ok"`, `"adjusted"` or
            `"stability_relaxed"`. Without `dt` a `Shield` checks nothing, so this is then False.
    """

    action: NDArray[np.float64]
    nominal: NDArray[np.float64]
    slack: NDArray[np.float64]
    cbf_active: NDArray[np.bool_]
    barrier: NDArray[np.float64]
    clf_active: Any
    lyapunov: Any
    lyapunov_rose: Any
    region: Any
    status: Any
    intervened: Any
    correction: Any
    safe: Any = False

    def as_dict(self) -> dict[str, Any]:
        """Return a dictionary of the fields by name."""
        return {name: getattr(self, name) for name in FIELDS}

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        return FilterResult, tuple(self.as_dict().values())


FIELDS = tuple(field.name for field in dataclasses.fields(FilterResult))
KERNEL_FIELDS = tuple(name for name in FIELDS if name != "safe")  # Those that a request has an array for.


def batch_result(arrays: dict[str, NDArray[Any]], checked: bool) -> FilterResult:
    """Return the result that has these arrays of a request."""
    result: Any = FilterResult(**arrays)
    result._fill, result._encoded = _name_codes, (result.region, result.status, checked)
    del result.region, result.status, result.safe
    return result


def _name_codes(result: FilterResult, codes: tuple[NDArray[np.uint8], NDArray[np.uint8], bool]) -> None:
    region, status, checked = codes
    result.region, result.status = _REGION_NAMES[region], _STATUS_NAMES[status]
    result.safe = (status <= STABILITY_RELAXED) & checked


def single_results(request: Request) -> tuple[Callable[[], FilterResult], NDArray[np.bool_]]:
    """Move the results of a request for one state into one record.

    Return a function that takes a snapshot of it, and the record's flag that says whether steps are checked.
    """
    arrays = {name: getattr(request, name) for name in KERNEL_FIELDS} | {"checked": np.zeros(1, np.bool_)}
    layout = np.dtype([(name, array.dtype, array.shape[1:]) for name, array in arrays.items()], align=True)
    memory = bytearray(layout.itemsize)
    views = {name: np.ndarray(a.shape, a.dtype, memory, layout.fields[name][1]) for name, a in arrays.items()}  # type: ignore[index]
    for name in KERNEL_FIELDS:
        setattr(request, name, views[name])
    new, snapshot, action, status = object.__new__, memory.copy, request.action[0].copy, request.status.data
    at = types.SimpleNamespace(**{name: place for place, name in enumerate(arrays)})

    def fill(r: FilterResult, encoded: bytearray) -> None:
        values = np.frombuffer(encoded, layout).item()
        r.nominal = values[at.nominal]
        r.slack = values[at.slack]
        r.cbf_active = values[at.cbf_active]
        r.barrier = values[at.barrier]
        r.clf_active = values[at.clf_active]
        r.lyapunov = values[at.lyapunov]
        r.lyapunov_rose = values[at.lyapunov_rose]
        r.region = REGIONS[values[at.region]]
        r.intervened = values[at.intervened]
        r.correction = values[at.correction]
        r.safe = values[at.checked] and values[at.status] <= STABILITY_RELAXED

    def read() -> FilterResult:
        result: Any = new(FilterResult)
        result._fill, result._encoded = fill, snapshot()
        result.action, result.status = action(), STATUSES[status[0]]
        return result

    return read, views["checked"]
