"""A lattice of controls, with each one's neighbours. Its memory is linear in its size."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bellmin.model.arrays import Array
from bellmin.model.controls import Ball, ControlSet
from bellmin.model.sequences import low_discrepancy

# This holds 3 values of 8 controls. More controls get scattered points instead.
MOST_SAMPLES = 10_000
_SCATTERED = 2048


class Samples(NamedTuple):
    points: Array  # (m, K)
    reach: Array  # (m, K): along each control, the distance to the farther neighbour
    neighbours: Array  # (K, 2m): below and above along each control; itself where there is none
    # (K, 2m): a convex function falls below a sample, on the far side from a neighbour, by at most
    # this times its difference from that neighbour.
    leverage: Array
    inner: Array  # (K,): whether it is off the boundary
    rest: int  # the one nearest to zero, which wins a tie
    line: int  # how many in a row are neighbours along the last control


def line(lo: float, hi: float, count: int, marks: Sequence[float] = ()) -> Array:
    """Evenly spaced values, with 0 in the place of its nearest, and the marks added."""
    points = np.linspace(lo, hi, count if lo < hi else 1)
    if lo < 0 < hi and count > 2:
        points[1 + np.abs(points[1:-1]).argmin()] = 0.0
    return np.unique([*points, *(mark for mark in marks if lo < mark < hi)])


def listed(controls: ControlSet, points: Array, reach: float = 0.0) -> Samples:
    """Points with no neighbours. `reach` is a share of each control's range."""
    m, count = points.shape
    points, own = np.ascontiguousarray(points), np.arange(count)[:, None]
    reaches = np.outer(reach * (controls.upper - controls.lower), np.ones(count))
    inner = ~np.broadcast_to(controls.on_boundary(points), count)
    rest = int(np.abs(points).sum(axis=0).argmin())
    return Samples(
        points.copy(),
        reaches,
        own.repeat(2 * m, 1).astype(np.uint64),
        np.zeros((count, 2 * m)),
        inner,
        rest,
        1,
    )


def lattice(
    controls: ControlSet, counts: Sequence[int], marks: Sequence[Sequence[float]]
) -> Samples:
    """About `counts[j]` values of control j, and its `marks`. A ball's is a cube's, bent."""
    m, round_ = len(controls), isinstance(controls, Ball) and len(controls) > 1
    if 3 ** np.count_nonzero(controls.upper > controls.lower) > MOST_SAMPLES:
        scattered = controls.from_cube(low_discrepancy(m, _SCATTERED))
        return listed(controls, np.hstack([controls.project(np.zeros((m, 1))), scattered]), 0.5)
    parts = zip(controls.lower, controls.upper, counts, marks, strict=True)
    lines = [line(lo, hi, count, () if round_ else own) for lo, hi, count, own in parts]
    index = np.indices([len(each) for each in lines]).reshape(m, -1)
    points = np.array([each[i] for each, i in zip(lines, index, strict=True)])
    if round_:
        points = controls.from_cube((points / controls.upper[0] + 1) / 2)
    samples, stride = listed(controls, points), index.shape[1]
    for j, (values, i) in enumerate(zip(lines, index, strict=True)):
        spacings = np.diff(values, prepend=values[0], append=values[-1])
        stride = stride // len(values)
        below, above = spacings[i], spacings[i + 1]
        samples.reach[j] = np.maximum(below, above)
        for side, (spacing, other) in enumerate([(below, above), (above, below)]):
            samples.neighbours[:, 2 * j + side] = np.arange(len(i)) + (2 * side - 1) * stride * (
                spacing > 0
            )
            ratio = np.divide(other, spacing, out=np.zeros_like(spacing), where=spacing > 0)
            samples.leverage[:, 2 * j + side] = np.where(other == 0, 1.0, ratio)
    return samples._replace(line=len(lines[-1]))
