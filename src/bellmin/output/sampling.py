"""A solution on a grid of a size that a picture can use."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bellmin.model.arrays import Array
from bellmin.results.solution import Solution


@dataclass
class Picture:
    value: Array
    error: Array
    trusted: Array
    controls: Array
    flow: Array  # of the closed loop
    arrived: Array


def picture_axis(solution: Solution, axis: int, most: int) -> Array:
    """The nodes of an axis, or fewer points if there are many; both ends, even if periodic."""
    grid = solution._grid
    count = min(grid.nodes[axis] + int(grid.periodic[axis]), most)
    return np.linspace(grid.lower[axis], grid.upper[axis], count)


def sample(solution: Solution, axes: Sequence[Array], t: float = 0.0) -> Picture:
    x = np.array(np.meshgrid(*axes, indexing="ij"))
    rows, shape = solution._rows(x)
    field, m, t = solution._field, len(solution._outline.controls), solution._time(t)
    if solution._controller is None:  # loaded without its functions: the nearest node's control
        motion = np.vstack([field.controls[:, _nearest(solution, rows)], np.zeros_like(rows.T)])
    else:
        motion = field.across_ranks(lambda mine: solution._law().motion(mine, t), rows)
    value, arrived = solution.value(x, t), np.zeros(shape, dtype=bool)
    if len(field.level):
        nodes = field.across_ranks(lambda mine: field.level[_nearest(solution, mine)], rows)
        arrived = nodes.reshape(shape) <= 0
    motion = np.where(np.isfinite(value) & ~arrived, motion.reshape(-1, *shape), np.nan)
    return Picture(value, solution.error(x), solution.trusted(x), motion[:m], motion[m:], arrived)


def _nearest(solution: Solution, rows: Array) -> Array:
    grid = solution._grid
    index = np.rint((rows - grid.lower) / grid.spacing).astype(int) % grid.nodes
    index[:, 0] = (index[:, 0] - grid.planes[0]) % grid.nodes[0]
    return np.ravel_multi_index(tuple(index.T), grid.shape)


def home(solution: Solution) -> Array:
    """Where to cut a slice by default: at 0 if that is in range, and otherwise in the middle."""
    grid = solution._grid
    return np.where((grid.lower <= 0) & (grid.upper >= 0), 0.0, (grid.lower + grid.upper) / 2)
