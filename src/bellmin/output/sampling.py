"""A solution on a grid of a size that a picture can use."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bellmin.feedback.law import Law
from bellmin.model.arrays import Array


@dataclass
class Picture:
    value: Array
    error: Array
    trusted: Array
    controls: Array
    flow: Array  # of the closed loop
    arrived: Array


def picture_axis(law: Law, axis: int, most: int) -> Array:
    """The nodes of an axis, or fewer points if there are many; both ends, even if periodic."""
    grid = law.grid
    count = min(grid.nodes[axis] + int(grid.periodic[axis]), most)
    return np.linspace(grid.lower[axis], grid.upper[axis], count)


def sample(law: Law, axes: Sequence[Array], t: float | None = 0.0) -> Picture:
    x = np.array(np.meshgrid(*axes, indexing="ij"))
    rows, shape = law.rows(x)
    data, m = law.data, len(law.outline.controls)
    if not law.steers:  # loaded without its functions: the nearest node's control
        motion = np.vstack([data.controls[:, _nearest(law, rows)], np.zeros_like(rows.T)])
    else:
        motion = law.motion(rows, law.time(t))
    value, arrived = law.value(x, t), np.zeros(shape, dtype=bool)
    if len(level := data.level_at(law.time(t))):
        nodes = data.across_ranks(lambda mine: level[_nearest(law, mine)], rows)
        arrived = nodes.reshape(shape) <= 0
    motion = np.where(np.isfinite(value) & ~arrived, motion.reshape(-1, *shape), np.nan)
    return Picture(value, law.error(x, t), law.trusted(x, t), motion[:m], motion[m:], arrived)


def _nearest(law: Law, rows: Array) -> Array:
    grid = law.grid
    index = np.rint(grid.cells(rows.T).T).astype(int) % grid.nodes
    index[:, 0] = (index[:, 0] - grid.planes[0]) % grid.nodes[0]
    return np.ravel_multi_index(tuple(index.T), grid.shape)


def home(law: Law) -> Array:
    """Where to cut a slice by default: at 0 if that is in range, and otherwise in the middle."""
    grid = law.grid
    return np.where((grid.lower <= 0) & (grid.upper >= 0), 0.0, (grid.lower + grid.upper) / 2)
