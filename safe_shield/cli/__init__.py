"""The command line: one thin module for each command."""

import contextlib
import importlib
import io
import os
import re
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any

import typer

from safe_shield import __version__
from safe_shield.cli.common import BAD_INPUT, NEGATIVE_FINDING, json_only, say
from safe_shield.core.names import described
from safe_shield.errors import InputError, MissingExtraError, ShieldError

COMMANDS = ("init", "fit", "learn", "check", "evaluate", "train", "sweep", "verify", "design", "analyze", "reproduce")


def _import_all(names: list[str] | None) -> list[str]:
    """Import modules, or the files that hold them, and return the modules' names."""
    modules = list(map(_module_name, names or []))
    for name, module in zip(names or [], modules, strict=True):
        try:
            importlib.import_module(module)
        except Exception as error:
            absent = isinstance(error, ModuleNotFoundError) and f"{module}.".startswith(f"{error.name}.")
            if absent or not module or module.startswith("."):
                raise InputError(f"--import {name}: not found. Give a module, as in envs.boat, or its file.") from error
            raise InputError(f"--import {name}: {described(error)}") from error
    return modules


def _module_name(name: str) -> str:
    """Return the name by which a module or a file is imported, having put its folder on the search path."""
    folder, path = Path.cwd(), Path(os.path.abspath(os.path.expanduser(name)))
    if path.suffix == ".py" and path.is_file():
        folder = folder if path.is_relative_to(folder) else path.parent
        name = ".".join(path.relative_to(folder).with_suffix("").parts)
    if str(folder) not in sys.path:
        sys.path.append(str(folder))
    return name


def _show_version(asked: bool) -> None:
    if asked:
        say(f"safe-shield {__version__}")
        raise typer.Exit


def _root(
    modules: Annotated[
        list[str] | None,
        typer.Option(
            "--import",
            metavar="MODULE",
            callback=_import_all,
            help="Import a module or a .py file first, such as one that registers an environment. It may stand "
            "before or after the command. Modules are also found in the current folder. No config or run "
            "holds it, so give it in each command.",
        ),
    ] = None,
    _version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version and exit.")
    ] = False,
) -> None:
    """Keep reinforcement-learning agents safe, with a shield between the policy and the environment.

    A config describes the environment and one of three kinds of shield: qp, from formulas and barriers; reachability,
    from formulas and plain limits; or lookahead, from a simulator alone. Write one with init, fit or learn. Then check
    it, evaluate it and train under it. To try a bundled config:

    \b
        safe-shield evaluate linear --policy adversarial --compare

    No command overwrites your files. The exit status is 0 if all is well, 1 for a negative finding such as a violation
    under the shield, 2 for bad input or a missing extra, and 130 after Ctrl-C.
    """


def build_app() -> typer.Typer:
    """Return the application with every command."""
    app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
    app.callback(context_settings={"help_option_names": ["--help", "-h"]})(_root)
    for name in COMMANDS:
        command = importlib.import_module(f"{__name__}.{name}").command
        app.command(name, short_help=re.split(r"(?<=\.)\s", command.__doc__ or "")[0])(command)
    return app


def _imports_first(arguments: Sequence[str]) -> list[str]:
    """Move each --import before the command, so that it may stand anywhere."""
    first, rest, words = list[str](), list[str](), iter(arguments)
    for word in words:
        if word == "--":
            rest += [word, *words]
        elif word == "--import":
            if (module := next(words, "-")).startswith("-"):
                raise InputError("--import needs a module, as in --import envs.boat.")
            first += [word, module]
        else:
            (first if word.startswith("--import=") else rest).append(word)
    return first + rest


def main(arguments: Sequence[str] | None = None) -> None:
    """Run a command, and exit with 0 if all is well, 1 on a negative finding, or 2 on bad input."""
    arguments = sys.argv[1:] if arguments is None else arguments
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # A legacy code page lacks some of our symbols.
    with warnings.catch_warnings(), json_only() if "--json" in arguments else contextlib.nullcontext():
        warnings.showwarning = _show_warning
        try:
            build_app()(args=_imports_first(arguments), prog_name="safe-shield")
        except ShieldError as error:
            say(f"error: {error}", error=True)
            sys.exit(BAD_INPUT if isinstance(error, InputError | MissingExtraError) else NEGATIVE_FINDING)


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    say(f"warning: {message}", error=True)
