"""Errors that all the grids of a solve may share, from the last coarse one solved another way.

An obstacle grows by 0.6 to 1.6 cells, and two grids may grow it to the same place. What one coarse
cell more costs shows what that growth can.

A kink or a switch makes an error that depends on where in its cell it lies, and two grids may then
agree by chance. One node more along each axis moves it, and changes next to nothing else.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from bellmin.diagnostics.estimate import carried
from bellmin.formulations.task import Outcome, Task
from bellmin.grid.grid import Grid
from bellmin.grid.interpolation import resample
from bellmin.grid.threads import Team
from bellmin.model.arrays import Array
from bellmin.scheme.regions import MARGIN

_SWALLOWED = 2  # coarse cells: the finest grid's free nodes lie this far within swollen obstacles
SolveAgain = Callable[[Task, Grid], Outcome | None]


@dataclass(frozen=True)
class Variants:
    coarse: Outcome
    swollen: Outcome | None
    moved: Outcome | None

    def _change(self, variant: Outcome, t: float, team: Team) -> Array:
        """At the coarse nodes; 0 where either value is infinite."""
        values, grid = variant.values_at(t), self.coarse.grid
        if variant.grid is not grid:
            values = resample(values, variant.grid, grid, team)
        with np.errstate(invalid="ignore"):
            change = np.abs(values - self.coarse.values_at(t))
        return np.where(change < np.inf, change, 0.0)

    def by_margin(self, grid: Grid, t: float, team: Team) -> Array | float:
        if self.swollen is None:
            return 0.0
        change, coarse = self._change(self.swollen, t, team), self.coarse.grid
        for _ in range(_SWALLOWED):
            coarse.exchange(change)
            change = coarse.grown(change)
        return (1 + MARGIN) / 2 * carried(change, coarse, grid, team)

    def by_place(self, grid: Grid, t: float, team: Team) -> Array | float:
        if self.moved is None:
            return 0.0
        return carried(self._change(self.moved, t, team), self.coarse.grid, grid, team)


def variants_of(task: Task, coarse: Outcome, is_regular: bool, again: SolveAgain) -> Variants:
    """With several states and no end or noise, the witness sees what a kink's place does."""
    problem, grid, swollen, moved = task.problem, coarse.grid, None, None
    if problem.obstacle is not None:
        swollen = again(replace(task, swells_obstacles=True), grid)
    unseen = problem.horizon is not None or problem.noise is not None or grid.dimension == 1
    if unseen and not is_regular:
        nodes = [count + 1 for count in grid.nodes]
        moved = again(task, Grid(grid.states, nodes, grid.ranks, task.options.focus))
    return Variants(coarse, swollen, moved)
