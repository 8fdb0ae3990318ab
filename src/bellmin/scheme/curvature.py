"""The value's second differences, for a minimiser that chooses the noise.

The noise's term is the sum of entry * curvature over the covariance's entries i <= j, with the
curvature V_ii / 2 or V_ij. Those along one axis are just what `terms.noise` takes.

At a window's edge the chain has no noise across it, so risk would be free there, and the control
would seek the edge out. The curvature is then a barrier: as with the flow, the control keeps the
state inside if it can.
"""

from typing import NamedTuple

import numpy as np

from bellmin._jit import helper, loop
from bellmin.grid.grid import EDGE, NODES, ORIGIN, WALLS, WINDOW, index_along, step_along
from bellmin.model.arrays import Array
from bellmin.scheme.cut_cells import node_differences


class Axes(NamedTuple):
    geometry: Array
    inverses: Array  # 1 / k
    closed: Array  # the slope of a closed side, which is the boundary condition


@helper
def _across(values: Array, geometry: Array, closeness: Array, i: int, j: int, node: int) -> float:
    """V_ij, in the narrowest cells."""
    total, area = 0.0, 1.0
    for corner in range(4):
        one, other = 1 - corner % 2 * 2, 1 - corner // 2 * 2
        step = step_along(geometry, i, index_along(geometry, i, node), one)
        step += step_along(geometry, j, index_along(geometry, j, node), other)
        total += one * other * values[node + step]
    for axis in (i, j):
        index, length = index_along(geometry, axis, node), 0.0
        for side in range(2):
            is_open = step_along(geometry, axis, index, 1 - 2 * side) != 0
            length += is_open / closeness[2 * axis + side, index]
        area *= length
    return total / area if abs(total) < np.inf else 0.0


@loop
def fill_curvatures(
    values: Array,
    level: Array | None,
    terminal: Array,
    axes: Axes,
    closeness: Array,
    entries: Array,
    start: int,
    stop: int,
    out: Array,
) -> None:
    """Rows of each curvature and its negative. With no `closed`, an edge takes the next node's."""
    geometry, inverses, closed = axes
    for k in range(len(entries)):
        i, j = entries[k, 0], entries[k, 1]
        for node in range(start, stop):
            index = index_along(geometry, i, node)
            place = index + geometry[ORIGIN, i]
            inward = int(place == 0) - int(place == geometry[NODES, i] - 1)
            inward *= geometry[EDGE, i] == WINDOW
            if i != j:
                curvature = (
                    _across(values, geometry, closeness, i, j, node) * inverses[i] * inverses[j]
                )
            elif inward and len(closed):
                curvature = closed[i] * inverses[i] * closeness[2 * i, index]
            else:
                at = node + step_along(geometry, i, index, inward)
                a, b, _, _, rate_a, rate_b = node_differences(
                    values, level, terminal, geometry, i, at
                )
                up = inverses[i] * closeness[2 * i, index + inward]
                down = inverses[i] * closeness[2 * i + 1, index + inward]
                ahead, behind = rate_a * up, rate_b * down
                mirrored = (geometry[EDGE, i] == WALLS) * (ahead + behind)
                weight = ahead * behind / (ahead + behind) if ahead * behind > 0 else mirrored
                curvature = weight * (a * up + b * down)
            out[2 * k, node - start], out[2 * k + 1, node - start] = curvature, -curvature
