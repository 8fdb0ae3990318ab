"""Minimisation by comparison: the least of the objective over a fixed list of controls.

With n points in m controls the control is off by about n^(-1/m), whatever the state's grid.
"""

import numpy as np

from bellmin._jit import kernel
from bellmin.minimizers.local import Batch, Minimizer
from bellmin.minimizers.single import load, room
from bellmin.model.arrays import Array


class PointComparison(Minimizer):
    name = "comparison"
    batch_size = 512

    def __init__(self, slots: Array, points: Array) -> None:
        super().__init__(slots)
        self._points = np.array(points, order="C")

    def minimize(self, batch: Batch) -> None:
        _compare(
            self.slots, self._points, batch.slopes, batch.coefficients, batch.count, batch.control
        )
        batch.iterations[: batch.count] = self._points.shape[1]


@kernel
def _compare(
    slots: Array, points: Array, slopes: Array, coefficients: Array, count: int, control: Array
) -> None:
    m, size = points.shape
    square, q, kinks = room(len(slopes) // 2, m)
    value, gap = np.empty(size), np.empty(size)
    for n in range(count):
        rows = load(slots, slopes, coefficients, n, square, q, kinks)
        value[:] = 0.0
        for j in range(m):
            u, linear, half = points[j], q[j], 0.5 * square[j, j]
            for p in range(size):
                value[p] += (half * u[p] + linear) * u[p]
            for k in range(j):
                v, cross = points[k], square[j, k]
                for p in range(size):
                    value[p] += cross * u[p] * v[p]
        for k in range(rows):
            gap[:] = kinks[k, m]
            for j in range(m):
                u, normal = points[j], kinks[k, j]
                for p in range(size):
                    gap[p] += normal * u[p]
            lo, hi = kinks[k, m + 1], kinks[k, m + 2]
            for p in range(size):
                value[p] += gap[p] * (hi if gap[p] > 0 else lo)
        best, least = 0, np.inf
        for p in range(size):
            if value[p] < least:
                best, least = p, value[p]
        for j in range(m):
            control[j, n] = points[j, best]
