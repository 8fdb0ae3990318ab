"""Gauss-Seidel sweeps for a chain: x = right + inverse * sum of rate * x[neighbour].

A node depends on the neighbours that its flow points at. So each line of the grid is cut into
runs of one sign pattern, and a run is visited only in the sweep that meets those neighbours first.
The patterns of the outer axes come in Gray order, which follows a flow as it turns. One round
visits every node once, and is exact for a flow that stays in one orthant.

A run is stored as (end << 6) | pattern, where bit i of the pattern means "ahead along axis i".
"""

from typing import Any

import numpy as np

from bellmin._jit import inline, loop
from bellmin.model.arrays import Array
from bellmin.scheme.chain import DOWN
from bellmin.scheme.grid import COUNT, STRIDE, step_along

_PATTERN = 63
_signed: Any = np.int64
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
def _pull(rates: Array, x: Array, axis: int, node: int, steps: tuple[int, int]) -> float:
    """What a node reads from its two neighbours along one axis."""
    ahead = rates[2 * axis, _unsigned(node)] * x[_unsigned(node + steps[0])]
    return ahead + rates[2 * axis + 1, _unsigned(node)] * x[_unsigned(node + steps[1])]


@inline
def _steps(geometry: Array, index: Array, axis: int) -> tuple[int, int]:
    return step_along(geometry, axis, index[axis], 1), step_along(geometry, axis, index[axis], -1)


@inline
def _relax_line(
    geometry: Array,
    index: Array,
    start: int,
    pattern: int,
    runs: Array,
    rates: Array,
    inverse: Array,
    right: Array,
    x: Array,
) -> tuple[float, float]:
    """Update a line's runs of one pattern, against the flow: a node reads the one just done."""
    outer = geometry.shape[1] - 1
    # The first three axes are spelled out, so that their offsets stay in registers.
    first, second = _steps(geometry, index, 0), _steps(geometry, index, min(1, outer - 1))
    third = _steps(geometry, index, min(2, outer - 1))
    change, size, begin, k = 0.0, 0.0, 0, start
    while begin < geometry[COUNT, outer]:
        end, signs = _signed(runs[k] >> 6), _signed(runs[k] & _PATTERN)
        if signs & ((1 << outer) - 1) == pattern:
            side = 1 - (signs >> outer & 1)
            by, head, tail = (1, begin, end - 1) if side else (-1, end - 1, begin)
            onward, rear = rates[2 * outer + side], rates[2 * outer + 1 - side]
            carried = x[start + head + step_along(geometry, outer, head, -by)]
            beyond, node = step_along(geometry, outer, tail, by), start + head
            for left in range(end - begin - 1, -1, -1):
                at, total = _unsigned(node), _pull(rates, x, 0, node, first)
                if outer > 1:
                    total += _pull(rates, x, 1, node, second)
                    if outer > 2:
                        total += _pull(rates, x, 2, node, third)
                        for axis in range(3, outer):
                            total += _pull(rates, x, axis, node, _steps(geometry, index, axis))
                total += rear[at] * x[_unsigned(node + (by if left else beyond))]
                weight = inverse[at]
                carried = (right[at] + weight * total) + weight * onward[at] * carried
                moved, large = abs(carried - x[at]), abs(carried)
                change, size = moved if moved > change else change, large if large > size else size
                x[at] = carried
                node += by
        begin, k = end, k + 1
    return change, size


@loop
def sweep(
    geometry: Array,
    first: int,
    last: int,
    index: Array,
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
                where = geometry, index, line * length, pattern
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
