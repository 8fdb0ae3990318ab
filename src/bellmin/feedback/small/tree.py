"""A piecewise affine law: the states' box is halved again and again, and each leaf holds a plane.

With z the state scaled to 0..1 in its leaf, the control is the admissible one nearest to

    scale * (c_0 + sum of c_i (2 z_i - 1)),

where the c are 16-bit integers. So a steep plane makes a switch along any line, and near a rest the
law is a linear regulator. With a horizon, time is one more axis. `output/tree.c` reads the same.
"""

from dataclasses import dataclass

import numpy as np

from bellmin._jit import kernel
from bellmin.feedback.law import Law
from bellmin.model.arrays import Array

MOST_HALVINGS = 16  # After so many along one axis, a float's 24 bits still resolve a leaf.
LARGEST_ENTRY = 32767
MOST_SCALES = 24  # Each scale is a quarter of the one before.


@dataclass(frozen=True)
class Tree:
    """The forks are listed depth first, and the leaves from left to right."""

    axes: Array  # that each fork halves
    lefts: Array  # how many leaves lie in its lower half
    planes: Array  # (leaves, controls, 1 + axes)
    scale_of: Array  # (leaves, controls)
    scales: Array

    def at(self, unit: Array) -> Array:
        """The planes' heights, as columns, at columns of the unit cube."""
        z = np.array(unit.T, order="C")
        leaf = _descend(self.axes, self.lefts, z)
        planes = self.planes[leaf]
        heights = planes[..., 0] + (planes[..., 1:] * (2 * z[:, None] - 1)).sum(axis=-1)
        return (self.scales[self.scale_of[leaf]] * heights).T


@kernel
def _descend(axes: Array, lefts: Array, z: Array) -> Array:
    """Each row's leaf. The row becomes its place in that leaf."""
    leaves = np.zeros(len(z), np.int64)
    for n in range(len(z)):
        fork, count = 0, len(axes) + 1
        while count > 1:
            axis, left = axes[fork], lefts[fork]
            upper = z[n, axis] >= 0.5
            z[n, axis] = 2 * z[n, axis] - upper
            leaves[n] += upper * left
            fork, count = (fork + left, count - left) if upper else (fork + 1, left)
    return leaves


def to_unit(law: Law, x: Array, t: Array | float) -> Array:
    """Columns of states, and their times if there is a horizon, in the unit cube."""
    grid, horizon = law.grid, law.outline.horizon
    z = (x.T - grid.lower) / (grid.upper - grid.lower)
    z = np.where(grid.periodic, z % 1, z).T
    return np.vstack([z, np.broadcast_to(t / horizon, z.shape[1:])] if horizon else z).clip(0, 1)


def quantised(planes: Array) -> tuple[Array, Array, Array]:
    """The last three parts of a `Tree`."""
    sizes = np.abs(planes).max(axis=-1) / LARGEST_ENTRY
    ladder = (sizes.max() or 1.0) * 0.25 ** np.arange(MOST_SCALES)
    rungs = (ladder >= sizes[..., None]).sum(axis=-1) - 1
    used, scale_of = np.unique(np.where(sizes > 0, rungs, 0), return_inverse=True)
    scale_of, scales = scale_of.reshape(sizes.shape), ladder[used]
    return np.rint(planes / scales[scale_of][..., None]).astype(np.int16), scale_of, scales
