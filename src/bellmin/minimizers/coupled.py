"""The exact minimum over a box or a ball, for any B and any R >= 0.

Most states are settled at once by `patterns`. The others are taken one by one.

A kink with lo <= hi is convex, and the active-set method takes it as it is. A kink with lo > hi is
the lesser of two linear functions, so the minimum is the least over both choices of each such
kink. This compares the sectors that have to be compared, and no sector is ever empty.

A singular R gets a small proximal term, centred on the last answer and repeated until that answer
stays put. The term then vanishes, so it leaves no bias.
"""

import numpy as np

from bellmin._jit import kernel, loop
from bellmin.minimizers.active_set import cholesky, solve_in_ball, workspace
from bellmin.minimizers.ball import least_with_drift
from bellmin.minimizers.closed import ClosedForm
from bellmin.minimizers.local import Batch
from bellmin.minimizers.patterns import settle_by_patterns
from bellmin.minimizers.single import (
    StateByState,
    dense_problem,
    load,
    objective,
    set_axis_kink,
    tidy,
)
from bellmin.model.arrays import Array
from bellmin.model.controls import Ball

_PROXIMAL = 1e-7  # The proximal term weighs this share of the objective's variation.


class Coupled(StateByState):
    name = "exact (active sets)"

    def minimize(self, batch: Batch) -> None:
        minimize_coupled(*self.problems(batch), batch.control)


class DriftingBall(Coupled):
    """For a time step's kernel it has a closed form too (see `ball`)."""

    def __init__(self, slots: Array, controls: Ball) -> None:
        super().__init__(slots, controls)
        self.closed_form = ClosedForm(least_with_drift, self.pattern, 1)
        self.limits = np.array([controls.radius], float)


@loop
def _convex_part(
    kinks: Array, q: Array, choice: int, bounds: Array, radius: float, p: Array, convex: Array
) -> int:
    """Fold each concave kink into p, on the side that `choice` picks. Returns the rows left."""
    m, count = len(q), 0
    for j in range(m):
        p[j] = q[j]
    for k in range(len(kinks)):
        lo, hi = kinks[k, m + 1], kinks[k, m + 2]
        if lo < hi:
            for j in range(m + 3):
                convex[count, j] = kinks[k, j]
            count += 1
            continue
        for j in range(m):
            p[j] += (hi if choice & 1 else lo) * kinks[k, j]
        choice >>= 1 if lo > hi else 0
    if radius == np.inf:
        for j in range(m):
            set_axis_kink(convex[count], j, -bounds[0, j], -np.inf, 0.0)
            set_axis_kink(convex[count + 1], j, -bounds[1, j], 0.0, np.inf)
            count += 2
    return count


@loop
def _variation(square: Array, q: Array, kinks: Array, size: Array) -> float:
    """About how much the objective changes over the control set, barriers aside."""
    m = len(q)
    gentle, steep = 0.0, 0.0
    for j in range(m):
        gentle += (abs(q[j]) + square[j, j] * size[j]) * size[j]
        for k in range(len(kinks)):
            lo, hi = abs(kinks[k, m + 1]), abs(kinks[k, m + 2])
            gentle += abs(kinks[k, j]) * size[j] * min(lo, hi)
            steep += abs(kinks[k, j]) * size[j] * max(lo, hi)
    return max(gentle, 1e-7 * steep) if steep + gentle != 0 else 1.0


@kernel
def minimize_coupled(
    slots: Array,
    bounds: Array,
    radius: float,
    slopes: Array,
    coefficients: Array,
    count: int,
    control: Array,
) -> None:
    d, m = len(slopes) // 2, len(control)
    square, q, all_kinks = dense_problem(d, m)
    hessian, p, convex = dense_problem(d, m)
    work, vectors, size = workspace(m, len(convex)), np.zeros((4, m)), bounds[2]
    u, centre, pulled, damping = vectors[0], vectors[1], vectors[2], vectors[3]
    nu = 0.0  # the last problem was at a state nearby, so its multiplier is a good guess
    settled = settle_by_patterns(slots, bounds, radius, slopes, coefficients, count, control)
    for n in range(count):
        if settled[n]:
            continue
        kinks = all_kinks[: load(slots, slopes, coefficients, n, square, q, all_kinks)]
        weight = _PROXIMAL * _variation(square, q, kinks, size)
        if not weight < np.inf:  # a search's model at a singular point, which it discards
            continue
        singular = cholesky(square, 0.0, m, hessian) < _PROXIMAL
        concave = 0
        for j in range(m):
            singular |= square[j, j] * size[j] ** 2 < weight
        for j in range(m):
            damping[j] = weight / size[j] ** 2 if singular else 0.0
            for k in range(m):
                hessian[j, k] = square[j, k] + (damping[j] if j == k else 0.0)
        for k in range(len(kinks)):
            concave += kinks[k, m + 1] > kinks[k, m + 2]
        least = np.inf
        for choice in range(1 << concave):
            rows = convex[: _convex_part(kinks, q, choice, bounds, radius, p, convex)]
            for j in range(m):
                centre[j] = 0.0
            for repeat in range(30):
                for j in range(m):
                    pulled[j] = p[j] - damping[j] * centre[j]
                nu = solve_in_ball(hessian, pulled, rows, radius, size, work, u, nu)[1]
                moved = 0.0
                for j in range(m):
                    moved, centre[j] = max(moved, abs(u[j] - centre[j]) / size[j]), u[j]
                # On the sphere a term centred on 0 only shifts nu.
                if not singular or moved < 1e-9 or (nu > 0 and repeat == 0):
                    break
            tidy(bounds, radius, u)
            value = objective(square, q, kinks, u)
            if value < least:
                least = value
                for j in range(m):
                    control[j, n] = u[j]
