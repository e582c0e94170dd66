"""safe-shield reproduce"""

import collections
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from safe_shield.cli.common import JsonOption, SeedOption, print_json, print_table, say
from safe_shield.core.files import output_folder, write_all

if TYPE_CHECKING:
    from safe_shield.analysis import Reproduction

REPORT, FIGURES = "reproduction.json", [f"figure-{number}.png" for number in range(1, 6)]


def command(
    out: Annotated[
        Path | None, typer.Option(metavar="FOLDER", help="A folder for reproduction.json and the five figures.")
    ] = None,
    seed: SeedOption = 0,
    as_json: JsonOption = False,
) -> None:
    """Run the experiments of the paper behind the kind "qp", and say of each claim whether it held.

    The paper is by Wang, Margellos and Papachristodoulou, and compares its filter with six others. It takes no config.
    """
    from safe_shield.analysis import files, reproduce

    folder = None if out is None else output_folder(out, [REPORT, *FIGURES])
    result, written = reproduce(seed), []
    if folder is not None:
        pictures = dict(zip(FIGURES, map(files.as_png, result.figures()), strict=True))
        written = write_all(folder, {**pictures, REPORT: files.as_json(result.as_dict())})
    if as_json:
        print_json(result.as_dict())
    else:
        _show(result)
        say(f"Wrote {', '.join(map(str, written))}." if written else "Give --out FOLDER for the five figures.")


def _show(result: "Reproduction") -> None:
    rows = [(claim.place, claim.claim, claim.verdict, claim.measured) for claim in result.claims]
    print_table("The paper's claims", ["place", "claim", "verdict", "measured"], rows)
    cells = [
        (method if cell is row[0] else "", cell.place, cell.claim, cell.verdict, cell.measured)
        for method, row in result.table.items()
        for cell in row
    ]
    print_table("Its comparison table", ["filter", "column", "printed", "verdict", "measured"], cells)
    spread = ("5%", "median", "95%")
    efforts = [
        (
            method,
            f"{each['states']:,}",
            *(f"{each[key]:.2g}" for key in spread),
            each["relaxed_less"],
            each["other_less"],
        )
        for method, samples in result.effort.items()
        for each in samples
    ]
    print_table("ln(|u_other|²/|u*|²)", ["other", "states", *spread, "above 0", "below 0"], efforts)
    verdicts = collections.Counter([row[2] for row in rows] + [cell[3] for cell in cells])
    say(", ".join(f"{verdicts[verdict]} {verdict}" for verdict in ("held", "not held", "undecided")) + ".")
