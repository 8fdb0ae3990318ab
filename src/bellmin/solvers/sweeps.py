"""Gauss-Seidel sweeps for a chain: x = right + inverse * sum of rate * x[neighbour].

A node depends on the neighbours that its flow points at. So each line of the grid is cut into
runs of one sign pattern, and a run is visited only in the sweep that meets those neighbours first.
The patterns of the outer axes come in Gray order, which follows a flow as it turns. One round
visits every node once, and is exact for a flow that stays in one orthant.

A run is stored as (end << 6) | pattern, where bit i of the pattern means "ahead along axis i".
"""

import numpy as np

from bellmin._jit import inline, loop
from bellmin.model.arrays import Array
from bellmin.scheme.chain import DOWN
from bellmin.scheme.grid import COUNT, STRIDE, step_along

_PATTERN = 63


@loop
def find_runs(
    heading: Array, length: int, outer: int, first: int, last: int, runs: Array, patterns: Array
) -> None:
    """Cut a range of lines into runs. Bit p of `patterns` says that a line has outer pattern p."""
    for line in range(first, last):
        flows, out = heading[line * length :], runs[line * length :]
        count, seen, present = 0, 0, 0
        for n in range(length):
            merged = seen | flows[n]
            if merged & (merged >> DOWN):  # an axis with no flow fits either sign
                out[count] = n << 6 | seen & _PATTERN
                present |= 1 << (seen & ((1 << outer) - 1))
                count, merged = count + 1, flows[n]
            seen = merged
        out[count] = length << 6 | seen & _PATTERN
        patterns[line] = present | 1 << (seen & ((1 << outer) - 1))


@inline
def _relax(
    begin: int,
    count: int,
    direction: int,
    carried: float,
    links: Array,
    used: int,
    rates: Array,
    inverse: Array,
    right: Array,
    x: Array,
) -> tuple[float, float]:
    """Update one run. links[k] is (offset in `rates`, offset in x); the last is along the run."""
    change, size, along = 0.0, 0.0, links[used, 0]
    for step in range(count):
        node = begin + direction * step
        at, total = np.uint64(node), 0.0  # unsigned, so that no index is checked for a minus sign
        for k in range(used):
            total += rates[np.uint64(node + links[k, 0])] * x[np.uint64(node + links[k, 1])]
        weight = inverse[at]
        carried = (right[at] + weight * total) + weight * rates[np.uint64(node + along)] * carried
        change += abs(carried - x[at])
        size += abs(carried)
        x[at] = carried
    return change, size


@loop
def _relax_line(
    geometry: Array,
    index: Array,
    start: int,
    pattern: int,
    both: bool,
    links: Array,
    runs: Array,
    rates: Array,
    inverse: Array,
    right: Array,
    x: Array,
) -> tuple[float, float]:
    outer, used = geometry.shape[1] - 1, 0
    length, nodes = geometry[COUNT, outer], len(x)
    for axis in range(outer):
        for side in range(2):
            if both or side != (pattern >> axis & 1):
                links[used, 0] = (2 * axis + side) * nodes
                links[used, 1] = step_along(geometry, axis, index[axis], 1 - 2 * side)
                used += 1
    change, size, begin, k = 0.0, 0.0, 0, start
    while begin < length:
        end, signs = np.int64(runs[k] >> 6), np.int64(runs[k] & _PATTERN)
        if signs & ((1 << outer) - 1) == pattern:
            side = 1 - (signs >> outer & 1)
            direction, first = 2 * side - 1, begin if side else end - 1
            last = first + direction * (end - begin - 1)
            carried = x[start + first + step_along(geometry, outer, first, -direction)]
            arrays = rates, inverse, right, x
            count = end - begin - both
            links[used, 0], links[used, 1] = (2 * outer + 1 - side) * nodes, direction
            links[used + both, 0] = (2 * outer + side) * nodes
            found = _relax(start + first, count, direction, carried, links, used + both, *arrays)
            change, size = change + found[0], size + found[1]
            if both:  # the run's last node may have its other neighbour past the line's end
                links[used, 1] = step_along(geometry, outer, last, direction)
                carried = x[start + last + step_along(geometry, outer, last, -direction)]
                found = _relax(start + last, 1, direction, carried, links, used + 1, *arrays)
                change, size = change + found[0], size + found[1]
        begin, k = end, k + 1
    return change, size


@loop
def sweep(
    geometry: Array,
    first: int,
    last: int,
    both: bool,
    scratch: Array,
    runs: Array,
    patterns: Array,
    rates: Array,
    inverse: Array,
    right: Array,
    x: Array,
) -> tuple[float, float]:
    """One round over a range of planes. Returns the sums of |change| and of |x|.

    With `both`, as under noise, a node also reads the neighbours behind its flow.
    """
    outer = geometry.shape[1] - 1
    length, index, links = geometry[COUNT, outer], scratch[0], scratch[1:]
    lines = (last - first) * geometry[STRIDE, 0] // length
    change, size = 0.0, 0.0
    for turn in range(1 << outer):
        pattern, line = turn ^ (turn >> 1), 0
        for axis in range(outer):
            lo, hi = (first, last) if axis == 0 else (0, geometry[COUNT, axis])
            index[axis] = hi - 1 if pattern >> axis & 1 else lo
            line += index[axis] * geometry[STRIDE, axis] // length
        for _ in range(lines):
            if patterns[line] >> pattern & 1:
                where = geometry, index, line * length, pattern, both, links
                found = _relax_line(*where, runs, rates, inverse, right, x)
                change, size = change + found[0], size + found[1]
            stride = 1
            for axis in range(outer - 1, -1, -1):
                by, count = -1 if pattern >> axis & 1 else 1, geometry[COUNT, axis]
                carry = axis > 0 and not 0 <= index[axis] + by < count
                moved = -by * (count - 1) if carry else by
                index[axis], line, stride = (
                    index[axis] + moved,
                    line + moved * stride,
                    stride * count,
                )
                if not carry:
                    break
    return change, size


@inline
def _subtract(rate: Array, inverse: Array, neighbour: Array, count: int, out: Array) -> None:
    for n in range(count):
        out[n] -= inverse[n] * rate[n] * neighbour[n]


@loop
def multiply(
    geometry: Array, first: int, last: int, rates: Array, inverse: Array, x: Array, out: Array
) -> None:
    """out = x - inverse * sum of rate * x[neighbour], on a range of lines."""
    outer = geometry.shape[1] - 1
    length = geometry[COUNT, outer]
    for start in range(first * length, last * length, length):
        result, own, weight = out[start:], x[start:], inverse[start:]
        for n in range(length):
            result[n] = own[n]
        for axis in range(outer):
            index = start // geometry[STRIDE, axis] % geometry[COUNT, axis]
            for side in range(2):
                neighbour = x[start + step_along(geometry, axis, index, 1 - 2 * side) :]
                _subtract(rates[2 * axis + side][start:], weight, neighbour, length, result)
        ahead, behind, end = rates[2 * outer][start:], rates[2 * outer + 1][start:], length - 1
        _subtract(ahead, weight, own[1:], end, result)
        _subtract(behind[1:], weight[1:], own, end, result[1:])
        result[end] -= weight[end] * ahead[end] * own[end + step_along(geometry, outer, end, 1)]
        result[0] -= weight[0] * behind[0] * own[step_along(geometry, outer, 0, -1)]
