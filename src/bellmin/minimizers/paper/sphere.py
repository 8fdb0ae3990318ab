"""Newton's method on the parametrised sphere, for the paper's least-time functionals.

With no squared control the objective is linear or a saddle on each sector, so its minimum is on
the sphere or on the sector's sides (see `faces`). Without drift, that leaves the origin and the
sphere's arcs and patches. With drift, the sides add corners and segments inside the ball.

On a sphere of radius rho the angles are measured from the present point y, so there is no pole:

    y(phi) = y cos|phi| + rho sin|phi| phi / |phi|,    phi across y.

For F = y'Hy / 2 + h.y the gradient in phi is rho P grad F, with P the projector across y, and the
Hessian is rho^2 P H P - (y.grad F) P. In two controls this is the paper's Newton step in the polar
angle. The Hessian is shifted until it is positive, and the step is halved until F falls. A bilinear
term gives several local minima, so Newton then starts from all 3^k - 1 compass directions.
"""

import math

import numpy as np

from bellmin._jit import kernel, loop
from bellmin.minimizers.active_set import cholesky, dot, solve_lower, solve_upper
from bellmin.minimizers.faces import faces, inner_minimum, offer
from bellmin.minimizers.local import Batch
from bellmin.minimizers.paper.sectors import curvature, harder
from bellmin.minimizers.settings import Sphere
from bellmin.minimizers.single import StateByState, dense_problem, load, quadratic
from bellmin.model.arrays import Array
from bellmin.model.controls import ControlSet


class SphereNewton(StateByState):
    name = "sphere"
    warm_starts = True
    batch_size = 512

    def __init__(self, slots: Array, controls: ControlSet, settings: Sphere) -> None:
        super().__init__(slots, controls)
        self._settings = float(settings.tol), settings.max_iterations

    def minimize(self, batch: Batch) -> None:
        _minimize(*self.problems(batch), self._settings, batch.control, batch.iterations)


@loop
def _angles_step(square: Array, h: Array, rho: float, y: Array, scale: float, work: Array) -> float:
    """Put Newton's step in the angles in work[0]. Returns its length."""
    k = len(h)
    step, turned, hessian, factor = work[0], work[1], work[2 : 2 + k], work[2 + k :]
    for a in range(k):
        turned[a] = dot(square[a], y, k)
        step[a] = turned[a] + h[a]
    radial, bent = dot(step, y, k), dot(turned, y, k)
    for a in range(k):
        step[a] = radial * y[a] / rho - rho * step[a]
        for b in range(k):  # the radial direction gets `scale`, to keep the matrix regular
            outer = y[a] * y[b] / rho**2
            hessian[a, b] = rho**2 * square[a, b] - turned[a] * y[b] - y[a] * turned[b]
            hessian[a, b] += (bent + radial + scale) * outer - (radial if a == b else 0.0)
    shift = 1e-12 * scale
    while cholesky(hessian, shift, k, factor) == 0 and shift < 1e3 * scale:
        shift *= 4
    solve_lower(factor, step, k, step)
    solve_upper(factor, step, k, step)
    return math.sqrt(dot(step, step, k))


@loop
def _descend(
    square: Array, h: Array, rho: float, tol: float, limit: int, work: Array, y: Array
) -> int:
    k = len(h)
    step, trial = work[0], work[1][:k]
    scale = (curvature(square) * rho + math.sqrt(dot(h, h, k))) * rho
    if k == 1 or scale == 0:
        return 0
    for iteration in range(1, limit + 1):
        length = _angles_step(square, h, rho, y, scale, work)
        angle, before, after = min(length, 1.0), quadratic(square, h, y), 0.0
        if length == 0:
            return iteration
        for _ in range(50):
            for a in range(k):
                trial[a] = y[a] * math.cos(angle) + rho * math.sin(angle) * step[a] / length
            norm = math.sqrt(dot(trial, trial, k))
            for a in range(k):
                trial[a] *= rho / norm
            after = quadratic(square, h, trial)
            if after <= before + 1e-15 * scale:
                break
            angle /= 2
        for a in range(k):
            y[a] = trial[a]
        if angle < tol or before - after <= 1e-16 * scale:
            return iteration
    return -limit


@loop
def _start(index: int, span: Array, warm: Array, h: Array, rho: float, y: Array) -> None:
    """Start 0 is the direction of `warm`, on its downhill side; the others are the compass."""
    k = len(h)
    for a in range(k):
        y[a] = (index // 3**a + 1) % 3 - 1.0 if index else dot(span[a], warm, len(warm))
    if dot(y, y, k) == 0:
        for a in range(k):
            y[a] = -1.0 if h[a] > 0 else 1.0
    scale = rho / math.sqrt(dot(y, y, k)) * (-1 if index == 0 and dot(y, h, k) > 0 else 1)
    for a in range(k):
        y[a] *= scale


@kernel
def _minimize(
    slots: Array,
    bounds: Array,
    radius: float,
    slopes: Array,
    coefficients: Array,
    count: int,
    settings: tuple[float, int],
    control: Array,
    iterations: Array,
) -> None:
    tol, limit = settings
    m = len(control)
    square, q, planes = dense_problem(len(slopes) // 2, m)
    point, warm, best, work = np.zeros(m), np.zeros(m), np.zeros(m + 1), np.zeros((2 + 2 * m, m))
    for n in range(count):
        kinks = planes[: load(slots, slopes, coefficients, n, square, q, planes)]
        bilinear = curvature(square) > 0
        best[m], iterations[n] = np.inf, 0
        for origin, span, reduced, h, rho in faces(square, q, planes, len(kinks), bounds, radius):
            y = point[: len(h)]
            if (bilinear or not len(h)) and inner_minimum(reduced, h, y):
                offer(square, q, kinks, bounds, radius, origin, span, y, best)
            if not len(h) or rho == 0:
                continue
            for j in range(m):  # a shallow minimum lies near the best point on the face's edges
                warm[j] = best[j] if bilinear else control[j, n]
            for index in range(3 ** len(h) if bilinear else 1):
                _start(index, span, warm, h, rho, y)
                steps = _descend(reduced, h, rho, tol, limit, work, y)
                iterations[n] = harder(iterations[n], steps)
                offer(square, q, kinks, bounds, radius, origin, span, y, best)
        iterations[n] += iterations[n] == 0
        for j in range(m):
            control[j, n] = best[j]
