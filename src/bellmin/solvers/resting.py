"""The state at which the system comes to rest, and what goes wrong when it is not a node.

The chain can only rest on nodes, and pays the nearest one's cost for ever. That adds a constant,
the excess cost over the discount, which is large when the discount is slow.

With no discount at all, the nodes at which the system can rest for free are fixed at 0, like a
target. The solver also uses a vanishing discount, so that a value which is in truth infinite comes
out as a huge constant, and can be refused.
"""

import math
from dataclasses import dataclass

import numpy as np

from bellmin.minimizers.local import Batch
from bellmin.model.arrays import Array
from bellmin.model.errors import ProblemError
from bellmin.model.functions import named_point
from bellmin.scheme.point_targets import Pins
from bellmin.scheme.regions import first_place, variation
from bellmin.scheme.slopes import FIXED
from bellmin.solvers.level import Level

_NOTICEABLE = 0.01  # of the range of the values
_REMEDY = "Choose nodes or ranges that put a node on it: an odd count does, on a symmetric range."


@dataclass(order=True)
class LeastCost:
    least: float  # allowing for a minimum between nodes
    at_node: float
    resolution: float  # how much the cost rises within a cell of there
    where: str

    @property
    def never_free(self) -> bool:
        """Whether the least cost is on a node, and positive."""
        return self.at_node - self.least <= 1e-6 * self.resolution < self.least


def least_cost(level: Level) -> LeastCost:
    grid, costs = level.grid, level.chain.step

    def read(batch: Batch, span: slice) -> None:
        costs[span] = batch.cost[: batch.count]

    level.bellman.at_slopes(np.zeros(2 * grid.dimension), read)
    grid.exchange(costs)
    node = grid.own.start + int(costs[grid.own].argmin())
    array, index = costs.reshape(grid.shape), [int(i) for i in np.unravel_index(node, grid.shape)]
    lowest, dip, rise = float(costs[node]), 0.0, 0.0
    for axis, i in enumerate(index):
        line = np.moveaxis(array, axis, -1)[tuple(index[:axis] + index[axis + 1 :])]
        if grid.periodic[axis] or 0 < i < len(line) - 1:
            behind, ahead = line[i - 1] - lowest, line[(i + 1) % len(line)] - lowest
            if min(behind, ahead) >= 0 < behind + ahead:
                dip += (ahead - behind) ** 2 / (8 * (ahead + behind))
                rise += ahead + behind
    least = max(lowest - dip, 0.0) if lowest >= 0 else lowest - dip
    where = named_point(grid.names, grid.positions(np.array([node]))[:, 0])
    found: LeastCost = min(grid.ranks.gather(LeastCost(least, lowest, rise, where)))
    return found


def _between_nodes(cost: LeastCost, outcome: str) -> str:
    return (
        f"The resting point near ({cost.where}) lies between nodes, and the scheme pays the "
        f"nearest node's cost for ever. {outcome} {_REMEDY}"
    )


def pin_resting_points(level: Level, cost: LeastCost) -> None:
    """Fix the value 0 at the nodes that are within a cell of a rest that costs nothing."""
    grid, survey = level.grid, level.setup.survey
    if cost.least < 0 or level.noise is not None or cost.never_free:
        return
    stopping = np.zeros((grid.dimension + 1, grid.size))  # the flow and the cost, trying to stop

    def read(batch: Batch, span: slice) -> None:
        stopping[:-1, span], stopping[-1, span] = (
            batch.flow[:, : batch.count],
            batch.cost[: batch.count],
        )

    level.bellman.at_slopes(np.repeat(level.setup.barriers, 2), read)
    exactly, nearly = np.tile(~level.blocked, (2, 1))
    for row, scale in zip(stopping, [*(1e-7 * survey.speeds), 1e-6 * cost.resolution], strict=True):
        grid.exchange(row)
        exactly &= np.abs(row) <= scale
        nearly &= np.abs(row) <= scale + 0.51 * variation(grid, row)
    nearly &= stopping[-1] <= 0.2 * variation(grid, stopping[-1])
    grid.exchange(exactly)
    between = nearly & ~grid.grown(grid.grown(exactly))
    nodes = grid.own_nodes(exactly | between)
    level.pins = Pins(nodes, np.zeros(len(nodes)), False)
    level.kinds[nodes] = FIXED
    grid.exchange(level.kinds)
    level.arrived = level.kinds == FIXED
    if place := first_place(grid, grid.own_nodes(between)):
        level.doubts.append(
            f"The resting point near ({place}) lies between nodes. The value is taken as 0 at the "
            f"nodes around it, on the assumption that resting there is free. {_REMEDY}"
        )


def check_resting_point(
    level: Level, values: Array, cost: LeastCost, floor: float, final: bool
) -> tuple[float, float]:
    """Warn of that constant; with no discount, remove it or refuse.

    Returns the values' floor, and how much of the constant is left in them.
    """
    setup, grid = level.setup, level.grid
    if setup.must_arrive or not (final or setup.must_rest):
        return floor, 0.0
    if not setup.must_rest and cost.at_node - cost.least <= 1e-9 * cost.resolution:
        return floor, 0.0
    lowest, highest = level.finite_range(values)
    if not setup.must_rest:
        excess = min((cost.at_node - cost.least) / setup.discount, 2 * (lowest - floor))
        if noticed := excess > _NOTICEABLE * (highest - lowest) > 0:
            level.doubts.append(_between_nodes(cost, f"The values may be {excess:.2g} too high."))
        return floor, max(excess, 0.0) * (noticed or level.bellman.order == 1)
    slowest = grid.own.start + int(level.chain.inverse[grid.own].argmax())
    offset = lowest
    if cost.least < 0:  # then the least value need not be the resting point's
        offset = max(grid.ranks.gather((level.chain.inverse[slowest], values[slowest])))[1]
    gain = setup.discount * max(highest, -lowest)
    excused = 0.0 if cost.never_free else cost.resolution
    if final and gain > excused + 1e-5 * setup.survey.cost_rate * (cost.least == 0):
        raise ProblemError(
            f"With no discount the value is {'' if highest > -lowest else 'minus '}infinite: from "
            f"some states the running cost never dies away (it stays near {gain:.2g} in size). Add "
            "a discount, a horizon or a target, or make the cost 0 where the system can rest."
        )
    if final and abs(offset) > _NOTICEABLE * (highest - lowest) > 0:
        outcome = "That constant was taken out, on the assumption that resting there is free."
        level.doubts.append(_between_nodes(cost, outcome))
    if abs(offset) > _NOTICEABLE * (highest - lowest):
        values -= offset
    return 0.0 if cost.least >= 0 else -math.inf, 0.0
