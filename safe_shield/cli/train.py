"""safe-shield train"""

import shlex
import tomllib
from pathlib import Path
from typing import Annotated, Any

import typer

from safe_shield.cli.common import NEGATIVE_FINDING, ConfigArgument, JsonOption, print_json, print_table, program, say
from safe_shield.core.names import folded, quoted
from safe_shield.errors import InputError

INTERRUPTED = 130
AlgorithmOption = Annotated[
    str | None,
    typer.Option(
        "--algorithm",
        "--algo",
        metavar="NAME",
        help="ppo, sac or td3; for discrete actions ppo, dqn or maskable-ppo. The default is the config's, "
        "or else ppo.",
    ),
]
StepsOption = Annotated[
    int | None,
    typer.Option(
        metavar="N",
        min=1,
        help="How many steps to train for, over all environments. The default is the config's, or else the "
        "algorithm's.",
    ),
]
ShieldOption = Annotated[
    bool | None,
    typer.Option(
        "--shield/--no-shield",
        help="Whether to train under the shield, as is the default. Violations are counted either way.",
    ),
]
SetOption = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Set any key of [train], as in gamma=0.95. Repeat it for several."),
]


def command(
    context: typer.Context,
    config: ConfigArgument,
    out: Annotated[
        Path | None,
        typer.Option(metavar="FOLDER", help="A new or empty folder for the run. The default is a new one under runs/."),
    ] = None,
    algorithm: AlgorithmOption = None,
    steps: StepsOption = None,
    seed: Annotated[
        int | None, typer.Option(metavar="N", min=0, help="The random seed. The default is the config's, or else 0.")
    ] = None,
    shield: ShieldOption = None,
    correction_penalty: Annotated[
        float | None,
        typer.Option(
            metavar="WEIGHT",
            help="Each reward is lowered by this times the squared norm of the shield's change to the action. "
            "The default is the config's; else 2*dt under the built-in reward; else 0.",
        ),
    ] = None,
    store_action: Annotated[
        str | None,
        typer.Option(
            metavar="WHICH",
            help="What the replay buffer of sac, td3 or dqn gets: the policy's nominal action (the default), or "
            "the executed one.",
        ),
    ] = None,
    changes: SetOption = None,
    resume: Annotated[
        bool,
        typer.Option(
            "--resume",
            help="Go on with the run in --out, or the one whose folder is CONFIG. This unpickles its checkpoint: "
            "resume only what you trust.",
        ),
    ] = False,
    progress: Annotated[bool, typer.Option(help="Whether to show a progress bar, on standard error.")] = True,
    as_json: JsonOption = False,
) -> None:
    """Train an agent under the shield, into a run folder.

    It takes every kind of shield, and needs the extra "train". It exits with 1 if a step under the shield was unsafe.
    """
    from safe_shield.agents.training import api as training
    from safe_shield.agents.training import runs

    named = {"algorithm": algorithm, "steps": steps, "seed": seed, "shielded": shield}
    settings = read_settings(changes, named | {"correction_penalty": correction_penalty, "store_action": store_action})
    folder = training.locate(config, out, resume, settings)[1]
    place = shlex.quote(str(folder))
    if resume and runs.is_vacant(folder):
        say(f"There is no run in {folder} yet, so it starts now.", error=True)
    try:
        run = training.train(config, folder, resume=resume, progress=progress and not as_json, **settings)
    except KeyboardInterrupt:
        if runs.is_run(folder):
            saved = (folder / runs.CHECKPOINT).exists()
            advice = "Go on from the last checkpoint" if saved else "There is no checkpoint yet. Start again"
            say(f"Stopped. {advice} with: {program(context)} train {place} --resume", error=True)
        raise typer.Exit(INTERRUPTED) from None
    report: dict[str, Any] = (
        {"run": str(run.path)} | {key: run.settings[key] for key in ("algorithm", "seed", "shielded")} | run.summary
    )
    if as_json:
        print_json(report)
    else:
        counts = report.pop("status_counts", {})
        rows = [(key.replace("_", " "), value) for key, value in report.items()]
        rows += [(f"status {status}", count) for status, count in counts.items() if count]
        print_table("Training", ["result", "value"], rows)
        if not run.summary["episodes"]:
            say(f"No episode ended, since {run.settings['num_envs']} environments shared the steps. Raise --steps.")
        say(f"Evaluate it with: {program(context)} evaluate {place}")
    if run.settings["shielded"] and run.summary["violations"]:
        raise typer.Exit(NEGATIVE_FINDING)


def read_settings(changes: list[str] | None, named: dict[str, Any]) -> dict[str, Any]:
    """Return the checked settings of --set and of the options that have names of their own."""
    from safe_shield.agents.training.settings import checked_overrides

    settings = {key: value for key, value in named.items() if value is not None}
    for change in changes or []:
        key, text = split_assignment(change, "--set", "gamma=0.95")
        if (key := folded(key).removeprefix("train.")) in settings:
            raise InputError(f"--set: {key} is given twice. Keep one.")
        if "." in key:
            raise InputError(
                f"--set: it takes the plain keys of [train], not {quoted(key)}. Change that in a copy of the config, "
                "or use sweep --vary."
            )
        settings[key] = read_value(text)
    return checked_overrides(settings)


def split_assignment(assignment: str, option: str, example: str) -> tuple[str, str]:
    """Return the two sides of KEY=VALUE."""
    key, _, text = map(str.strip, assignment.partition("="))
    if not (key and text):
        raise InputError(f"{option}: cannot read {quoted(assignment)}. Write a key and a value, as in {example}.")
    return key, text


def read_value(text: str) -> Any:
    """Return `text` as a TOML value, or else as the text that it is."""
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except (ValueError, RecursionError):
        return text
