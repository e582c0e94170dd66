"""The runs of a sweep: every combination of its settings, for every seed, each with a folder name of its own."""

import hashlib
import itertools
import math
import os
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from safe_shield.agents.training.settings import checked_overrides, resolve
from safe_shield.config.schema import Config, load_config
from safe_shield.config.tables import plain
from safe_shield.core.names import folded, quoted, suggestion
from safe_shield.errors import InputError

MAX_RUNS = 10_000
_MAX_NAME = 100
_TABLES = ("system", "shield", "env", "wrapper")


class Point(NamedTuple):
    """One run: its folder's name, the values that vary, and its resolved config."""

    name: str
    varied: dict[str, Any]
    config: Config


def expand(config: Config, grid: Mapping[str, Any], seeds: Any, settings: Mapping[str, Any]) -> list[Point]:
    """Return the runs, having checked the settings of each."""
    fixed = checked_overrides(settings)
    axes: dict[str, list[Any]] = {}
    for key, values in [*grid.items(), ("seed", seeds)]:
        name = _axis_name(key)
        if name in axes or name in fixed:
            fix = "Give it only as seeds." if name == "seed" else "Either vary it or fix it, once."
            raise InputError(f"sweep: {name} is given twice. {fix}")
        axes[name] = _axis_values(name, values)
    if (count := math.prod(map(len, axes.values()))) > MAX_RUNS:
        raise InputError(f"sweep: that is {count:,} runs, and the limit is {MAX_RUNS:,}. Vary less at once.")
    points = []
    for values in itertools.product(*axes.values()):
        varied = dict(zip(axes, values, strict=True))
        changed = _changed(config, {key: value for key, value in varied.items() if "." in key})
        own = {key: value for key, value in varied.items() if "." not in key}
        points.append(Point(_folder_name(varied), varied, resolve(changed, fixed | own)))
    return points


def _axis_name(key: Any) -> str:
    """Return a key of [train] bare, and any other with its table in front."""
    table, dot, rest = str(key).strip().partition(".")
    if not dot:
        return folded(table)
    if folded(table) == "train" or (folded(table), folded(rest)) == ("wrapper", "correction_penalty"):
        return _axis_name(rest)
    if folded(table) not in _TABLES:
        raise InputError(
            f"sweep: cannot vary {quoted(key)}. Name a setting, such as gamma, or a key of {', '.join(_TABLES)}, such "
            "as shield.p."
        )
    name, dot, inner = rest.partition(".")
    return f"{folded(table)}.{folded(name)}{dot}{inner}"


def _axis_values(name: str, values: Any) -> list[Any]:
    if isinstance(values, str | Mapping) or not isinstance(values, Iterable):
        raise InputError(f"sweep: {name}: give a list of values, not {quoted(values)}.")
    listed = plain(list(itertools.islice(values, MAX_RUNS + 1)), name)
    if not listed or any(value is None for value in listed):
        raise InputError(f"sweep: {name}: a value is missing. Give at least one, and no None.")
    if "." not in name:
        listed = [checked_overrides({name: value})[name] for value in listed]
    return list({repr(value): value for value in listed}.values())


def _changed(config: Config, values: Mapping[str, Any]) -> Config:
    if not values:
        return config
    data = config.arguments()
    for key, value in values.items():
        *tables, last = key.split(".")
        place = data
        for table in tables:
            place = place.setdefault(table, {})
            if not isinstance(place, dict):
                raise InputError(f"sweep: cannot vary {quoted(key)}: {table} is not a table. Vary it whole.")
        if tables == ["system", "parameters"] and last not in place:
            raise InputError(f"sweep: {config.source} has no parameter {quoted(last)}.{suggestion(last, place)}")
        place[last] = value
    if "shield.horizon" in values:  # Or the one for training would replace each of them.
        train = data.get("train", {})
        for settings in (train, *(each for each in train.values() if isinstance(each, dict))):
            settings.pop("horizon", None)
    if isinstance(name := values.get("shield.file"), str):  # It lies beside the config, and replaces the one read.
        data["shield"]["file"] = str((config.path.parent if config.path else Path()) / os.path.expanduser(name))
        data["shield"].pop("stored", None)
    return load_config(data)


def _folder_name(varied: Mapping[str, Any]) -> str:
    """Return a name that any file system takes, and that other values don't have, even where case is ignored."""
    text = ",".join(f"{key}={str(v).lower() if isinstance(v, bool) else v}" for key, v in sorted(varied.items()))
    safe = re.sub(r"[^a-z0-9_.,=+-]+", "_", text.lower())
    if safe == text and len(text) <= _MAX_NAME:
        return text
    return f"{safe[:_MAX_NAME]}-{hashlib.sha256(text.encode()).hexdigest()[:8]}"
