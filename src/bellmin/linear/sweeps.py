"""Gauss-Seidel sweeps for a chain: x = scale * right + inverse * sum of rate * x[neighbour].

A node depends on the neighbours that its flow points at. So each line along the last axis is cut
into runs in which the flow on the other, outer, axes has one sign pattern, and a run is visited
only in the sweep that meets those neighbours first. The patterns come in Gray order, which follows
a flow as it turns. Along the line a run is solved exactly (Thomas's algorithm), since a control
that chatters sends two nodes to each other. One round visits every node once, and is exact for a
flow that stays in one orthant of the outer axes.

A run is stored as (end << 6) | pattern, where bit i of the pattern means "ahead along axis i".
"""

from typing import Any, NamedTuple

import numpy as np

from bellmin._jit import helper, inline, loop
from bellmin.grid.grid import COUNT, STRIDE, step_along
from bellmin.model.arrays import Array
from bellmin.model.tolerances import SINGULAR
from bellmin.scheme.chain import DOWN

_PATTERN = 63
_signed: Any = np.int64
_unsigned = np.uint64  # An index of this type is not checked for a minus sign.


class System(NamedTuple):
    """The equation. The chain's diffusion is passed apart, so that None compiles it away."""

    drift: Array
    inverse: Array
    right: Array
    scale: float
    x: Array


@loop
def find_runs(
    heading: Array, length: int, first: int, last: int, runs: Array, patterns: Array
) -> None:
    """Cut a range of lines into runs. Bit p of `patterns` says that a line has pattern p."""
    for line in range(first, last):
        start, count, seen, present = line * length, 0, 0, 0
        for n in range(length):
            own = heading[_unsigned(start + n)]
            merged = seen | own
            if merged & (merged >> DOWN):  # an axis with no flow fits either sign
                runs[start + count] = n << 6 | seen & _PATTERN
                present |= 1 << (seen & _PATTERN)
                count, merged = count + 1, own
            seen = merged
        runs[start + count] = length << 6 | seen & _PATTERN
        patterns[line] = present | 1 << (seen & _PATTERN)


@helper
def _solve_run(
    geometry: Array,
    index: Array,
    start: int,
    begin: int,
    end: int,
    system: System,
    diffusion: Array | None,
    work: Array,
) -> tuple[float, float]:
    """Nodes `begin` to `end` of the line at `start`. Returns the largest |change| and |x|."""
    drift, inverse, right, scale, x = system
    outer = geometry.shape[1] - 1
    node, count = _unsigned(start + begin), _unsigned(end - begin)
    for n in range(count):
        work[0, n] = 0.0
    for axis in range(outer):
        ahead = _unsigned(start + begin + step_along(geometry, axis, index[axis], 1))
        behind = _unsigned(start + begin + step_along(geometry, axis, index[axis], -1))
        for n in range(count):
            rate, one, other = drift[axis, node + n], x[ahead + n], x[behind + n]
            pulled = abs(rate) * (one if rate > 0 else other)
            if diffusion is not None:
                pulled += diffusion[axis, node + n] * (one + other)
            work[0, n] += pulled
    # Eliminate the node behind, which leaves x[n] = known + onward * x[n + 1].
    known, onward = x[start + begin + step_along(geometry, outer, begin, -1)], 0.0
    for n in range(count):
        weight, rate = inverse[node + n], np.float64(drift[outer, node + n])
        up, down = max(rate, 0.0), max(-rate, 0.0)
        if diffusion is not None:
            up, down = up + diffusion[outer, node + n], down + diffusion[outer, node + n]
        known = (scale * right[node + n] + weight * work[0, n]) + (weight * down) * known
        returning, onward = weight * down * onward, weight * up
        if returning > 0:
            pivot = 1 / max(1 - returning, SINGULAR)
            known, onward = known * pivot, onward * pivot
        work[0, n], work[1, n] = known, onward
    found = x[start + end - 1 + step_along(geometry, outer, end - 1, 1)]
    change = size = 0.0
    for k in range(end - begin - 1, -1, -1):
        found = work[0, _unsigned(k)] + work[1, _unsigned(k)] * found
        moved, large = abs(found - x[node + _unsigned(k)]), abs(found)
        change, size = moved if moved > change else change, large if large > size else size
        x[node + _unsigned(k)] = found
    return change, size


@loop
def sweep(
    geometry: Array,
    first: int,
    last: int,
    index: Array,
    work: Array,
    runs: Array,
    patterns: Array,
    system: System,
    diffusion: Array | None,
) -> tuple[float, float]:
    """One round over a range of planes. Returns the largest |change| and the largest |x|.

    `index` has space for a node's indices, and `work` for two lines.
    """
    outer = geometry.shape[1] - 1
    length = geometry[COUNT, outer]
    lines = (last - first) * geometry[STRIDE, 0] // length if outer else 1
    change, size = 0.0, 0.0
    for turn in range(1 << outer):
        pattern, line = turn ^ (turn >> 1), 0
        for axis in range(outer):
            lo, hi = (first, last) if axis == 0 else (0, geometry[COUNT, axis])
            index[axis] = hi - 1 if pattern >> axis & 1 else lo
            line += index[axis] * geometry[STRIDE, axis] // length
        for _ in range(lines):
            begin, k = 0 if patterns[line] >> pattern & 1 else length, line * length
            while begin < length:
                end = _signed(runs[k] >> 6)
                if runs[k] & _PATTERN == pattern:
                    ends = (begin, end) if outer else (first, last)
                    found = _solve_run(
                        geometry, index, line * length, ends[0], ends[1], system, diffusion, work
                    )
                    change, size = max(change, found[0]), max(size, found[1])
                begin, k = end, k + 1
            stride = 1
            for axis in range(outer - 1, -1, -1):
                by, count = -1 if pattern >> axis & 1 else 1, geometry[COUNT, axis]
                carry = axis > 0 and not 0 <= index[axis] + by < count
                moved = -by * (count - 1) if carry else by
                index[axis] += moved
                line, stride = line + moved * stride, stride * count
                if not carry:
                    break
    return change, size


@inline
def _add_side(drift: Array, both: Array, sign: float, x: Array, count: int, out: Array) -> None:
    for n in range(count):
        out[n] += (both[n] + max(sign * drift[n], 0.0)) * x[n]


@loop
def defect(
    geometry: Array, first: int, last: int, system: System, diffusion: Array, out: Array
) -> None:
    """What x lacks of solving the equation, on a range of lines of a noisy chain."""
    drift, inverse, right, scale, x = system
    outer = geometry.shape[1] - 1
    length = geometry[COUNT, outer]
    for start in range(first * length, last * length, length):
        total, own, end = out[start:], x[start:], length - 1
        for n in range(length):
            total[n] = 0.0
        for axis in range(outer):
            index = start // geometry[STRIDE, axis] % geometry[COUNT, axis]
            net, both = drift[axis][start:], diffusion[axis][start:]
            for by in (1, -1):
                neighbour = x[start + step_along(geometry, axis, index, by) :]
                _add_side(net, both, by, neighbour, length, total)
        net, both = drift[outer][start:], diffusion[outer][start:]
        _add_side(net, both, 1, own[1:], end, total)
        _add_side(net[1:], both[1:], -1, own, end, total[1:])
        past_end = own[end + step_along(geometry, outer, end, 1) :]
        _add_side(net[end:], both[end:], 1, past_end, 1, total[end:])
        _add_side(net, both, -1, own[step_along(geometry, outer, 0, -1) :], 1, total)
        weight, given = inverse[start:], right[start:]
        for n in range(length):
            total[n] = scale * given[n] + weight[n] * total[n] - own[n]


@loop
def pull_links(
    steps: Array,
    rates: Array,
    inverse: Array,
    right: Array,
    scale: float,
    x: Array,
    start: int,
    stop: int,
    out: Array,
) -> None:
    """The right side, with what the chain's links bring from x as it is now."""
    for node in range(_unsigned(start), _unsigned(stop)):
        total = 0.0
        for link in range(len(rates)):
            total += rates[link, node] * x[_unsigned(_signed(node) + steps[link, node])]
        out[node] = scale * right[node] + inverse[node] * total
