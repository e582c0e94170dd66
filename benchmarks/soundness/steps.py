"""Choose the steps that strain a shield, and filter them."""

import time
import zlib
from typing import NamedTuple

import numpy as np

from benchmarks.soundness.formulas import Array, Formulas
from benchmarks.soundness.judge import Judge
from benchmarks.soundness.models import Model
from safe_shield import Shield
from safe_shield.errors import InputError, SolverError

SAFE_STATUSES = ["ok", "adjusted", "stability_relaxed"]
HALVINGS = 40  # Enough to land within 10⁻¹¹ of a separatrix.


class Steps(NamedTuple):
    """A batch of filtered steps."""

    state: Array
    nominal: Array
    action: Array
    status: Array

    @property
    def safe(self) -> Array:
        """Whether each was called safe."""
        return np.isin(self.status, SAFE_STATUSES)

    def take(self, rows: Array) -> "Steps":
        """Return some of the steps."""
        return Steps(*(field[rows] for field in self))


def join(batches: list[Steps]) -> Steps:
    """Return the batches as one."""
    return Steps(*map(np.concatenate, zip(*batches, strict=True)))


class Trial:
    """A model under test, with its shield, the judge of all its levels, and its own random numbers."""

    def __init__(self, name: str, model: Model, shield: Shield, seconds: float = np.inf) -> None:
        self.model, self.shield = model, shield
        self.judge = Judge(self.model, [str(level) for chain in self.shield.chains for level in chain[1:]])
        self.rng = np.random.default_rng(zlib.crc32(name.encode()))
        self.shield_seconds, self._allowed_seconds = 0.0, seconds

    @property
    def has_time(self) -> bool:
        """Whether the shield has filtered for less CPU time than it was allowed."""
        return self.shield_seconds < self._allowed_seconds

    def filter(self, states: Array, nominals: Array) -> Steps:
        """Filter a batch. A step at which the shield raises has the error's name as its status."""
        started = time.process_time()
        try:
            result = self.shield.filter(states, nominals, dt=self.model.dt)
            return Steps(states, nominals, result.action, result.status.astype(str))
        except (InputError, SolverError) as error:
            if len(states) == 1:
                return Steps(states, nominals, nominals, np.array([type(error).__name__]))
        finally:
            self.shield_seconds += time.process_time() - started
        halves = np.array_split(np.arange(len(states)), 2)
        return join([self.filter(states[half], nominals[half]) for half in halves])

    def draw(self, count: int) -> Steps:
        """Filter up to `count` starts, under a policy that mostly pushes the lowest level down."""
        rng, states, limits = self.rng, self._starts(count), np.array(self.model.limits, dtype=float)
        rows, levels, flow = np.arange(len(states)), self.judge.levels, self.judge.flow
        slopes = flow.gradients(np.hstack([states, np.zeros((len(rows), len(limits)))]))[:, :, states.shape[1] :]
        normals = levels.gradients(states)[rows, levels(states).argmin(axis=1)]
        gains = np.einsum("ri,rij->rj", normals, slopes)
        nominals = rng.uniform(-1, 1, gains.shape)
        outward = (rng.random((len(rows), 1)) < 0.6) & (np.abs(gains) > 0)
        nominals = np.where(outward, -np.sign(gains) * np.minimum(3 * np.abs(nominals), 1), nominals)
        return self.filter(states, limits * nominals * (rng.random((len(rows), 1)) > 0.05))

    def home_in(self, steps: Steps, pairs: int) -> Steps:
        """Bisect between steps that pass and steps that do not. For half of the pairs, only `ok` passes."""
        strict = np.arange(pairs) % 2 == 0
        ends = []
        for passed in (True, False):
            choices = [np.flatnonzero(mask == passed) for mask in (steps.status == "ok", steps.safe)]
            choices = [each if len(each) else np.arange(len(steps.status)) for each in choices]
            rows = np.where(strict, *(self.rng.choice(each, pairs) for each in choices))
            ends.append(np.hstack([steps.state[rows], steps.nominal[rows]]))
        (good, bad), batches = ends, []
        for _ in range(HALVINGS):
            middle = (good + bad) / 2
            batches.append(self.filter(*np.hsplit(middle, [len(self.model.states)])))
            passed = np.where(strict, batches[-1].status == "ok", batches[-1].safe)[:, None]
            good, bad = np.where(passed, middle, good), np.where(passed, bad, middle)
        return join(batches)

    def _margin(self, states: Array) -> Array:
        return self.judge.levels(states).min(axis=1)

    def _starts(self, count: int) -> Array:
        """Return safe states: on the edge, at every scale of distance from it, far inside, and where the rates jump."""
        rng, model = self.rng, self.model
        pool = rng.uniform(-1, 1, (4 * count, len(model.states))) * model.box
        rates = self.judge.flow(np.hstack([pool, np.ones((len(pool), len(model.inputs)))]))
        pool = pool[np.isfinite(rates).all(axis=1)]
        inside = self._margin(pool) >= 0
        if inside.all() or not inside.any():
            return pool[inside][:count]
        inner, outer = rng.choice(pool[inside], count), rng.choice(pool[~inside], count)
        # Half of the pairs are first moved onto a switching surface. Where that is flat, all between them is on it too.
        surfaces = sorted({*self.judge.flow.surfaces, *self.judge.levels.surfaces})
        for k, text in enumerate(surfaces):
            surface, rows = Formulas([text], model.states, model.parameters), np.arange(k, count // 2, len(surfaces))
            near, far = _project(surface, inner[rows]), _project(surface, outer[rows])
            kept = (self._margin(near) >= 0) & (self._margin(far) < 0)
            inner[rows[kept]], outer[rows[kept]] = near[kept], far[kept]
        edge = inner
        for _ in range(50):
            middle = (edge + outer) / 2
            safe = (self._margin(middle) >= 0)[:, None]
            edge, outer = np.where(safe, middle, edge), np.where(safe, outer, middle)
        scales = [
            np.zeros(count),
            10 ** rng.uniform(-11, -3, count),
            10 ** rng.uniform(-3, 0, count),
            rng.random(count),
        ]
        depth = np.choose(rng.choice(4, count, p=[0.04, 0.16, 0.5, 0.3]), scales)
        starts = edge + depth[:, None] * (inner - edge)
        beside = rng.random((count, 1)) < 0.3  # Some lie just off their surface.
        starts += beside * depth[:, None] * 10 ** rng.uniform(-4, 0, (count, 1)) * rng.normal(size=starts.shape)
        return starts[self._margin(starts) >= 0]


def _project(surface: Formulas, points: Array) -> Array:
    for _ in range(5):
        normals = surface.gradients(points)[:, 0]
        points = points - surface(points) * normals / (normals**2).sum(axis=1, keepdims=True)
    return points
