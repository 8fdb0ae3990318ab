"""The one-sided slopes of the value along an axis of spacing k.

    a = (V[+1] - V[0] - L(C, A) / 2) / k,    b = (V[-1] - V[0] - L(C, B) / 2) / k,

where C, A and B are the second differences at the node, ahead of it and behind it. Order 1 has
L = 0. Order 2 has L = (2 C + A) / 3, which makes the slope third-order where V is smooth, limited
to a multiple of the smaller of the two, and to 0 where they differ in sign. So a kink or a jump
on one side never enters. At the bottom of a pit the multiple of C is 1: with more, both slopes
would lead down, and the pit would dig itself deeper.

A side is closed where there is no neighbour, or its value is infinite. Its slope is then the
`barrier`, so steep that the control goes that way only if it must, and its `gap` (the inverse
distance to the neighbour) is 0, so what flow there is changes nothing.
"""

import math

import numpy as np

from bellmin._jit import inline, loop
from bellmin.model.arrays import Array
from bellmin.scheme.grid import COUNT, STRIDE, WRAPS, index_along, step_along

# What a node is. At FIXED the value is given. The odd two are the safeguard's, and have L = 0.
FREE, FIRST, FIXED, FROZEN = range(4)
HEADROOM = 1.5


@inline
def limited(centre: float, onward: float, tilt: float = np.inf) -> float:
    """L, or 0 next to an infinite value. `tilt` is |V[+1] - V[-1]|."""
    blend = (2 * centre + onward) * (1 / 3)
    near = abs(centre) + (HEADROOM - 1) * min(abs(centre), tilt)
    size = min(min(near, HEADROOM * abs(onward)), abs(blend))
    return math.copysign(size, blend) if (centre * onward > 0) & (abs(blend) < np.inf) else 0.0


@inline
def bends(
    far_behind: float, behind: float, here: float, ahead: float, far_ahead: float, room: int
) -> tuple[float, float]:
    """L for each side. `room` is 3 * (nodes behind, up to 2) + (nodes ahead, up to 2)."""
    centre = (ahead - here) + (behind - here)
    onward = (far_ahead - ahead) + (here - ahead)
    backward = (far_behind - behind) + (here - behind)
    # At an edge, a second difference that is missing is replaced by the nearest there is.
    centre = onward if room < 3 else backward if room % 3 == 0 else centre
    onward = onward if room % 3 == 2 else backward if room >= 6 else centre
    backward = backward if room >= 6 else onward
    tilt = abs(ahead - behind)
    return limited(centre, onward, tilt), limited(centre, backward, tilt)


@inline
def room_at(geometry: Array, axis: int, index: int) -> int:
    if geometry[WRAPS, axis]:
        return 8
    return 3 * min(index, 2) + min(geometry[COUNT, axis] - 1 - index, 2)


@inline
def _side(rise: float, is_open: bool, inverse: float, barrier: float) -> tuple[float, float]:
    is_open &= abs(rise) < np.inf
    return (rise * inverse if is_open else barrier), (inverse if is_open else 0.0)


@inline
def _write(
    stencil: tuple[float, float, float, float, float],
    room: int,
    weight: float,
    inverse: float,
    barrier: float,
    out: tuple[Array, Array, Array, Array],
    n: int,
) -> None:
    far_behind, behind, here, ahead, far_ahead = stencil
    forward, backward = bends(far_behind, behind, here, ahead, far_ahead, room)
    forward, backward = (weight * forward, weight * backward) if weight > 0 else (0.0, 0.0)
    out[0][n], out[2][n] = _side(ahead - here - forward, room % 3 > 0, inverse, barrier)
    out[1][n], out[3][n] = _side(behind - here - backward, room >= 3, inverse, barrier)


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


@loop
def _stretch(
    values: Array,
    kinds: Array,
    geometry: Array,
    axis: int,
    index: int,
    node: int,
    length: int,
    weight: float,
    inverse: float,
    barrier: float,
    out: tuple[Array, Array, Array, Array],
) -> None:
    """Consecutive nodes whose neighbours lie at the same offsets as the first one's."""
    far_behind = values[node + step_along(geometry, axis, index, -2) :]
    behind = values[node + step_along(geometry, axis, index, -1) :]
    ahead = values[node + step_along(geometry, axis, index, 1) :]
    far_ahead = values[node + step_along(geometry, axis, index, 2) :]
    here, kind, room = values[node:], kinds[node:], room_at(geometry, axis, index)
    for n in range(length):
        stencil = far_behind[n], behind[n], here[n], ahead[n], far_ahead[n]
        _write(stencil, room, 0.0 if kind[n] & FIRST else weight, inverse, barrier, out, n)


@loop
def fill_slopes(
    values: Array,
    kinds: Array,
    geometry: Array,
    inverses: Array,
    barriers: Array,
    order: int,
    start: int,
    count: int,
    slopes: Array,
    gaps: Array,
) -> None:
    """The slopes and gaps of a range of nodes. `inverses` holds 1 / k for each axis."""
    weight, last, stop = 0.5 * (order - 1), len(inverses) - 1, start + count
    for axis in range(last + 1):
        nodes, stride = geometry[COUNT, axis], geometry[STRIDE, axis]
        scales = weight, inverses[axis], barriers[axis]
        a, b = slopes[2 * axis], slopes[2 * axis + 1]
        gap_a, gap_b = gaps[2 * axis], gaps[2 * axis + 1]
        node, end = start, stop
        if axis == last:  # run straight across the lines' ends, and mend those below
            node, end = max(start, 2), min(stop, len(values) - 2) if nodes > 4 else 0
        while node < end:
            index = 2 if axis == last else index_along(geometry, axis, node)
            planes = nodes - 2 - index if 2 <= index < nodes - 2 else 1
            length = (
                end - node if axis == last else min(planes * stride - node % stride, end - node)
            )
            at = node - start
            out = a[at:], b[at:], gap_a[at:], gap_b[at:]
            _stretch(values, kinds, geometry, axis, index, node, length, *scales, out)
            node += length
    nodes, out = geometry[COUNT, last], (a, b, gap_a, gap_b)
    for k in range(min(4, nodes)):
        index = k if k < 2 else nodes + 1 - k
        room = room_at(geometry, last, index)
        for node in range(start + (index - start) % nodes, stop, nodes):
            own = 0.0 if kinds[node] & FIRST else weight
            stencil = stencil_at(values, geometry, last, index, node)
            _write(stencil, room, own, inverses[last], barriers[last], out, node - start)


@loop
def _crossing(behind: float, here: float, ahead: float, far_ahead: float) -> float:
    """Where a level function, positive here and not ahead, is 0, as a share of the cell."""
    centre, onward = behind - 2 * here + ahead, here - 2 * ahead + far_ahead
    bend = 0.5 * (limited(centre, onward) + limited(onward, centre))
    share = here / (here - ahead)
    for _ in range(3):
        share = min(max((here - 0.5 * share * (1 - share) * bend) / (here - ahead), 1e-6), 1.0)
    return share


@loop
def node_slopes(
    values: Array,
    level: Array,
    terminal: Array,
    geometry: Array,
    axis: int,
    node: int,
    weight: float,
) -> tuple[float, float, float, float]:
    """One node's slopes and gaps, per cell; a closed side has both 0.

    `level` is a target's function, or empty. Where it changes sign the neighbour is replaced by
    the point on the boundary, with the terminal cost as its value.
    """
    index = index_along(geometry, axis, node)
    room = room_at(geometry, axis, index)
    far_behind, behind, here, ahead, far_ahead = stencil_at(values, geometry, axis, index, node)
    near_a = near_b = 1.0
    cut = False
    if len(level):
        sides = stencil_at(level, geometry, axis, index, node)
        paid = stencil_at(terminal, geometry, axis, index, node) if len(terminal) else (0.0,) * 5
        if sides[3] <= 0 < sides[2] and ahead < np.inf:
            near_a, cut = _crossing(sides[1], sides[2], sides[3], sides[4]), True
            ahead = paid[2] + near_a * (paid[3] - paid[2])
        if sides[1] <= 0 < sides[2] and behind < np.inf:
            near_b, cut = _crossing(sides[3], sides[2], sides[1], sides[0]), True
            behind = paid[2] + near_b * (paid[1] - paid[2])
        if room % 3 == 2 and room >= 3 and min(sides[3], sides[4]) <= 0:
            room -= 1  # values inside the target do not continue those outside
        if room >= 6 and room % 3 > 0 and min(sides[0], sides[1]) <= 0:
            room -= 3
    a, b = (ahead - here) / near_a, (behind - here) / near_b
    forward, backward = bends(far_behind, behind, here, ahead, far_ahead, room)
    if cut:
        onward, rearward = far_ahead - 2 * ahead + here, far_behind - 2 * behind + here
        outer = onward if room == 5 else rearward if room == 7 else 0.0
        forward = backward = limited(2 * (a + b) / (near_a + near_b), outer)
    if weight > 0:
        a, b = a - weight * near_a * forward, b - weight * near_b * backward
    open_a, open_b = room % 3 > 0 and abs(a) < np.inf, room >= 3 and abs(b) < np.inf
    gap_a, gap_b = 1 / near_a if open_a else 0.0, 1 / near_b if open_b else 0.0
    return a if open_a else 0.0, b if open_b else 0.0, gap_a, gap_b


@loop
def mend_near_target(
    values: Array,
    kinds: Array,
    level: Array,
    terminal: Array,
    geometry: Array,
    inverses: Array,
    barriers: Array,
    order: int,
    pairs: Array,
    start: int,
    count: int,
    slopes: Array,
    gaps: Array,
) -> None:
    """Redo the slopes whose stencil meets the target. `pairs` holds d * node + axis, sorted."""
    d = len(inverses)
    for k in range(np.searchsorted(pairs, d * start), np.searchsorted(pairs, d * (start + count))):
        node, axis = divmod(pairs[k], d)
        weight = 0.0 if kinds[node] & FIRST else 0.5 * (order - 1)
        found = node_slopes(values, level, terminal, geometry, axis, node, weight)
        for side in range(2):
            slope = found[side] * inverses[axis] if found[2 + side] > 0 else barriers[axis]
            slopes[2 * axis + side, node - start] = slope
            gaps[2 * axis + side, node - start] = found[2 + side] * inverses[axis]
