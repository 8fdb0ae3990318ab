"""Kernels that read nodal arrays at any state: the value, the local problem, and plain tables.

The value is multilinear, less t (1 - t) L / 2 along each axis at order 2 (see `grid.limiter`),
which makes it the cubic. In a cell that a target's boundary crosses, the value's ratio to the
target's function is interpolated instead; next to a point target, its ratio to the distance.

The controller interpolates the one-sided slopes, not the controls. That keeps an l1 cost's exact
zeros, and picks one side on a ridge. Edges and the border are guarded as at the nearest node,
and on the border that node's slopes stand alone: a blend could leave the state with no way forward.
In a cell with a crash on a wall as its corner, that corner's guard holds, since the chain can stop
within a cell and the system cannot.

`output/law.c` repeats `read_slopes` in C: change the two together.
"""

import math

import numpy as np

from bellmin._jit import helper, inline, kernel, loop
from bellmin.grid.grid import (
    COUNT,
    EDGE,
    NODES,
    ORIGIN,
    PERIODIC,
    STRIDE,
    WALLS,
    index_along,
    step_along,
)
from bellmin.model.arrays import Array
from bellmin.scheme.border import on_border, push
from bellmin.scheme.slopes import node_rises

# Rows of `frame`. The last four are a `Stretch`'s; on an even axis its rates are 0.
LOWER, SPACING, BARRIER, EDGE_SLOPE, LENGTH, CENTRE, INDEX, UP, DOWN = range(9)
WEIGHT, BETA, FLOOR, CEILING, CAUTION = range(5)  # entries of `numbers`
FIRST_ORDER = 1  # in `kinds`: a node to be read at order 1, which only stored solutions have
ON_THE_EDGE, _THIN = -1.0, 1e-6  # a guard's mark for a barrier that acts only so near, in cells
_VALLEY = 0.75  # the first cell's rise over the second's: a parabola's is 1/3, and a line's 1
_CONE_CELLS = 1.7  # takes in every cell that has the tip as a corner, in 2-D


@helper
def _stretched_position(x: float, geometry: Array, frame: Array, axis: int) -> float:
    offset, period = x - frame[CENTRE, axis], frame[LENGTH, axis]
    offset -= period * np.rint(offset / period) if geometry[EDGE, axis] == PERIODIC else 0.0
    rate = frame[UP if offset > 0 else DOWN, axis]
    return frame[INDEX, axis] + math.asinh(rate * offset / frame[SPACING, axis]) / rate


@helper
def _stretched(position: float, geometry: Array, frame: Array, axis: int) -> tuple[float, float]:
    """The offset from the centre and the cells' width, both in the narrowest cells."""
    steps, count = position - frame[INDEX, axis], geometry[NODES, axis]
    turns = np.rint(steps / count) if geometry[EDGE, axis] == PERIODIC else 0.0
    rate = frame[UP if steps > 0 else DOWN, axis]
    sinh = math.sinh(rate * (steps - turns * count))
    return sinh / rate + turns * frame[LENGTH, axis] / frame[SPACING, axis], math.sqrt(1 + sinh**2)


@helper
def _straighten(geometry: Array, frame: Array, cell: Array, shares: Array) -> None:
    """Make the shares those of the cell's length, so that a linear coefficient is read exactly."""
    for axis in range(len(cell)):
        if frame[UP, axis] > 0:
            first = float(cell[axis] + geometry[ORIGIN, axis])
            left = _stretched(first, geometry, frame, axis)[0]
            here = _stretched(first + shares[axis], geometry, frame, axis)[0]
            shares[axis] = (here - left) / (_stretched(first + 1, geometry, frame, axis)[0] - left)


@helper
def _locate(x: Array, geometry: Array, frame: Array, cell: Array, shares: Array) -> bool:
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
        cell[axis], shares[axis] = index - geometry[ORIGIN, axis], position - index
    return within


@inline
def _corner(geometry: Array, cell: Array, shares: Array, corner: int) -> tuple[int, float]:
    node, weight = 0, 1.0
    for axis in range(len(cell)):
        far = corner >> axis & 1
        node += cell[axis] * geometry[STRIDE, axis] + step_along(geometry, axis, cell[axis], far)
        weight *= shares[axis] if far else 1 - shares[axis]
    return node, weight


@inline
def _nearest(geometry: Array, cell: Array, shares: Array) -> int:
    corner = 0
    for axis in range(len(cell)):
        corner |= (shares[axis] > 0.5) << axis
    return _corner(geometry, cell, shares, corner)[0]


@inline
def _cells_from(geometry: Array, cell: Array, shares: Array, tip: Array, axis: int) -> float:
    offset, count = (
        cell[axis] + geometry[ORIGIN, axis] + shares[axis] - tip[axis],
        geometry[NODES, axis],
    )
    return offset - count * np.rint(offset / count) if geometry[EDGE, axis] == PERIODIC else offset


@helper
def _cone(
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
            node, weight = _corner(geometry, cell, shares, corner)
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
def first_plane(x: Array, geometry: Array, frame: Array) -> Array:
    """For each row of x, the lower plane of its cell, in the whole grid's numbering."""
    cell, shares = np.empty(x.shape[1], np.int64), np.empty(x.shape[1])
    planes = np.empty(len(x), np.int64)
    for n in range(len(x)):
        _locate(x[n], geometry, frame, cell, shares)
        planes[n] = cell[0] + geometry[ORIGIN, 0]
    return planes


@kernel
def read_values(
    x: Array,
    geometry: Array,
    frame: Array,
    numbers: Array,
    values: Array,
    kinds: Array,
    level: Array | None,
    terminal: Array,
    tips: Array | None,
) -> Array:
    d = x.shape[1]
    cell, shares, y, result = np.empty(d, np.int64), np.empty(d), np.empty(d), np.empty(len(x))
    for n in range(len(x)):
        within = _locate(x[n], geometry, frame, cell, shares)
        if not within or values[_nearest(geometry, cell, shares)] == np.inf:
            result[n] = np.inf if within else np.nan
            continue
        value = total = paid = phi = owed = phi_outside = 0.0
        crossed = False
        for corner in range(1 << d):
            node, weight = _corner(geometry, cell, shares, corner)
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
                rises, t = node_rises(values, level, terminal, geometry, axis, node), shares[axis]
                bend = rises[3] if corner >> axis & 1 else rises[2]
                value -= weight * t * (1 - t) * numbers[WEIGHT] * bend
        if crossed:
            value = paid + (phi * owed / phi_outside if phi > 0 else 0.0)
        value /= total
        if tips is not None:
            tip, distance, ratio = _cone(geometry, frame, cell, shares, values, tips, y)
            value = value if tip < 0 or crossed else tips[tip, d] + distance * ratio
        result[n] = min(max(value, numbers[FLOOR]), numbers[CEILING])
    return result


@helper
def _add_node(
    geometry: Array,
    frame: Array,
    numbers: Array,
    values: Array,
    kinds: Array,
    level: Array | None,
    terminal: Array,
    node: int,
    weight: float,
    slopes: Array,
) -> bool:
    """Add a node's slopes, if it is free. A closed side mirrors the other."""
    if weight == 0 or values[node] == np.inf:
        return False
    # Alone in its line, the first test keeps the second from being compiled.
    if level is not None:  # noqa: SIM102
        if level[node] <= 0:
            return False
    order = 0.0 if kinds[node] == FIRST_ORDER else numbers[WEIGHT]
    for axis in range(geometry.shape[1]):
        a, b, bend_a, bend_b, gap_a, gap_b = node_rises(
            values, level, terminal, geometry, axis, node
        )
        a, b = a - order * bend_a, b - order * bend_b
        if frame[UP, axis] > 0:  # as `Grid.closeness`
            at = float(index_along(geometry, axis, node) + geometry[ORIGIN, axis])
            here, width = _stretched(at, geometry, frame, axis)
            a /= width if order else _stretched(at + 1, geometry, frame, axis)[0] - here
            b /= width if order else here - _stretched(at - 1, geometry, frame, axis)[0]
        scale = weight * numbers[BETA] / frame[SPACING, axis]
        slopes[2 * axis] += scale * (a if gap_a > 0 else -b)
        slopes[2 * axis + 1] += scale * (b if gap_b > 0 else -a)
    return True


@helper
def _guard(
    geometry: Array,
    frame: Array,
    numbers: Array,
    values: Array,
    risk: Array | None,
    node: int,
    out: Array,
) -> bool:
    """Near this node the slope on side s becomes out[s, 0] * slope + out[s, 1].

    Where the value bottoms out at an edge, the state may come right up to it: see `ON_THE_EDGE`.
    Returns whether the node is on the border.
    """
    guarded = False
    if risk is not None:
        guarded = on_border(values, risk, geometry, numbers[CAUTION], node)
    for side in range(len(out)):
        axis, by = side // 2, 1 - side % 2 * 2
        step = step_along(geometry, axis, index_along(geometry, axis, node), by)
        out[side, 0] = 0.0 if step == 0 or values[node + step] == np.inf else 1.0
        out[side, 1] = frame[EDGE_SLOPE, axis] if step == 0 else 0.0
        if step == 0 and not guarded and frame[EDGE_SLOPE, axis] > 0:
            index = index_along(geometry, axis, node)
            inner, next_ = (
                step_along(geometry, axis, index, -by),
                step_along(geometry, axis, index, -2 * by),
            )
            rise, onward = (
                values[node + inner] - values[node],
                values[node + next_] - values[node + inner],
            )
            out[side, 0] = ON_THE_EDGE if 0 <= rise < _VALLEY * onward < np.inf else 0.0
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
    geometry: Array,
    frame: Array,
    numbers: Array,
    values: Array,
    kinds: Array,
    level: Array | None,
    terminal: Array,
    tips: Array | None,
    risk: Array | None,
) -> None:
    """`table` is empty, or `tabulate_slopes`, which is several times quicker to read."""
    d = x.shape[1]
    cell, shares, y = np.empty(d, np.int64), np.empty(d), np.empty(d)
    found, guard = np.empty(2 * d), np.empty((2 * d, 2))
    for n in range(len(x)):
        _locate(x[n], geometry, frame, cell, shares)
        _straighten(geometry, frame, cell, shares)
        for side in range(2 * d):
            found[side] = 0.0
        nearest, total = _nearest(geometry, cell, shares), 0.0
        if risk is not None:
            heaviest = 0.0
            for corner in range(1 << d):
                node, weight = _corner(geometry, cell, shares, corner)
                if weight > heaviest and _crashes(geometry, values, node):
                    nearest, heaviest = node, weight
        guarded = _guard(geometry, frame, numbers, values, risk, nearest, guard)
        for corner in range(-1 if guarded else 0, 1 << d):  # -1: the nearest node, alone
            node, weight = (
                _corner(geometry, cell, shares, corner) if corner >= 0 else (nearest, 1.0)
            )
            if len(table):
                usable = weight > 0 and table[node, 0] < np.inf
                for side in range(2 * d if usable else 0):
                    found[side] += weight * table[node, side]
            else:
                usable = _add_node(
                    geometry, frame, numbers, values, kinds, level, terminal, node, weight, found
                )
            total += weight * usable
            if usable and corner < 0:
                break
        for side in range(2 * d):
            found[side] = found[side] / total if total else 0.0
        if tips is not None:
            tip, distance, ratio = _cone(geometry, frame, cell, shares, values, tips, y)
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
def tabulate_slopes(
    geometry: Array,
    frame: Array,
    numbers: Array,
    values: Array,
    kinds: Array,
    level: Array | None,
    terminal: Array,
) -> Array:
    """Each node's slopes as a row, in single precision; inf if it has none."""
    table, found = (
        np.empty((len(values), 2 * geometry.shape[1]), np.float32),
        np.empty(2 * geometry.shape[1]),
    )
    for node in range(len(values)):
        for side in range(len(found)):
            found[side] = 0.0
        usable = _add_node(
            geometry, frame, numbers, values, kinds, level, terminal, node, 1.0, found
        )
        for side in range(len(found)):
            table[node, side] = found[side] if usable else np.inf
    return table


@kernel
def read_nodes(
    geometry: Array,
    frame: Array,
    numbers: Array,
    values: Array,
    kinds: Array,
    level: Array | None,
    terminal: Array,
    risk: Array | None,
) -> tuple[Array, Array, Array]:
    """What `read_slopes` interpolates: a node's slopes, use, and guard.

    The use is 0 for none, 1 for yes, 2 for alone, and 3 for a crash on a wall.
    """
    count, sides = len(values), 2 * geometry.shape[1]
    slopes, guards = np.zeros((count, sides)), np.zeros((count, sides, 2))
    usable, nodal = (
        np.zeros(count, np.uint8),
        (geometry, frame, numbers, values, kinds, level, terminal),
    )
    for node in range(count):
        guarded = _guard(geometry, frame, numbers, values, risk, node, guards[node])
        usable[node] = 1 + guarded if _add_node(*nodal, node, 1.0, slopes[node]) else 0
        usable[node] += 3 * _crashes(geometry, values, node)
    return slopes, usable, guards


@kernel
def read_tables(
    x: Array, geometry: Array, frame: Array, flat: Array, layout: Array, out: Array
) -> None:
    """Multilinear values of the rows of a `Tables`."""
    d = x.shape[1]
    cell, shares = np.empty(d, np.int64), np.empty(d)
    for n in range(len(x)):
        _locate(x[n], geometry, frame, cell, shares)
        _straighten(geometry, frame, cell, shares)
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


@loop
def read_states(x: Array, geometry: Array, ranges: Array, out: Array) -> None:
    """The nearest states on the grid, as columns."""
    for axis in range(x.shape[1]):
        lo, hi, wraps = ranges[0, axis], ranges[1, axis], geometry[EDGE, axis] == PERIODIC
        for n in range(len(x)):
            turns = np.floor((x[n, axis] - lo) / (hi - lo)) if wraps else 0.0
            out[axis, n] = min(max(x[n, axis] - turns * (hi - lo), lo), hi)


@kernel
def read_doubt(
    x: Array,
    geometry: Array,
    frame: Array,
    error: Array,
    trusted: Array,
    errors: Array,
    trust: Array,
) -> None:
    """The multilinear error estimate, and whether all the corners in use are trusted."""
    d = x.shape[1]
    cell, shares = np.empty(d, np.int64), np.empty(d)
    for n in range(len(x)):
        errors[n], trust[n] = np.nan, False
        if _locate(x[n], geometry, frame, cell, shares):
            errors[n], trust[n] = 0.0, True
            for corner in range(1 << d):
                node, weight = _corner(geometry, cell, shares, corner)
                if weight > 0:
                    errors[n] += weight * error[node]
                    trust[n] &= trusted[node] != 0
