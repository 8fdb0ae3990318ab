"""The tables by which a law in C steers next to an obstacle, for `waypoints.c`."""

from dataclasses import replace

import numpy as np

from bellmin.feedback.law import Law
from bellmin.feedback.small.loss import Policy
from bellmin.model.arrays import Array
from bellmin.output.c_parts import CLaw
from bellmin.output.c_text import Table, c_function, curves_of, fixed_code, with_operations
from bellmin.scheme.travel.medium import POINT_SIZE
from bellmin.scheme.travel.waypoints import NODE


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


def with_waypoints(law: Law, written: CLaw) -> CLaw:
    waypoints = law.data.waypoints
    if waypoints is None or not len(waypoints.table):
        return written
    table, sights, policy = waypoints.table, law.data.sights, written.policy
    tables = [
        Table("double", "WAYPOINTS", np.column_stack([table[:, :POINT_SIZE], sights.heights])),
        Table("long", "WAYPOINT_NODES", table[:, NODE]),
        Table("long", "NEXT_WAYPOINTS", sights.nexts),
        Table("unsigned char", "KINDS", law.data.kinds),
        Table("double", "CELL_SHAPE", waypoints.size),
        *curves_of("obstacle", waypoints.obstacle),
        *(_drivers(law) if policy else ()),
    ]
    code = "\n".join([c_function("obstacle", waypoints.obstacle), fixed_code("waypoints.c")])
    return replace(
        written,
        macros=written.macros | {"WAYPOINT_COUNT": len(table)},
        tables=written.tables + tables,
        code="\n" + with_operations(code),
        policy=policy and _exact_near_obstacles(law, policy),
    )
