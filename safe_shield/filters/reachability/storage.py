"""A safe set as an .npz file: `header.json` describes it, and `values.npy` holds the grid. Reading one runs no code."""

import dataclasses
import io
import json
import math
import os
import zipfile
import zlib
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO

import numpy as np
import pydantic
import sympy

from safe_shield.core.files import write_saved
from safe_shield.core.limits import MAX_FILE_BYTES
from safe_shield.core.names import quoted
from safe_shield.errors import InputError
from safe_shield.filters.qp.kernel.records import MAX_PIECES
from safe_shield.filters.reachability.findings import Findings
from safe_shield.filters.reachability.grid import read_grid
from safe_shield.filters.reachability.problem import Task, read_inputs, refuse_sensor_error
from safe_shield.filters.reachability.solver import MOST_SUBSTEPS, Values
from safe_shield.model import ControlAffineSystem, System

if TYPE_CHECKING:
    from safe_shield.filters.reachability.shield import ReachabilityShield

FORMAT = "safe-shield safe set"
FORMAT_VERSION = 1
_HEADER, _VALUES = "header.json", "values.npy"
_AGAIN = "Restore it from a copy, or solve it anew."
_PROBES = 16
Loaded = tuple[Task, Values, Findings]


class MisfitError(InputError):
    """A sound file holds the set of another system, or of other limits."""


class _Header(pydantic.BaseModel):
    """`rates` and `limits` are the dynamics and the barriers at `probes`. They tell whether a model is the same one."""

    model_config = pydantic.ConfigDict(extra="forbid", allow_inf_nan=False)

    states: list[str]
    inputs: list[str]
    dynamics: list[str] | None
    affine: bool
    input_low: list[float | None]
    input_high: list[float | None]
    integrator: str
    disturbance: list[float]
    angles: list[str] = []
    barriers: list[str]
    dt: pydantic.PositiveFloat
    low: list[float]
    high: list[float]
    points: list[int]
    periodic: list[str]
    outside: str
    tried: list[list[float]]
    discrete: bool
    scales: list[pydantic.PositiveFloat]
    substeps: int = pydantic.Field(ge=1, le=MOST_SUBSTEPS)
    repeats: int = pydantic.Field(1, ge=1, le=MAX_PIECES)
    probes: list[list[float]]
    rates: list[list[float | None]]
    limits: list[list[float | None]]
    findings: Findings


def _text(expression: sympy.Expr) -> str:
    return sympy.sstr(expression, order="none")


def _listed(numbers: Any) -> Any:
    """Return an array as lists, with None for what JSON has no number for."""
    return np.where(np.isfinite(numbers), numbers, np.array(None)).tolist()


def _facts(task: Task, probes: Any) -> dict[str, Any]:
    """Return all that decides the set."""
    system, grid = task.system, task.grid
    return {
        "states": list(system.states),
        "inputs": list(system.inputs),
        "input_low": _listed(system.input_low),
        "input_high": _listed(system.input_high),
        "integrator": system.integrator,
        "disturbance": system.disturbance.tolist(),
        "angles": list(system.angles),
        "dt": task.dt,
        "repeats": task.repeats,
        **{name: list(getattr(grid, name)) for name in ("low", "high", "points", "periodic")},
        "outside": grid.outside,
        "tried": task.inputs.tolist(),
        "discrete": task.discrete,
        "rates": _listed(system.rate(probes, np.resize(task.inputs, (len(probes), len(system.inputs))))),
        "limits": _listed(task.barrier_values(probes)),
    }


def _first_difference(ours: dict[str, Any], theirs: dict[str, Any]) -> str | None:
    for name, value in ours.items():
        if name not in ("rates", "limits"):
            if value != theirs[name]:
                return {"tried": "inputs to try", "discrete": "actions", "repeats": "substeps"}.get(name, name)
            continue
        here, there = np.array(value, float), np.array(theirs[name], float)
        size = np.nanmax(np.abs(here), initial=0)
        if here.shape != there.shape or not np.allclose(here, there, rtol=1e-9, atol=1e-12 * size, equal_nan=True):
            return "dynamics" if name == "rates" else "barriers"
    return None


def to_bytes(shield: "ReachabilityShield") -> bytes:
    """Return the file's content."""
    task, system, probes = shield.problem.task, shield.system, shield.grid.sample(_PROBES)
    header = {"format": FORMAT, "format_version": FORMAT_VERSION} | _facts(task, probes)
    header |= {
        "dynamics": list(map(_text, system.dynamics.rates)) if system.is_symbolic else None,
        "affine": isinstance(system, ControlAffineSystem),
        "barriers": list(map(_text, task.barriers)),
        "scales": task.scales,
        "substeps": task.substeps,
        "probes": probes.tolist(),
        "findings": dataclasses.asdict(shield.findings),
    }
    content, values = io.BytesIO(), io.BytesIO()
    np.save(values, (shield.problem.layers if len(shield.problem.layers) > 1 else shield.problem.values).astype("<f4"))
    with zipfile.ZipFile(content, "w") as archive:
        for name, data in ((_HEADER, json.dumps(header).encode()), (_VALUES, values.getvalue())):
            archive.writestr(zipfile.ZipInfo(name), data, zipfile.ZIP_DEFLATED, compresslevel=1)
    return content.getvalue()


def save(shield: "ReachabilityShield", path: str | os.PathLike[str], overwrite: bool) -> Path:
    """Write the shield, whole or not at all."""
    return write_saved(path, to_bytes(shield), overwrite)


def load(path: str | os.PathLike[str], system: System | None, wanted: Task | None = None) -> Loaded:
    """Read a set, which must be that of `wanted` if there is one; or say what is wrong with the file."""
    path = Path(path).expanduser()
    try:
        with path.open("rb") as file:
            return read(file, system, wanted)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}. Check the path.") from None
    except InputError as error:
        raise type(error)(f"{path}: {error}") from None


def read(file: BinaryIO, system: System | None, wanted: Task | None = None) -> Loaded:
    """Return the parts of a shield from an open file."""
    try:
        with zipfile.ZipFile(file) as archive:
            header = _read_header(archive)
            task = _read_task(header, system, wanted)
            with archive.open(_VALUES) as member:
                np.lib.format.read_magic(member)
                shape, *layout = np.lib.format.read_array_header_1_0(member)
                if shape not in (task.grid.shape, (2, *task.grid.shape)) or layout != [False, np.dtype("<f4")]:
                    raise ValueError("its values do not fit its grid")
                data = member.read(4 * math.prod(shape) + 1)  # To the end, where the checksum is compared.
        values = np.frombuffer(data, "<f4").astype(np.float32).reshape(shape)
    except InputError:
        raise
    except (zipfile.BadZipFile, zlib.error, KeyError, ValueError, EOFError, RuntimeError) as error:
        cause = error.errors()[0]["loc"][0] if isinstance(error, pydantic.ValidationError) else error
        raise InputError(f"it is damaged, or is not a saved safe set ({cause}). {_AGAIN}") from None
    if not (np.isfinite(values).all() and header.findings.buffer > 0):
        raise InputError(f"it is damaged: its values are not all numbers. {_AGAIN}")
    return task, values, header.findings


def _read_header(archive: zipfile.ZipFile) -> _Header:
    with archive.open(_HEADER) as member:
        content = json.loads(member.read(MAX_FILE_BYTES))
    if not isinstance(content, dict) or content.pop("format", None) != FORMAT:
        raise InputError("it is not a saved safe set. Give a file that `save` or `safe-shield design` wrote.")
    if (version := content.pop("format_version", None)) != FORMAT_VERSION:
        raise InputError(
            f"its format_version is {quoted(version)}, and this safe-shield reads {FORMAT_VERSION}. Upgrade "
            "safe-shield, or solve it anew."
        )
    return _Header.model_validate(content)


def _read_task(header: _Header, system: System | None, wanted: Task | None) -> Task:
    if system is None:
        if header.dynamics is None:
            raise InputError("its model was Python functions, which a file does not hold. Pass it again, as system=.")
        system = (ControlAffineSystem if header.affine else System)(
            header.states,
            header.inputs,
            header.dynamics,
            input_low=[-math.inf if limit is None else limit for limit in header.input_low],
            input_high=[math.inf if limit is None else limit for limit in header.input_high],
            integrator=header.integrator,
            disturbance=header.disturbance,
            angles=header.angles,
        )
    if not isinstance(system, System):
        raise InputError(f"system must be a System, not {quoted(system)}.")
    refuse_sensor_error(system)
    changed = next(
        (name for name in ("states", "inputs") if list(getattr(system, name)) != getattr(header, name)), None
    )
    if changed is None and wanted is not None:
        changed = _first_difference(_facts(wanted, np.array(header.probes)), dict(header))
    if changed is None:
        barriers = tuple(system.parse_list(header.barriers, "barriers"))
        grid = read_grid(system, header.low, header.high, header.points, header.periodic, header.outside)
        if len(header.scales) != len(barriers):
            raise ValueError("scales")
        inputs = read_inputs(system.replace(input_low=None, input_high=None), header.tried, None)
        scales = tuple(header.scales)
        task = Task(system, barriers, header.dt, grid, inputs, header.discrete, scales, header.substeps, header.repeats)
        if (changed := _first_difference(_facts(task, np.array(header.probes)), dict(header))) is None:
            return task
    raise MisfitError(f"it was computed for other {changed}.")
