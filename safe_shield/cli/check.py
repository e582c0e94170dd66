"""safe-shield check"""

from typing import Annotated

import typer

from safe_shield.cli.common import (
    NEGATIVE_FINDING,
    ConfigArgument,
    JsonOption,
    SeedOption,
    print_json,
    print_table,
    say,
)


def command(
    config: ConfigArgument,
    steps: Annotated[int, typer.Option(metavar="N", help="How many steps the environment takes.")] = 2000,
    samples: Annotated[
        int, typer.Option(metavar="N", help="For a model: how many states on the safe set's edge to try.")
    ] = 2000,
    region: Annotated[
        list[str] | None,
        typer.Option(
            metavar="FORMULA",
            help="For a model: sample the edge only where this holds, such as 'v <= 3'. Repeat it for several sides.",
        ),
    ] = None,
    seed: SeedOption = 0,
    as_json: JsonOption = False,
) -> None:
    """Test a shield against the real environment, and say how to mend what fails.

    With a model, it compares real steps with their predictions, and looks for safe states that have no safe action. For
    a look-ahead shield, it tests the copy, the starts and home under hostile play. It drives the environment with
    random actions, so use a simulator. It exits with 1 if there is a finding.
    """
    from safe_shield.envs.checking.api import check

    report = check(config, region=region, steps=steps, samples=samples, seed=seed)
    if as_json:
        print_json(report.as_dict())
    elif not report.states:
        say(str(report))
    else:
        columns = (report.states, report.model_error, report.declared_disturbance, report.suggested_disturbance)
        header = ["state", "largest error", "declared disturbance", "suggested disturbance"]
        print_table("The model against the environment", header, zip(*columns, strict=True))
        barriers = [f"barriers[{k}]" for k in range(len(report.edge_samples))]
        counts = (barriers, report.edge_samples, report.edge_infeasible)
        print_table(
            "The edge of the safe set", ["barrier", "states tried", "no safe action"], zip(*counts, strict=True)
        )
        say(str(report))
    if not report.ok:
        raise typer.Exit(NEGATIVE_FINDING)
