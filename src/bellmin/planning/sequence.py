"""One solve from coarse to fine, up to a given grid, and its assessment."""

import functools
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bellmin.diagnostics.assessment import Assessment, assess, assess_marched
from bellmin.diagnostics.estimate import USED
from bellmin.feedback.data import SolutionData
from bellmin.feedback.law import Law
from bellmin.feedback.outline import Outline
from bellmin.formulations import one_pass
from bellmin.formulations.causal import NotCausal, check_causal
from bellmin.formulations.earlier import Earlier
from bellmin.formulations.kinds import formulation_of
from bellmin.formulations.motion import check_step
from bellmin.formulations.placing import cut_cells_through_time
from bellmin.formulations.stopping import stopped_nodes
from bellmin.formulations.task import GridTooCoarse, Outcome, Task
from bellmin.grid.grid import Grid
from bellmin.grid.ranks import Ranks
from bellmin.grid.threads import Team
from bellmin.methods.coarse_to_fine import Nodes, coarser_grids, compared_grids
from bellmin.methods.records import Monitor
from bellmin.model.axes import markov_axes
from bellmin.model.errors import ProblemError
from bellmin.planning.memory import check_march_memory, check_memory
from bellmin.planning.reporter import Reporter

_WHEN_WARM = 2  # coarser grids: the fewest that show a rate
_WORTH_A_THREAD = 10_000, 1_000  # nodes: with no obstacle, and with one


@dataclass(frozen=True)
class Solved:
    outcomes: list[Outcome]  # of successive grids, the finest last
    law: Law  # with no controls, error or trust yet
    finest_seconds: float
    _assess: Callable[[], Assessment]

    @functools.cached_property
    def assessment(self) -> Assessment:
        """Made on demand, so that a grid which only leads to another is spared it."""
        return self._assess()

    def for_later(self, chose_its_grid: bool) -> Earlier:
        """Values at time 0, for `initial=`."""
        if len(self.law.data.times) > 1:  # a march has nothing to start from
            return Earlier(((self.law.grid, self.law.data.values[0]),), chose_its_grid)
        levels = [(each.grid, each.values[0]) for each in self.outcomes[-1 - _WHEN_WARM :]]
        return Earlier(tuple(levels), chose_its_grid, self.assessment.moved)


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
        return _march_on(task, nodes, before, ranks, monitor)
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
        coarser = coarser[-_WHEN_WARM:]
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
    law = _law(task, finest)
    start, quiet = before[-2] if before[1:] else None, replace(monitor, checkpoint=None)
    again = functools.partial(_attempt, coarser=start, monitor=quiet)
    return Solved(outcomes, law, seconds, functools.partial(assess, task, outcomes, law, again))


def _march_on(
    task: Task, nodes: Nodes, before: list[Outcome], ranks: Ranks, monitor: Reporter
) -> Solved:
    """The coarser grids serve the error estimate alone, so another thread takes them meanwhile."""
    check_causal(task)
    if monitor.checkpoint is not None and not monitor.checkpoint.is_unused():
        raise NotCausal("a checkpoint that holds no iteration under way")
    check_march_memory(task, nodes, ranks)
    grid, began = Grid(task.problem.states, nodes), time.perf_counter()
    before = [each.marched.whole or each for each in before if each.marched]

    has_obstacle = task.functions.obstacle is not None

    def finest() -> tuple[Outcome, float]:
        return one_pass.solve_grid(task, grid, True, monitor), time.perf_counter() - began

    def attempt(nodes: Nodes) -> Outcome | None:
        try:
            return one_pass.solve_grid(task, Grid(grid.states, nodes), False, Monitor())
        except (GridTooCoarse, NotCausal):
            return None

    def coarser() -> list[Outcome]:
        found: list[Outcome] = []
        for each in [] if before else compared_grids(grid, has_obstacle):
            # Its nodes may all miss a corridor, which others as coarse would not.
            if not (outcome := attempt(each) or attempt(tuple(n + 1 for n in each))):
                break
            found.insert(0, outcome)
        return before or found

    jobs: list[Any] = [finest, coarser]
    is_long = grid.total >= _WORTH_A_THREAD[has_obstacle]
    team = task.team if is_long and not task.functions.untraced() else Team()
    (outcome, seconds), others = team.map(lambda job, _: job(), jobs)
    outcomes, law = [*others[-2:], outcome], _law(task, outcome)
    own = one_pass.on_slab(
        task, outcome, Grid(grid.states, nodes, ranks) if ranks.size > 1 else grid
    )
    assessed = functools.partial(assess_marched, task, outcomes, law, own)
    return Solved(
        [*outcomes[:-1], own], law if own is outcome else _law(task, own), seconds, assessed
    )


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


def _law(task: Task, outcome: Outcome) -> Law:
    grid, stencil, options = outcome.grid, outcome.operator.stencil, task.options
    cuts = cut_cells_through_time(task, outcome)
    data = SolutionData(
        grid=grid,
        order=options.order,
        beta=stencil.beta,
        caution=outcome.feasible.caution,
        barriers=stencil.barriers,
        edge_slopes=stencil.edge_slopes,
        points=outcome.points,
        conical=outcome.conical,
        stand_in=np.array(outcome.stand_in),
        times=outcome.times,
        bounds=outcome.bounds,
        values=outcome.steering[0],
        risk=outcome.steering[1],
        missed=outcome.steering[2],
        stops=stopped_nodes(task, outcome),
        kinds=outcome.marched.kinds if outcome.marched else np.zeros(grid.size, np.uint8),
        waypoints=outcome.marched.waypoints if outcome.marched else None,
        level=np.array([each.level for each in cuts] or [np.zeros(0)]),
        terminal=np.array([each.terminal for each in cuts] or [np.zeros(0)]),
        controls=np.zeros((0, 0)),
        error_times=np.zeros(1),
        error=np.zeros((1, 0), np.float32),
        trusted=np.zeros((1, 0), np.uint8),
    )
    model = outcome.operator.hamiltonian
    return Law(data, Outline.of(task.functions.original), task.functions, model, options.minimizer)
