"""Where the shielded system can come to rest."""

import collections
import dataclasses
from typing import Any

import numpy as np
from numpy.typing import NDArray

from safe_shield.analysis.families import KEPT, PROBE, Family, freedom, sort_roots, spread
from safe_shield.analysis.loop import MAX_SAMPLES, Box, Flags, Floats, Function, Loop, Nominal
from safe_shield.analysis.roots import clearance, found, onto_edge, solve
from safe_shield.analysis.stability import judge, lyapunov_verdict
from safe_shield.core.arrays import require_whole
from safe_shield.errors import InputError
from safe_shield.filters import Shield
from safe_shield.filters.qp.methods import RELAXED
from safe_shield.model.system import PerName

SAMPLES = 1024
GROWTH_ROUNDS = 3
ON_EDGE = 1e-7  # In the box's units.
VANISHING = 1e-5  # A gradient's relative size, or the sine between two, that counts as 0 at a computed root.


@dataclasses.dataclass(frozen=True, eq=False)
class Equilibrium:
    """A state at which the closed loop rests, or a connected family of them.

    Attributes:
        state: The state, of shape (n,). Of a family, it is the point with the highest Lyapunov function V; or without
            one, the farthest from the goal.
        kind: `"goal"`, `"boundary"` on the edge of the safe set, or `"interior"`. Under a declared disturbance, the
            boundary is wherever a barrier constrains the action.
        stability: `"stable"`, `"saddle"`, `"unstable"` or `"degenerate"`, as seen from within the safe set. A family is
            degenerate, and so is a point that no test decides. A stable boundary equilibrium is a trap.
        paper_class: Its case in the equilibrium theorem of Wang, Margellos and Papachristodoulou. It is `"origin"`;
            `"E1"` where the inputs do not affect the barrier, or affect it and V in the same direction; `"E2"` where
            they do not affect V; `"E3"` where they affect neither; or `"unlisted"` if the theorem misses it. It is None
            for another `method`, or without a V.
        dimension: 0 for a point, 1 for an arc, and more for a surface or a region.
        points: Shape (N, n): the state itself, or samples of the family, in order along an arc.
        closed: Whether an arc is a closed curve.
        attracting: On the boundary, for each of `points`, whether safe states beside it move toward the edge.
        eigenvalues: Those of the closed loop's Jacobian, where they decided the stability; otherwise None.
    """

    state: Floats
    kind: str
    stability: str
    paper_class: str | None
    dimension: int
    points: Floats = dataclasses.field(repr=False)
    closed: bool = False
    attracting: Flags | None = dataclasses.field(default=None, repr=False)
    eigenvalues: NDArray[np.complex128] | None = None

    @property
    def shape(self) -> str:
        """One of "point", "arc", "closed arc", "surface" and "region"."""
        if self.dimension <= 1:
            return "point" if self.dimension == 0 else "closed arc" if self.closed else "arc"
        return "region" if self.dimension == len(self.state) else "surface"

    def as_dict(self) -> dict[str, Any]:
        """Return the fields as plain values. An eigenvalue is a pair of its real and imaginary parts."""
        fields = {
            name: value.tolist() if isinstance(value, np.ndarray) else value for name, value in vars(self).items()
        }
        pairs = fields["eigenvalues"] and [[value.real, value.imag] for value in fields["eigenvalues"]]
        return fields | {"shape": self.shape, "eigenvalues": pairs}


def find_equilibria(
    shield: Shield, low: PerName, high: PerName, nominal: Nominal = None, *, samples: int = SAMPLES
) -> list[Equilibrium]:
    """Find the states at which the shielded system can come to rest, in the safe part of a box.

    This is a search from many starts, and no proof that there are no others. States that no input affects are held: at
    their goal if the Lyapunov function depends on them, and else in the middle of the box.

    Args:
        shield: The shield, with any `method`.
        low: The box's lower corner: one number, one for each state, or a dictionary by name.
        high: Its upper corner.
        nominal: The controller that the shield corrects: a formula for each input, or a function of one state, such as
            a trained policy. The default is 0.
        samples: The number of starts inside the safe set, and again on its edge. Raise it for many obstacles.

    Returns:
        The equilibria: first the goal, then those on the boundary, then those in the interior.

    Raises:
        InputError: If an argument is bad, or the model is undefined all over the box.

    Examples:
        >>> from safe_shield import Shield
        >>> from safe_shield.analysis import find_equilibria
        >>> shield = Shield.from_config("linear")
        >>> for item in find_equilibria(shield, [-6, -2], [6, 10], ["-2*x1", "-2*x2"]):
        ...     print(item.state.round(6).tolist(), item.kind, item.stability)
        [0.0, 0.0] goal stable
        [0.0, 6.0] boundary saddle
    """
    loop = Loop(shield, nominal)
    return search_equilibria(loop, Box.read(shield, low, high), require_whole(samples, "samples", 16, MAX_SAMPLES))


def search_equilibria(loop: Loop, box: Box, samples: int) -> list[Equilibrium]:
    """Return the equilibria of a loop."""
    search = _Search(loop, loop.held(box), samples)
    roots = search.roots()
    kinds = search.kinds(roots)
    roots[kinds == "goal"] = search.at_goal(roots[kinds == "goal"])
    results = []
    for kind in ("goal", "boundary", "interior"):
        families = sort_roots(roots[kinds == kind] / box.unit, search.settler(kind), loop.steerable)
        results += sorted((search.report(kind, family) for family in families), key=lambda item: item.state.tolist())
    return results


class _Search:
    """The equations of rest in a box, each scaled by the typical size of its terms."""

    def __init__(self, loop: Loop, box: Box, samples: int) -> None:
        self.loop, self.box, self.free = loop, box, loop.steerable
        self.unit = box.unit * self.free
        self.seeds = box.fill(samples)
        rates = loop.field(self.seeds)
        if not (defined := np.isfinite(rates).all(axis=1)).any():
            raise InputError("low and high: the model or the nominal controller is undefined all over the box.")
        sample = self.seeds[defined]
        f, g = loop.system.dynamics.fields(sample)
        speed = (np.maximum(np.abs(f), np.abs(rates[defined])) / box.unit)[:, self.free].max(axis=1)
        self.speed = (_typical(speed) * box.unit)[self.free]
        self.gain = _typical(np.linalg.norm(g, axis=(1, 2)))
        self.heights = np.array([_typical(np.abs(column)) for column in loop.levels(sample).T])
        self.tops = np.cumsum(loop.shield.relative_degree) - 1

    def anywhere(self, states: Floats) -> Floats:
        return self.loop.field(states)[:, self.free] / self.speed

    def on_edge(self, states: Floats) -> Floats:
        return np.column_stack([self.loop.edge_field(states)[:, self.free] / self.speed, self.lowest(states)])

    def unopposed(self, states: Floats) -> Floats:
        """Return the part of the drift that no input can cancel. It vanishes at rest under any controller."""
        f, g = self.loop.system.dynamics.fields(states)
        f, g = (
            (f[:, self.free] / self.speed)[..., None],
            np.nan_to_num(g[:, self.free] / self.speed[:, None], False, 0, 0, 0),
        )
        return (f - g @ (np.linalg.pinv(g) @ f))[..., 0]

    def lowest(self, states: Floats) -> Floats:
        return (self.loop.levels(states) / self.heights)[:, self.tops].min(axis=1)

    def at_goal(self, states: Floats) -> Floats:
        return np.where(self.free, self.loop.at_goal(states), states)

    def roots(self) -> Floats:
        """Return a cloud of equilibria."""
        loop, box, seeds = self.loop, self.box, self.seeds
        goals = np.unique(found(self.at_goal(seeds)), axis=0)
        # A baseline's spurious equilibria crowd around the goal, at any scale.
        anchors = self.at_goal(seeds[::2])
        shrunk = anchors + (seeds[::2] - (box.low + box.high) / 2) * np.geomspace(1e-4, 1, len(anchors))[:, None]
        inner = found(np.vstack([goals, seeds, shrunk]))
        which = np.resize(self.tops, max(len(seeds), 4 * len(self.tops)))
        outer = found(onto_edge(loop, box.fill(len(which), seed=1), which, self.unit))
        if self.free.sum() > len(loop.system.inputs):  # Few random states are near one at which rest is possible.
            inner = np.vstack([inner, able := found(solve(self.unopposed, seeds, box, self.free))])
            near = found(onto_edge(loop, np.resize(able, (len(which), len(self.free))), which, self.unit))
            both = solve(lambda x: np.column_stack([self.unopposed(x), self.lowest(x)]), near, box, self.free)
            outer = np.vstack([outer, found(both)])
        roots, rng = self._solved(inner, outer), np.random.default_rng(0)
        for _ in range(GROWTH_ROUNDS):  # Starts crowd on some parts of an arc, so look again around what was found.
            edge = clearance(loop, roots, self.unit) <= ON_EDGE
            known = np.vstack([part[spread(part / box.unit, KEPT, PROBE)] for part in (roots[edge], roots[~edge])] * 2)
            moved = known + rng.normal(size=known.shape) * self.unit * 10 ** rng.uniform(-3, -1, (len(known), 1))
            beside = moved[clearance(loop, known, self.unit) <= ON_EDGE]
            roots = np.vstack([roots, self._solved(moved, found(self._onto_edge(beside)))])
        # Where π(goal) ≠ 0 the field jumps at the goal and has no root there, yet V's row holds the state on it.
        held = [goal for goal in goals[: len(goals) == 1] if lyapunov_verdict(loop, goal, self.unit) == "stable"]
        return np.vstack([*held, roots])

    def _solved(self, inner: Floats, outer: Floats) -> Floats:
        """Return the roots that are reached from starts inside the safe set and on its edge."""
        loop, box = self.loop, self.box
        inner, outer = inner[box.holds(inner) & (loop.margin(inner) >= 0)], outer[box.holds(outer)]
        roots = found(solve(self.anywhere, inner, box, self.free))
        # Beside the edge β makes the field small everywhere, so there only the edge's own equations decide.
        edge = np.abs(clearance(loop, roots, self.unit)) <= PROBE
        refined = solve(self.on_edge, np.vstack([roots[edge], outer]), box, self.free)
        keep = ~edge
        keep[edge] = ~(np.abs((refined[: edge.sum()] - roots[edge]) / box.unit).max(axis=1) <= 10 * PROBE)
        keep &= clearance(loop, roots, self.unit) > ON_EDGE
        return np.vstack([roots[keep], found(refined)])

    def _nearest(self, states: Floats) -> NDArray[np.intp]:
        """Return the level of the nearest of the QP's barriers."""
        return self.tops[(self.loop.levels(states) / self.heights)[:, self.tops].argmin(axis=1)]

    def _onto_edge(self, states: Floats) -> Floats:
        return onto_edge(self.loop, states, self._nearest(states), self.unit)

    def kinds(self, states: Floats) -> NDArray[np.str_]:
        """Return the kind of each root, or "" if it is unsafe or outside the box."""
        distance = clearance(self.loop, states, self.unit)
        blocked = distance <= ON_EDGE
        if self.loop.system.disturbance.any():  # The barrier's row then holds the state off the edge.
            blocked |= self.loop.describe(states, "cbf_active", False).astype(bool)
        outside = ~(self.box.holds(states) & (distance >= -ON_EDGE))
        at_goal = self.loop.distance(states, self.box.unit) <= PROBE / 2
        return np.select([outside, at_goal, blocked], ["", "goal", "boundary"], "interior")

    def settler(self, kind: str | None) -> Function:
        """Return a function that moves points, in the box's units, to roots of one kind; with None, to any safe one."""
        exact_edge = kind == "boundary" and not self.loop.system.disturbance.any()

        def settle(points: Floats) -> Floats:
            starts = points * self.box.unit
            if exact_edge:  # From off the edge, the solver may slide to an arc's end.
                starts = np.where(np.isnan(projected := self._onto_edge(starts)), starts, projected)
            roots = solve(self.on_edge if exact_edge else self.anywhere, starts, self.box, self.free)
            wanted = clearance(self.loop, roots, self.unit) >= -ON_EDGE if kind is None else self.kinds(roots) == kind
            roots[~wanted] = np.nan
            return roots / self.box.unit

        return settle

    def report(self, kind: str, family: Family) -> Equilibrium:
        loop, points = self.loop, family.points * self.box.unit
        points[np.abs(points) < 1e-11 * self.box.unit] = 0.0
        state = points[(loop.lyapunov(points)[0] if loop.has_lyapunov else loop.distance(points)).argmax()]
        stability, eigenvalues = ("degenerate", None)
        if family.dimension == 0 and not freedom(family.points, self.settler(None), self.free).any():
            stability, eigenvalues = judge(loop, state, self.unit, kind)
        return Equilibrium(
            state,
            kind,
            stability,
            self._paper_class(kind, points),
            family.dimension,
            points,
            family.closed,
            self._attracting(points) if kind == "boundary" else None,
            eigenvalues,
        )

    def _normals(self, points: Floats) -> Floats:
        return self.loop.level_slopes(points, self._nearest(points))

    def _attracting(self, points: Floats) -> Flags:
        normal = _unit_vectors(self._normals(points) * self.unit)
        return (self.loop.field(points + PROBE * normal * self.unit) * normal / self.box.unit).sum(axis=1) < 0

    def _paper_class(self, kind: str, points: Floats) -> str | None:
        """Return the class of most of the points."""
        loop = self.loop
        if loop.shield.method != RELAXED or not loop.has_lyapunov:
            return None
        if kind != "boundary":
            return "origin" if kind == "goal" else "unlisted"
        g = loop.system.g(points) / self.gain
        lgb, lgv = (
            np.einsum("ni,nij->nj", _unit_vectors(slope), g)
            for slope in (self._normals(points), loop.lyapunov(points)[2])
        )
        b, v = np.linalg.norm(lgb, axis=1), np.linalg.norm(lgv, axis=1)
        powerless, flat = b <= VANISHING, v <= VANISHING
        parallel = (lgb * lgv).sum(axis=1) ** 2 >= (1 - VANISHING**2) * (b * v) ** 2
        classes = np.select([flat & powerless, flat, powerless | parallel], ["E3", "E2", "E1"], "unlisted")
        return collections.Counter(classes.tolist()).most_common(1)[0][0]


def _unit_vectors(vectors: Floats) -> Floats:
    return vectors / (np.linalg.norm(vectors, axis=1, keepdims=True) + 1e-300)


def _typical(sizes: Floats) -> float:
    """Return the median of the sizes that are above 0, or 1."""
    sizes = sizes[np.isfinite(sizes) & (sizes > 0)]
    return float(np.median(sizes)) if len(sizes) else 1.0
