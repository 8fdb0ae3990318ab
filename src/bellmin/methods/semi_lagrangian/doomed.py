"""The states that cannot avoid a crash. They are those where the *margin* is positive:

    G(x) = min over u, max over d of max { the violation along the step, G(where it ends) }.

That is a level-set function, which places their border between the nodes. Forbidding each cell with
an infinite corner would instead move the border inward by a cell in every step.
"""

import math

import numpy as np

from bellmin.compiler.devices import on_host
from bellmin.methods.semi_lagrangian.border import Border, Regions, tabulated
from bellmin.methods.semi_lagrangian.extremes import shortfalls_of
from bellmin.methods.semi_lagrangian.jumps import saved_margin
from bellmin.methods.semi_lagrangian.kernels import margin_kernel
from bellmin.methods.semi_lagrangian.policy import first_policy
from bellmin.methods.semi_lagrangian.scheme import UNCHANGED, Effort, Scheme
from bellmin.methods.semi_lagrangian.tuning import per_cell, usual_share
from bellmin.model.arrays import Array
from bellmin.scheme.records import Layout

_SURVIVING = Effort((5, 3), 1)
_STILL = 2e-3  # The margin has settled once no step changes it by so many cells.
_MOST_CROSSINGS = 30  # It may take so many times the steps that cross the grid.


def own_margin(scheme: Scheme, regions: Regions) -> Array:
    """Each node's own violation of the walls and the obstacle."""
    cap = scheme.given["cap"]
    found = np.nan_to_num(-regions.levels["clearance"], nan=cap).clip(-cap, cap)
    return np.where(regions.blocked, found, np.minimum(found, 0.0))


def least_margin(scheme: Scheme, regions: Regions) -> Array:
    """That, or by how far the node is from any state at which some control is allowed."""
    found, cap = own_margin(scheme, regions), scheme.given["cap"]
    if scheme.system.constraint is None or (short := shortfalls_of(scheme)).max() <= 0:
        return found
    cells = np.minimum(short * per_cell(scheme.grid, short), cap)
    return np.where(regions.reached, found, np.maximum(found, cells))


def earlier_margin(
    scheme: Scheme, margin: Array, least: Array, free: Array, choices: Array | None = None
) -> tuple[Array, Array]:
    """One step of its equation, and the controls. It is `least` where a node is not `free`."""
    # A margin that is kept a distance is smooth, and a straight line would wear its curves away.
    is_smooth = scheme.system.has_period and scheme.functions.problem.horizon is not None
    plain, out = Border(Layout(scheme.grid.dimension * is_smooth), {}), np.empty_like(margin)
    choices = first_policy(scheme, False).choices if choices is None else choices
    given = {"table": tabulated(scheme, plain, margin), "least": least, "free": free}
    given |= {"choices": choices, "chosen": (chosen := np.empty_like(choices)), "out": out}
    given |= scheme.numbers(UNCHANGED, "held")
    scheme.trying(_SURVIVING).run(margin_kernel(scheme.form(plain.layout)), given)
    return out, chosen


def must_jump(scheme: Scheme, regions: Regions, margin: Array) -> Array | bool:
    """With no horizon: the safe nodes from which every step crashes."""
    if scheme.jumps is None or not margin.size:
        return False
    free, moved = scheme.moved(~regions.blocked & ~regions.reached, bool), scheme.moved(margin)
    return (on_host(earlier_margin(scheme, moved, moved, free)[0]) > 0) & (margin <= 0)


def lasting_margin(scheme: Scheme, regions: Regions, crossing_time: float) -> tuple[Array, bool]:
    """With no horizon it rises from each node's own violation. Also returns whether it settled."""
    in_periods = crossing_time / scheme.given["step"] * scheme.system.has_period
    crossing, since, choices = math.ceil(max(1 / usual_share(scheme.grid), in_periods)), 0, None
    margin = scheme.moved(least_margin(scheme, regions))
    free = scheme.moved(~regions.blocked & ~regions.reached, bool)
    for _ in range(_MOST_CROSSINGS * crossing):
        before, (margin, choices) = margin, earlier_margin(scheme, margin, margin, free, choices)
        margin = saved_margin(scheme, margin, before, free)
        since = 0 if int(np.count_nonzero((margin > 0) & (before <= 0))) else since + 1
        if float((margin - before).max()) < _STILL or since > 2 * crossing:
            return on_host(margin), True
    return on_host(margin), False
