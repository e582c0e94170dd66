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

REGION_HELP = "Sample the edge only where this expression is ≥ 0. Repeat it for several sides."


def command(
    config: ConfigArgument,
    steps: Annotated[int, typer.Option(help="How many steps to compare with the model.")] = 2000,
    samples: Annotated[int, typer.Option(help="For a model: how many states on the safe set's edge to try.")] = 2000,
    region: Annotated[list[str] | None, typer.Option(help=REGION_HELP)] = None,
    seed: SeedOption = 0,
    as_json: JsonOption = False,
) -> None:
    """Test the model against the real environment, and look for safe states that have no safe action.

    For a look-ahead shield, test the copy, the starts and home under hostile play.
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
