"""safe-shield design --method grid"""

import dataclasses
import shlex
from pathlib import Path
from typing import Any

import typer

from safe_shield.cli.common import NEGATIVE_FINDING, print_json, program, say
from safe_shield.config.schema import QP, REACHABILITY, Config, dump_config, load_config
from safe_shield.core.files import output_folder, write_all
from safe_shield.errors import InputError
from safe_shield.filters import ReachabilityShield, Shield

FILES = {"config": "shield.toml", "set": "safe-set.npz", "picture": "safe-set.png"}


def design_on_grid(
    context: typer.Context, config: Config, out: Path, given: dict[str, Any], plane: list[str] | None, as_json: bool
) -> None:
    """Compute the safe set of a config's system, and write it with a config that uses it."""
    from safe_shield.agents.evaluation.scene import chosen_plane
    from safe_shield.analysis.plots.safe_set import draw
    from safe_shield.filters.reachability.config import completed, solve_arguments
    from safe_shield.filters.reachability.storage import to_bytes

    folder = output_folder(out, FILES.values())
    config.build_any_system()  # A fault of the model is named before any flag that is missing.
    tables = _tables(config, given)
    planned = load_config(tables)
    planned._source = config.source
    planned = completed(planned)
    tables |= {name: table for name, table in planned.arguments().items() if name in ("system", "env")}
    system, arguments = planned.build_any_system(), solve_arguments(planned)
    with config.located("shield"):
        barriers = system.parse_list(arguments["barriers"], "barriers", inequality=True)
    drawn = chosen_plane(system, barriers, plane)
    try:
        shield = ReachabilityShield.solve(system, **arguments)
    except InputError as error:
        raise InputError(f"{config.source}: {error}") from None
    found = shield.findings
    tables["shield"] |= {"points": list(shield.grid.points), "file": FILES["set"]}
    notes = "".join(f"# {line}\n" for line in str(found).splitlines())
    contents: list[str | bytes] = [notes + dump_config(tables), to_bytes(shield), draw(shield, drawn)]
    paths = write_all(folder, dict(zip(FILES.values(), contents, strict=True)))
    if as_json:
        print_json(dataclasses.asdict(found) | {"files": dict(zip(FILES, paths, strict=True))})
    else:
        say(f"{found}\nWrote {', '.join(map(str, paths))}.")
        if "env" in tables:
            say(f"Try it: {program(context)} check {shlex.quote(str(paths[0]))}")
    if not (found.converged and found.held):
        raise typer.Exit(NEGATIVE_FINDING)


def _tables(config: Config, given: dict[str, Any]) -> dict[str, Any]:
    """Return the config with a shield of this kind, and the flags in place of its keys."""
    tables = {name: table for name, table in config.arguments().items() if name != "design"}
    own = {key: value for key, value in config.shield_arguments().items() if key != "file"}
    env, wrapper = tables.get("env", {}), tables.get("wrapper", {})
    if config.kind != REACHABILITY:
        if limits := config.design.get("safe_set") or env.get("safe_set") or own.get("barriers"):
            own = {"barriers": limits}
        for key in ("step_check", "escape_deadlock"):
            wrapper.pop(key, None)
    if config.kind == QP and config.shield and env and not {"id", "reward"} & env.keys():
        # The default reward is about the QP's goal, which this kind has not.
        terms = [f"{name} - ({place})" if place else name for name, place in Shield.from_config(config).goal.items()]
        env["reward"] = "".join(f" - ({term})^2" for term in [*terms, *config.system.inputs]).strip()
    own |= given
    for key, flag in (("barriers", "--safe-set"), ("low", "--low"), ("high", "--high")):
        if key not in own:
            what = "the limits" if key == "barriers" else "a box a little wider than the safe set can be"
            raise InputError(f"{config.source}: shield.{key} is missing. Give {what}, with {flag}.")
    if "id" in env:
        wrapper.setdefault("safe_reset", True)
    return tables | {"shield": {"kind": REACHABILITY} | own, "wrapper": wrapper}
