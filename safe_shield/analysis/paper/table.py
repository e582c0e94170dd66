"""The paper's comparison table, with a measurement for each cell that an experiment can decide."""

import numpy as np

from safe_shield.analysis.paper.claims import PaperClaim, judged
from safe_shield.analysis.paper.experiments import STABILIZED, Case, Experiments

COLUMNS = ("local stability", "interior equilibria", "attraction", "stabilising π", "compatibility", "design")
WHOLE, PART, NONE = "V < l", "V < η ≤ l", "no claim"
PRINTED = {
    "relaxed": ("yes", "none", WHOLE, "not required", "relaxed", "yes"),
    "ames": ("no", "exist", NONE, "not required", "not required", "no"),
    "jankovic": ("yes", "exist", NONE, "not required", "not required", "no"),
    "tan": ("yes", "none", WHOLE, "required", "not required", "no"),
    "cortez": ("yes", "none", PART, "required", "strict", "no"),
    "mestres": ("yes", "none", PART, "not required", "strict", "no"),
    "schneeberger": ("yes", "none", WHOLE, "not required", "strict", "yes"),
}


def table(runs: Experiments) -> dict[str, list[PaperClaim]]:
    """Return each filter's row. Schneeberger's needs a strictly compatible pair, so it gets the polynomial one."""
    rows = {}
    for method, (stable, interior, region, stabilizer, compatibility, design) in PRINTED.items():
        case = runs.strict_design if method == "schneeberger" else runs.linear[method]
        rows[method] = [
            _stability(case, stable),
            _interior(case, interior),
            _attraction(case, region),
            _stabilizer(runs.variant(method) if method in STABILIZED else case, stabilizer),
            _compatibility(runs, method, compatibility),
            PaperClaim(COLUMNS[5], design, None, None, "a property of the publication"),
        ]
    return rows


def _stability(case: Case, printed: str) -> PaperClaim:
    stable = case.origin_stability == "stable"
    rates = [item.eigenvalues.real.max() for item in case.of_kind("goal") if item.eigenvalues is not None]
    text = case.origin_stability + "".join(f", eigenvalue {rate:.3g}" for rate in rates)
    return PaperClaim(COLUMNS[0], printed, stable == (printed == "yes"), float(rates[0]) if rates else None, text)


def _interior(case: Case, printed: str) -> PaperClaim:
    items = case.of_kind("interior")
    text = ", ".join(f"{item.shape} at |x| = {np.linalg.norm(item.state):.4f}" for item in items) or "0 found"
    return judged(COLUMNS[1], printed, bool(items) == (printed == "exist"), len(items), text)


def _attraction(case: Case, printed: str) -> PaperClaim:
    run = case.from_region
    text = f"{run.counts['goal']} of {len(run.starts)} from V < {case.region.level:.3g}"
    # If only some of the whole set converges, a smaller one still may.
    held = None if printed == NONE or (printed == PART and run.share < 1) else run.share == 1
    return PaperClaim(COLUMNS[2], printed, held, run.share, text)


def _stabilizer(unaided: Case, printed: str) -> PaperClaim:
    """Without a stabilising π, the state must at least settle: Ames does not claim to reach the origin."""
    run = unaided.from_region
    reached, farthest = run.counts["goal"], np.linalg.norm(run.ends, axis=1).max()
    text = f"with π = 0, {reached} of {len(run.starts)} reach the origin"
    if unaided.loop.shield.method == "ames":
        settled = run.counts["interior"]
        text = f"with π = 0, {settled} of {len(run.starts)} settle within {farthest:.3g}"
        return judged(COLUMNS[3], printed, settled == len(run.starts), settled, text)
    return judged(COLUMNS[3], printed, (run.share == 1) == (printed == "not required"), reached, text)


def _compatibility(runs: Experiments, method: str, printed: str) -> PaperClaim:
    """The linear benchmark's pair is relaxed compatible, and not strictly so on the axis behind the obstacle."""
    solved = runs.linear[method].solve(runs.axis)[1]
    text = f"feasible at {solved.sum()} of {len(solved)} conflicting states"
    if printed != "strict":
        return judged(COLUMNS[4], printed, solved.all(), solved.sum(), text)
    # A filter with no hard row for V is always feasible. Compatibility is then an assumption of its theorem.
    return PaperClaim(COLUMNS[4], printed, None if solved.all() else True, float(solved.sum()), text)
