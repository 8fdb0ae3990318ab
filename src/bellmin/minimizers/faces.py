"""The faces into which the kinks and a box's sides cut the control space.

On each face the objective is one quadratic. The global minimum lies inside some face, so it is a
stationary point of that quadratic, either on the face's flat or where the flat meets the sphere.
That holds for any R, convex or not.

A flat is u = origin + Z'y, with `origin` its nearest point to 0 and orthonormal rows in Z. There
the objective is y'Hy / 2 + h.y and a constant, and the ball is |y|^2 <= radius^2 - |origin|^2.
"""

import math

import numpy as np

from bellmin._jit import kernel
from bellmin.minimizers.active_set import cholesky, dot, solve_lower, solve_upper, split
from bellmin.minimizers.single import objective, set_axis_kink, tidy
from bellmin.model.arrays import Array


@kernel
def _flat(planes: Array, chosen: int, basis: Array, origin: Array, work: Array) -> int:
    """Complete `basis`, normals first. Returns their number, or -1 if they are dependent."""
    m, rank = len(origin), 0
    origin[:] = 0.0
    for k in range(len(planes)):
        if chosen >> k & 1:
            if rank == m:
                return -1
            across = split(planes[k], basis, rank, m, work[0], basis[rank])
            if across <= 1e-20 * dot(planes[k], planes[k], m):
                return -1
            step = -(planes[k, m] + dot(planes[k], origin, m)) / across
            for j in range(m):
                origin[j] += step * basis[rank, j]
                basis[rank, j] /= math.sqrt(across)
            rank += 1
    filled = rank
    for axis in range(m):
        work[1, :] = 0.0
        work[1, axis] = 1.0
        if filled < m:
            across = split(work[1], basis, filled, m, work[0], basis[filled])
            if across > 0.5 / m:
                for j in range(m):
                    basis[filled, j] /= math.sqrt(across)
                filled += 1
    return rank


@kernel
def faces(
    square: Array, q: Array, planes: Array, kinks: int, bounds: Array, radius: float
) -> list[tuple[Array, Array, Array, Array, float]]:
    """Every face, as (origin, Z, H, h, the radius in its flat)."""
    m, count = len(q), kinks
    if radius == np.inf:
        for j in range(2 * m):
            set_axis_kink(planes[count], j // 2, -bounds[j % 2, j // 2], 0.0, 0.0)
            count += 1
    basis, work, nearest, gradient = np.zeros((m, m)), np.zeros((2, m)), np.zeros(m), np.zeros(m)
    found = []
    for chosen in range((1 << count) - 1, -1, -1):  # a face comes after its own edges
        rank = _flat(planes[:count], chosen, basis, nearest, work)
        left = radius * radius - dot(nearest, nearest, m)
        if rank < 0 or left < 0:
            continue
        free, origin, span = m - rank, nearest.copy(), basis[rank:].copy()
        reduced = np.zeros((free, free))
        for a in range(free):
            for j in range(m):
                work[0, j] = dot(square[j], span[a], m)
            for b in range(free):
                reduced[a, b] = dot(work[0], span[b], m)
        for signs in range(1 << kinks if free else 1):
            if signs & chosen:
                continue
            for j in range(m):
                gradient[j] = q[j] + dot(square[j], origin, m)
                for k in range(kinks):
                    if not chosen >> k & 1:
                        gradient[j] += planes[k, j] * planes[k, m + 1 + (signs >> k & 1)]
            slope = np.zeros(free)
            for a in range(free):
                slope[a] = dot(gradient, span[a], m)
            found.append((origin, span, reduced, slope, math.sqrt(left)))
    return found


@kernel
def inner_minimum(reduced: Array, slope: Array, y: Array) -> bool:
    """The minimum of a face's quadratic on its flat, if it has just one."""
    free = len(slope)
    factor = np.empty((free, free))
    if cholesky(reduced, 0.0, free, factor) <= 1e-13:
        return False
    solve_lower(factor, slope, free, y)
    solve_upper(factor, y, free, y)
    for a in range(free):
        y[a] = -y[a]
    return True


@kernel
def offer(
    square: Array,
    q: Array,
    kinks: Array,
    bounds: Array,
    radius: float,
    origin: Array,
    span: Array,
    y: Array,
    best: Array,
) -> None:
    """Keep a point of a flat in `best` = [u, value] if it is better, once made admissible."""
    m = len(q)
    u = origin.copy()
    for a in range(len(span)):
        for j in range(m):
            u[j] += y[a] * span[a, j]
    tidy(bounds, radius, u)
    value = objective(square, q, kinks, u)
    if value < best[m]:
        best[m] = value
        for j in range(m):
            best[j] = u[j]
