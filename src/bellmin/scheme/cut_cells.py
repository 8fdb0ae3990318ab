"""One node's differences, where a target's boundary may cut the cells beside it.

The neighbour in the target is then replaced by the point on the boundary, which has the terminal
cost as its Dirichlet value (Shortley and Weller). The boundary is placed by its level function.
"""

from typing import Any, NamedTuple

import numpy as np

from bellmin._jit import formula, helper
from bellmin.compiler.choices import greater, lesser, where
from bellmin.grid.grid import index_along
from bellmin.grid.limiter import limited
from bellmin.model.arrays import Array
from bellmin.scheme.stencil import Line, Room, five_values, limited_curvatures, room_at

NEAREST = 1e-6  # A boundary is placed at least so many cells from a node, which bounds the rates.


class Differences(NamedTuple):
    """Over one whole cell. All are 0 on a closed side."""

    ahead: Any
    behind: Any
    curvature_ahead: Any  # L
    curvature_behind: Any
    rate_ahead: Any  # a cell's length, over the distance to the neighbour or the boundary
    rate_behind: Any


@formula
def _crossing(behind: Any, here: Any, ahead: Any, far_ahead: Any) -> Any:
    """Where a level function, positive here and not ahead, is 0, as a share of the cell."""
    centre, onward = behind - 2 * here + ahead, here - 2 * ahead + far_ahead
    curvature = 0.5 * (limited(centre, onward, np.inf) + limited(onward, centre, np.inf))
    share = here / (here - ahead)
    for _ in range(3):
        share = (here - 0.5 * share * (1 - share) * curvature) / (here - ahead)
        share = lesser(greater(share, NEAREST), 1.0)
    return share


@formula
def _on_open_sides(found: Differences, room: Room) -> Differences:
    a, b = room.ahead & (abs(found[0]) < np.inf), room.behind & (abs(found[1]) < np.inf)
    return Differences(
        where(a, found[0], 0.0),
        where(b, found[1], 0.0),
        where(a, found[2], 0.0),
        where(b, found[3], 0.0),
        where(a, found[4], 0.0),
        where(b, found[5], 0.0),
    )


@formula
def plain_differences(line: Line, room: Room) -> Differences:
    forward, backward = limited_curvatures(line, room)
    found = Differences(line[3] - line[2], line[1] - line[2], forward, backward, 1.0, 1.0)
    return _on_open_sides(found, room)


@formula
def meets_target(level: Line) -> Any:
    return lesser(lesser(level[0], level[1]), lesser(level[3], level[4])) <= 0


@formula
def cut_differences(line: Line, level: Line, paid: Line, room: Room) -> Differences:
    """From lines of the values, the target's function and the terminal cost."""
    far_behind, behind, here, ahead, far_ahead = line
    cut_a = (level[2] > 0) & (level[3] <= 0) & (ahead < np.inf)
    cut_b = (level[2] > 0) & (level[1] <= 0) & (behind < np.inf)
    near_a = where(cut_a, _crossing(level[1], level[2], level[3], level[4]), 1.0)
    near_b = where(cut_b, _crossing(level[3], level[2], level[1], level[0]), 1.0)
    ahead = where(cut_a, paid[2] + near_a * (paid[3] - paid[2]), ahead)
    behind = where(cut_b, paid[2] + near_b * (paid[1] - paid[2]), behind)
    # Values inside the target do not continue those outside.
    goes_back = room.far_behind & ((room.ahead == 0) | (lesser(level[0], level[1]) > 0))
    goes_on = room.far_ahead & ((room.behind == 0) | (lesser(level[3], level[4]) > 0))
    room = Room(goes_back, room.behind, room.ahead, goes_on)
    a, b = (ahead - here) / near_a, (behind - here) / near_b
    forward, backward = limited_curvatures((far_behind, behind, here, ahead, far_ahead), room)
    outer = where(goes_back & room.ahead & (goes_on == 0), far_behind - 2 * behind + here, 0.0)
    outer = where(goes_on & room.behind & (goes_back == 0), far_ahead - 2 * ahead + here, outer)
    curvature = limited(2 * (a + b) / (near_a + near_b), outer, np.inf)
    forward = where(cut_a | cut_b, near_a * curvature, forward)
    backward = where(cut_a | cut_b, near_b * curvature, backward)
    return _on_open_sides(Differences(a, b, forward, backward, 1 / near_a, 1 / near_b), room)


@helper
def node_differences(
    values: Array, level: Array | None, terminal: Array, geometry: Array, axis: int, node: int
) -> Differences:
    """`level` is the target's function, if there is one."""
    index = index_along(geometry, axis, node)
    line, room = five_values(values, geometry, axis, index, node), room_at(geometry, axis, index)
    if level is not None:
        sides = five_values(level, geometry, axis, index, node)
        if meets_target(sides):
            paid = (
                five_values(terminal, geometry, axis, index, node) if len(terminal) else (0.0,) * 5
            )
            return cut_differences(line, sides, paid, room)
    return plain_differences(line, room)
