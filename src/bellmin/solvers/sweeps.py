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
_unsigned = np.uint64  # an index of this type is not checked for a minus sign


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
def _pull(
    rates: Array, x: Array, axis: int, node: int, ahead: int, behind: int, count: int, total: Array
) -> None:
    """Add what a stretch of nodes reads from its neighbours along one axis."""
    up, down = rates[2 * axis], rates[2 * axis + 1]
    here, there, back = _unsigned(node), _unsigned(node + ahead), _unsigned(node + behind)
    for n in range(_unsigned(count)):
        total[n] += up[here + n] * x[there + n] + down[here + n] * x[back + n]


@inline
def _recur(
    node: int,
    count: int,
    direction: int,
    carried: float,
    beyond: float,
    total: Array,
    onward: Array,
    rear: Array,
    inverse: Array,
    right: Array,
    x: Array,
) -> tuple[float, float]:
    """Update a run against its flow, so that each node reads the one just done.

    `carried` and `beyond` are x at the nodes before its start and after its end.
    """
    change, size, n = 0.0, 0.0, 0 if direction > 0 else count - 1
    for step in range(count):
        at = _unsigned(node + n)
        later = x[_unsigned(node + n + direction)] if step < count - 1 else beyond
        known = right[at] + inverse[at] * (total[_unsigned(n)] + rear[at] * later)
        carried = known + inverse[at] * onward[at] * carried
        change, size = max(change, abs(carried - x[at])), max(size, abs(carried))
        x[at] = carried
        n += direction
    return change, size


@loop
def _relax_line(
    geometry: Array,
    index: Array,
    start: int,
    pattern: int,
    total: Array,
    runs: Array,
    rates: Array,
    inverse: Array,
    right: Array,
    x: Array,
) -> tuple[float, float]:
    outer = geometry.shape[1] - 1
    change, size, begin, k = 0.0, 0.0, 0, start
    while begin < geometry[COUNT, outer]:
        end, signs = np.int64(runs[k] >> 6), np.int64(runs[k] & _PATTERN)
        if signs & ((1 << outer) - 1) == pattern:
            node, count = start + begin, end - begin
            for n in range(count):
                total[n] = 0.0
            for axis in range(outer):
                ahead = step_along(geometry, axis, index[axis], 1)
                behind = step_along(geometry, axis, index[axis], -1)
                _pull(rates, x, axis, node, ahead, behind, count, total)
            low = x[node + step_along(geometry, outer, begin, -1)]
            high = x[node + count - 1 + step_along(geometry, outer, end - 1, 1)]
            up, down = rates[2 * outer], rates[2 * outer + 1]
            if signs >> outer & 1:
                found = _recur(node, count, -1, high, low, total, up, down, inverse, right, x)
            else:
                found = _recur(node, count, 1, low, high, total, down, up, inverse, right, x)
            change, size = max(change, found[0]), max(size, found[1])
        begin, k = end, k + 1
    return change, size


@loop
def sweep(
    geometry: Array,
    first: int,
    last: int,
    index: Array,
    total: Array,
    runs: Array,
    patterns: Array,
    rates: Array,
    inverse: Array,
    right: Array,
    x: Array,
) -> tuple[float, float]:
    """One round over a range of planes. Returns the largest |change| and the largest |x|."""
    outer = geometry.shape[1] - 1
    length = geometry[COUNT, outer]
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
                where = geometry, index, line * length, pattern, total
                found = _relax_line(*where, runs, rates, inverse, right, x)
                change, size = max(change, found[0]), max(size, found[1])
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
