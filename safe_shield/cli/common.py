"""Options and output that the commands share."""

import contextlib
import contextvars
import json
import math
import os
import re
import shlex
import sys
import tomllib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any, TextIO

import numpy as np
import typer
from rich.cells import cell_len
from rich.console import Console
from rich.table import Table
from rich.text import Text

from safe_shield.config.schema import LOOKAHEAD, Config, load_config
from safe_shield.errors import InputError
from safe_shield.filters import METHODS

ConfigArgument = Annotated[
    str, typer.Argument(metavar="CONFIG", help="A bundled config's name, such as pendulum, or a TOML file.")
]
JsonOption = Annotated[bool, typer.Option("--json", help="Print one JSON object on standard output, and nothing else.")]
SeedOption = Annotated[int, typer.Option(metavar="N", min=0, help="The random seed.")]
MethodOption = Annotated[
    str | None,
    typer.Option(
        metavar="NAME", help=f"For the kind qp: the filter, in place of the config's. One of {', '.join(METHODS)}."
    ),
]
MethodSettings = Annotated[
    list[str] | None,
    typer.Option(
        metavar="NAME=VALUE",
        help="A setting of that method, written as in TOML, such as epsilon=0.1. Repeat it for several.",
    ),
]

NEGATIVE_FINDING = 1
BAD_INPUT = 2
_LONGEST_WORD = 16  # In a narrow table a longer one, such as a path or a formula, may be broken. A number never is.
_json_stream: contextvars.ContextVar[TextIO | None] = contextvars.ContextVar("json_stream", default=None)


def program(context: typer.Context) -> str:
    """Return how a suggested command must begin, to know the same environments as this one."""
    modules = context.find_root().params.get("modules") or ()
    return shlex.join(["safe-shield", *(word for module in modules for word in ("--import", module))])


def config_argument(path: Path) -> str:
    """Return how a suggested command must name a config's file. A bare name could pass for a bundled one or a flag."""
    unmistakable = path.suffix == ".toml" and not str(path).startswith("-")
    return shlex.quote(str(path if unmistakable else path.absolute()))


def read_method_settings(texts: list[str] | None) -> dict[str, Any] | None:
    """Return the values of --method-option by name, or None if there are none."""
    settings = {}
    for text in texts or []:
        name, equals, value = text.partition("=")
        if not equals:
            raise InputError(f"--method-option: cannot read {text!r}. Write a name and a value, such as epsilon=0.01.")
        try:
            settings[name.strip()] = tomllib.loads(f"value = {value}")["value"]
        except tomllib.TOMLDecodeError:
            settings[name.strip()] = value  # A formula needs no quotes.
    return settings or None


def read_numbers(text: str, option: str, *, named: bool = False) -> Any:
    """Read one number, a list of them, or a table such as x=1,y=2."""
    words = re.sub(r"\s*=\s*", "=", text.strip(" []()").replace("−", "-")).replace(",", " ").split()
    try:
        if named or "=" in text:
            table = {name: float(value) for name, value in (word.split("=") for word in words)}
            if len(table) == len(words):
                return table
        else:
            return float(words[0]) if len(words) == 1 else [float(word) for word in words]
    except ValueError:
        pass
    form = "" if named else "a number for each state, such as -6,-2, or "
    raise InputError(f"{option}: cannot read {text!r}. Write {form}each name once with its value, such as x1=0.5.")


def plain(value: Any) -> Text:
    """Return `value` for the terminal, with no markup read from it and its control characters made visible."""
    text = f"{value:.4g}" if isinstance(value, float) else "-" if value is None else str(value)
    return Text("".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in text))


def say(message: str, *, error: bool = False) -> None:
    """Print a line on standard output, or with `error` on standard error."""
    _write(plain(message).plain + "\n", sys.stderr if error else sys.stdout)


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print a table of results, or a paragraph for each row if the terminal is too narrow for that."""
    console, cells = Console(), [list(map(plain, row)) for row in (header, *rows)]
    widths = _widths([[cell.plain for cell in column] for column in zip(*cells, strict=True)], console.width)
    say(title)
    if widths is None:
        for row in cells[1:]:
            for k, (name, cell) in enumerate(zip(header, row, strict=True)):
                text = f"{name}: {cell}" if name else str(cell)
                say("  " * (k > 0) + text.replace("\n", " "))
        return
    table = Table()
    for label, width in zip(cells[0], widths, strict=True):
        table.add_column(label, overflow="fold", width=width)
    for row in cells[1:]:
        table.add_row(*row)
    with console.capture() as captured:
        console.print(table)
    _write(captured.get(), sys.stdout)


def _widths(columns: list[list[str]], room: int) -> list[int] | None:
    """Return widths at which the columns fit and keep their words whole, or None if there are none."""
    room -= 3 * len(columns) + 1
    words = [max(map(cell_len, " ".join(column).split()), default=1) for column in columns]
    lines = [max(map(cell_len, "\n".join(column).split("\n"))) for column in columns]
    least = words if sum(words) <= room else [min(word, _LONGEST_WORD) for word in words]
    if sum(least) > room:
        return None
    widths = [max(min(line, room), 1) for line in lines]
    while sum(widths) > room:
        widths[max((k for k, width in enumerate(widths) if width > least[k]), key=widths.__getitem__)] -= 1
    return widths


@contextlib.contextmanager
def json_only() -> Iterator[None]:
    """Keep standard output for `print_json`. What a user's module, environment or policy prints goes to the other."""
    token = _json_stream.set(sys.stdout)
    try:
        with contextlib.redirect_stdout(sys.stderr):
            yield
    finally:
        _json_stream.reset(token)


def print_json(report: Mapping[str, Any]) -> None:
    """Print one object of strict JSON, in which a number that is not finite is null."""
    _write(json.dumps(_jsonable(report), allow_nan=False, default=str) + "\n", _json_stream.get() or sys.stdout)


def _write(text: str, stream: TextIO) -> None:
    """If the reader has gone, as `head` does, go on in silence: the files and the exit status still count."""
    try:
        stream.write(text)
        stream.flush()
    except BrokenPipeError:
        with open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), stream.fileno())


def _jsonable(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: _jsonable(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_jsonable(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def env_or_config(name: str) -> Config:
    """Return the config of that name, or for an environment's id one that has nothing else."""
    import gymnasium as gym

    if name in gym.registry or (re.fullmatch(r"[\w:./-]+-v\d+", name) and not Path(name).exists()):
        config = load_config({"shield": {"kind": LOOKAHEAD}, "env": {"id": name}})
        config._source = "ENV"
        return config
    return load_config(name)
