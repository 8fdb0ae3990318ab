"""One solve from coarse to fine, up to a given grid, and its assessment."""

import functools
import time
from dataclasses import replace

from bellmin.diagnostics.assessment import assess
from bellmin.diagnostics.estimate import USED
from bellmin.formulations.causal import NotCausal
from bellmin.formulations.kinds import formulation_of
from bellmin.formulations.motion import check_step
from bellmin.formulations.task import GridTooCoarse, Outcome, Task
from bellmin.grid.grid import Grid
from bellmin.grid.ranks import Ranks
from bellmin.methods.coarse_to_fine import Nodes, coarser_grids
from bellmin.methods.records import Monitor
from bellmin.model.axes import markov_axes
from bellmin.model.errors import ProblemError
from bellmin.planning.marching import march_on
from bellmin.planning.memory import check_memory
from bellmin.planning.reporter import Reporter
from bellmin.planning.solved import WHEN_WARM, Solved, law_of


def check_ranks(names: list[str], nodes: Nodes, ranks: Ranks) -> None:
    if ranks.size > max(1, nodes[0] // 2):
        raise ProblemError(
            f"There are more ranks ({ranks.size}) than slabs: the {nodes[0]} nodes of "
            f"{names[0]!r}, the first state, make {nodes[0] // 2} slabs of two planes. Use "
            "fewer ranks, or put the state with the most nodes first."
        )


def solve_on(
    task: Task, nodes: Nodes, before: list[Outcome], ranks: Ranks, monitor: Reporter
) -> Solved:
    """On one grid, and on coarser ones unless their outcomes are given."""
    problem, formulation = task.problem, formulation_of(task.problem)
    if ranks.size > 1 and 0 in markov_axes(problem.states):
        raise ProblemError(
            "The ranks share out the first state, which cannot be a Markov state. Put the state "
            "with the most nodes first."
        )
    check_ranks(list(problem.states), nodes, ranks)
    try:
        return march_on(task, nodes, before, ranks, monitor)
    except NotCausal as lack:
        if task.options.method == "fast-marching":
            raise ProblemError(
                f'method="fast-marching" needs {lack}. Leave method out, and one is chosen.'
            ) from None
    before = [each for each in before if not each.marched]
    check_memory(task, nodes, ranks)
    grid = Grid(problem.states, nodes, ranks, task.options.focus)
    check_step(task, grid)
    as_starts = formulation.STARTS_FROM_COARSER and task.options.method != "value"
    coarser = [] if before else coarser_grids(grid, task.options.focus, as_starts)
    if as_starts and task.earlier is not None:
        coarser = coarser[-WHEN_WARM:]
    if as_starts:
        before = before or _solve_coarse(task, coarser, monitor)
    monitor.progress(grid.label, 0.0)
    began = time.perf_counter()
    finest = formulation.solve_grid(
        task, grid, before[-1] if as_starts and before else None, True, monitor
    )
    seconds = time.perf_counter() - began
    if not as_starts:  # they serve the error estimate alone
        before = before or _solve_coarse(task, coarser, replace(monitor, checkpoint=None))
    outcomes = [*before[1 - USED :], finest]
    law = law_of(task, finest)
    start, quiet = before[-2] if before[1:] else None, replace(monitor, checkpoint=None)
    again = functools.partial(_attempt, coarser=start, monitor=quiet)
    return Solved(outcomes, law, seconds, functools.partial(assess, task, outcomes, law, again))


def _attempt(task: Task, grid: Grid, coarser: Outcome | None, monitor: Monitor) -> Outcome | None:
    """On a grid that is not the finest; None if it is too coarse, or does not settle."""
    monitor.progress(grid.label, 0.0)
    try:
        outcome = formulation_of(task.problem).solve_grid(task, grid, coarser, False, monitor)
    except GridTooCoarse:
        return None
    return outcome if outcome.record.settled else None


def _solve_coarse(task: Task, grids: list[Grid], monitor: Monitor) -> list[Outcome]:
    """The last few outcomes. A grid that fails would mislead the next, so it starts them afresh."""
    outcomes: list[Outcome] = []
    for grid in grids:
        outcome = _attempt(task, grid, outcomes[-1] if outcomes else None, monitor)
        outcomes = [*outcomes[2 - USED :], outcome] if outcome else []
    return outcomes
