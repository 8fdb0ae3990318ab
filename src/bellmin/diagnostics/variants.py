"""The next coarser grid, solved another way, for errors that the grids of a solve may share.

A kink or a switch makes an error that depends on where in its cell it lies. A few nodes more along
each axis move it.

Where the control chooses the noise, it must keep it from a window's edge, and turns away long
before. Its own paths then say little of what that costs. The same problem with free noise at the
edge errs the other way, and the truth lies between them.
"""

from dataclasses import replace

from bellmin.diagnostics.estimate import SolveAgain
from bellmin.formulations.earlier import Moved
from bellmin.formulations.task import Outcome, Task
from bellmin.grid.grid import WINDOW, Grid, with_discrete

_ONE_MORE_IN = 16


def shifted_grid(task: Task, grid: Grid) -> Grid:
    """An odd count more puts the middle half a cell off, and several move what is near an edge."""
    nodes = with_discrete(grid.states, (n + n // _ONE_MORE_IN // 2 * 2 + 1 for n in grid.nodes))
    return Grid(grid.states, nodes, grid.ranks, task.options.focus)


def shifted(task: Task, coarse: Outcome, again: SolveAgain) -> Moved | None:
    earlier = task.earlier if task.problem.horizon is None else None
    if earlier and (moved := earlier.moved_along(coarse.grid, coarse.values[0], task.team)):
        return moved
    (found,) = again([(task, shifted_grid(task, coarse.grid))])
    return Moved(found.grid, found.values_at) if found else None


def with_other_edges(task: Task, coarse: Outcome, again: SolveAgain) -> Outcome | None:
    if not (task.functions.is_controlled and WINDOW in coarse.grid.edges):
        return None
    return again([(replace(task, varies_edges=True), coarse.grid)])[0]
