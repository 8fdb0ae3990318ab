"""The exact minimum over a finite set, whatever the form of the dynamics and the cost.

Row k of `slots` holds the d components of f at point k, then that point's cost less the first
point's, then the first point's cost. The difference is usually the same at every state.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from bellmin._jit import formula, kernel
from bellmin.compiler.choices import where
from bellmin.minimizers.closed import Choice, ClosedForm, Matrix
from bellmin.minimizers.local import Batch, Minimizer
from bellmin.model.arrays import Array

MOST_WRITTEN_OUT = 256  # A formula that compares more points would take seconds to compile.


class FiniteSet(Minimizer):
    name = "exact (finite set)"

    def __init__(self, slots: Array, points: Array) -> None:
        super().__init__(slots)
        self._points, self.limits = points, np.zeros(0)
        if len(points) <= MOST_WRITTEN_OUT:
            self.closed_form = ClosedForm(_best_point, self.pattern, 0)

    def minimize(self, batch: Batch) -> None:
        outputs = batch.control, batch.flow, batch.cost
        _compare(self.slots, self._points, batch.slopes, batch.coefficients, batch.count, *outputs)

    __call__ = minimize


@formula
def _upwind(f: Any, a: Any, b: Any) -> Any:
    return f * where(f > 0, a, -b)


def _best_point(matrix: Matrix, slopes: Sequence[Any], limits: Sequence[Any]) -> Choice:
    """For a time step's kernel, which needs only the flow and the cost. A batch takes a loop."""
    best: list[Any] = []
    for *flow, extra, _ in matrix:
        point = [sum(map(_upwind, flow, slopes[::2], slopes[1::2]), extra), extra, *flow]
        pairs = zip(point, best or point, strict=True)
        best = [where(point[0] < best[0], *pair) for pair in pairs] if best else point
    return Choice([], best[2:], best[1] + matrix[0][-1])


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
                value[n] += _upwind(f[n], a[n], b[n])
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
