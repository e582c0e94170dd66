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
    """What the experiments of the paper behind `Shield` gave, as `reproduce` returns it.

    Attributes:
        claims: The statements of its text and figures. Each has its `place`, the `claim`, a `verdict` (`"held"`,
            `"not held"` or `"undecided"`), the `value` that decides, and what was `measured`.
        table: Its comparison table: for each method, such a statement for each column.
        effort: For each other method, the distribution of ln(|u_other|²/|u_relaxed|²) over 100 and over 10,000 safe
            states. Above 0, the default method uses the smaller input.
    """

    claims: list["PaperClaim"]
    table: dict[str, list["PaperClaim"]]
    effort: dict[str, list[dict[str, float]]]
    _runs: "Experiments" = dataclasses.field(repr=False)

    def figures(self) -> list["Figure"]:
        """Draw the paper's five figures, and return them as Matplotlib figures."""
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
    """Run the experiments of Wang, Margellos and Papachristodoulou's paper, and judge each of its claims.

    That paper proposes the quadratic program of `Shield`, and compares it with the other `safe_shield.filters.METHODS`.

    Args:
        seed: The seed of the random states.

    Returns:
        The verdicts, from which the figures can be drawn too.
    """
    from safe_shield.analysis.paper.claims import claims
    from safe_shield.analysis.paper.experiments import FEW, MANY, Experiments
    from safe_shield.analysis.paper.table import table

    runs = Experiments(require_whole(seed, "seed", 0))
    effort = {name: [runs.effort(name, count).summary() for count in (FEW, MANY)] for name in list(runs.linear)[1:]}
    return Reproduction(claims(runs), table(runs), effort, runs)
