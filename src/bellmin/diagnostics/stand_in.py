"""What a path saves by ending at a ball that stands in for a point.

The ball makes the value too low, and numerical diffusion makes it too high. They shrink at
different rates, so the grids may agree though all are off. The saving is therefore counted by
itself: the rest of the way to the point costs about as much, for each cell, as the last step did.
"""

import numpy as np

from bellmin.formulations.task import Outcome
from bellmin.model.arrays import Array
from bellmin.scheme.evaluation import Chain


def saved_on_entering(outcome: Outcome, chain: Chain) -> Array:
    """At each node, the chance that the chain's next step enters a ball, times what that saves."""
    grid, values, is_fixed = outcome.grid, outcome.values[0], outcome.operator.limits.fixed
    saved, ends = np.zeros(grid.size), np.where(is_fixed, values, np.inf)
    for axis, (drift, radius) in enumerate(zip(chain.drift, outcome.stand_in, strict=True)):
        end = np.where(drift > 0, grid.shifted(ends, axis, 1), grid.shifted(ends, axis, -1))
        at = np.flatnonzero((end < np.inf) & (values < np.inf))
        saved[at] += np.abs(drift[at] * (values[at] - end[at])) * chain.inverse[at] * radius

    # The target may also have larger pieces, for which nothing stands in.
    nodes = np.flatnonzero(saved)
    x, reach = grid.positions(nodes), np.array(outcome.stand_in)[:, None] + 1
    is_near = np.zeros(len(nodes), bool)
    for point in outcome.points[:, :-1]:
        is_near |= (np.abs(grid.offset(x, point)) <= reach * grid.widths(x)).all(axis=0)
    saved[nodes[~is_near]] = 0.0
    return saved
