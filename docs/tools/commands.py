"""Write the reference part of docs/commands.md from the command line's own help. `make docs` runs it."""

import inspect
import re
from pathlib import Path
from typing import Any

import typer

from safe_shield.cli import build_app

PAGE = Path(__file__).parents[1] / "commands.md"
MARK = "<!-- docs/tools/commands.py writes everything below from the source. -->\n"


def plain(text: str) -> str:
    """Keep Markdown from reading a help text as markup."""
    return re.sub(r"[*|\[\]]", r"\\\g<0>", text).replace("<", "&lt;")


def is_option(parameter: Any) -> bool:
    return parameter.opts[0].startswith("-")


def spelling(parameter: Any) -> str:
    """Return how a parameter is typed."""
    if not is_option(parameter):
        return f"`{parameter.metavar or parameter.name.upper()}`"
    return ", ".join(f"`{flag}`" for flag in parameter.opts + parameter.secondary_opts)


def meaning(parameter: Any) -> str:
    """Return a parameter's help, with its default where it has one."""
    text, default = plain(parameter.help or ""), parameter.default
    if isinstance(default, bool):
        default = "on" if default else None
    return text if default is None else f"{text} Default: {plain(str(default))}.".strip()


def table(command: Any) -> str:
    rows = [f"| {spelling(parameter)} | {meaning(parameter)} |" for parameter in command.params]
    return "\n".join(["| Option | Meaning |", "|---|---|", *rows])


def section(name: str, command: Any) -> str:
    arguments = [(spelling(each).strip("`"), each.required) for each in command.params if not is_option(each)]
    usage = " ".join(["safe-shield", name, *(word if required else f"[{word}]" for word, required in arguments)])
    return (
        f"## {name}\n\n```text\n{usage} [OPTIONS]\n```\n\n{plain(inspect.cleandoc(command.help))}\n\n{table(command)}"
    )


def page() -> str:
    """Return the page as it should be: its introduction, and then every command."""
    group: Any = typer.main.get_command(build_app())
    introduction = PAGE.read_text(encoding="utf-8").partition(MARK)[0]
    sections = [section(name, command) for name, command in group.commands.items()]
    return "\n\n".join([introduction + MARK.strip(), table(group), *sections]) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
