"""The nodes from which a run cannot go on, so that it must stop or jump."""

from dataclasses import replace

import numpy as np

from bellmin.grid.grid import WINDOW
from bellmin.model.arrays import Array
from bellmin.scheme.evaluation import Scratch, Workspace, take_slopes
from bellmin.scheme.operator import Operator
from bellmin.scheme.scales import STILL
from bellmin.terms.term import Setting


def cornered(operator: Operator, obstacle: Array, setting: Setting) -> Array:
    """The nodes from which even the control that tries hardest goes into a wall or an obstacle."""
    grid, scales, found = operator.grid, setting.scales, np.zeros(operator.grid.size, bool)
    if not grid.count(obstacle) and not (grid.edges > WINDOW).any():
        return found
    first = replace(operator, stencil=replace(operator.stencil, order=1, cuts=None))
    ground, sides = np.where(obstacle, np.inf, 0.0), range(2 * grid.dimension)
    beside = [grid.shifted(obstacle, side // 2, 1 - side % 2 * 2) for side in sides]
    calm = [~operator.shaken(axis) for axis in range(grid.dimension)]

    def each_batch(scratch: Scratch, span: slice) -> None:
        batch, n = scratch.batch, scratch.batch.count
        take_slopes(first, ground, scratch, span)
        barred = scratch.unit_rates[:, :n] == 0
        for side in sides:
            axis = side // 2
            barred[side] &= (beside[side][span] | (grid.edges[axis] != WINDOW)) & calm[axis][span]
            batch.slopes[side, :n] = barred[side] * scales.barriers[axis]
        operator.hamiltonian.minimizer(batch)
        for side in sides:
            leaves = batch.towards(side) > STILL * scales.speeds[side // 2]
            found[span] |= barred[side] & leaves

    Workspace(first, setting.team).each(first, each_batch)
    return found & ~obstacle & ~operator.limits.fixed
