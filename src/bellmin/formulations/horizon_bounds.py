"""The floor and the ceiling of the values, with the time s left.

No path costs less than the least running cost for that long, and then the least terminal cost. With
a target, the run may also end at once. Likewise for the greatest.
"""

import functools
import math
from collections.abc import Sequence

from bellmin.formulations.costs import (
    Least,
    cheapest_costs,
    greatest_running_cost,
    least_of,
    least_running_cost,
)
from bellmin.formulations.snapshots import Snapshots
from bellmin.formulations.task import Task
from bellmin.grid.grid import Grid
from bellmin.methods.time_stepping.costs import Bounds
from bellmin.model.arrays import Array


def least_at_the_end(task: Task, grid: Grid, terminal: Array) -> Least:
    paid = task.functions.terminal_cost.when(task.problem.horizon)
    return least_of(grid, terminal, lambda x: paid(x)[0])


def bounds_of(task: Task, snapshots: Snapshots, terminal: Array, blocked: Array) -> Bounds:
    if task.functions.is_timed:  # no sample of the times could vouch for any
        return lambda left: (-math.inf, math.inf)
    grid, placed = snapshots.grid, snapshots.at(0.0)
    costs = cheapest_costs(placed.operator, snapshots.work, blocked)
    running = (
        least_running_cost(task, grid, costs).value,
        greatest_running_cost(task, placed.operator),
    )
    return bounds_from(task, grid, running, terminal, placed.paid)


def bounds_from(
    task: Task, grid: Grid, running: Sequence[float], terminal: Array, paid: Sequence[float]
) -> Bounds:
    """`running` is the range of the running cost, and `paid` that of ending the run early."""
    discount, (least_paid, most_paid) = task.problem.discount, paid
    ending = least_at_the_end(task, grid, terminal).value, grid.finite_range(terminal)[1]

    @functools.lru_cache(maxsize=1)
    def bounds(left: float) -> tuple[float, float]:
        fading = math.exp(-discount * left)
        lasting = -math.expm1(-discount * left) / discount if discount else left
        floor, ceiling = (  # a cost that is infinite at a bound leaves no ceiling
            (lasting and rate * lasting) + paid * fading
            for rate, paid in zip(running, ending, strict=True)
        )
        return task.bounds(min(floor, least_paid), max(ceiling, most_paid))

    return bounds
