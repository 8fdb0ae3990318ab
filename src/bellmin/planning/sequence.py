"""The one way through a solve: the finest grid, the coarser ones, the law and its assessment."""

import functools
import math
import time
from collections.abc import Sequence
from typing import Any

from bellmin.diagnostics.assessment import assess
from bellmin.diagnostics.richardson import USED
from bellmin.feedback.building import law_of
from bellmin.formulations import causal
from bellmin.formulations.kinds import formulation_of
from bellmin.formulations.motion import check_step
from bellmin.formulations.task import Formulation, GridTooCoarse, Outcome, Task
from bellmin.grid.grid import Grid
from bellmin.grid.ranks import Ranks
from bellmin.grid.threads import Team
from bellmin.methods.coarse_to_fine import Nodes
from bellmin.methods.fast_marching.causality import causal_form
from bellmin.methods.records import Monitor
from bellmin.model.axes import discrete_axes
from bellmin.model.errors import ProblemError
from bellmin.planning.memory import TooLarge, check_march_memory, check_memory, within_memory
from bellmin.planning.reporter import Reporter
from bellmin.planning.solved import Solved
from bellmin.terms.jumps.circles import check_circles

_MOST_MARCHED = 2**30  # Fast marching numbers its nodes in 32 bits.


def solve_on(
    task: Task, nodes: Nodes, before: list[Outcome], ranks: Ranks, monitor: Reporter
) -> Solved:
    """Solve on one grid, and on coarser ones unless their outcomes are given."""
    _check_ranks(task, nodes, ranks)
    marched = [each.whole for each in before[-2:] if each.marched]
    if not isinstance(lack := _fast_marching(task, nodes, bool(marched), ranks, monitor), str):
        try:
            return _solve(lack, task, Grid(task.problem.states, nodes, ranks), marched, monitor)
        except causal.DiscountedTooMuch as error:
            lack = str(error)
    if task.options.method == causal.METHOD:
        raise ProblemError(
            f'method="fast-marching" needs {lack}. Leave method out, and one is chosen.'
        )
    if task.takes_long_steps:
        task = within_memory(task, nodes, ranks)
    else:
        check_memory(task, nodes, ranks)
    grid = Grid(task.problem.states, nodes, ranks, task.options.focus)
    check_step(task, grid)
    if not (task.is_of_sets or task.functions.is_of_chances or before):
        check_circles(task.functions, grid, task.team)
    before = [each for each in before if not (each.marched or task.is_of_sets)]
    return _solve(formulation_of(task), task, grid, before, monitor)


def pilot_on(task: Task, nodes: Nodes, ranks: Ranks, monitor: Reporter) -> Outcome | None:
    """A quick solve with no checks. If it fails, the real grid will say what is wrong."""
    _check_ranks(task, nodes, ranks)
    grid = Grid(task.problem.states, nodes, ranks, task.options.focus)
    return solved_quickly(task, grid, monitor.without_memory())


def solved_quickly(task: Task, grid: Grid, monitor: Monitor) -> Outcome | None:
    """With no checks; None if it fails."""
    formulation = formulation_of(task)
    try:
        starts = formulation.coarser(grid) if formulation.starts_from_coarser else []
        found = _solve_coarse(formulation, task, [*starts, grid], monitor)
    except ProblemError:
        return None
    return found[-1] if found else None


def _check_ranks(task: Task, nodes: Nodes, ranks: Ranks) -> None:
    states = task.problem.states
    if ranks.size > 1 and task.takes_long_steps:
        raise ProblemError(
            'method="semi-lagrangian" cannot share a grid among ranks, since a step may end in any '
            'slab. Leave comm out, and use threads or device="cuda"; or leave method out.'
        )
    if ranks.size > 1 and task.functions.jumps:
        raise ProblemError(
            "A problem with jumps cannot share a grid among ranks, since a jump may land in any "
            "slab. Leave comm out, and use threads."
        )
    if ranks.size > 1 and 0 in discrete_axes(states):
        raise ProblemError(
            "The ranks share out the first state, which cannot be a Markov state. Put the state "
            "with the most nodes first."
        )
    if ranks.size > max(1, nodes[0] // 2):
        raise ProblemError(
            f"There are more ranks ({ranks.size}) than slabs: the {nodes[0]} nodes of "
            f"{next(iter(states))!r}, the first state, make {nodes[0] // 2} slabs of two planes. "
            "Use fewer ranks, or put the state with the most nodes first."
        )


def _fast_marching(
    task: Task, nodes: Nodes, is_refining: bool, ranks: Ranks, monitor: Reporter
) -> Formulation | str:
    """Fast marching's formulation; or else, in words, what it needs and this solve lacks."""
    if task.is_of_sets:
        return "a Problem with a target"
    if not task.options.may_march or task.options.focus:
        return "an even grid, order 2, and no option of an iteration"
    try:
        check_march_memory(task, nodes, ranks)
    except TooLarge:
        if ranks.size == 1 and causal.seems_causal(task):
            raise
        return "room for the whole grid on each rank"
    if math.prod(nodes) >= _MOST_MARCHED:
        return "under a billion nodes"
    if isinstance(
        form := causal_form(task.structure, whole := Grid(task.problem.states, nodes)), str
    ):
        return form
    if monitor.checkpoint is not None and not monitor.checkpoint.is_unused():
        return "a checkpoint that holds no iteration under way"
    return causal.formulation_for(task, whole, form, is_refining)


def _solve(
    formulation: Formulation, task: Task, grid: Grid, before: list[Outcome], monitor: Reporter
) -> Solved:
    quiet = monitor.without_memory()

    def coarser(monitor: Monitor) -> list[Outcome]:
        return before or _solve_coarse(formulation, task, formulation.coarser(grid), monitor)

    def finest(start: Outcome | None) -> tuple[Outcome, float]:
        monitor.progress(grid.label, 0.0)
        began = time.perf_counter()
        return formulation.solve_grid(task, grid, start, True, monitor), time.perf_counter() - began

    if formulation.starts_from_coarser:
        others = coarser(monitor)
        outcome, seconds = finest(others[-1] if others else None)
    else:  # The coarser grids serve the error estimate alone.
        team, aside = (task.team, Monitor()) if formulation.is_concurrent else (Team(), quiet)
        jobs: list[Any] = [lambda: finest(None), lambda: coarser(aside)]
        (outcome, seconds), others = team.map(lambda job, _: job(), jobs)
    outcomes, law = [*others[1 - USED :], outcome], law_of(task, outcome)
    again = functools.partial(_solve_again, others[-2] if others[1:] else None, quiet)
    assessed = functools.partial(assess, task, outcomes, law, again)
    return Solved(outcomes, law, formulation.method, seconds, assessed)


def _attempt(
    formulation: Formulation, task: Task, grid: Grid, start: Outcome | None, monitor: Monitor
) -> Outcome | None:
    """Solve on a grid that is not the finest; None if it is too coarse, or does not settle."""
    monitor.progress(grid.label, 0.0)
    try:
        outcome = formulation.solve_grid(task, grid, start, False, monitor)
    except GridTooCoarse:
        return None
    return outcome if outcome.record.settled else None


def _solve_coarse(
    formulation: Formulation, task: Task, grids: list[Grid], monitor: Monitor
) -> list[Outcome]:
    """The last few outcomes. A grid that fails would mislead the next, so it starts them afresh."""
    outcomes: list[Outcome] = []
    for grid in grids:
        outcome = _attempt(formulation, task, grid, outcomes[-1] if outcomes else None, monitor)
        outcomes = [*outcomes[2 - USED :], outcome] if outcome else []
    return outcomes


def _solve_again(
    start: Outcome | None, monitor: Monitor, variants: Sequence[tuple[Task, Grid]]
) -> list[Outcome | None]:
    """Solve variants for the error estimate."""
    return [_attempt(formulation_of(task), task, grid, start, monitor) for task, grid in variants]
