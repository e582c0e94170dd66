"""The paper's experiments, with its settings wherever it gives them. Each is run once, when first asked for."""

import functools
from typing import NamedTuple

import numpy as np

from safe_shield.analysis.attraction import RegionOfAttraction, largest_sublevel_set
from safe_shield.analysis.equilibria import SAMPLES, Equilibrium, search_equilibria
from safe_shield.analysis.loop import Box, Flags, Floats, Loop
from safe_shield.analysis.roots import found, onto_edge
from safe_shield.analysis.simulation import Simulation, integrate
from safe_shield.filters import METHODS, Shield
from safe_shield.filters.qp.methods import RELAXED

STABILIZER = ("-2*x1", "-2*x2")
STABILIZED = ("tan", "cortez")  # These get the stabilising nominal controller; the others get π = 0.
PLOTTED = (RELAXED, "ames", "tan", "mestres")
FEW, MANY = 100, 10_000
TIE = 1e-9  # Filters with the same answer have a log-ratio of rounding.
REGION_RADIUS = 10.0  # Of the polynomial system's region X.
# The paper gives no numbers for its starts, nor the box from which it draws states.
TOP = (0.0, 9.0)
STARTS = (TOP, (-2, 8.5), (2, 8.5), (-4.5, 7), (4.5, 7), (-5.5, 4), (5.5, 4), (-4, -1), (4, -1))
POLYNOMIAL_STARTS = ((-0.5, 2.5), (1.0, 2.5))
LINEAR_BOX = ((-6.0, -2.0), (6.0, 10.0))


class Case:
    """One filter on one system."""

    def __init__(self, shield: Shield, nominal: tuple[str, ...] | None, box: Box, seed: int) -> None:
        self.loop, self.box, self.seed = Loop(shield, nominal), box, seed

    def solve(self, states: Floats) -> tuple[Floats, Flags]:
        """Return the actions, and whether the filter's own QP is feasible."""
        result = self.loop.shield.filter(states, self.loop.nominal(states))
        # A baseline that relaxes V's row, or has none, says `stability_relaxed` of an answer that is its own.
        hard = self.loop.shield.method in (RELAXED, "schneeberger")
        return result.action, (result.status == "ok") | ((result.status == "stability_relaxed") & (not hard))

    def paths(self, starts: tuple[tuple[float, ...], ...]) -> Simulation:
        """Simulate some starts."""
        return integrate(self.loop, np.array(starts, float), keep_paths=True)

    @functools.cached_property
    def benchmark_paths(self) -> Simulation:
        """The paths from `STARTS`."""
        return self.paths(STARTS)

    @functools.cached_property
    def equilibria(self) -> list[Equilibrium]:
        """All equilibria in the box."""
        return search_equilibria(self.loop, self.box, SAMPLES)

    def of_kind(self, kind: str) -> list[Equilibrium]:
        """Return the equilibria of one kind."""
        return [item for item in self.equilibria if item.kind == kind]

    @property
    def origin_stability(self) -> str:
        """The origin's stability as an equilibrium, such as "stable" or "saddle"."""
        return next((item.stability for item in self.of_kind("goal")), "no equilibrium")

    @functools.cached_property
    def region(self) -> RegionOfAttraction:
        """The largest sublevel set that misses the edge."""
        return largest_sublevel_set(self.loop)

    @functools.cached_property
    def from_region(self) -> Simulation:
        """Runs from starts that are uniform over that set. Both systems' V is a quadratic form."""
        rng = np.random.default_rng(self.seed)
        root = np.linalg.cholesky(np.linalg.inv(self.loop.lyapunov(np.eye(2))[2] / 2))
        angles, radii = rng.uniform(0, 2 * np.pi, FEW), np.sqrt(self.region.level * rng.random((FEW, 1)))
        return integrate(self.loop, radii * np.column_stack([np.cos(angles), np.sin(angles)]) @ root.T)

    @functools.cached_property
    def edge(self) -> Floats:
        """States all along the edge, each on its safe side by a rounding error."""
        seeds, which = self.box.fill(1000), np.zeros(1000, np.intp)
        points = found(onto_edge(self.loop, seeds, which, self.box.unit))
        normals = self.loop.level_slopes(points, which[: len(points)])
        points += 1e-13 * normals / np.linalg.norm(normals, axis=1, keepdims=True)
        return points[self.loop.margin(points) >= 0]


class Effort(NamedTuple):
    """ln(|u_other|²/|u*|²) at each state. Above 0, the relaxed filter uses the smaller input."""

    ratios: Floats

    def summary(self) -> dict[str, float]:
        """Return the distribution's quantiles, and at how many states each side uses less."""
        quantiles = np.quantile(self.ratios, [0, 0.05, 0.25, 0.5, 0.75, 0.95, 1])
        names = ("min", "5%", "25%", "median", "75%", "95%", "max")
        counts = {"relaxed_less": self.ratios > TIE, "other_less": self.ratios < -TIE}
        spread = dict(zip(names, np.where(np.abs(quantiles) > TIE, quantiles, 0.0).tolist(), strict=True))
        return {"states": len(self.ratios), **spread, **{name: int(where.sum()) for name, where in counts.items()}}


class Experiments:
    """Every filter on the linear benchmark, and the two designs for the polynomial system."""

    def __init__(self, seed: int) -> None:
        self.seed, self._shield = seed, Shield.from_config("linear")
        self._box = Box.read(self._shield, *LINEAR_BOX)
        self.linear = {name: self.variant(name, STABILIZER if name in STABILIZED else None) for name in METHODS}
        self.ours = self.linear[RELAXED]
        self.states = self.ours.loop.safe_states(self._box, MANY, seed)
        self.axis = np.column_stack([np.zeros(FEW), np.linspace(10, 6, FEW)])  # Behind the obstacle.

    def variant(self, method: str, nominal: tuple[str, ...] | None = None, **options: float) -> Case:
        """Return a filter on the linear benchmark."""
        return Case(self._shield.replace(method=method, method_options=options), nominal, self._box, self.seed)

    def polynomial_variant(self, method: str, **options: float) -> Case:
        """Return a filter on the polynomial system, with the bundled relaxed-compatible pair."""
        return self._polynomial(self.relaxed_design.loop.shield.replace(method=method, method_options=options))

    def effort(self, method: str, count: int) -> Effort:
        """Compare the inputs at the first `count` random safe states."""
        other, ours = ((self.linear[name].solve(self.states[:count])[0] ** 2).sum(axis=1) for name in (method, RELAXED))
        return Effort(np.log(other / ours))

    @functools.cached_property
    def relaxed_design(self) -> Case:
        """The relaxed filter with the bundled relaxed-compatible pair."""
        return self._polynomial(Shield.from_config("polynomial"))

    @functools.cached_property
    def strict_design(self) -> Case:
        """Schneeberger's filter with the bundled strictly compatible pair."""
        return self._polynomial(Shield.from_config("polynomial-strict").replace(method="schneeberger"))

    @functools.cached_property
    def polynomial_paths(self) -> Simulation:
        """Two paths round the polynomial system's obstacle."""
        return self.relaxed_design.paths(POLYNOMIAL_STARTS)

    def _polynomial(self, shield: Shield) -> Case:
        return Case(shield, None, Box.read(shield, -REGION_RADIUS, REGION_RADIUS), self.seed)
