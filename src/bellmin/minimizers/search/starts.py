"""The first half of the search: from all samples at one state to the few that are worth refining.

Those are the lowest, and each other local minimum of the lattice whose dip could reach below it.
A start's column holds its control, its reach and its value.
"""

import numpy as np

from bellmin._jit import helper, inline
from bellmin.minimizers.search.samples import Samples
from bellmin.minimizers.search.stages import Stages
from bellmin.model.arrays import Array
from bellmin.model.tapes.program import FIRST_INPUT, run

_ONE = np.uint64(1)  # unsigned, so that no index is checked for a minus sign
_CAUTION = 2.0  # times the dip that a convex function allows


@inline
def sample_values(stages: Stages, state: Array, n: int, registers: Array, values: Array) -> bool:
    """H at every sample, for state n. Returns whether all are finite."""
    stage, count = stages.sample, len(values)
    for k in range(len(stage.held)):
        out, held = registers[FIRST_INPUT + len(stages.sampled) + k], state[stage.held[k], n]
        for s in range(count):
            out[s] = held
    if len(stage.program.code):
        run(stage.program, registers, count)
    cost = registers[stage.program.outputs[0]]
    for s in range(count):
        values[s] = cost[s]
    for i in range(len(stages.axes)):
        rest, rows = registers[stage.program.outputs[1 + i]], stages.axes[i]
        offset, a, b = state[rows[0], n], state[rows[1], n], state[rows[2], n]
        for s in range(count):
            flow = offset + rest[s]
            values[s] += flow * (a if flow > 0 else -b)
    undefined = 0
    for s in range(count):
        undefined += not abs(values[s]) < np.inf
    return undefined == 0


@helper
def bar_undefined(samples: Samples, values: Array) -> int:
    """Such a control is never chosen. Returns one that had no right to be undefined, or -1."""
    fault = -1
    for s in range(len(values)):
        if not abs(values[s]) < np.inf:
            fault = s if samples.inner[s] or values[s] < 0 else fault
            values[s] = np.inf
    return fault


@inline
def find_dips(samples: Samples, values: Array, dips: Array) -> tuple[int, int]:
    """List the local minima along each line of the lattice. Returns their count, and the lowest."""
    count, best = 0, samples.rest
    for first in range(0, len(values), samples.line):
        s, last = np.uint64(first), np.uint64(first + samples.line - 1)
        while s <= last:
            while s < last and values[s + _ONE] < values[s]:
                s += _ONE
            dips[count], count = s, count + 1
            best = dips[count - 1] if values[s] < values[best] else best
            while s < last and values[s + _ONE] >= values[s]:
                s += _ONE
            s += _ONE
    return count, best


@inline
def _could_win(samples: Samples, values: Array, s: int, least: float) -> bool:
    dip = 0.0
    for j in range(len(samples.points)):
        own = 0.0
        for side in range(2 * j, 2 * j + 2):
            other = samples.neighbours[s, side]
            rise = values[other] - values[s]
            if rise < 0 or (rise == 0 and other < s):
                return False
            own = max(own, rise * samples.leverage[s, side]) if rise > 0 else own
        dip += own
    return values[s] - _CAUTION * dip < least


@inline
def add_starts(
    given: Array,
    samples: Samples,
    state: Array,
    n: int,
    values: Array,
    dips: Array,
    best: int,
    count: int,
    starts: Array,
) -> int:
    """Append state n's starts to the `count` that there are. Returns the new count."""
    m, least, last, last_is_used = len(samples.points), values[best], given[0], False
    for k in range(-1, len(dips)):
        s = dips[k] if k >= 0 else best
        if k >= 0 and (s == best or not _could_win(samples, values, s, least)):
            continue
        warm = state[last[m], n] < values[s]
        for j in range(m):
            warm &= abs(state[last[j], n] - samples.points[j, s]) <= samples.reach[j, s]
        for j in range(m):
            starts[j, count] = state[last[j], n] if warm else samples.points[j, s]
            starts[m + j, count] = samples.reach[j, s]
        starts[2 * m, count] = state[last[m], n] if warm else values[s]
        count, last_is_used = count + 1, last_is_used | warm
    for k in range(int(last_is_used), len(given)):
        if -np.inf < state[given[k, m], n] < least:
            for j in range(m):
                starts[j, count], starts[m + j, count] = (
                    state[given[k, j], n],
                    samples.reach[j, best],
                )
            starts[2 * m, count] = state[given[k, m], n]
            count += 1
    return count
