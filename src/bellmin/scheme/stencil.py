"""Which nodes a slope is taken from: the neighbours along one axis, and ghost nodes past an edge.

The formulas here take a *line* of values, from the furthest behind to the furthest ahead. Past an
edge a line repeats the edge's own value. They are traced for the nodes of a grid, and inlined by
Numba for the few nodes round a state.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from bellmin._jit import formula, inline
from bellmin.compiler.choices import where
from bellmin.compiler.node import Node
from bellmin.grid.grid import COUNT, DISCRETE, EDGE, HALO, WRAPS, Grid, step_along
from bellmin.grid.limiter import limited
from bellmin.model.arrays import Array
from bellmin.scheme.weno import differences

Line = Sequence[Any]


class Room(NamedTuple):
    """Which of the two nodes to each side exist."""

    far_behind: Any
    behind: Any
    ahead: Any
    far_ahead: Any


def counts_beside(node: Node, axis: int) -> tuple[Any, Any]:
    """The nodes ahead and behind, up to three. The call must give a table of `Grid.neighbours`."""
    return node.along("neighbours", axis, 4 * axis, float), node.along(
        "neighbours", axis, 4 * axis + 1, float
    )


def room_of(node: Node, axis: int) -> Room:
    ahead, behind = counts_beside(node, axis)
    return Room(behind > 1, behind > 0, ahead > 0, ahead > 1)


@inline
def room_at(geometry: Array, axis: int, index: int) -> Room:
    wraps, moves = geometry[WRAPS, axis] > 0, geometry[EDGE, axis] != DISCRETE
    behind, ahead = index * moves, (geometry[COUNT, axis] - 1 - index) * moves
    return Room(
        wraps | (behind > 1), wraps | (behind > 0), wraps | (ahead > 0), wraps | (ahead > 1)
    )


@inline
def five_values(values: Array, geometry: Array, axis: int, index: int, node: int) -> Line:
    """One node's line, in double precision."""
    return (
        np.float64(values[node + step_along(geometry, axis, index, -2)]),
        np.float64(values[node + step_along(geometry, axis, index, -1)]),
        np.float64(values[node]),
        np.float64(values[node + step_along(geometry, axis, index, 1)]),
        np.float64(values[node + step_along(geometry, axis, index, 2)]),
    )


@formula
def limited_curvatures(line: Line, room: Room) -> tuple[Any, Any]:
    """L ahead and behind (see `grid.limiter`), from a line of five."""
    far_behind, behind, here, ahead, far_ahead = line
    centre = (ahead - here) + (behind - here)
    onward = (far_ahead - ahead) + (here - ahead)
    backward = (far_behind - behind) + (here - behind)
    # At an edge, a second difference that is missing is replaced by the nearest there is.
    centre = where(room.behind, where(room.ahead, centre, backward), onward)
    onward = where(room.far_ahead, onward, where(room.far_behind, backward, centre))
    backward = where(room.far_behind, backward, onward)
    tilt = abs(ahead - behind)
    return limited(centre, onward, tilt), limited(centre, backward, tilt)


class Boundary(NamedTuple):
    """A boundary condition: how the values change from one ghost node to the next.

    They go on as they did within the grid, or else rise by `lift`.
    """

    is_straight: bool
    lift: float = 0.0


def ghost_table(grid: Grid, boundary: Boundary) -> Array:
    """For `differences_with_ghosts`: each difference's share of the last, and then its rise."""
    counts = grid.neighbours[0].reshape(grid.dimension, 4, 1, -1)
    steps = np.arange(HALO)[:, None]
    is_ghost = np.concatenate([counts[:, 1] <= steps[::-1], counts[:, 0] <= steps], axis=1)
    rises = boundary.lift * np.repeat([[-1], [1]], HALO, axis=0)
    found = np.stack([is_ghost * boundary.is_straight, is_ghost * rises])
    return found.reshape(-1, found.shape[-1]).astype(np.float32)


def differences_with_ghosts(node: Node, axis: int, wraps: bool, lifts: bool) -> list[Any]:
    """The six first differences round a node. Past an edge the line alone would give 0."""
    inner = differences(node.line("values", axis, HALO))
    found = inner.copy()
    for k, last in [] if wraps else [(3, 2), (4, 3), (5, 4), (2, 3), (1, 2), (0, 1)]:
        before = inner[last] if k in (2, 3) else found[last]
        found[k] = inner[k] + node.along("ghosts", axis, 6 * axis + k) * before
        if lifts:
            found[k] += node.along("ghosts", axis, 6 * (node.dimension + axis) + k)
    return found
