"""Check a table of a config against its model, taking what is unambiguous and explaining what is not."""

import math
import types
import typing
from collections.abc import Mapping
from typing import Annotated, Any, Literal, TypeVar

import numpy as np
import pydantic

from safe_shield.core.arrays import require_choice
from safe_shield.core.limits import MAX_FILE_BYTES, MAX_TABLE_DEPTH, MAX_VALUES
from safe_shield.core.names import folded, key_path, quoted, suggestion
from safe_shield.errors import InputError
from safe_shield.model.formulas.expressions import parse

_TRUTHS = dict.fromkeys(("true", "yes", "on", "1"), True) | dict.fromkeys(("false", "no", "off", "0"), False)
_INFINITIES = {sign + word: float(sign + "inf") for sign in ("", "+", "-") for word in ("inf", "infinity", "∞")}
_KINDS = {bool: "true or false", int: "a whole number", float: "a number", str: "text in quotes", list: "a list"}


class Table(pydantic.BaseModel):
    """A table of a config. A key that is left out is None, so that the constructor's own default applies."""

    model_config = pydantic.ConfigDict(extra="forbid", defer_build=True)

    def arguments(self) -> dict[str, Any]:
        """Return the keys that have a value."""
        return self.model_dump(exclude_none=True)

    def __setstate__(self, state: dict[Any, Any]) -> None:
        """Give a table that an earlier release pickled the keys that were added since."""
        super().__setstate__(state | {"__dict__": dict.fromkeys(type(self).model_fields) | state["__dict__"]})


T = TypeVar("T", bound=Table)


def parse_table(model: type[T], data: Mapping[str, Any], table: str, source: str) -> T:
    """Check `data` against `model`, naming the file and the key in any error.

    Keys match in any letter case, a single value stands for a list of one, and a number may stand in quotes.
    """
    try:
        return model.model_validate(_conform(plain(data, table), model, table, model))
    except InputError as error:
        raise InputError(f"{source}: {error}") from None
    except pydantic.ValidationError as error:
        problem = error.errors()[0]
        key = ".".join(str(part) for part in (table, *problem["loc"][:1]) if part != "")
        raise InputError(f"{source}: {key}: {problem['msg'].removeprefix('Value error, ').rstrip('.')}.") from None


def plain(data: Any, table: str = "") -> Any:
    """Return a copy of `data` in dictionaries, lists and Python's numbers, within the limits that a file has."""
    values = characters = 0

    def copy(value: Any, where: str, depth: int) -> Any:
        nonlocal values, characters
        values += value.size if isinstance(value, np.ndarray) else 1
        characters += len(value) if isinstance(value, str) else 0
        if values > MAX_VALUES or characters > MAX_FILE_BYTES or depth > MAX_TABLE_DEPTH:
            raise InputError(
                f"{where}: the config passes its limits of {MAX_VALUES:,} values, {MAX_FILE_BYTES // 2**20} MB of "
                f"text and {MAX_TABLE_DEPTH} levels. Make it smaller."
            )
        if isinstance(value, np.ndarray | np.generic):
            return value.tolist()
        if isinstance(value, Table):
            value = value.arguments()
        if isinstance(value, Mapping):
            return {key: copy(item, key_path(where, key), depth + 1) for key, item in value.items()}
        return [copy(item, where, depth + 1) for item in value] if isinstance(value, list | tuple) else value

    return copy(data, table, 0)


def _options(annotation: Any) -> dict[Any, Any]:
    """Return the members of a union by their kind: a type, `list`, `dict`, `Literal` or `Table`."""
    origin, arguments = typing.get_origin(annotation), typing.get_args(annotation)
    if origin is Annotated:
        return _options(arguments[0])
    if origin in (types.UnionType, typing.Union):
        return {kind: member for argument in arguments for kind, member in _options(argument).items()}
    if origin is None and isinstance(annotation, type) and issubclass(annotation, Table):
        return {Table: annotation}
    return {origin or annotation: annotation}


def _conform(value: Any, annotation: Any, where: str, root: type[Table]) -> Any:
    """Return `value` in the form that `annotation` asks for."""
    options = _options(annotation)
    if not options.keys() <= {*_KINDS, dict, Literal, Table, type(None)}:
        return value
    if isinstance(value, dict) and Table in options:
        return _conform_table(value, options[Table], where, root)
    if isinstance(value, dict) and dict in options:
        member = (*typing.get_args(options[dict]), Any, Any)[1]
        for key in value:
            if not isinstance(key, str):
                raise InputError(f"{where}: the key {quoted(key)} is not a name. Use strings as keys.")
        return {key: _conform(item, member, key_path(where, key), root) for key, item in value.items()}
    scalar = options.keys() & {bool, int, float, str, Literal}
    if list in options and (isinstance(value, list) or not (scalar or isinstance(value, dict))):
        member = (*typing.get_args(options[list]), Any)[0]
        if not isinstance(value, list):
            return [_conform(value, member, where, root)]
        return [_conform(item, member, f"{where}[{i}]", root) for i, item in enumerate(value)]
    if scalar and isinstance(value, list) and len(value) == 1:
        return _conform(value[0], annotation, where, root)
    if (result := _scalar(value, options, where)) is not None:
        return result
    kinds = [text for kind, text in _KINDS.items() if kind in options and not (kind is int and float in options)]
    kinds += ["a table"] * bool(options.keys() & {dict, Table})
    found = str(value).lower() if isinstance(value, bool) else quoted(value)
    raise InputError(f"{where or 'the config'}: expected {' or '.join(kinds)}, not {found}.")


def _scalar(value: Any, options: dict[Any, Any], where: str) -> Any:
    """Return `value` as one of the kinds in `options`, or None."""
    if Literal in options:
        words = typing.get_args(options[Literal])
        textual = all(isinstance(word, str) for word in words) and options.keys() <= {Literal, type(None)}
        return require_choice(value, words, where) if textual else value
    if isinstance(value, bool):
        return value if bool in options else None
    if isinstance(value, str) and str in options:
        return value.strip()
    if not options.keys() & {int, float}:
        known = bool in options and (isinstance(value, str) or (isinstance(value, int) and value in (0, 1)))
        return _TRUTHS.get(str(value).strip().lower()) if known else None
    if isinstance(value, str) and value.strip():
        value = _INFINITIES.get(value.strip().lower().replace("−", "-")) or float(parse(value, {}, where))
    if isinstance(value, int):
        parse(value, {}, where)  # It must fit a double.
        return value if int in options else float(value)
    if not isinstance(value, float) or math.isnan(value):
        return None
    return value if float in options else int(value) if value.is_integer() else None


def _conform_table(data: dict[Any, Any], model: type[Table], where: str, root: type[Table]) -> dict[str, Any]:
    fields = {field.alias or name: field for name, field in model.model_fields.items()}
    keys = {folded(name): name for name in fields}
    given: dict[str, Any] = {}
    spellings: dict[str, str] = {}
    others: dict[str, Any] = {}
    for key, value in data.items():
        name = keys.get(folded(key)) if isinstance(key, str) and key not in fields else key
        if name not in fields:
            if model.model_config.get("extra") == "forbid":
                hint = (_home(key, root) or suggestion(key, fields)) if isinstance(key, str) else ""
                raise InputError(f"{key_path(where, key)}: unknown key.{hint} The keys here are {', '.join(fields)}.")
            others |= {key: value} if model.model_config.get("extra") == "allow" else {}
            continue
        if name in given:  # [System] and [system.parameters] are two parts of one table.
            if not (isinstance(value, dict) and isinstance(given[name], dict) and given[name].keys().isdisjoint(value)):
                both = f"{quoted(spellings[name])} and {quoted(key)}"
                raise InputError(f"{key_path(where, name)}: given twice, as {both}. Keep one.")
            value = given[name] | value
        given[name], spellings[name] = value, key
    result = {
        name: _conform(value, fields[name].annotation, key_path(where, name), root)
        for name, value in given.items()
        if value is not None
    }
    for name, field in fields.items():
        if field.is_required() and name not in result:
            fix = f"the table [{key_path(where, name)}]" if Table in _options(field.annotation) else f"{name} = …"
            raise InputError(f"{key_path(where, name)}: missing. Add {fix}{f' under [{where}]' * bool(where)}.")
    return result | others


def _home(key: str, root: type[Table]) -> str:
    """Say where `key` belongs, if another table has it."""
    if folded(key) in root.model_fields:
        return " It belongs at the top level, before the first table."
    tables = {name: _options(field.annotation).get(Table) for name, field in root.model_fields.items()}
    homes = [f"[{name}]" for name, table in tables.items() if table and folded(key) in table.model_fields]
    return f" It belongs under {' or '.join(homes)}." if homes else ""
