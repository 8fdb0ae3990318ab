"""The target as the march sees it, with the point sources whose cones are factored out."""

import numpy as np

from bellmin.grid.grid import Grid
from bellmin.methods.fast_marching.medium import POINT_SIZE, Medium
from bellmin.methods.fast_marching.passage import Goal
from bellmin.methods.fast_marching.rim import nearest_nodes
from bellmin.methods.fast_marching.sight import region_of
from bellmin.model.arrays import Array
from bellmin.model.user_function import UserFunction, inside

_MOST_TIPS = 16  # A target with more pieces between the nodes is a thin one, and has no cones.
_APART = 3.0  # Points that are so many cells apart are two pieces.


def points_outside(obstacle: UserFunction | None, points: Array) -> Array:
    if obstacle is None or not points.size:
        return points
    return points[:, ~np.broadcast_to(inside(obstacle, points), points.shape[1])]


def goal_of(
    target: UserFunction | None, grid: Grid, medium: Medium, levels: Array, points: Array
) -> Goal:
    """The target in cells. Its tips are given their metrics later."""
    table, tips = np.zeros((points.shape[1], POINT_SIZE)), list[int]()
    table[:, : grid.dimension] = grid.cells(points).T
    for k, place in enumerate(table[:, :3]):
        if len(tips) <= _MOST_TIPS and (np.abs(table[tips, :3] - place).max(1) > _APART).all():
            tips.append(k)
    sources = table[tips if len(tips) <= _MOST_TIPS else []]
    if len(levels) and not len(table):
        sources = _centre(grid, medium, levels)
    region = region_of(target.tape if target else None, grid, medium.size)
    return Goal(region, levels, table, sources)


def _centre(grid: Grid, medium: Medium, levels: Array) -> Array:
    """A table with the centre of a compact target, or with no row."""
    nodes, found = np.flatnonzero(levels < 0), np.zeros((1, POINT_SIZE))
    places = np.array(np.unravel_index(nodes, grid.nodes))
    if not len(nodes) or places.min() == 0 or (np.subtract(grid.nodes, 1) == places.T).any():
        return found[:0]
    found[0, : grid.dimension] = np.average(places, 1, levels[nodes] ** 2 + np.finfo(float).tiny)
    (node,) = nearest_nodes(found, medium.counts)
    is_defined = medium.slowness.take(node, 1, mode="clip").max() < np.inf
    return found[: int(levels[node] < 0 and is_defined)]
