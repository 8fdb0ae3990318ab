"""A positive discount and no horizon; with or without a target.

No path costs less than the least running cost for ever, or the least terminal cost; and likewise
for the greatest. Those are the floor and the ceiling.

The chain can only rest on nodes, and at order 1 pays the nearest one's cost for ever. That adds a
constant, the excess cost over the discount, which is large when the discount is slow.
"""

from dataclasses import replace

from bellmin.formulations.costs import (
    Least,
    budget_above,
    cheapest_costs,
    greatest_running_cost,
    least_running_cost,
)
from bellmin.formulations.feasible import confine, find_hazards, safe_states
from bellmin.formulations.placing import place
from bellmin.formulations.stationary import Stationary, solve_stationary
from bellmin.formulations.task import Finding, Outcome, Task
from bellmin.grid.grid import Grid
from bellmin.methods.records import Monitor
from bellmin.scheme.evaluation import Workspace

NOTICEABLE = 0.01  # An offset of this share of the values' range would show in a plot.


def solve_grid(
    task: Task, grid: Grid, coarser: Outcome | None, final: bool, monitor: Monitor
) -> Outcome:
    return solve_at(task.problem.discount, task, grid, coarser, final, monitor)


def solve_at(
    discount: float, task: Task, grid: Grid, coarser: Outcome | None, final: bool, monitor: Monitor
) -> Outcome:
    placed = place(task, grid, discount, 1 - discount * (task.options.step or 0.0), cones=True)
    work = Workspace(placed.operator, task.team)
    hazards = find_hazards(task, placed, work)
    feasible = safe_states(task, placed, hazards, coarser, monitor)
    operator, risks = confine(placed.operator, feasible)

    costs = cheapest_costs(operator, work, feasible.blocked)
    least = least_running_cost(task, grid, costs)
    floor = min(least.value / discount, placed.paid[0])
    ceiling = max(greatest_running_cost(task, operator) / discount, placed.paid[1])
    budget = budget_above(discount * floor, costs, least, task.scales)
    del costs

    excess = (least.at_node - least.value) / discount * least.between_nodes
    if operator.limits.upper is not None:
        ceiling, excess = placed.paid[1], excess * (least.value / discount < placed.paid[1])
    if task.functions.has_markov or task.functions.jumps or task.functions.discount:
        # No state rests, or the least cost does not say where.
        excess = 0.0
    operator = operator.within(*task.bounds(floor, ceiling))
    posed = Stationary(placed, feasible, operator, risks, budget, hazards.step_costs, excess)
    outcome = solve_stationary(task, posed, work, coarser, final, monitor)
    return _with_offset(task, outcome, excess, floor, least) if excess else outcome


def _with_offset(
    task: Task, outcome: Outcome, excess: float, floor: float, least: Least
) -> Outcome:
    """Own up to the constant that resting beside the true resting point has added.

    Order 2 removes some of it, so only what the lowest value still shows above the floor counts.
    The estimate finds a small one by itself where the cost is smooth, or noise averages it.
    """
    lowest, highest = outcome.grid.finite_range(outcome.values[0])
    offset = max(min(excess, 2 * (lowest - floor)), 0.0)
    owned_up = replace(outcome, known_error=outcome.known_error + offset)
    if offset > NOTICEABLE * (highest - lowest) > 0:
        facts = {"place": least.place, "point": least.point, "offset": offset}
        return replace(owned_up, findings=(*outcome.findings, Finding("rest-adds-offset", facts)))
    return outcome if least.is_smooth or task.functions.is_random else owned_up
