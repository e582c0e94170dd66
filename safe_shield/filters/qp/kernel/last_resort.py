"""When the local search finds nothing safe: actions to try across the limits, and a measure of how unsafe each is."""

import math

from safe_shield.filters.qp.kernel.check import measure_margins
from safe_shield.filters.qp.kernel.predict import predict
from safe_shield.filters.qp.kernel.records import Work
from safe_shield.filters.qp.kernel.tube import radius
from safe_shield.filters.qp.kernel.vectors import all_finite, copy, make_executable
from safe_shield.native.jit import call, inlined, kernel

SEEDS = 24  # Actions tried across the limits.
SAMPLES = 8  # Phases at which an unsafe step's depth is measured, beside an early one.
EARLY = 1 / 64
RANKING_LAXITY = 30.0  # A rough tube is enough to rank actions that are far apart.
POLISH_ROUNDS = 24
FINEST_SHARE = 1e-3  # Of an input's half range.
RECOVERY_WEIGHT = 1e-3  # Losing a barrier that is still safe is worse than slow recovery of another.
WIDE = 2.0  # A tube this much wider than the disturbance alone would make it has mostly been grown by bounds.
REST_TURNS = 2000  # Inputs that act almost alike, as the joints of an arm do, need hundreds.


@kernel
def find_rest(w: Work) -> None:
    """Set `search.rest` to the allowed action that comes closest to holding the state still, by coordinate descent."""
    model, rest, rate = w.model, w.search.rest, w.search.scratch
    n, m, fields = model.n, model.m, w.conditions.fields
    call(model.fields, (w.x, fields))
    copy(fields, rate, n)
    for j in range(m):
        rest[j] = 0.0
    settled = 0
    for turn in range(20 * m + REST_TURNS):
        j, pull, weight = turn % m, 0.0, 0.0
        for i in range(n):
            pull, weight = pull + fields[n + i * m + j] * rate[i], weight + fields[n + i * m + j] ** 2
        wanted = rest[j] - pull / weight if weight > 0 and math.isfinite(pull / weight) else rest[j]
        change = min(max(wanted, model.low[j]), model.high[j]) - rest[j]
        rest[j] += change
        settled = settled + 1 if abs(change) <= 1e-12 * abs(rest[j]) else 0
        if settled == m:
            break
        for i in range(n):
            rate[i] += change * fields[n + i * m + j]
    make_executable(model, rest)


@kernel
def seed(w: Work, number: int) -> None:
    """Set `w.u` to the resting action, then to corners of the limits, to points spread between them, and to 0."""
    model, rest = w.model, w.search.rest
    corners = 1 << min(model.m, 4)
    for j in range(model.m):
        reach = (1 + abs(rest[j])) * (10.0 if number % 3 == 0 else 1.0)
        low = model.low[j] if model.low[j] > -math.inf else rest[j] - reach
        high = model.high[j] if model.high[j] < math.inf else rest[j] + reach
        spread = number * math.sqrt(4 * j + 2.0)
        share = float((number - 1) >> (j % 4) & 1) if 0 < number <= corners else spread - math.floor(spread)
        w.u[j] = rest[j] if number == 0 else 0.0 if number == SEEDS - 1 else low + share * (high - low)
    make_executable(model, w.u)
    for k in range(model.barriers):
        w.search.binding[k] = False
    w.search.binding_lyapunov = False


@kernel
def choose_seed(w: Work) -> None:
    """Set `search.best` to the seed that sinks least."""
    model, search = w.model, w.search
    call(model.level_values, (w.x, w.check.value, w.check.partial))
    for level in range(model.levels):
        steepness = 0.0
        for e in range(model.first_partial[level], model.first_partial[level + 1]):
            steepness += w.check.partial[e] ** 2
        search.steepness[level] = (
            math.sqrt(steepness) if 0 < steepness < math.inf else abs(w.check.start[level]) + 1e-300
        )
    find_rest(w)
    seed(w, 0)
    _keep(w)
    search.depth = math.inf
    for number in range(SEEDS):
        seed(w, number)
        _try(w, RANKING_LAXITY, 1e-9)


@kernel
def choose_least_unsafe(w: Work, first: int, last: int) -> None:
    """Replace `search.best` by any of the rows of `search.tried` that sinks less. Among equals, take the last row."""
    copy(w.search.best, w.u, w.model.m)
    w.search.depth = _depth(w, RANKING_LAXITY)
    for attempt in range(first, last):
        copy(w.search.tried[attempt], w.u, w.model.m)
        _try(w, RANKING_LAXITY, -1e-9)


@kernel
def polish(w: Work) -> None:
    """Improve on `search.best` by a compass search. The safe actions may be too few for any seed to have met one."""
    model, search, share = w.model, w.search, 0.25
    copy(search.best, w.u, model.m)
    search.depth = _depth(w, 1.0)
    for _ in range(POLISH_ROUNDS):
        if not (search.depth < math.inf and share > FINEST_SHARE):
            return
        improved = False
        for side in range(2 * model.m):
            j = side >> 1
            copy(search.best, w.u, model.m)
            w.u[j] += (-share if side & 1 else share) * model.input_scale[j]
            make_executable(model, w.u)
            improved |= w.u[j] != search.best[j] and _try(w, 1.0, 1e-9)
        share *= 1.0 if improved else 0.5


@kernel
def _try(w: Work, laxity: float, gain: float) -> bool:
    """Keep `w.u` if it sinks less than `search.best`, by the share `gain`. Return whether it does."""
    depth, least = _depth(w, laxity), w.search.depth
    if not (depth < math.inf and (least == math.inf or depth <= least - gain * abs(least) - 1e-300 * gain)):
        return False
    w.search.depth = depth
    _keep(w)
    return True


@inlined
def _keep(w: Work) -> None:
    copy(w.u, w.search.best, w.model.m)
    for k in range(w.model.barriers):
        w.search.best_binding[k] = w.search.binding[k]
    w.search.best_binding_lyapunov = False


@kernel
def _depth(w: Work, laxity: float) -> float:
    """Return how far the step under `w.u` sinks below the floors, in the units of the state. Mark those that it does.

    If it sinks at no sample, the result is minus the gentlest slope from a floor up to a margin.
    """
    model, check = w.model, w.check
    if not (all_finite(w.u, model.m) and predict(w, laxity)):
        return math.inf
    total, rise = 0.0, math.inf
    for k in range(model.barriers):
        w.search.binding[k] = False
    for sample in range(SAMPLES + 1):
        phase = max(sample / SAMPLES, EARLY)
        measure_margins(w, phase)
        for level in range(model.levels):
            floor = check.floor[level]
            if floor > -math.inf:
                room = (check.margin[level] - floor) / w.search.steepness[level]
                rise = min(rise, room / phase)
                if not room >= 0:
                    total -= room * (RECOVERY_WEIGHT if floor else 1.0)
                    w.search.binding[model.level_barrier[level]] = True
    return -rise if total == 0 else total if total > 0 else math.inf


@kernel
def check_is_the_obstacle(w: Work) -> bool:
    """Return whether the action last assessed failed for want of a tube, or only by a tube that may be far too wide."""
    model, check = w.model, w.check
    if not check.predicted:
        return True
    wide = w.tube.loose
    for i in range(model.n):
        expected = model.disturbance[i] * w.dt + w.tube.radius[0, i]
        wide |= model.disturbance[i] > 0 and radius(w, i, 1.0) > WIDE * expected
    for sample in range(SAMPLES if wide else 0):
        measure_margins(w, (sample + 1) / SAMPLES)
        for level in range(model.levels):
            doubt = check.value[level] - check.margin[level] if w.tube.loose and not model.wide else 0.0
            wide &= not check.value[level] + doubt < check.floor[level]
    return wide
