"""The first half of the search: from all samples at one state to the few that are worth refining.

Those are the lowest, and each other local minimum of the lattice whose dip could reach below it.
Two minima may share one dip. So there are starts on both sides of any kink that passes next to it,
and at the samples beside it if their values curve downward.

A start's column holds its control, its reach and its value. That is inf for one beside a dip,
which counts only as long as it stays near.
"""

from typing import Any, NamedTuple

import numpy as np

from bellmin._jit import helper, inline
from bellmin.compiler.program import FIRST_INPUT, run
from bellmin.minimizers.search.samples import Samples
from bellmin.minimizers.search.stages import Stages
from bellmin.model.arrays import Array

_ONE = np.uint64(1)  # An unsigned index is not checked for a minus sign.
# Starts lie this share of the samples' spacing to each side of where a kink seems to be.
_ASIDE = 0.03
_STRAIGHT = 0.999  # A difference above this share of the last one is as large, but for rounding.
_CAUTION = 2.0  # A dip is taken to be up to so many times as deep as a convex function's could be.


class Sampled(NamedTuple):
    """All the samples at one state."""

    state: Array  # the registers of the stage that depends on the state alone
    n: int  # this state's column in them
    registers: Array  # those of the samples' stage
    values: Array


@inline
def sample_values(stages: Stages, state: Array, n: int, registers: Array, values: Array) -> bool:
    """H at every sample, for state n. Returns whether all are finite."""
    stage, count = stages.sample, len(values)
    for k in range(len(stage.held)):
        out, held = registers[FIRST_INPUT + len(stages.sampled) + k], state[stage.held[k], n]
        for s in range(count):
            out[s] = held
    run(stage.program, registers, count)
    rows, undefined = stage.program.outputs, 0
    cost = registers[rows[0]]
    for i in range(max(len(stages.axes), 1)):  # with no driven state, row 0 adds nothing
        rest, offset, a, b = registers[0], 0.0, 0.0, 0.0
        if len(stages.axes):
            rest, offset = registers[rows[1 + i]], state[stages.offsets[i], n]
            a, b = state[stages.axes[i, 0], n], -state[stages.axes[i, 1], n]
        for s in range(count if i == 0 else 0):
            flow = offset + rest[s]
            values[s] = value = cost[s] + flow * (a if flow > 0 else b)
            undefined += not abs(value) < np.inf
        for s in range(0 if i == 0 else count):
            flow = offset + rest[s]
            values[s] = value = values[s] + flow * (a if flow > 0 else b)
            undefined += not abs(value) < np.inf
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
def _could_win(samples: Samples, values: Array, s: Any, least: float) -> bool:
    dip = 0.0
    for j in range(len(samples.points)):
        own = 0.0
        for side in range(2 * j, 2 * j + 2):
            other = samples.neighbours[s, side]
            difference = values[other] - values[s]
            if difference < 0 or (difference == 0 and other < s):
                return False
            own = max(own, difference * samples.leverage[s, side])
            # At a bound, a dip may lie between this sample and the next.
            if samples.neighbours[s, side ^ 1] == s and difference < np.inf:
                beyond = values[samples.neighbours[other, side]] - values[other]
                own = max(own, beyond * samples.leverage[other, side])
        dip += own
    return values[s] - _CAUTION * dip < least


@inline
def _put(samples: Samples, s: Any, value: float, count: int, starts: Array) -> int:
    m = len(samples.points)
    for j in range(m):
        starts[j, count], starts[m + j, count] = samples.points[j, s], samples.reach[j, s]
    starts[2 * m, count] = value
    return count + 1


@inline
def _replace(rows: Array, state: Array, n: int, column: int, starts: Array) -> None:
    """Put a given start in a sample's place. It keeps that sample's reach."""
    m = len(rows) - 1
    for j in range(m):
        starts[j, column] = state[rows[j], n]
    starts[2 * m, column] = state[rows[m], n]


@inline
def _add_beside(
    stages: Stages, samples: Samples, at: Sampled, s: Any, side: Any, count: int, starts: Array
) -> int:
    """The starts to one side of dip s."""
    state, n, registers, values = at
    m, near = len(samples.points), samples.neighbours[s, side]
    far = samples.neighbours[near, side]
    if near == s or values[near] == np.inf:
        return count
    ahead = (values[far] - values[near]) * samples.leverage[near, side]
    if far != near and ahead < _STRAIGHT * (values[near] - values[s]):
        count = _put(samples, near, np.inf, count, starts)
        count = _put(samples, far, np.inf, count, starts)
    for kink in range(len(stages.offsets)):
        row = np.uint64(stages.sample.program.outputs[1 + kink])
        offset = state[np.uint64(stages.offsets[kink]), n]
        here, there = offset + registers[row, s], offset + registers[row, near]
        if (here > 0) == (there > 0):
            continue
        # With several controls, the kink's lowest point may be anywhere along it.
        for aside in (-_ASIDE, _ASIDE, 1.0 if m > 1 else -1.0):
            share = min(here / (here - there) + aside, 1.0)
            if share > 0:
                count = _put(samples, s, np.inf, count, starts)
                for j in range(m):
                    starts[j, count - 1] += share * (samples.points[j, near] - samples.points[j, s])
    return count


@inline
def most_starts(stages: Stages, samples: Samples) -> int:
    """A bound for one state: its dips, as many samples beside them, and the given starts."""
    return 2 * samples.points.shape[1] + 3 * len(stages.offsets) + 3 + len(stages.given)


@inline
def add_starts(
    stages: Stages, samples: Samples, at: Sampled, dips: Array, best: int, count: int, starts: Array
) -> int:
    """Append state n's starts to the `count` that there are. Returns the new count."""
    state, n, _, values = at
    m, least, last, last_is_used = len(samples.points), values[best], stages.given[0], False
    full = count + len(values)
    for k in range(-1, len(dips)):
        s = np.uint64(dips[k] if k >= 0 else best)
        if k >= 0 and (
            dips[k] == best or values[s] == np.inf or not _could_win(samples, values, s, least)
        ):
            continue
        count, warm = _put(samples, s, values[s], count, starts), state[last[m], n] < values[s]
        for j in range(m):
            warm &= abs(state[last[j], n] - samples.points[j, s]) <= samples.reach[j, s]
        if warm:
            _replace(last, state, n, count - 1, starts)
        last_is_used |= warm
        for side in range(np.uint64(2 * m)):
            if count <= full:
                count = _add_beside(stages, samples, at, s, side, count, starts)
    for k in range(int(last_is_used), len(stages.given)):
        if -np.inf < state[stages.given[k, m], n] < least:
            count = _put(samples, best, least, count, starts)
            _replace(stages.given[k], state, n, count - 1, starts)
    return count
