"""Where a region's boundary lies between the nodes, from its own function φ.

A node's *room* is φ over φ's steepness nearby: about its distance from the region. Newton's method
leads from a node onto the boundary, or onto a level just outside it. Its *foot* is the point of the
boundary that is cheapest to reach: from Newton's point it moves towards the foot on its tangent
plane, while that pays.
"""

import numpy as np

from bellmin._jit import helper, inline, kernel, subkernel
from bellmin.compiler.program import new_registers, run
from bellmin.methods.fast_marching.medium import (
    LEVEL,
    POINT_SIZE,
    STEEPNESS,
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
    place_in,
    place_of,
    within,
)
from bellmin.methods.fast_marching.sight import Region, level_at, put
from bellmin.model.arrays import Array

CLEARANCE = 0.01  # Paths keep this share of a cell's shortest side from an obstacle.
# With three states they keep so many times that, since a line further from a wall is quicker to
# check.
_IN_SPACE = 4
# Each node within so many cells of the boundary, on either side, gives the rim a point.
FOOTED = 1.25
PLACED, UNPLACED, TOO_NARROW, JUMPS = range(4)  # what became of a node's point
# Columns of `find_rim`: those of a point, with a normal in place of the metric, and then one more.
NORMAL, OUTCOME, IN_GAP, IS_FLAT = 3, 6, 7, POINT_SIZE
_NUDGE = 1e-6  # A derivative is taken over so many cells.
_SETTLED = 1e-5  # Within so many cells of a level, a point is on it.
# A level is sought in so many steps, and a foot in so many moves along it.
_NEWTON_STEPS, _TRIES = 12, 10
_FOOT_WITHIN = 2e-3  # A foot is found when the next move is below so many cells.
_THIRDS = 24  # A search for a peak drops a third of its bracket so often, which leaves 6e-5 of it.
_LOOKED_AT = 3.0  # Within so many cells of the region, a node's own slope is measured too.
_NARROW = 0.7  # Two faces that are less than so many cells apart form a gap.
# φ jumps if, at the boundary, it still has this share of its change along a cell's edge.
_JUMP = 0.05
# Another face is sought so many cells along the normal, and along each axis.
_ALONG_NORMAL, _ASIDE = (-0.3, -0.9, 0.6), 0.1
_FLAT_FOR = 0.06  # A boundary is flat if it stays on its tangent for so many cells.
_BENT = 0.2  # Another face is near if φ departs from its tangent plane by this share of its slope.
# Two normals are of one face above the first cosine, and opposed below the second.
_ALIKE, _OPPOSED = 0.8, -0.99


@inline
def normal_in(points: Array, row: int) -> Vector:
    return points[row, NORMAL], points[row, NORMAL + 1], points[row, NORMAL + 2]


@inline
def along_axis(side: int, cells: float) -> Vector:
    by = cells * (1 - side % 2 * 2)
    return by * (side // 2 == 0), by * (side // 2 == 1), by * (side // 2 == 2)


@helper
def probe(region: Region, registers: Array, x: Vector) -> tuple[float, Vector, float]:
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


@subkernel
def _with_neighbours(counts: Counts, levels: Array, steepness: Array, usual: float) -> Array:
    """On a ridge of φ, as between two walls, a node's own slopes say too little of its cells'."""
    found, strides = steepness.copy(), (counts[1] * counts[2], counts[2], 1)
    for node in range(len(levels)):
        if abs(levels[node]) <= _LOOKED_AT * max(steepness[node], usual):
            index = indices_of(counts, node)
            for axis in range(3):
                behind = steepness[node - strides[axis] * (index[axis] > 0)]
                ahead = steepness[node + strides[axis] * (index[axis] + 1 < counts[axis])]
                found[node] = max(found[node], min(max(behind, ahead), usual))
    return found


@kernel
def find_steepness(region: Region, levels: Array, samples: Array) -> Array:
    """φ's steepness at each node: from its neighbours, and near the region from itself.

    Nodes may fall in step with a pattern, so the usual slope at the `samples` is allowed for too.
    """
    registers, counts, size = new_registers(region.program, 4), region.counts, region.size
    slopes, found = np.empty(len(samples)), np.empty(len(levels), np.float32)
    for k in range(len(samples)):
        slopes[k] = probe(region, registers, (samples[k, 0], samples[k, 1], samples[k, 2]))[2]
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
            own = probe(region, registers, place_of(counts, node))[2]
            steepness = own if steepness < own < 1e3 * max(steepness, usual) else steepness
        found[node] = max(steepness, 1e-6 * abs(levels[node]), 1e-30)
    return _with_neighbours(counts, levels, found, usual)


@inline
def _along_edges(x: Vector, v: Vector, counts: Counts) -> Vector:
    """The move without its parts that would leave the grid at once."""
    to = within(moved(x, v, 1e-9 / np.sqrt(dot(v, v))), counts)
    return v[0] * (to[0] != x[0]), v[1] * (to[1] != x[1]), v[2] * (to[2] != x[2])


@inline
def _face(a: Vector, b: Vector) -> bool:
    """Whether two gradients are opposed, as across a gap and not in a wedge."""
    return dot(a, b) < _OPPOSED * np.sqrt(dot(a, a) * dot(b, b))


@inline
def _peak(region: Region, registers: Array, a: Vector, b: Vector) -> float:
    """The greatest φ between two points: above 0 in a gap, and 0 where two parts touch."""
    for _ in range(_THIRDS):
        first, second = moved(a, minus(b, a), 1 / 3), moved(b, minus(a, b), 1 / 3)
        is_rising = level_at(region, registers, first) < level_at(region, registers, second)
        a, b = (first, b) if is_rising else (a, second)
    return level_at(region, registers, a)


@helper
def _onto_level(
    region: Region, registers: Array, x: Vector, metric: Metric, clearance: float
) -> tuple[Vector, Vector, int]:
    """The point, the gradient there, and PLACED or why not."""
    outcome, gradient, before, last = UNPLACED, x, (0.0, 0.0, 0.0), x
    for _ in range(_NEWTON_STEPS):
        phi, gradient, steepness = probe(region, registers, x)
        if not 0 < steepness < np.inf:
            break
        excess = phi - clearance * steepness
        if abs(excess) <= (clearance / 4 + _SETTLED) * steepness:
            return x, gradient, PLACED
        if _face(before, gradient) and dot(before, minus(x, last)) > 0 and outcome == UNPLACED:
            is_gap = _peak(region, registers, last, x) > _SETTLED * steepness
            outcome = TOO_NARROW if is_gap else outcome
        before, last = gradient, x
        move = moved((0.0, 0.0, 0.0), best_move(metric, gradient), np.sign(excess))
        move = _along_edges(x, move, region.counts)
        share = -excess / dot(gradient, move)
        if not 0 < share < np.inf:
            break
        x = within(moved(x, move, share), region.counts)
    return x, gradient, outcome


@helper
def foot_of(region: Region, registers: Array, x: Vector, metric: Metric) -> tuple[Vector, bool]:
    """The boundary's point that is cheapest to reach from x, and whether it was found."""
    foot, gradient, outcome = _onto_level(region, registers, x, metric, 0.0)
    share, before = 1.0, (0.0, 0.0, 0.0)
    for _ in range(_TRIES if outcome == PLACED else 0):
        move, offset = best_move(metric, gradient), minus(foot, x)
        aim = moved(x, move, dot(gradient, offset) / dot(gradient, move))
        shift = minus(within(aim, region.counts), foot)
        if dot(before, shift) < 0:  # a curved boundary makes it overshoot
            share *= dot(before, before) / dot(before, minus(before, shift))
        before = shift
        if share * length(shift, region.size) < _FOOT_WITHIN:
            break
        trial = _onto_level(region, registers, moved(foot, shift, share), metric, 0.0)
        if trial[2] == PLACED and cost_of(metric, minus(trial[0], x)) < cost_of(metric, offset):
            foot, gradient = trial[0], trial[1]
        else:
            share /= 3
    return foot, outcome == PLACED


@helper
def _jumps(region: Region, registers: Array, levels: Array, node: int) -> bool:
    """Whether φ leaps from a free node's side to a neighbour's that is inside."""
    counts, x = region.counts, place_of(region.counts, node)
    for side in range(6):
        v = along_axis(side, 1.0)
        other = levels[node_at(counts, *nearest_indices(within(moved(x, v, 1.0), counts)))]
        outer, inner, phi = 0.0, 1.0, levels[node]
        for _ in range(20 if other <= 0 else 0):
            middle = (outer + inner) / 2
            here = level_at(region, registers, moved(x, v, middle))
            outer, inner, phi = (middle, inner, here) if here > 0 else (outer, middle, phi)
        if other <= 0 and phi > _JUMP * (levels[node] - other):
            return True
    return False


@helper
def _place(region: Region, registers: Array, x: Vector, steepness: Array, row: Array) -> Vector:
    """Fill in a row of `find_rim`, from x. Returns the gradient at its point."""
    size = region.size
    metric = size[0], size[1], size[2], 0.0, 0.0
    clearance = CLEARANCE * min(size) * (_IN_SPACE if region.counts[2] > 1 else 1)
    x, gradient, outcome = _onto_level(region, registers, x, metric, clearance)
    row[0], row[1], row[2], row[OUTCOME] = x[0], x[1], x[2], outcome
    if outcome == PLACED:
        slope, tangents = np.sqrt(dot(gradient, gradient)), 2 * region.program.inputs
        normal = moved((0.0, 0.0, 0.0), gradient, 1 / slope)
        for k in range(tangents):
            v = along_axis(k, _FLAT_FOR)
            put(region, registers, k, moved(moved(x, v, 1.0), normal, -dot(v, normal)))
        put(region, registers, tangents, x)
        run(region.program, registers, tangents + 1)
        phi = registers[region.program.outputs[0]]
        row[LEVEL], row[IN_GAP], row[IS_FLAT] = phi[tangents], False, True
        nearby = steepness[node_at(region.counts, *nearest_indices(x))]
        row[STEEPNESS] = max(-dot(gradient, best_move(metric, gradient)), nearby)
        row[NORMAL], row[NORMAL + 1], row[NORMAL + 2] = normal
        for k in range(tangents):
            row[IS_FLAT] *= phi[k] - phi[tangents] < slope * CLEARANCE / 5
    return gradient


@inline
def _aside(x: Vector, normal: Vector, k: int, counts: Counts) -> Vector:
    """Places from which to look for another face: along the normal, and then along each axis."""
    if k < len(_ALONG_NORMAL):
        return within(moved(x, normal, _ALONG_NORMAL[k]), counts)
    return within(moved(x, along_axis(k - len(_ALONG_NORMAL), _ASIDE), 1.0), counts)


@kernel
def find_rim(region: Region, levels: Array, steepness: Array, nodes: Array) -> Array:
    """Points on the level that paths keep to: one from each node, and more where φ curves.

    Those find the far side of a thin wall, its tip, and the other side of a gap.
    """
    looks = len(_ALONG_NORMAL) + 2 * region.program.inputs
    registers, around = new_registers(region.program, 7), new_registers(region.program, looks)
    found, count = np.empty(((looks + 1) * len(nodes), IS_FLAT + 1)), 0
    for node in nodes:
        first = count
        gradient = _place(region, registers, place_of(region.counts, node), steepness, found[first])
        count += 1
        if found[first, OUTCOME] != PLACED:
            if levels[node] > 0 and _jumps(region, registers, levels, node):
                found[first, OUTCOME] = JUMPS
            continue
        x, normal = place_in(found, first), normal_in(found, first)
        for k in range(looks):
            put(region, around, k, _aside(x, normal, k, region.counts))
        run(region.program, around, looks)
        for k in range(looks):
            start = _aside(x, normal, k, region.counts)
            v = minus(start, x)
            curvature = (
                around[region.program.outputs[0], k] - found[first, LEVEL] - dot(gradient, v)
            )
            if curvature**2 > _BENT**2 * dot(gradient, gradient) * dot(v, v):
                _place(region, registers, start, steepness, found[count])
                is_new, v = found[count, OUTCOME] == PLACED, minus(place_in(found, count), x)
                for other in range(first, count if found[count, IS_FLAT] else first):
                    is_new &= dot(normal_in(found, other), normal_in(found, count)) < _ALIKE
                if is_new and dot(v, normal) > 0 and _face(normal, normal_in(found, count)):
                    found[first, IN_GAP] = found[count, IN_GAP] = dot(v, v) < _NARROW**2
                count += is_new and dot(v, v) < 4
    return found[:count]
