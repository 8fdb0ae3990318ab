"""Carry what a path meets to all the vertices whose paths come that way.

The order in which the values were settled has each vertex after those that its path leads to.
"""

import numpy as np

from bellmin._jit import inline, loop, wide
from bellmin.methods.fast_marching.lines import Lines
from bellmin.methods.fast_marching.medium import (
    Counts,
    Medium,
    Vector,
    best_move,
    indices_of,
    metric_at,
)
from bellmin.model.arrays import Array


@inline
def _slope(values: Array, node: int, stride: int, index: int, count: int) -> float:
    behind = values[node - stride] if index > 0 else np.inf
    ahead = values[node + stride] if index + 1 < count else np.inf
    fall = max(values[node] - min(behind, ahead), 0.0)
    return fall if behind < ahead else -fall


@inline
def _heading(medium: Medium, values: Array, node: int, x: Counts) -> Vector:
    """The move of cost 1 along a node's best path; NaN if no neighbour is lower."""
    n = medium.counts
    gradient = (
        _slope(values, node, n[1] * n[2], x[0], n[0]),
        _slope(values, node, n[2], x[1], n[1]),
        _slope(values, node, 1, x[2], n[2]),
    )
    return best_move(metric_at(medium, node), gradient)


@loop
def carry(
    medium: Medium, lines: Lines, values: Array, order: Array, worst: Array, summed: Array
) -> None:
    """Each vertex's entries become the greatest and the sum along its path.

    `summed` may be empty.
    """
    n, room = medium.counts, lines.around.room
    strides = n[1] * n[2], n[2], 1
    for vertex in order:
        most = rest = total = 0.0
        if len(room) and lines.costs[vertex] <= values[vertex]:
            anchor = lines.anchors[vertex]
            most, rest, total = worst[anchor], summed[anchor] if len(summed) else 0.0, 1.0
        elif vertex < n[0] * strides[0]:
            x = indices_of(n, vertex)
            move = _heading(medium, values, vertex, x)
            for axis in range(3):  # the corners of the simplex that the move enters
                node, below = wide(vertex), 0.0
                for other in range(3):
                    by = 1 if move[other] > 0 else -1
                    if abs(move[other]) < abs(move[axis]):
                        below = max(below, abs(move[other]))
                    elif 0 <= x[other] + by < n[other]:
                        node += by * strides[other]
                weight = abs(move[axis]) - below
                if weight > 0 and values[node] < values[vertex]:
                    most, total = most + weight * worst[node], total + weight
                    rest += weight * summed[node] if len(summed) else 0.0
        if total > 0:
            worst[vertex] = max(worst[vertex], most / total)
            if len(summed):
                summed[vertex] += rest / total
