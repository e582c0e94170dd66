"""Everything that can be said of one closed loop, at once."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from safe_shield.analysis.attraction import RegionOfAttraction, largest_sublevel_set
from safe_shield.analysis.continuity import Continuity, check_continuity
from safe_shield.analysis.equilibria import SAMPLES, Equilibrium, search_equilibria
from safe_shield.analysis.files import FORMAT_VERSION
from safe_shield.analysis.loop import MAX_SAMPLES, Box, Floats, Loop, Nominal
from safe_shield.analysis.plots.extent import default_box
from safe_shield.analysis.plots.slices import Slice, read_plane, read_values
from safe_shield.analysis.simulation import Simulation, integrate
from safe_shield.config.schema import Config, ConfigLike, load_config
from safe_shield.core.arrays import by_name, per_name, require_whole
from safe_shield.filters import Shield
from safe_shield.model.system import PerName

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclasses.dataclass(frozen=True, eq=False)
class Analysis:
    """The findings of `analyze` in a box of states.

    Attributes:
        low: The box's lower corner, of shape (n,). A state that no input affects is held, so both corners have its
            value.
        high: Its upper corner.
        equilibria: Where the closed loop can rest, as from `find_equilibria`.
        region: From where it converges, as from `region_of_attraction`; or None without a Lyapunov function.
        continuity: As from `check_continuity`, or None without a Lyapunov function.
        basin: The simulated starts, as from `simulate_basin`.
    """

    low: Floats
    high: Floats
    equilibria: list[Equilibrium]
    region: RegionOfAttraction | None
    continuity: Continuity | None
    basin: Simulation
    _slice: Slice = dataclasses.field(repr=False)

    @property
    def shield(self) -> Shield:
        """The shield that was analysed."""
        return self._slice.loop.shield

    def figure(self) -> "Figure":
        """Draw the findings.

        Returns:
            A Matplotlib figure with three panels: the closed loop with the safe set and the equilibria; which
                conditions constrain the action where; and where each start ends. With more than two states, it shows a
                slice.
        """
        from safe_shield.analysis.plots.picture import draw

        return draw(self._slice, self.equilibria, self.region, self.basin)

    def as_dict(self) -> dict[str, Any]:
        """Return the findings as plain values."""
        return {
            "format_version": FORMAT_VERSION,
            "method": self.shield.method,
            "states": list(self.shield.system.states),
            "low": self.low.tolist(),
            "high": self.high.tolist(),
            "equilibria": [item.as_dict() for item in self.equilibria],
            "region_of_attraction": self.region and self.region.as_dict(),
            "continuity": self.continuity and self.continuity.as_dict(),
            "basin": self.basin.as_dict(),
        }


def analyze(
    config: ConfigLike | Shield,
    low: PerName = None,
    high: PerName = None,
    nominal: Nominal = None,
    *,
    plane: Sequence[str] | None = None,
    at: Mapping[str, float] | None = None,
    samples: int = 1000,
    seed: int = 0,
) -> Analysis:
    """Find where the shielded system can come to rest and from where it converges, all in one call.

    It runs `find_equilibria` and `simulate_basin`, and with a Lyapunov function also `region_of_attraction` and
    `check_continuity`.

    Args:
        config: A `Shield`; or a bundled config's name, the path of a TOML file, or a dictionary of tables.
        low: The lower corner of the box of states: one number, one for each state, or a dictionary of some states. The
            default box holds the config's starts, the goal, and the safe set if that is bounded.
        high: Its upper corner.
        nominal: The controller that the shield corrects: a formula for each input, or a function of one state. The
            default is 0.
        plane: The names of the two states to draw.
        at: The values of the other states in the picture, by name. The default is the goal's. A state that no input
            affects is held there throughout the analysis.
        samples: The number of simulated starts.
        seed: Their seed.

    Returns:
        The findings, which can draw their own `figure()`.

    Raises:
        InputError: If the config is for another kind of shield, or an argument is bad.

    Examples:
        >>> from safe_shield.analysis import analyze
        >>> [item.stability for item in analyze("linear", nominal=["-2*x1", "-2*x2"], samples=10).equilibria]
        ['stable', 'saddle']
    """
    samples = require_whole(samples, "samples", 1, MAX_SAMPLES)
    loaded = None if hasattr(type(config), "bind") else load_config(config)  # type: ignore[arg-type]
    if loaded is not None:
        loaded.require_qp("analyze")
    loop = Loop(config if loaded is None else Shield.from_config(loaded), nominal)  # type: ignore[arg-type]
    values = read_values(loop, at)
    axes = read_plane(loop, plane, values)
    box = loop.held(_box(loop, loaded, low, high, np.where(loop.steerable, np.nan, values)))
    view = Slice.through(loop, box, axes, values, fit=low is None and high is None, seed=seed)
    equilibria = search_equilibria(loop, box, SAMPLES)
    basin = integrate(loop, loop.safe_states(box, samples, seed))
    region = largest_sublevel_set(loop, basin, box) if loop.has_lyapunov else None
    continuity = check_continuity(loop.shield, box.low, box.high) if loop.has_lyapunov else None
    return Analysis(box.low, box.high, equilibria, region, continuity, basin, view)


def _box(loop: Loop, config: Config | None, low: PerName, high: PerName, held: Floats) -> Box:
    """Return the user's box, with the default's limits where the user gave none. `held` is NaN for most states."""
    states = loop.system.states
    corners = np.array([_corner(low, states, "low"), _corner(high, states, "high")])
    corners = np.where(np.isnan(held), corners, held)
    if np.isnan(corners).any():
        starts = None if config is None else _starts(config, states)
        if not np.isnan(held).all():
            goal = loop.at_goal(np.nan_to_num([held, held]))
            starts = np.where(np.isnan(held), goal if starts is None else starts, held)
        corners = np.where(np.isnan(corners), default_box(loop, starts), corners)
    return Box.read(loop.shield, corners[0], corners[1])


def _corner(value: PerName, states: Sequence[str], where: str) -> Floats:
    """Return a number for each state, or NaN where none is given."""
    given = by_name(value, states, where) if isinstance(value, Mapping) else () if value is None else states
    return np.where([name in given for name in states], per_name(value, states, where, 0.0), np.nan)


def _starts(config: Config, states: Sequence[str]) -> Floats | None:
    if config.env is None or config.env.start_low is None or config.env.start_high is None:
        return None
    with config.located("env"):
        return np.array([per_name(getattr(config.env, key), states, key, 0.0) for key in ("start_low", "start_high")])
