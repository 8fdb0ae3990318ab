"""WENO5: one-sided differences of order 5, whose stencils keep to one side of a kink.

With D the first differences round a node and C the second, the differences ahead and behind are

    +-(7 (D[-1] + D[0]) - D[-2] - D[1]) / 12 + curvature(the four C on that side),

where `curvature` weighs three parabolas by their smoothness. That is Jiang and Peng's WENO scheme
for Hamilton-Jacobi equations, with the WENO-Z weights of Borges, Carmona, Costa and Don.

For a game's sets the work is done a *block* at a time: the nodes of the last few axes, which are
contiguous. That is in single precision, on values whose first differences are not far above 1.
"""

from typing import Any, NamedTuple

import numpy as np

from bellmin._jit import helper, inline
from bellmin.grid.grid import COUNT, STRIDE, WRAPS
from bellmin.model.arrays import Array

REACH = 3  # nodes to each side
SCRATCH_ROWS = 2 * REACH + 1
# For each precision: a smoothness that counts as none, whose cube is still a number; and 1 / 12.
_SINGLE, DOUBLE = (np.float32(1e-10), np.float32(1 / 12)), (1e-90, 1 / 12)
_2, _3, _4, _6, _7, _13 = map(np.float32, (2, 3, 4, 6, 7, 13))


class Rule(NamedTuple):
    order: int
    # The boundary condition: each ghost node adds so many times the last difference, and so much.
    edge: tuple[float, float]


@inline
def _weighted_curvature(a: Any, b: Any, c: Any, d: Any, flat: Any) -> Any:
    """Times 12, from second differences, the furthest upwind first."""
    ab, bc, cd = a - b, b - c, c - d
    far, middle, near = a - _3 * b, b + c, _3 * c - d
    far = flat + _13 * ab * ab + _3 * far * far
    middle = flat + _13 * bc * bc + _3 * middle * middle
    near = flat + _13 * cd * cd + _3 * near * near
    tau = abs(far - near)
    first, last = (far + tau) * middle * near, _3 * (near + tau) * far * middle
    total = first + _6 * (middle + tau) * far * near + last
    return (_4 * first * (ab - bc) + (_2 * last - total) * (bc - cd)) / total


@inline
def weno5_differences(
    v0: Any, v1: Any, v2: Any, v3: Any, v4: Any, v5: Any, v6: Any, precision: tuple
) -> Any:
    """Ahead of and behind the middle one of seven values."""
    d0, d1, d2, d3, d4, d5 = v1 - v0, v2 - v1, v3 - v2, v4 - v3, v5 - v4, v6 - v5
    c0, c1, c2, c3, c4 = d1 - d0, d2 - d1, d3 - d2, d4 - d3, d5 - d4
    central, (flat, twelfth) = _7 * (d2 + d3) - d1 - d4, precision
    ahead, behind = (
        _weighted_curvature(c4, c3, c2, c1, flat) + central,
        _weighted_curvature(c0, c1, c2, c3, flat) - central,
    )
    return twelfth * ahead, twelfth * behind


@helper
def _differences(rows: tuple, count: int, order: int, ahead: Array, behind: Array) -> None:
    """`rows` holds the values from three nodes behind to three ahead."""
    v0, v1, v2, v3, v4, v5, v6 = rows
    if order == 1:
        for n in range(count):
            ahead[n], behind[n] = v4[n] - v3[n], v2[n] - v3[n]
        return
    for n in range(count):
        ahead[n], behind[n] = weno5_differences(
            v0[n], v1[n], v2[n], v3[n], v4[n], v5[n], v6[n], _SINGLE
        )


@helper
def differences_between_blocks(
    values: Array,
    geometry: Array,
    axis: int,
    start: int,
    size: int,
    rule: Rule,
    scratch: Array,
    ahead: Array,
    behind: Array,
) -> None:
    """Along an outer axis."""
    order, edge = rule
    count, stride = geometry[COUNT, axis], geometry[STRIDE, axis]
    index = start // stride % count
    line = values[start - index * stride :]
    if geometry[WRAPS, axis] or REACH <= index < count - REACH:
        rows = (
            line[(index - 3) % count * stride :], line[(index - 2) % count * stride :],
            line[(index - 1) % count * stride :], values[start:],
            line[(index + 1) % count * stride :], line[(index + 2) % count * stride :],
            line[(index + 3) % count * stride :],
        )  # fmt: skip
        return _differences(rows, size, order, ahead, behind)
    for row in range(SCRATCH_ROWS):
        wanted = index + row - REACH
        k = min(max(wanted, 0), count - 1)
        last, inner, out = line[k * stride :], line[(k - 1 if k else 1) * stride :], scratch[row]
        cells, lift = np.float32(edge[0] * abs(wanted - k)), np.float32(edge[1] * abs(wanted - k))
        for n in range(size):
            out[n] = last[n] + cells * (last[n] - inner[n]) + lift
    rows = scratch[0], scratch[1], scratch[2], scratch[3], scratch[4], scratch[5], scratch[6]
    _differences(rows, size, order, ahead, behind)


@inline
def _copy(source: Array, count: int, out: Array) -> None:
    for n in range(count):
        out[n] = source[n]


@helper
def differences_within_block(
    block: Array,
    geometry: Array,
    axis: int,
    size: int,
    rule: Rule,
    scratch: Array,
    ahead: Array,
    behind: Array,
) -> None:
    """Along an inner axis: each run of it is padded, and all are then done in one loop."""
    order, edge = rule
    count, stride = geometry[COUNT, axis], geometry[STRIDE, axis]
    run, pad, padded = count * stride, REACH * stride, scratch[0]
    runs, length, last = size // run, run + 2 * pad, run - stride
    slope, lift = np.float32(edge[0]), np.float32(edge[1])
    for k in range(runs):
        source, out = block[k * run :], padded[k * length :]
        _copy(source, run, out[pad:])
        for n in range(stride):
            first, final = source[n], source[last + n]
            down = slope * (first - source[stride + n]) + lift
            up = slope * (final - source[last - stride + n]) + lift
            for j in range(1, REACH + 1):
                first, final = first + down, final + up
                if geometry[WRAPS, axis]:
                    first, final = source[run - j * stride + n], source[(j - 1) * stride + n]
                out[pad - j * stride + n], out[pad + last + j * stride + n] = first, final
    rows = (
        padded, padded[stride:], padded[2 * stride :], padded[3 * stride :],
        padded[4 * stride :], padded[5 * stride :], padded[6 * stride :],
    )  # fmt: skip
    if runs == 1:
        return _differences(rows, run, order, ahead, behind)
    _differences(rows, runs * length - 2 * pad, order, scratch[1], scratch[2])
    for k in range(runs):
        _copy(scratch[1][k * length :], run, ahead[k * run :])
        _copy(scratch[2][k * length :], run, behind[k * run :])
