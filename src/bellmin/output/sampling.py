"""A solution on a grid of a size that a picture can use."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bellmin.feedback.as_stated import nodal_arrays, signed, true_controls
from bellmin.feedback.law import Law
from bellmin.model.arrays import Array
from bellmin.model.errors import ProblemError, warn
from bellmin.model.jumps import FORCED


@dataclass
class Picture:
    """A solution sampled for drawing, in the user's terms."""

    value: Array
    error: Array
    trusted: Array
    controls: Array
    flow: Array  # of the closed loop
    arrived: Array
    stops: Array
    jumps: Array  # where the state jumps at once


def picture_axis(law: Law, axis: int, most: int) -> Array:
    """The nodes of an axis, or fewer points if there are many; both ends, even if periodic."""
    grid = law.grid
    if grid.discrete[axis]:
        return grid.axes[axis]
    count = min(grid.nodes[axis] + int(grid.periodic[axis]), most)
    return np.linspace(grid.lower[axis], grid.upper[axis], count)


def _jumps(law: Law, x: Array, t: float | None) -> Array:
    found = law.marked("jumps", x, t) if law.outline.may_jump else np.zeros(x.shape[1], bool)
    for jump in law.functions.jumps_that_are(FORCED) if law.outline.jumps and law.functions else ():
        found |= jump.level(x, t) <= 0
    return found


def sample(law: Law, axes: Sequence[Array], t: float | None = 0.0) -> Picture:
    x = np.array(np.meshgrid(*axes, indexing="ij"))
    rows, shape = law.rows(x)
    data, m = law.data, len(law.outline.control_names)
    if not law.steers or (law.functions is None and law.outline.stated_controls is not None):
        # Loaded without its functions: the nearest node's control.
        motion = np.vstack([nodal_arrays(law)[1][:, _nearest(law, rows)], np.zeros_like(rows.T)])
    else:
        u, flow = np.split(law.motion(rows, law.time(t)), [len(law.outline.controls)])
        motion = np.vstack([true_controls(law, rows.T, u, law.users_time(law.time(t))), flow])
    stops = law.stops(x, t) if law.may_stop else np.zeros(shape, dtype=bool)
    value, arrived = law.value(x, t), np.zeros(shape, dtype=bool)
    if len(level := data.level_at(law.time(t))):
        nodes = data.across_ranks(lambda mine: level[_nearest(law, mine)], rows)
        arrived = nodes.reshape(shape) <= 0
    jumps = _jumps(law, rows.T, t).reshape(shape) & np.isfinite(value) & ~arrived
    motion = np.where(
        np.isfinite(value) & ~arrived & ~stops & ~jumps, motion.reshape(-1, *shape), np.nan
    )
    doubts = law.error(x, t), law.trusted(x, t)
    return Picture(signed(law, value), *doubts, motion[:m], motion[m:], arrived, stops, jumps)


def density(law: Law, axes: Sequence[Array], wanted: bool | None) -> Array | None:
    """The stationary one, of the nearest node. By default only where it is usual and quick."""
    if not (wanted or (wanted is None and law.outline.discrete and len(law.grid.ranged_nodes) < 3)):
        return None
    from bellmin.feedback.populations.distribution import answer_of, doubts_about, question_of

    try:
        answer = answer_of(law, question := question_of(law, None, None, None))
    except ProblemError:
        if wanted:
            raise
        return None
    mass, doubts = answer.masses.reshape(law.grid.nodes), doubts_about(law, question, answer)
    for doubt in doubts * bool(wanted):
        warn(doubt)
    grid = law.grid
    for i, x in enumerate(axes):
        widths = grid.width_along(i, grid.axes[i])
        widths[[0, -1]] /= 1 if grid.periodic[i] or grid.discrete[i] else 2
        nearest = np.rint(grid.cells_along(i, x)).astype(int) % grid.nodes[i]
        mass = (mass.swapaxes(i, -1) / widths)[..., nearest].swapaxes(i, -1)
    return None if doubts and not wanted else mass


def _nearest(law: Law, rows: Array) -> Array:
    grid = law.grid
    index = np.rint(grid.cells(rows.T).T).astype(int) % grid.nodes
    index[:, 0] = (index[:, 0] - grid.planes[0]) % grid.nodes[0]
    return np.ravel_multi_index(tuple(index.T), grid.shape)


def home(law: Law) -> Array:
    """Where to cut a slice by default: at 0 if that is in range, and otherwise in the middle."""
    grid = law.grid
    middle = np.where((grid.lower <= 0) & (grid.upper >= 0), 0.0, (grid.lower + grid.upper) / 2)
    return np.where(grid.discrete, grid.upper // 2, middle)
