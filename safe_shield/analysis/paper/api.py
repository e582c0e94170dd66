"""Reproduce Wang, Margellos and Papachristodoulou's figures and comparison table, in continuous time."""

import dataclasses
from typing import TYPE_CHECKING, Any

from safe_shield.analysis.files import FORMAT_VERSION
from safe_shield.core.arrays import require_whole

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from safe_shield.analysis.paper.claims import PaperClaim
    from safe_shield.analysis.paper.experiments import Experiments


@dataclasses.dataclass(frozen=True, eq=False)
class Reproduction:
    """What the paper's experiments gave.

    Attributes:
        claims: The statements of its text and figures, each with `claim`, `verdict`, `value` and `measured`.
        table: Its comparison table: for each filter, such a statement for each column.
        effort: For each other filter, the distribution of ln(|u_other|²/|u*|²) over 100 and over 10,000 safe states.
    """

    claims: list["PaperClaim"]
    table: dict[str, list["PaperClaim"]]
    effort: dict[str, list[dict[str, float]]]
    _runs: "Experiments" = dataclasses.field(repr=False)

    def figures(self) -> list["Figure"]:
        """Draw the five figures."""
        from safe_shield.analysis.paper.figures import figures

        return figures(self._runs)

    def as_dict(self) -> dict[str, Any]:
        """Return the results as plain values."""

        def plain(claims: list["PaperClaim"]) -> list[dict[str, Any]]:
            return [vars(claim) | {"verdict": claim.verdict} for claim in claims]

        return {
            "format_version": FORMAT_VERSION,
            "seed": self._runs.seed,
            "claims": plain(self.claims),
            "table": {method: plain(row) for method, row in self.table.items()},
            "effort": self.effort,
        }


def reproduce(seed: int = 0) -> Reproduction:
    """Run the paper's experiments, and judge each of its claims. `seed` draws the random states."""
    from safe_shield.analysis.paper.claims import claims
    from safe_shield.analysis.paper.experiments import FEW, MANY, Experiments
    from safe_shield.analysis.paper.table import table

    runs = Experiments(require_whole(seed, "seed", 0))
    effort = {name: [runs.effort(name, count).summary() for count in (FEW, MANY)] for name in list(runs.linear)[1:]}
    return Reproduction(claims(runs), table(runs), effort, runs)
