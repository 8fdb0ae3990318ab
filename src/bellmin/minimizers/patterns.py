"""A quick and exact answer to most coupled problems, by trying each pattern of directions.

Fix the direction in which each driven state moves, and what is left is smooth but for its l1 term:

    H_s(u) = u'Ru / 2 + p_s.u + gamma.|u| + constant.

The objective is the greatest H_s over the directions of the convex kinks, and then the least over
those of the concave ones. So the same max and min of the patterns' own minima is a lower bound. A
pattern's minimiser attains its value if it moves as the pattern says at every convex kink. Where
the two meet, the answer is proved. The other states, whose minimum lies on a kink, are left
unsettled. Every loop runs along the batch, without branches.
"""

import math

import numpy as np

from bellmin._jit import helper, subkernel
from bellmin.minimizers.closed import ZERO
from bellmin.model.arrays import Array
from bellmin.model.tolerances import CANCELLATION

MOST_DRIVEN = 4  # With more driven states there are over 16 patterns, and active sets are as quick.
_FEWEST = 4  # With fewer problems, loops along the batch cost more than they save.
_BLOCK = 144  # So many problems at a time keep the work arrays in the first-level cache.
_MOST_SHIFTS = 12  # Newton's method gets so many steps to find the ball's multiplier.
_STEEP = 1e300  # This stands for 1 / r where r = 0, so that any slope takes the control to a bound.
_SOLVED, _SHIFT, _FIRST, _SECOND, _BEST = range(5)  # rows of the scratch space


@helper
def _factor(square: Array, shift: Array, count: int, factor: Array) -> None:
    """R + shift I = LL', with L's diagonal stored inverted. A singular R gives NaN or inf."""
    for j in range(len(square)):
        for i in range(j, len(square)):
            out, entry, added = factor[i, j], square[i, j], 1.0 if i == j else 0.0
            for n in range(count):
                out[n] = entry[n] + added * shift[n]
            for k in range(j):
                for n in range(count):
                    out[n] -= factor[i, k, n] * factor[j, k, n]
            pivot = factor[j, j]
            for n in range(count if i == j else 0):
                out[n] = 1 / math.sqrt(out[n])
            for n in range(0 if i == j else count):
                out[n] *= pivot[n]


@helper
def _substitute(factor: Array, right: Array, sign: float, up: bool, count: int, out: Array) -> None:
    """Solve L out = sign right, or with L' if `up`."""
    m = len(factor)
    for step in range(m):
        j = m - 1 - step if up else step
        y, given, inverse = out[j], right[j], factor[j, j]
        for n in range(count):
            y[n] = sign * given[n]
        for earlier in range(step):
            k = m - 1 - earlier if up else earlier
            entry, known = factor[max(j, k), min(j, k)], out[k]
            for n in range(count):
                y[n] -= entry[n] * known[n]
        for n in range(count):
            y[n] *= inverse[n]


@helper
def _squared_length(u: Array, count: int, out: Array) -> None:
    for n in range(count):
        out[n] = 0.0
    for j in range(len(u)):
        for n in range(count):
            out[n] += u[j, n] * u[j, n]


@helper
def _sweep(
    square: Array, gamma: Array, p: Array, bounds: Array, count: int, u: Array, work: Array
) -> None:
    """Minimise over each control in turn. A state is solved if none of them moved."""
    solved, slope, size = work[_SOLVED], work[_FIRST], work[_SECOND]
    for j in range(len(u)):
        own, r, weight, lo, hi = u[j], square[j, j], gamma[j], bounds[0, j], bounds[1, j]
        for n in range(count):
            slope[n], size[n] = p[j, n], abs(p[j, n])
        for k in range(len(u)):
            for n in range(count if k != j else 0):
                slope[n] += square[j, k, n] * u[k, n]
                size[n] += abs(square[j, k, n] * u[k, n])
        for n in range(count):
            pull = max(-slope[n] - weight[n], 0.0) - max(slope[n] - weight[n], 0.0)
            moved = min(max(pull / r[n] if r[n] > 0 else pull * _STEEP, lo), hi)
            stays = (moved == own[n]) | (r[n] * abs(moved - own[n]) < CANCELLATION * size[n])
            solved[n], own[n] = solved[n] if stays else 0.0, moved


@helper
def _in_box(
    square: Array,
    gamma: Array,
    p: Array,
    bounds: Array,
    factor: Array,
    diagonal: bool,
    count: int,
    u: Array,
    scratch: tuple[Array, Array],
) -> None:
    """Sweeps from the free minimiser. For two controls and no l1 term, two are always enough."""
    spare, work = scratch
    if not diagonal:
        _substitute(factor, p, -1.0, False, count, spare)
        _substitute(factor, spare, 1.0, True, count, u)
    for j in range(len(u)):
        lo, hi, own = bounds[0, j], bounds[1, j], u[j]
        for n in range(count):
            own[n] = min(own[n], hi) if own[n] > lo else lo
    for _ in range(1 if diagonal else 4):
        for n in range(count):
            work[_SOLVED, n] = 1.0
        _sweep(square, gamma, p, bounds, count, u, work)
        solved = 0
        for n in range(count):
            work[_SOLVED, n] += diagonal
            solved += work[_SOLVED, n] > 0
        if solved == count:
            break


@helper
def _in_round_ball(
    r: Array, gamma: Array, p: Array, radius: float, count: int, u: Array, work: Array
) -> None:
    """For R = r I: a soft threshold, drawn back to the ball."""
    for j in range(len(u)):
        for n in range(count):
            u[j, n] = max(-p[j, n] - gamma[j, n], 0.0) - max(p[j, n] - gamma[j, n], 0.0)
    scale = work[_FIRST]
    _squared_length(u, count, scale)
    for n in range(count):
        scale[n] = radius / max(max(math.sqrt(scale[n]), r[n] * radius), 1e-200)
        work[_SOLVED, n] = 1.0
    for j in range(len(u)):
        for n in range(count):
            u[j, n] *= scale[n]


@helper
def _in_ball(
    square: Array,
    p: Array,
    radius: float,
    factor: Array,
    count: int,
    u: Array,
    spare: Array,
    work: Array,
) -> None:
    """u = -(R + nu I)^-1 p, with Newton's method on 1 / |u(nu)|."""
    solved, nu, length, decay = work[_SOLVED], work[_SHIFT], work[_FIRST], work[_SECOND]
    _squared_length(p, count, nu)
    for n in range(count):
        nu[n] = math.sqrt(nu[n]) / radius
    for j in range(len(u)):
        for n in range(count):
            nu[n] = max(nu[n] - square[j, j, n], 0.0)
    for _ in range(_MOST_SHIFTS):
        _factor(square, nu, count, factor)
        _substitute(factor, p, -1.0, False, count, spare)
        _substitute(factor, spare, 1.0, True, count, u)
        _substitute(factor, u, 1.0, False, count, spare)
        _squared_length(u, count, length)
        _squared_length(spare, count, decay)
        pending = 0
        for n in range(count):
            excess = math.sqrt(length[n]) / radius - 1
            solved[n] = (excess <= CANCELLATION) & ((excess >= -CANCELLATION) | (nu[n] == 0))
            nu[n] += excess * length[n] / decay[n] if excess > CANCELLATION else 0.0
            pending += excess > CANCELLATION
        if pending == 0:
            break
    for j in range(len(u)):  # rounding must not leave the ball
        for n in range(count):
            u[j, n] *= radius / max(math.sqrt(length[n]), radius)


@helper
def _judge(
    square: Array,
    gamma: Array,
    q: Array,
    kinks: Array,
    pattern: int,
    count: int,
    u: Array,
    value: Array,
    work: Array,
) -> None:
    """A pattern's least value, or -inf. `_SOLVED` is cleared where u moves otherwise."""
    m, solved, flow = len(u), work[_SOLVED], work[_FIRST]
    for n in range(count):
        value[n] = 0.0 if solved[n] else -np.inf
    for j in range(m):
        for n in range(count):
            value[n] += q[j, n] * u[j, n] + gamma[j, n] * abs(u[j, n])
        for k in range(j + 1):
            share = 0.5 if k == j else 1.0
            for n in range(count):
                value[n] += share * square[j, k, n] * u[j, n] * u[k, n]
    for i in range(len(kinks)):
        kink, behind = kinks[i], pattern >> i & 1
        slope, sign = kink[m + 1 + behind], 1.0 - 2 * behind
        for n in range(count):
            flow[n] = kink[m, n]
        for j in range(m):
            for n in range(count):
                flow[n] += kink[j, n] * u[j, n]
        for n in range(count):
            value[n] += slope[n] * flow[n]
            fits = (sign * flow[n] >= 0) | (kink[m + 1, n] <= kink[m + 2, n])
            solved[n] = solved[n] if fits else 0.0


@helper
def _prove(kinks: Array, best: Array, count: int, values: Array, settled: Array) -> None:
    """Whether the lower bound meets `best`."""
    for i in range(len(kinks)):
        ahead, behind = kinks[i, -2], kinks[i, -1]
        for pattern in range(len(values)):
            one, other = values[pattern], values[pattern | 1 << i]
            for n in range(0 if pattern >> i & 1 else count):
                a, b, convex = one[n], other[n], ahead[n] > behind[n]
                one[n], other[n] = b if convex & (b > a) else a, a if convex & (a > b) else b
    for pattern in range(len(values)):
        for n in range(count):
            settled[n] &= (values[pattern, n] >= best[n]) & (best[n] < np.inf)


@helper
def _copy(source: Array, sign: float, count: int, out: Array) -> None:
    for n in range(count):
        out[n] = sign * source[n]


@subkernel
def settle_by_patterns(
    slots: Array,
    bounds: Array,
    radius: float,
    slopes: Array,
    coefficients: Array,
    count: int,
    control: Array,
) -> Array:
    """Fill `control` for the states that can be settled, and say which they are."""
    d, m, width = len(slopes) // 2, len(control), min(count, _BLOCK)
    driven, settled, k = np.empty(d, np.int64), np.empty(count, np.bool_), 0
    for i in range(d):
        driven[k], gains = i, 0
        for j in range(m):
            gains += slots[i, j] != ZERO
        k += gains > 0
    diagonal, equal, sparse = True, True, False
    for j in range(m):
        equal &= slots[d + j, j] == slots[d, 0]
        sparse |= slots[d + m, j] != ZERO
        for i in range(j):
            diagonal &= slots[d + j, i] == ZERO
    round_ball = radius < np.inf and diagonal and equal
    applies = count >= _FEWEST and k <= MOST_DRIVEN
    applies &= round_ball or radius == np.inf or not sparse
    for n in range(count):
        settled[n] = applies
    if not applies:
        return settled
    # A kink's rows are B, g, and its slopes in f when ahead and when behind.
    kinks, matrices = np.empty((k, m + 3, width)), np.empty((2 * m + 5, m, width))
    square, factor, vectors = matrices[:m], matrices[m : 2 * m], matrices[2 * m :]
    q, gamma, p, u, spare = vectors[0], vectors[1], vectors[2], vectors[3], vectors[4]
    values, work = np.empty((1 << k, width)), np.empty((_BEST + 1, width))
    solved, best = work[_SOLVED], work[_BEST]
    for start in range(0, count, _BLOCK):
        size, done = min(_BLOCK, count - start), settled[start:]
        for i in range(k):
            for j in range(m + 1):
                _copy(coefficients[slots[driven[i], j]][start:], 1.0, size, kinks[i, j])
            _copy(slopes[2 * driven[i]][start:], 1.0, size, kinks[i, m + 1])
            _copy(slopes[2 * driven[i] + 1][start:], -1.0, size, kinks[i, m + 2])
        for j in range(m):
            for i in range(m):
                _copy(coefficients[slots[d + j, i]][start:], 1.0, size, square[j, i])
            _copy(coefficients[slots[d + j, m]][start:], 1.0, size, q[j])
            _copy(coefficients[slots[d + m, j]][start:], 1.0, size, gamma[j])
            for n in range(size):
                done[n] &= gamma[j, n] >= 0
        for n in range(size):
            best[n], work[_SHIFT, n] = np.inf, 0.0
        if radius == np.inf and not diagonal:
            _factor(square, work[_SHIFT], size, factor)
        for pattern in range(1 << k):
            for j in range(m):
                _copy(q[j], 1.0, size, p[j])
                for i in range(k):
                    gain, slope, out = kinks[i, j], kinks[i, m + 1 + (pattern >> i & 1)], p[j]
                    for n in range(size):
                        out[n] += slope[n] * gain[n]
            if radius == np.inf:
                _in_box(square, gamma, p, bounds, factor, diagonal, size, u, (spare, work))
            elif round_ball:
                _in_round_ball(square[0, 0], gamma, p, radius, size, u, work)
            else:
                _in_ball(square, p, radius, factor, size, u, spare, work)
            value = values[pattern]
            _judge(square, gamma, q, kinks, pattern, size, u, value, work)
            for j in range(m):
                out = control[j][start:]
                for n in range(size):
                    found, held = u[j, n], out[n]
                    out[n] = found if (solved[n] > 0) & (value[n] < best[n]) else held
            for n in range(size):
                best[n] = value[n] if (solved[n] > 0) & (value[n] < best[n]) else best[n]
        _prove(kinks, best, size, values, done)
    return settled
