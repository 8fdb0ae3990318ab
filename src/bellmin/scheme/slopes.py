"""The one-sided slopes of the value along an axis of spacing k.

Order 1 has a = (V[+1] - V[0]) / k ahead, and likewise behind. Order 2 adds delta = -L / (2 k),
with L from `grid.limiter`. Held fixed, an added delta would be a cost of either sign on each jump
of the chain. So it is taken from a *reference* array R and split in two:

    slope = (1 + g) a(V) + share * (delta(R) - g a(R)).

With V = R and the share 1 this is a + delta. The factor 1 + g stays between 1/2 and 2, so it only
changes how fast the chain jumps. g = delta / a where that fits, and beyond it falls back to 0,
which keeps it continuous where a changes sign. `scheme.correction` makes the added rest safe.

A side is closed where there is no neighbour, or its value is infinite. Its slope is then given,
usually so steep that the control goes that way only if it must. Its `gap`, the rate of jumping at
unit speed, is 0, so what flow there is changes nothing.
"""

import numpy as np

from bellmin._jit import helper, inline, loop
from bellmin.grid.grid import COUNT, EDGE, MARKOV, STRIDE, WRAPS, index_along, step_along
from bellmin.grid.limiter import limited
from bellmin.model.arrays import Array
from bellmin.scheme.weno import DOUBLE, sharp_rises

# The range of g. Below -1/2, each pass would magnify the last one's error by |g| / (1 + g) > 1.
_SLOWEST, _FASTEST = -0.5, 1.0
# The nearest that a target's boundary is placed to a node, in cells, which bounds the rates.
_NEAREST = 1e-6
INTERIOR = 8  # the `reach` of a node with two neighbours on each side

# (weight, own, flat): 1/2 at order 2 and 0 at order 1; 1, or 0 to leave out the term in V; and
# the squared rise per cell below which g fades to 0.
Blend = tuple[float, float, float]


@inline
def reach_at(geometry: Array, axis: int, index: int) -> int:
    """3 * (nodes behind, up to 2) + (nodes ahead, up to 2)."""
    if geometry[WRAPS, axis]:
        return INTERIOR
    if geometry[EDGE, axis] == MARKOV:
        return 0
    return 3 * min(index, 2) + min(geometry[COUNT, axis] - 1 - index, 2)


@inline
def bends(
    far_behind: float, behind: float, here: float, ahead: float, far_ahead: float, reach: int
) -> tuple[float, float]:
    """L for each side."""
    centre = (ahead - here) + (behind - here)
    onward = (far_ahead - ahead) + (here - ahead)
    backward = (far_behind - behind) + (here - behind)
    # At an edge, a second difference that is missing is replaced by the nearest there is.
    centre = onward if reach < 3 else backward if reach % 3 == 0 else centre
    onward = onward if reach % 3 == 2 else backward if reach >= 6 else centre
    backward = backward if reach >= 6 else onward
    tilt = abs(ahead - behind)
    return limited(centre, onward, tilt), limited(centre, backward, tilt)


@inline
def _side(
    rise: float, old: float, delta: float, share: float, blend: Blend, inverse: float, closed: float
) -> tuple[float, float]:
    """Slope and gap, from the rises of V and of R. `inverse` is 0 if there is no neighbour."""
    product = old * delta
    needed = delta * (1 / _FASTEST if product > 0 else 1 / _SLOWEST)
    g = product / max(max(old * old, needed * needed), blend[2])
    slope = blend[1] * (1 + g) * rise + share * (delta - g * old)
    is_open = (inverse > 0) & (abs(rise) < np.inf)
    return (slope * inverse if is_open else closed), ((1 + g) * inverse if is_open else 0.0)


@helper
def _alike(
    values: Array,
    reference: Array,
    shares: Array,
    geometry: Array,
    axis: int,
    index: int,
    node: int,
    start: int,
    length: int,
    every: int,
    blend: Blend,
    inverse: float,
    closed: float,
    slopes: Array,
    gaps: Array,
) -> None:
    """Nodes, `every` apart, whose neighbours lie at the same offsets as the first one's."""
    # Unsigned, so that no index is checked for a minus sign and the loop vectorises.
    here, at, side = np.uint64(node), np.uint64(node - start), np.uint64(2 * axis)
    far_behind = np.uint64(node + step_along(geometry, axis, index, -2))
    behind = np.uint64(node + step_along(geometry, axis, index, -1))
    ahead = np.uint64(node + step_along(geometry, axis, index, 1))
    far_ahead = np.uint64(node + step_along(geometry, axis, index, 2))
    reach, other = reach_at(geometry, axis, index), side + np.uint64(1)
    to_ahead, to_behind = inverse if reach % 3 else 0.0, inverse if reach >= 3 else 0.0
    # Towards an edge, L has no second difference beyond to limit it. Unless a factor holds it in
    # check, it may then only double the slope: or a value could sink below the edge's, and stay.
    free_a, free_b = (blend[2] < np.inf) | (reach % 3 != 1), (blend[2] < np.inf) | (reach // 3 != 1)
    for k in range(np.uint64(length)):
        n = k * np.uint64(every)
        old, old_a, old_b = reference[here + n], reference[ahead + n], reference[behind + n]
        forward, backward = bends(
            reference[far_behind + n], old_b, old, old_a, reference[far_ahead + n], reach
        )
        forward = forward if free_a else min(forward, 2 * abs(old_a - old))
        backward = backward if free_b else min(backward, 2 * abs(old_b - old))
        a, b = values[ahead + n] - values[here + n], values[behind + n] - values[here + n]
        share = shares[at + n]
        a, gap_a = _side(a, old_a - old, -blend[0] * forward, share, blend, to_ahead, closed)
        b, gap_b = _side(b, old_b - old, -blend[0] * backward, share, blend, to_behind, closed)
        slopes[side, at + n], slopes[other, at + n] = a, b
        gaps[side, at + n], gaps[other, at + n] = gap_a, gap_b


@helper
def _sharp(
    values: Array, geometry: Array, axis: int, index: int, node: int, length: int, every: int,
    inverse: float, ahead: Array, behind: Array,
) -> None:  # fmt: skip
    """Like `_alike`, with three neighbours on each side. Beside an infinite value they are NaN."""
    v0 = np.uint64(node + step_along(geometry, axis, index, -3))
    v1 = np.uint64(node + step_along(geometry, axis, index, -2))
    v2, v3 = np.uint64(node + step_along(geometry, axis, index, -1)), np.uint64(node)
    v4 = np.uint64(node + step_along(geometry, axis, index, 1))
    v5 = np.uint64(node + step_along(geometry, axis, index, 2))
    v6 = np.uint64(node + step_along(geometry, axis, index, 3))
    for k in range(np.uint64(length)):
        n = k * np.uint64(every)
        a, b = sharp_rises(
            values[v0 + n], values[v1 + n], values[v2 + n], values[v3 + n],
            values[v4 + n], values[v5 + n], values[v6 + n], DOUBLE,
        )  # fmt: skip
        ahead[n], behind[n] = inverse * a, inverse * b


@helper
def _any_undefined(ahead: Array, behind: Array, count: int) -> bool:
    found = False
    for n in range(count):
        found |= not abs(ahead[n] + behind[n]) < np.inf
    return found


@loop
def fill_slopes(
    values: Array,
    reference: Array,
    shares: Array,
    blend: Blend,
    geometry: Array,
    inverses: Array,
    closed: Array,
    start: int,
    stop: int,
    slopes: Array,
    gaps: Array,
    sharp: bool | None,
) -> None:
    """The slopes and gaps of a range of nodes. `inverses` holds 1 / k for each axis.

    `shares`, like the results, starts at the range's first node.
    """
    reach = 2 if sharp is None else 3
    for axis in range(len(inverses)):
        count, stride = geometry[COUNT, axis], geometry[STRIDE, axis]
        is_last, inverse = axis == len(inverses) - 1, inverses[axis]
        ahead, behind = slopes[2 * axis], slopes[2 * axis + 1]
        for task in range(1 + min(2 * reach, count) * is_last):
            node, end, index, every = start, stop, reach, 1
            if task:  # the ends of the lines, which the first task ran straight across
                index = task - 1 if task <= reach else count + reach - task
                node, every = start + (index - start) % count, count
            elif is_last:
                node, end = max(start, reach), min(stop, len(values) - reach) * (count > 2 * reach)
            while node < end:
                length = (end - node - 1) // every + 1
                if not is_last:
                    index = index_along(geometry, axis, node)
                    planes = count - reach - index if reach <= index < count - reach else 1
                    length = min(planes * stride - node % stride, length)
                if sharp is not None and (geometry[WRAPS, axis] or reach <= index < count - reach):
                    at = node - start
                    _sharp(
                        values,
                        geometry,
                        axis,
                        index,
                        node,
                        length,
                        every,
                        inverse,
                        ahead[at:],
                        behind[at:],
                    )
                    for side in range(2 * axis, 2 * axis + 2):
                        for k in range(np.uint64(length)):
                            gaps[side, np.uint64(at) + k * np.uint64(every)] = inverse
                else:
                    _alike(
                        values, reference, shares, geometry, axis, index, node, start, length,
                        every, blend, inverse, closed[axis], slopes, gaps,
                    )  # fmt: skip
                node += length * every
        if sharp is not None and _any_undefined(ahead, behind, stop - start):
            for node in range(start, stop):
                if values[node] == np.inf:
                    ahead[node - start] = behind[node - start] = closed[axis]
                    gaps[2 * axis, node - start] = gaps[2 * axis + 1, node - start] = 0.0
                elif not abs(ahead[node - start] + behind[node - start]) < np.inf:
                    index = index_along(geometry, axis, node)
                    _alike(
                        values, reference, shares, geometry, axis, index, node, start,
                        1, 1, blend, inverse, closed[axis], slopes, gaps,
                    )  # fmt: skip


@loop
def stretch_slopes(
    closeness: Array, geometry: Array, start: int, stop: int, slopes: Array, gaps: Array
) -> None:
    """Turn the slopes and gaps of the narrowest cell into each node's own."""
    for side in range(len(slopes)):
        count, stride = geometry[COUNT, side // 2], geometry[STRIDE, side // 2]
        index, left = index_along(geometry, side // 2, start), stride - start % stride
        for n in range(stop - start):
            factor = closeness[side, index] if gaps[side, n] > 0 else 1.0
            slopes[side, n] *= factor
            gaps[side, n] *= factor
            left -= 1
            if left == 0:
                index, left = index + 1 if index + 1 < count else 0, stride


@inline
def stencil_at(
    values: Array, geometry: Array, axis: int, index: int, node: int
) -> tuple[float, float, float, float, float]:
    return (
        values[node + step_along(geometry, axis, index, -2)],
        values[node + step_along(geometry, axis, index, -1)],
        values[node],
        values[node + step_along(geometry, axis, index, 1)],
        values[node + step_along(geometry, axis, index, 2)],
    )


@helper
def _crossing(behind: float, here: float, ahead: float, far_ahead: float) -> float:
    """Where a level function, positive here and not ahead, is 0, as a share of the cell."""
    centre, onward = behind - 2 * here + ahead, here - 2 * ahead + far_ahead
    bend = 0.5 * (limited(centre, onward) + limited(onward, centre))
    share = here / (here - ahead)
    for _ in range(3):
        share = min(max((here - 0.5 * share * (1 - share) * bend) / (here - ahead), _NEAREST), 1.0)
    return share


@helper
def node_rises(
    values: Array, level: Array | None, terminal: Array, geometry: Array, axis: int, node: int
) -> tuple[float, float, float, float, float, float]:
    """One node's rises per cell, its two L, and its two gaps per cell; all 0 on a closed side.

    `level` is a target's function, if there is one. Where it changes sign the neighbour is
    replaced by the point on the boundary, with the terminal cost as its value.
    """
    index = index_along(geometry, axis, node)
    reach = reach_at(geometry, axis, index)
    far_behind, behind, here, ahead, far_ahead = stencil_at(values, geometry, axis, index, node)
    near_a = near_b = 1.0
    cut = False
    if level is not None:
        sides = stencil_at(level, geometry, axis, index, node)
        paid = stencil_at(terminal, geometry, axis, index, node) if len(terminal) else (0.0,) * 5
        if sides[3] <= 0 < sides[2] and ahead < np.inf:
            near_a, cut = _crossing(sides[1], sides[2], sides[3], sides[4]), True
            ahead = paid[2] + near_a * (paid[3] - paid[2])
        if sides[1] <= 0 < sides[2] and behind < np.inf:
            near_b, cut = _crossing(sides[3], sides[2], sides[1], sides[0]), True
            behind = paid[2] + near_b * (paid[1] - paid[2])
        if reach % 3 == 2 and reach >= 3 and min(sides[3], sides[4]) <= 0:
            reach -= 1  # values inside the target do not continue those outside
        if reach >= 6 and reach % 3 > 0 and min(sides[0], sides[1]) <= 0:
            reach -= 3
    a, b = (ahead - here) / near_a, (behind - here) / near_b
    forward, backward = bends(far_behind, behind, here, ahead, far_ahead, reach)
    if level is not None and cut:
        onward, rearward = far_ahead - 2 * ahead + here, far_behind - 2 * behind + here
        outer = onward if reach == 5 else rearward if reach == 7 else 0.0
        bend = limited(2 * (a + b) / (near_a + near_b), outer)
        forward, backward = near_a * bend, near_b * bend
    gap_a, gap_b = 1 / near_a, 1 / near_b
    if not (reach % 3 > 0 and abs(a) < np.inf):
        a = forward = gap_a = 0.0
    if not (reach >= 3 and abs(b) < np.inf):
        b = backward = gap_b = 0.0
    return a, b, forward, backward, gap_a, gap_b


@loop
def mend_near_target(
    values: Array,
    reference: Array,
    shares: Array,
    blend: Blend,
    geometry: Array,
    inverses: Array,
    closed: Array,
    start: int,
    pairs: Array,
    level: Array,
    terminal: Array,
    slopes: Array,
    gaps: Array,
) -> None:
    """Redo the slopes whose stencil meets the target. `pairs` holds d * node + axis."""
    for pair in pairs:
        node, axis = divmod(pair, len(inverses))
        new = node_rises(values, level, terminal, geometry, axis, node)
        old = node_rises(reference, level, terminal, geometry, axis, node)
        for side in range(2):
            inverse = inverses[axis] if new[4 + side] > 0 else 0.0
            delta, share = -blend[0] * old[2 + side], shares[node - start]
            slope, gap = _side(new[side], old[side], delta, share, blend, inverse, closed[axis])
            slopes[2 * axis + side, node - start] = slope
            gaps[2 * axis + side, node - start] = gap * new[4 + side]
