"""The Markov chain of one policy, and the Newton equation that it gives.

With the minimising control's flow f, a node jumps ahead along axis i at the rate f_i^+ / k_i and
behind at f_i^- / k_i; noise adds sigma_i^2 / (2 k_i^2) to both. The value's correction x solves

    x[node] = step[node] + inverse[node] * sum of rate * x[neighbour],
    inverse = 1 / (discount + shift + |residual| / cap + sum of rates),
    step = inverse * residual.

The rates are always those of order 1, so the matrix is an M-matrix. The term in `cap` bounds |x|
by `cap`, however bad the policy and however slow the discount, and vanishes at the solution.
Rates are stored in single precision; `inverse` is computed from the stored ones, so that a row
still sums to the discount exactly.
"""

import numpy as np

from bellmin._jit import inline, loop
from bellmin.model.arrays import Array
from bellmin.scheme.grid import EDGE, WALLS
from bellmin.scheme.slopes import FIXED

DOWN = 8  # bit i of a heading: the flow is ahead on axis i; bit DOWN + i: it is behind
# A flow below this share has no heading: its sign may be noise, and would break up the runs.
_WEAK, _NONE = np.float32(2e-4), np.float32(0)
_BLOCK = 512  # keeps a node's sums in the first-level cache
Pair = tuple[Array, Array]


class Chain:
    def __init__(self, dimension: int, size: int) -> None:
        # The sweeps treat a 1-D grid as one column, with a second axis that has no flow.
        self.rates = np.zeros((2 * max(dimension, 2), size), dtype=np.float32)
        self.heading = np.zeros(size, dtype=np.uint16)
        self.inverse = np.zeros(size)
        self.step = np.zeros(size)


@loop
def add_noise(
    geometry: Array,
    sigma: Array,
    slopes: Array,
    gaps: Array,
    count: int,
    cost: Array,
    spread: Array,
) -> None:
    """Add sigma^2 V'' / 2 to `cost`, from first-order slopes, and write its rates to `spread`.

    A wall reflects. At a window's edge V'' is taken as 0, which disturbs the inside far less.
    """
    for axis in range(len(sigma)):
        a, b, level = slopes[2 * axis], slopes[2 * axis + 1], sigma[axis]
        gap_a, gap_b = gaps[2 * axis], gaps[2 * axis + 1]
        spread_a, spread_b = spread[2 * axis], spread[2 * axis + 1]
        reflects = 1.0 if geometry[EDGE, axis] == WALLS else 0.0
        for n in range(count):
            ahead, behind = gap_a[n], gap_b[n]
            across = ahead * behind / (ahead + behind)
            weight = level[n] ** 2 * (across if across > 0 else reflects * (ahead + behind))
            cost[n] += weight * ((a[n] if ahead > 0 else 0.0) + (b[n] if behind > 0 else 0.0))
            spread_a[n], spread_b[n] = weight * ahead, weight * behind


@inline
def _pair(rows: Array, axis: int, start: int) -> Pair:
    return rows[2 * axis][start:], rows[2 * axis + 1][start:]


@inline
def _add_axis(
    flow: Array, slopes: Pair, gaps: Pair, count: int, residual: Array, total: Array, rates: Pair
) -> None:
    """`slopes`, `gaps` and `rates` are pairs of rows: ahead, then behind."""
    for n in range(count):
        f, a, b, gap_a, gap_b = flow[n], slopes[0][n], slopes[1][n], gaps[0][n], gaps[1][n]
        gap = gap_a if f > 0 else gap_b
        speed = abs(f) if gap > 0 else 0.0
        rate = np.float32(speed * gap)
        residual[n] += speed * (a if f > 0 else b)
        total[n] += rate
        rates[0][n], rates[1][n] = rate if f > 0 else _NONE, _NONE if f > 0 else rate


@loop
def assemble(
    values: Array,
    kinds: Array,
    slopes: Array,
    gaps: Array,
    flow: Array,
    cost: Array,
    spread: Array,
    numbers: Array,
    start: int,
    count: int,
    rates: Array,
    headings: Array,
    inverses: Array,
    steps: Array,
) -> None:
    """The chain's rows for a range of nodes. `numbers` is (discount, shift, cap, floor, source)."""
    discount, shift, per_cap = numbers[0], numbers[1], 1 / numbers[2]
    floor, source = numbers[3], numbers[4]
    for first in range(0, count, _BLOCK):
        size, node = min(_BLOCK, count - first), start + first
        value, kind, heading = values[node:], kinds[node:], headings[node:]
        total, residual, running = inverses[node:], steps[node:], cost[first:]
        for n in range(size):
            residual[n], total[n] = running[n] + source - discount * value[n], 0.0
        for axis in range(len(flow)):
            pairs = _pair(slopes, axis, first), _pair(gaps, axis, first)
            rate = _pair(rates, axis, node)
            _add_axis(flow[axis][first:], *pairs, size, residual, total, rate)
            for side in range(2 if len(spread) else 0):
                own, extra = rate[side], spread[2 * axis + side][first:]
                for n in range(size):
                    total[n] -= own[n]
                    own[n] += extra[n]
                    total[n] += own[n]
        for axis in range(len(flow)):
            up, down = _pair(rates, axis, node)
            ahead, behind = np.uint16(1 << axis), np.uint16(1 << (DOWN + axis))
            kept = np.uint16(0xFFFF if axis else 0)
            for n in range(size):
                net, least = up[n] - down[n], np.float32(total[n]) * _WEAK
                bit = ahead if net > least else behind if net < -least else np.uint16(0)
                heading[n] = heading[n] & kept | bit
        for n in range(size):
            held = (kind[n] == FIXED) | ((value[n] <= floor) & (residual[n] < 0))
            diagonal = discount + shift + total[n] + abs(residual[n]) * per_cap
            moves = (not held) & (diagonal > 0)
            total[n] = 1 / diagonal if moves else 0.0
            residual[n] = residual[n] * total[n] if moves else 0.0


@loop
def euler_rates(step: Array, inverse: Array, h: float, out: Array) -> None:
    """The residuals of a chain that was assembled with the shift 1 / h.

    Next to a target's boundary, a residual is cut to what an explicit step of h can bear.
    """
    for n in range(len(out)):
        out[n] = step[n] / max(inverse[n], h - inverse[n]) if inverse[n] > 0 else 0.0
