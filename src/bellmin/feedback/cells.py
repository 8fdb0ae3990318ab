"""Where a state lies among the nodes: its cell, its share of the way across, and the corners."""

import math

import numpy as np

from bellmin._jit import helper, inline, kernel
from bellmin.grid.grid import (
    EDGE,
    MARKOV,
    NODES,
    ORIGIN,
    PERIODIC,
    STRIDE,
    step_along,
)
from bellmin.model.arrays import Array

# Rows of `frame`. The last four are a `Stretch`'s; on an even axis its rates are 0.
LOWER, SPACING, BARRIER, EDGE_SLOPE, LENGTH, CENTRE, INDEX, UP, DOWN = range(9)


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
        count, position = (
            geometry[NODES, axis],
            (x[axis] - frame[LOWER, axis]) / frame[SPACING, axis],
        )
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
        if geometry[EDGE, axis] == MARKOV:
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
def first_plane(x: Array, geometry: Array, frame: Array) -> Array:
    """For each row of x, the lower plane of its cell, in the whole grid's numbering."""
    cell, shares = np.empty(x.shape[1], np.int64), np.empty(x.shape[1])
    planes = np.empty(len(x), np.int64)
    for n in range(len(x)):
        locate(x[n], geometry, frame, cell, shares)
        planes[n] = cell[0] + geometry[ORIGIN, 0]
    return planes
