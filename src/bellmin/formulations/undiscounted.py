"""No discount, no target and no horizon: the value is finite only if the system can rest for free.

The nodes at which it can are fixed, like a target: at 0, or round a rest between nodes at the
`regulator`'s values. A vanishing discount stands in for none,
so that a value which is in truth infinite comes out as a huge constant, and can be refused.
"""

import math
from dataclasses import replace

import numpy as np

from bellmin.formulations.costs import (
    Least,
    budget_above,
    cheapest_costs,
    greatest_running_cost,
    least_running_cost,
)
from bellmin.formulations.discounted import NOTICEABLE, solve_at
from bellmin.formulations.feasible import confine, find_hazards, safe_states, without_dead_ends
from bellmin.formulations.placing import Placed, place
from bellmin.formulations.regulator import Equilibrium, Regulator, regulator_at, rest_near
from bellmin.formulations.stationary import Stationary, solve_stationary
from bellmin.formulations.task import Finding, GridTooCoarse, Outcome, Task
from bellmin.grid.grid import Grid
from bellmin.methods.records import Monitor
from bellmin.minimizers.local import Batch
from bellmin.minimizers.settings import Exact
from bellmin.model.arrays import Array
from bellmin.model.errors import ProblemError
from bellmin.scheme.evaluation import Workspace, linearize, new_chain
from bellmin.scheme.local_model import local_model
from bellmin.scheme.point_targets import Pins

# This discount, per crossing time, is the root of rounding. Its bias and the rounding that it
# magnifies are then alike.
_VANISHING = 1e-8
_FREE = 1e-6  # A barrier lets through this share of a top speed, or of the cost's first difference.
_NEAREST = 0.51  # The nodes round a point where the flow vanishes lie within so many cells of it.
# A smooth cost is near its least where it is below this share of its change over a cell. Half a
# cell from its least, a parabola is at 1/8.
_NEAR_LEAST = 0.2
_TANGENT = 1e-4  # The cost's tangent is found from a step of so many cells.
# Near a rest it reaches 0 within so many cells. A convex cost needs 1, and the square root of a
# distance 2.
_TANGENT_REACH = 2.0
_ROUND_ONE = 3  # The nodes of one resting point lie within so many cells of it.
# A finite value, times the vanishing discount, is far below this share of the cost's scale.
_LASTING = 1e-5


class SomeNeverRest(ProblemError):
    """There is a free rest, but some states do not get there. A window's edge may be to blame."""


def solve_grid(
    task: Task, grid: Grid, coarser: Outcome | None, final: bool, monitor: Monitor
) -> Outcome:
    discount = _VANISHING / task.scales.crossing_time
    if task.has_escape:
        return _if_bounded(task, solve_at(discount, task, grid, coarser, final, monitor), final)
    placed = place(task, grid, discount, beta=1.0, cones=False)
    work = Workspace(placed.operator, task.team)
    costs = cheapest_costs(placed.operator, work, placed.obstacle)
    least = least_running_cost(task, grid, costs)
    if abs(least.value) <= _FREE * least.difference:
        least = replace(least, value=0.0)
    if least.value > 0 and not least.between_nodes:
        raise infinite_value(task, least.value, final)
    regulator = None
    if least.value >= 0 and not task.functions.is_random:
        placed, regulator = _resting_for_free(task, placed, work, least, costs)
    pinned = placed.paid[0] == 0
    least = replace(least, value=0.0) if pinned else least
    hazards = find_hazards(task, placed, work)
    feasible = safe_states(task, placed, hazards, coarser, monitor)
    operator, risks = confine(placed.operator, feasible)
    if hazards.may_force_crash and pinned:
        operator = without_dead_ends(task, operator, feasible.blocked)

    floor = min(least.value / discount, placed.paid[0])
    budget = budget_above(discount * floor, costs, least, task.scales)
    del costs

    operator = operator.within(floor, max(greatest_running_cost(task, operator), 0.0) / discount)
    excess = (least.at_node - least.value) / discount * (not pinned)
    posed = Stationary(placed, feasible, operator, risks, budget, None, excess, regulator)
    outcome = solve_stationary(task, posed, work, coarser, final, monitor)
    if rate := _lasting_rate(task, outcome, least, 0.0 if pinned else least.difference):
        error = infinite_value(task, rate, final)
        raise SomeNeverRest(*error.args) if pinned and final else error
    return _without_offset(outcome, work, least)


def infinite_value(task: Task, rate: float, final: bool) -> ProblemError:
    """An infinite `rate` gives only its sign."""
    size = f" (it stays near {abs(rate):.2g} in size)" * math.isfinite(rate)
    maximize = task.maximizes
    what = "reward" if maximize else "cost"
    return (ProblemError if final else GridTooCoarse)(
        f"With no discount the value is {'minus ' * ((rate < 0) != maximize)}infinite: from some "
        f"states the running {what} never dies away{size}. Add a "
        f"discount, a horizon or a target, or make the {what} 0 where the system can rest. If it "
        "can, widen the ranges: an edge may keep some states from getting there."
    )


def _if_bounded(task: Task, outcome: Outcome, final: bool) -> Outcome:
    """Refuse an infinite value. With stopping, only a gain that never ends can cause one."""
    rate = outcome.operator.terms.discount * outcome.grid.finite_range(outcome.values[0])[0]
    if -rate > _LASTING * task.scales.cost_rate:
        raise infinite_value(task, rate, final)
    return outcome


def _resting_for_free(
    task: Task, placed: Placed, work: Workspace, least: Least, cheapest: Array
) -> tuple[Placed, Regulator | None]:
    """Fix the value at the nodes that are within a cell of a rest that costs nothing."""
    grid = placed.operator.grid
    halting = np.zeros((grid.dimension + 1, grid.size))  # the flow and the cost, trying to stop

    def read(batch: Batch, span: slice) -> None:
        halting[:-1, span] = batch.flow[:, : batch.count]
        halting[-1, span] = batch.cost[: batch.count]

    work.at_slopes(np.repeat(task.scales.barriers, 2), read)
    exactly, nearly = np.tile(~placed.obstacle, (2, 1))
    for row, scale in zip(halting, [*task.scales.speeds, least.difference], strict=True):
        grid.exchange(row)
        exactly &= np.abs(row) <= _FREE * scale
        nearly &= np.abs(row) <= _FREE * scale + _NEAREST * grid.variation(row)
    # Where the control hardly moves some state, the cost of halting it is steep, and seems to head
    # for 0. The cheapest control's cost has no such place, and is 0 at a free rest too.
    nearly &= cheapest <= _FREE * least.difference + _NEAREST * grid.variation(cheapest)
    smooth = nearly & (halting[-1] <= _NEAR_LEAST * grid.variation(halting[-1]))
    if least.value > 0 or grid.count(smooth):  # otherwise the cost may have a corner there
        nearly = smooth
    grid.exchange(exactly)
    between = nearly & ~grid.grown(grid.grown(exactly))
    between[grid.own_nodes(between)] = _heads_for_zero(task, grid, grid.own_nodes(between))
    grid.exchange(between)
    if not grid.count(exactly | between):
        return placed, None
    nodes = grid.own_nodes(exactly | between)
    rest = _only_rest(task, grid, nodes)
    regulator = rest and regulator_at(task, rest)
    values = np.zeros(len(nodes))
    if regulator is not None:
        values = np.maximum(regulator.values(grid, grid.positions(nodes)), 0) * between[nodes]
    placed = placed.pinned(Pins(nodes, values, False), np.zeros(1))
    if place := grid.first_place(grid.own_nodes(between)):
        finding = Finding("rest-between-nodes", {"place": place, "point": rest and rest.point})
        placed = replace(placed, findings=(*placed.findings, finding))
    return placed, regulator


def _only_rest(task: Task, grid: Grid, nodes: Array) -> Equilibrium | None:
    """A smooth rest, if all these nodes lie round one."""
    if grid.ranks.sum(len(nodes)) > _ROUND_ONE**grid.dimension:
        return None
    x = np.hstack(grid.ranks.gather(grid.positions(nodes)))
    rest = rest_near(task, x[:, 0] + grid.offset(x, x[:, 0]).mean(axis=1))
    if (
        rest is None
        or np.abs(grid.offset(x, rest.point).T / grid.widths(rest.point)).max() > _ROUND_ONE
    ):
        return None
    return rest


def _heads_for_zero(task: Task, grid: Grid, nodes: Array) -> Array:
    """Whether the tangents of the cost and of each speed reach 0 near each node.

    Beside a jump they do not, nor where two controls push opposite ways.
    """
    d = grid.dimension
    if not len(nodes):
        return np.zeros(0, dtype=bool)
    steps = _TANGENT * grid.spacing[:, None] * np.hstack([np.zeros((d, 1)), np.eye(d), -np.eye(d)])
    x = grid.nearest_inside((grid.positions(nodes)[:, None] + steps[..., None]).reshape(d, -1))
    slopes = np.repeat(task.scales.barriers, 2)[:, None].repeat(x.shape[1], 1)
    batch = local_model(task.structure, list(x), Exact()).solve(slopes)
    speeds = (np.abs(batch.flow) - _FREE * task.scales.speeds[:, None]).clip(0)
    rows = np.vstack([batch.cost, speeds]).reshape(d + 1, -1, len(nodes))
    falls = (rows[:, :1] - rows[:, 1:]).reshape(d + 1, 2, d, -1).max(axis=1).clip(0).sum(axis=1)
    is_free = rows[0, 0] * _TANGENT <= _TANGENT_REACH * falls[0]
    return is_free & (rows[1:, 0] * _TANGENT <= _TANGENT_REACH * falls[1:]).all(axis=0)


def _resting_value(outcome: Outcome, work: Workspace) -> float:
    """The value at the node where the chain lingers longest."""
    grid, operator, values = outcome.grid, outcome.operator_at(0), outcome.values[0]
    chain = new_chain(operator)
    linearize(operator, values, work, chain)
    slowest = grid.own.start + int(chain.inverse[grid.own].argmax())
    return float(max(grid.ranks.gather((chain.inverse[slowest], values[slowest])))[1])


def _lasting_rate(task: Task, outcome: Outcome, least: Least, excused: float) -> float:
    """The running cost that never dies away, or 0. The grid alone may be to blame for `excused`."""
    lowest, highest = outcome.grid.finite_range(outcome.values[0])
    rate = outcome.operator.terms.discount * (highest if highest > -lowest else lowest)
    return rate * (abs(rate) > excused + _LASTING * task.scales.cost_rate * (least.value == 0))


def _without_offset(outcome: Outcome, work: Workspace, least: Least) -> Outcome:
    """Take out the constant that resting between nodes has added."""
    lowest, highest = outcome.grid.finite_range(outcome.values[0])
    # With negative costs, the least value need not be the resting point's.
    offset = lowest if least.value >= 0 else _resting_value(outcome, work)
    bounds: Array = np.array([[0.0 if least.value >= 0 else -math.inf, math.inf]])
    if not abs(offset) > NOTICEABLE * (highest - lowest) > 0:
        return replace(outcome, bounds=bounds)
    findings = (*outcome.findings, Finding("rest-offset-removed", {"place": least.place}))
    return replace(outcome, values=outcome.values - offset, bounds=bounds, findings=findings)
