"""A causal problem (see `causal`) by fast marching, with obstacles placed between the nodes.

The order of a march cannot be shared out, so every rank marches the whole grid, and keeps its slab.
"""

import math
from dataclasses import replace

import numpy as np

from bellmin.formulations.causal import (
    NotCausal,
    cost_rate,
    medium_of,
    paid_at_the_end,
    with_metrics,
)
from bellmin.formulations.placing import no_target, target_in_obstacle
from bellmin.formulations.task import Feasible, Finding, GridTooCoarse, Marched, Outcome, Task
from bellmin.grid.grid import Grid
from bellmin.methods.one_pass.edges import held_back
from bellmin.methods.one_pass.passage import Goal, Passage, settle
from bellmin.methods.one_pass.placement import at_the_target, misplacement
from bellmin.methods.one_pass.steering import kinds_of, unlinked_gaps, waypoints_of
from bellmin.methods.records import Monitor, Record
from bellmin.model.arrays import Array
from bellmin.model.user_function import inside, named_point
from bellmin.scheme.local_model import LocalModel, local_model
from bellmin.scheme.operator import CutCells, Limits, Operator, Stencil, Terms
from bellmin.scheme.regions import hidden_points, level_at_nodes
from bellmin.scheme.travel.fading import faded
from bellmin.scheme.travel.medium import POINT_SIZE, Medium
from bellmin.scheme.travel.rim import (
    NO_RIM,
    NO_SURROUNDINGS,
    nearest_nodes,
    rim_of,
    surroundings_of,
)
from bellmin.scheme.travel.sight import region_of
from bellmin.scheme.travel.waypoints import Waypoints

_MOST_TIPS, _APART = 16, 3.0  # a target with more small pieces is thin; cells between two pieces
_MOST_FADED = 25  # of e-folds: beyond them, rounding would hide the value's slope


def _target_points(task: Task, grid: Grid, level: Array) -> Array:
    """The parts of the target that hold no node, as columns."""
    functions = task.functions
    if functions.target is None:
        points = np.array(task.problem.target, float)[:, None]
    else:
        points = hidden_points(grid, functions.target, level)
        if not (points.size or level.min() <= 0):
            raise no_target(grid, level)
    if functions.obstacle is not None and points.size:
        points = points[:, ~np.broadcast_to(inside(functions.obstacle, points), points.shape[1])]
    return points


def _goal(task: Task, grid: Grid, medium: Medium, level: Array, points: Array) -> Goal:
    table, tips = np.zeros((points.shape[1], POINT_SIZE)), list[int]()
    table[:, : grid.dimension] = grid.cells(points).T
    for k, place in enumerate(table[:, :3]):
        if len(tips) <= _MOST_TIPS and (np.abs(table[tips, :3] - place).max(1) > _APART).all():
            tips.append(k)
    sources, target = table[tips if len(tips) <= _MOST_TIPS else []], task.functions.target
    if len(level) and not len(table):
        sources = _centre(grid, medium, level)
    region = region_of(target.tape if target else None, grid, medium.size)
    return Goal(region, level, table, with_metrics(task, grid, medium, sources))


def _centre(grid: Grid, medium: Medium, level: Array) -> Array:
    """A table with the centre of a compact target, or with no row."""
    nodes, found = np.flatnonzero(level < 0), np.zeros((1, POINT_SIZE))
    places = np.array(np.unravel_index(nodes, grid.nodes))
    if not len(nodes) or places.min() == 0 or (np.subtract(grid.nodes, 1) == places.T).any():
        return found[:0]
    found[0, : grid.dimension] = np.average(places, 1, level[nodes] ** 2 + np.finfo(float).tiny)
    (node,) = nearest_nodes(found, medium.counts)
    is_defined = medium.slowness.take(node, 1, mode="clip").max() < np.inf
    return found[: int(level[node] < 0 and is_defined)]


def _never_arriving(task: Task, model: LocalModel, values: Array, blocked: Array) -> float:
    """What that costs beyond the terminal cost."""
    if not task.problem.discount:
        return math.inf
    span, longest = cost_rate(task, model).item() / task.problem.discount, values[~blocked].max()
    if longest == math.inf:  # the value is finite there, and the law must keep clear for ever
        raise NotCausal("a way to the target from every free state, if there is a discount")
    if longest > _MOST_FADED * span:
        raise NotCausal("a slower discount")
    return float(span)


def _gap_findings(grid: Grid, places: Array) -> tuple[Finding, ...]:
    named = (named_point(grid.names, grid.states_at(at[: grid.dimension])) for at in places[:1])
    return tuple(Finding("narrow-gap", {"place": place}) for place in named)


def solve_grid(task: Task, grid: Grid, final: bool, follows: bool, monitor: Monitor) -> Outcome:
    """`grid` is whole. `follows`: also follow its paths, to see what they meet."""
    functions, empty = task.functions, np.zeros(0)
    target, obstacle = functions.target, functions.obstacle
    level = empty if target is None else level_at_nodes(grid, target)
    phi = empty if obstacle is None else level_at_nodes(grid, obstacle)
    blocked, reached = (a <= 0 if len(a) else np.zeros(grid.size, bool) for a in (phi, level))
    points = _target_points(task, grid, level)
    model = local_model(task.structure, grid.mesh(), task.options.minimizer)
    if (blocked | reached).all():
        if blocked.all():
            raise GridTooCoarse(
                "Every node is inside the obstacle. Check that its function is negative inside it "
                "alone; or use more nodes, so that some fall in its gaps."
            )
        raise NotCausal("nodes outside the target and the obstacle")
    medium, ring = medium_of(task, model, grid, ~(blocked | reached))
    region = region_of(obstacle.tape if obstacle else None, grid, medium.size)
    around = surroundings_of(region, phi) if len(phi) else NO_SURROUNDINGS
    rim = rim_of(region, around) if len(phi) else NO_RIM
    if rim.jumps:
        raise NotCausal("an obstacle whose function does not jump at its boundary")
    rim = rim._replace(points=with_metrics(task, grid, medium, rim.points))
    passage = Passage(medium, ring, region, around, rim)
    settled = settle(
        passage,
        _goal(task, grid, medium, level, points),
        lambda share: monitor.progress(grid.label, share),
    )
    if not len(settled.order):
        raise target_in_obstacle()

    paid, discount = paid_at_the_end(task), task.problem.discount
    ceiling = paid + _never_arriving(task, model, settled.values[: grid.size], blocked)
    edges = held_back(grid, medium, settled) if follows else None
    misplaced = misplacement(grid, passage, settled) if follows else None
    kinds, waypoints = kinds_of(grid, around), None
    if obstacle is not None and obstacle.tape is not None and final and kinds.any():
        waypoints = Waypoints(
            waypoints_of(grid, kinds, passage, settled, paid), medium.size, obstacle.tape
        )
    values, findings = settled.values[: grid.size], _gap_findings(grid, unlinked_gaps(rim, settled))
    if paid:
        values += paid

    terminal = np.full(len(level) * bool(paid), paid)
    cuts = CutCells(level, terminal, np.zeros(0, np.int64)) if len(level) else None
    barriers = task.scales.barriers
    stencil = Stencil(2, 1.0, barriers, barriers, cuts)
    return Outcome(
        operator=Operator(grid, stencil, model, Terms(discount), Limits(reached, paid, ceiling)),
        times=np.zeros(1),
        values=faded(values, paid, ceiling)[None],
        bounds=np.array([[paid, ceiling]]),
        feasible=Feasible(np.isinf(values), empty),
        risks=np.zeros((1, 0), np.float32),
        points=np.vstack([points, np.full(points.shape[1], paid)]).T.copy(),
        conical=bool(points.size),
        stand_in=(),
        obstacle=blocked,
        record=Record(iterations=1, sweeps=1),
        findings=findings,
        known_error=at_the_target(grid, medium, settled) if final and len(level) else 0.0,
        marched=Marched(kinds, waypoints, follows, edges, misplaced),
    )


def on_slab(task: Task, whole: Outcome, grid: Grid) -> Outcome:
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
        operator=operator,
        values=slab(whole.values)[None],
        feasible=replace(whole.feasible, blocked=slab(whole.feasible.blocked)),
        obstacle=slab(whole.obstacle),
        marched=replace(
            marched, kinds=slab(marched.kinds), edges=None, misplacement=None, whole=whole
        ),
    )
