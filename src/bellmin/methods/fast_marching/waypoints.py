"""The points that the law steers by near an obstacle: nodes, the rim, and the target's boundary."""

from dataclasses import dataclass

from bellmin.methods.fast_marching.medium import POINT_SIZE, Vector
from bellmin.model.arrays import Array
from bellmin.model.tapes.tape import Tape

# After a point's columns: its value before `fading`, its nearest node, and whether the table has
# all that it sees.
VALUE, NODE, IS_INNER, WAYPOINT_SIZE = range(POINT_SIZE, POINT_SIZE + 4)
# A state looks at the waypoints whose nearest node is within so many of its own, on each axis.
SEEN = 2
# In a solution's `kinds`: a node that is read at order 1, and one in whose cells waypoints rule.
FIRST_ORDER, BY_WAYPOINTS = 1, 2


@dataclass(frozen=True)
class Waypoints:
    table: Array  # a row each, in the order of their nearest nodes
    size: Vector  # as in `Medium`
    obstacle: Tape
