"""`Shield.filter` beside qpsolvers and cbfpy. Every contender's answers are checked before it is timed."""

from functools import partial

import numpy as np

from benchmarks.qp.held_step import LIMIT, lowest_barrier, next_state
from benchmarks.qp.reference import Array, Balls, linear_shield, safe_states
from benchmarks.speed import peer_cbfpy, peer_qpsolvers
from benchmarks.speed.timing import Figure, Job, latencies, race
from safe_shield import Shield
from safe_shield.filters.qp.skim import WORTH_COMPILING

DT, BATCH, SINGLES = 0.05, 4096, 256


def require(condition: bool | np.bool_, claim: str) -> None:
    """Stop unless the answers are right."""
    if not condition:
        raise SystemExit(f"Not timed, since it is not true that {claim}.")


def _check_cbfpy(actions: Array, shield: Shield, states: Array, nominals: Array) -> None:
    expected = shield.replace(method="ames").filter(states, nominals)
    solvable = np.asarray(expected.status) != "infeasible"  # Where the QP has no solution, cbfpy answers NaN.
    errors = np.abs(actions - expected.action).max(axis=1)[solvable]
    require(np.quantile(errors, 0.9) < 0.05, "cbfpy solves Ames's QP, to its own tolerance")


def on_linear() -> tuple[list[Figure], dict[str, Job]]:
    """Return the ratios on the linear benchmark, and the single calls."""
    rng = np.random.default_rng(0)
    states, nominals = safe_states(rng, BATCH), rng.uniform(-LIMIT, LIMIT, (BATCH, 2))
    shield, pairs = Shield.from_config("linear"), list(zip(states, nominals, strict=True))
    single, batched = (peer_cbfpy.compiled(peer_cbfpy.on_linear(), batched) for batched in (False, True))

    expected = np.array([peer_qpsolvers.on_linear(*pair) for pair in pairs])
    for _ in range(WORTH_COMPILING // BATCH + 1):  # From here on its batches are vectorised, as cbfpy is jitted by now.
        shield.filter(states, nominals)
        checked = shield.filter(states, nominals, DT).action
    require(np.allclose(shield.filter(states, nominals).action, expected, atol=1e-6), "a batch equals daqp")
    require(np.allclose([shield.filter(*pair).action for pair in pairs], expected, atol=1e-6), "a call equals daqp")
    require((lowest_barrier(states, next_state(states, checked, DT)) >= 0).all(), "checked steps are safe")
    require(np.array_equal([shield.filter(*pair, DT).action for pair in pairs], checked), "calls equal a batch")
    require(np.array_equal(shield.filter(states, nominals, DT, threads=2).action, checked), "threads change nothing")
    _check_cbfpy(batched(states, nominals), linear_shield(), states, nominals)
    _check_cbfpy(np.array([single(*pair) for pair in pairs]), linear_shield(), states, nominals)

    calls = {
        "filter": Job(shield.filter, pairs),
        "filter, checked": Job(shield.filter, [(*pair, DT) for pair in pairs]),
        "filter, every field read": Job(lambda *pair: shield.filter(*pair).as_dict(), pairs),
        "qpsolvers": Job(peer_qpsolvers.on_linear, pairs[:SINGLES]),
        "cbfpy": Job(single, pairs[:SINGLES]),
    }
    plain = Shield.from_config("linear")
    plain._engine._skimmer.run = lambda request: None  # It stays as a shield is before it has filtered that many.
    batches = {
        "batch, not yet vectorised": Job(plain.filter, [(states, nominals)], BATCH),
        "batch, checked, not yet vectorised": Job(plain.filter, [(states, nominals, DT)], BATCH),
        "batch": Job(shield.filter, [(states, nominals)], BATCH),
        "batch, every field read": Job(lambda *pair: shield.filter(*pair).as_dict(), [(states, nominals)], BATCH),
        "batch, checked": Job(shield.filter, [(states, nominals, DT)], BATCH),
        "batch, two threads": Job(partial(shield.filter, threads=2), [(states, nominals, DT)], BATCH),
        "vmap": Job(batched, [(states, nominals)], BATCH),
    }
    large = [(np.tile(states, (16, 1)), np.tile(nominals, (16, 1)), DT)]
    t = race(calls | batches) | race({f"{n} of large": Job(partial(shield.filter, threads=n), large) for n in (1, 2)})
    return [
        Figure("one state: × qpsolvers", t["qpsolvers"] / t["filter"], 12),
        Figure("one state: × cbfpy", t["cbfpy"] / t["filter"], 20),
        Figure("one state, checked: × qpsolvers unchecked", t["qpsolvers"] / t["filter, checked"], 12),
        Figure("one state, every field read: × qpsolvers", t["qpsolvers"] / t["filter, every field read"]),
        Figure("4,096 states: × qpsolvers", t["qpsolvers"] / t["batch"], 700),
        Figure("4,096 states: × cbfpy under vmap", t["vmap"] / t["batch"], 300),
        Figure("4,096 states, checked: × cbfpy unchecked", t["vmap"] / t["batch, checked"], 70),
        Figure("4,096 states, checked: two threads × one", t["batch, checked"] / t["batch, two threads"]),
        Figure("65,536 states, checked: two threads × one", t["1 of large"] / t["2 of large"]),
        *(Figure(f"{name}: µs a state", 1e6 * t[name]) for name in batches),
    ], calls


def _among_balls(count: int) -> tuple[Balls, Shield, list[tuple[Array, Array]]]:
    """Return a problem with 12 states and 6 inputs, and calls that qpsolvers finds feasible."""
    rng = np.random.default_rng(1)
    balls = Balls(rng, 12, 6, count, limit=3.0)
    shield, peer, pairs = balls.shield(), peer_qpsolvers.AmongBalls(balls), []
    while len(pairs) < 64:
        pair = balls.safe_states(rng, 1, spread=0.7)[0], rng.uniform(-balls.limit, balls.limit, 6)
        if (expected := peer(*pair)) is not None:
            require(np.allclose(shield.filter(*pair).action, expected, atol=1e-4), f"{count} barriers equal daqp")
            pairs.append(pair)
    return balls, shield, pairs


def many_barriers() -> tuple[list[Figure], dict[str, Job]]:
    """Return the ratios with 50 and 500 barriers, and the single calls."""
    (balls, shield, pairs), (_, crowded, crowded_pairs) = _among_balls(50), _among_balls(500)
    cbfpy = peer_cbfpy.compiled(peer_cbfpy.controller(balls.a, balls.g, balls.centres, balls.used, 1.0, balls.limit))
    _check_cbfpy(np.array([cbfpy(*pair) for pair in pairs]), shield, *map(np.array, zip(*pairs, strict=True)))
    calls = {
        "filter, 50 barriers": Job(shield.filter, pairs),
        "filter, 50 barriers, checked": Job(shield.filter, [(*pair, DT) for pair in pairs]),
        "filter, 500 barriers": Job(crowded.filter, crowded_pairs),
        "qpsolvers, 50 barriers": Job(peer_qpsolvers.AmongBalls(balls), pairs),
        "cbfpy, 50 barriers": Job(cbfpy, pairs),
    }
    t = race(calls)
    peer = np.minimum(t["qpsolvers, 50 barriers"], t["cbfpy, 50 barriers"])
    return [
        Figure("6 inputs, 50 barriers: × the faster peer", peer / t["filter, 50 barriers"], 5),
        Figure("time at 500 barriers over 50", t["filter, 500 barriers"] / t["filter, 50 barriers"], at_most=12),
    ], calls


def call_times(calls: dict[str, Job]) -> list[list[str]]:
    """Return each call's name, median and 99.9th percentile."""
    return [[name, *(f"{value:.3g}" for value in times)] for name, times in latencies(calls).items()]
