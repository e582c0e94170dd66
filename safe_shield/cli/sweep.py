"""safe-shield sweep"""

import dataclasses
import re
import statistics
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from safe_shield.cli.common import NEGATIVE_FINDING, ConfigArgument, JsonOption, print_json, print_table, say
from safe_shield.cli.train import (
    INTERRUPTED,
    AlgorithmOption,
    SetOption,
    ShieldOption,
    StepsOption,
    read_settings,
    read_value,
    split_assignment,
)
from safe_shield.core.names import quoted
from safe_shield.errors import InputError

if TYPE_CHECKING:
    from safe_shield.agents.sweeps.api import SweepResult


def command(
    context: typer.Context,
    config: ConfigArgument,
    out: Annotated[Path, typer.Option(metavar="FOLDER", help="The folder for the runs and summary.csv.")] = Path(
        "runs/sweep"
    ),
    seeds: Annotated[str, typer.Option(metavar="A,B", help="The seeds themselves, such as 0,1,2 or 0-4.")] = "0,1,2",
    vary: Annotated[
        list[str] | None,
        typer.Option(
            metavar="KEY=A,B",
            help="Values to try for a key of [train], as in gamma=0.9,0.99, or of another table, as in "
            "shield.p=10,100. Repeat it to try every combination.",
        ),
    ] = None,
    algorithm: AlgorithmOption = None,
    steps: StepsOption = None,
    shield: ShieldOption = None,
    changes: SetOption = None,
    episodes: Annotated[
        int,
        typer.Option(
            metavar="N",
            min=0,
            help="How many episodes each agent is evaluated on, with the shield and without; 0 for none.",
        ),
    ] = 10,
    workers: Annotated[
        int | None,
        typer.Option(
            metavar="N", min=1, help="How many runs go at once on this machine. The default is one for each core."
        ),
    ] = None,
    scheduler: Annotated[
        str | None,
        typer.Option(metavar="ADDRESS", help="The address of a dask scheduler to run on, in place of local processes."),
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """Train and evaluate an agent for each seed and each combination of settings.

    Repeating a sweep skips its finished runs, and resumes the others. Resuming unpickles checkpoints: use only a folder
    that you trust. It exits with 1 if a run failed, or had a violation under the shield.
    """
    from safe_shield.agents.sweeps.api import SUMMARY, sweep

    settings = read_settings(changes, {"algorithm": algorithm, "steps": steps, "shielded": shield})
    options: dict[str, Any] = {
        "episodes": episodes,
        "workers": workers,
        "scheduler": scheduler,
        "progress": _show_progress,
    }
    options["imports"] = context.find_root().params.get("modules") or ()
    try:
        results = sweep(config, out, seeds=_read_seeds(seeds), vary=_read_axes(vary or []), **options | settings)
    except KeyboardInterrupt:
        say("Stopped. Repeat the command to go on.", error=True)
        raise typer.Exit(INTERRUPTED) from None
    if as_json:
        counts = {status: sum(r.status == status for r in results) for status in ("finished", "skipped", "failed")}
        print_json(
            counts
            | {"summary": str(out.expanduser().absolute() / SUMMARY), "runs": [dataclasses.asdict(r) for r in results]}
        )
    else:
        _print_medians(results)
        say(f"Wrote {out / SUMMARY}.")
    if any(r.error or r.evaluation.get("violations") or (r.shielded and r.summary["violations"]) for r in results):
        raise typer.Exit(NEGATIVE_FINDING)


def _read_seeds(text: str) -> list[int]:
    from safe_shield.agents.sweeps.grid import MAX_RUNS

    seeds: list[int] = []
    for part in text.split(","):
        span = re.fullmatch(r"\s*(\d{1,10})\s*(?:-\s*(\d{1,10})\s*)?", part)
        if not (span and 0 <= int(span[2] or span[1]) - int(span[1]) < MAX_RUNS):
            raise InputError(f"--seeds: cannot read {quoted(part)}. Write whole numbers or ranges, as in 0,1,2 or 0-4.")
        seeds += range(int(span[1]), int(span[2] or span[1]) + 1)
    return seeds


def _read_axes(assignments: Sequence[str]) -> dict[str, list[Any]]:
    axes: dict[str, list[Any]] = {}
    for assignment in assignments:
        key, text = split_assignment(assignment, "--vary", "gamma=0.9,0.99")
        if not isinstance(values := read_value(f"[{text}]"), list):
            values = [read_value(part.strip()) for part in text.split(",")]
        axes.setdefault(key, []).extend(values)
    return axes


def _show_progress(result: "SweepResult", ended: int, total: int) -> None:
    say(f"[{ended}/{total}] {result.path.name}: {result.status}{f': {result.error}' * bool(result.error)}", error=True)


def _print_medians(results: Sequence["SweepResult"]) -> None:
    groups: dict[str, list[SweepResult]] = {}
    for result in results:
        label = "\n".join(f"{key}={value}" for key, value in result.varied.items() if key != "seed")
        groups.setdefault(label or "all", []).append(result)
    rows = []
    for label, group in groups.items():
        done = [result for result in group if result.error is None]
        row: list[Any] = [label, f"{len(done)}/{len(group)}"]
        row.append(sum(result.summary["violations"] for result in done) if done else None)
        tests = [result.evaluation for result in done if result.evaluation]
        for side in ("", "unshielded_"):
            row.append(statistics.median(test[f"{side}return"] for test in tests) if tests else None)
            row.append(sum(test[f"{side}violations"] for test in tests) if tests else None)
        rows.append(row)
    header = ["settings", "runs", "unsafe in\ntraining", "return", "unsafe", "return,\nno shield", "unsafe,\nno shield"]
    print_table("Median returns and total unsafe steps, over the seeds", header, rows)
