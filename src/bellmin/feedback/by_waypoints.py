"""The value and its gradient next to an obstacle, where differences would reach across it.

The law heads for the waypoint in sight whose value, plus the cost of the line to it, is least. That
cost is taken in the waypoint's own metric, so the least is one function that falls along every run.
Each waypoint knows the one that comes next, and its value is raised, if need be, to about that by
way of the next. So none is a trap.

A waypoint that is very near gives way to the next, as soon as that is in sight. A state that has
come closer to the obstacle than its rim, or would overshoot into it, is also turned away.

`output/waypoints.c` repeats this in C: change the two together.
"""

from typing import NamedTuple

import numpy as np

from bellmin._jit import helper, inline, kernel
from bellmin.compiler.program import new_registers
from bellmin.grid.cells import corner_of, locate
from bellmin.grid.grid import ORIGIN
from bellmin.methods.fast_marching.boundaries import CLEARANCE, along_axis, probe
from bellmin.methods.fast_marching.medium import (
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
from bellmin.methods.fast_marching.sight import MARGIN, ROW, Region, is_clear, level_at
from bellmin.methods.fast_marching.waypoints import BY_WAYPOINTS, IS_INNER, NODE, SEEN, VALUE
from bellmin.model.arrays import Array

MOST_SEEN = 1024
_CLOSE = 0.5  # Within so many cells, a waypoint gives way to the next.
_AT = 1e-6  # Within so many cells, a state is at a waypoint.
_STEP = 0.18  # No step of `simulate` is longer than so many cells.
# A step is first turned by so many radians, and then by thrice the tangent, up to so many times.
_LEAST_TURN, _TURNS = 0.03, 6
_TOO_NEAR = 0.7 * CLEARANCE  # A state within so many cells of the obstacle is turned away from it.
_TURN = 0.2  # At the boundary itself, it is turned by so many radians.
# A waypoint's value may lie below the way on from it by this share of that line's cost.
_SLACK = 0.05
Eye = tuple[Vector, float, float, float]  # a place, φ and its steepness there, and a margin


class Sights(NamedTuple):
    obstacle: Region
    table: Array  # as in `Waypoints`
    heights: Array  # see `routes_of`, like the next
    nexts: Array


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


@helper
def _sees(obstacle: Region, registers: Array, table: Array, eye: Eye, row: int) -> bool:
    x, phi, steepness, margin = eye
    v, steepness = minus(place_in(table, row), x), max(steepness, table[row, STEEPNESS])
    return is_clear(obstacle, registers, x, v, phi, table[row, LEVEL], steepness, margin)


@inline
def _by_way_of(table: Array, heights: Array, row: int, x: Vector, share: float) -> float:
    return heights[row] + share * cost_of(metric_in(table, row), minus(place_in(table, row), x))


@helper
def _best_in_sight(
    obstacle: Region,
    registers: Array,
    table: Array,
    eye: Eye,
    rows: Array,
    costs: Array,
) -> tuple[int, float]:
    """Which of the rows, or -1; and its cost. The costs are used up."""
    for _ in rows:
        best = 0
        for k in range(len(rows)):
            best = k if costs[k] < costs[best] else best
        cost, costs[best] = costs[best], np.inf
        if cost == np.inf:
            break
        if _sees(obstacle, registers, table, eye, rows[best]):
            return rows[best], cost
    return -1, np.inf


@helper
def _turned(move: Vector, towards: Vector, tangent: float) -> Vector:
    """A whole step. It is never turned back, so it always gains on the waypoint."""
    aside = moved(towards, move, -dot(towards, move) / dot(move, move))
    if dot(aside, aside) > _AT**2 * dot(towards, towards):
        move = moved(move, aside, tangent * np.sqrt(dot(move, move) / dot(aside, aside)))
    return moved((0.0, 0.0, 0.0), move, _STEP / np.sqrt(dot(move, move)))


@helper
def _turned_away(obstacle: Region, registers: Array, eye: Eye, move: Vector) -> Vector:
    """The least turn after which a step is clear. At a tip the nearest face may mislead, so
    every side is tried.
    """
    x, phi, steepness, _ = eye
    _, gradient, own = probe(obstacle, registers, x)
    lack = max(1 - phi / (_TOO_NEAR * min(obstacle.size) * own), 0.0)
    sides = 2 * obstacle.program.inputs
    for k in range(-2, sides * _TURNS):
        if k < 0:
            v = _turned(move, gradient, _TURN * lack * (k == -2))
        else:
            v = _turned(move, along_axis(k % sides, 1.0), _LEAST_TURN * 3.0 ** (k // sides))
        last = level_at(obstacle, registers, moved(x, v, 1.0))
        if is_clear(obstacle, registers, x, v, phi, last, steepness, 0.0):
            return v
    return move


@kernel
def routes_of(obstacle: Region, table: Array, order: Array, floor: float) -> tuple[Array, Array]:
    """Each waypoint's value to steer by, and its next one or -1. `order` sorts them by value."""
    registers, heights = new_registers(obstacle.program, 2 * ROW), np.full(len(table), np.inf)
    rows, costs = np.empty(MOST_SEEN, np.int64), np.empty(MOST_SEEN)
    nexts = np.full(len(table), -1)
    for own in order:
        x, height = place_in(table, own), table[own, VALUE]
        if table[own, IS_INNER] and height > floor:
            count = _gather(obstacle, table, x, rows)[0]
            for k in range(count):
                costs[k] = _by_way_of(table, heights, rows[k], x, 1 - _SLACK)
            eye = x, table[own, LEVEL], table[own, STEEPNESS], MARGIN
            nexts[own], cost = _best_in_sight(obstacle, registers, table, eye, rows[:count], costs)
            height = max(height, cost) if cost < np.inf else height
        heights[own] = height
    return heights, nexts


@helper
def _choose(
    sights: Sights, registers: Array, x: Vector, rows: Array, costs: Array
) -> tuple[float, Vector, Metric]:
    """The value, the move to head along, and the metric at x."""
    obstacle, table, heights, nexts = sights
    count, nearest = _gather(obstacle, table, x, rows)
    if count == 0:
        return np.inf, (0.0, 0.0, 0.0), (1.0, 1.0, 1.0, 0.0, 0.0)
    phi, metric = level_at(obstacle, registers, x), metric_in(table, nearest)
    for k in range(count):
        costs[k] = _by_way_of(table, heights, rows[k], x, 1.0)
    eye = x, phi, table[nearest, STEEPNESS], 0.0
    row = _best_in_sight(obstacle, registers, table, eye, rows[:count], costs)[0]
    to_nearest = minus(place_in(table, nearest), x)
    if row < 0:
        return np.inf, to_nearest, metric
    move = minus(place_in(table, row), x)
    value = table[row, VALUE] + (cost_of(metric, move) + cost_of(metric_in(table, row), move)) / 2
    while dot(move, move) < _CLOSE**2 and nexts[row] >= 0:
        if not _sees(obstacle, registers, table, eye, nexts[row]):
            break
        row = nexts[row]
        move = minus(place_in(table, row), x)
    may_overshoot = dot(move, move) < _STEP**2 and nexts[row] >= 0
    if may_overshoot or phi < _TOO_NEAR * min(obstacle.size) * table[nearest, STEEPNESS]:
        move = _turned_away(obstacle, registers, eye, move)
    return table[nearest, VALUE] if dot(to_nearest, to_nearest) < _AT**2 else value, move, metric


@kernel
def read_waypoints(
    x: Array,
    geometry: Array,
    frame: Array,
    kinds: Array,
    level: Array,
    floor: float,
    sights: Sights,
) -> tuple[Array, Array]:
    """Which rows of x they rule; and for each the value, then the gradient in cells."""
    d, registers = x.shape[1], new_registers(sights.obstacle.program, 2 * ROW)
    cell, shares, place = np.empty(d, np.int64), np.empty(d), np.zeros(3)
    rows, costs = np.empty(MOST_SEEN, np.int64), np.empty(MOST_SEEN)
    ruled, found, count = np.empty(len(x), np.int64), np.zeros((len(x), 4)), 0
    for n in range(len(x)):
        is_within, is_ruled, to_target = locate(x[n], geometry, frame, cell, shares), False, 0.0
        for corner in range(1 << d):
            node, weight = corner_of(geometry, cell, shares, corner)
            is_ruled |= weight > 0 and kinds[node] == BY_WAYPOINTS
            to_target += weight * level[node] if len(level) else 1.0
        if is_ruled:
            for axis in range(d):
                place[axis] = cell[axis] + geometry[ORIGIN, axis] + shares[axis]
            here, out = (place[0], place[1], place[2]), found[count]
            value, move, metric = _choose(sights, registers, here, rows, costs)
            out[0] = (
                np.nan if not is_within else floor if to_target <= 0 and value < np.inf else value
            )
            if dot(move, move) > 0:
                out[1], out[2], out[3] = moved((0.0, 0.0, 0.0), cost_gradient(metric, move), -1.0)
            ruled[count], count = n, count + 1
    return ruled[:count], found[:count]
