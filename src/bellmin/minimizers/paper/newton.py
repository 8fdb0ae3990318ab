"""The semismooth Newton methods on each sector K: the paper's Algorithms 3 and 4.

Both solve u = P_K(A u + c), whose Newton equation is (I - J A) du = P_K(A u + c) - u, with J the
Newton derivative of the projection.

Algorithm 3, for smooth costs, is u = P_K(u - theta grad F(u)), so A = I - theta R. The paper keeps
p = u - theta grad F and the ball's factor beta as unknowns; eliminating them gives this form, which
also holds on sectors that drift has cut.

Algorithm 4, for l1 costs h, is q = -grad E(u), u = (dh*)_eps(q). The paper's ramps of width eps are
the gradient of the conjugate of h + eps |u|^2 / 2, which is P_K((q - gamma sign) / eps) on a ball
and on a box alike. Eliminating q gives A = -R / eps.

Each is Newton's method on a function with gradient G (u - P_K(A u + c)): the forward-backward
envelope (G = A) and the dual function (G = R). A line search on that gradient makes them settle
from any start, and the full step is taken near the answer, so convergence stays superlinear.
An indefinite R has local minima and no such dual: there Algorithm 3 runs from a lattice of starts.
"""

import numpy as np

from bellmin._jit import kernel, loop
from bellmin.minimizers.active_set import cholesky, dot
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
from bellmin.minimizers.settings import Newton
from bellmin.minimizers.single import StateByState, dense_problem, load
from bellmin.model.arrays import Array
from bellmin.model.controls import ControlSet

_MAP, _METRIC, _DERIVATIVE, _SYSTEM, _VECTORS = range(5)  # the layers of the workspace
_OFFSET, _STEP, _TRIAL, _IMAGE, _SLACK = range(5)  # the rows of its last layer
_STARTS_PER_CONTROL = 4


class SemismoothNewton(StateByState):
    name = "newton"
    warm_starts = True
    batch_size = 1024

    def __init__(self, slots: Array, controls: ControlSet, settings: Newton, ramps: bool) -> None:
        """`ramps` picks Algorithm 4 wherever the cost is convex."""
        super().__init__(slots, controls)
        steps = settings.theta or np.inf, settings.epsilon or 0.0
        self._settings = np.array([*steps, settings.tol, settings.max_iterations, ramps])

    def minimize(self, batch: Batch) -> None:
        _minimize(*self.problems(batch), self._settings, batch.control, batch.iterations)


@loop
def _set_up(sector: Sector, square: Array, settings: Array, ramps: bool, work: Array) -> None:
    """Fill A, c and G."""
    largest = curvature(square)
    if ramps:
        default = 1e-6 * largest if largest > 0 else 1e-8 * pull_scale(sector)
        step = 1 / (settings[1] if settings[1] > 0 else default)
    else:
        step = min(settings[0], 0.9 / largest if largest > 0 else 1e8 / pull_scale(sector))
    for j in range(len(square)):
        work[_VECTORS, _OFFSET, j] = -step * sector.linear[j]
        for k in range(len(square)):
            work[_MAP, j, k] = (0.0 if ramps else sector.identity[j, k]) - step * square[j, k]
            work[_METRIC, j, k] = square[j, k] if ramps else work[_MAP, j, k]


@loop
def _probe(sector: Sector, u: Array, length: float, work: Array) -> float:
    """Evaluate at u + length * step. Returns the merit function's slope along the step."""
    m, rows = len(u), work[_VECTORS]
    for j in range(m):
        rows[_TRIAL, j] = u[j] + length * rows[_STEP, j]
    for j in range(m):
        rows[_SLACK, j] = dot(work[_MAP, j], rows[_TRIAL], m) + rows[_OFFSET, j]
    project(sector, rows[_SLACK], rows[_IMAGE], work[_DERIVATIVE, :m])
    for j in range(m):
        rows[_SLACK, j] = rows[_TRIAL, j] - rows[_IMAGE, j]
    return _slope(work, m)


@loop
def _slope(work: Array, m: int) -> float:
    total = 0.0
    for j in range(m):
        total += work[_VECTORS, _STEP, j] * dot(work[_METRIC, j], work[_VECTORS, _SLACK], m)
    return total


@loop
def _newton_step(work: Array, m: int) -> None:
    """Solve (I - J A) step = -gap by elimination. A tiny shift keeps a singular R solvable."""
    system, step = work[_SYSTEM], work[_VECTORS, _STEP]
    for j in range(m):
        step[j] = -work[_VECTORS, _SLACK, j]
        for k in range(m):
            system[j, k] = 1 + 1e-12 if j == k else 0.0
            for i in range(m):
                system[j, k] -= work[_DERIVATIVE, j, i] * work[_MAP, i, k]
    for j in range(m):
        pivot = j
        for i in range(j + 1, m):
            pivot = i if abs(system[i, j]) > abs(system[pivot, j]) else pivot
        for k in range(m):
            system[j, k], system[pivot, k] = system[pivot, k], system[j, k]
        step[j], step[pivot] = step[pivot], step[j]
        for i in range(m):
            ratio = 0.0 if i == j else system[i, j] / system[j, j]
            step[i] -= ratio * step[j]
            for k in range(m):
                system[i, k] -= ratio * system[j, k]
    for j in range(m):
        step[j] /= system[j, j]


@loop
def _iterate(sector: Sector, tol: float, limit: int, convex: bool, work: Array, u: Array) -> int:
    m, rows = len(u), work[_VECTORS]
    for j in range(m):
        rows[_STEP, j] = 0.0
    _probe(sector, u, 0.0, work)
    least = distance(sector, rows[_TRIAL], rows[_IMAGE])
    iteration, settled = 0, False
    while not settled and iteration < limit:
        iteration += 1
        _newton_step(work, m)
        start = _slope(work, m)
        if not convex and start > 0:  # towards a saddle: go the other way
            for j in range(m):
                rows[_STEP, j] = -rows[_STEP, j]
            start = -start
        slope = _probe(sector, u, 1.0, work)
        residual = distance(sector, rows[_TRIAL], rows[_IMAGE])
        if start < 0 < slope and residual > max(0.1 * least, 1e-3 * tol):
            short, long = 0.0, 1.0
            for _ in range(100):
                middle = 0.5 * (short + long)
                slope = _probe(sector, u, middle, work)
                if 0.01 * start <= slope <= 0 or long - short < 1e-15 * long:
                    break
                short, long = (middle, long) if slope < 0 else (short, middle)
            residual = distance(sector, rows[_TRIAL], rows[_IMAGE])
        least = min(least, residual)
        settled = residual < 1e-14 or max(residual, distance(sector, rows[_TRIAL], u)) < tol
        for j in range(m):
            u[j] = rows[_TRIAL, j]
    for j in range(m):
        u[j] = rows[_IMAGE, j]
    return iteration if settled else -iteration


@loop
def _lattice_start(sector: Sector, index: int, u: Array) -> None:
    for j in range(len(u)):
        lo = max(sector.box[0, j], sector.bounds[0, j])
        hi = min(sector.box[1, j], sector.bounds[1, j])
        u[j] = lo + (hi - lo) * (index % _STARTS_PER_CONTROL) / (_STARTS_PER_CONTROL - 1)
        index //= _STARTS_PER_CONTROL
    project(sector, u, u, sector.identity[:0])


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
    sector, work = new_sector(d, bounds, radius), np.zeros((5, max(m, 5), m))
    u, best = np.zeros(m), np.zeros(m + 1)
    tol, limit = settings[2], int(settings[3])
    for n in range(count):
        kinks = all_kinks[: load(slots, slopes, coefficients, n, square, q, all_kinks)]
        convex = cholesky(square, 1e-12 * curvature(square) + 1e-200, m, work[_SYSTEM]) > 0
        best[m], iterations[n] = np.inf, 0
        for signs in range(1 << len(kinks)):
            for j in range(m):
                u[j] = control[j, n]
            if not enter(sector, q, kinks, signs, u):
                continue
            _set_up(sector, square, settings, convex and settings[4] > 0, work)
            for start in range(1 if convex else 1 + _STARTS_PER_CONTROL**m):
                if start:
                    _lattice_start(sector, start - 1, u)
                iterations[n] = harder(iterations[n], _iterate(sector, tol, limit, convex, work, u))
                keep_best(sector, square, q, kinks, u, best)
        for j in range(m):
            control[j, n] = best[j]
