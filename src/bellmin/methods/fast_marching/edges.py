"""What a window's edges do to the values of a march.

An edge holds a path back where the slopes, continued past it, would lead out at a share σ of the
speed. That costs about σ²/2 of each step along it. The chance of meeting such a node, and the sum
of those costs, are carried downstream.
"""

import numpy as np

from bellmin.grid.grid import WINDOW, Grid
from bellmin.methods.fast_marching.downstream import carry
from bellmin.methods.fast_marching.lines import NEAR
from bellmin.methods.fast_marching.medium import Medium, is_uniform
from bellmin.methods.fast_marching.passage import Settled
from bellmin.model.arrays import Array

_ON_THE_EDGE = 0.05  # A line that ends within so many cells of an edge ends on it.
_PRESSED = 0.01  # A smaller σ does not count, since a path then loses only 5e-5 of its cost.


def _pressure(
    medium: Medium, room: Array, values: Array, axis: int, side: int
) -> tuple[Array, Array, Array]:
    """The nodes of one face that hold a path back, with their σ and the cost of a cell."""
    counts, inward = medium.counts, 1 if side else -1
    index = np.ix_(*([(side - 1) % n] if i == axis else range(n) for i, n in enumerate(counts)))
    nodes, step = np.ravel_multi_index(index, counts), inward * int(np.prod(counts[axis + 1 :]))
    first, second, third = (values[nodes + k * step] for k in range(3))
    rows, c = (part.take(nodes, axis=1, mode="clip") for part in (medium.slowness, medium.current))
    s = [rows[min(i, len(rows) - 1)] * size for i, size in enumerate(medium.size)]
    difference = (4 * second - 3 * first - third) / 2 / s[axis]
    along = (np.gradient(first, axis=i) / s[i] for i in range(3) if first.shape[i] > 1)
    sigma = difference / np.sqrt(
        difference**2 + sum(np.nan_to_num(part, posinf=0, neginf=0) ** 2 for part in along)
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
    values, order, lines = settled.values, settled.order, settled.lines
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
    (chance, cost), blame = np.zeros((2, len(values)), np.float32), np.zeros(3)
    for axis, nodes, sigma, cell in faces:
        chance[nodes] = 1
        cost[nodes] += sigma**2 / 2 * cell
        blame[axis] += (sigma**2 * cell).sum()
    carry(medium, lines, values, order, chance, cost)
    return chance[: grid.size], cost[: grid.size], int(blame.argmax())
