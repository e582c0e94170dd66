"""Config files: their tables, and reading and writing them. A config is data; reading one never runs code."""

import contextlib
import importlib.resources
import json
import os
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, Literal

import pydantic

from safe_shield.config.tables import Table, parse_table, plain
from safe_shield.config.toml_text import read_toml
from safe_shield.core.arrays import require_positive, require_whole
from safe_shield.core.limits import MAX_DELAY, MAX_FILE_BYTES, MAX_SUBSTEPS
from safe_shield.core.names import NAME, folded, quoted, suggestion
from safe_shield.errors import InputError
from safe_shield.model.system import ControlAffineSystem, System

FORMAT_VERSION = 1
QP, LOOKAHEAD, REACHABILITY = "qp", "lookahead", "reachability"
Formula = str | int | float
Numbers = float | list[float] | dict[str, float]
OnInfeasible = Literal["warn", "raise", "ignore"]
_LINE_WIDTH = 100
# tomli_w gives each item of a list a line of its own, and escapes line ends within a text.
_FLAT_LIST = re.compile(r"^(?P<key>\w+) = \[\n(?P<items>(?:    [^\s\[\]{].*,\n)+)\]$", re.MULTILINE)


class SystemTable(Table):
    """The arguments of `ControlAffineSystem`."""

    states: list[str]
    inputs: list[str]
    dynamics: list[Formula]
    parameters: dict[str, Formula] | None = None
    input_low: Numbers | None = None
    input_high: Numbers | None = None
    integrator: str | None = None
    disturbance: Numbers | None = None
    sensor_error: Numbers | None = None
    angles: list[str] | None = None


class ShieldTable(Table):
    """The arguments of `Shield`."""

    kind: str | None = None
    barriers: list[Formula]
    lyapunov: Formula | None = None
    gamma: Formula | None = None
    alpha: Formula | list[Formula] | None = None
    beta: Formula | None = None
    p: float | None = None
    goal: list[Formula] | dict[str, Formula] | None = None
    solver: str | None = None
    weights: Numbers | None = None
    relative_degree: int | list[int] | None = None
    chain_gains: float | list[float | list[float]] | None = None
    method: str | None = None
    method_options: dict[str, Any] | None = None


class OtherShieldTable(Table):
    """[shield] of any kind but the QP, which checks the other keys itself."""

    model_config = pydantic.ConfigDict(extra="allow")
    kind: str


class EnvTable(Table):
    """A registered environment (`id`, `kwargs`, `state`), or the arguments of `ControlAffineEnv`."""

    id: str | None = None
    kwargs: dict[str, Any] | None = None
    state: list[Formula] | None = None
    dt: float | None = None
    max_episode_steps: int | None = None
    action_low: Numbers | None = None
    action_high: Numbers | None = None
    start_low: Numbers | None = None
    start_high: Numbers | None = None
    start_set: list[Formula] | None = None
    safe_set: list[Formula] | None = None
    state_limit: float | None = None
    reward: Formula | None = None


class WrapperTable(Table):
    """The arguments of `ShieldWrapper`."""

    dt: float | None = None
    step_check: bool | None = None
    on_infeasible: OnInfeasible | None = None
    safe_reset: bool | None = None
    correction_penalty: float | None = None
    escape_deadlock: bool | None = None
    actions: list[float | list[float]] | None = None
    delay: int | None = None
    substeps: int | None = None
    initial_action: float | list[float] | None = None


class Config(Table):
    """A whole config. `design` and `train` are checked by the commands that use them."""

    format_version: int = FORMAT_VERSION
    system: SystemTable
    shield: ShieldTable | None = None
    env: EnvTable | None = None
    wrapper: WrapperTable = pydantic.Field(default_factory=WrapperTable)
    design: dict[str, Any] = pydantic.Field(default_factory=dict)
    train: dict[str, Any] = pydantic.Field(default_factory=dict)
    _source: str = "config"
    _path: Path | None = None

    @property
    def source(self) -> str:
        """The name of this config in messages."""
        return self._source

    @property
    def path(self) -> Path | None:
        """The file that it was read from."""
        return self._path

    @contextlib.contextmanager
    def located(self, table: str) -> Iterator[None]:
        """Put the file and `table` in front of the key that an error names."""
        try:
            yield
        except InputError as error:
            names_no_key = str(error).startswith(("the ", "a "))
            raise InputError(f"{self.source}: {table}{': ' if names_no_key else '.'}{error}") from None

    @property
    def kind(self) -> str:
        """The kind of the shield."""
        return folded(self.shield.kind or QP) if self.shield else QP

    def shield_arguments(self) -> dict[str, Any]:
        """Return the keys of [shield] but its kind."""
        return {key: value for key, value in (self.shield.arguments() if self.shield else {}).items() if key != "kind"}

    def require_qp(self, user: str, fix: str = "evaluate, train, sweep and check take every kind.") -> None:
        """Raise unless the shield is the QP, which `user` needs."""
        if self.kind != QP:
            raise InputError(f'{self.source}: shield.kind: {user} takes only "{QP}", not {quoted(self.kind)}. {fix}')

    def build_system(self) -> ControlAffineSystem:
        """Return the system of the table [system], which must be affine in its inputs."""
        if self.system is None:
            raise InputError(f"{self.source}: system: missing. Add the table [system].")
        with self.located("system"):
            return ControlAffineSystem(**self.system.arguments())

    def build_any_system(self) -> System:
        """Return the same, or a plain `System` if it is not affine."""
        try:
            return self.build_system()
        except InputError:
            if self.system is None:
                raise
        with self.located("system"):
            return System(**self.system.arguments())


class OtherConfig(Config):
    """A config whose shield is of another kind, and may need no model."""

    system: SystemTable | None = None  # type: ignore[assignment]
    shield: OtherShieldTable  # type: ignore[assignment]


ConfigLike = str | os.PathLike[str] | Mapping[str, Any] | Config


class _Version(Table):
    """The key that is read first, since a later format may have keys that this one lacks."""

    model_config = pydantic.ConfigDict(extra="ignore")
    format_version: int = FORMAT_VERSION


class _KindTable(Table):
    model_config = pydantic.ConfigDict(extra="ignore")
    kind: str = QP


class _Kind(Table):
    """The key that is read second, since it says which others there are."""

    model_config = pydantic.ConfigDict(extra="ignore")
    shield: _KindTable = pydantic.Field(default_factory=_KindTable)


def bundled_configs() -> dict[str, Path]:
    """Return the bundled configs' files by name."""
    folder = Path(str(importlib.resources.files("safe_shield.configs")))
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}


def load_config(config: ConfigLike) -> Config:
    """Read a bundled config by name, a TOML file by path, or a dictionary of tables."""
    if isinstance(config, Config):
        return config
    if isinstance(config, Mapping):
        return _checked(config, "config", None)
    if not (isinstance(config, str | os.PathLike) and os.fspath(config)):
        found = quoted(config)
        if hasattr(config, "unwrapped"):
            found = "an environment. Register it with gym.register, and give its id under [env] in a config"
        raise InputError(f"config: expected a bundled name, a path or a dictionary of tables, not {found}.")
    name, bundled = os.fspath(config), bundled_configs()
    source, path = name if name.isprintable() else repr(name), Path(os.path.expanduser(name))
    if isinstance(config, str) and (name in bundled or not os.path.isfile(path)):
        path = {folded(stem): file for stem, file in bundled.items()}.get(folded(name), path)
    try:
        with path.open("rb") as file:
            data = read_toml(file.read(MAX_FILE_BYTES + 1))
    except InputError as error:
        if name.endswith(".shield.json"):
            raise InputError(
                f"{source}: it is a saved shield. Give the config beside it, whose [shield] names it as its `file`."
            ) from None
        raise InputError(f"{source}: {error}") from None
    except (OSError, ValueError) as error:
        hint = suggestion(name, list(filter(os.path.isfile, [f"{name}.toml", f"{name}.txt"])) or bundled)
        if inside := list(filter(os.path.isfile, [path / "config.toml", path / "shield.toml"])):  # A run or a design.
            hint = f" Did you mean {str(inside[0])!r}?"
        elif re.fullmatch(r"[A-Z][\w/]*-v\d+", name):
            hint = f' It needs a config, with id = "{name}" under [env]. `safe-shield learn {name}` writes one.'
        cause = getattr(error, "strerror", None) or "Not a path"
        raise InputError(f"{source}: {cause}.{hint} Give a TOML file or one of {', '.join(bundled)}.") from None
    return _checked(data, source, path)


def _checked(data: Mapping[str, Any], source: str, path: Path | None) -> Config:
    version = parse_table(_Version, data, "", source).format_version
    if version != FORMAT_VERSION:
        fix = "Upgrade safe-shield." if version > FORMAT_VERSION else f"Write format_version = {FORMAT_VERSION}."
        raise InputError(f"{source}: format_version: this release reads format {FORMAT_VERSION}, not {version}. {fix}")
    is_qp = folded(parse_table(_Kind, data, "", source).shield.kind) == QP
    config = parse_table(Config if is_qp else OtherConfig, data, "", source)
    config._source, config._path = source, path
    if config.kind in (LOOKAHEAD, REACHABILITY):
        _find_saved_shield(config)
    if config.system is not None:
        _refuse_stray_keys(config)
    with config.located("wrapper"):  # The wrapper checks these too, but it does not know the file.
        for key, or_zero in (("dt", False), ("correction_penalty", True)):
            if (value := getattr(config.wrapper, key)) is not None:
                require_positive(value, key, or_zero=or_zero)
        for key, least, most in (("delay", 0, MAX_DELAY), ("substeps", 1, MAX_SUBSTEPS)):
            if (value := getattr(config.wrapper, key)) is not None:
                require_whole(value, key, least, most)
    return config


def _find_saved_shield(config: Config) -> None:
    """Find [shield] `file` beside the config. A look-ahead's is read into `stored`, so that copies have it whole."""
    table = (config.shield and config.shield.model_extra) or {}
    for key in [key for key in table if folded(key) in ("file", "stored") and folded(key) not in table]:
        table[folded(key)] = table.pop(key)
    if config.path and "file" in table and "stored" in table:
        raise InputError(f"{config.source}: shield.file: `stored` holds a saved shield already. Keep one of the two.")
    if isinstance(name := table.get("file"), str) and "stored" not in table:
        path = (config.path.parent if config.path else Path()) / os.path.expanduser(name)
        if config.kind == REACHABILITY:
            table["file"] = os.path.abspath(path)
            return
        try:
            with path.open("rb") as file:
                table["stored"] = (data := file.read(MAX_FILE_BYTES + 1)).decode(json.detect_encoding(data), "replace")
        except (OSError, ValueError) as error:
            cause = getattr(error, "strerror", None) or "Not a path"
            raise InputError(
                f"{config.source}: shield.file: cannot read {quoted(name)}: {cause}. Keep it beside the config."
            ) from None


def _refuse_stray_keys(config: Config) -> None:
    """Refuse a key of [system] that stands below [system.parameters], where a limit would silently not apply."""
    if strays := [name for name in config.system.parameters or {} if folded(name) in SystemTable.model_fields]:
        used = set(_words(config.arguments()))
        for name in strays:
            if name not in used:
                raise InputError(
                    f"{config.source}: system.parameters.{name}: no formula uses this parameter, and it is named like "
                    "a key of [system]. Move it above [system.parameters], or rename it."
                )


def _words(value: Any) -> Iterator[str]:
    if isinstance(value, str):
        yield from NAME.findall(value)
    elif isinstance(value, dict | list):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _words(item)


def dump_config(config: Config | Mapping[str, Any]) -> str:
    """Return a config as TOML, with its format version."""
    import tomli_w

    tables = {key: value for key, value in plain(config).items() if value}
    # A copy must not need the file. `stored` is its content, and a safe set follows from the other keys.
    if "stored" in tables.get("shield", {}) or (isinstance(config, Config) and config.kind == REACHABILITY):
        tables["shield"].pop("file", None)
    return _FLAT_LIST.sub(_on_one_line, tomli_w.dumps({"format_version": FORMAT_VERSION} | tables))


def _on_one_line(match: re.Match[str]) -> str:
    """Return a key with its list on one line, if that fits."""
    items = [line.strip().removesuffix(",") for line in match["items"].split("\n")[:-1]]
    line = f"{match['key']} = [{', '.join(items)}]"
    return line if len(line) <= _LINE_WIDTH else match[0]
