"""The exact minimum over a box, when R is diagonal and no state has two controls.

The controls then separate. For one control, state i changes direction at z_i = -g_i / B_i, so
the objective is r u^2 / 2 + gamma |u| plus a function that is linear between the z_i. On each
such interval the minimiser is a soft threshold, clipped; the intervals are then compared, because
the whole is not convex where a_i + b_i < 0. Every loop runs along the batch, without branches.
"""

import numpy as np

from bellmin._jit import kernel, loop
from bellmin.minimizers.local import ZERO, Batch, Minimizer
from bellmin.model.arrays import Array
from bellmin.model.controls import ControlSet

BLOCK = 256  # So many problems at a time keep the work arrays in the first-level cache.
STEEP = 1e300  # This stands for 1 / r where r = 0, so that any slope takes the control to a bound.


class SeparableBox(Minimizer):
    name = "exact (separable box)"
    batch_size = 16384
    is_quick = True

    def __init__(self, slots: Array, controls: ControlSet) -> None:
        super().__init__(slots)
        self._bounds = np.array([controls.lower, controls.upper])

    def minimize(self, batch: Batch) -> None:
        minimize_box(
            self.slots, self._bounds, batch.slopes, batch.coefficients, batch.count, batch.control
        )


@loop
def _find_turn(gain: Array, drift: Array, a: Array, b: Array, count: int, turn: Array) -> None:
    """Where one state turns, and the objective's slope in u above and below that control."""
    at, above, below = turn[0], turn[1], turn[2]
    for n in range(count):
        at[n] = -drift[n] / gain[n] if gain[n] != 0 else 0.0
    for n in range(count):
        forward, backward = a[n] * gain[n], -b[n] * gain[n]
        above[n] = forward if gain[n] > 0 else backward
        below[n] = backward if gain[n] > 0 else forward


@loop
def _narrow(turn: Array, count: int, left: Array, right: Array, slope: Array) -> None:
    """Account for one state on the interval that starts at `left`."""
    at, above, below = turn[0], turn[1], turn[2]
    for n in range(count):
        z, passed, pending, end = at[n], above[n], below[n], right[n]
        slope[n] += passed if z <= left[n] else pending
        right[n] = z if (z > left[n]) & (z < end) else end


@loop
def _add_state(turn: Array, u: Array, count: int, value: Array) -> None:
    at, above, below = turn[0], turn[1], turn[2]
    for n in range(count):
        passed, pending = above[n], below[n]
        value[n] += (passed if u[n] > at[n] else pending) * (u[n] - at[n])


@loop
def _compare_intervals(
    turns: Array, r: Array, q: Array, gamma: Array, lo: float, hi: float, work: Array, best: Array
) -> None:
    count = len(best)
    left, right, slope, u, value, least = work[0], work[1], work[2], work[3], work[4], work[5]
    for interval in range(len(turns) + 1):
        if interval == 0:
            for n in range(count):
                left[n], least[n] = lo, np.inf
        else:
            start = turns[interval - 1, 0]
            for n in range(count):
                left[n] = min(max(start[n], lo), hi)
        for n in range(count):
            right[n], slope[n] = hi, q[n]
        for k in range(len(turns)):
            _narrow(turns[k], count, left, right, slope)
        for n in range(count):
            pull = max(-slope[n] - gamma[n], 0.0) - max(slope[n] - gamma[n], 0.0)
            free = pull / r[n] if r[n] > 0 else pull * STEEP
            u[n] = min(max(free, left[n]), right[n])
        for n in range(count):
            value[n] = (0.5 * r[n] * u[n] + q[n]) * u[n] + gamma[n] * abs(u[n])
        for k in range(len(turns)):
            _add_state(turns[k], u, count, value)
        for n in range(count):
            found, held, kept = u[n], best[n], least[n]
            better = (value[n] < kept) | ((value[n] == kept) & (abs(found) < abs(held)))
            best[n] = found if better else held
            least[n] = value[n] if better else kept


@kernel
def minimize_box(
    slots: Array, bounds: Array, slopes: Array, coefficients: Array, count: int, control: Array
) -> None:
    d, m = len(slopes) // 2, len(control)
    width = min(count, BLOCK)
    turns, work = np.empty((d, 3, width)), np.empty((6, width))
    for start in range(0, count, BLOCK):
        stop = min(start + BLOCK, count)
        for j in range(m):
            driven = 0
            for i in range(d):
                if slots[i, j] != ZERO:
                    gain, drift = coefficients[slots[i, j]], coefficients[slots[i, m]]
                    a, b = slopes[2 * i][start:], slopes[2 * i + 1][start:]
                    _find_turn(gain[start:], drift[start:], a, b, stop - start, turns[driven])
                    driven += 1
            r, q = coefficients[slots[d + j, j]][start:], coefficients[slots[d + j, m]][start:]
            gamma, best = coefficients[slots[d + m, j]][start:], control[j][start:stop]
            _compare_intervals(turns[:driven], r, q, gamma, bounds[0, j], bounds[1, j], work, best)
