"""safe-shield design"""

import math
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from safe_shield.cli.common import ConfigArgument, JsonOption, print_json, print_table, read_numbers, say
from safe_shield.cli.design_grid import design_on_grid
from safe_shield.cli.verify import limit_notes, reach_text
from safe_shield.config.schema import REACHABILITY, Config, load_config
from safe_shield.core.arrays import require_choice
from safe_shield.core.files import output_folder
from safe_shield.errors import InputError

if TYPE_CHECKING:
    from safe_shield.sos import Progress


def command(
    context: typer.Context,
    config: ConfigArgument,
    out: Annotated[
        Path,
        typer.Option(metavar="FOLDER", help="The folder for the config, its certificate or safe set, and a picture."),
    ] = Path("design"),
    safe_set: Annotated[
        list[str] | None,
        typer.Option(
            metavar="FORMULA",
            help="Where the state is safe: an inequality, or a formula that is ≥ 0 inside. Repeat it for several "
            "sides. For sos, the default is from [design]. For grid, it is the barriers of a config of the "
            "kind reachability; for another kind, the safe_set of [design] or of [env], or else the "
            "barriers.",
        ),
    ] = None,
    region: Annotated[
        list[str] | None,
        typer.Option(
            metavar="FORMULA",
            help="For sos: the bounded set in which the Lyapunov function must fall, in the same form. The "
            "default is from [design].",
        ),
    ] = None,
    degree: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME=N",
            help="For sos: a polynomial's highest degree, such as b=6 for the barrier or V=4 for the Lyapunov "
            "function. Repeat it for several. The defaults are b=4 and V=2.",
        ),
    ] = None,
    rate: Annotated[
        float | None,
        typer.Option(
            metavar="RATE", help="For sos: the Lyapunov function's rate of decay to aim for. The default is 1."
        ),
    ] = None,
    strict: Annotated[
        bool | None,
        typer.Option(
            "--strict/--relaxed",
            help="For sos: whether one input must meet every condition with no slack at every safe state, which "
            "costs some of the set. The default is relaxed.",
        ),
    ] = None,
    rounds: Annotated[
        int | None, typer.Option(metavar="N", help="For sos: the most rounds of each stage. The default is 60.")
    ] = None,
    time_limit: Annotated[
        float | None,
        typer.Option(metavar="SECONDS", help="For sos: seconds after which to keep the best certified pair so far."),
    ] = None,
    solver: Annotated[
        str | None,
        typer.Option(
            metavar="NAME", help="For sos: an installed semidefinite solver of cvxpy. The default is Clarabel."
        ),
    ] = None,
    max_size: Annotated[
        int | None,
        typer.Option(
            metavar="N", help="For sos: the most rows of a matrix in the semidefinite program. The default is 100."
        ),
    ] = None,
    as_json: JsonOption = False,
    method: Annotated[
        str | None,
        typer.Option(
            metavar="NAME",
            help="sos or grid. The default is grid for a config of the kind reachability, and otherwise sos.",
        ),
    ] = None,
    low: Annotated[
        str | None,
        typer.Option(
            metavar="X1,X2,...",
            help="For grid: the lower corner of the box, such as -1,-2 or x=-1,v=-2. Make the box a little wider "
            "than the safe set can be.",
        ),
    ] = None,
    high: Annotated[
        str | None, typer.Option(metavar="X1,X2,...", help="For grid: the upper corner of the box.")
    ] = None,
    points: Annotated[
        str | None,
        typer.Option(
            metavar="N1,N2,...",
            help="For grid: the number of points along every state, or along each. The default is 201 for two "
            "states, 61 for three, 31 for four and 15 for five.",
        ),
    ] = None,
    periodic: Annotated[
        list[str] | None,
        typer.Option(
            metavar="STATE", help="For grid: a state that wraps around from high to low. Repeat it for several."
        ),
    ] = None,
    outside: Annotated[
        str | None,
        typer.Option(metavar="unsafe|safe", help="For grid: whether leaving the box is unsafe (the default), or safe."),
    ] = None,
    max_memory: Annotated[
        float | None, typer.Option(metavar="GB", help="For grid: the gigabytes that it may take. The default is 2.")
    ] = None,
    plane: Annotated[
        list[str] | None, typer.Option(metavar="STATE", help="For grid: a state to draw. Repeat it for the second.")
    ] = None,
) -> None:
    """Design a shield from a model and its limits.

    --method sos finds a barrier and a Lyapunov function for a polynomial system, with an exact certificate. Its options
    replace the keys of [design]. Ctrl-C keeps the best pair so far. It exits with 1 if it can certify none.

    --method grid computes the largest safe set, for any system of up to about five states. Its options replace the keys
    of [shield]. It exits with 1 if the set was still shrinking, or if trials from its edge kept failing.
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
