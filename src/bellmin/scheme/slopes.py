"""The one-sided slopes of the value along an axis of spacing k.

Order 1 has a = (V[+1] - V[0]) / k ahead, and likewise behind. Order 2 adds delta = -L / (2 k),
with L from `grid.limiter`. Held fixed, an added delta would be a cost of either sign on each jump
of the chain. So it is taken from a *reference* array R and split in two:

    slope = (1 + g) a(V) + share * (delta(R) - g a(R)).

With V = R and the share 1 this is a + delta. The factor 1 + g stays between 1/2 and 2, so it only
changes how fast the chain jumps. g = delta / a where that fits, and beyond it falls back to 0,
which keeps it continuous where a changes sign. `scheme.correction` makes the added rest safe.

A side is closed where there is no neighbour, or its value is infinite. Its slope is then given,
usually so steep that the control goes that way only if it must. Its `unit_rate`, the rate of
jumping at unit speed, is 0, so what flow there is changes nothing.
"""

from typing import NamedTuple

import numpy as np

from bellmin._jit import helper, inline, loop
from bellmin.grid.grid import COUNT, EDGE, MARKOV, STRIDE, WRAPS, index_along, step_along
from bellmin.grid.limiter import limited
from bellmin.model.arrays import Array
from bellmin.scheme.weno import DOUBLE, weno5_differences

# The range of g. Below -1/2, each pass would magnify the last one's error by |g| / (1 + g) > 1.
_SLOWEST, _FASTEST = -0.5, 1.0
# The nearest that a target's boundary is placed to a node, in cells, which bounds the rates.
_NEAREST = 1e-6
INTERIOR = 8  # the `reach` of a node with two neighbours on each side

# (weight, own, flat): 1/2 at order 2 and 0 at order 1; 1, or 0 to leave out the term in V; and
# the squared first difference below which g fades to 0.
Blend = tuple[float, float, float]


class Source(NamedTuple):
    values: Array
    reference: Array
    shares: Array  # It starts at the range's first node, as the results do.
    blend: Blend


class Axes(NamedTuple):
    geometry: Array
    inverses: Array  # 1 / k
    closed: Array  # the slope of a closed side, which is the boundary condition


class _Nodes(NamedTuple):
    """Some whose neighbours along an axis lie at the same offsets as the first one's."""

    axis: int
    place: int  # the first one's index along it
    first: int
    length: int
    every: int


@inline
def reach_at(geometry: Array, axis: int, index: int) -> int:
    """3 * (nodes behind, up to 2) + (nodes ahead, up to 2)."""
    if geometry[WRAPS, axis]:
        return INTERIOR
    if geometry[EDGE, axis] == MARKOV:
        return 0
    return 3 * min(index, 2) + min(geometry[COUNT, axis] - 1 - index, 2)


@inline
def limited_curvatures(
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
    difference: float,
    old: float,
    delta: float,
    share: float,
    blend: Blend,
    inverse: float,
    closed: float,
) -> tuple[float, float]:
    """Slope and unit rate, from the differences of V and R. `inverse` is 0 with no neighbour."""
    product = old * delta
    needed = delta * (1 / _FASTEST if product > 0 else 1 / _SLOWEST)
    g = product / max(max(old * old, needed * needed), blend[2])
    slope = blend[1] * (1 + g) * difference + share * (delta - g * old)
    is_open = (inverse > 0) & (abs(difference) < np.inf)
    return (slope * inverse if is_open else closed), ((1 + g) * inverse if is_open else 0.0)


@helper
def _alike(
    source: Source, axes: Axes, nodes: _Nodes, start: int, slopes: Array, unit_rates: Array
) -> None:
    (values, reference, shares, blend), (axis, index, node, length, every) = source, nodes
    geometry, inverse, closed = axes.geometry, axes.inverses[axis], axes.closed[axis]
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
        forward, backward = limited_curvatures(
            reference[far_behind + n], old_b, old, old_a, reference[far_ahead + n], reach
        )
        forward = forward if free_a else min(forward, 2 * abs(old_a - old))
        backward = backward if free_b else min(backward, 2 * abs(old_b - old))
        a, b = values[ahead + n] - values[here + n], values[behind + n] - values[here + n]
        share = shares[at + n]
        a, rate_a = _side(a, old_a - old, -blend[0] * forward, share, blend, to_ahead, closed)
        b, rate_b = _side(b, old_b - old, -blend[0] * backward, share, blend, to_behind, closed)
        slopes[side, at + n], slopes[other, at + n] = a, b
        unit_rates[side, at + n], unit_rates[other, at + n] = rate_a, rate_b


@helper
def _weno5(values: Array, axes: Axes, nodes: _Nodes, ahead: Array, behind: Array) -> None:
    """These nodes have three neighbours on each side. Beside an infinite value they are NaN."""
    axis, index, node, length, every = nodes
    geometry, inverse = axes.geometry, axes.inverses[axis]
    v0 = np.uint64(node + step_along(geometry, axis, index, -3))
    v1 = np.uint64(node + step_along(geometry, axis, index, -2))
    v2, v3 = np.uint64(node + step_along(geometry, axis, index, -1)), np.uint64(node)
    v4 = np.uint64(node + step_along(geometry, axis, index, 1))
    v5 = np.uint64(node + step_along(geometry, axis, index, 2))
    v6 = np.uint64(node + step_along(geometry, axis, index, 3))
    for k in range(np.uint64(length)):
        n = k * np.uint64(every)
        a, b = weno5_differences(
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
    source: Source,
    axes: Axes,
    start: int,
    stop: int,
    slopes: Array,
    unit_rates: Array,
    weno: bool | None,
) -> None:
    """The slopes and unit rates of a range of nodes."""
    values, (geometry, inverses, closed) = source.values, axes
    reach = 2 if weno is None else 3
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
                nodes = _Nodes(axis, index, node, length, every)
                if weno is not None and (geometry[WRAPS, axis] or reach <= index < count - reach):
                    at = node - start
                    _weno5(values, axes, nodes, ahead[at:], behind[at:])
                    for side in range(2 * axis, 2 * axis + 2):
                        for k in range(np.uint64(length)):
                            unit_rates[side, np.uint64(at) + k * np.uint64(every)] = inverse
                else:
                    _alike(source, axes, nodes, start, slopes, unit_rates)
                node += length * every
        if weno is not None and _any_undefined(ahead, behind, stop - start):
            for node in range(start, stop):
                if values[node] == np.inf:
                    ahead[node - start] = behind[node - start] = closed[axis]
                    unit_rates[2 * axis, node - start] = unit_rates[2 * axis + 1, node - start] = (
                        0.0
                    )
                elif not abs(ahead[node - start] + behind[node - start]) < np.inf:
                    index = index_along(geometry, axis, node)
                    _alike(source, axes, _Nodes(axis, index, node, 1, 1), start, slopes, unit_rates)


@loop
def stretch_slopes(
    closeness: Array, geometry: Array, start: int, stop: int, slopes: Array, unit_rates: Array
) -> None:
    """Turn the slopes and unit rates of the narrowest cell into each node's own."""
    for side in range(len(slopes)):
        count, stride = geometry[COUNT, side // 2], geometry[STRIDE, side // 2]
        index, left = index_along(geometry, side // 2, start), stride - start % stride
        for n in range(stop - start):
            factor = closeness[side, index] if unit_rates[side, n] > 0 else 1.0
            slopes[side, n] *= factor
            unit_rates[side, n] *= factor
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
    curvature = 0.5 * (limited(centre, onward) + limited(onward, centre))
    share = here / (here - ahead)
    for _ in range(3):
        share = min(
            max((here - 0.5 * share * (1 - share) * curvature) / (here - ahead), _NEAREST), 1.0
        )
    return share


@helper
def node_differences(
    values: Array, level: Array | None, terminal: Array, geometry: Array, axis: int, node: int
) -> tuple[float, float, float, float, float, float]:
    """One node's first differences, its two L, and its two unit rates; all 0 on a closed side.

    `level` is a target's function, if there is one. Where it changes sign the neighbour is
    replaced by the point on the boundary, with the terminal cost as its Dirichlet value.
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
    forward, backward = limited_curvatures(far_behind, behind, here, ahead, far_ahead, reach)
    if level is not None and cut:
        onward, rearward = far_ahead - 2 * ahead + here, far_behind - 2 * behind + here
        outer = onward if reach == 5 else rearward if reach == 7 else 0.0
        curvature = limited(2 * (a + b) / (near_a + near_b), outer)
        forward, backward = near_a * curvature, near_b * curvature
    rate_a, rate_b = 1 / near_a, 1 / near_b
    if not (reach % 3 > 0 and abs(a) < np.inf):
        a = forward = rate_a = 0.0
    if not (reach >= 3 and abs(b) < np.inf):
        b = backward = rate_b = 0.0
    return a, b, forward, backward, rate_a, rate_b


@loop
def mend_near_target(
    source: Source,
    axes: Axes,
    start: int,
    pairs: Array,
    level: Array,
    terminal: Array,
    slopes: Array,
    unit_rates: Array,
) -> None:
    """Redo the slopes whose stencil meets the target. `pairs` holds d * node + axis."""
    (values, reference, shares, blend), (geometry, inverses, closed) = source, axes
    for pair in pairs:
        node, axis = divmod(pair, len(inverses))
        new = node_differences(values, level, terminal, geometry, axis, node)
        old = node_differences(reference, level, terminal, geometry, axis, node)
        for side in range(2):
            inverse = inverses[axis] if new[4 + side] > 0 else 0.0
            delta, share = -blend[0] * old[2 + side], shares[node - start]
            slope, unit_rate = _side(
                new[side], old[side], delta, share, blend, inverse, closed[axis]
            )
            slopes[2 * axis + side, node - start] = slope
            unit_rates[2 * axis + side, node - start] = unit_rate * new[4 + side]
