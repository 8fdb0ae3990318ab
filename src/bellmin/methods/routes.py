"""Shortest routes along the grid's edges: which nodes connect to the target, and a first guess.

Policy iteration learns of a new way round an obstacle only one cell an iteration. These sweeps of
V = min(V, V[neighbour] + the step's cost) find it at once.
"""

import itertools

import numpy as np

from bellmin._jit import loop
from bellmin.grid.grid import COUNT, Grid, index_along, step_along
from bellmin.model.arrays import Array


@loop
def _shorten(
    geometry: Array, start: int, stop: int, costs: Array, movable: Array, values: Array
) -> int:
    last = geometry.shape[1] - 1
    length, changed = min(geometry[COUNT, last], stop - start), 0
    for backward in (False, True):
        for line in range((stop - start) // length):
            first = stop - (line + 1) * length if backward else start + line * length
            for side in range(2 * last + 2):
                axis, by, cost = side // 2, 1 - side % 2 * 2, costs[side % len(costs)]
                index = index_along(geometry, axis, first)
                step = step_along(geometry, axis, index, by)
                for k in range(length):
                    n = k if by < 0 else length - 1 - k
                    if axis == last:
                        step = step_along(geometry, axis, index + n, by)
                    through = values[first + n + step] + cost[first + n]
                    if movable[first + n] and through < values[first + n]:
                        values[first + n] = through
                        changed += 1
    return changed


def shortened(grid: Grid, start: Array, costs: Array, movable: Array) -> Array:
    """`start`, with its movable values lowered. `costs` has a row for each side, or one for all."""
    values = start.copy()
    while True:
        grid.exchange(values)
        changed = _shorten(grid.geometry, grid.own.start, grid.own.stop, costs, movable, values)
        if not grid.ranks.any(changed):
            return values


def filled(grid: Grid, start: Array, holes: Array, span: float) -> Array:
    """`start`, with finite values in the holes, which rise by `span` across the grid."""
    costs = np.full((1, grid.size), span / max(grid.nodes), np.float32)
    values = shortened(grid, start, costs, holes)
    values[holes & np.isinf(values)] = grid.finite_range(values)[1]
    return values


def continued(grid: Grid, start: Array, holes: Array) -> Array:
    """`start`, with each hole on the least straight line from beside it, or else level."""
    grid.exchange(start)
    lines = np.full(grid.size, np.inf)
    with np.errstate(invalid="ignore"):
        for axis, by in itertools.product(range(grid.dimension), (1, -1)):
            near, far = (grid.shifted(start, axis, k * by) for k in (1, 2))
            np.fmin(lines, np.where(far < np.inf, 2 * near - far, np.inf), out=lines)
    grid.exchange(values := np.where(holes, lines, start))
    return (
        filled(grid, values, left, 0.0) if grid.count(left := holes & np.isinf(values)) else values
    )
