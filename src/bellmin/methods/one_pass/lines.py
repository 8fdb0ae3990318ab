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
from bellmin.methods.one_pass.heap import SETTLED, UNSEEN, Heap, offer
from bellmin.model.arrays import Array
from bellmin.scheme.travel.boundaries import CLEARANCE
from bellmin.scheme.travel.medium import (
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
    nearest_indices,
    node_at,
    place_in,
    place_of,
)
from bellmin.scheme.travel.rim import Surroundings
from bellmin.scheme.travel.sight import Region, is_clear

NEAR = 1.6  # a node with more room has the cells round it free
GRAZING = CLEARANCE / 2  # of the shortest side: with less room, no line may end at a node
_WORTH_KNOWING = 0.1  # of a cell's cost: a line that is so near to the best still gives an anchor
Vertex = tuple[Vector, Metric, float, float]  # its place and metric, φ and φ's steepness


class Lines(NamedTuple):
    """The arrays are empty if there is no obstacle."""

    obstacle: Region
    registers: Array
    around: Surroundings
    rim: Array  # points, as in `medium`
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
    seen = start[0], v, start[2], end[2], max(start[3], end[3])
    return value if value < bound and is_clear(lines.obstacle, lines.registers, *seen) else np.inf


@helper
def offer_lines(medium: Medium, lines: Lines, heap: Heap, values: Array, vertex: int) -> None:
    """From a vertex that has just been settled."""
    counts, room = medium.counts, lines.around.room
    nodes, anchor = len(room), wide(lines.anchors[vertex])
    is_near = vertex >= nodes or room[vertex] < NEAR
    is_end = vertex >= nodes or room[vertex] >= GRAZING * min(medium.size)
    here = vertex_at(medium, lines, vertex)
    there = vertex_at(medium, lines, anchor) if anchor >= 0 else here
    x = nearest_indices(here[0])
    for i in range(max(x[0] - 1, 0), min(x[0] + 2, counts[0])):
        for j in range(max(x[1] - 1, 0), min(x[1] + 2, counts[1])):
            for k in range(max(x[2] - 1, 0), min(x[2] + 2, counts[2])):
                node = node_at(counts, i, j, k)
                for point in range(lines.firsts[node] - 1, lines.firsts[node + 1]):
                    other = node if point < lines.firsts[node] else nodes + point
                    slot, is_open = heap.slots[other], other == node and room[node] >= NEAR
                    if slot == SETTLED or (anchor >= 0 and lines.anchors[other] == anchor):
                        continue
                    if values[other] < np.inf or (is_open and not is_near and anchor < nodes):
                        continue
                    start, best = vertex_at(medium, lines, other), lines.costs[other]
                    if slot != UNSEEN:
                        best = min(best, heap.keys[slot] + _WORTH_KNOWING * start[1][0])
                    end, found = anchor, np.inf
                    if anchor >= 0:
                        found = _by_line(medium, lines, start, there, values[anchor], best)
                    if found == np.inf and is_end and (is_near or not is_open):
                        end = vertex
                        found = _by_line(medium, lines, start, here, values[vertex], best)
                    if found < np.inf:
                        lines.anchors[other], lines.costs[other] = end, found
                        offer(heap, other, found)
