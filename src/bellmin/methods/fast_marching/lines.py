"""Near an obstacle, values come along straight lines that are clear of it.

The vertices are the nodes, and then the points of the obstacle's rim. Each one near the obstacle
has an *anchor*: the vertex that its best line ends at. A settled vertex offers its neighbours the
line to its own anchor, or else the line to itself, as in Theta* (Nash, Daniel, Koenig and Felner).
Anchors on the rim are handed on for some cells into the open, for behind a corner the value is a
cone, which differences do not resolve.
"""

from typing import NamedTuple

import numpy as np

from bellmin._jit import helper, inline, wide
from bellmin.methods.fast_marching.boundaries import CLEARANCE
from bellmin.methods.fast_marching.heap import SETTLED, UNSEEN, Heap, offer
from bellmin.methods.fast_marching.medium import (
    LEVEL,
    STEEPNESS,
    Medium,
    Metric,
    Vector,
    cost_of,
    dot,
    line_cost,
    metric_at,
    metric_in,
    minus,
    moved,
    nearest_indices,
    node_at,
    place_in,
    place_of,
)
from bellmin.methods.fast_marching.rim import Surroundings
from bellmin.methods.fast_marching.sight import MARGIN, Region, is_clear, level_at
from bellmin.model.arrays import Array

NEAR = 1.6  # A node with more room than this has no obstacle in the cells round it.
# No line may end at a node with less room than this share of a cell's shortest side.
GRAZING = CLEARANCE / 2
# A line that is dearer than the best value by up to this share of a cell's cost is still kept,
# since its anchor may serve the next nodes.
_WORTH_KNOWING = 0.4
# With two states and with three, a line is only checked against the obstacle if it gains this share
# of a cell's cost.
_WORTH_A_LOOK = 2e-3, 4e-2
_STRAIGHT = 1 - 1e-4  # Above this cosine, two lines in a row are as good as one.
_INWARD = 0.2  # A line runs into a flat face if its cosine with the inward normal is above this.
# At r cells from a cone's tip, differences are too low by up to this share of a cell's cost, over r
# squared.
_CURVATURE = 0.6
Vertex = tuple[Vector, Metric, float, float]  # its place and metric, φ and φ's steepness
End = tuple[int, Vertex, float]  # of a line: which vertex, and its value


class Lines(NamedTuple):
    """The arrays are empty if there is no obstacle."""

    obstacle: Region
    registers: Array
    around: Surroundings
    rim: Array  # points, as in `medium`
    normals: Array  # as in `Rim`
    firsts: Array  # for each node, the first point of the rim that is nearest to it or a later one
    anchors: Array  # for each vertex, or -1
    costs: Array  # by way of the anchor
    reach: float  # of a line, in cells


@inline
def vertex_at(medium: Medium, lines: Lines, vertex: int) -> Vertex:
    counts, (levels, steepness, _) = medium.counts, lines.around
    k = vertex - counts[0] * counts[1] * counts[2]
    if k >= 0:
        rim = lines.rim
        return place_in(rim, k), metric_in(rim, k), rim[k, LEVEL], rim[k, STEEPNESS]
    place, metric = place_of(counts, vertex), metric_at(medium, vertex)
    if not len(levels):
        return place, metric, np.inf, 0.0
    return place, metric, levels[vertex], np.float64(steepness[vertex])


@inline
def _by_line(
    medium: Medium, lines: Lines, start: Vertex, end: Vertex, value: float, bound: float
) -> float:
    """The value at `start` by way of `end`; inf if that is not below the bound, or not clear."""
    v = minus(end[0], start[0])
    first, last = cost_of(start[1], v), cost_of(end[1], v)
    if value + min(first, last) >= bound or dot(v, v) > lines.reach**2:
        return np.inf
    value += line_cost(medium, start[0], v, first, last)
    if value >= bound or level_at(lines.obstacle, lines.registers, moved(start[0], v, 0.5)) <= 0:
        return np.inf
    seen = start[0], v, start[2], end[2], max(start[3], end[3]), MARGIN
    return value if is_clear(lines.obstacle, lines.registers, *seen) else np.inf


@inline
def _heads_in(lines: Lines, first: int, second: int, v: Vector) -> bool:
    """Whether the line v between two vertices runs straight into the obstacle at either end."""
    nodes, most = len(lines.around.room), _INWARD * np.sqrt(dot(v, v)) + CLEARANCE
    if first >= nodes and dot(place_in(lines.normals, first - nodes), v) < -most:
        return True
    return second >= nodes and dot(place_in(lines.normals, second - nodes), v) > most


@inline
def _cuts_short(start: Vertex, here: Vertex, there: Vertex) -> bool:
    """Whether a line straight to `there` saves anything over one by way of `here`.

    Along a wall it does not, and there a long line takes long to check.
    """
    first, second = minus(here[0], start[0]), minus(there[0], here[0])
    return dot(first, second) < _STRAIGHT * np.sqrt(dot(first, first) * dot(second, second))


@inline
def by_its_line(medium: Medium, lines: Lines, vertex: int, value: float) -> float:
    """The line's value in place of a lower one, if a cone's curvature explains the difference."""
    anchor, cost = wide(lines.anchors[vertex]), lines.costs[vertex]
    if anchor < len(lines.around.room) or cost <= value:
        return value
    here = vertex_at(medium, lines, vertex)
    v = minus(vertex_at(medium, lines, anchor)[0], here[0])
    square = dot(v, v)
    return (
        cost
        if (cost - value) * square * np.sqrt(square) < _CURVATURE * cost_of(here[1], v)
        else value
    )


@inline
def _offer_to(medium: Medium, lines: Lines, heap: Heap, other: int, anchor: End, own: End) -> None:
    """The better of two lines, where a negative vertex stands for none."""
    start, best, end = vertex_at(medium, lines, other), lines.costs[other], -1
    if own[0] >= 0 and _heads_in(lines, other, own[0], minus(own[1][0], start[0])):
        return
    a_cell = start[1][0]
    if heap.slots[other] != UNSEEN:
        best = min(best, heap.keys[heap.slots[other]] + _WORTH_KNOWING * a_cell)
    least_gain = a_cell * _WORTH_A_LOOK[int(medium.counts[2] > 1)]
    is_on_rim = other >= len(lines.around.room)
    for vertex, there, value in (anchor, own):
        is_wanted = vertex >= 0 and vertex != lines.anchors[other]
        if is_wanted and is_on_rim and vertex == anchor[0] and own[0] >= 0:
            is_wanted = _cuts_short(start, own[1], there)
        if is_wanted and not _heads_in(lines, other, vertex, minus(there[0], start[0])):
            found = _by_line(medium, lines, start, there, value, best - least_gain)
            best, end = (found, vertex) if found < np.inf else (best, end)
    if end >= 0:
        lines.anchors[other], lines.costs[other] = end, best
        offer(heap, other, best)


@helper
def offer_lines(medium: Medium, lines: Lines, heap: Heap, values: Array, vertex: int) -> None:
    """Offer the neighbours of a vertex that has just been settled the lines that it knows."""
    counts, room, far = medium.counts, lines.around.room, wide(lines.anchors[vertex])
    nodes, here = len(room), vertex_at(medium, lines, vertex)
    is_end = vertex >= nodes or room[vertex] >= GRAZING * min(medium.size)
    none, x = (-1, here, 0.0), nearest_indices(here[0])
    own = (vertex, here, values[vertex]) if is_end else none
    anchor = (far, vertex_at(medium, lines, far), values[far]) if far >= 0 else none
    # In the open, differences do better than any line but one to the rim.
    anchor_in_open, own_in_open = anchor if far >= nodes else none, own if vertex >= nodes else none
    for i in range(max(x[0] - 1, 0), min(x[0] + 2, counts[0])):
        for j in range(max(x[1] - 1, 0), min(x[1] + 2, counts[1])):
            for k in range(max(x[2] - 1, 0), min(x[2] + 2, counts[2])):
                node = node_at(counts, i, j, k)
                for point in range(lines.firsts[node] - 1, lines.firsts[node + 1]):
                    other = node if point < lines.firsts[node] else nodes + point
                    if heap.slots[other] != SETTLED and values[other] == np.inf:
                        is_open = other == node and room[node] >= NEAR
                        ends = (anchor_in_open, own_in_open) if is_open else (anchor, own)
                        _offer_to(medium, lines, heap, other, ends[0], ends[1])
