"""Turn the numbers that users pass into float64, or say what is wrong with them."""

import math
import numbers
import sys
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from safe_shield.core.names import canonical, folded, listed, quoted, suggestion
from safe_shield.errors import InputError


def as_floats(value: Any, name: str) -> NDArray[np.float64]:
    """Return `value` as a contiguous float64 array, which may be the caller's own."""
    try:
        array = np.asarray(value)
    except (TypeError, ValueError):
        array = np.asarray(None)
    if array.dtype.kind not in "fiu":
        raise InputError(f"{name} must be an array of real numbers, not {quoted(value)}.")
    return np.asarray(array, dtype=np.float64, order="C")


def as_points(value: Any, size: int, name: str) -> NDArray[np.float64]:
    """Return one point of `size` numbers, or a batch of them."""
    array = as_floats(value, name)
    if array.ndim not in (1, 2) or array.shape[-1] != size:
        raise InputError(f"{name} has shape {array.shape}, but it must be ({size},), or (N, {size}) for a batch.")
    return array


def by_name(table: Mapping[Any, Any], names: Sequence[str], where: str) -> dict[str, Any]:
    """Return `table` with its keys spelt as in `names`. Letter case counts, since m and M may both be names."""
    spellings = {canonical(name): name for name in names}
    result = {}
    for key, value in table.items():
        if (name := spellings.get(canonical(str(key)))) is None:
            raise InputError(f"{where}: unknown name {quoted(key)}.{suggestion(str(key), names)} Use {listed(names)}.")
        if name in result:
            raise InputError(f"{where}: {name!r} is given twice. Keep one.")
        result[name] = value
    return result


def per_name(value: Any, names: Sequence[str], where: str, default: float) -> NDArray[np.float64]:
    """Return a read-only number for each name, from one number for all, a list in order, or a table by name."""
    if isinstance(value, Mapping):
        given = by_name(value, names, where)
        value = [given.get(name, default) for name in names]
    if isinstance(value, list | tuple) and any(isinstance(item, bool | np.bool_) for item in value):
        raise InputError(f"{where}: {quoted(value)} holds a truth value. Give numbers.")
    array = as_floats(default if value is None else value, f"{where}: it")
    if array.shape not in ((), (len(names),)):
        hint = " Write decimals with a point: [0.5], not [0,5]." if len(names) < array.size <= 2 * len(names) else ""
        raise InputError(f"{where}: give one number, or one for each of {listed(names)}; got {quoted(value)}.{hint}")
    if np.isnan(array).any():
        raise InputError(f"{where}: {quoted(array.tolist())} holds a NaN. Give numbers.")
    array = np.broadcast_to(array, len(names)).copy()
    array.flags.writeable = False
    return array


def require_positive(value: Any, where: str, *, or_zero: bool = False) -> float:
    """Return `value`, which must be a finite number above zero."""
    real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (real and value <= sys.float_info.max and (value > 0 or (or_zero and value == 0))):
        raise InputError(f"{where} must be a finite number {'≥' if or_zero else '>'} 0, not {quoted(value)}.")
    return float(value)


def require_whole(value: Any, where: str, least: int, most: float = math.inf) -> int:
    """Return `value`, which must be a whole number in a range."""
    if not isinstance(value, numbers.Integral) or isinstance(value, bool) or not least <= int(value) <= most:
        span = f"from {least} to {most:,}" if most < math.inf else f"≥ {least}"
        raise InputError(f"{where} must be a whole number {span}, not {quoted(value)}.")
    return int(value)


def require_bool(value: Any, where: str) -> bool:
    """Return `value` if it is a truth value. The text "false" would otherwise count as true, and None as false."""
    if not (isinstance(value, int | np.bool_) and value in (0, 1)):
        raise InputError(f"{where} must be True or False, not {value!r}.")
    return bool(value)


def require_choice(value: Any, choices: Sequence[str], where: str) -> str:
    """Return the one of `choices` that `value` names, in any letter case."""
    word = value if isinstance(value, str) else ""
    for option in choices:
        if folded(option) == folded(word):
            return option
    hint = suggestion(word, choices)
    raise InputError(f"{where}: unknown choice {quoted(value)}.{hint} Use one of {', '.join(choices)}.")


def probe_points(size: int) -> NDArray[np.float64]:
    """Return fixed, generic points at several scales, on which to test whether a function vanishes identically."""
    points = np.random.default_rng(0).normal(size=(48, size)) * np.repeat([0.1, 1.0, 10.0], 16)[:, None]
    points[::2] = np.abs(points[::2])  # Some models are defined for positive states only.
    return points


def whole_turns(values: NDArray[np.float64], angles: NDArray[np.bool_]) -> NDArray[np.float64]:
    """Return the multiple of 2π that is nearest to each value in the columns `angles`, and 0 in the others."""
    return np.where(angles & np.isfinite(values), math.tau * np.rint(values / math.tau), 0.0)
