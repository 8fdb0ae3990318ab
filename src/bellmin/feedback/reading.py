"""Kernels that read the value and the tables of coefficients at any state.

The value is multilinear, less t (1 - t) L / 2 along each axis at order 2 (see `grid.limiter`),
which makes it the cubic. In a cell that a target's boundary crosses, the value's ratio to the
target's function is interpolated instead; next to a point target, its ratio to the distance.
"""

import math
from typing import NamedTuple

import numpy as np

from bellmin._jit import helper, inline, kernel
from bellmin.grid.cells import (
    FRAME_ROWS,
    corner_of,
    locate,
    nearest_node,
    straighten,
)
from bellmin.grid.grid import (
    COUNT,
    EDGE,
    NODES,
    ORIGIN,
    PERIODIC,
)
from bellmin.methods.fast_marching.waypoints import FIRST_ORDER
from bellmin.model.arrays import Array
from bellmin.scheme.cut_cells import node_differences

# A solution's frame has two more rows than its grid's: the slopes that keep the control inside.
BARRIER, EDGE_SLOPE = FRAME_ROWS, FRAME_ROWS + 1
WEIGHT, BETA, FLOOR, CEILING, CAUTION = range(5)  # entries of `numbers`
# So many cells from a tip take in every cell that has it as a corner, in two states.
_CONE_CELLS = 1.7


class Slice(NamedTuple):
    """One slice of time, for a kernel. Parts that may be None are passed apart, to compile away."""

    geometry: Array
    frame: Array
    numbers: Array
    values: Array
    kinds: Array
    terminal: Array


@inline
def _cells_from(geometry: Array, cell: Array, shares: Array, tip: Array, axis: int) -> float:
    offset = cell[axis] + geometry[ORIGIN, axis] + shares[axis] - tip[axis]
    count = geometry[NODES, axis]
    return offset - count * np.rint(offset / count) if geometry[EDGE, axis] == PERIODIC else offset


@helper
def cone_near(
    geometry: Array, frame: Array, cell: Array, shares: Array, values: Array, tips: Array, y: Array
) -> tuple[int, float, float]:
    """Next to a tip: which one, the distance, and the value's ratio to it. y gets the offset."""
    d = len(cell)
    tip, nearest = -1, _CONE_CELLS**2
    for k in range(len(tips)):
        square = 0.0
        for axis in range(d):
            square += _cells_from(geometry, cell, shares, tips[k], axis) ** 2
        if square < nearest:
            tip, nearest = k, square
    if tip >= 0:
        ratio, total, distance = 0.0, 0.0, 0.0
        for axis in range(d):
            y[axis] = _cells_from(geometry, cell, shares, tips[tip], axis)
        for corner in range(1 << d):
            node, weight = corner_of(geometry, cell, shares, corner)
            far = 0.0
            for axis in range(d):
                cells = y[axis] - shares[axis] + (corner >> axis & 1)
                far += (cells * tips[tip, d + 1 + axis] * frame[BARRIER, axis]) ** 2
            least = 1e-9 * tips[tip, d + 1] * frame[BARRIER, 0]
            if values[node] < np.inf and far > least * least:
                ratio += (weight + 1e-12) * (values[node] - tips[tip, d]) / math.sqrt(far)
                total += weight + 1e-12
        for axis in range(d):
            y[axis] *= tips[tip, d + 1 + axis] * frame[BARRIER, axis]
            distance += y[axis] ** 2
        if total > 0:
            return tip, math.sqrt(distance), ratio / total
    return -1, 0.0, 0.0


@kernel
def read_values(x: Array, nodal: Slice, level: Array | None, tips: Array | None) -> Array:
    geometry, frame, numbers, values, kinds, terminal = nodal
    d = x.shape[1]
    cell, shares, y, result = np.empty(d, np.int64), np.empty(d), np.empty(d), np.empty(len(x))
    for n in range(len(x)):
        within = locate(x[n], geometry, frame, cell, shares)
        if not within or values[nearest_node(geometry, cell, shares)] == np.inf:
            result[n] = np.inf if within else np.nan
            continue
        value = total = paid = phi = owed = phi_outside = 0.0
        crossed = False
        for corner in range(1 << d):
            node, weight = corner_of(geometry, cell, shares, corner)
            if weight == 0 or values[node] == np.inf:
                continue
            value, total = value + weight * values[node], total + weight
            if level is not None:
                ending = terminal[node] if len(terminal) else 0.0
                paid, phi = paid + weight * ending, phi + weight * level[node]
                owed += weight * (values[node] - ending)
                phi_outside += weight * max(level[node], 0.0)
                crossed |= level[node] <= 0
            for axis in range(d if numbers[WEIGHT] > 0 and kinds[node] != FIRST_ORDER else 0):
                differences = node_differences(values, level, terminal, geometry, axis, node)
                t = shares[axis]
                curvature = differences[3] if corner >> axis & 1 else differences[2]
                value -= weight * t * (1 - t) * numbers[WEIGHT] * curvature
        if crossed:
            value = paid + (phi * owed / phi_outside if phi > 0 else 0.0)
        value /= total
        if tips is not None:
            tip, distance, ratio = cone_near(geometry, frame, cell, shares, values, tips, y)
            value = value if tip < 0 or crossed else tips[tip, d] + distance * ratio
        result[n] = min(max(value, numbers[FLOOR]), numbers[CEILING])
    return result


@kernel
def read_tables(
    x: Array, geometry: Array, frame: Array, flat: Array, layout: Array, out: Array
) -> None:
    """Multilinear values of the rows of a `Tables`."""
    d = x.shape[1]
    cell, shares = np.empty(d, np.int64), np.empty(d)
    for n in range(len(x)):
        locate(x[n], geometry, frame, cell, shares)
        straighten(geometry, frame, cell, shares)
        for slot in range(len(layout)):
            varies, total = 0, 0.0
            for axis in range(d):
                varies |= (layout[slot, axis + 1] != 0) << axis
            for corner in range(varies + 1):
                if corner & ~varies:
                    continue
                at, weight = layout[slot, 0], 1.0
                for axis in range(d):
                    if varies >> axis & 1:
                        far = corner >> axis & 1
                        at += (cell[axis] + far) % geometry[COUNT, axis] * layout[slot, axis + 1]
                        weight *= shares[axis] if far else 1 - shares[axis]
                total += weight * flat[at]
            out[slot, n] = total
