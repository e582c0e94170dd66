"""safe-shield fit"""

import contextlib
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from safe_shield.cli.common import (
    NEGATIVE_FINDING,
    JsonOption,
    SeedOption,
    config_argument,
    env_or_config,
    print_json,
    program,
    say,
)
from safe_shield.config.schema import LOOKAHEAD, QP, Config, dump_config, load_config
from safe_shield.core.files import output_folder, write_all
from safe_shield.errors import InputError, ShieldWarning
from safe_shield.filters import load_filter
from safe_shield.model.structure import steerable_states

if TYPE_CHECKING:
    from safe_shield.envs.fitting.result import Fit

Names = list[str] | None


def command(
    context: typer.Context,
    source: Annotated[
        str,
        typer.Argument(
            metavar="SOURCE",
            help="An environment's id, a config, or a CSV file of recorded steps. A config's formulas are kept, "
            "unless --states, --inputs or --term ask for new ones.",
        ),
    ],
    states: Annotated[
        Names,
        typer.Option(
            metavar="A,B",
            help="The names of the states to find formulas for, such as theta,omega. A trace of evaluate has its own.",
        ),
    ] = None,
    inputs: Annotated[Names, typer.Option(metavar="A,B", help="The names of the inputs, likewise.")] = None,
    unknown: Annotated[
        Names, typer.Option(metavar="A,B", help="Parameters of the config's system to estimate, such as mass,drag.")
    ] = None,
    term: Annotated[
        Names,
        typer.Option(
            metavar="FORMULA",
            help="A term to try beside the usual powers, products, sines and cosines, such as 'tanh(5*v)'. "
            "Repeat it for several.",
        ),
    ] = None,
    read: Annotated[
        Names,
        typer.Option(
            metavar="FORMULA",
            help="How to read a state from the observation, such as 'atan2(obs1, obs0)'. Give one for each state.",
        ),
    ] = None,
    region: Annotated[
        Names,
        typer.Option(metavar="FORMULA", help="Use only steps from where this holds. Repeat it for several sides."),
    ] = None,
    barrier: Annotated[
        Names,
        typer.Option(
            metavar="FORMULA",
            help="A barrier for the new config. Repeat it for several. The default is the source's barriers, or "
            "else the range of states that was tested.",
        ),
    ] = None,
    data: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="A CSV file of recorded steps, in place of playing the config's environment."
        ),
    ] = None,
    dt: Annotated[
        float | None, typer.Option(metavar="SECONDS", help="The length of a step. The default is the source's own.")
    ] = None,
    steps: Annotated[
        int | None, typer.Option(metavar="N", help="How many steps the environment takes. The default is 6000.")
    ] = None,
    out: Annotated[Path, typer.Option(metavar="FILE", help="The config to write. It must not exist.")] = Path(
        "model.toml"
    ),
    seed: SeedOption = 0,
    as_json: JsonOption = False,
) -> None:
    """Fit a model to an environment or to recorded steps, and write a config that runs.

    An environment is driven with random actions and no shield, so use a simulator. It exits with 1 if the data leave
    part of the model open. If no model fits, it also writes nothing.
    """
    from safe_shield.envs.factory import ObservedState, make_bare
    from safe_shield.envs.fitting.api import fit

    if out.is_dir():
        raise InputError(f"--out: {out} is a folder. Name the file to write, such as {out / 'model.toml'}.")
    folder, config = output_folder(out.parent, [out.name]), None
    if Path(source).suffix.lower() not in (".csv", ".tsv"):
        config = env_or_config(source)
    elif data is not None:
        raise InputError("--data: SOURCE holds recorded steps already. Give one of the two.")
    tables = config.arguments() if config else {}
    if (config is None or data is not None) and (read or steps is not None):
        raise InputError(
            f"{'--read' if read else '--steps'}: it is for an environment, not for recorded steps. Leave it out."
        )
    if read and config:
        config = _changed(config, tables := tables | {"env": tables.get("env", {}) | {"state": read}})
    names = {"states": _split(states), "inputs": _split(inputs)}
    system = config.build_any_system() if config and config.system and not (states or inputs or term) else None
    if config and config.system and system is None:
        names = {key: given or getattr(config.system, key) for key, given in names.items()}
    wrapper, table = tables.get("wrapper", {}), tables.get("env", {})
    options: dict[str, Any] = {"unknown": _split(unknown) or (), "terms": term or (), "region": region or (), **names}
    options |= {"dt": wrapper.get("dt") or table.get("dt") if dt is None else dt, "delay": wrapper.get("delay")}
    options |= {"substeps": wrapper.get("substeps")} if system else {}
    with contextlib.ExitStack() as stack, warnings.catch_warnings():
        warnings.simplefilter("ignore", ShieldWarning)  # They are the findings, which are printed.
        recorded: Any = source if config is None else data
        if config is not None and data is None:
            recorded = stack.enter_context(make_bare(config))
            options |= {"actions": wrapper.get("actions"), "seed": seed} | ({} if steps is None else {"steps": steps})
            if "state" in table and (named := system.states if system else names["states"]):
                options["state_fn"] = ObservedState(config, recorded.observation_space, tuple(named))
        result = fit(recorded, system, **options)

    path = None
    if all(finding.kind != "model" for finding in result.findings):
        text = _config_text(result, tables, system is not None, barrier)
        (path,) = write_all(folder, {out.name: text})
    if as_json:
        print_json(result.as_dict() | {"config": path})
    elif path is None:
        say(f"{result}\nNo config was written. `{program(context)} learn` writes one for a look-ahead shield.")
    else:
        name = config_argument(path)
        say(f"{result}\nWrote {path}. Look at its barriers, and then: {program(context)} check {name}")
    if not result.ok:
        raise typer.Exit(NEGATIVE_FINDING)


def _split(values: Names) -> Names:
    return [name for value in values for name in value.replace(",", " ").split()] if values else None


def _changed(config: Config, tables: dict[str, Any]) -> Config:
    changed = load_config(tables)
    changed._source = config.source
    return changed


def _config_text(result: "Fit", source: dict[str, Any], had_formulas: bool, barriers: Names) -> str:
    """Return the source's config with the fitted model, and with whatever else it lacks to run."""
    system, old = result.system, source.get("system", {})
    same_names = (old.get("states"), old.get("inputs")) == (list(system.states), list(system.inputs))
    model = {"states": system.states, "inputs": system.inputs, "dynamics": result.dynamics}
    model |= {"input_low": system.input_low.tolist(), "input_high": system.input_high.tolist()}
    if same_names and (parameters := old.get("parameters", {}) | result.parameters):
        model["parameters"] = parameters  # The barriers may use them too.
    wrapper = {key: value for key, value in source.get("wrapper", {}).items() if key not in ("dt", "delay", "substeps")}
    env = source.get("env") or {"start_low": result.low, "start_high": result.high}
    shield = source.get("shield", {}) if same_names and source.get("shield", {}).get("kind") != LOOKAHEAD else {}
    shield = {key: value for key, value in shield.items() if key != "file"} | (
        {"barriers": barriers} if barriers else {}
    )
    notes = result.remarks.splitlines()
    if "barriers" not in shield:
        shield["barriers"] = _tested_range(result)
        notes.append("The barriers only keep to the range that was tested. Put your own limits in their place.")
    tables = {name: table for name, table in source.items() if name != "design" or had_formulas} | {
        "system": model | result.declarations,
        "shield": shield,
        "env": env | {"dt": result.options["dt"]},
        "wrapper": {"safe_reset": True} | wrapper | {key: v for key, v in result.options.items() if key != "dt"},
    }
    tables = {"system": tables["system"], "shield": tables["shield"]} | tables
    config = load_config(tables)
    if config.kind == QP:
        load_filter(config)  # So that nothing is written that does not run.
    return "".join(f"# {line}\n" for line in notes) + dump_config(config)


def _tested_range(result: "Fit") -> list[str]:
    system = result.system
    spans = zip(system.states, result.low, result.high, steerable_states(system), strict=True)
    moved = [(name, low, high) for name, low, high, steerable in spans if steerable and name not in system.angles]
    if not moved:
        raise InputError("no input moves a state that could be limited, so no config was written. Give --barrier.")
    return [side for name, low, high in moved for side in (f"{name} >= {low:.3g}", f"{name} <= {high:.3g}")]
