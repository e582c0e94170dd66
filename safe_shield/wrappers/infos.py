"""Gymnasium's batched infos: each key holds one row an environment, and `_key` says which rows are filled."""

import functools
from typing import Any

import numpy as np
from numpy.typing import NDArray

Mask = NDArray[np.bool_]


def put(infos: dict[str, Any], fields: dict[str, Any], rows: Mask) -> None:
    """Write the `rows` of each field into `infos`, and keep the other rows. The fields' arrays are not shared."""
    count = np.count_nonzero(rows)
    if count == len(rows):
        infos.update(_filled(fields, rows.copy()))
    elif count:
        _put(infos, fields, rows.copy())


def hand_over(infos: dict[str, Any], key: str, fields: dict[str, Any], rows: Mask) -> None:
    """`put` a flat table under `key`, for all rows and without copying its arrays."""
    rows = rows.copy()
    fields.update(dict.fromkeys(_flags(*fields), rows))
    infos[key], infos[f"_{key}"] = fields, rows


def _filled(fields: dict[str, Any], rows: Mask) -> dict[str, Any]:
    infos = {key: _filled(values, rows) if type(values) is dict else values.copy() for key, values in fields.items()}
    infos.update(dict.fromkeys(_flags(*fields), rows))
    return infos


@functools.lru_cache(maxsize=64)
def _flags(*keys: str) -> dict[str, None]:
    return dict.fromkeys(f"_{key}" for key in keys)


def _put(infos: dict[str, Any], fields: dict[str, Any], rows: Mask) -> None:
    for key, values in fields.items():
        flag, known = f"_{key}", key in infos
        if type(values) is dict:
            infos[key] = nested = dict(infos[key]) if known else {}
            _put(nested, values, rows)
        else:
            others: Any = infos[key] if known else None if values.dtype == object else values.dtype.type(0)
            infos[key] = np.where(rows.reshape(-1, *[1] * (values.ndim - 1)), values, others).view(type(values))
        infos[flag] = infos.get(flag, True) | rows if known else rows


def merge(infos: dict[str, Any], later: dict[str, Any], rows: Mask) -> None:
    """Write the `rows` that the batched infos `later` have filled into `infos`."""
    for key, values in later.items():
        if not (isinstance(key, str) and key.startswith("_") and key[1:] in later):
            filled = rows & later.get(f"_{key}", True)
            if isinstance(values, dict):
                infos[key] = nested = dict(infos.get(key, {}))
                merge(nested, values, filled)
                infos[f"_{key}"] = infos.get(f"_{key}", False) | filled
            elif np.shape(values)[:1] == rows.shape:
                put(infos, {key: np.asarray(values)}, filled)
            else:
                infos[key] = values


def without_cost(infos: dict[str, Any], rows: Mask) -> Mask:
    """Return those of `rows` for which the environment reports no cost of its own."""
    return rows > infos.get("_cost", True) if "cost" in infos else rows


def entries_of(values: Any, rows: NDArray[np.intp]) -> list[Any]:
    """Return each of many environments' own copy of a field or table of fields, a column at a time."""
    if type(values) is dict:
        columns = {key: entries_of(nested, rows) for key, nested in values.items() if key[0] != "_"}
        return [dict(zip(columns, entry, strict=True)) for entry in zip(*columns.values(), strict=True)]
    return list(values[rows]) if values.ndim > 1 else values[rows].tolist()
