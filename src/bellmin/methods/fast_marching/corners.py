"""More points for a rim, where the chord between two neighbours would cut the obstacle.

Their tangent planes meet at a point that sees both: on a polygon, its corner.
"""

import numpy as np

from bellmin._jit import inline, kernel
from bellmin.compiler.program import new_registers
from bellmin.methods.fast_marching.boundaries import CLEARANCE, normal_in
from bellmin.methods.fast_marching.medium import (
    LEVEL,
    STEEPNESS,
    Vector,
    dot,
    minus,
    moved,
    place_in,
    within,
)
from bellmin.methods.fast_marching.sight import Region, level_at
from bellmin.model.arrays import Array

_APART = 2.0  # Points within so many cells are neighbours.
_SHARPEST = -0.97  # Below this cosine between two normals, their tangents meet too far away.
# A chord cuts the obstacle if its ends lie so many cells, in sum, below each other's tangents. That
# sum is 8 times the chord's own depth.
_SAG = 4 * CLEARANCE
_MOST_NEIGHBOURS = 512


@inline
def _has_one_between(points: Array, near: Array, a: int, b: int) -> bool:
    """Whether a third point, facing the same way, lies in the ball that a and b span."""
    outward = moved(normal_in(points, a), normal_in(points, b), 1.0)
    for c in near:
        x = place_in(points, c)
        inside = dot(minus(place_in(points, a), x), minus(place_in(points, b), x)) < -1e-9
        if inside and dot(normal_in(points, c), outward) > 0.45 * dot(outward, outward):
            return True
    return False


@inline
def _neighbours(region: Region, points: Array, firsts: Array, x: Vector, near: Array) -> int:
    n, count = region.counts, 0
    lo, hi = within(moved(x, (1.0, 1.0, 1.0), 0.5 - _APART), n), moved(x, (1.0, 1.0, 1.0), _APART)
    hi = within(hi, n)
    for i in range(int(lo[0]), int(hi[0] + 1.5)):
        for j in range(int(lo[1]), int(hi[1] + 1.5)):
            line = (i * n[1] + j) * n[2]
            for row in range(firsts[line + int(lo[2])], firsts[line + int(hi[2] + 1.5)]):
                v = minus(place_in(points, row), x)
                if dot(v, v) < _APART**2 and count < len(near):
                    near[count], count = row, count + 1
    return count


@kernel
def find_corners(region: Region, points: Array, firsts: Array) -> Array:
    """`points` are rows of `find_rim`, and `firsts` says where each node's begin."""
    registers, near = new_registers(region.program, 1), np.empty(_MOST_NEIGHBOURS, np.int64)
    found, count = np.zeros((4 * len(points), points.shape[1])), 0
    for a in range(len(points)):
        x, first = place_in(points, a), normal_in(points, a)
        around = near[: _neighbours(region, points, firsts, x, near)]
        for b in around:
            v, second = minus(place_in(points, b), x), normal_in(points, b)
            depths, cosine = (-dot(v, first), dot(v, second)), dot(first, second)
            if b <= a or min(depths) < -CLEARANCE or depths[0] + depths[1] < _SAG:
                continue
            if not _SHARPEST < cosine < 1 - 1e-6 or _has_one_between(points, around, a, b):
                continue
            scale = 0.5 / (1 - cosine * cosine)
            out = moved((0.0, 0.0, 0.0), first, scale * (depths[0] - cosine * depths[1]))
            out = moved(out, second, scale * (depths[1] - cosine * depths[0]))
            corner = within(moved(moved(x, v, 0.5), out, 1.0), region.counts)
            phi = level_at(region, registers, corner)
            is_free = phi > min(points[a, LEVEL], points[b, LEVEL]) / 2
            if is_free and dot(out, out) < _APART**2 and count < len(found):
                row = found[count]
                row[0], row[1], row[2], row[LEVEL] = corner[0], corner[1], corner[2], phi
                row[STEEPNESS], count = max(points[a, STEEPNESS], points[b, STEEPNESS]), count + 1
    return found[:count]
