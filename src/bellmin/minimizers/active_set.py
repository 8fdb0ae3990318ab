"""A strictly convex quadratic plus kinks, by a dual active-set method:

    minimise  u'Hu / 2 + p.u + sum_k max { t (n_k.u + e_k) : lo_k <= t <= hi_k }.

A kink with slopes (lo, hi) is an l1 term or a state that changes direction; with (0, inf) it is
the constraint n.u + e <= 0. The method is that of Goldfarb and Idnani with bounded multipliers t:
take a kink whose multiplier is on the wrong side, and move it, holding the active kinks at zero,
until it or an active one reaches a bound, or its own kink closes. The dual value rises with each
move and the active normals stay independent, so ties and repeated kinks do no harm.

With H = LL' the work is done in v = L'u, where the Hessian is the identity. The ball |u| <= radius
adds nu I to H, with nu found by Newton's method on 1 / |u(nu)|.

A row of `kinks` is [n, e, lo, hi]. All scratch space is in one matrix, from `workspace`.
"""

import math

import numpy as np

from bellmin._jit import inline, kernel, loop
from bellmin.model.arrays import Array

# Rows of the workspace. After them come L, the basis, its triangle and the scaled normals.
MULTIPLIER, ACTIVE, _V, _PULL, _REST, _ALONG, _SHIFT, _BLOCKS = range(8)
INFEASIBLE = -1


@kernel
def workspace(m: int, kinks: int) -> Array:
    return np.zeros((_BLOCKS + 3 * m + kinks, max(m, kinks)))


@inline
def dot(x: Array, y: Array, m: int) -> float:
    total = 0.0
    for j in range(m):
        total += x[j] * y[j]
    return total


@loop
def cholesky(matrix: Array, shift: float, m: int, factor: Array) -> float:
    """Factor matrix + shift I. Returns the least pivot relative to its diagonal; 0 on failure."""
    least = 1.0
    for j in range(m):
        diagonal = matrix[j, j] + shift
        pivot = diagonal - dot(factor[j], factor[j], j)
        if not pivot > 0:
            return 0.0
        least = min(least, pivot / diagonal)
        factor[j, j] = math.sqrt(pivot)
        for i in range(j + 1, m):
            factor[i, j] = (matrix[i, j] - dot(factor[i], factor[j], j)) / factor[j, j]
    return least


@inline
def solve_lower(factor: Array, right: Array, m: int, out: Array) -> None:
    for j in range(m):
        out[j] = (right[j] - dot(factor[j], out, j)) / factor[j, j]


@inline
def solve_upper(factor: Array, right: Array, m: int, out: Array) -> None:
    """Solve factor' out = right."""
    for j in range(m - 1, -1, -1):
        total = right[j]
        for i in range(j + 1, m):
            total -= factor[i, j] * out[i]
        out[j] = total / factor[j, j]


@loop
def split(vector: Array, basis: Array, rank: int, m: int, along: Array, rest: Array) -> float:
    """Split a vector along an orthonormal basis and across it. Returns |rest|^2."""
    for j in range(m):
        rest[j] = vector[j]
    for a in range(rank):
        along[a] = 0.0
    for _ in range(2):  # twice, or a long vector leaves rounding along the basis
        for a in range(rank):
            part = dot(basis[a], rest, m)
            along[a] += part
            for j in range(m):
                rest[j] -= part * basis[a, j]
    return dot(rest, rest, m)


@inline
def _is_active(k: int, active: Array, rank: int) -> bool:
    found = False
    for a in range(rank):
        found |= active[a] == k
    return found


@loop
def _locate(p: Array, kinks: Array, rank: int, m: int, work: Array) -> None:
    """Rebuild the active basis, and put the minimiser for the present multipliers in row _V."""
    t, active, v, pull, along = work[MULTIPLIER], work[ACTIVE], work[_V], work[_PULL], work[_ALONG]
    basis, triangle = work[_BLOCKS + m :], work[_BLOCKS + 2 * m :]
    normals = work[_BLOCKS + 3 * m :]
    for a in range(rank):
        length = math.sqrt(split(normals[int(active[a])], basis, a, m, triangle[a], basis[a]))
        triangle[a, a] = length
        for j in range(m):
            basis[a, j] /= length
    solve_lower(work[_BLOCKS:], p, m, pull)
    for k in range(len(kinks)):
        if t[k] != 0 and not _is_active(k, active, rank):
            for j in range(m):
                pull[j] += t[k] * normals[k, j]
    split(pull, basis, rank, m, along, v)
    for j in range(m):
        v[j] = -v[j] if rank < m else 0.0
    for a in range(rank):
        along[a] = (-kinks[int(active[a]), m] - dot(triangle[a], along, a)) / triangle[a, a]
        for j in range(m):
            v[j] += along[a] * basis[a, j]


@loop
def _most_violated(kinks: Array, rank: int, m: int, size: Array, u: Array, work: Array) -> int:
    t = work[MULTIPLIER]
    worst, chosen = 1e-13, -1
    for k in range(len(kinks)):
        height = dot(kinks[k], u, m) + kinks[k, m]
        wrong = t[k] < kinks[k, m + 2] if height > 0 else t[k] > kinks[k, m + 1]
        if wrong and not _is_active(k, work[ACTIVE], rank):
            scale = abs(kinks[k, m])
            for j in range(m):
                scale += abs(kinks[k, j]) * (abs(u[j]) + 1e-3 * size[j])
            if abs(height) > worst * scale:
                worst, chosen = abs(height) / scale, k
    return chosen


@loop
def solve_kinked(
    hessian: Array, shift: float, p: Array, kinks: Array, size: Array, work: Array, u: Array
) -> int:
    """Minimise with H = hessian + shift I. Returns the number of active kinks, or INFEASIBLE."""
    m = len(u)
    t, active, v = work[MULTIPLIER], work[ACTIVE], work[_V]
    rest, along, change = work[_REST], work[_ALONG], work[_SHIFT]
    factor, basis = work[_BLOCKS:], work[_BLOCKS + m :]
    triangle, normals = work[_BLOCKS + 2 * m :], work[_BLOCKS + 3 * m :]
    cholesky(hessian, shift, m, factor)
    for k in range(len(kinks)):
        solve_lower(factor, kinks[k], m, normals[k])
        t[k] = min(max(0.0, kinks[k, m + 1]), kinks[k, m + 2])
    rank, k = 0, -1
    for _ in range(20 * (len(kinks) + 1)):
        _locate(p, kinks, rank, m, work)
        solve_upper(factor, v, m, u)
        if k < 0:
            k = _most_violated(kinks, rank, m, size, u, work)
            if k < 0:
                break
        height = dot(kinks[k], u, m) + kinks[k, m]
        sign = 1.0 if height > 0 else -1.0
        across = split(normals[k], basis, rank, m, along, rest)
        solve_upper(triangle, along, rank, change)
        independent = rank < m and across > 1e-22 * dot(normals[k], normals[k], m)
        closing = abs(height) / across if independent else np.inf
        bound = kinks[k, m + 2] if height > 0 else kinks[k, m + 1]
        step, leaving, stop = min(closing, abs(bound - t[k])), -1, 0.0
        for a in range(rank):
            held, rate = int(active[a]), -sign * change[a]
            if abs(rate) * triangle[a, a] > 1e-13 * math.sqrt(dot(normals[k], normals[k], m)):
                limit = kinks[held, m + 2] if rate > 0 else kinks[held, m + 1]
                if (limit - t[held]) / rate < step:
                    step, leaving, stop = max((limit - t[held]) / rate, 0.0), a, limit
        if step == np.inf:
            return INFEASIBLE
        t[k] += sign * step
        for a in range(rank):
            t[int(active[a])] -= sign * step * change[a]
        if leaving >= 0:
            t[int(active[leaving])] = stop
            rank -= 1
            active[leaving] = active[rank]
        elif step == closing:
            active[rank] = k
            rank, k = rank + 1, -1
        else:
            t[k], k = bound, -1
    return rank


@loop
def solve_in_ball(
    hessian: Array,
    p: Array,
    kinks: Array,
    radius: float,
    size: Array,
    work: Array,
    u: Array,
    nu: float,
) -> tuple[int, float]:
    """The same with |u| <= radius, from a guess of nu. Returns the active kinks' number, and nu."""
    m = len(u)
    below, above, tried_zero = 0.0, np.inf, False
    for _ in range(200):
        rank = solve_kinked(hessian, nu, p, kinks, size, work, u)
        norm = math.sqrt(dot(u, u, m))
        if rank == INFEASIBLE or (nu == 0 and norm <= radius):
            return rank, nu
        tried_zero |= nu == 0
        if norm > radius:
            below = nu
        else:
            above = nu
        if abs(norm - radius) <= 1e-13 * radius or above - below <= 1e-15 * below:
            break
        solve_lower(work[_BLOCKS:], u, m, work[_PULL])
        decay = split(work[_PULL], work[_BLOCKS + m :], rank, m, work[_ALONG], work[_REST])
        moves = rank < m and decay > 1e-24 * dot(work[_PULL], work[_PULL], m)
        nu = nu + (norm / radius - 1) * norm * norm / decay if moves else np.inf
        if above == np.inf:  # no bracket yet, and a flat stretch would throw Newton far off
            reach = hessian[0, 0] + math.sqrt(dot(p, p, m)) / radius
            for k in range(len(kinks)):
                reach += abs(work[MULTIPLIER, k]) * math.sqrt(dot(kinks[k], kinks[k], m)) / radius
            nu = min(nu, 2 * (below + reach))
            if below > 1e60 * hessian[0, 0]:
                return INFEASIBLE, nu
        elif not below < nu < above:
            nu = math.sqrt(max(below, 1e-4 * above) * above) if below > 0 or tried_zero else 0.0
    if norm > radius:
        for j in range(m):
            u[j] *= radius / norm
    return rank, nu
