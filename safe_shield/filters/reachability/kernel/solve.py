"""The solver's entry points. Each works on the nodes or the states of one job."""

import math

from safe_shield.filters.qp.kernel.vectors import copy
from safe_shield.filters.reachability.kernel.lookup import capped_value, locate, room_at, value_at, value_in
from safe_shield.filters.reachability.kernel.records import NOWHERE, Field, Job, Successors
from safe_shield.filters.reachability.kernel.steps import TIE, advance, rank, score
from safe_shield.native.jit import inlined

BAND = 2.0  # A value further below zero than this cannot move the set's edge any more.


def link_nodes(field: Field, job: Job, table: Successors) -> int:
    """Take every step from each node. A node's first value is its own room."""
    x = field.start
    for node in range(job.first, job.last):
        for i in range(field.n):
            index = node // field.strides[i] % (field.cells[i] + 1)
            x[i] = field.low[i] + (index % field.cells[i] if field.periodic[i] else index) / field.density[i]
        table.following[node] = room_at(field, x)
        for a in range(field.input_count):
            least = math.inf
            for d in range(field.corner_count):
                row = (node * field.input_count + a) * field.corner_count + d
                least = min(least, advance(field, x, field.inputs[a], field.corners[d]))
                table.cells[row] = locate(field, field.end, table.fractions[row])
            table.worth[node, a] = least
    return 0


def sweep_nodes(field: Field, job: Job, table: Successors) -> int:
    """Look one step further ahead. The job's first result is the largest relative fall of a value that matters.

    Values only fall. So an input need not be looked at again while its old worth is below another's new one.
    """
    largest = 0.0
    for node in range(job.first, job.last):
        old, worth, favourite = field.values[node], table.worth[node], 0
        for a in range(1, field.input_count):
            favourite = a if worth[a] > worth[favourite] else favourite
        best = _look_again(field, table, node, favourite)
        for a in range(field.input_count):
            if best < old and worth[a] > best:
                best = max(best, _look_again(field, table, node, a))
        table.following[node] = min(old, best)
        if old > -BAND and old - best > largest * (1 + abs(best)):
            largest = (old - best) / (1 + abs(best))
    job.results[0] = largest
    return 0


@inlined
def _look_again(field: Field, table: Successors, node: int, a: int) -> float:
    worth, first = 1.0 * table.worth[node, a], (node * field.input_count + a) * field.corner_count
    for row in range(first, first + field.corner_count):
        worth = min(worth, value_in(field, table.cells[row], table.fractions[row]))
    table.worth[node, a] = worth
    return table.worth[node, a]


def sweep_guide(field: Field, job: Job, table: Successors) -> int:
    """Look one step further ahead for the guide, under one corner of the disturbance. It ends at an unsafe node."""
    for node in range(job.first, job.last):
        own = table.following[node] = table.settled[node]
        if own > 0:
            best = 1.0 * own
            for a in range(field.input_count):
                if table.worth[node, a] > 0:
                    row = (node * field.input_count + a) * field.corner_count
                    later = value_in(field, table.cells[row], table.fractions[row])
                    best = later if best < later < math.inf else best
            table.following[node] = own + job.discount * (best - own)
    return 0


def read_values(field: Field, job: Job) -> int:
    """Give the value at each state."""
    for row in range(job.first, job.last):
        job.results[row] = value_at(field, job.states[row])
    return 0


def take_steps(field: Field, job: Job) -> int:
    """Move each state by a step, taking the inputs and corners in turn. Give the least room on the way."""
    for row in range(job.first, job.last):
        x, push = job.states[row], field.corners[row // field.input_count % field.corner_count]
        job.results[row] = min(room_at(field, x), advance(field, x, field.inputs[row % field.input_count], push))
        copy(field.end, x, field.n)
    return 0


def play_trials(field: Field, job: Job) -> int:
    """From each state, play the filter's last resort against the worst disturbance. Give the least room that it has."""
    x = field.start
    for row in range(job.first, job.last):
        copy(job.states[row], x, field.n)
        least, clear = room_at(field, x), value_at(field, x) + job.clear
        for _ in range(job.steps):
            u, best, second = field.inputs[0], -math.inf, -math.inf
            for a in range(0 if field.guide else field.input_count):
                value = score(field, x, field.inputs[a])
                u, best, second = (
                    field.inputs[a] if value > best else u,
                    max(best, value),
                    max(second, min(best, value)),
                )
            if field.guide or best - second <= 2 * TIE:  # Only then can the rank, which costs more, choose another.
                highest = -math.inf
                for a in range(field.input_count):
                    value = rank(field, x, field.inputs[a])
                    u, highest = field.inputs[a] if value > highest else u, max(highest, value)
            push, worst = field.corners[0], math.inf
            for d in range(field.corner_count if field.corner_count > 1 else 0):
                room = advance(field, x, u, field.corners[d])
                value = capped_value(field, field.end, room)
                if value < worst:
                    push, worst = field.corners[d], value
            least = min(least, advance(field, x, u, push))
            copy(field.end, x, field.n)
            best = value_at(field, x) if field.guide else best
            if least < 0 or best > clear or locate(field, x, field.fractions) == NOWHERE:
                break
        job.results[row] = least
    return 0
