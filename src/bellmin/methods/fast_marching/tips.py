"""The sources whose cones are factored out: points, and round targets by their centres."""

import math

import numpy as np

from bellmin.methods.fast_marching.medium import METRIC, POINT_SIZE, Medium
from bellmin.methods.fast_marching.stencils import DEPTH, TILT
from bellmin.model.arrays import Array

_IN_ROUGH = 0.15  # In a rough medium, V is like a cone only within this share of the longest axis.
# It is rough if, over so many samples, it varies by so many times its range.
_SAMPLES, _UPS_AND_DOWNS = 64, 3
_ROUND = 0.1  # A target is round if its radius varies by less than this share.


def box_round(medium: Medium, centre: Array, radius: float) -> tuple[slice, ...]:
    """The nodes within a length of a place, along each axis."""
    return tuple(
        slice(max(math.ceil(x - radius / size), 0), math.floor(x + radius / size) + 1)
        for x, size in zip(centre[:3], medium.size, strict=True)
    )


def _is_rough(medium: Medium) -> bool:
    """Whether the slowness goes up and down several times along a diagonal of the grid."""
    if medium.slowness.shape[1] == 1:
        return False
    places = np.linspace(0, np.subtract(medium.counts, 1), _SAMPLES).round().astype(int)
    line = medium.slowness[0].take(
        np.ravel_multi_index(tuple(places.T), medium.counts), mode="clip"
    )
    line = line[line < np.inf]
    return bool(len(line) and np.abs(np.diff(line)).sum() > _UPS_AND_DOWNS * np.ptp(line))


def tip_of_each_node(medium: Medium, tips: Array) -> Array:
    """1 + its tip, or 0. Each tip takes a box, which reaches at most half way to any other."""
    found = np.zeros(medium.counts if len(tips) else 0, np.uint8)
    most = max(medium.counts) * (_IN_ROUGH if len(tips) and _is_rough(medium) else 1)
    for k, tip in enumerate(tips):
        apart = np.abs((np.delete(tips, k, 0) - tip)[:, :3] * medium.size).max(axis=1) / 2
        found[box_round(medium, tip, apart.min(initial=most))] = k + 1
    return found.ravel()


def _tilt(medium: Medium, place: Array) -> Array:
    """The slowness's relative change in a cell, along each axis."""
    found = np.zeros(3)
    if len(medium.slowness) > 1 or medium.slowness.size == 1:
        return found
    slowness, node = medium.slowness.reshape(medium.counts), np.rint(place).astype(int)
    for axis in (axis for axis, count in enumerate(medium.counts) if count > 1):
        line = slowness[
            (*node[:axis], slice(max(node[axis] - 1, 0), node[axis] + 2), *node[axis + 1 :])
        ]
        if line.max() < np.inf:
            found[axis] = math.log(line[-1] / line[0]) / (len(line) - 1)
    return found


def _centre_of(tip: Array, ends: Array) -> tuple[Array, Array]:
    """The centre of the sphere that best fits the `ends`, and the cost from it to each."""
    scale = tip[METRIC : METRIC + 3]
    offsets, shift = (ends - tip[:3]) * scale, np.zeros(3)
    if offsets.any():
        terms = np.column_stack([2 * offsets, np.ones(len(ends))])
        shift = np.linalg.lstsq(terms, (offsets**2).sum(axis=1), rcond=1e-6)[0][:3]
        shift *= np.abs(shift / scale).max() < 1  # or the ends are only an arc's
    return tip[:3] + shift / scale, np.linalg.norm(offsets - shift, axis=1)


def fitted_tips(medium: Medium, points: Array, ends: Array) -> Array:
    """Keep the points round which the target is tiny or round, and centre them in it.

    In a current a round target's cone has its tip downstream of the centre, by the drift in the
    time of a radius. `ends` are on the target's boundary, and each belongs to its nearest point.
    """
    tips, is_kept = np.zeros((len(points), TILT + 3)), np.ones(len(points), bool)
    tips[:, :POINT_SIZE] = points
    apart = np.abs(ends[:, None] - points[:, :3]).max(axis=2)
    for k, tip in enumerate(tips):
        tip[TILT:] = _tilt(medium, tip[:3])
        if len(own := ends[apart.argmin(axis=1) == k]):
            centre, costs = _centre_of(tip, own)
            is_round = costs.std() < _ROUND * costs.mean()
            centre[:2] += tip[METRIC + 3 : METRIC + 5] * costs.mean() / tip[METRIC : METRIC + 2]
            tip[:3] = centre if is_round else tip[:3]
            tip[DEPTH], is_kept[k] = costs.mean(), is_round or costs.mean() < tip[METRIC]
    return tips[is_kept]
