"""Errors that depend on where in its cell something lies, so that grids may agree by luck.

A path that grazes an obstacle, or ends at a corner of the target, is off by a share of a cell's
cost. A jump in the medium is placed to a cell, which is worth the value's kink there; a path that
runs along one both joins and leaves it. The worst that a path meets is carried downstream, so a
state whose path meets nothing is spared. It is carried as a square, which reaches further over the
edge of a shadow, where differences are at their worst.
"""

import numpy as np

from bellmin._jit import loop
from bellmin.grid.grid import Grid
from bellmin.methods.fast_marching.downstream import carry
from bellmin.methods.fast_marching.medium import LEVEL, METRIC, Counts, Medium
from bellmin.methods.fast_marching.passage import Passage, Settled
from bellmin.methods.fast_marching.rim import Rim, nearest_nodes
from bellmin.methods.fast_marching.stencils import TILT
from bellmin.model.arrays import Array
from bellmin.model.weights import AT_A_JUMP

_SAME_END = 0.1  # Lines that end within so many cells of each other end together.
# A target on which lines end at no more places than this is tiny, and has no corners.
_MOST_POINTS = 16
_NOTICED = 0.03  # A jump is at least this share of the slowness, or of the vehicle's speed.
_SUDDEN = 0.8  # And its second difference is at least this share of the central one. A step's is 1.


@loop
def _mark_jumps(counts: Counts, row: Array, unit: float, values: Array, squares: Array) -> None:
    """Mark where a row of the medium jumps, measured against `unit` or, for 0, itself."""
    stride = len(row)
    for count in counts:
        stride //= count
        for start in range(0, len(row), stride * count):
            for node in range(start + stride, start + stride * (count - 1)):
                behind, here, ahead = row[node - stride], row[node], row[node + stride]
                least = max(_NOTICED * (unit if unit else here), _SUDDEN * abs(ahead - behind))
                if abs(behind - 2 * here + ahead) > least:
                    kink = values[node - stride] - 2 * values[node] + values[node + stride]
                    if abs(kink) < np.inf:
                        squares[node] = max(squares[node], (AT_A_JUMP * kink) ** 2)


def _at_the_rim(rim: Rim, dimension: int) -> Array:
    """The cost of a cell at each point of the rim, against any current."""
    metrics = rim.points[:, METRIC:LEVEL]
    return metrics[:, :dimension].max(axis=1) / (1 - np.hypot(*metrics[:, 3:].T))


def misplacement(grid: Grid, passage: Passage, settled: Settled) -> Array | None:
    """This error at each node; None if paths have nothing to meet."""
    medium, rim, nodes = passage.medium, passage.rim, grid.size
    squares = np.zeros(len(settled.values))  # in single precision a square may leave the range
    if len(rim.points):
        squares[nodes:] = _at_the_rim(rim, grid.dimension) ** 2
        np.maximum.at(squares, nearest_nodes(rim.points, medium.counts), squares[nodes:].copy())
        squares[:nodes] = grid.grown(squares[:nodes])
    for rows, unit in ((medium.slowness, 0.0), (medium.current, 1.0)):
        for row in rows if rows.shape[1] > 1 else ():
            _mark_jumps(medium.counts, row, unit, settled.values, squares)
    if not squares.any():
        return None
    carry(medium, settled.lines, settled.values, settled.order, squares, squares[:0])
    return np.sqrt(squares[:nodes]).astype(np.float32)


def _has_corners(grid: Grid, settled: Settled) -> bool:
    """Whether lines from several directions end together on a target that is no point."""
    is_node = (settled.seeds < grid.size) & (settled.values[settled.seeds] > 0)
    ends = settled.ends[is_node, : grid.dimension]
    lines = ends - np.transpose(np.unravel_index(settled.seeds[is_node], grid.nodes))
    places = np.rint(ends / _SAME_END) @ 1e5 ** np.arange(grid.dimension)
    _, groups, counts = np.unique(places, return_inverse=True, return_counts=True)
    sums = np.zeros((len(counts), grid.dimension))
    np.add.at(sums, groups, lines / np.linalg.norm(lines, axis=1, keepdims=True).clip(1e-9))
    return len(counts) > _MOST_POINTS and bool((np.linalg.norm(sums, axis=1) < counts - 0.1).any())


def at_the_target(grid: Grid, medium: Medium, settled: Settled) -> float:
    """What every path meets: a target's corners, or the medium's tilt across a round one."""
    tips = settled.tips
    found = np.linalg.norm(tips[:, TILT:] * tips[:, METRIC : METRIC + 3], axis=1)
    if _has_corners(grid, settled):
        slowness = medium.slowness[0, :: medium.slowness.shape[1] // 1000 + 1]
        found = np.append(found, np.median(slowness[slowness < np.inf]))
    return float(found.max(initial=0.0))
