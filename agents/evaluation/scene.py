"""What the picture and the animation show: which two states, which episodes, which window and which sets."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import sympy
from numpy.typing import NDArray

from safe_shield.agents.evaluation.report import Evaluation
from safe_shield.agents.policies.episodes import Episode
from safe_shield.core.arrays import by_name
from safe_shield.core.names import listed, quoted
from safe_shield.envs.simulator import goal_of
from safe_shield.errors import InputError
from safe_shield.filters import ModelShield, Shield
from safe_shield.model import System
from safe_shield.model.structure import has_circle, steerable_states
from safe_shield.model.system import as_list

Array = NDArray[np.float64]

BORDER = 0.1  # Around what the window must show, as a share of its span.
DETOUR = 1.5  # Unsafe and unshielded episodes are shown whole if that widens no side by more than this share.
RUNAWAY = 0.15  # Otherwise they widen the window by this share on each side, and then leave it.
ZOOMS = (0.0, 0.25, 0.5, 1.0, 2.0)  # Further widenings, tried in turn until the unsafe set comes into view.
_SEEN = 0.02  # The share of the window that it must then fill.
_INSPECTED = 20  # Barriers among which to look for a round one.
_INSTANTS = 80  # Of an episode, to find what is unsafe throughout it.
_CHUNK = 1_000_000  # Barrier values computed at once.


def chosen_plane(system: System, barriers: Sequence[sympy.Expr], plane: Sequence[str] | None) -> list[int]:
    """Return the states to draw: those named, or the first two that the inputs move and the barriers depend on."""
    if plane is not None:
        names = as_list(plane)
        if not (0 < len(names) <= 2 and len(set(map(str, names))) == len(names)):
            raise InputError(
                f"plane: name one or two different states of {listed(system.states)}, not {quoted(plane)}."
            )
        return [system.states.index(name) for name in by_name(dict.fromkeys(names), system.states, "plane")]
    used = set().union(*(barrier.free_symbols for barrier in barriers))
    steerable = steerable_states(system)
    ranked = sorted(range(len(steerable)), key=lambda i: (not steerable[i], system.state_symbols[i] not in used))
    return sorted(ranked[:2])


class Timeline:
    """The drawn episodes of each side, which is all that a panel against time needs."""

    def __init__(self, result: Evaluation, drawn: dict[bool, list[Episode]]) -> None:
        self.result, self.drawn = result, drawn
        self.duration = result.dt * max(len(episode.reward) for side in drawn.values() for episode in side)
        self.barriers = next(iter(drawn.values()))[0].barrier.shape[1]

    def result_of(self, side: bool) -> Evaluation:
        """Return the evaluation with the shield, or that without."""
        result = self.result if side == self.result.shielded else self.result.unshielded
        assert result is not None
        return result


class Scene(Timeline):
    """The drawn episodes of each side, in the plane of two states, or for one state against time.

    Where the unsafe set depends on further states, it is `sliced`: it changes along an episode and from one to the
    next, so the plane shows only one episode.
    """

    def __init__(
        self, shield: ModelShield, raw_env: Any, result: Evaluation, drawn: dict[bool, list[Episode]], plane: list[int]
    ) -> None:
        system = shield.system
        super().__init__(result, drawn)
        self.shield, self.plane = shield, plane
        self.labels = ["time"] * (len(plane) == 1) + [system.states[i] for i in plane]
        symbols = {system.state_symbols[i] for i in plane}
        judged = getattr(getattr(raw_env, "simulator", None), "safe_set", shield.barriers)
        unsafe, edge = ([b for b in each if b.free_symbols & symbols] for each in (judged, shield.barriers))
        self.has_own_edge = bool(edge) and set(edge) != set(unsafe)
        self._sets: Any = {"unsafe": system.evaluator(unsafe or ["1"]), "edge": system.evaluator(edge or ["1"])}
        if not isinstance(shield, Shield) and len(plane) == len(system.states):
            self.has_own_edge, self._sets["edge"] = True, lambda states: shield.margin(states)[:, None]
        self._outlined = [*unsafe[:_INSPECTED], *edge[:_INSPECTED]]
        self._count = max(len(unsafe), len(edge), 1)
        self.sliced = any(b.free_symbols - symbols for b in [*unsafe, *edge])
        self.shown = {side: [self._featured(side)] if self.sliced else drawn[side] for side in drawn}
        self._goal = system.evaluator([goal_of(shield).get(name, system.names[name]) for name in system.states])
        self.has_goal = result.mean_final_distance is not None and all(
            system.states[i] in goal_of(shield) for i in plane
        )
        self.low, self.high = self._window()

    def _featured(self, side: bool) -> Episode:
        """Return the first episode that is unsafe under the shield, or else without it, as this side played it."""
        numbers = [e.number for episodes in self.drawn.values() for e in episodes if e.violation.any()]
        own = {episode.number: episode for episode in self.drawn[side]}
        return next(own[number] for number in [*numbers, 0] if number in own)

    def path(self, episode: Episode) -> Array:
        """Return an episode's points in the plane."""
        points = episode.state[:, self.plane]
        return points if len(self.plane) == 2 else np.column_stack([self.times(episode), points])

    def times(self, episode: Episode) -> Array:
        """Return the time of each of an episode's states."""
        return self.result.dt * np.arange(len(episode.state), dtype=np.float64)

    def goal(self, state: Array) -> Array | None:
        """Return the goal's coordinates on the drawn states, if it has them."""
        return self._goal(state)[self.plane] if self.has_goal else None

    def closest(self, episode: Episode) -> int:
        """Return the index of the state at which an episode is nearest to the drawn unsafe set, or first in it."""
        margins = np.nan_to_num(self._sets["unsafe"](episode.state).min(axis=1), nan=np.inf)
        return int(margins.clip(min=-np.finfo(float).tiny).argmin())

    def instants(self, episode: Episode) -> Array:
        """Return states that stand for a whole episode, as far as the unsafe set can tell them apart."""
        count = min(_INSTANTS, len(episode.state)) if self.sliced else 1
        return episode.state[np.linspace(0, len(episode.state) - 1, count).round().astype(int)]

    def field(self, kind: str, others: Array, size: int, window: Any = None) -> tuple[Array, Array, Array]:
        """Return a grid over the window, and on it the least of the "unsafe" set's functions or of the "edge"'s.

        The states outside the plane are as in `others`. Of several, the safest counts at each point.
        """
        low, high = window or (self.low, self.high)
        across, up = np.linspace(low, high, size).T
        grid = np.stack(np.meshgrid(across, up), axis=-1).reshape(-1, 2)[:, -len(self.plane) :]
        others, values = np.atleast_2d(others), []
        parts = 1 + len(grid) * (len(others) * self._count + others.size) // _CHUNK
        for part in np.array_split(grid, min(parts, len(grid))):
            states = np.tile(others, (len(part), 1, 1))
            states[..., self.plane] = part[:, None]
            margins = self._sets[kind](states.reshape(-1, others.shape[1])).min(axis=1)
            values.append(np.fmax.reduce(margins.reshape(len(part), -1), axis=1))
        least = np.nan_to_num(np.concatenate(values), nan=-1.0, posinf=1e300, neginf=-1e300)
        return across, up, least.reshape(size, size)

    def _window(self) -> tuple[Array, Array]:
        episodes = [episode for side in self.shown.values() for episode in side]
        tame = [e for e in episodes if e.shield is not None and not (e.violation.any() or e.ran_away)]
        first = episodes[0].state[self.closest(episodes[0])]
        core = [e.state[: e.violation.argmax() + 1, self.plane] for e in episodes if not e.diverged.any()]
        core += [e.state[:1, self.plane] for e in episodes] + [e.state[:, self.plane] for e in tame]
        low, high = _bounds([*core, *([] if (goal := self.goal(first)) is None else [goal[None]])])
        span = np.where(high > low, high - low, (high - low).max() or max(np.abs(high).max(), 1.0))
        self.equal_scales = self._are_alike(span)
        if self.equal_scales:  # Neither side of the window is then less than half the other.
            spare = np.maximum(span.max() / 2 - (high - low), 0) / 2
            low, high, span = low - spare, high + spare, np.maximum(span, span.max() / 2)
        least, most = _bounds([episode.state[:, self.plane] for episode in episodes])
        room = span * (DETOUR if (np.maximum(low - least, most - high) <= DETOUR * span).all() else RUNAWAY)
        low = np.minimum(low, np.maximum(least, low - room)) - BORDER * span
        high = np.maximum(high, np.minimum(most, high + room)) + BORDER * span
        if len(self.plane) == 1:
            low, high, span = np.append(0.0, low), np.append(self.duration, high), np.append(0.0, span)
        instants = self.instants(episodes[0])
        for zoom in ZOOMS:
            window = (low - zoom * span, high + zoom * span)
            if (self.field("unsafe", instants, 40, window)[2] < 0).mean() >= _SEEN:
                return window
        return low, high

    def _are_alike(self, span: Array) -> bool:
        """Return whether both states are drawn to one scale, which keeps a round obstacle round."""
        if len(span) == 1 or span.max() > 20 * span.min():
            return False
        return has_circle(self._outlined, [self.shield.system.state_symbols[i] for i in self.plane])


def _bounds(groups: list[Array]) -> tuple[Array, Array]:
    points = np.vstack(groups)
    points = points[np.isfinite(points).all(axis=1)]
    return points.min(axis=0), points.max(axis=0)
