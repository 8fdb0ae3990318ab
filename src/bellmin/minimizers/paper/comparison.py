"""Minimisation by comparison: the least of the objective over a fixed list of controls.

With n points in m controls the control is off by about n^(-1/m), whatever the state's grid.
"""

import numpy as np

from bellmin._jit import kernel, loop
from bellmin.minimizers.local import Batch, Minimizer
from bellmin.minimizers.single import dense_problem, load
from bellmin.model.arrays import Array

_BLOCK = 512  # So many points at a time keep the work arrays in the first-level cache.


class PointComparison(Minimizer):
    name = "comparison"
    batch_size = 512
    counts_iterations = True

    def __init__(self, slots: Array, points: Array) -> None:
        super().__init__(slots)
        self._points = np.array(points, order="C")

    def minimize(self, batch: Batch) -> None:
        _compare(
            self.slots, self._points, batch.slopes, batch.coefficients, batch.count, batch.control
        )
        batch.iterations[: batch.count] = self._points.shape[1]


@loop
def _objective(
    points: Array, start: int, square: Array, q: Array, kinks: Array, value: Array, height: Array
) -> None:
    """The objective at the block of points from `start` on."""
    m, size = len(q), len(value)
    for p in range(size):
        value[p] = 0.0
    for j in range(m):
        u, linear, half = points[j][start:], q[j], 0.5 * square[j, j]
        for p in range(size):
            value[p] += (half * u[p] + linear) * u[p]
        for k in range(j):
            v, cross = points[k][start:], square[j, k]
            for p in range(size if cross else 0):
                value[p] += cross * u[p] * v[p]
    for k in range(len(kinks)):
        offset, lo, hi = kinks[k, m], kinks[k, m + 1], kinks[k, m + 2]
        for p in range(size):
            height[p] = offset
        for j in range(m):
            u, normal = points[j][start:], kinks[k, j]
            for p in range(size if normal else 0):
                height[p] += normal * u[p]
        for p in range(size):
            value[p] += height[p] * (hi if height[p] > 0 else lo)


@kernel
def _compare(
    slots: Array, points: Array, slopes: Array, coefficients: Array, count: int, control: Array
) -> None:
    m, size = points.shape
    square, q, all_kinks = dense_problem(len(slopes) // 2, m)
    values, height = np.empty(_BLOCK), np.empty(_BLOCK)
    for n in range(count):
        kinks = all_kinks[: load(slots, slopes, coefficients, n, square, q, all_kinks)]
        best, least = 0, np.inf
        for start in range(0, size, _BLOCK):
            value = values[: min(_BLOCK, size - start)]
            _objective(points, start, square, q, kinks, value, height)
            for p in range(len(value)):
                if value[p] < least:
                    best, least = start + p, value[p]
        for j in range(m):
            control[j, n] = points[j, best]
