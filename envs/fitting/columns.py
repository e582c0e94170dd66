"""Read the columns of a CSV file, as loggers and spreadsheets write them."""

import collections
import csv
import datetime
import io
import itertools
from pathlib import Path
from typing import Any

import numpy as np

from safe_shield.envs.checking.steps import Array
from safe_shield.errors import InputError


def read_columns(path: Path) -> dict[str, list[str]]:
    """Return the cells by column. Titles above the header are skipped, and so is a last row that is cut off."""
    try:
        data = path.read_bytes()
        text = data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig", "replace")
        last = "".join(text.split("\n")[-4:])
        delimiter = "\t" if "\t" in last else ";" if ";" in last else ","  # Beside the first two, a comma is decimal.
        reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter)
        rows = [(reader.line_num, cells) for row in reader if any(cells := [cell.strip() for cell in row])]
    except OSError as error:
        raise InputError(f"cannot read it: {error.strerror}.") from None
    except csv.Error as error:
        raise InputError(f"it is not a CSV file: {error}.") from None
    width = max(collections.Counter(len(cells) for _, cells in rows[::-1]).most_common(1), default=(0,))[0]
    above = list(itertools.takewhile(lambda row: sum(map(_is_number, row[1])) < max(len(row[1]) / 2, 1), rows))
    above = above if len(above) < len(rows) else rows[:1]
    if not (headers := [cells for _, cells in above if len(cells) >= width - 1 and any(cells[1:])]):
        raise InputError("it is not a CSV file with a row of names above its numbers.")
    header, body = [headers[-1][0].lstrip("# "), *headers[-1][1:]], rows[len(above) :]
    body = body[:-1] if len(body) > 1 and len(body[-1][1]) < len(body[0][1]) else body
    for line, cells in body:
        if len(cells) < len(header) - (not header[-1]) or any(cells[len(header) :]):
            raise InputError(
                f"line {line} has {len(cells)} cells, and the header has {len(header)}. Mend or delete it."
            )
    if twice := [name for name, count in collections.Counter(filter(None, header)).items() if count > 1]:
        raise InputError(f"two of its columns have the same name, {twice[0]!r}. Rename one.")
    return {name: [cells[i].replace(",", ".") or "nan" for _, cells in body] for i, name in enumerate(header) if name}


def _is_number(cell: str) -> bool:
    try:
        float(cell.replace(",", "."))
    except ValueError:
        return False
    return True


def seconds(column: Any) -> Array:
    """Return a column of numbers or of ISO timestamps in seconds, or nothing if it is neither."""
    try:
        if np.asarray(column).dtype.kind in "mM":
            return np.asarray((np.asarray(column) - np.asarray(column)[0]) / np.timedelta64(1, "s"))
        if all(isinstance(cell, str) and not _is_number(cell) for cell in column):
            stamps = [datetime.datetime.fromisoformat(cell) for cell in column]
            return np.array([(stamp - stamps[0]).total_seconds() for stamp in stamps])
        return np.asarray(column, np.float64).ravel()
    except (TypeError, ValueError):
        return np.empty(0)
