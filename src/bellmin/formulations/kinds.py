"""The one place that asks what kind a problem is."""

import functools
from dataclasses import replace
from typing import Any

from bellmin.formulations import discounted, exit, horizon, reachability, undiscounted
from bellmin.formulations.earlier import Earlier
from bellmin.formulations.long_steps import choice as long_steps
from bellmin.formulations.options import Options
from bellmin.formulations.task import CostForm, Formulation, Task
from bellmin.grid.threads import Team
from bellmin.methods.coarse_to_fine import coarser_grids
from bellmin.model.problem import Problem
from bellmin.model.reachability import Reachability
from bellmin.model.set_functions import SetFunctions
from bellmin.scheme.players import Players
from bellmin.scheme.scales import find_scales
from bellmin.scheme.varying import find_structure

WHEN_WARM = 2  # coarser grids, if there is an earlier solution: the fewest that show a rate


def task_of(
    problem: Problem | Reachability, options: Options, team: Team, earlier: Earlier | None
) -> Task:
    """Trace a problem, and refuse the options that have no meaning for its kind."""
    functions: Any = problem.traced()
    form: CostForm | Players
    if isinstance(functions, SetFunctions):
        form = Players(functions)
    else:
        form = CostForm(find_structure(functions, options.minimizer), find_scales(functions))
    if functions.is_of_chances:  # A run that leaves a window has not failed, and may be best.
        options = replace(options, edges="clamp")
    task = Task(functions.problem, functions, form, options, team, earlier)
    task = long_steps.with_method_chosen(task)
    if task.is_of_sets or problem.horizon is not None:
        (reachability if task.is_of_sets else horizon).check(task)
    return task


def formulation_of(task: Task) -> Formulation:
    """The one that solves any problem of this kind. See `causal` for a quicker one."""
    problem, method = task.problem, task.options.method
    if task.is_of_sets:  # Its error estimate asks for its own coarser grids.
        return Formulation("marching", reachability.solve_grid, coarser=lambda grid: [])
    if task.takes_long_steps:
        return long_steps.formulation_for(task)
    as_starts = problem.horizon is None and method != "value"
    count = WHEN_WARM if as_starts and task.earlier is not None else None
    coarser = functools.partial(coarser_grids, focus=task.options.focus, as_starts=as_starts)
    if problem.horizon is not None:
        solve_grid = horizon.solve_grid
    elif problem.discount > 0:
        solve_grid = discounted.solve_grid
    else:
        solve_grid = exit.solve_grid if problem.target is not None else undiscounted.solve_grid
    return Formulation(
        method,
        solve_grid,
        lambda grid: coarser(grid)[-(count or 0) :],
        starts_from_coarser=as_starts,
    )
