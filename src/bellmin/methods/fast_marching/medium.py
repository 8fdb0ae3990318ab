"""The cost of a straight move, where the velocities form an ellipse with 0 inside it.

Places and moves are in cells, and always have three components. With s the cost of a cell along
each axis in still water, w = s∘v, and c the current as a share of the vehicle's speed, the move v
costs

    F(v) = (sqrt((c·w)² + (1 − |c|²)|w|²) − c·w) / (1 − |c|²),

a Randers metric. With no current that is |w|. Only the first two axes can have a current.
"""

import math
from typing import NamedTuple

import numpy as np

from bellmin._jit import helper, inline
from bellmin.model.arrays import Array

Vector = tuple[float, float, float]
Metric = tuple[float, float, float, float, float]  # s, then c
Counts = tuple[int, int, int]
# A row of a table of points: its place, its metric, and the obstacle's function and steepness.
METRIC, LEVEL, STEEPNESS, POINT_SIZE = 3, 8, 9, 10


class Medium(NamedTuple):
    """An array has one column if it is the same everywhere."""

    counts: Counts
    size: Vector  # a cell's usual cost along each axis, as a share of the greatest: its shape
    slowness: Array  # s / size, in one row if the axes share it; inf where it is undefined
    current: Array  # two rows


def is_uniform(medium: Medium) -> bool:
    return medium.slowness.shape[1] == medium.current.shape[1] == 1


@inline
def minus(a: Vector, b: Vector) -> Vector:
    return a[0] - b[0], a[1] - b[1], a[2] - b[2]


@inline
def moved(a: Vector, v: Vector, share: float) -> Vector:
    return a[0] + share * v[0], a[1] + share * v[1], a[2] + share * v[2]


@inline
def dot(a: Vector, b: Vector) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@inline
def length(v: Vector, size: Vector) -> float:
    return math.sqrt((v[0] * size[0]) ** 2 + (v[1] * size[1]) ** 2 + (v[2] * size[2]) ** 2)


@inline
def _kept(x: float, count: int) -> float:
    return min(max(x, 0.0), count - 1.0)


@inline
def within(x: Vector, counts: Counts) -> Vector:
    return _kept(x[0], counts[0]), _kept(x[1], counts[1]), _kept(x[2], counts[2])


@inline
def indices_of(counts: Counts, node: int) -> Counts:
    line = node // counts[2]
    first = line // counts[1]
    return first, line - first * counts[1], node - line * counts[2]


@inline
def node_at(counts: Counts, i: int, j: int, k: int) -> int:
    return (i * counts[1] + j) * counts[2] + k


@inline
def nearest_indices(x: Vector) -> Counts:
    return int(x[0] + 0.5), int(x[1] + 0.5), int(x[2] + 0.5)


@inline
def place_of(counts: Counts, node: int) -> Vector:
    i, j, k = indices_of(counts, node)
    return float(i), float(j), float(k)


@inline
def place_in(points: Array, row: int) -> Vector:
    return points[row, 0], points[row, 1], points[row, 2]


@inline
def metric_in(points: Array, row: int) -> Metric:
    return points[row, 3], points[row, 4], points[row, 5], points[row, 6], points[row, 7]


@inline
def metric_at(medium: Medium, node: int) -> Metric:
    s, c, size = medium.slowness, medium.current, medium.size
    n, k, last = min(node, s.shape[1] - 1), min(node, c.shape[1] - 1), len(s) - 1
    return s[0, n] * size[0], s[min(1, last), n] * size[1], s[last, n] * size[2], c[0, k], c[1, k]


@inline
def cost_of(m: Metric, v: Vector) -> float:
    w = m[0] * v[0], m[1] * v[1], m[2] * v[2]
    if m[3] == 0 and m[4] == 0:
        return math.sqrt(dot(w, w))
    along, spare = m[3] * w[0] + m[4] * w[1], 1 - m[3] * m[3] - m[4] * m[4]
    return (math.sqrt(along * along + spare * dot(w, w)) - along) / spare


@inline
def cost_gradient(m: Metric, v: Vector) -> Vector:
    w = m[0] * v[0], m[1] * v[1], m[2] * v[2]
    along, spare = m[3] * w[0] + m[4] * w[1], 1 - m[3] * m[3] - m[4] * m[4]
    inverse = 1 / math.sqrt(along * along + spare * dot(w, w))
    drift = (along * inverse - 1) / spare
    first, second = w[0] * inverse + drift * m[3], w[1] * inverse + drift * m[4]
    return m[0] * first, m[1] * second, m[2] * w[2] * inverse


@inline
def best_move(m: Metric, gradient: Vector) -> Vector:
    """The move of cost 1 that goes furthest down a gradient."""
    n = gradient[0] / m[0], gradient[1] / m[1], gradient[2] / m[2]
    inverse = 1 / math.sqrt(dot(n, n))
    return (m[3] - n[0] * inverse) / m[0], (m[4] - n[1] * inverse) / m[1], -n[2] * inverse / m[2]


@helper
def cost_near(medium: Medium, x: Vector, v: Vector) -> float:
    """F(v), multilinear between the nodes round x at which it is defined."""
    i, j, k, cost, total = int(x[0]), int(x[1]), int(x[2]), 0.0, 0.0
    for corner in range(8 if medium.counts[2] > 1 else 4):
        a, b, c = i + (corner & 1), j + (corner >> 1 & 1), k + (corner >> 2)
        weight = (1 - abs(x[0] - a)) * (1 - abs(x[1] - b)) * (1 - abs(x[2] - c))
        if weight > 1e-9:
            here = cost_of(metric_at(medium, node_at(medium.counts, a, b, c)), v)
            if here < np.inf:
                cost, total = cost + weight * here, total + weight
    return cost / total if total else np.inf


@helper
def line_cost(medium: Medium, start: Vector, v: Vector, first: float, last: float) -> float:
    """A line's cost from F(v) at both ends, by the trapezoidal rule with a sample a cell.

    A node beyond a wall may be much quicker, so no sample counts for less than both ends.
    """
    if medium.slowness.shape[1] == 1 and medium.current.shape[1] == 1:
        return first
    pieces, total = int(max(abs(v[0]), abs(v[1]), abs(v[2])) + 0.75), (first + last) / 2
    for piece in range(1, pieces):
        here = cost_near(medium, moved(start, v, piece / pieces), v)
        total += max(here, min(first, last)) if here < np.inf else max(first, last)
    return total / max(pieces, 1)
