"""What a march leaves for the law near an obstacle, and the gaps that it may have missed."""

import numpy as np

from bellmin._jit import kernel
from bellmin.grid.grid import Grid
from bellmin.methods.fast_marching.lines import GRAZING, NEAR, Lines, vertex_at
from bellmin.methods.fast_marching.medium import LEVEL, METRIC, STEEPNESS, Medium
from bellmin.methods.fast_marching.passage import Passage, Settled
from bellmin.methods.fast_marching.rim import Rim, Surroundings, nearest_nodes
from bellmin.methods.fast_marching.sight import level_at
from bellmin.methods.fast_marching.waypoints import (
    BY_WAYPOINTS,
    IS_INNER,
    NODE,
    SEEN,
    VALUE,
    WAYPOINT_SIZE,
)
from bellmin.model.arrays import Array

_LINKED = 1.5  # Two points of a gap within so many cells should have been linked by the march.
_DETOUR = 4.0  # They were not, if their values differ by more than the cost of so many cells.


def kinds_of(grid: Grid, around: Surroundings) -> Array:
    """`BY_WAYPOINTS` near the obstacle, and `FIRST_ORDER` next to those nodes."""
    if not len(around.room):
        return np.zeros(grid.size, np.uint8)
    near = around.room < NEAR
    return np.where(near, np.uint8(BY_WAYPOINTS), grid.grown(near))


@kernel
def _rows(medium: Medium, lines: Lines, values: Array, vertices: Array, ends: Array) -> Array:
    """The last few vertices stand for the `ends` of their lines to the target."""
    table = np.zeros((len(vertices), WAYPOINT_SIZE))
    for k, vertex in enumerate(vertices):
        place, metric, phi, steepness = vertex_at(medium, lines, vertex)
        row, end = table[k], k - len(vertices) + len(ends)
        row[VALUE] = values[vertex] * (end < 0)
        if end >= 0:
            place = ends[end, 0], ends[end, 1], ends[end, 2]
            phi = level_at(lines.obstacle, lines.registers, place)
        row[0], row[1], row[2], row[LEVEL], row[STEEPNESS] = *place, phi, steepness
        for entry in range(5):
            row[METRIC + entry] = metric[entry]
    return table


def waypoints_of(
    grid: Grid, kinds: Array, passage: Passage, settled: Settled, paid: float
) -> Array:
    medium, room = passage.medium, passage.around.room
    wanted = kinds > 0
    for _ in range(SEEN):
        wanted = grid.grown(wanted)
    wanted = np.append(wanted, np.ones(len(passage.rim.points), bool)) & (settled.values < np.inf)
    has_end = wanted[settled.seeds] & (settled.values[settled.seeds] > 0)
    wanted[: len(room)] &= room >= GRAZING * min(medium.size)
    vertices = np.append(np.flatnonzero(wanted), settled.seeds[has_end])
    table = _rows(medium, settled.lines, settled.values, vertices, settled.ends[has_end])
    table = table[table[:, METRIC] < np.inf]
    table[:, NODE] = nearest_nodes(table, medium.counts)
    table[:, IS_INNER] = kinds[table[:, NODE].astype(int)] > 0
    table[:, VALUE] += paid
    return table[np.argsort(table[:, NODE], kind="stable")]


def unlinked_gaps(rim: Rim, settled: Settled) -> Array:
    """Places, as rows: of gaps with no room for a point, or whose points the march did not link."""
    points = rim.points[rim.is_in_gap]
    if len(points) < 2:
        return rim.closed
    from scipy.spatial import KDTree

    values = settled.values[len(settled.values) - len(rim.points) :][rim.is_in_gap]
    first, second = KDTree(points[:, :3]).query_pairs(_LINKED, output_type="ndarray").T
    metrics = np.maximum(points[first], points[second])[:, METRIC : METRIC + 5]
    a_cell = metrics[:, :2].max(axis=1) / (1 - np.hypot(*points[first, METRIC + 3 : LEVEL].T))
    with np.errstate(invalid="ignore"):
        is_cut = np.abs(values[first] - values[second]) > _DETOUR * a_cell
    return np.vstack([rim.closed, points[first[is_cut], :3]])
