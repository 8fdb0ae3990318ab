"""The value and its gradient next to an obstacle, where differences would reach across it.

The value is the least, over the waypoints in sight, of a waypoint's value plus the cost of the line
to it, and the law heads along that line. A waypoint that is very near is given up once the state
has passed it, or if a step beyond it would meet the obstacle.

`output/waypoints.c` repeats this in C: change the two together.
"""

import numpy as np

from bellmin._jit import helper, inline, kernel
from bellmin.feedback.cells import corner_of, locate
from bellmin.grid.grid import ORIGIN
from bellmin.model.arrays import Array
from bellmin.model.tapes.program import new_registers
from bellmin.scheme.travel.medium import (
    LEVEL,
    STEEPNESS,
    Metric,
    Vector,
    cost_gradient,
    cost_of,
    dot,
    metric_in,
    minus,
    moved,
    nearest_indices,
    node_at,
    place_in,
)
from bellmin.scheme.travel.sight import ROW, Region, is_clear, level_at
from bellmin.scheme.travel.waypoints import BY_WAYPOINTS, NODE, SEEN, VALUE

MOST_SEEN = 1024
_CLOSE, _STEP, _AT = 0.4, 0.2, 1e-6  # cells: very near; twice a step of `simulate`; the same place


@inline
def _first_from(table: Array, node: int) -> int:
    below, above = -1, len(table)
    while above - below > 1:
        middle = (below + above) // 2
        below, above = (middle, above) if table[middle, NODE] < node else (below, middle)
    return above


@helper
def _gather(obstacle: Region, table: Array, x: Vector, rows: Array) -> tuple[int, int]:
    """List the waypoints round x. Returns how many there are, and the nearest."""
    n, (a, b, c) = obstacle.counts, nearest_indices(x)
    count, nearest, least = 0, -1, np.inf
    for i in range(max(a - SEEN, 0), min(a + SEEN + 1, n[0])):
        for j in range(max(b - SEEN, 0), min(b + SEEN + 1, n[1])):
            row = _first_from(table, node_at(n, i, j, max(c - SEEN, 0)))
            last = node_at(n, i, j, min(c + SEEN, n[2] - 1))
            while row < len(table) and table[row, NODE] <= last and count < len(rows):
                v = minus(place_in(table, row), x)
                nearest, least = (row, dot(v, v)) if dot(v, v) < least else (nearest, least)
                rows[count], count, row = row, count + 1, row + 1
    return count, nearest


@inline
def _has_room_beyond(
    obstacle: Region, registers: Array, x: Vector, v: Vector, phi: float, steepness: float
) -> bool:
    far = np.sqrt(dot(v, v))
    if far >= _STEP or far < _AT:
        return far >= _STEP
    v = moved((0.0, 0.0, 0.0), v, _STEP / far)
    last = level_at(obstacle, registers, moved(x, v, 1.0))
    return is_clear(obstacle, registers, x, v, phi, last, steepness)


@helper
def _choose(
    obstacle: Region,
    registers: Array,
    table: Array,
    floor: float,
    x: Vector,
    rows: Array,
    costs: Array,
) -> tuple[float, Vector, Metric]:
    """The value, the move to the waypoint to head for, and the metric at x."""
    count, nearest = _gather(obstacle, table, x, rows)
    if count == 0:
        return np.inf, (0.0, 0.0, 0.0), (1.0, 1.0, 1.0, 0.0, 0.0)
    phi, metric = level_at(obstacle, registers, x), metric_in(table, nearest)
    for k in range(count):
        v = minus(place_in(table, rows[k]), x)
        line = (cost_of(metric, v) + cost_of(metric_in(table, rows[k]), v)) / 2
        costs[k] = table[rows[k], VALUE] + line
    value, move = np.inf, minus(place_in(table, nearest), x)
    is_at_one, ceiling, bound, is_chosen = dot(move, move) < _AT**2, np.inf, np.inf, False
    for _ in range(count if phi > 0 else 0):
        best = 0
        for k in range(count):
            best = k if costs[k] < costs[best] else best
        row, cost, costs[best] = rows[best], costs[best], np.inf
        if cost >= bound:
            break
        v, steepness = minus(place_in(table, row), x), table[row, STEEPNESS]
        steepness = max(steepness, table[nearest, STEEPNESS])
        if table[row, VALUE] >= ceiling:
            continue
        if not is_clear(obstacle, registers, x, v, phi, table[row, LEVEL], steepness):
            continue
        if value == np.inf:
            value, move = cost, v
        if dot(v, v) >= _CLOSE**2 or table[row, VALUE] <= floor:
            move = v if not is_chosen or dot(v, move) < 0 else move
            break
        ceiling = table[row, VALUE]
        if not is_chosen and _has_room_beyond(obstacle, registers, x, v, phi, steepness):
            move, is_chosen = v, True
            bound = cost + 2 * _CLOSE * cost_of(metric, v) / np.sqrt(dot(v, v))
    return table[nearest, VALUE] if is_at_one and phi > 0 else value, move, metric


@kernel
def read_waypoints(
    x: Array,
    geometry: Array,
    frame: Array,
    kinds: Array,
    level: Array,
    floor: float,
    obstacle: Region,
    table: Array,
) -> tuple[Array, Array]:
    """Which rows of x they rule; and for each the value, then the gradient in cells."""
    d, registers = x.shape[1], new_registers(obstacle.program, 2 * ROW)
    cell, shares, place = np.empty(d, np.int64), np.empty(d), np.zeros(3)
    rows, costs = np.empty(MOST_SEEN, np.int64), np.empty(MOST_SEEN)
    ruled, found, count = np.empty(len(x), np.int64), np.zeros((len(x), 4)), 0
    for n in range(len(x)):
        within, is_ruled, to_target = locate(x[n], geometry, frame, cell, shares), False, 0.0
        for corner in range(1 << d):
            node, weight = corner_of(geometry, cell, shares, corner)
            is_ruled |= weight > 0 and kinds[node] == BY_WAYPOINTS
            to_target += weight * level[node] if len(level) else 1.0
        if is_ruled:
            for axis in range(d):
                place[axis] = cell[axis] + geometry[ORIGIN, axis] + shares[axis]
            here, out = (place[0], place[1], place[2]), found[count]
            value, move, metric = _choose(obstacle, registers, table, floor, here, rows, costs)
            out[0] = np.nan if not within else floor if to_target <= 0 and value < np.inf else value
            if dot(move, move) > 0:
                out[1], out[2], out[3] = moved((0.0, 0.0, 0.0), cost_gradient(metric, move), -1.0)
            ruled[count], count = n, count + 1
    return ruled[:count], found[:count]
