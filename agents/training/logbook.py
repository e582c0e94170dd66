"""A training's log on disk: progress.csv, and the same figures for TensorBoard."""

import os
from collections.abc import Mapping
from pathlib import Path

from safe_shield.core.files import write_atomic, write_new
from safe_shield.errors import InputError, MissingExtraError

try:
    from tensorboard.compat.proto.event_pb2 import Event, SessionLog
    from tensorboard.compat.proto.summary_pb2 import Summary
    from torch.utils.tensorboard import FileWriter
except ImportError as error:
    raise MissingExtraError("Logging a training", "train") from error

FORMAT_VERSION = 1
TABLE = "progress.csv"


class Logbook:
    """Appends to the log in `folder`, for a training that stands at `step`."""

    def __init__(self, folder: Path, step: int) -> None:
        self._table = folder / TABLE
        if self._table.exists() and any(logged > step for logged in _steps(self._table)):
            raise InputError(
                f"{self._table} is the log of another training, and is never overwritten. Use a new folder."
            )
        try:
            self._events = FileWriter(str(folder))
        except OSError as error:
            raise InputError(f"cannot write {folder}: {error.strerror}. Choose a writable folder.") from error
        # TensorBoard then hides what a killed process logged after its last checkpoint.
        self._events.add_event(Event(file_version="brain.Event:2"), step + 1)
        self._events.add_event(Event(session_log=SessionLog(status=SessionLog.START)), step + 1)

    def write(self, step: int, row: Mapping[str, float | None], extras: Mapping[str, float]) -> None:
        """Add a row. `extras` go to TensorBoard only, since they come and go."""
        if not self._table.exists():
            write_new(self._table, ",".join(["step", *row, "format_version"]) + "\n")
        with self._table.open("r+", encoding="ascii", newline="") as file:
            names = file.readline().split(",")[1:-1]  # An earlier release's log goes on with its own columns.
            cells = ["" if (value := row.get(name)) is None else f"{value:.10g}" for name in names]
            file.seek(0, os.SEEK_END)
            file.write(",".join([str(step), *cells, str(FORMAT_VERSION)]) + "\n")
        figures = {f"shield/{name}": value for name, value in row.items() if value is not None} | dict(extras)
        values = [{"tag": name, "simple_value": value} for name, value in figures.items()]
        self._events.add_summary(Summary(value=values), step)  # One event a row: each wakes the writer's thread.

    def flush(self) -> None:
        """Put all that was written on disk."""
        self._events.flush()
        if self._table.exists():
            with self._table.open("ab") as file:
                os.fsync(file.fileno())

    def close(self) -> None:
        """Finish writing."""
        self._events.close()


def _steps(table: Path) -> list[int]:
    try:
        return [int(line.partition(",")[0]) for line in table.read_text("ascii").splitlines()[1:]]
    except (OSError, ValueError):
        raise InputError(f"{table} is not a training log, and is never overwritten. Move it away.") from None


def rewind(folder: Path, step: int) -> None:
    """Drop the rows after `step`, which a resumed run takes again, and a row that a kill cut short."""
    table = folder / TABLE
    if table.exists():
        header, *rows = table.read_bytes().splitlines(keepends=True) or [b""]
        starts = [row.partition(b",")[0] for row in rows]
        kept = [
            row
            for row, start in zip(rows, starts, strict=True)
            if row.endswith(b"\n") and start.isdigit() and int(start) <= step
        ]
        write_atomic(table, b"".join([header, *kept]))
