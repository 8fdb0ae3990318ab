"""The sure way to refine starts: the ellipsoid method, which for one control is bisection.

An ellipsoid {u + Bz : |z| <= 1} holds the minimum. A cut through its centre, along the gradient,
leaves half of it, and the least ellipsoid around that half is the next (Shor, 1977). It needs no
smoothness, so kinks and barriers do not slow it. Where the gradient is undefined, or would cut off
the best point so far, the cut faces that point instead.

`output/search.c` repeats this in C: change the two together.
"""

import math

import numpy as np

from bellmin._jit import helper, subkernel
from bellmin.compiler.program import new_registers
from bellmin.minimizers.search.stages import Stages, run_at
from bellmin.model.arrays import Array
from bellmin.model.tolerances import CANCELLATION, LAST_PLACES

CUTS = 56  # With m controls, this times m^2 cuts shrink an ellipsoid to 1e-12 of its size.
# If the best point ends far from the first centre, it starts again, up to so often.
MOST_MOVES = 12
_NEAR = 1e-6  # A control within this share of its reach from 0 or a bound is tried exactly there.


@helper
def _admit(bounds: Array, radius: float, u: Array, out: Array) -> bool:
    """Put the admissible control nearest to u in `out`. Returns whether that is another."""
    norm, outside = 0.0, False
    for j in range(len(u)):
        norm += u[j] * u[j]
    shrink = radius / math.sqrt(norm) if norm > radius * radius else 1.0
    for j in range(len(u)):
        out[j] = min(max(shrink * u[j], bounds[0, j]), bounds[1, j])
        outside |= out[j] != u[j]
    return outside


@helper
def _cut(shape: Array, centre: Array, normal: Array, along: Array) -> float:
    """Keep the half against `normal`. Returns how far normal.u varied over the ellipsoid."""
    m, length = len(centre), 0.0
    for k in range(m):
        along[k] = 0.0
        for j in range(m):
            along[k] += shape[j, k] * normal[j]
        length += along[k] * along[k]
    length = math.sqrt(length)
    widening, narrowing = m / math.sqrt(max(m * m - 1, 1)), m / (m + 1)
    for j in range(m if 0 < length < np.inf else 0):
        move = 0.0
        for k in range(m):
            move += shape[j, k] * along[k] / length
        centre[j] -= move / (m + 1)
        for k in range(m):
            shape[j, k] = widening * shape[j, k] + (narrowing - widening) * move * along[k] / length
    return length


@helper
def _begin(starts: Array, c: int, shape: Array, centre: Array, origin: Array) -> None:
    m = len(centre)
    for j in range(m):
        centre[j] = origin[j] = starts[j, c]
        for k in range(m):
            shape[j, k] = math.sqrt(m) * starts[m + j, c] if j == k else 0.0


@subkernel
def refine_by_ellipsoids(
    stages: Stages,
    bounds: Array,
    radius: float,
    state: Array,
    owners: Array,
    starts: Array,
    which: Array,
) -> None:
    """Improve these columns of `starts`, which always hold the best points so far."""
    m, count, outputs = bounds.shape[1], len(which), stages.slope.program.outputs
    measures = new_registers(stages.slope.program, count)
    values, sizes = measures[outputs[0]], measures[outputs[1]]
    bodies = np.empty((count, m + 3, m))  # Each has B, its centre, its origin and its point.
    trial = np.empty((m, count))
    lists, vectors = np.empty((4, count), np.int64), np.empty((2, m))
    going, cuts, moves, own, normal = lists[0], lists[1], lists[2], lists[3], vectors[0]
    for e in range(count):
        going[e], cuts[e], moves[e], own[e] = e, 0, 0, owners[which[e]]
        _begin(starts, which[e], bodies[e], bodies[e, m], bodies[e, m + 1])
    left = count
    while left:
        for e in going[:left]:
            _admit(bounds, radius, bodies[e, m], bodies[e, m + 2])
            for j in range(m):
                trial[j, e] = bodies[e, m + 2, j]
        run_at(stages.slope, state, own, trial, going[:left], measures)
        still = 0
        for n in range(left):
            e, c, value = going[n], which[going[n]], values[n]
            centre, origin, point = bodies[e, m], bodies[e, m + 1], bodies[e, m + 2]
            tidying = cuts[e] < 0
            better = -np.inf < value - tidying * CANCELLATION * sizes[n] < starts[2 * m, c]
            for j in range(m if better else 0):
                starts[j, c], starts[2 * m, c] = point[j], value
            if tidying:
                continue
            outside, towards, away = False, 0.0, False
            for j in range(m):
                outside |= point[j] != centre[j]
                away |= point[j] != starts[j, c]
                towards += measures[outputs[2 + j], n] * (starts[j, c] - point[j])
            misleads = away and not (-np.inf < towards < 0 and value < np.inf)
            for j in range(m):
                reach, slope = starts[m + j, c], measures[outputs[2 + j], n]
                facing = (point[j] - starts[j, c]) / reach**2 if reach else 0.0
                # At a singular start, any direction leads to points that have a gradient.
                slope = slope if abs(slope) < np.inf else -1.0 if slope < 0 else 1.0
                normal[j] = centre[j] - point[j] if outside else facing if misleads else slope
            spread, cuts[e] = _cut(bodies[e], centre, normal, vectors[1]), cuts[e] + 1
            if cuts[e] == CUTS * m * m or spread <= (
                0 if outside or misleads else LAST_PLACES * sizes[n]
            ):
                far = False
                for j in range(m):
                    far |= abs(starts[j, c] - origin[j]) > 0.9 * starts[m + j, c]
                _begin(starts, c, bodies[e], centre, origin)
                moves[e], cuts[e] = moves[e] + 1, 0 if far and moves[e] < MOST_MOVES else -1
                for j in range(m if cuts[e] < 0 else 0):  # last, try exactly 0 or a bound
                    for end in (bounds[0, j], bounds[1, j], 0.0):
                        centre[j] = (
                            end if abs(centre[j] - end) < _NEAR * starts[m + j, c] else centre[j]
                        )
            going[still], still = e, still + 1
        left = still
