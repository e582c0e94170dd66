"""safe-shield learn"""

import contextlib
import dataclasses
from pathlib import Path
from typing import Annotated, Any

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
from safe_shield.config.schema import LOOKAHEAD, dump_config
from safe_shield.core.files import output_folder, write_all
from safe_shield.errors import InputError
from safe_shield.filters import LookaheadShield


def command(
    context: typer.Context,
    env: Annotated[str, typer.Argument(metavar="ENV", help="An environment's id, or a config whose [env] to use.")],
    barrier: Annotated[
        list[str] | None,
        typer.Option(
            metavar="FORMULA",
            help="What must hold after every step, such as 'x_velocity <= 1' or 'abs(obs0) <= 2'. Repeat it for "
            "several.",
        ),
    ] = None,
    avoid_termination: Annotated[
        bool, typer.Option("--avoid-termination", help="Count termination as a failure, as when it means a fall.")
    ] = False,
    out: Annotated[
        Path, typer.Option(metavar="FILE", help="The config to write. The shield goes beside it, as NAME.shield.json.")
    ] = Path("shield.toml"),
    effort: Annotated[
        float, typer.Option(metavar="FACTOR", help="Scales the length of the search. Try 0.1 for a quick look.")
    ] = 1.0,
    workers: Annotated[
        int | None,
        typer.Option(metavar="N", help="How many processes to use. The default is one for each core, up to 8."),
    ] = None,
    noise: Annotated[
        str | None,
        typer.Option(
            metavar="DRAWS",
            help="For an environment whose steps are random: the number of draws under which an action must "
            "pass, or foresee to let the copy draw the same numbers as the environment.",
        ),
    ] = None,
    seed: SeedOption = 0,
    as_json: JsonOption = False,
) -> None:
    """Learn a look-ahead shield from an environment alone, and write a config that runs.

    It finds a backup policy, and a home in which that policy stays safe. Ctrl-C keeps the best shield so far. It exits
    with 1 if it finds no backup, or if its own trials find fault with the shield.
    """
    from safe_shield.config.environment import env_table
    from safe_shield.envs.factory import make_bare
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
        name = config_argument(config)
        say(f"{evidence}\nWrote {config} and {file}. Try it: {program(context)} evaluate {name} --compare")
    if not evidence.held:
        raise typer.Exit(NEGATIVE_FINDING)
