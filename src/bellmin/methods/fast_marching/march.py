"""Settle the vertex of least value, let its neighbours look again, and repeat (Dijkstra)."""

import numpy as np

from bellmin._jit import inline, loop, prefetch, wide
from bellmin.methods.fast_marching.heap import SETTLED, Heap, offer, take_least
from bellmin.methods.fast_marching.lines import NEAR, Lines, by_its_line, offer_lines
from bellmin.methods.fast_marching.medium import Counts, Medium, indices_of, node_at
from bellmin.methods.fast_marching.stencils import Field, along_axes, round_the_ring
from bellmin.model.arrays import Array


@inline
def _open_node(counts: Counts, field: Field, heap: Heap, x: Counts) -> int:
    """The node at these indices, if its value is still to be found; else -1."""
    if not (0 <= x[0] < counts[0] and 0 <= x[1] < counts[1] and 0 <= x[2] < counts[2]):
        return -1
    node = node_at(counts, x[0], x[1], x[2])
    return node if field.values[node] == np.inf and heap.slots[node] != SETTLED else -1


@inline
def _fetch_ahead(medium: Medium, field: Field, heap: Heap, node: int) -> None:
    """The front is scattered over memory, so what the next node will need is asked for early."""
    row, plane = medium.counts[2], medium.counts[1] * medium.counts[2]
    for step in (0, -plane, plane, -row, row):
        prefetch(heap.slots, node + step)
        prefetch(medium.slowness, node + step)
        prefetch(field.tip_of, node + step)
        prefetch(field.values, node + step)
        prefetch(field.values, node + 2 * step)
    for step in (plane + row, plane - row, 3 * plane, 3 * row):
        prefetch(field.values, node + step)
        prefetch(field.values, node - step)


@loop
def march(medium: Medium, field: Field, lines: Lines, ring: Array, heap: Heap, order: Array) -> int:
    """Settle up to len(order) vertices, and list them there. Returns how many.

    With an empty `ring` the stencil is the axes.
    """
    counts, room = medium.counts, field.room
    nodes, sides = counts[0] * counts[1] * counts[2], 6 if counts[2] > 1 else 4
    for done in range(len(order)):
        if heap.vertices[0] == 0:
            return done
        vertex, value = take_least(heap)
        _fetch_ahead(medium, field, heap, wide(heap.vertices[1]))
        value = by_its_line(medium, lines, vertex, value) if len(room) else value
        field.values[vertex], order[done] = value, vertex
        if vertex < nodes:
            i, j, k = indices_of(counts, vertex)
            for side in range(0 if len(ring) else sides):
                by, axis = 1 - side % 2 * 2, side // 2
                x = i + by * (axis == 0), j + by * (axis == 1), k + by * (axis == 2)
                node = _open_node(counts, field, heap, x)
                if node >= 0:
                    offer(heap, node, along_axes(medium, field, node, x, value))
            for side in range(len(ring)):
                x = i - ring[side, 0], j - ring[side, 1], k
                node = _open_node(counts, field, heap, x)
                if node >= 0:
                    offer(heap, node, round_the_ring(medium, field, ring, side, node, x, value))
        if len(room) and (vertex >= nodes or room[vertex] < NEAR or lines.anchors[vertex] >= 0):
            offer_lines(medium, lines, heap, field.values, vertex)
    return len(order)
