"""One node's differences, where a target's boundary may cut the cells beside it.

The neighbour in the target is then replaced by the point on the boundary, which has the terminal
cost as its Dirichlet value (Shortley and Weller). The boundary is placed by its level function.
"""

import numpy as np

from bellmin._jit import helper, loop
from bellmin.grid.grid import index_along
from bellmin.grid.limiter import limited
from bellmin.model.arrays import Array
from bellmin.scheme.slopes import Axes, Source, limited_curvatures, one_side, reach_at
from bellmin.scheme.stencil import five_values

NEAREST = 1e-6  # A boundary is placed at least so many cells from a node, which bounds the rates.


@helper
def _crossing(behind: float, here: float, ahead: float, far_ahead: float) -> float:
    """Where a level function, positive here and not ahead, is 0, as a share of the cell."""
    centre, onward = behind - 2 * here + ahead, here - 2 * ahead + far_ahead
    curvature = 0.5 * (limited(centre, onward) + limited(onward, centre))
    share = here / (here - ahead)
    for _ in range(3):
        share = min(
            max((here - 0.5 * share * (1 - share) * curvature) / (here - ahead), NEAREST), 1.0
        )
    return share


@helper
def node_differences(
    values: Array, level: Array | None, terminal: Array, geometry: Array, axis: int, node: int
) -> tuple[float, float, float, float, float, float]:
    """One node's first differences, its two L, and its two unit rates; all 0 on a closed side.

    `level` is the target's function, if there is one.
    """
    index = index_along(geometry, axis, node)
    reach = reach_at(geometry, axis, index)
    far_behind, behind, here, ahead, far_ahead = five_values(values, geometry, axis, index, node)
    near_a = near_b = 1.0
    cut = False
    if level is not None:
        sides = five_values(level, geometry, axis, index, node)
        paid = five_values(terminal, geometry, axis, index, node) if len(terminal) else (0.0,) * 5
        if sides[3] <= 0 < sides[2] and ahead < np.inf:
            near_a, cut = _crossing(sides[1], sides[2], sides[3], sides[4]), True
            ahead = paid[2] + near_a * (paid[3] - paid[2])
        if sides[1] <= 0 < sides[2] and behind < np.inf:
            near_b, cut = _crossing(sides[3], sides[2], sides[1], sides[0]), True
            behind = paid[2] + near_b * (paid[1] - paid[2])
        if reach % 3 == 2 and reach >= 3 and min(sides[3], sides[4]) <= 0:
            reach -= 1  # values inside the target do not continue those outside
        if reach >= 6 and reach % 3 > 0 and min(sides[0], sides[1]) <= 0:
            reach -= 3
    a, b = (ahead - here) / near_a, (behind - here) / near_b
    forward, backward = limited_curvatures(far_behind, behind, here, ahead, far_ahead, reach)
    if level is not None and cut:
        onward, rearward = far_ahead - 2 * ahead + here, far_behind - 2 * behind + here
        outer = onward if reach == 5 else rearward if reach == 7 else 0.0
        curvature = limited(2 * (a + b) / (near_a + near_b), outer)
        forward, backward = near_a * curvature, near_b * curvature
    rate_a, rate_b = 1 / near_a, 1 / near_b
    if not (reach % 3 > 0 and abs(a) < np.inf):
        a = forward = rate_a = 0.0
    if not (reach >= 3 and abs(b) < np.inf):
        b = backward = rate_b = 0.0
    return a, b, forward, backward, rate_a, rate_b


@loop
def mend_near_target(
    source: Source,
    axes: Axes,
    start: int,
    pairs: Array,
    level: Array,
    terminal: Array,
    slopes: Array,
    unit_rates: Array,
) -> None:
    """Redo the slopes whose stencil meets the target. `pairs` holds d * node + axis."""
    (values, reference, shares, blend), (geometry, inverses, closed) = source, axes
    for pair in pairs:
        node, axis = divmod(pair, len(inverses))
        new = node_differences(values, level, terminal, geometry, axis, node)
        old = node_differences(reference, level, terminal, geometry, axis, node)
        for side in range(2):
            inverse = inverses[axis] if new[4 + side] > 0 else 0.0
            delta, share = -blend[0] * old[2 + side], shares[node - start]
            slope, unit_rate = one_side(
                new[side], old[side], delta, share, blend, inverse, closed[axis]
            )
            slopes[2 * axis + side, node - start] = slope
            unit_rates[2 * axis + side, node - start] = unit_rate * new[4 + side]
