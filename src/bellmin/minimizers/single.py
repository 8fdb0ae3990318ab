"""One local problem as small dense arrays, for the minimisers that take states one by one:

    u'Ru / 2 + q.u + sum_k (hi_k s_k if s_k > 0 else lo_k s_k),    s_k = n_k.u + e_k.

A row of `kinks` is [n, e, lo, hi]. A state that a control drives gives [B_i, g_i, -b_i, a_i], and
an l1 weight gives [e_j, 0, -gamma_j, gamma_j]. Terms that do not depend on u are left out.
"""

import math

import numpy as np

from bellmin._jit import kernel, loop
from bellmin.minimizers.active_set import dot
from bellmin.minimizers.local import Batch, Minimizer
from bellmin.model.arrays import Array
from bellmin.model.controls import Ball, ControlSet


def bounds_of(controls: ControlSet) -> Array:
    """Rows of lower bounds, upper bounds and sizes."""
    size = np.maximum(np.abs(controls.lower), np.abs(controls.upper))
    return np.array([controls.lower, controls.upper, np.where(size > 0, size, 1.0)])


class StateByState(Minimizer):
    """A minimiser whose kernel takes the batch's problems in turn."""

    def __init__(self, slots: Array, controls: ControlSet) -> None:
        super().__init__(slots)
        self._bounds = bounds_of(controls)
        self._radius = controls.radius if isinstance(controls, Ball) else math.inf

    def problems(self, batch: Batch) -> tuple[Array, Array, float, Array, Array, int]:
        """A kernel's first arguments."""
        return self.slots, self._bounds, self._radius, batch.slopes, batch.coefficients, batch.count


@kernel
def dense_problem(d: int, m: int) -> tuple[Array, Array, Array]:
    """Space for R, q and the kinks, with rows to spare for a box's faces."""
    return np.zeros((m, m)), np.zeros(m), np.zeros((d + 3 * m, m + 3))


@loop
def set_axis_kink(row: Array, j: int, offset: float, lo: float, hi: float) -> None:
    m = len(row) - 3
    for k in range(m):
        row[k] = 1.0 if k == j else 0.0
    row[m], row[m + 1], row[m + 2] = offset, lo, hi


@loop
def load(
    slots: Array, slopes: Array, coefficients: Array, n: int, square: Array, q: Array, kinks: Array
) -> int:
    """Read problem n of a batch. Returns the number of kinks."""
    d, m = len(slopes) // 2, len(q)
    count = 0
    for i in range(d):
        for j in range(m + 1):
            kinks[count, j] = coefficients[slots[i, j], n]
        kinks[count, m + 1], kinks[count, m + 2] = -slopes[2 * i + 1, n], slopes[2 * i, n]
        if dot(kinks[count], kinks[count], m) > 0:
            count += 1
    for j in range(m):
        q[j] = coefficients[slots[d + j, m], n]
        for k in range(m):
            square[j, k] = coefficients[slots[d + j, k], n]
        weight = coefficients[slots[d + m, j], n]
        if weight != 0:
            set_axis_kink(kinks[count], j, 0.0, -weight, weight)
            count += 1
    return count


@loop
def quadratic(square: Array, q: Array, u: Array) -> float:
    total = 0.0
    for j in range(len(u)):
        total += (0.5 * dot(square[j], u, len(u)) + q[j]) * u[j]
    return total


@loop
def objective(square: Array, q: Array, kinks: Array, u: Array) -> float:
    m = len(u)
    total = quadratic(square, q, u)
    for k in range(len(kinks)):
        height, scale = kinks[k, m], abs(kinks[k, m])
        for j in range(m):
            height += kinks[k, j] * u[j]
            scale += abs(kinks[k, j] * u[j])
        if abs(height) > 1e-13 * scale:  # rounding must not be charged at a barrier's slope
            total += height * (kinks[k, m + 2] if height > 0 else kinks[k, m + 1])
    return total


@loop
def tidy(bounds: Array, radius: float, u: Array) -> None:
    """Remove rounding: exactly zero, exactly on a bound, and never outside the set."""
    m = len(u)
    norm = math.sqrt(dot(u, u, m))
    for j in range(m):
        value = u[j] * (radius / norm) if norm > radius else u[j]
        near = 1e-15 * bounds[2, j]
        value = 0.0 if abs(value) < near else value
        value = bounds[0, j] if value < bounds[0, j] + near else value
        u[j] = bounds[1, j] if value > bounds[1, j] - near else value
