"""A causal problem, solved by fast marching.

The order of a march cannot be shared out, so every rank marches the whole grid, and keeps its slab.
"""

import contextlib
import math
from dataclasses import replace

import numpy as np

from bellmin.formulations.placing import no_target, target_in_obstacle
from bellmin.formulations.task import (
    Feasible,
    Finding,
    Formulation,
    GridTooCoarse,
    Marched,
    Outcome,
    Task,
)
from bellmin.grid.grid import Grid
from bellmin.methods.coarse_to_fine import compared_grids
from bellmin.methods.fast_marching.causality import CausalForm, causal_form
from bellmin.methods.fast_marching.discounting import faded
from bellmin.methods.fast_marching.edges import held_back
from bellmin.methods.fast_marching.passage import settle
from bellmin.methods.fast_marching.placement import at_the_target, misplacement
from bellmin.methods.fast_marching.steering import kinds_of, unlinked_gaps, waypoints_of
from bellmin.methods.fast_marching.waypoints import Waypoints
from bellmin.methods.records import Monitor, Record
from bellmin.model.arrays import Array
from bellmin.model.user_function import named_point
from bellmin.scheme.local_model import local_model
from bellmin.scheme.operator import CutCells, Limits, Operator, Stencil, Terms

METHOD = "fast-marching"
_MOST_DISCOUNTED = 25  # After so many e-folds of the discount, rounding hides the value's slope.
# From so many nodes on, without an obstacle and with one, a second thread pays.
_WORTH_A_THREAD = 10_000, 1_000
_FOLLOWED_UP_TO = 300_000  # A grid of more nodes learns what its paths meet from a coarser one.
_TRIAL_NODES = 33  # A grid with so many along each axis shows whether a problem seems causal.


class DiscountedTooMuch(Exception):
    """A reason not to be causal that only the marched values show. It says what is lacking."""


def seems_causal(task: Task) -> bool:
    """Whether fast marching will take the problem, as far as a small grid shows."""
    if task.is_of_sets or not task.options.may_march or task.options.focus:
        return False
    nodes = [_TRIAL_NODES] * len(task.problem.states)
    if len(nodes) > 3 or task.functions.has_markov or task.functions.jumps:
        return False
    return not isinstance(causal_form(task.structure, Grid(task.problem.states, nodes)), str)


def formulation_for(task: Task, whole: Grid, form: CausalForm, is_refining: bool) -> Formulation:
    """`form` is that on the finest grid. `is_refining`: the coarser grids are solved already."""
    has_obstacle = task.functions.obstacle is not None
    coarser = compared_grids(whole, has_obstacle)
    followed = whole.nodes if whole.total < _FOLLOWED_UP_TO or is_refining else coarser[0]

    def solve_grid(
        task: Task, grid: Grid, start: Outcome | None, final: bool, monitor: Monitor
    ) -> Outcome:
        follows = grid.nodes == followed
        if final:
            return _on_slab(task, _marched(task, whole, form, True, follows, monitor), grid)
        # A coarse grid's nodes may all miss a corridor, which others as coarse would not.
        for tried in (grid, Grid(grid.states, [count + 1 for count in grid.nodes])):
            with contextlib.suppress(GridTooCoarse, DiscountedTooMuch):
                if not isinstance(own := causal_form(task.structure, tried), str):
                    return _marched(task, tried, own, False, follows, monitor)
        raise GridTooCoarse(f"Fast marching fails on {grid.label} nodes.")

    is_long = whole.total >= _WORTH_A_THREAD[has_obstacle]
    return Formulation(
        METHOD,
        solve_grid,
        coarser=lambda grid: [Grid(grid.states, nodes) for nodes in coarser[::-1]],
        is_concurrent=is_long and not task.functions.untraced(),
    )


def _cost_of_never_arriving(task: Task, form: CausalForm, values: Array) -> float:
    """What a run that never arrives would pay, beyond the terminal cost."""
    if not task.problem.discount:
        return math.inf
    span, longest = form.cost_rate.item() / task.problem.discount, values[~form.blocked].max()
    if longest == math.inf:  # The value is finite there, and the law must keep clear for ever.
        raise DiscountedTooMuch("a way to the target from every free state, if there is a discount")
    if longest > _MOST_DISCOUNTED * span:
        raise DiscountedTooMuch("a slower discount")
    return float(span)


def _gap_findings(grid: Grid, places: Array) -> tuple[Finding, ...]:
    named = (named_point(grid.names, grid.states_at(at[: grid.dimension])) for at in places[:1])
    return tuple(Finding("narrow-gap", {"place": place}) for place in named)


def _marched(
    task: Task, grid: Grid, form: CausalForm, final: bool, follows: bool, monitor: Monitor
) -> Outcome:
    """`grid` is whole. `follows`: also follow its paths, to see what they meet."""
    passage, level, paid = form.passage, form.goal.levels, form.terminal_cost
    medium, obstacle = passage.medium, task.functions.obstacle
    if not form.sees_target:
        raise no_target(grid, level)
    settled = settle(passage, form.goal, lambda share: monitor.progress(grid.label, share))
    if not len(settled.order):
        raise target_in_obstacle()

    values = settled.values[: grid.size]
    ceiling = paid + _cost_of_never_arriving(task, form, values)
    edges = held_back(grid, medium, settled) if follows else None
    misplaced = misplacement(grid, passage, settled) if follows else None
    ending = at_the_target(grid, medium, settled) if final and len(level) else 0.0
    kinds, waypoints = kinds_of(grid, passage.around), None
    if obstacle is not None and obstacle.tape is not None and final and kinds.any():
        table = waypoints_of(grid, kinds, passage, settled, paid)
        waypoints = Waypoints(table, medium.size, obstacle.tape)
    findings = _gap_findings(grid, unlinked_gaps(passage.rim, settled))
    if paid:
        values += paid

    terminal = np.full(len(level) * bool(paid), paid)
    cuts = CutCells(level, terminal) if len(level) else None
    stencil = Stencil(2, 1.0, task.scales.barriers, task.scales.barriers, cuts)
    terms, limits = Terms(task.problem.discount), Limits(form.reached, paid, ceiling)
    return Outcome(
        scheme=Operator(grid, stencil, form.model, terms, limits),
        times=np.zeros(1),
        values=faded(values, paid, ceiling)[None],
        bounds=np.array([[paid, ceiling]]),
        feasible=Feasible(np.isinf(values), np.zeros(0)),
        points=np.vstack([form.points, np.full(form.points.shape[1], paid)]).T.copy(),
        conical=bool(form.points.size),
        obstacle=form.blocked,
        record=Record(iterations=1, sweeps=1),
        findings=findings,
        marched=Marched(kinds, waypoints, follows, edges, misplaced, ending),
    )


def _on_slab(task: Task, whole: Outcome, grid: Grid) -> Outcome:
    if grid.ranks.size == 1:
        return whole
    operator, marched, slab = whole.operator, whole.marched, grid.slab_of
    assert marched is not None
    if (cuts := operator.stencil.cuts) is not None:
        cuts = replace(cuts, level=slab(cuts.level), terminal=slab(cuts.terminal))
    operator = Operator(
        grid,
        replace(operator.stencil, cuts=cuts),
        local_model(task.structure, grid.mesh(), task.options.minimizer, grid.ranks),
        operator.terms,
        replace(operator.limits, fixed=slab(operator.limits.fixed)),
    )
    return replace(
        whole,
        scheme=operator,
        values=slab(whole.values)[None],
        feasible=replace(whole.feasible, blocked=slab(whole.feasible.blocked)),
        obstacle=slab(whole.obstacle),
        marched=replace(
            marched, kinds=slab(marched.kinds), edges=None, misplacement=None, whole=whole
        ),
    )
