"""When the local search finds nothing safe: actions to try across the limits, and the least unsafe of all that were."""

import math

from safe_shield.filters.qp.kernel.check import measure_margins
from safe_shield.filters.qp.kernel.predict import predict
from safe_shield.filters.qp.kernel.records import SEEDS, Work
from safe_shield.filters.qp.kernel.vectors import all_finite, copy, make_executable
from safe_shield.native.jit import call, inlined, kernel

SAMPLES = 8  # Phases at which an unsafe step's depth is measured.
POLISH_ROUNDS = 24
FINEST_SHARE = 1e-3  # Of an input's half range.
RECOVERY_WEIGHT = 1e-3  # Losing a barrier that is still safe is worse than slow recovery of another.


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
    for turn in range(20 * m):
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
def choose_least_unsafe(w: Work, own_tries: int) -> None:
    """Set `search.best` to the action that sinks least. Among equals, take the search's last over any seed."""
    model, search = w.model, w.search
    call(model.level_values, (w.x, w.check.value, w.check.partial))
    for level in range(model.levels):
        steepness = 0.0
        for e in range(model.first_partial[level], model.first_partial[level + 1]):
            steepness += w.check.partial[e] ** 2
        search.steepness[level] = (
            math.sqrt(steepness) if 0 < steepness < math.inf else abs(w.check.start[level]) + 1e-300
        )
    copy(search.rest, search.best, model.m)
    least = math.inf
    for k in range(model.barriers):
        search.best_binding[k] = False
    search.best_binding_lyapunov = False
    for attempt in range(search.tries):
        copy(search.tried[attempt], w.u, model.m)
        depth = _depth(w) if all_finite(w.u, model.m) and predict(w) else math.inf
        if depth < least * (1 + 1e-9 if attempt < own_tries else 1 - 1e-9) or (depth == 0 and attempt < own_tries):
            least = depth
            _keep(w)
    _polish(w, least)


@kernel
def _polish(w: Work, least: float) -> None:
    """Improve on `search.best` by a compass search. The safe actions may be too few for any seed to have met one."""
    model, best, share = w.model, w.search.best, 0.25
    for _ in range(POLISH_ROUNDS):
        if not (0 < least < math.inf and share > FINEST_SHARE):
            return
        before = least
        for side in range(2 * model.m):
            j = side >> 1
            copy(best, w.u, model.m)
            w.u[j] += (-share if side & 1 else share) * model.input_scale[j]
            make_executable(model, w.u)
            depth = _depth(w) if w.u[j] != best[j] and predict(w) else math.inf
            if depth < least * (1 - 1e-9):
                least = depth
                _keep(w)
        share *= 1.0 if least < before else 0.5


@inlined
def _keep(w: Work) -> None:
    copy(w.u, w.search.best, w.model.m)
    for k in range(w.model.barriers):
        w.search.best_binding[k] = w.search.binding[k]


@kernel
def _depth(w: Work) -> float:
    """Return how far the predicted step sinks below the floors, in the units of the state. Mark those that it does."""
    model, check = w.model, w.check
    total = 0.0
    for k in range(model.barriers):
        w.search.binding[k] = False
    for sample in range(SAMPLES):
        measure_margins(w, (sample + 1) / SAMPLES)
        for level in range(model.levels):
            floor = check.floor[level]
            if floor > -math.inf and not check.margin[level] >= floor:
                total += (floor - check.margin[level]) / w.search.steepness[level] * (RECOVERY_WEIGHT if floor else 1.0)
                w.search.binding[model.level_barrier[level]] = True
    return total
