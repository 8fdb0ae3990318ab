"""The exact minimum over a ball, when R = r I and each driven state has one control and no drift.

The objective is then r |u|^2 / 2 plus, for each control, one slope to each side of zero. Let w_j
be the steeper descent of the two, or 0 if both sides rise. The minimiser is w / r, drawn back to
the ball. Every loop runs along the batch, without branches.
"""

import math

import numpy as np

from bellmin._jit import kernel
from bellmin.minimizers.box import BLOCK
from bellmin.minimizers.local import ZERO, Batch, Minimizer
from bellmin.model.arrays import Array


class IsotropicBall(Minimizer):
    name = "exact (isotropic ball)"
    batch_size = 16384
    is_quick = True

    def __init__(self, slots: Array, radius: float) -> None:
        super().__init__(slots)
        self._radius = radius

    def minimize(self, batch: Batch) -> None:
        minimize_ball(
            self.slots, self._radius, batch.slopes, batch.coefficients, batch.count, batch.control
        )


@kernel
def minimize_ball(
    slots: Array, radius: float, slopes: Array, coefficients: Array, count: int, control: Array
) -> None:
    d, m = len(slopes) // 2, len(control)
    work = np.empty((3, min(count, BLOCK)))
    up, down, scale = work[0], work[1], work[2]
    for start in range(0, count, BLOCK):
        size = min(BLOCK, count - start)
        for n in range(size):
            scale[n] = 0.0
        for j in range(m):
            q, gamma = coefficients[slots[d + j, m]][start:], coefficients[slots[d + m, j]][start:]
            for n in range(size):
                up[n], down[n] = gamma[n] + q[n], gamma[n] - q[n]
            for i in range(d):
                if slots[i, j] != ZERO:
                    gain = coefficients[slots[i, j]][start:]
                    a, b = slopes[2 * i][start:], slopes[2 * i + 1][start:]
                    for n in range(size):
                        along, against = max(gain[n], 0.0), max(-gain[n], 0.0)
                        up[n] += a[n] * along + b[n] * against
                        down[n] += b[n] * along + a[n] * against
            u = control[j][start:]
            for n in range(size):
                descent = max(-min(up[n], down[n]), 0.0)
                u[n] = descent if up[n] <= down[n] else 0.0 - descent
                scale[n] += descent * descent
        r = coefficients[slots[d, 0]][start:]
        for n in range(size):
            scale[n] = radius / max(max(math.sqrt(scale[n]), r[n] * radius), 1e-200)
        for j in range(m):
            u = control[j][start:]
            for n in range(size):
                u[n] *= scale[n]
