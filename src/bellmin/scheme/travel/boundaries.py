"""Where a region's boundary lies between the nodes, from its own function φ.

A node's *room* is φ over φ's steepness nearby: about its distance from the region. Its *foot* is
the cheapest point to reach on a level just outside the boundary, or on the boundary itself.
Newton's method leads onto that level; the point is then moved towards the foot on its tangent
plane, while that pays. So all nodes that face a corner have the corner as their foot.
"""

import numpy as np

from bellmin._jit import helper, inline, kernel
from bellmin.model.arrays import Array
from bellmin.model.tapes.program import new_registers, run
from bellmin.scheme.travel.medium import (
    Counts,
    Metric,
    Vector,
    best_move,
    cost_of,
    dot,
    indices_of,
    length,
    minus,
    moved,
    nearest_indices,
    node_at,
    place_of,
)
from bellmin.scheme.travel.sight import ROW, STEEPER, Region, level_at, put

CLEARANCE = 0.01  # of a cell's shortest side: how far paths keep from an obstacle
FOOTED = 1.25  # nodes with less room, on either side, give the rim its points
PLACED, UNPLACED, TOO_NARROW, JUMPS = range(4)  # what became of a node's foot
_NUDGE, _SETTLED = 1e-6, 1e-5  # cells: for a derivative; and near enough to a level
_NEWTON_STEPS, _TRIES = 12, 8
_LOOKED_AT = 3.0  # nodes with less room have their slope measured
_NARROW, _JUMP = 0.5, 0.05  # cells across a gap; a share of the change along an edge


@helper
def _probe(region: Region, registers: Array, x: Vector) -> tuple[float, Vector, float]:
    """φ, its gradient, and its steepness. The differences are taken towards the grid's middle."""
    counts, size = region.counts, region.size
    a = _NUDGE if 2 * x[0] < counts[0] else -_NUDGE
    b = _NUDGE if 2 * x[1] < counts[1] else -_NUDGE
    c = _NUDGE if 2 * x[2] < counts[2] else -_NUDGE
    put(region, registers, 0, x)
    put(region, registers, 1, (x[0] + a, x[1], x[2]))
    put(region, registers, 2, (x[0], x[1] + b, x[2]))
    put(region, registers, 3, (x[0], x[1], x[2] + c))
    run(region.program, registers, 4)
    phi = registers[region.program.outputs[0]]
    gradient = (phi[1] - phi[0]) / a, (phi[2] - phi[0]) / b, (phi[3] - phi[0]) / c
    return phi[0], gradient, length(gradient, (1 / size[0], 1 / size[1], 1 / size[2]))


@kernel
def find_steepness(region: Region, levels: Array, samples: Array) -> Array:
    """At each node, from its neighbours and, near the region, from its own slope.

    Nodes may fall in step with a pattern, so the usual slope at the `samples` is allowed for too.
    """
    registers, counts, size = new_registers(region.program, 4), region.counts, region.size
    slopes, found = np.empty(len(samples)), np.empty(len(levels), np.float32)
    for k in range(len(samples)):
        slopes[k] = _probe(region, registers, (samples[k, 0], samples[k, 1], samples[k, 2]))[2]
    usual, strides = 0.0, (counts[1] * counts[2], counts[2], 1)
    for slope in slopes:  # a mean that a few steep places do not sway
        usual += slope**0.25 / len(slopes) if slope < np.inf else 0.0
    usual = usual**4
    for node in range(len(levels)):
        index, square = indices_of(counts, node), 0.0
        for axis in range(3):
            behind = levels[node - strides[axis] * (index[axis] > 0)]
            ahead = levels[node + strides[axis] * (index[axis] + 1 < counts[axis])]
            square += (max(abs(ahead - levels[node]), abs(behind - levels[node])) / size[axis]) ** 2
        steepness = np.sqrt(square)
        if abs(levels[node]) <= _LOOKED_AT * max(steepness, usual):
            own = _probe(region, registers, place_of(counts, node))[2]
            steepness = own if steepness < own < 1e3 * max(steepness, usual) else steepness
        found[node] = max(steepness, 1e-6 * abs(levels[node]), 1e-30)
    return found


@inline
def _kept(x: float, count: int) -> float:
    return min(max(x, 0.0), count - 1.0)


@inline
def _within(x: Vector, counts: Counts) -> Vector:
    return _kept(x[0], counts[0]), _kept(x[1], counts[1]), _kept(x[2], counts[2])


@inline
def _along_edges(x: Vector, v: Vector, counts: Counts) -> Vector:
    """The move without its parts that would leave the grid at once."""
    to = _within(moved(x, v, 1e-9 / np.sqrt(dot(v, v))), counts)
    return v[0] * (to[0] != x[0]), v[1] * (to[1] != x[1]), v[2] * (to[2] != x[2])


@helper
def _onto_level(
    region: Region, registers: Array, x: Vector, metric: Metric, clearance: float
) -> tuple[Vector, Vector, int]:
    """The point, the gradient there, and PLACED or why not."""
    outcome, gradient = UNPLACED, x
    for step in range(_NEWTON_STEPS):
        phi, gradient, steepness = _probe(region, registers, x)
        if not 0 < steepness < np.inf:
            break
        excess = phi - clearance * steepness
        if abs(excess) <= (clearance / 4 + _SETTLED) * steepness:
            return x, gradient, PLACED
        if step and phi - _SETTLED * steepness > 0 and excess < 0:
            outcome = TOO_NARROW
        move = moved((0.0, 0.0, 0.0), best_move(metric, gradient), np.sign(excess))
        move = _along_edges(x, move, region.counts)
        share = -excess / dot(gradient, move)
        if not 0 < share < np.inf:
            break
        x = _within(moved(x, move, share), region.counts)
    return x, gradient, outcome


@helper
def foot_of(
    region: Region, registers: Array, x: Vector, metric: Metric, clearance: float
) -> tuple[Vector, Vector, int]:
    """The foot, the gradient there, and PLACED or why not."""
    foot, gradient, outcome = _onto_level(region, registers, x, metric, clearance)
    share = 1.0
    for _ in range(_TRIES if outcome == PLACED else 0):
        move, offset = best_move(metric, gradient), minus(foot, x)
        aim = moved(x, move, dot(gradient, offset) / dot(gradient, move))
        shift = minus(_within(aim, region.counts), foot)
        if share * length(shift, region.size) < 0.01 + 2 * clearance:
            break
        trial = _onto_level(region, registers, moved(foot, shift, share), metric, clearance)
        if trial[2] == PLACED and cost_of(metric, minus(trial[0], x)) < cost_of(metric, offset):
            foot, gradient = trial[0], trial[1]
        else:
            share /= 3
    return foot, gradient, outcome


@helper
def _jumps(region: Region, registers: Array, levels: Array, node: int) -> bool:
    """Whether φ leaps from a free node's side to a neighbour's that is inside."""
    counts, x = region.counts, place_of(region.counts, node)
    for side in range(6):
        by = 1.0 - side % 2 * 2
        v = by * (side // 2 == 0), by * (side // 2 == 1), by * (side // 2 == 2)
        other = levels[node_at(counts, *nearest_indices(_within(moved(x, v, 1.0), counts)))]
        outer, inner, phi = 0.0, 1.0, levels[node]
        for _ in range(20 if other <= 0 else 0):
            middle = (outer + inner) / 2
            here = level_at(region, registers, moved(x, v, middle))
            outer, inner, phi = (middle, inner, here) if here > 0 else (outer, middle, phi)
        if other <= 0 and phi > _JUMP * (levels[node] - other):
            return True
    return False


@kernel
def find_rim(region: Region, levels: Array, steepness: Array, nodes: Array) -> Array:
    """For each node: its foot, φ and its steepness there, the outcome, and if it is in a gap."""
    registers, size = new_registers(region.program, 2 * ROW), region.size
    metric, found = (size[0], size[1], size[2], 0.0, 0.0), np.zeros((len(nodes), 7))
    clearance = CLEARANCE * min(size)
    for k in range(len(nodes)):
        x, row = place_of(region.counts, nodes[k]), found[k]
        foot, gradient, outcome = foot_of(region, registers, x, metric, clearance)
        if outcome != PLACED and levels[nodes[k]] > 0:
            outcome = JUMPS if _jumps(region, registers, levels, nodes[k]) else outcome
        elif outcome == PLACED:
            outward = best_move(metric, gradient)
            own = -dot(gradient, outward)
            across = _within(moved(foot, outward, -_NARROW * min(size)), region.counts)
            row[3], row[4] = level_at(region, registers, foot), max(own, steepness[nodes[k]])
            room = level_at(region, registers, across) / (STEEPER * own)
            row[6] = room < 0.1 * length(minus(across, foot), size)
        row[0], row[1], row[2], row[5] = foot[0], foot[1], foot[2], outcome
    return found
