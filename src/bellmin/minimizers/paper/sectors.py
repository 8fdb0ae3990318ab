"""The sectors of the control set, and the true projection on each.

A sector fixes the sign of every kink. There the objective is u'Ru / 2 + linear.u, and the sector
is the control set cut by half-spaces. Its projection P is a clip for a box, the paper's
max(0, p) / max(1, |max(0, p)|) for an orthant of the ball, and a small active-set problem where
drift or coupling cuts it otherwise. The Newton derivative of P is the orthogonal projector along
the face that P(p) lies on, divided by the factor beta >= 1 by which the ball draws p in.
"""

import math
from typing import NamedTuple

import numpy as np

from bellmin._jit import kernel, loop
from bellmin.minimizers.active_set import ACTIVE, INFEASIBLE, dot, solve_in_ball, split, workspace
from bellmin.minimizers.single import objective, set_axis_kink, tidy
from bellmin.model.arrays import Array


class Sector(NamedTuple):
    bounds: Array  # of the whole control set, as from `StateByState.problems`
    radius: float
    linear: Array
    box: Array  # the sector's own lower and upper bounds
    cuts: Array  # its half-spaces, as kinks with one infinite slope
    used: Array  # how many cuts are in use; 0 where the projection has a closed form
    identity: Array
    normals: Array
    work: Array


@kernel
def new_sector(d: int, bounds: Array, radius: float) -> Sector:
    m = bounds.shape[1]
    return Sector(
        bounds,
        radius,
        np.zeros(m),
        np.zeros((2, m)),
        np.zeros((d + 2 * m, m + 3)),
        np.zeros(1, np.int64),
        np.eye(m),
        np.zeros((m + 3, m)),
        workspace(m, d + 2 * m),
    )


@loop
def enter(sector: Sector, q: Array, kinks: Array, signs: int, u: Array) -> bool:
    """Set up the sector with these sign bits, and move u into it. False if it is empty."""
    m, count, box, cuts = len(q), 0, sector.box, sector.cuts
    in_ball = sector.radius < np.inf
    for j in range(m):
        sector.linear[j] = q[j]
        box[0, j] = -np.inf if in_ball else sector.bounds[0, j]
        box[1, j] = np.inf if in_ball else sector.bounds[1, j]
    for k in range(len(kinks)):
        positive, terms, axis = signs >> k & 1, 0, 0
        for j in range(m):
            sector.linear[j] += kinks[k, j] * kinks[k, m + 1 + positive]
            if kinks[k, j] != 0:
                terms, axis = terms + 1, j
        if terms > 1:
            for j in range(m + 1):
                cuts[count, j] = kinks[k, j]
            cuts[count, m + 1], cuts[count, m + 2] = (-np.inf, 0.0) if positive else (0.0, np.inf)
            count += 1
        elif (kinks[k, axis] > 0) == (positive == 1):
            box[0, axis] = max(box[0, axis], -kinks[k, m] / kinks[k, axis])
        else:
            box[1, axis] = min(box[1, axis], -kinks[k, m] / kinks[k, axis])
    closed_form = count == 0
    for j in range(m):
        fixed = sector.bounds[0, j] == sector.bounds[1, j]
        if box[0, j] > box[1, j] or (box[0, j] == box[1, j] and not fixed):
            return False  # a flat sector lies on the side of another
        for side in range(2):
            if abs(box[side, j]) < np.inf:
                closed_form &= not in_ball or box[side, j] == 0
                lo, hi = (0.0, np.inf) if side else (-np.inf, 0.0)
                set_axis_kink(cuts[count], j, -box[side, j], lo, hi)
                count += 1
    sector.used[0] = 0 if closed_form else count
    return project(sector, u, u, sector.identity[:0])


@loop
def project(sector: Sector, p: Array, u: Array, derivative: Array) -> bool:
    """u = P(p), and its Newton derivative unless that has no rows. False for an empty sector."""
    m, normals, rank, beta = len(u), sector.normals, 0, 1.0
    along, given = normals[m + 1], normals[m + 2]
    if sector.used[0] == 0:
        for j in range(m):
            if not sector.box[0, j] < p[j] < sector.box[1, j]:
                for k in range(m):
                    normals[rank, k] = sector.identity[j, k]
                rank += 1
            u[j] = min(max(p[j], sector.box[0, j]), sector.box[1, j])
        beta = max(1.0, math.sqrt(dot(u, u, m)) / sector.radius)
        for j in range(m):
            u[j] /= beta
    else:
        for j in range(m):
            given[j] = -p[j]
        cuts, size = sector.cuts[: sector.used[0]], sector.bounds[2]
        rank, nu = solve_in_ball(
            sector.identity, given, cuts, sector.radius, size, sector.work, u, 0.0
        )
        if rank == INFEASIBLE:
            return False
        beta += nu
        for a in range(rank):
            for j in range(m):
                normals[a, j] = cuts[int(sector.work[ACTIVE, a]), j]
    if len(derivative):
        if beta > 1 and rank < m:
            for j in range(m):
                normals[rank, j] = u[j]
            rank += 1
        for a in range(rank):
            length = math.sqrt(split(normals[a], normals, a, m, along, normals[a]))
            for j in range(m):
                normals[a, j] = normals[a, j] / length if length > 0 else 0.0
        for j in range(m):
            split(sector.identity[j], normals, rank, m, along, derivative[j])
            for k in range(m):
                derivative[j, k] = derivative[j, k] / beta if rank < m else 0.0
    return True


@loop
def curvature(square: Array) -> float:
    """A bound on the eigenvalues of R, in size."""
    largest = 0.0
    for j in range(len(square)):
        row = 0.0
        for k in range(len(square)):
            row += abs(square[j, k])
        largest = max(largest, row)
    return largest


@loop
def distance(sector: Sector, u: Array, v: Array) -> float:
    """The largest difference between two controls, relative to the control set's size."""
    largest = 0.0
    for j in range(len(u)):
        largest = max(largest, abs(u[j] - v[j]) / sector.bounds[2, j])
    return largest


@loop
def pull_scale(sector: Sector) -> float:
    """The curvature that would balance the linear term across the control set; never 0."""
    m = len(sector.linear)
    size = dot(sector.bounds[2], sector.bounds[2], m)
    return max(math.sqrt(dot(sector.linear, sector.linear, m) / size), 1e-100)


@loop
def keep_best(sector: Sector, square: Array, q: Array, kinks: Array, u: Array, best: Array) -> None:
    """Keep u in `best` = [u, value] if it is better."""
    m = len(u)
    tidy(sector.bounds, sector.radius, u)
    value = objective(square, q, kinks, u)
    if value < best[m]:
        best[m] = value
        for j in range(m):
            best[j] = u[j]


@loop
def harder(count: int, other: int) -> int:
    """The larger of two iteration counts, where a negative one did not settle and stays so."""
    most = max(abs(count), abs(other))
    return -most if min(count, other) < 0 else most
