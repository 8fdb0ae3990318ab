"""Shortest routes along the grid's edges: which nodes connect to the target, and a first guess.

Policy iteration learns of a new way round an obstacle only one cell an iteration. These sweeps of
V = min(V, V[neighbour] + toll) find it at once.
"""

import numpy as np

from bellmin._jit import loop
from bellmin.model.arrays import Array
from bellmin.scheme.grid import COUNT, Grid, index_along, step_along


@loop
def _shorten(
    geometry: Array, start: int, stop: int, tolls: Array, movable: Array, values: Array
) -> int:
    last = geometry.shape[1] - 1
    length, changed = min(geometry[COUNT, last], stop - start), 0
    for backward in (False, True):
        for line in range((stop - start) // length):
            first = stop - (line + 1) * length if backward else start + line * length
            for side in range(2 * last + 2):
                axis, by = side // 2, 1 - side % 2 * 2
                index = index_along(geometry, axis, first)
                step = step_along(geometry, axis, index, by)
                for k in range(length):
                    n = k if by < 0 else length - 1 - k
                    if axis == last:
                        step = step_along(geometry, axis, index + n, by)
                    through = values[first + n + step] + tolls[side, first + n]
                    if movable[first + n] and through < values[first + n]:
                        values[first + n] = through
                        changed += 1
    return changed


def shorten(grid: Grid, values: Array, tolls: Array, movable: Array) -> Array:
    """Lower the movable values in place. `tolls` holds the cost of a step to each side."""
    while True:
        grid.exchange(values)
        changed = _shorten(grid.geometry, grid.own.start, grid.own.stop, tolls, movable, values)
        if not grid.ranks.any(changed):
            return values


def fill_holes(grid: Grid, values: Array, holes: Array, tolls: Array, scale: float) -> None:
    """Give finite values to nodes that a coarser grid took to be forbidden."""
    if grid.count(holes):
        finite = values[np.isfinite(values)]
        top, bottom = grid.ranks.max(np.array([finite.max(initial=0), -finite.min(initial=0)]))
        tolls.fill((top + bottom or scale) / max(grid.nodes))
        shorten(grid, values, tolls, holes)
        values[holes & np.isinf(values)] = top
