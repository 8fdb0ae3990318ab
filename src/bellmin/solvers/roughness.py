"""The error that a jump in the value's curvature makes, which a comparison of grids can miss.

Such a jump, as at the edge of an l1 cost's band, falls somewhere inside a cell, and the error that
it makes depends on where. Two grids may then agree by chance. But the limiter acts there on every
grid. How far it moves a slope, carried along the chain, is a bound that does not vanish by chance.

A jump in the dynamics or the cost is misplaced by up to half a cell in the same way. There the
whole second difference counts.
"""

import numpy as np

from bellmin._jit import loop
from bellmin.model.arrays import Array
from bellmin.scheme.grid import index_along
from bellmin.scheme.slopes import FIXED, limited, room_at, stencil_at
from bellmin.solvers.level import Level


@loop
def _limited_part(
    values: Array,
    kinds: Array,
    geometry: Array,
    rates: Array,
    jumps: Array,
    start: int,
    stop: int,
    out: Array,
) -> None:
    for node in range(start, stop):
        for axis in range(geometry.shape[1]):
            index, side = index_along(geometry, axis, node), int(rates[2 * axis + 1, node] > 0)
            v = stencil_at(values, geometry, axis, index, node)
            centre, onward = v[1] - 2 * v[2] + v[3], v[2] - 2 * v[3 - 2 * side] + v[4 - 4 * side]
            cut = abs((2 * centre + onward) / 3 - limited(centre, onward))
            if jumps[node] >> axis & 1 and abs(centre) < np.inf:
                out[node] += rates[2 * axis + side, node] * abs(centre)
            elif 1e-3 * abs(centre) < cut < np.inf and room_at(geometry, axis, index) == 8:
                near = stencil_at(kinds, geometry, axis, index, node)
                if max(near[0] == FIXED, near[1] == FIXED, near[3] == FIXED, near[4] == FIXED) == 0:
                    out[node] += (
                        rates[2 * axis + side, node] * min(cut, abs(centre), abs(onward)) / 2
                    )


def _jumps(level: Level) -> Array:
    """Bit i marks the nodes on both sides of a step, along axis i, in some coefficient."""
    jumps = np.zeros(level.grid.shape, dtype=np.uint8)
    for row in level.model.tables.rows():
        for axis in np.flatnonzero(np.array(row.shape) > 3).tolist():
            change = np.abs(np.diff(np.moveaxis(row, axis, 0), axis=0))
            sudden = change[1:-1] > 4 * (change[:-2] + change[2:]) + 1e-9 * np.abs(row).max()
            if sudden.any():
                np.moveaxis(jumps, axis, 0)[1:-2] |= sudden * np.uint8(1 << axis)
                np.moveaxis(jumps, axis, 0)[2:-1] |= sudden * np.uint8(1 << axis)
    return jumps.ravel()


def roughness(level: Level, values: Array) -> Array | float:
    """The bound at each node, for a grid of half this spacing. Needs the last iteration's chain."""
    grid, chain, right = level.grid, level.chain, np.zeros(level.grid.size)
    _limited_part(
        values,
        level.kinds,
        grid.geometry,
        chain.rates,
        _jumps(level),
        grid.own.start,
        grid.own.stop,
        right,
    )
    if level.setup.must_rest or not grid.ranks.any(right.any()):
        return 0.0
    return np.abs(level.linear.solve(right * chain.inverse, 0.1)) / 2
