"""Errors that all the grids of a solve may share, from the last coarse one solved another way.

An obstacle grows by 0.6 to 1.6 cells, and two grids may grow it to the same place. What one coarse
cell more costs shows what that growth can.

A kink or a switch makes an error that depends on where in its cell it lies, and two grids may then
agree by chance. One node more along each axis moves it, and so gives a second opinion.

Where the control chooses the noise, it must keep it from a window's edge, and turns away long
before. Its own paths then say little of what that costs. The same problem with free noise at the
edge errs the other way, and the truth lies between them.
"""

from dataclasses import dataclass, replace

from bellmin.diagnostics.differences import SolveAgain, carried, difference
from bellmin.diagnostics.rates import second_opinion
from bellmin.formulations.earlier import Moved
from bellmin.formulations.task import Outcome, Task
from bellmin.grid.grid import WINDOW, Grid, with_markov
from bellmin.grid.threads import Team
from bellmin.model.arrays import Array
from bellmin.scheme.regions import MARGIN

_SWALLOWED = 2  # coarse cells: the finest grid's free nodes lie this far within swollen obstacles
_FIRST_ORDER = 1.5  # the error over a difference at that order, with the usual margin


@dataclass(frozen=True)
class Variants:
    coarse: Outcome
    swollen: Outcome | None
    moved: Moved | None
    freed: Outcome | None
    least_factor: float  # of the error, over the difference from `moved`

    @property
    def count(self) -> int:
        return (self.swollen is not None) + (self.moved is not None)

    def by_margin(self, grid: Grid, t: float, team: Team) -> Array | float:
        if self.swollen is None:
            return 0.0
        coarse = self.coarse.grid
        change = difference(coarse, self.coarse.values_at(t), self.swollen.values_at(t)).at_nodes
        for _ in range(_SWALLOWED):
            coarse.exchange(change)
            change = coarse.grown(change)
        return (1 + MARGIN) / 2 * carried(change, coarse, grid, team)

    def by_edges(self, grid: Grid, t: float, team: Team) -> Array | None:
        if self.freed is None:
            return None
        change = difference(self.coarse.grid, self.coarse.values_at(t), self.freed.values_at(t))
        return carried(change.at_nodes, self.coarse.grid, grid, team)

    def by_place(self, fine: Outcome, t: float, factor: float, team: Team) -> Array | float:
        if self.moved is None:
            return 0.0
        return second_opinion(self.moved, fine, t, max(factor, self.least_factor), team)


def variants_of(task: Task, coarse: Outcome, is_regular: bool, again: SolveAgain) -> Variants:
    """Solve the coarse grid again in each way that this problem calls for.

    A moved grid is not needed with several states and no end or noise, since the errors of a kink's
    many cells then average out. Under noise it always is, since a smoothed kink makes the grids
    seem regular.

    Noise smooths a kink, so that the grids seem regular.
    """
    problem, grid, (swollen, moved, freed) = task.problem, coarse.grid, [None] * 3
    if problem.obstacle is not None:
        (swollen,) = again([(replace(task, swells_obstacles=True), grid)])
    if task.functions.is_controlled and WINDOW in grid.edges:
        (freed,) = again([(replace(task, varies_edges=True), grid)])
    ends = problem.horizon is not None or callable(problem.target) or task.has_escape
    if problem.noise is not None or ((ends or len(grid.ranged_nodes) == 1) and not is_regular):
        nodes = with_markov(grid.states, (count + 1 for count in grid.nodes))
        if task.earlier is not None and problem.horizon is None:
            moved = task.earlier.moved_along(grid, coarse.values[0], task.team)
        if not moved and (
            found := again([(task, Grid(grid.states, nodes, grid.ranks, task.options.focus))])[0]
        ):
            moved = Moved(found.grid, found.values_at)
    is_unchecked = ends or task.functions.is_random  # or the closed loop is misled as the value is
    return Variants(coarse, swollen, moved, freed, _FIRST_ORDER * (is_unchecked and not is_regular))
