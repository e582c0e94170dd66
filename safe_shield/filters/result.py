"""What the filter returns."""

import dataclasses
import itertools
import struct
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from safe_shield.filters.qp.kernel.records import REGIONS, STATUSES, Request

_REGION_NAMES, _STATUS_NAMES = np.array(REGIONS, dtype=object), np.array(STATUSES, dtype=object)
_SCALARS = struct.Struct("dd???BB")  # The layout of the fields below, in the buffer of a single result.
_SCALAR_FIELDS = ("lyapunov", "correction", "clf_active", "lyapunov_rose", "intervened", "region", "status")
_ARRAY_FIELDS = ("action", "nominal", "slack", "barrier", "cbf_active")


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
    """The filter's answer at one state. For a batch, every field is an array with one more, leading, dimension.

    Attributes:
        action: What to execute.
        nominal: What the policy asked for.
        slack: s* for each barrier.
        cbf_active: Whether each barrier binds.
        barrier: The user's own b for each barrier, at the state before the step.
        clf_active: Whether V's condition binds; False without a V.
        lyapunov: V at the state; 0 without a V.
        lyapunov_rose: Whether V is predicted to rise over the step, or without dt whether V̇ > 0.
        region: The paper's critical region of the QP; "other" when a limit or a second barrier binds.
        status: "ok", "adjusted", "stability_relaxed", "recovering" or "infeasible".
        intervened: Whether the action differs from the nominal one.
        correction: The norm of that difference.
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

    def as_dict(self) -> dict[str, Any]:
        """Return the fields by name."""
        return {name: getattr(self, name) for name in FIELDS}

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        return FilterResult, tuple(self.as_dict().values())


FIELDS = tuple(field.name for field in dataclasses.fields(FilterResult))


def batch_result(arrays: dict[str, NDArray[Any]]) -> FilterResult:
    """Return the result that has these arrays of a request."""
    result: Any = FilterResult(**arrays)
    result._fill, result._encoded = _name_codes, (result.region, result.status)
    del result.region, result.status
    return result


def _name_codes(result: FilterResult, codes: tuple[NDArray[np.uint8], NDArray[np.uint8]]) -> None:
    result.region, result.status = _REGION_NAMES[codes[0]], _STATUS_NAMES[codes[1]]


def single_results(request: Request) -> Callable[[], FilterResult]:
    """Move the results of a request for one state into one buffer. Return a function that takes a snapshot of it."""
    m, barriers, head = request.action.size, request.slack.size, -(-_SCALARS.size // 8)
    memory = bytearray(8 * (head + 2 * m + 3 * barriers))
    for names, offset in ((_SCALAR_FIELDS, 0), (_ARRAY_FIELDS, 8 * head)):
        for name in names:
            like = getattr(request, name)
            setattr(request, name, np.ndarray(like.shape, like.dtype, memory, offset))
            offset += like.nbytes
    *edges, flags = itertools.accumulate((head + m, m, barriers, barriers))
    nominal, slack, barrier = itertools.starmap(slice, itertools.pairwise([*edges, flags]))
    new, snapshot, action, status = object.__new__, memory.copy, request.action[0].copy, request.status.data

    def fill(r: FilterResult, encoded: bytearray) -> None:
        r.lyapunov, r.correction, r.clf_active, r.lyapunov_rose, r.intervened, region, _ = _SCALARS.unpack_from(encoded)
        reals = np.frombuffer(encoded)
        r.region, r.nominal, r.slack, r.barrier = REGIONS[region], reals[nominal], reals[slack], reals[barrier]
        r.cbf_active = np.frombuffer(encoded, np.bool_, barriers, 8 * flags)

    def read() -> FilterResult:
        result: Any = new(FilterResult)
        result._fill, result._encoded = fill, snapshot()
        result.action, result.status = action(), STATUSES[status[0]]
        return result

    return read
