"""Where a target has a corner between the nodes.

The scheme sees a target's boundary only where it crosses the lines of the grid, and so cuts a
corner off. A path that ends there is off by a share of a cell's cost. That share depends on the
corner's place in its cell, and two grids may have the same by luck.
"""

import numpy as np

from bellmin.model.arrays import Array
from bellmin.scheme.operator import Operator

_SHARP = 0.25  # At a corner, the target's function bends by this share of its change in a cell.


def at_corners(operator: Operator, values: Array) -> Array | None:
    """A cell's cost at the nodes from which the chain enters a corner; None if there is none."""
    if (cuts := operator.stencil.cuts) is None or operator.terms.noise is not None:
        return None
    grid, level = operator.grid, cuts.level
    bend, is_beside = np.zeros(grid.size), np.zeros(grid.size, bool)
    for axis in range(grid.dimension if grid.dimension > 1 else 0):
        ahead, behind = (grid.shifted(level, axis, by) for by in (1, -1))
        # Past an edge, a node is its own neighbour.
        is_inner = (ahead != level) & (behind != level)
        bend = np.maximum(bend, np.abs(ahead - 2 * level + behind) * is_inner)
        is_beside |= (np.minimum(ahead, behind) <= 0) & (level > 0)
    is_corner = is_beside & (bend > _SHARP * grid.variation(level)) & (values < np.inf)
    if not grid.count(is_corner):
        return None
    return np.where(is_corner, np.nan_to_num(grid.variation(values), posinf=0.0), 0.0)
