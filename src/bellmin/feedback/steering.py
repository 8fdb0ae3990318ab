"""Kernels that read, at any state, the slopes by which the controller steers.

The controller interpolates the one-sided slopes, not the controls. That keeps an l1 cost's exact
zeros, and picks one side on a ridge. Edges and the border are guarded as at the nearest node,
and on the border that node's slopes stand alone: a blend could leave the state with no way forward.
In a cell with a crash on a wall as its corner, that corner's guard holds, since the chain can stop
within a cell and the system cannot.

`output/law.c` repeats `read_slopes` in C: change the two together.
"""

import numpy as np

from bellmin._jit import helper, kernel
from bellmin.feedback.reading import BARRIER, BETA, CAUTION, EDGE_SLOPE, WEIGHT, Slice, cone_near
from bellmin.grid.cells import (
    SPACING,
    UP,
    corner_of,
    locate,
    nearest_node,
    straighten,
    stretched,
)
from bellmin.grid.grid import (
    EDGE,
    NODES,
    ORIGIN,
    WALLS,
    index_along,
    step_along,
)
from bellmin.methods.fast_marching.waypoints import FIRST_ORDER
from bellmin.model.arrays import Array
from bellmin.scheme.border import on_border, push
from bellmin.scheme.cut_cells import node_differences

ON_THE_EDGE = -1.0  # This marks a guard whose barrier acts only on the edge itself.
_THIN = 1e-6  # A state is on the edge within so many cells of it.
# The value bottoms out at an edge if its first difference there is below this share of the next
# one. For a parabola the share is 1/3, and for a line 1.
_VALLEY = 0.75


@helper
def add_node(nodal: Slice, level: Array | None, node: int, weight: float, slopes: Array) -> bool:
    """Add a node's slopes, if it is free. A closed side mirrors the other."""
    geometry, frame, numbers, values, kinds, terminal = nodal
    if weight == 0 or values[node] == np.inf:
        return False
    # Alone in its line, the first test keeps the second from being compiled.
    if level is not None:  # noqa: SIM102
        if level[node] <= 0:
            return False
    order = 0.0 if kinds[node] == FIRST_ORDER else numbers[WEIGHT]
    for axis in range(geometry.shape[1]):
        a, b, curvature_a, curvature_b, rate_a, rate_b = node_differences(
            values, level, terminal, geometry, axis, node
        )
        a, b = a - order * curvature_a, b - order * curvature_b
        if frame[UP, axis] > 0:  # as `Grid.closeness`
            at = float(index_along(geometry, axis, node) + geometry[ORIGIN, axis])
            here, width = stretched(at, geometry, frame, axis)
            a /= width if order else stretched(at + 1, geometry, frame, axis)[0] - here
            b /= width if order else here - stretched(at - 1, geometry, frame, axis)[0]
        scale = weight * numbers[BETA] / frame[SPACING, axis]
        slopes[2 * axis] += scale * (a if rate_a > 0 else -b)
        slopes[2 * axis + 1] += scale * (b if rate_b > 0 else -a)
    return True


@helper
def _guard(nodal: Slice, level: Array | None, risk: Array | None, node: int, out: Array) -> bool:
    """Near this node the slope on side s becomes out[s, 0] * slope + out[s, 1].

    Where the value bottoms out at an edge, or the target lies on it, the state may come right up to
    it: see `ON_THE_EDGE`.
    Returns whether the node is on the border.
    """
    geometry, frame, numbers, values = nodal.geometry, nodal.frame, nodal.numbers, nodal.values
    guarded = is_target = False
    if level is not None:
        is_target = level[node] <= 0
    if risk is not None:
        guarded = on_border(values, risk, geometry, numbers[CAUTION], node)
    for side in range(len(out)):
        axis, by = side // 2, 1 - side % 2 * 2
        step = step_along(geometry, axis, index_along(geometry, axis, node), by)
        out[side, 0] = 0.0 if step == 0 or values[node + step] == np.inf else 1.0
        out[side, 1] = frame[EDGE_SLOPE, axis] if step == 0 else 0.0
        if step == 0 and not guarded and frame[EDGE_SLOPE, axis] > 0:
            index = index_along(geometry, axis, node)
            inner = step_along(geometry, axis, index, -by)
            next_ = step_along(geometry, axis, index, -2 * by)
            difference = values[node + inner] - values[node]
            onward = values[node + next_] - values[node + inner]
            is_valley = 0 <= difference < _VALLEY * onward < np.inf
            out[side, 0] = ON_THE_EDGE if is_valley or is_target else 0.0
        if risk is not None:
            pushed = frame[BARRIER, axis] * push(risk, geometry, axis, by, node)
            out[side, 1] = pushed if guarded else out[side, 1]
    return guarded


@helper
def _crashes(geometry: Array, values: Array, node: int) -> bool:
    """Whether a node lies on a wall and has no finite value."""
    on_wall = False
    for axis in range(geometry.shape[1] if values[node] == np.inf else 0):
        index = index_along(geometry, axis, node) + geometry[ORIGIN, axis]
        on_wall |= geometry[EDGE, axis] == WALLS and index in (0, geometry[NODES, axis] - 1)
    return on_wall


@kernel
def read_slopes(
    x: Array,
    slopes: Array,
    table: Array,
    nodal: Slice,
    level: Array | None,
    tips: Array | None,
    risk: Array | None,
) -> None:
    """`table` is empty, or `tabulate_slopes`, which is several times quicker to read."""
    geometry, frame, values = nodal.geometry, nodal.frame, nodal.values
    d = x.shape[1]
    cell, shares, y = np.empty(d, np.int64), np.empty(d), np.empty(d)
    found, guard = np.empty(2 * d), np.empty((2 * d, 2))
    for n in range(len(x)):
        locate(x[n], geometry, frame, cell, shares)
        straighten(geometry, frame, cell, shares)
        for side in range(2 * d):
            found[side] = 0.0
        nearest, total = nearest_node(geometry, cell, shares), 0.0
        if risk is not None:
            heaviest = 0.0
            for corner in range(1 << d):
                node, weight = corner_of(geometry, cell, shares, corner)
                if weight > heaviest and _crashes(geometry, values, node):
                    nearest, heaviest = node, weight
        guarded = _guard(nodal, level, risk, nearest, guard)
        for corner in range(-1 if guarded else 0, 1 << d):  # -1: the nearest node, alone
            node, weight = (
                corner_of(geometry, cell, shares, corner) if corner >= 0 else (nearest, 1.0)
            )
            if len(table):
                usable = weight > 0 and table[node, 0] < np.inf
                for side in range(2 * d if usable else 0):
                    found[side] += weight * table[node, side]
            else:
                usable = add_node(nodal, level, node, weight, found)
            total += weight * usable
            if usable and corner < 0:
                break
        for side in range(2 * d):
            found[side] = found[side] / total if total else 0.0
        if tips is not None:
            tip, distance, ratio = cone_near(geometry, frame, cell, shares, values, tips, y)
            for side in range(2 * d if tip >= 0 and distance > 0 else 0):
                steepness = ratio * frame[BARRIER, side // 2] * y[side // 2] / distance
                found[side] = (1 - side % 2 * 2) * steepness
        for side in range(2 * d):
            kept, added = guard[side, 0], guard[side, 1]
            if kept == ON_THE_EDGE:
                kept = 1.0 if abs(shares[side // 2] - 1 + side % 2) > _THIN else 0.0
                added *= 1 - kept
            slopes[side, n] = kept * found[side] + added


@kernel
def tabulate_slopes(nodal: Slice, level: Array | None) -> Array:
    """Each node's slopes as a row, in single precision; inf if it has none."""
    geometry, values = nodal.geometry, nodal.values
    table = np.empty((len(values), 2 * geometry.shape[1]), np.float32)
    found = np.empty(2 * geometry.shape[1])
    for node in range(len(values)):
        for side in range(len(found)):
            found[side] = 0.0
        usable = add_node(nodal, level, node, 1.0, found)
        for side in range(len(found)):
            table[node, side] = found[side] if usable else np.inf
    return table


@kernel
def read_nodes(nodal: Slice, level: Array | None, risk: Array | None) -> tuple[Array, Array, Array]:
    """What `read_slopes` interpolates: a node's slopes, use, and guard.

    The use is 0 for none, 1 for yes, 2 for alone, and 3 for a crash on a wall.
    """
    geometry, values = nodal.geometry, nodal.values
    count, sides = len(values), 2 * geometry.shape[1]
    slopes, guards = np.zeros((count, sides)), np.zeros((count, sides, 2))
    usable = np.zeros(count, np.uint8)
    for node in range(count):
        guarded = _guard(nodal, level, risk, node, guards[node])
        usable[node] = 1 + guarded if add_node(nodal, level, node, 1.0, slopes[node]) else 0
        usable[node] += 3 * _crashes(geometry, values, node)
    return slopes, usable, guards
