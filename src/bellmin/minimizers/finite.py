"""The exact minimum over a finite set, whatever the form of the dynamics and the cost.

Row k of `slots` holds the d components of f at point k, then that point's cost less the first
point's, then the first point's cost. The difference is usually the same at every state.
"""

import numpy as np

from bellmin._jit import kernel
from bellmin.minimizers.local import Batch, Minimizer
from bellmin.model.arrays import Array


class FiniteSet(Minimizer):
    name = "exact (finite set)"

    def __init__(self, slots: Array, points: Array) -> None:
        super().__init__(slots)
        self._points = points

    def minimize(self, batch: Batch) -> None:
        outputs = batch.control, batch.flow, batch.cost
        _compare(self.slots, self._points, batch.slopes, batch.coefficients, batch.count, *outputs)

    __call__ = minimize


@kernel
def _compare(
    slots: Array,
    points: Array,
    slopes: Array,
    coefficients: Array,
    count: int,
    control: Array,
    flow: Array,
    cost: Array,
) -> None:
    d = len(flow)
    value, least, best = np.empty(count), np.full(count, np.inf), np.zeros(count, np.int64)
    for k in range(len(points)):
        extra = coefficients[slots[k, d]]
        for n in range(count):
            value[n] = extra[n]
        for i in range(d):
            f, a, b = coefficients[slots[k, i]], slopes[2 * i], slopes[2 * i + 1]
            for n in range(count):
                value[n] += a[n] * max(f[n], 0.0) + b[n] * max(-f[n], 0.0)
        for n in range(count):
            best[n] = k if value[n] < least[n] else best[n]
            least[n] = min(least[n], value[n])
    for n in range(count):
        k = best[n]
        for j in range(len(control)):
            control[j, n] = points[k, j]
        for i in range(d):
            flow[i, n] = coefficients[slots[k, i], n]
        cost[n] = coefficients[slots[k, d], n] + coefficients[slots[k, d + 1], n]
