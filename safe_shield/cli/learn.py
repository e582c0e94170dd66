"""safe-shield learn"""

import contextlib
import dataclasses
import shlex
from pathlib import Path
from typing import Annotated, Any

import typer

from safe_shield.cli.common import NEGATIVE_FINDING, JsonOption, SeedOption, env_or_config, print_json, program, say
from safe_shield.config.schema import LOOKAHEAD, dump_config
from safe_shield.core.files import output_folder, write_all
from safe_shield.errors import InputError
from safe_shield.filters import LookaheadShield

_BARRIER_HELP = 'What must hold after every step, such as "x_velocity <= 1" or "abs(obs0) <= 2". Repeat it.'
_NOISE_HELP = "If steps are random: the number of draws under which an action must pass, or foresee."


def command(
    context: typer.Context,
    env: Annotated[str, typer.Argument(metavar="ENV", help="An environment's id, or a config whose [env] to use.")],
    barrier: Annotated[list[str] | None, typer.Option(metavar="FORMULA", help=_BARRIER_HELP)] = None,
    avoid_termination: Annotated[
        bool, typer.Option("--avoid-termination", help="Count termination as a failure, as when it means a fall.")
    ] = False,
    out: Annotated[Path, typer.Option(help="The config to write. The shield goes beside it.")] = Path("shield.toml"),
    effort: Annotated[float, typer.Option(help="Scales the length of the search.")] = 1.0,
    workers: Annotated[int | None, typer.Option(help="Processes to use. The default is one a core.")] = None,
    noise: Annotated[str | None, typer.Option(help=_NOISE_HELP)] = None,
    seed: SeedOption = 0,
    as_json: JsonOption = False,
) -> None:
    """Learn a look-ahead shield from an environment alone, and write a config that runs."""
    from safe_shield.envs.factory import env_table, make_bare
    from safe_shield.filters.lookahead.storage import to_json

    if out.is_dir():
        raise InputError(f"--out: {out} is a folder. Name the file to write, such as {out / 'shield.toml'}.")
    saved = f"{out.stem}.shield.json"
    folder, source = output_folder(out.parent, [out.name, saved]), env_or_config(env)
    if env_table(source).id is None:
        raise InputError(f"{source.source}: env.id: missing. Learning needs a registered environment.")
    with contextlib.closing(make_bare(source)) as bare:
        shield = LookaheadShield.learn(
            bare,
            barrier or (),
            avoid_termination=avoid_termination,
            seed=seed,
            effort=effort,
            workers=workers,
            noise=int(noise) if noise is not None and noise.isdecimal() else noise,
        )
    evidence = shield.evidence
    assert evidence is not None
    tables: dict[str, Any] = {
        "shield": {"kind": LOOKAHEAD, "file": saved},
        "env": {key: value for key, value in env_table(source).arguments().items() if key != "state"},
        "wrapper": {"safe_reset": True},
        "train": source.train,
    }
    kept = [*map(str, shield.barriers), *["no termination"] * avoid_termination] or ["no cost"]
    notes = "".join(f"# {line}\n" for line in f"A look-ahead shield for: {', '.join(kept)}.\n{evidence}".splitlines())
    config, file = write_all(folder, {out.name: notes + dump_config(tables), saved: to_json(shield)})
    if as_json:
        report = {"config": config, "file": file, "horizon": shield.horizon, "held": evidence.held}
        print_json(report | dataclasses.asdict(evidence))
    else:
        name = shlex.quote(str(config if config.suffix == ".toml" else config.absolute()))
        say(f"{evidence}\nWrote {config} and {file}. Try it: {program(context)} evaluate {name} --compare")
    if not evidence.held:
        raise typer.Exit(NEGATIVE_FINDING)
