"""A shield as a JSON file. It holds numbers and formulas only, so reading one runs no code."""

import dataclasses
import hashlib
import json
import os
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pydantic

from safe_shield.core.files import write_saved
from safe_shield.core.limits import MAX_FILE_BYTES
from safe_shield.core.names import quoted
from safe_shield.errors import InputError
from safe_shield.filters.lookahead.evidence import Evidence, Origin
from safe_shield.filters.lookahead.learned import EllipsoidHome, LinearBackup
from safe_shield.filters.lookahead.shield import LookaheadShield
from safe_shield.filters.lookahead.simulators import MujocoSimulator, PythonSimulator, SimulatorFactory

FORMAT = "safe-shield look-ahead shield"
FORMAT_VERSION = 1
_HEADER = ("format", "format_version", "checksum")
_AGAIN = "Restore it from a copy, or learn the shield again. To change a shield, load it and use its `replace`."


class _Part(pydantic.BaseModel):
    model_config = pydantic.ConfigDict(extra="forbid", allow_inf_nan=False)


class _Linear(_Part):
    gains: list[list[float]]
    offset: list[float]


class _Ellipsoid(_Part):
    centre: list[float]
    axes: list[list[float]]


class _Stored(_Part):
    barriers: list[str]
    avoid_termination: bool
    horizon: int
    tries: int
    termination_cost: float
    noise: int | Literal["foresee"] | None
    own_simulator: bool
    origin: Origin | None
    evidence: Evidence | None
    backup: _Linear | float | list[float] | list[str]
    home: _Ellipsoid | list[str] | None


def to_json(shield: LookaheadShield) -> str:
    """Return the file's content."""
    parts = [("backup", shield.backup), ("home", shield.home), *(("a barrier", each) for each in shield.barriers)]
    for name, part in parts:
        if callable(part) or hasattr(part, "predict"):
            raise InputError(
                f"this shield cannot be saved, because {name} is code and a saved shield is only data. Write it as "
                "formulas, or build the shield in your program."
            )
    content = {name: _plain(getattr(shield, name, None)) for name in _Stored.model_fields}
    content["own_simulator"] = shield.simulator not in (None, MujocoSimulator, PythonSimulator)
    content = {"format": FORMAT, "format_version": FORMAT_VERSION, "checksum": _checksum(content)} | content
    return "{\n" + ",\n".join(f'  "{key}": {json.dumps(value)}' for key, value in content.items()) + "\n}\n"


def _plain(value: Any) -> Any:
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return {name: _plain(part) for name, part in vars(value).items()}
    return value.tolist() if isinstance(value, np.ndarray) else value


def _checksum(content: dict[str, Any]) -> str:
    """Digest the values, so that a change of layout or line endings does no harm."""
    values = json.loads(json.dumps(content), parse_int=float)
    return hashlib.sha256(json.dumps(values, sort_keys=True).encode()).hexdigest()


def save(shield: LookaheadShield, path: str | os.PathLike[str], overwrite: bool) -> Path:
    """Write the shield, whole or not at all."""
    return write_saved(path, to_json(shield), overwrite)


def load(path: str | os.PathLike[str], simulator: SimulatorFactory | None) -> LookaheadShield:
    """Read a shield, or say what is wrong with the file."""
    path = Path(path).expanduser()
    try:
        with path.open("rb") as file:
            data = file.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}. Check the path.") from None
    try:
        return from_bytes(data, simulator)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def from_bytes(data: bytes, simulator: SimulatorFactory | None) -> LookaheadShield:
    """Return the shield of a file's content."""
    if len(data) > MAX_FILE_BYTES:
        raise InputError(f"it is over {MAX_FILE_BYTES // 2**20} MB, which no saved shield is. Check the path.")
    try:
        content = json.loads(data)
    except (ValueError, RecursionError) as error:
        raise InputError(f"it is damaged, or is not a saved shield: it is not JSON ({error}). {_AGAIN}") from None
    if not isinstance(content, dict) or content.get("format") != FORMAT:
        raise InputError("it is not a saved LookaheadShield. Give a file that `save` or `safe-shield learn` wrote.")
    _, version, checksum = (content.pop(key, None) for key in _HEADER)
    if version != FORMAT_VERSION:
        raise InputError(
            f"its format_version is {quoted(version)}, and this safe-shield reads {FORMAT_VERSION}. Upgrade "
            "safe-shield, or learn the shield again."
        )
    if checksum != _checksum(content):
        raise InputError(f"it is damaged or has been edited: its checksum does not match. {_AGAIN}")
    try:
        fields = dict(_Stored.model_validate(content))
    except pydantic.ValidationError as error:
        problem = error.errors()[0]
        raise InputError(f"it is damaged at {problem['loc'][0]}: {problem['msg']}. {_AGAIN}") from None
    if fields.pop("own_simulator") and simulator is None:
        raise InputError("it was made with a simulator of its own, which is code. Pass it again, as simulator=.")
    for name, stored, kind in (("backup", _Linear, LinearBackup), ("home", _Ellipsoid, EllipsoidHome)):
        if isinstance(fields[name], stored):
            fields[name] = kind(**dict(fields[name]))
    return LookaheadShield(**fields, simulator=simulator)
