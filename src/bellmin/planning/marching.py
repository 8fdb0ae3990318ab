"""One solve by fast marching, with the coarser grids that its error estimate compares."""

import functools
import time
from typing import Any

from bellmin.diagnostics.assessment import assess_marched
from bellmin.formulations import one_pass
from bellmin.formulations.causal import NotCausal, check_causal
from bellmin.formulations.task import GridTooCoarse, Outcome, Task
from bellmin.grid.grid import Grid
from bellmin.grid.ranks import Ranks
from bellmin.grid.threads import Team
from bellmin.methods.coarse_to_fine import Nodes, compared_grids
from bellmin.methods.records import Monitor
from bellmin.planning.memory import check_march_memory
from bellmin.planning.reporter import Reporter
from bellmin.planning.solved import Solved, law_of

_WORTH_A_THREAD = 10_000, 1_000  # nodes: with no obstacle, and with one
_FOLLOWED_UP_TO = 300_000  # nodes; a larger grid learns what its paths meet from a coarser one


def _attempt(task: Task, nodes: Nodes, follows: bool) -> Outcome | None:
    try:
        return one_pass.solve_grid(
            task, Grid(task.problem.states, nodes), False, follows, Monitor()
        )
    except (GridTooCoarse, NotCausal):
        return None


def _coarser(task: Task, grid: Grid, follows: bool) -> list[Outcome]:
    """The coarsest first. `follows` is for the last."""
    found: list[Outcome] = []
    for nodes in compared_grids(grid, task.functions.obstacle is not None):
        # Its nodes may all miss a corridor, which others as coarse would not.
        tries = (_attempt(task, each, follows) for each in (nodes, tuple(n + 1 for n in nodes)))
        if not (outcome := next(filter(None, tries), None)):
            break
        found, follows = [outcome, *found], False
    return found


def march_on(
    task: Task, nodes: Nodes, before: list[Outcome], ranks: Ranks, monitor: Reporter
) -> Solved:
    """The coarser grids serve the error estimate alone, so another thread takes them meanwhile."""
    check_causal(task)
    if monitor.checkpoint is not None and not monitor.checkpoint.is_unused():
        raise NotCausal("a checkpoint that holds no iteration under way")
    check_march_memory(task, nodes, ranks)
    grid, began = Grid(task.problem.states, nodes), time.perf_counter()
    before = [each.marched.whole or each for each in before[-2:] if each.marched]
    follows = grid.total < _FOLLOWED_UP_TO or bool(before)

    def finest() -> tuple[Outcome, float]:
        return one_pass.solve_grid(task, grid, True, follows, monitor), time.perf_counter() - began

    jobs: list[Any] = [finest, lambda: before or _coarser(task, grid, not follows)]
    is_long = grid.total >= _WORTH_A_THREAD[task.functions.obstacle is not None]
    team = task.team if is_long and not task.functions.untraced() else Team()
    (outcome, seconds), others = team.map(lambda job, _: job(), jobs)
    outcomes, law = [*others, outcome], law_of(task, outcome)
    slab = Grid(grid.states, nodes, ranks) if ranks.size > 1 else grid
    own = one_pass.on_slab(task, outcome, slab)
    assessed = functools.partial(assess_marched, task, outcomes, law, own)
    return Solved([*others, own], law if own is outcome else law_of(task, own), seconds, assessed)
