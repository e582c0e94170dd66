"""Describe the public interface, a line for each promise. `python tests/release/interface.py` prints it."""

import dataclasses
import importlib
import inspect

import typer

from safe_shield.cli import build_app

PACKAGES = (
    "safe_shield",
    *(f"safe_shield.{name}" for name in ("filters", "envs", "agents", "analysis", "sos", "wrappers")),
)


def public_objects():
    seen = set()
    for package in map(importlib.import_module, PACKAGES):
        for name in package.__all__:
            value = getattr(package, name)
            yield f"{package.__name__}.{name}", value, id(value) not in seen
            seen.add(id(value))


def _parameters(name, function):
    for position, parameter in enumerate(inspect.signature(function).parameters.values()):
        if parameter.name != "self" and not parameter.name.startswith("_"):
            place = position if parameter.kind is parameter.POSITIONAL_OR_KEYWORD else parameter.kind.description
            default = "" if parameter.default is parameter.empty else f" = {parameter.default!r}"
            yield f"{name}({place}: {parameter.name}{default})"


def _members(name, kind):
    own = [base for base in kind.__mro__ if base.__module__.startswith("safe_shield")]
    yield f"{name} is a {', '.join(base.__name__ for base in kind.__bases__ if not base.__name__.startswith('_'))}"
    if dataclasses.is_dataclass(kind) or hasattr(kind, "_fields"):
        fields = getattr(kind, "_fields", None) or [field.name for field in dataclasses.fields(kind)]
        yield from (f"{name}.{field}" for field in fields if not field.startswith("_"))
    elif not issubclass(kind, Exception):
        yield from _parameters(name, kind)
    for member in sorted({member for base in own for member in vars(base) if not member.startswith("_")}):
        value = getattr(kind, member)
        if inspect.isroutine(value) or isinstance(value, property):
            yield f"{name}.{member}"
        if inspect.isfunction(value) or inspect.ismethod(value):
            yield from _parameters(f"{name}.{member}", value)


def python_lines():
    for name, value, is_new in public_objects():
        yield name
        if is_new and inspect.isclass(value):
            yield from (line for line in _members(name, value) if not line.endswith(("is a ", "is a object")))
        elif is_new and callable(value):
            yield from _parameters(name, value)
        elif is_new:
            yield from (f"{name} holds {item!r}" for item in value)


def commands():
    group = typer.main.get_command(build_app())
    return {"safe-shield": group} | {f"safe-shield {name}": command for name, command in group.commands.items()}


def command_lines():
    for name, command in commands().items():
        for position, parameter in enumerate(command.params):
            spellings = "/".join(parameter.opts + parameter.secondary_opts)
            label = spellings if spellings.startswith("-") else f"{position}: {spellings}"
            yield f"{name} {label}" + ("" if parameter.required else f" = {parameter.default!r}")


def lines():
    return list(dict.fromkeys([*python_lines(), *command_lines()]))


if __name__ == "__main__":
    print("\n".join(lines()))
