"""What a window's edges do to the values of one pass.

An edge holds a path back where the slopes, continued past it, would lead out at a share σ of the
speed. That costs about σ²/2 of each step along it. The chance of meeting such a node, and the sum
of those costs, follow each path downstream in the order in which the values were settled.
"""

import numpy as np

from bellmin._jit import inline, loop, wide
from bellmin.grid.grid import WINDOW, Grid
from bellmin.methods.one_pass.lines import NEAR, Lines
from bellmin.methods.one_pass.passage import Settled
from bellmin.model.arrays import Array
from bellmin.scheme.travel.medium import Medium, best_move, indices_of, is_uniform, metric_at

_ON_THE_EDGE = 0.05  # cells
_PRESSED = 0.01  # the least σ that counts; what a path loses at less is 5e-5 of its cost


@inline
def _slope(values: Array, node: int, stride: int, index: int, count: int) -> float:
    behind = values[node - stride] if index > 0 else np.inf
    ahead = values[node + stride] if index + 1 < count else np.inf
    fall = max(values[node] - min(behind, ahead), 0.0)
    return fall if behind < ahead else -fall


@loop
def _carry(medium: Medium, lines: Lines, values: Array, order: Array, carried: Array) -> None:
    """Rows of `carried` are a vertex's chance and cost. It takes those of where its path leads."""
    n, room = medium.counts, lines.around.room
    strides = n[1] * n[2], n[2], 1
    for vertex in order:
        chance = cost = total = 0.0
        if len(room) and lines.costs[vertex] <= values[vertex]:
            anchor = lines.anchors[vertex]
            chance, cost, total = carried[anchor, 0], carried[anchor, 1], 1.0
        elif vertex < n[0] * strides[0]:
            x = indices_of(n, vertex)
            gradient = (
                _slope(values, vertex, strides[0], x[0], n[0]),
                _slope(values, vertex, strides[1], x[1], n[1]),
                _slope(values, vertex, 1, x[2], n[2]),
            )
            move = best_move(metric_at(medium, vertex), gradient)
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
                    chance += weight * carried[node, 0]
                    cost, total = cost + weight * carried[node, 1], total + weight
        if total > 0:
            carried[vertex, 0] = max(carried[vertex, 0], chance / total)
            carried[vertex, 1] += cost / total


def _pressure(
    medium: Medium, room: Array, values: Array, axis: int, side: int
) -> tuple[Array, Array, Array]:
    """On one face: its nodes, σ, and the cost of a cell."""
    counts, inward = medium.counts, 1 if side else -1
    index = np.ix_(*([(side - 1) % n] if i == axis else range(n) for i, n in enumerate(counts)))
    nodes, step = np.ravel_multi_index(index, counts), inward * int(np.prod(counts[axis + 1 :]))
    first, second, third = (values[nodes + k * step] for k in range(3))
    rows, c = (part.take(nodes, axis=1, mode="clip") for part in (medium.slowness, medium.current))
    s = [rows[min(i, len(rows) - 1)] * size for i, size in enumerate(medium.size)]
    rise = (4 * second - 3 * first - third) / 2 / s[axis]
    along = (np.gradient(first, axis=i) / s[i] for i in range(3) if first.shape[i] > 1)
    sigma = rise / np.sqrt(
        rise**2 + sum(np.nan_to_num(part, posinf=0, neginf=0) ** 2 for part in along)
    )
    sigma -= inward * c[axis] if axis < 2 else 0
    counts_as_pressed = sigma > _PRESSED + (s[axis] / first) ** 3  # what a cone's curvature feigns
    for k in range(3 * bool(len(room))):
        counts_as_pressed &= room[nodes + k * step] >= NEAR / 3
    return nodes[counts_as_pressed], sigma[counts_as_pressed], s[axis][counts_as_pressed]


def _cut_short(grid: Grid, settled: Settled, axis: int, side: int) -> Array:
    """The seeds whose lines end where the target leaves the window; a nearer part lies beyond."""
    plane, is_node = (grid.nodes[axis] - 1) * (1 - side), settled.seeds < grid.size
    nodes, ends = settled.seeds[is_node], settled.ends[is_node, axis]
    is_inner = np.unravel_index(nodes, grid.nodes)[axis] != plane
    return nodes[is_inner & (np.abs(ends - plane) < _ON_THE_EDGE)]


def held_back(grid: Grid, medium: Medium, settled: Settled) -> tuple[Array, Array, int] | None:
    """Each node's chance and cost, and the axis that is most to blame; None if no path is held."""
    values, order, lines, _, _ = settled
    nodal = values[: grid.size].reshape(grid.shape)
    met = [(i, side) for i, side, face in grid.faces(WINDOW) if (nodal[face] == 0).sum() > 1]
    if is_uniform(medium) and not met:
        return None  # paths are straight, and none ends beyond an edge
    with np.errstate(all="ignore"):
        faces = [
            (axis, *_pressure(medium, lines.around.room, values, axis, side))
            for axis, side, _ in grid.faces(WINDOW)
        ]
    for axis, side in met:
        cut = _cut_short(grid, settled, axis, side)
        faces.append((axis, cut, np.ones(len(cut)), values[cut]))
    if not any(len(nodes) for _, nodes, _, _ in faces):
        return None
    carried, blame = np.zeros((len(values), 2), np.float32), np.zeros(3)
    for axis, nodes, sigma, cell in faces:
        carried[nodes, 0] = 1
        carried[nodes, 1] += sigma**2 / 2 * cell
        blame[axis] += (sigma**2 * cell).sum()
    _carry(medium, lines, values, order, carried)
    return carried[: grid.size, 0], carried[: grid.size, 1], int(blame.argmax())
