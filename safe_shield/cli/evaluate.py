"""safe-shield evaluate"""

import contextlib
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from rich.console import Console

from safe_shield.cli.common import (
    NEGATIVE_FINDING,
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

if TYPE_CHECKING:
    from safe_shield.agents import Evaluation


def command(
    config: Annotated[str, typer.Argument(metavar="CONFIG", help="A bundled config, a TOML file, or a run folder.")],
    policy: Annotated[
        str | None,
        typer.Option(
            metavar="POLICY",
            help="zero, random, adversarial, a run folder, a Stable-Baselines3 zip, module:function or "
            "file.py:function. The default is the run's agent, or else random. Loading a zip unpickles it: "
            "load only what you trust.",
        ),
    ] = None,
    episodes: Annotated[
        int | None,
        typer.Option(metavar="N", min=1, help="How many episodes to play. The default is 20, or one for each --start."),
    ] = None,
    seed: SeedOption = 0,
    shield: Annotated[bool, typer.Option("--shield/--no-shield", help="Whether to filter the actions.")] = True,
    compare: Annotated[
        bool, typer.Option("--compare", help="Play with and without the shield, from the same starts.")
    ] = False,
    start: Annotated[
        list[str] | None,
        typer.Option(
            metavar="X1,X2,...",
            help="A start in place of random ones, such as 0,9 or x1=0,x2=9. Repeat it for several.",
        ),
    ] = None,
    steps: Annotated[
        int | None, typer.Option(metavar="N", min=1, help="The length of an episode. The default is the config's.")
    ] = None,
    dt: Annotated[
        float | None,
        typer.Option(
            metavar="SECONDS",
            help="The length of a step, for an environment that is simulated from the config's system. Without "
            "--steps, an episode keeps its duration.",
        ),
    ] = None,
    step_check: Annotated[
        bool | None,
        typer.Option(
            "--step-check/--no-step-check",
            help="For the kind qp: whether to prove that the whole held step is safe. The default is the "
            "config's, or else on.",
        ),
    ] = None,
    escape_deadlock: Annotated[
        bool | None,
        typer.Option(
            "--escape-deadlock/--no-escape-deadlock",
            help="For the kind qp: whether to slide sideways when the state comes to rest against the edge of "
            "the safe set. The default is the config's, or else off.",
        ),
    ] = None,
    method: MethodOption = None,
    method_option: MethodSettings = None,
    normalization: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="The saved VecNormalize that a zip was trained with. Loading it unpickles it."
        ),
    ] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="FOLDER", help="A folder for report.json, trace.csv and trajectories.png.")
    ] = None,
    trace: Annotated[
        bool, typer.Option("--trace/--no-trace", help="Whether --out gets trace.csv, with a row for each step.")
    ] = True,
    gif: Annotated[
        bool, typer.Option("--gif", help="For a shield with a model: put an animation in --out too.")
    ] = False,
    plane: Annotated[
        str | None,
        typer.Option(
            metavar="X,Y", help="For a shield with a model: the two states to draw, or one to draw against time."
        ),
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """Play a policy, and report its return, its violations and the shield's interventions.

    It takes every kind of shield. It exits with 1 if a step under the shield was unsafe.
    """
    from safe_shield.agents import evaluate

    points = [read_numbers(text, "--start") for text in start or []]
    starts: Any = [[point] if isinstance(point, float) else point for point in points]
    with _progress() as progress:
        result = evaluate(
            config,
            policy,
            episodes=episodes,
            seed=seed,
            shielded=shield,
            compare=compare,
            starts=starts or None,
            steps=steps,
            dt=dt,
            step_check=step_check,
            escape_deadlock=escape_deadlock,
            method=method,
            method_options=read_method_settings(method_option),
            normalization=normalization,
            out=out,
            trace=trace,
            gif=gif,
            plane=None if plane is None else plane.replace(",", " ").split(),
            progress=progress,
        )
    if as_json:
        print_json(result.as_dict())
    else:
        _show(result)
    if result.shielded and result.violations:
        say(_finding(result), error=True)
        raise typer.Exit(NEGATIVE_FINDING)


@contextlib.contextmanager
def _progress() -> Iterator[Callable[[int, int], None] | None]:
    """Show a bar on a terminal, and nothing anywhere else."""
    if not sys.stderr.isatty():
        yield None
        return
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task("evaluating", total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)


def _show(result: "Evaluation") -> None:
    print_table(result.title(), *result.table())
    if result.files:
        say(f"Wrote {', '.join(map(str, result.files.values()))}.")


def _finding(result: "Evaluation") -> str:
    first = result.first_violation or {}
    text = (
        f"Unsafe under the shield: {result.unsafe_episodes:,} of {result.episodes:,} episodes, first at step "
        f"{first['step']} of episode {first['episode']}, which started at {first['start']}."
    )
    if result.falls:
        text += f" {result.falls:,} fell."
    if result.step_check is False:
        return f"{text} The held step was not checked."
    if result.unsafe_starts:
        return f"{text} {result.unsafe_starts:,} started outside the set that the shield keeps safe."
    if result.method is None:
        return f"{text} Run `safe-shield check` to find out why."
    return f"{text} Run `safe-shield check` to test the model, the barriers and the limits."
