"""The reference is generated from the docstrings, so each public name has a complete one, whose examples run."""

import ast
import dataclasses
import doctest
import importlib
import inspect
import itertools
import re

import pytest
from release import interface

PACKAGES = [importlib.import_module(name) for name in interface.PACKAGES]
EXPORTED = [(package, name, getattr(package, name)) for package in PACKAGES for name in package.__all__]
CONSTANTS = [(package, name) for package, name, value in EXPORTED if not callable(value)]


def with_members(name, value):
    """Yield a public function or class, and the public methods and properties that the library gives a class."""
    yield name, value
    own = [base for base in getattr(value, "__mro__", ()) if base.__module__.startswith("safe_shield")]
    for member in sorted({member for base in own for member in vars(base) if not member.startswith("_")}):
        found = getattr(value, member)
        if inspect.isroutine(found) or isinstance(found, property):
            yield f"{name}.{member}", found


DOCUMENTED = dict(pair for _, name, value in EXPORTED if callable(value) for pair in with_members(name, value))


def arguments_of(value):
    if isinstance(value, property):
        return []
    if inspect.isclass(value) and not (dataclasses.is_dataclass(value) or hasattr(value, "_fields")):
        if not getattr(value.__init__, "__module__", "").startswith("safe_shield"):
            return []
        value = value.__init__
    return [name for name in inspect.signature(value).parameters if name != "self" and not name.startswith("_")]


def is_explained(argument, text):
    """Whether it has an entry under Args or Attributes, or a docstring of one line names it."""
    pattern = rf"^    \**{argument}( \(.*\))?: \S" if "\n" in text else rf"`{argument}`"
    return re.search(pattern, text, re.MULTILINE) is not None


@pytest.mark.parametrize("name", DOCUMENTED)
def test_a_public_name_has_a_docstring_with_each_argument(name):
    value = DOCUMENTED[name]
    text = inspect.cleandoc(value.__doc__ or "")
    assert text and not text.startswith(f"{name}("), "It has none, or only the one that a dataclass makes up."
    assert [argument for argument in arguments_of(value) if not is_explained(argument, text)] == []


@pytest.mark.parametrize(("package", "name"), CONSTANTS, ids=[name for _, name in CONSTANTS])
def test_a_public_constant_has_a_docstring_with_each_value(package, name):
    texts = {
        ast.unparse(assignment.target): following.value.value
        for assignment, following in itertools.pairwise(ast.parse(inspect.getsource(package)).body)
        if isinstance(assignment, ast.AnnAssign) and isinstance(following, ast.Expr)
    }
    assert [value for value in getattr(package, name) if f'"{value}"' not in texts[name]] == []


@pytest.mark.parametrize("name", [name for name, value in DOCUMENTED.items() if ">>>" in (value.__doc__ or "")])
def test_an_example_runs_with_only_its_own_imports(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(DOCUMENTED[name].__doc__, {"__name__": "example"}, name, None, None)
    assert doctest.DocTestRunner(verbose=False).run(example).failed == 0


@pytest.mark.parametrize("name", interface.commands())
def test_a_command_and_each_of_its_options_have_help(name):
    command = interface.commands()[name]
    assert command.help
    assert [parameter.name for parameter in command.params if not parameter.help] == []
