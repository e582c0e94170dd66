"""safe-shield analyze"""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
import typer

from safe_shield.cli.common import (
    NEGATIVE_FINDING,
    ConfigArgument,
    JsonOption,
    MethodOption,
    MethodSettings,
    SeedOption,
    print_json,
    print_table,
    read_method_settings,
    read_numbers,
    say,
)
from safe_shield.core.files import output_folder, write_all
from safe_shield.core.names import counted
from safe_shield.filters import METHODS

if TYPE_CHECKING:
    from safe_shield.analysis import Analysis, Equilibrium
    from safe_shield.config.schema import Config

REPORT, PICTURE = "analysis.json", "analysis.png"


def command(
    config: ConfigArgument,
    nominal: Annotated[
        list[str] | None,
        typer.Option(
            metavar="FORMULAS",
            help="The controller that the shield corrects: a formula for each input, such as '-2*x1, -2*x2'. The "
            "default is 0.",
        ),
    ] = None,
    low: Annotated[
        str | None,
        typer.Option(
            metavar="X1,X2,...",
            help="The lower corner of the box of states, such as -6,-2 or x1=-6. The default box holds the "
            "starts, the goal, and the safe set if that is bounded.",
        ),
    ] = None,
    high: Annotated[str | None, typer.Option(metavar="X1,X2,...", help="The upper corner of the box.")] = None,
    plane: Annotated[str | None, typer.Option(metavar="X,Y", help="The two states to draw.")] = None,
    at: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME=VALUE",
            help="Where the picture slices another state. Repeat it for several. The default is at the goal.",
        ),
    ] = None,
    method: MethodOption = None,
    method_option: MethodSettings = None,
    samples: Annotated[int, typer.Option(metavar="N", help="How many starts to simulate.")] = 1000,
    seed: SeedOption = 0,
    out: Annotated[
        Path | None, typer.Option(metavar="FOLDER", help="A folder for analysis.json and analysis.png.")
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """Find where the shielded system can come to rest, and from where it converges.

    It takes only a shield of the kind "qp", and studies it in continuous time. It exits with 1 if a simulated run
    leaves the safe set.
    """
    from safe_shield.analysis import analyze, files
    from safe_shield.config.schema import load_config

    loaded = load_config(config)
    loaded.require_qp("analyze")
    loaded = _with_method(loaded, method, method_option)
    corners = [None if text is None else read_numbers(text, name) for text, name in ((low, "--low"), (high, "--high"))]
    folder = None if out is None else output_folder(out, [REPORT, PICTURE])
    result = analyze(
        loaded,
        corners[0],
        corners[1],
        [formula for text in nominal for formula in _formulas(text)] if nominal else None,
        plane=None if plane is None else plane.replace(",", " ").split(),
        at=read_numbers(",".join(at), "--at", named=True) if at else None,
        samples=samples,
        seed=seed,
    )
    notes = _notes(result, loaded, bool(nominal))
    report = result.as_dict() | {"nominal": nominal, "notes": notes}
    written = []
    if folder is not None:
        written = write_all(folder, {PICTURE: files.as_png(result.figure()), REPORT: files.as_json(report)})
    if as_json:
        print_json(report)
    else:
        _show(result, f"{config}, method {result.shield.method}, nominal {', '.join(nominal or ['0'])}")
        for note in notes + [f"Wrote {', '.join(map(str, written))}."] * bool(written):
            say(note)
    if count := result.basin.counts["unsafe"]:
        start = result.basin.starts[result.basin.outcomes == "unsafe"][0].tolist()
        runs = counted(count, "run")
        say(f"Unsafe under the shield: {runs}, the first from {start}. Run `safe-shield check`.", error=True)
        raise typer.Exit(NEGATIVE_FINDING)


def _with_method(config: "Config", method: str | None, options: list[str] | None) -> "Config":
    """Return the config with another filter. The config's own options stay only with its own method."""
    from safe_shield.core.arrays import require_choice

    if config.shield is None:
        return config
    changes: dict[str, Any] = {}
    if (
        method is not None
        and (name := require_choice(method, METHODS, "--method")) != (config.shield.method or "").lower()
    ):
        changes = {"method": name, "method_options": None}
    if options:
        changes["method_options"] = read_method_settings(options)
    return config.model_copy(update={"shield": config.shield.model_copy(update=changes)})


def _formulas(text: str) -> list[str]:
    """Split at the commas that stand outside all brackets."""
    parts, depth = [""], 0
    for character in text:
        depth += (character == "(") - (character == ")")
        if character == "," and depth == 0:
            parts.append("")
        else:
            parts[-1] += character
    return parts


def _notes(result: "Analysis", config: "Config", has_nominal: bool) -> list[str]:
    from safe_shield.model.structure import steerable_states

    system, notes = result.shield.system, []
    if result.region is None:
        advice = "" if has_nominal else " Give --nominal to see a controller's closed loop."
        notes.append(f"There is no V, so the shield keeps the state safe and does not steer it to the goal.{advice}")
    if held := int((~steerable_states(system)).sum()):
        notes.append(f"No input affects {held} of the states. They are held, and not listed; --at sets them.")
    if config.env is not None and not np.isfinite([system.input_low, system.input_high]).any():
        notes.append("[system] has no input limits, so none were counted. The environment's action space is not read.")
    return notes


def _show(result: "Analysis", title: str) -> None:
    from safe_shield.analysis.wording import point
    from safe_shield.model.structure import steerable_states

    shown = steerable_states(result.shield.system)
    names = f"({', '.join(np.array(result.shield.system.states)[shown])})"
    say(f"{title}\n{names} from {point(result.low[shown])} to {point(result.high[shown])}")
    rows = [
        (_place(item, shown), item.kind, item.shape, item.stability, item.paper_class) for item in result.equilibria
    ]
    if rows:
        print_table("Equilibria", [names, "kind", "shape", "stability", "paper's class"], rows)
    else:
        say("No equilibrium was found in this box.")
    findings = []
    if (region := result.region) is not None:
        if region.contact is None:
            text = "all states: no edge was found"
        elif region.level > 0:
            text = f"V < {region.level:.6g}, touching barrier {region.barrier} at {point(region.contact[shown])}"
        else:
            text = f"none: V is 0 at {point(region.contact[shown])}, which is not inside the safe set"
        doubt = "" if region.witness is None else f". But V does not fall at {point(region.witness[shown])}"
        findings.append(("region of attraction", text + doubt))
    counts = ", ".join(f"{outcome} {count:,}" for outcome, count in result.basin.counts.items() if count)
    findings.append((f"ends of {len(result.basin.starts):,} runs", counts))
    for name, condition in vars(result.continuity).items() if result.continuity else ():
        verdict = "holds" if condition.witness is None else f"fails at {point(condition.witness[shown])}"
        findings.append((name.replace("_", " "), f"{verdict}: {condition.detail}"))
    print_table("Convergence and continuity", ["check", "finding"], findings)


def _place(item: "Equilibrium", shown: Any) -> str:
    from safe_shield.analysis.wording import point

    points = item.points[:, shown]
    if item.dimension == 0:
        return point(points[0])
    if item.shape == "arc":
        return f"{point(points[0])} to {point(points[-1])}"
    return f"within {point(points.min(axis=0))} to {point(points.max(axis=0))}"
