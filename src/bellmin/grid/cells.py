"""Interpolation at points: the cell that a state lies in, its corners, and their weights.

Every reading of a nodal array between the nodes starts from `locate` and `corner_of`. States are
rows. For the way from one whole grid to another, see `interpolation`.
"""

import math

import numpy as np

from bellmin._jit import helper, inline, kernel
from bellmin.grid.grid import (
    DISCRETE,
    EDGE,
    NODES,
    ORIGIN,
    PERIODIC,
    STRIDE,
    Grid,
    step_along,
)
from bellmin.model.arrays import Array

# Rows of a grid's frame. The last four are a `Stretch`'s, and are 0 on an even axis.
LOWER, SPACING, LENGTH, CENTRE, INDEX, UP, DOWN, FRAME_ROWS = range(8)


def frame_of(grid: Grid) -> Array:
    """What a kernel needs, beside `Grid.geometry`, to place a state among the nodes."""
    shapes = [(s.centre, s.index, s.up, s.down) if s else (0, 0, 0, 0) for s in grid.stretches]
    return np.vstack([grid.lower, grid.spacing, grid.upper - grid.lower, np.transpose(shapes)])


def bracket(times: Array, t: float) -> tuple[int, float]:
    """The slice of time at or before t, and the share of the way to the next one."""
    k = int(np.searchsorted(times, t, side="right")) - 1 if t else 0
    if k + 1 == len(times) or not t:
        return k, 0.0
    return k, float((t - times[k]) / (times[k + 1] - times[k]))


@helper
def _stretched_position(x: float, geometry: Array, frame: Array, axis: int) -> float:
    offset, period = x - frame[CENTRE, axis], frame[LENGTH, axis]
    offset -= period * np.rint(offset / period) if geometry[EDGE, axis] == PERIODIC else 0.0
    rate = frame[UP if offset > 0 else DOWN, axis]
    return frame[INDEX, axis] + math.asinh(rate * offset / frame[SPACING, axis]) / rate


@helper
def stretched(position: float, geometry: Array, frame: Array, axis: int) -> tuple[float, float]:
    """The offset from the centre and the cells' width, both in the narrowest cells."""
    steps, count = position - frame[INDEX, axis], geometry[NODES, axis]
    turns = np.rint(steps / count) if geometry[EDGE, axis] == PERIODIC else 0.0
    rate = frame[UP if steps > 0 else DOWN, axis]
    sinh = math.sinh(rate * (steps - turns * count))
    return sinh / rate + turns * frame[LENGTH, axis] / frame[SPACING, axis], math.sqrt(1 + sinh**2)


@helper
def straighten(geometry: Array, frame: Array, cell: Array, shares: Array) -> None:
    """Make the shares those of the cell's length, so that a linear coefficient is read exactly."""
    for axis in range(len(cell)):
        if frame[UP, axis] > 0:
            first = float(cell[axis] + geometry[ORIGIN, axis])
            left = stretched(first, geometry, frame, axis)[0]
            here = stretched(first + shares[axis], geometry, frame, axis)[0]
            shares[axis] = (here - left) / (stretched(first + 1, geometry, frame, axis)[0] - left)


@helper
def locate(x: Array, geometry: Array, frame: Array, cell: Array, shares: Array) -> bool:
    """The cell that holds x, or the nearest one. False if x is outside the grid."""
    within = True
    for axis in range(len(x)):
        count = geometry[NODES, axis]
        position = (x[axis] - frame[LOWER, axis]) / frame[SPACING, axis]
        if frame[UP, axis] > 0:
            position = _stretched_position(x[axis], geometry, frame, axis)
        cells = count if geometry[EDGE, axis] == PERIODIC else count - 1
        if geometry[EDGE, axis] == PERIODIC:
            position -= count * np.floor(position / count)
        within &= -1e-9 <= position <= cells + 1e-9
        position = min(position, cells) if position > 0 else 0.0
        if abs(position - np.rint(position)) < 1e-11:
            position = np.rint(position)
        index = min(int(position), cells - 1)
        if geometry[EDGE, axis] == DISCRETE:
            position = np.rint(position)
            index = int(position)
        cell[axis], shares[axis] = index - geometry[ORIGIN, axis], position - index
    return within


@inline
def corner_of(geometry: Array, cell: Array, shares: Array, corner: int) -> tuple[int, float]:
    node, weight = 0, 1.0
    for axis in range(len(cell)):
        far = corner >> axis & 1
        node += cell[axis] * geometry[STRIDE, axis] + step_along(geometry, axis, cell[axis], far)
        weight *= shares[axis] if far else 1 - shares[axis]
    return node, weight


@inline
def nearest_node(geometry: Array, cell: Array, shares: Array) -> int:
    corner = 0
    for axis in range(len(cell)):
        corner |= (shares[axis] > 0.5) << axis
    return corner_of(geometry, cell, shares, corner)[0]


@kernel
def corners(x: Array, geometry: Array, frame: Array) -> tuple[Array, Array]:
    """For each state a row of the nodes round it, and a row of their multilinear weights."""
    d = x.shape[1]
    cell, shares = np.empty(d, np.int64), np.empty(d)
    nodes, weights = np.empty((len(x), 1 << d), np.int64), np.empty((len(x), 1 << d))
    for n in range(len(x)):
        locate(x[n], geometry, frame, cell, shares)
        for corner in range(1 << d):
            nodes[n, corner], weights[n, corner] = corner_of(geometry, cell, shares, corner)
    return nodes, weights


@kernel
def multilinear(x: Array, geometry: Array, frame: Array, nodal: Array) -> Array:
    """Each row of `nodal` at the states; NaN outside the grid. A corner of weight 0 is unread."""
    d = x.shape[1]
    cell, shares, found = np.empty(d, np.int64), np.empty(d), np.zeros((len(nodal), len(x)))
    for n in range(len(x)):
        is_within = locate(x[n], geometry, frame, cell, shares)
        for corner in range(1 << d):
            node, weight = corner_of(geometry, cell, shares, corner)
            for row in range(len(nodal) if weight > 0 else 0):
                found[row, n] += weight * nodal[row, node] if is_within else np.nan
    return found


@kernel
def nearest_states(x: Array, geometry: Array, ranges: Array, out: Array) -> None:
    """Write the nearest states within the `ranges`' lower and upper ends, as columns."""
    for axis in range(x.shape[1]):
        lo, hi, wraps = ranges[0, axis], ranges[1, axis], geometry[EDGE, axis] == PERIODIC
        for n in range(len(x)):
            turns = np.floor((x[n, axis] - lo) / (hi - lo)) if wraps else 0.0
            out[axis, n] = min(max(x[n, axis] - turns * (hi - lo), lo), hi)


@kernel
def first_plane(x: Array, geometry: Array, frame: Array) -> Array:
    """For each state, the lower plane of its cell, in the whole grid's numbering."""
    cell, shares = np.empty(x.shape[1], np.int64), np.empty(x.shape[1])
    planes = np.empty(len(x), np.int64)
    for n in range(len(x)):
        locate(x[n], geometry, frame, cell, shares)
        planes[n] = cell[0] + geometry[ORIGIN, 0]
    return planes
