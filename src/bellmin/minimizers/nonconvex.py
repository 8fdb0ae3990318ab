"""The exact minimum when R is indefinite, by visiting every face (see `faces`).

On the sphere |y| = rho a stationary point has (H + nu I) y = -h. In the eigenvectors of H, with
eigenvalues w_1 <= w_2 <= ..., that is the secular equation sum_i (h_i / (w_i + nu))^2 = rho^2.
Its root above -w_1 is the global minimum on the sphere. There is at most one other local minimum,
at the larger root between -w_2 and -w_1 (Martínez, SIAM J. Optim. 4, 1994). Where h_1 = 0 both
have nu = -w_1. So y_2, y_3, ... follow from nu, and y_1 from the radius, in every case.
"""

import math

import numpy as np

from bellmin._jit import kernel
from bellmin.minimizers.active_set import dot
from bellmin.minimizers.faces import faces, inner_minimum, offer
from bellmin.minimizers.local import Batch
from bellmin.minimizers.single import StateByState, dense_problem, load
from bellmin.model.arrays import Array


class NonConvex(StateByState):
    name = "exact (all faces)"
    batch_size = 256

    def minimize(self, batch: Batch) -> None:
        minimize_faces(*self.problems(batch), batch.control)


@kernel
def _secular_root(shifts: Array, h: Array, rho: float, near: float, far: float) -> float:
    """Bisect for nu + w_1, from the pole at `near` to where |y| stops falling or meets rho."""
    for _ in range(80):
        middle = 0.5 * (near + far)
        norm, falling = 0.0, 0.0
        for i in range(len(h)):
            if h[i] != 0:
                norm += (h[i] / (shifts[i] + middle)) ** 2
                falling += h[i] ** 2 / (shifts[i] + middle) ** 3 * middle
        if norm > rho * rho and falling > 0:
            near = middle
        else:
            far = middle
    return far


@kernel
def _sphere_minima(reduced: Array, slope: Array, rho: float) -> Array:
    """Four points of the sphere, among which are all its local minima."""
    free = len(slope)
    values, vectors = np.linalg.eigh(reduced)
    vectors = vectors.T.copy()
    shifts, h, z, points = np.empty(free), np.empty(free), np.zeros(free), np.zeros((4, free))
    for i in range(free):
        shifts[i], h[i] = values[i] - values[0], dot(vectors[i], slope, free)
    for branch in range(2):
        far = -shifts[min(1, free - 1)] if branch else math.sqrt(dot(h, h, free)) / rho
        shift = _secular_root(shifts, h, rho, 0.0, far)
        left = rho * rho
        for i in range(1, free):
            z[i] = -h[i] / (shifts[i] + shift) if shifts[i] + shift != 0 else 0.0
            left -= z[i] * z[i]
        first = math.sqrt(max(left, 0.0))
        if shift != 0 and left < 1e-6 * rho * rho:  # the root of a small difference is inexact
            first = min(abs(h[0] / shift), rho)
        for side in range(2):
            z[0] = first if side else -first
            for i in range(free):
                for j in range(free):
                    points[2 * branch + side, j] += z[i] * vectors[i, j]
    return points


@kernel
def minimize_faces(
    slots: Array,
    bounds: Array,
    radius: float,
    slopes: Array,
    coefficients: Array,
    count: int,
    control: Array,
) -> None:
    m = len(control)
    square, q, planes = dense_problem(len(slopes) // 2, m)
    y, best = np.zeros(m), np.zeros(m + 1)
    for n in range(count):
        kinks = planes[: load(slots, slopes, coefficients, n, square, q, planes)]
        best[m] = np.inf
        for origin, span, reduced, h, rho in faces(square, q, planes, len(kinks), bounds, radius):
            if inner_minimum(reduced, h, y):
                offer(square, q, kinks, bounds, radius, origin, span, y, best)
            if len(h) and 0 < rho < np.inf:
                for point in _sphere_minima(reduced, h, rho):
                    offer(square, q, kinks, bounds, radius, origin, span, point, best)
        for j in range(m):
            control[j, n] = best[j]
