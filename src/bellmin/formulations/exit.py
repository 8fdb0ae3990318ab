"""A target and no discount: the run must arrive, and the value is infinite where it cannot.

With no negative cost, the least terminal cost is the floor. There is no ceiling.
"""

import math
from dataclasses import replace

import numpy as np

from bellmin.formulations.costs import budget_above, cheapest_costs, least_running_cost
from bellmin.formulations.feasible import (
    NEVER_ARRIVES,
    Hazards,
    confine,
    find_hazards,
    outside_of,
    safe_states,
    solve_risk,
    without_dead_ends,
)
from bellmin.formulations.motion import forced_exits
from bellmin.formulations.placing import Placed, place
from bellmin.formulations.stationary import Stationary, solve_stationary
from bellmin.formulations.task import Feasible, Finding, Outcome, Task
from bellmin.grid.grid import WINDOW, Grid
from bellmin.methods.records import Monitor
from bellmin.methods.routes import shortened
from bellmin.model.errors import ProblemError
from bellmin.scheme.evaluation import Workspace
from bellmin.scheme.operator import Operator, Terms
from bellmin.scheme.regions import thin_axis

_BOTTOMLESS = 1e6  # No path that ends gains so many times the problem's scale of values.
# If the chain cannot enter a target, far less than this share of the states arrives.
_FEW_ARRIVE = 0.25


def solve_grid(
    task: Task, grid: Grid, coarser: Outcome | None, final: bool, monitor: Monitor
) -> Outcome:
    placed = place(task, grid, discount=0.0, beta=1.0, cones=True)
    work = Workspace(placed.operator, task.team)
    hazards = find_hazards(task, placed, work)
    sliding = placed.operator if hazards.step_costs is not None else _sliding(task, placed)
    feasible = _arriving_states(task, placed, sliding, hazards, coarser, monitor)
    operator, risks = confine(sliding, feasible)
    must_arrive = operator.limits.upper is None
    if hazards.step_costs is None and must_arrive:
        operator = without_dead_ends(task, operator, feasible.blocked)

    costs = cheapest_costs(operator, work, feasible.blocked)
    least = least_running_cost(task, grid, costs)
    floor = placed.paid[0] if least.value >= 0 else -math.inf
    budget = budget_above(0.0, costs, least, task.scales)
    del costs

    floor, ceiling = task.bounds(floor, math.inf if must_arrive else placed.paid[1])
    operator = operator.within(floor, ceiling)
    posed = Stationary(placed, feasible, operator, risks, budget, hazards.step_costs)
    outcome = solve_stationary(task, posed, work, coarser, final, monitor)
    if (
        floor == -math.inf
        and grid.finite_range(outcome.values[0])[0] < -_BOTTOMLESS * task.scales.value
    ):
        raise ProblemError(
            f"The value is {'inf' if task.maximizes else '-inf'}: {task.gain} "
            "along a path that need never end, so it pays to put off the target for ever. Add a "
            "discount or a horizon."
        )
    return replace(outcome, findings=outcome.findings + _if_hard_to_hit(placed, feasible, hazards))


def _if_hard_to_hit(placed: Placed, feasible: Feasible, hazards: Hazards) -> tuple[Finding, ...]:
    """The chain may miss a target under three nodes across, where the system would not.

    That matters if a miss can end in a crash, or if few states arrive at all.
    """
    grid, target = placed.operator.grid, placed.operator.limits.fixed
    arriving = grid.count(~feasible.blocked & ~target) / grid.count(~placed.obstacle)
    matters = hazards.step_costs is None and (hazards.may_force_crash or arriving < _FEW_ARRIVE)
    axis = thin_axis(grid, target) if matters else None
    return () if axis is None else (Finding("thin-target", {"state": grid.names[axis]}),)


def _sliding(task: Task, placed: Placed) -> Operator:
    """Let the state slide along a window's edge where it cannot help leaving, and a node further.

    Elsewhere the control leaves as slowly as it can. Here that might take all of the control for
    ever, and the run would never arrive. Such states are not trusted either way.
    """
    operator, grid = placed.operator, placed.operator.grid
    clamped = [np.zeros(0, np.int64)] * (2 * grid.dimension)
    leaving = forced_exits(task, operator, WINDOW)
    for axis, side, face in grid.faces(WINDOW):
        near = np.zeros(grid.shape, dtype=bool)
        near[face] = grid.grown(leaving[2 * axis + side]).reshape(grid.shape)[face]
        clamped[2 * axis + side] = grid.own_nodes(near.ravel())
    return replace(operator, stencil=replace(operator.stencil, clamped=tuple(clamped)))


def _arriving_states(
    task: Task,
    placed: Placed,
    operator: Operator,
    hazards: Hazards,
    coarser: Outcome | None,
    monitor: Monitor,
) -> Feasible:
    grid, crashed = operator.grid, hazards.crashed
    if operator.limits.upper is not None:
        return outside_of(task, grid, crashed)
    if hazards.step_costs is None:
        rate = NEVER_ARRIVES / task.scales.crossing_time
        jumps = tuple(part.for_chances() for part in operator.terms.parts if part.jumps)
        if jumps:
            crashed = safe_states(task, placed, hazards, None, monitor).blocked
        return solve_risk(task, operator, crashed, Terms(rate, rate, jumps), coarser, monitor)
    if not grid.count(crashed):
        return outside_of(task, grid, crashed)
    start = placed.imposed(np.full(grid.size, np.inf), crashed)
    routes = shortened(grid, start, hazards.step_costs, ~crashed & ~operator.limits.fixed)
    return outside_of(task, grid, np.isinf(routes))
