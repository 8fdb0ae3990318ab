"""What a solve on a sequence of grids leaves."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bellmin.diagnostics.assessment import Assessment
from bellmin.feedback.data import SolutionData
from bellmin.feedback.law import Law
from bellmin.feedback.outline import Outline
from bellmin.formulations.earlier import Earlier
from bellmin.formulations.placing import cut_cells_through_time
from bellmin.formulations.stopping import stopped_nodes
from bellmin.formulations.task import Outcome, Task

WHEN_WARM = 2  # coarser grids: the fewest that show a rate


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
        levels = [(each.grid, each.values[0]) for each in self.outcomes[-1 - WHEN_WARM :]]
        return Earlier(tuple(levels), chose_its_grid, self.assessment.moved)


def law_of(task: Task, outcome: Outcome) -> Law:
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
