"""The primal-dual method of Chambolle and Pock on each sector K: the paper's Algorithms 1 and 2.

For a convex F(u) = u'Ru / 2 + linear.u,

    y    <- (I + R / sigma)^-1 grad F(y / sigma + ubar)      the resolvent of F*, by Moreau
    u    <- P_K(u - tau y)
    ubar <- u + theta (u - previous u)

until (tau y, u, ubar) stays put. An l1 cost is linear on a sector, since its kinks bound sectors.
"""

import math

import numpy as np

from bellmin._jit import kernel, loop
from bellmin.minimizers.active_set import cholesky, dot, solve_lower, solve_upper
from bellmin.minimizers.local import Batch
from bellmin.minimizers.paper.sectors import (
    Sector,
    curvature,
    distance,
    enter,
    harder,
    keep_best,
    new_sector,
    project,
    pull_scale,
)
from bellmin.minimizers.settings import ChambollePock
from bellmin.minimizers.single import StateByState, dense_problem, load
from bellmin.model.arrays import Array
from bellmin.model.controls import ControlSet


class PrimalDual(StateByState):
    name = "chambolle-pock"
    warm_starts = True

    def __init__(self, slots: Array, controls: ControlSet, settings: ChambollePock) -> None:
        super().__init__(slots, controls)
        tau = settings.tau or (1 / settings.sigma if settings.sigma else 0.0)
        self._settings = np.array(
            [tau, settings.sigma or 0.0, settings.theta, settings.tol, settings.max_iterations]
        )

    def minimize(self, batch: Batch) -> None:
        _minimize(*self.problems(batch), self._settings, batch.control, batch.iterations)


@loop
def _default_step(sector: Sector, square: Array, factor: Array) -> float:
    """1 / sqrt(least * largest curvature), the best step for a strongly convex quadratic."""
    largest = curvature(square)
    if largest == 0:
        return 1e8 / pull_scale(sector)
    least = cholesky(square, 0.0, len(square), factor) * largest
    for j in range(len(square)):
        least = min(least, square[j, j])
    return 1 / math.sqrt(max(least, 1e-3 * largest) * largest)


@loop
def _iterate(sector: Sector, square: Array, settings: Array, work: Array, u: Array) -> int:
    m = len(u)
    y, relaxed, trial, previous, factor = work[0], work[1], work[2], work[3], work[4:]
    tau = settings[0] if settings[0] > 0 else _default_step(sector, square, factor)
    sigma = settings[1] if settings[1] > 0 else 1 / tau
    theta, tol, limit = settings[2], settings[3], int(settings[4])
    cholesky(square, sigma, m, factor)
    for j in range(m):
        y[j], relaxed[j] = dot(square[j], u, m) + sector.linear[j], u[j]
    for iteration in range(1, limit + 1):
        for j in range(m):  # the resolvent, as a step from y, so that a settled y stays exact
            trial[j] = dot(square[j], relaxed, m) + sector.linear[j] - y[j]
        solve_lower(factor, trial, m, trial)
        solve_upper(factor, trial, m, trial)
        change = 0.0
        for j in range(m):
            stepped = y[j] + sigma * trial[j]
            change = max(change, (abs(stepped - y[j]) - 4e-16 * abs(y[j])) / sector.bounds[2, j])
            y[j], previous[j] = stepped, u[j]
            trial[j] = u[j] - tau * y[j]
        project(sector, trial, u, work[:0])
        for j in range(m):
            trial[j] = u[j] + theta * (u[j] - previous[j])
        change = max(tau * change, distance(sector, u, previous), distance(sector, trial, relaxed))
        for j in range(m):
            relaxed[j] = trial[j]
        if change < tol:
            return iteration
    return -limit


@kernel
def _minimize(
    slots: Array,
    bounds: Array,
    radius: float,
    slopes: Array,
    coefficients: Array,
    count: int,
    settings: Array,
    control: Array,
    iterations: Array,
) -> None:
    d, m = len(slopes) // 2, len(control)
    square, q, all_kinks = dense_problem(d, m)
    sector, work = new_sector(d, bounds, radius), np.zeros((4 + m, m))
    u, best = np.zeros(m), np.zeros(m + 1)
    for n in range(count):
        kinks = all_kinks[: load(slots, slopes, coefficients, n, square, q, all_kinks)]
        best[m], iterations[n] = np.inf, 0
        for signs in range(1 << len(kinks)):
            for j in range(m):
                u[j] = control[j, n]
            if enter(sector, q, kinks, signs, u):
                iterations[n] = harder(iterations[n], _iterate(sector, square, settings, work, u))
                keep_best(sector, square, q, kinks, u, best)
        for j in range(m):
            control[j, n] = best[j]
