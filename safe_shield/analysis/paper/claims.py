"""The claims of the paper's text and figures, each with a measurement and the rule that turns it into a verdict."""

import dataclasses
from collections.abc import Iterator

import numpy as np
from scipy import stats
from scipy.spatial import KDTree

from safe_shield.analysis.continuity import lyapunov_row
from safe_shield.analysis.loop import Flags, Floats, Loop, directions
from safe_shield.analysis.paper.experiments import FEW, MANY, PLOTTED, REGION_RADIUS, STABILIZER, Case, Experiments
from safe_shield.analysis.runs import BREACH
from safe_shield.analysis.wording import point
from safe_shield.filters.qp.methods import RELAXED

# What the paper's words are taken to mean.
ALIGNED = 0.05  # "Almost aligned": paths stay within this share of the start's distance from the origin.
SIMILAR = 0.01  # "Similar": the median log-ratio is within this of 0.
MUCH_LARGER = 2.0  # "Much larger": this many times the area.
PLAUSIBLE = 0.05  # A count in a random sample is plausible if each tail has this probability.
SAME = 1e-6  # Two actions or directions agree to this share.
JANKOVIC_WEIGHTS = (100, 10, 1)  # Values of m, from the paper's p down to that of a public implementation.


@dataclasses.dataclass(frozen=True)
class PaperClaim:
    """A statement of the paper.

    Attributes:
        place: Where it stands.
        claim: What it says.
        held: Whether the measurement bears it out, or None if no experiment decides it.
        value: The number that decides, or None.
        measured: The measurement in words.
    """

    place: str
    claim: str
    held: bool | None
    value: float | None
    measured: str

    @property
    def verdict(self) -> str:
        """One of "held", "not held" and "undecided"."""
        return "undecided" if self.held is None else "held" if self.held else "not held"


def judged(place: str, claim: str, held: object, value: float, measured: str) -> PaperClaim:
    """Return a claim with plain Python values."""
    return PaperClaim(place, claim, bool(held), float(value), measured)


def claims(runs: Experiments) -> list[PaperClaim]:
    """Return the claims in the paper's order."""
    parts = (_jankovic, _example, _theorems, _trajectories, _effort, _polynomial)
    return [claim for part in parts for claim in part(runs)]


def _jankovic(runs: Experiments) -> Iterator[PaperClaim]:
    """Judge the table's "interior equilibria exist" at κ = 1, since the default κ = (m + 1)/m rules them out."""
    for weight in JANKOVIC_WEIGHTS:
        cases = {
            "linear": runs.variant("jankovic", m=weight, kappa=1),
            "polynomial": runs.polynomial_variant("jankovic", m=weight, kappa=1),
        }
        counts = {name: len(case.of_kind("interior")) for name, case in cases.items()}
        text = "; ".join(f"{counts[name]} on {name} (origin: {case.origin_stability})" for name, case in cases.items())
        total = sum(counts.values())
        yield judged("Table 1", f"jankovic has interior equilibria, at κ = 1 and m = {weight}", total > 0, total, text)


def _example(runs: Experiments) -> Iterator[PaperClaim]:
    solved = runs.linear["schneeberger"].solve(runs.axis)[1]
    text = f"both hard rows can hold at {solved.sum()} of {len(solved)} states there"
    yield judged("Example", "b and V conflict on the axis behind the obstacle", not solved.any(), solved.sum(), text)
    solved = runs.ours.solve(np.vstack([runs.states, runs.axis, runs.ours.edge, [[0, 2]]]))[1]
    text = f"feasible at {solved.sum():,} of {len(solved):,} states, with that axis and the edge"
    yield judged("Example", "the relaxed QP is feasible everywhere", solved.all(), solved.mean(), text)


def printed_closed_form(loop: Loop, states: Floats, sign: float) -> Floats:
    """Return the paper's action for π = 0 where both rows are active, with `sign` before FV. It prints +1."""
    (f, g), b = loop.system.dynamics.fields(states), loop.margin(states)
    slope = loop.level_slopes(states, np.zeros(len(states), np.intp))
    lgb, (lfv, lgv, rate) = np.einsum("ni,nij->nj", slope, g), lyapunov_row(loop, states)
    columns = np.stack([lgb, -lgv], axis=2)
    matrix = np.stack([lgb, lgv], axis=1) @ columns
    matrix[:, 0, 0] += b**2 / loop.shield.p
    sides = np.column_stack([-(slope * f).sum(axis=1) - b, sign * (lfv + np.tanh(1000 * b) * rate)])
    return (columns @ np.linalg.solve(matrix, sides[..., None]))[..., 0]


def _theorems(runs: Experiments) -> Iterator[PaperClaim]:
    ours = runs.ours
    states = runs.states[ours.loop.describe(runs.states, "region", "") == "both-1"]
    action = ours.solve(states)[0]
    printed, corrected = (
        np.isclose(printed_closed_form(ours.loop, states, sign), action, SAME, SAME).all(axis=1).sum()
        for sign in (1, -1)
    )
    text = f"at {printed:,} of {len(states):,} states with both rows active; with −FV for +FV, at {corrected:,}"
    yield judged("Closed form", "the printed formula solves the QP", printed == len(states), printed, text)
    items = [*ours.equilibria, *runs.variant(RELAXED, STABILIZER).equilibria, *runs.relaxed_design.equilibria]
    count = sum(item.kind == "interior" for item in items)
    text = f"{count} found, on linear with π = 0 and π = −2x, and on polynomial"
    yield judged("Equilibria", "none is in the interior but the origin", count == 0, count, text)
    missed = [item for item in ours.equilibria if item.paper_class == "unlisted"]
    shapes = [f"{item.shape} of length {_length(item.points, item.closed):.4g}" for item in missed]
    text = f"with π = 0 it misses {len(missed)}: {', '.join(shapes) or 'none'}"
    yield judged("Equilibria", "the theorem lists all of them", not missed, len(missed), text)
    region, run = ours.region, ours.from_region
    contact = "" if region.contact is None else f", which touches the edge at {point(region.contact)}"
    text = f"{run.counts['goal']} of {len(run.starts)} starts in V < {region.level:.4g}{contact}"
    yield judged("Attraction", "a sublevel set that misses the edge converges", run.share == 1, run.share, text)


def _length(points: Floats, closed: bool) -> float:
    return float(np.linalg.norm(np.diff(np.vstack([points, points[:1]]) if closed else points, axis=0), axis=1).sum())


def _trajectories(runs: Experiments) -> Iterator[PaperClaim]:
    paths = {name: runs.linear[name].benchmark_paths for name in PLOTTED}
    for name in (RELAXED, "tan", "mestres"):
        reached, worst = paths[name].outcomes[1:] == "goal", np.linalg.norm(paths[name].ends[1:], axis=1).max()
        text = f"{reached.sum()} of {len(reached)} starts, each run until it is within {worst:.1e}"
        yield judged("Figure 1", f"{name} reaches the origin from all starts but the top", reached.all(), worst, text)
    ends = np.array([run.ends[0] for run in paths.values()])
    stopped, spread = sum(run.outcomes[0] == "boundary" for run in paths.values()), np.ptp(ends, axis=0).max()
    text = f"{stopped} of {len(paths)} stop at {point(ends.mean(axis=0))}, within {spread:.1e} of each other"
    yield judged("Figure 1", "from the top start all four stop on the edge", stopped == len(paths), stopped, text)
    lowest = min(run.min_barrier.min() for run in paths.values())
    text = f"the smallest b is {lowest:.1e}; the integrator's error may reach {BREACH:g}"
    yield judged("Figure 1", "every filter is safe", lowest >= -BREACH, lowest, text)
    pairs = zip(paths[RELAXED].paths or [], paths["ames"].paths or [], strict=True)
    apart = max(_separation(ours[:, 1:], other[:, 1:]) / np.linalg.norm(ours[0, 1:]) for ours, other in pairs)
    text = f"they part by at most {apart:.1%} of the start's distance"
    yield judged("Figure 1", "relaxed and ames are almost aligned", apart <= ALIGNED, apart, text)
    stalled, radii = paths["ames"].outcomes[1:] == "interior", np.linalg.norm(paths["ames"].ends[1:], axis=1)
    text = f"{stalled.sum()} of {len(stalled)} starts, at |x| from {radii.min():.4f} to {radii.max():.4f}"
    yield judged("Figure 2", "ames comes to rest away from the origin", stalled.all(), radii.mean(), text)


def _separation(first: Floats, second: Floats) -> float:
    """Return the Hausdorff distance between two polylines."""
    a, b = (np.linspace(line[:-1], line[1:], 50).reshape(-1, 2) for line in (first, second))
    return float(max(KDTree(a).query(b)[0].max(), KDTree(b).query(a)[0].max()))


def _effort(runs: Experiments) -> Iterator[PaperClaim]:
    many = {name: runs.effort(name, MANY).summary() for name in PLOTTED[1:]}
    for name in ("tan", "mestres"):
        median = many[name]["median"]
        text = f"at {many[name]['relaxed_less']:,} of {MANY:,} states; median log-ratio {median:.3g}"
        yield judged("Figure 3", f"relaxed uses less input than {name}", median > 0, median, text)
    ames = many["ames"]
    text = f"median log-ratio {ames['median']:.2g}; less at {ames['relaxed_less']:,}, more at {ames['other_less']:,}"
    held = abs(ames["median"]) <= SIMILAR and ames["relaxed_less"] > 0
    yield judged("Figure 3", "relaxed uses about as much as ames, and at times less", held, ames["median"], text)
    rate, few = many["mestres"]["other_less"] / MANY, runs.effort("mestres", FEW).summary()["other_less"]
    chance = min(stats.binom.cdf(1, FEW, rate), stats.binom.sf(0, FEW, rate))
    text = f"at {few} of {FEW} and {many['mestres']['other_less']:,} of {MANY:,} states"
    yield judged("Figure 3", "mestres uses less at only 1 state in 100", chance >= PLAUSIBLE, rate, text)
    states = runs.states[runs.effort("mestres", MANY).ratios < 0]
    broken = _breaks_clf(runs.linear["mestres"], states)
    text = f"at {broken.sum()} of those {len(states)} states"
    yield judged("Figure 3", "mestres then breaks the CLF condition", len(states) and broken.all(), broken.sum(), text)
    mended = ~_breaks_clf(runs.variant("mestres", epsilon=0.001), states[broken])
    text = f"at {mended.sum()} of those {len(mended)} states"
    restored = bool(mended[0]) if len(set(mended)) == 1 else None  # The paper speaks of one state, and gives no more.
    yield PaperClaim("Figure 3", "ε = 0.001 restores that condition", restored, float(mended.sum()), text)


def _breaks_clf(case: Case, states: Floats) -> Flags:
    drift, gain, rate = lyapunov_row(case.loop, states)
    return drift + (gain * case.solve(states)[0]).sum(axis=1) + rate > 0


def _polynomial(runs: Experiments) -> Iterator[PaperClaim]:
    case, strict = runs.relaxed_design, runs.strict_design
    loop, shield = case.loop, case.loop.shield
    drift, gain, _ = lyapunov_row(Loop(shield.replace(lyapunov="x1^2 + x2^2")), np.array([[0, 20**0.5]]))
    size = np.linalg.norm(gain)
    text = f"at (0, √20), |Lg V| = {size:.0e} and Lf V = {drift[0]:.4g}"
    yield judged("Polynomial", "V = xᵀx is no CLF", size <= SAME and drift[0] > 0, drift[0], text)
    normals = loop.level_slopes(case.edge, np.zeros(len(case.edge), np.intp))
    inward = (loop.field(case.edge) * normals).sum(axis=1) / np.linalg.norm(normals, axis=1)
    text = f"of {len(inward):,} edge states, {(inward > SAME).sum()} move in and {(inward < -SAME).sum()} out"
    yield judged("Figure 4", "the field never leaves B", inward.min() >= -SAME, (inward < -SAME).sum(), text)
    run = runs.polynomial_paths
    text = f"{run.counts['goal']} of {len(run.starts)}, with b ≥ {run.min_barrier.min():.2g}"
    yield judged("Figure 4", "two paths pass the obstacle and converge", run.share == 1, run.share, text)
    # Ames rests on the edge only where the two rows conflict.
    conflicts = runs.polynomial_variant("ames").of_kind("boundary")
    text = f"no safe input lowers V at {', '.join(point(item.state) for item in conflicts) or 'no state found'}"
    yield judged("Figure 4", "this pair is not strictly compatible", conflicts, len(conflicts), text)
    far = 1000 * directions(2, 360)
    ours, theirs = ((each.loop.margin(far) >= 0).sum() for each in (case, strict))
    text = f"at |x| = 1000, {theirs} and {ours} of {len(far)} directions are in B"
    yield judged("Figure 5", "the strict B is bounded, and the relaxed B is not", ours and not theirs, theirs, text)
    states = case.box.fill(10 * MANY)
    states = states[np.linalg.norm(states, axis=1) <= REGION_RADIUS]
    ours, theirs = ((each.loop.margin(states) >= 0).mean() for each in (case, strict))
    text = f"{ours:.1%} of the region X against {theirs:.1%}, a factor of {ours / theirs:.2f}"
    yield judged("Figure 5", "within X the relaxed B is much larger", ours >= MUCH_LARGER * theirs, ours / theirs, text)
