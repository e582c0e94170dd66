"""safe-shield design"""

import math
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from safe_shield.cli.common import ConfigArgument, JsonOption, print_json, print_table, read_numbers, say
from safe_shield.cli.design_grid import design_on_grid
from safe_shield.cli.verify import SET_HELP, limit_notes, reach_text
from safe_shield.config.schema import REACHABILITY, Config, load_config
from safe_shield.core.arrays import require_choice
from safe_shield.core.files import output_folder
from safe_shield.errors import InputError

if TYPE_CHECKING:
    from safe_shield.sos import Progress


def command(
    context: typer.Context,
    config: ConfigArgument,
    out: Annotated[Path, typer.Option(help="The folder for the config, its data and a picture.")] = Path("design"),
    safe_set: Annotated[list[str] | None, typer.Option(help=f"Where the state is safe: {SET_HELP}")] = None,
    region: Annotated[list[str] | None, typer.Option(help=f"The bounded set where V must fall: {SET_HELP}")] = None,
    degree: Annotated[
        list[str] | None, typer.Option(metavar="NAME=N", help="A degree, such as b=6, V=4 or u_b=5. Repeat it.")
    ] = None,
    rate: Annotated[float | None, typer.Option(help="The decay rate of V to aim for. The default is 1.")] = None,
    strict: Annotated[bool | None, typer.Option("--strict/--relaxed", help="The kind of compatibility.")] = None,
    rounds: Annotated[int | None, typer.Option(help="The most rounds of each stage. The default is 60.")] = None,
    time_limit: Annotated[float | None, typer.Option(help="Seconds after which to keep the best pair so far.")] = None,
    solver: Annotated[str | None, typer.Option(help="One of cvxpy's SDP solvers. The default is Clarabel.")] = None,
    max_size: Annotated[int | None, typer.Option(help="The most rows of a Gram matrix. The default is 100.")] = None,
    as_json: JsonOption = False,
    method: Annotated[str | None, typer.Option(help="sos, or grid. The default suits the config's kind.")] = None,
    low: Annotated[str | None, typer.Option(metavar="X1,X2,...", help="For grid: the box's lower corner.")] = None,
    high: Annotated[str | None, typer.Option(metavar="X1,X2,...", help="Its upper corner.")] = None,
    points: Annotated[str | None, typer.Option(metavar="N1,N2,...", help="Points along every state, or each.")] = None,
    periodic: Annotated[list[str] | None, typer.Option(metavar="STATE", help="A state that wraps around.")] = None,
    outside: Annotated[str | None, typer.Option(help="Beyond the box is unsafe (the default), or safe.")] = None,
    max_memory: Annotated[float | None, typer.Option(help="Gigabytes for the grid. The default is 2.")] = None,
    plane: Annotated[list[str] | None, typer.Option(metavar="STATE", help="A state to draw. Give two.")] = None,
) -> None:
    """Design a shield from a model and its limits.

    --method sos finds b and V for a polynomial system, with an exact certificate. Ctrl-C keeps the best pair so far.
    --method grid computes the largest safe set, for any system of up to about five states.
    """
    loaded = load_config(config)
    for_sos: dict[str, Any] = {"region": region, "degree": degree, "rate": rate, "strict": strict, "rounds": rounds}
    for_sos |= {"time_limit": time_limit, "solver": solver, "max_size": max_size}
    for_grid: dict[str, Any] = {"low": low, "high": high, "points": points, "periodic": periodic, "outside": outside}
    for_grid |= {"max_memory": max_memory, "plane": plane}
    usual = "grid" if loaded.kind == REACHABILITY else "sos"
    on_grid = require_choice(method or usual, ("sos", "grid"), "--method") == "grid"
    for name in _given(for_sos if on_grid else for_grid):
        raise InputError(f"--{name.replace('_', '-')} is for --method {'sos' if on_grid else 'grid'}.")
    if not on_grid:
        _design_pair(loaded, out, _given(for_sos | {"safe_set": safe_set}), as_json)
        return
    given = _given(for_grid | {"barriers": safe_set, "plane": None})
    given |= {name: read_numbers(given[name], f"--{name}") for name in ("low", "high", "points") if name in given}
    design_on_grid(context, loaded, out, given, plane, as_json)


def _given(options: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value is not None}


def _design_pair(loaded: Config, out: Path, given: dict[str, Any], as_json: bool) -> None:
    from safe_shield.sos import DesignError, design
    from safe_shield.sos.settings import design_table
    from safe_shield.sos.synthesis.export import FILES

    loaded.require_qp("design --method sos", "--method grid takes any config with a [system].")
    degree = given.pop("degree", None)
    settings = design_table(loaded).arguments() | given
    if degree:
        settings["degrees"] = settings.get("degrees", {}) | dict(map(_degree, degree))
    for name in ("safe_set", "region"):
        if name not in settings:
            raise InputError(
                f"{loaded.source}: design.{name} is missing. Give an expression that is ≥ 0 inside it, there or with "
                f"--{name.replace('_', '-')}."
            )
    output_folder(out, FILES.values())
    system = loaded.build_system()
    notes = limit_notes(loaded, system)
    try:
        result = design(system, **settings, progress=_show_progress)
    except InputError as error:
        raise InputError(f"{loaded.source}: {error}") from None
    except DesignError as error:
        if as_json:
            print_json({"verdict": "unknown", "failed": error.condition, "error": str(error)})
        raise
    paths = result.save(out, loaded)
    statement = result.certificate.statement
    report: dict[str, Any] = {
        "verdict": "verified",
        "proved": result.certificate.proved,
        "barriers": [chain[0] for chain in statement["chains"]],
        "lyapunov": statement["lyapunov"],
        "rate": result.rate,
        "volume": result.volume,
        "bounded": result.bounded,
        "stopped": result.stopped,
    }
    if as_json:
        reach = {"level": result.level, "holds_on_all_of_b": result.level == math.inf}
        history = [asdict(entry) for entry in result.history]
        print_json(report | reach | {"files": paths, "notes": notes, "history": history})
        return
    rows = [(name, ", ".join(value) if isinstance(value, list | tuple) else value) for name, value in report.items()]
    print_table(loaded.source, ["result", "value"], rows)
    say(f"The guarantee holds {reach_text(result.level)}.")
    for note in (*notes, f"Wrote {', '.join(map(str, paths.values()))}."):
        say(note)


def _degree(setting: str) -> tuple[str, int]:
    name, _, value = setting.partition("=")
    try:
        return name.strip(), int(value)
    except ValueError:
        raise InputError(f"--degree: cannot read {setting!r}. Write a name and a whole number, such as b=6.") from None


def _show_progress(entry: "Progress") -> None:
    volume = "" if entry.volume is None else f"volume {entry.volume:<9.4g} "
    say(f"{entry.seconds:6.1f} s  round {entry.round:<3} {entry.stage:<18} {volume}rate {entry.rate:.4g}", error=True)
