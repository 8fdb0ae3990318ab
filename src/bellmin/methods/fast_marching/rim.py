"""An obstacle on a grid: each node's room, and a rim of points along its boundary."""

import math
from typing import NamedTuple

import numpy as np

from bellmin.methods.fast_marching import boundaries
from bellmin.methods.fast_marching.boundaries import CLEARANCE, FOOTED, find_rim, find_steepness
from bellmin.methods.fast_marching.corners import find_corners
from bellmin.methods.fast_marching.medium import POINT_SIZE, Counts
from bellmin.methods.fast_marching.sight import STEEPER, Region
from bellmin.model.arrays import Array
from bellmin.model.sequences import low_discrepancy

_SAMPLES = low_discrepancy(3, 32).T
_PARTS = 2  # With three states, a cell is cut into so many parts along each axis.
_SAME = 2 / CLEARANCE  # With two, points that round alike at so many places a cell are one.


class Surroundings(NamedTuple):
    """What each node knows of the obstacle. The arrays are empty if there is none."""

    levels: Array
    steepness: Array
    room: Array


class Rim(NamedTuple):
    points: Array  # rows as in `medium`, in the order of their nearest nodes; with no metric yet
    normals: Array  # pointing out, where the boundary is flat; else 0
    is_in_gap: Array
    closed: Array  # places, as rows, of gaps too narrow for any point
    jumps: bool  # whether the function leaps at the boundary, which then cannot be placed


NO_SURROUNDINGS = Surroundings(np.zeros(0), np.zeros(0, np.float32), np.zeros(0, np.float32))
NO_RIM = Rim(
    np.zeros((0, POINT_SIZE)), np.zeros((0, 3)), np.zeros(0, bool), np.zeros((0, 3)), False
)


def surroundings_of(region: Region, levels: Array) -> Surroundings:
    steepness = find_steepness(region, levels, _SAMPLES * (np.array(region.counts) - 1))
    return Surroundings(levels, steepness, (levels / steepness / STEEPER).astype(np.float32))


def nearest_nodes(points: Array, counts: Counts) -> Array:
    return (points[:, :3] + 0.5).astype(np.int64) @ [counts[1] * counts[2], counts[2], 1]


def firsts_of(points: Array, counts: Counts) -> Array:
    """For each node, the first point whose nearest node it is, or a later one; then their count."""
    found = np.zeros(math.prod(counts) + 1, np.int32)
    np.add.at(found, nearest_nodes(points, counts) + 1, 1)
    return found.cumsum(out=found)


def _in_order(points: Array, counts: Counts) -> Array:
    """Sort the points by their nearest nodes, and drop those that repeat another."""
    shares = (points[:, :3] + 0.5) % 1
    if counts[2] > 1:  # a surface would have too many: one will do for each part and each facing
        facing = np.rint(points[:, boundaries.NORMAL :][:, :3]) + 1
        places = np.floor(shares * _PARTS) * 3 + facing
    else:
        places = np.rint(shares * _SAME)
    within = places.astype(np.int64) @ [1 << 16, 1 << 8, 1]
    return points[np.unique((nearest_nodes(points, counts) << 24) + within, True)[1]]


def rim_of(region: Region, around: Surroundings) -> Rim:
    nodes, counts = np.flatnonzero(np.abs(around.room) <= FOOTED), region.counts
    found = find_rim(region, around.levels, around.steepness, nodes)
    outcomes = found[:, boundaries.OUTCOME]
    points = _in_order(found[outcomes == boundaries.PLACED], counts)
    corners = find_corners(region, points, firsts_of(points, counts))
    points = _in_order(np.vstack([points, corners]), counts)
    closed, jumps = found[outcomes == boundaries.TOO_NARROW, :3], boundaries.JUMPS in outcomes
    normals = points[:, boundaries.NORMAL :][:, :3] * points[:, boundaries.IS_FLAT, None]
    return Rim(
        points[:, :POINT_SIZE].copy(), normals, points[:, boundaries.IN_GAP] > 0, closed, jumps
    )
