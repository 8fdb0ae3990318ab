"""Keeping to the feasible set: the rule for the control on its rim.

`risk` is the least chance that the chain is lost from a node (see `solvers.feasible`), and the
value is infinite where it passes 1/2. Next to such a node, or where the risk is already high,
the slopes of the risk are added with a large weight. The control then lowers the risk first and
the cost second. Where the risk is 0 or 1 this just closes the way to the forbidden neighbour.
"""

import numpy as np

from bellmin._jit import loop
from bellmin.model.arrays import Array
from bellmin.scheme.grid import index_along, step_along

WEIGHT = 0.5  # of the barrier, so that an edge of the grid still comes first
_STEPS, _NEGLIGIBLE = 256, 0.02


def rounded(risk: Array) -> Array:
    """The risk in steps. Then a push is 0 or overwhelming, and never in balance with the cost,
    which would make the iteration circle."""
    return np.where(risk < _NEGLIGIBLE, 0, np.rint(risk * _STEPS) / _STEPS).astype(np.float32)


@loop
def on_rim(values: Array, risk: Array, geometry: Array, caution: float, node: int) -> bool:
    found = risk[node] > caution
    for axis in range(geometry.shape[1]):
        index = index_along(geometry, axis, node)
        for by in (1, -1):
            found |= values[node + step_along(geometry, axis, index, by)] == np.inf
    return found


@loop
def push(risk: Array, geometry: Array, axis: int, by: int, node: int) -> float:
    """The risk's slope to one side, as a share of the barrier; 1 past the grid's edge."""
    step = step_along(geometry, axis, index_along(geometry, axis, node), by)
    return WEIGHT * (np.float64(risk[node + step]) - np.float64(risk[node])) if step else 1.0


@loop
def mark_rim(values: Array, risk: Array, geometry: Array, caution: float, marks: Array) -> None:
    for node in range(len(values)):
        marks[node] = values[node] < np.inf and on_rim(values, risk, geometry, caution, node)


@loop
def guard(
    risk: Array,
    geometry: Array,
    barriers: Array,
    rim: Array,
    start: int,
    count: int,
    gaps: Array,
    slopes: Array,
) -> None:
    """Add the push to the slopes of the rim's nodes in a range. `rim` is sorted."""
    for k in range(np.searchsorted(rim, start), np.searchsorted(rim, start + count)):
        n = rim[k] - start
        for side in range(len(slopes)):
            pushed = barriers[side // 2] * push(risk, geometry, side // 2, 1 - side % 2 * 2, rim[k])
            slopes[side, n] = pushed + (slopes[side, n] if gaps[side, n] > 0 else 0.0)
