"""The tables by which a law in C steers next to an obstacle, for `waypoints.c`."""

from dataclasses import replace

import numpy as np

from bellmin.feedback.law import Law
from bellmin.feedback.small.loss import Policy
from bellmin.methods.fast_marching.medium import POINT_SIZE
from bellmin.methods.fast_marching.waypoints import BY_WAYPOINTS, NODE, SEEN
from bellmin.model.arrays import Array
from bellmin.output.c_parts import CLaw
from bellmin.output.c_tapes import Boxes, c_functions
from bellmin.output.c_text import Table, fixed_code


def _drivers(law: Law) -> list[Table]:
    """For each state, the control that moves it, and that control's value at full speed ahead."""
    model, d = law.controller.model, law.grid.dimension
    gains, rows = model.minimizer.slots[:d, :-1], model.tables.rows()
    signs = [np.sign(rows[slot].sum()) for slot in gains.max(axis=1)]
    full = np.multiply(signs, model.controls.upper[0])
    return [Table("int", "DRIVERS", gains.argmax(axis=1)), Table("double", "FULL_SPEED", full)]


def _exact_near_obstacles(law: Law, elsewhere: Policy) -> Policy:
    def policy(x: Array, t: float) -> Array:
        u, ruled = elsewhere(x, t), law.data.by_waypoints(law.rows(x)[0])[0]
        u[:, ruled] = law.control(x[:, ruled], t)
        return u

    return policy


def _in_sight(law: Law, table: Array) -> Boxes:
    """The obstacle is read on lines from a state to the waypoints that it sees, and to their next.

    A state that has no waypoint in sight does not read it.
    """
    from scipy.ndimage import maximum_filter

    grid, nexts = law.grid, law.data.sights.nexts
    has_waypoint = np.zeros(grid.nodes, bool)
    has_waypoint.flat[table[:, NODE].astype(int)] = True
    is_ruled = maximum_filter(law.data.kinds.reshape(grid.nodes) == BY_WAYPOINTS, 3)
    nodes = np.array(np.nonzero(is_ruled & maximum_filter(has_waypoint, 2 * SEEN + 1)))
    # A line is followed to a next waypoint only from within half a cell of the one before.
    places = table[:, : grid.dimension].T
    links = np.array([places, places[:, np.where(nexts < 0, np.arange(len(nexts)), nexts)]])
    least = np.hstack([nodes - SEEN - 0.5, links.min(axis=0) - 0.5])
    most = np.hstack([nodes + SEEN + 0.5, links.max(axis=0) + 0.5])
    return (grid.lower + least.T * grid.spacing).T, (grid.lower + most.T * grid.spacing).T


def with_waypoints(law: Law, written: CLaw) -> CLaw:
    waypoints = law.data.waypoints
    if waypoints is None or not len(waypoints.table):
        return written
    table, sights, policy = waypoints.table, law.data.sights, written.policy
    data, function = c_functions({"obstacle": waypoints.obstacle}, _in_sight(law, table))
    tables = [
        Table("double", "WAYPOINTS", np.column_stack([table[:, :POINT_SIZE], sights.heights])),
        Table("long", "WAYPOINT_NODES", table[:, NODE]),
        Table("long", "NEXT_WAYPOINTS", sights.nexts),
        Table("unsigned char", "KINDS", law.data.kinds),
        Table("double", "CELL_SHAPE", waypoints.size),
        *data,
        *(_drivers(law) if policy else ()),
    ]
    code = "\n".join([function, fixed_code("waypoints.c")])
    return replace(
        written,
        macros=written.macros | {"WAYPOINT_COUNT": len(table)},
        tables=written.tables + tables,
        code=f"{written.code}\n{code}",
        policy=policy and _exact_near_obstacles(law, policy),
    )
