"""Where the dynamics, the cost or the best control jump between two nodes.

No slope shows where in its cell a jump lies, and a path that crosses it loses a share of the kink
that it makes in the value.
"""

import numpy as np

from bellmin.grid.grid import Grid
from bellmin.model.arrays import Array
from bellmin.model.tolerances import NEGLIGIBLE, SUDDEN
from bellmin.scheme.operator import Operator


def _steps(along: Array) -> Array:
    """For each inner cell along the first axis, whether the array steps in it."""
    change = np.abs(along[1:] - along[:-1])
    last_place = np.finfo(along.dtype).eps * max(along.max(), -along.min())
    rounding = NEGLIGIBLE * change.max() + SUDDEN * last_place
    return change[1:-1] > SUDDEN * (change[:-2] + change[2:]) + rounding


def beside_jumps(operator: Operator) -> Array | None:
    """The nodes on both sides of a step in some tabulated coefficient; None if there is none."""
    grid = operator.grid
    found = np.zeros(grid.shape, bool)
    for row in operator.hamiltonian.tables.rows():
        for axis in (i for i, count in enumerate(row.shape) if count > 3):
            if (sudden := _steps(row.swapaxes(0, axis))).any():
                found.swapaxes(0, axis)[1:-2] |= sudden
                found.swapaxes(0, axis)[2:-1] |= sudden
    return found.ravel() if found.any() else None


def has_switch(grid: Grid, controls: Array) -> bool:
    """Whether some control crosses half of its range within a cell, as a bang-bang one does.

    The value's curvature jumps there, so no scheme is of an order above 2.
    """
    for control in controls:
        grid.exchange(control)
        lowest, highest = grid.finite_range(control)
        if highest > lowest and grid.count(2 * grid.variation(control) >= highest - lowest):
            return True
    return False
