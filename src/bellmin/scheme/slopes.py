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
from bellmin.scheme.stencil import Run, Span, is_inner, next_run
from bellmin.scheme.weno import REACH, Rule, run_differences

# The range of g. Below -1/2, each pass would magnify the last one's error by |g| / (1 + g) > 1.
_SLOWEST, _FASTEST = -0.5, 1.0
INTERIOR = 8  # This is what `reach_at` gives for a node with two neighbours on each side.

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


class Weno(NamedTuple):
    rule: Rule
    scratch: Array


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
def one_side(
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
def _limited_slopes(
    source: Source, axes: Axes, span: Span, run: Run, slopes: Array, unit_rates: Array
) -> None:
    """Near an edge the stencil is one-sided, so it needs no ghost nodes."""
    (values, reference, shares, blend), (index, node, length, every) = source, run
    axis, start = span.axis, span.start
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
        a, rate_a = one_side(a, old_a - old, -blend[0] * forward, share, blend, to_ahead, closed)
        b, rate_b = one_side(b, old_b - old, -blend[0] * backward, share, blend, to_behind, closed)
        slopes[side, at + n], slopes[other, at + n] = a, b
        unit_rates[side, at + n], unit_rates[other, at + n] = rate_a, rate_b


@helper
def _weno_slopes(
    source: Source, axes: Axes, span: Span, run: Run, weno: Weno, slopes: Array, unit_rates: Array
) -> None:
    run_differences(source.values, axes.geometry, span, run, weno.rule, weno.scratch, slopes)
    inverse, at = axes.inverses[span.axis], np.uint64(run.first - span.start)
    for side in range(2 * span.axis, 2 * span.axis + 2):
        slope, unit_rate = slopes[side], unit_rates[side]
        for k in range(np.uint64(run.length)):
            slope[at + k * np.uint64(run.every)] *= inverse
            unit_rate[at + k * np.uint64(run.every)] = inverse


@helper
def _mend_undefined(
    source: Source, axes: Axes, span: Span, slopes: Array, unit_rates: Array
) -> None:
    """Where WENO5 has met an infinite value, take the limited slopes."""
    (start, stop, axis, _), is_undefined = span, False
    ahead, behind = slopes[2 * axis], slopes[2 * axis + 1]
    for n in range(stop - start):
        is_undefined |= not abs(ahead[n] + behind[n]) < np.inf
    for n in range(stop - start if is_undefined else 0):
        if source.values[start + n] == np.inf:
            ahead[n] = behind[n] = axes.closed[axis]
            unit_rates[2 * axis, n] = unit_rates[2 * axis + 1, n] = 0.0
        elif not abs(ahead[n] + behind[n]) < np.inf:
            run = Run(index_along(axes.geometry, axis, start + n), start + n, 1, 1)
            _limited_slopes(source, axes, span, run, slopes, unit_rates)


@loop
def fill_slopes(
    source: Source,
    axes: Axes,
    start: int,
    stop: int,
    slopes: Array,
    unit_rates: Array,
    weno: Weno | None,
) -> None:
    """The slopes and unit rates of a range of nodes; by WENO5 if it is given, and has room."""
    geometry = axes.geometry
    for axis in range(geometry.shape[1]):
        span, done = Span(start, stop, axis, 2 if weno is None else REACH), 0
        while done >= 0:
            run, done = next_run(geometry, span, done)
            if weno is not None and (geometry[WRAPS, axis] or is_inner(geometry, span, run)):
                _weno_slopes(source, axes, span, run, weno, slopes, unit_rates)
            else:
                _limited_slopes(source, axes, span, run, slopes, unit_rates)
        if weno is not None:
            _mend_undefined(source, axes, span, slopes, unit_rates)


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
