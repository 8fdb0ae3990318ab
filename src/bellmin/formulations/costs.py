"""The least that a cost can be, from which the bounds on the value follow.

The least cost may lie between nodes, and order 2 finds it there. So it is looked for there too, by
a few Newton steps on ever smaller lattices. What they find is a cost that some state really has,
so it is never below the true least.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bellmin.formulations.task import Task
from bellmin.grid.grid import COUNT, DISCRETE, EDGE, STRIDE, WRAPS, Grid
from bellmin.minimizers.local import Batch
from bellmin.minimizers.settings import Exact
from bellmin.model.arrays import Array
from bellmin.model.tolerances import NEGLIGIBLE
from bellmin.model.user_function import named_point
from bellmin.scheme.correction import Budget
from bellmin.scheme.evaluation import Workspace
from bellmin.scheme.local_model import local_model
from bellmin.scheme.operator import Operator
from bellmin.scheme.scales import Scales

# These are their spacings in cells. Each is about the error of Newton's last step.
_LATTICES = (1.0, 1 / 4, 1 / 32, 1 / 1024)
# A function is smooth if its curvature on the first and the last agrees within this factor.
_ALIKE = 4
# Otherwise its least lies at a corner, which is sought by halving a cell so many times.
_HALVINGS = 28


@dataclass(frozen=True)
class Least:
    value: float
    at_node: float  # the least at any node
    difference: float  # within a cell of there
    place: str  # of that node
    point: Array  # where the least lies
    is_smooth: bool = True  # there, as far as is known

    @property
    def between_nodes(self) -> bool:
        return self.at_node - self.value > NEGLIGIBLE * self.difference


def _steepest(nodal: Array, geometry: Array, ties: Array) -> tuple[int, float, bool]:
    """Choose among equally low nodes the one with the steepest sides, whatever their order.

    Returns which, its second difference, and whether one side of it is lower than the other.
    """
    counts, strides, wraps, edges = geometry[[COUNT, STRIDE, WRAPS, EDGE], :, None]
    index = ties // strides % counts
    inner = (wraps > 0) | ((index > 0) & (index < counts - 1) & (edges != DISCRETE))
    ahead, behind = (nodal[ties + ((index + by) % counts - index) * strides] for by in (1, -1))
    inner &= ahead + behind < np.inf
    ahead, behind = (np.where(inner, side - nodal[ties], 0.0) for side in (ahead, behind))
    differences = (ahead + behind).sum(axis=0)
    k = int(differences.argmax())
    return (
        k,
        float(differences[k]),
        bool(np.abs(ahead[:, k] - behind[:, k]).max() > NEGLIGIBLE * differences[k]),
    )


def least_of(grid: Grid, nodal: Array, function: Callable[[list[Array]], Array]) -> Least:
    """The least of a function, whose values at the slab's nodes are given; inf does not count."""
    own, lowest = nodal[grid.own], float(grid.ranks.min(nodal[grid.own].min()))
    ties = (own <= lowest + NEGLIGIBLE * abs(lowest)).nonzero()[0] + grid.own.start
    found = -1.0, False, [0.0] * grid.dimension
    if len(ties):
        k, difference, tilted = _steepest(nodal, grid.geometry, ties)
        found = difference, tilted, grid.positions(ties[k : k + 1])[:, 0].tolist()
    difference, tilted, centre = max(grid.ranks.gather(found))
    value, point, smooth = lowest, np.array(centre), True
    if tilted:
        value, point, smooth = _least_near(grid, point, function)
    if not smooth:
        value, point = min(
            _corner_near(grid, np.array(centre), function), (value, point), key=lambda pair: pair[0]
        )
    return Least(
        min(value, lowest), lowest, difference, named_point(grid.names, centre), point, smooth
    )


def _lattice(
    grid: Grid, centre: Array, steps: Array, function: Callable[[list[Array]], Array]
) -> tuple[Array, Array]:
    """Three coordinates an axis, and the function at all their combinations."""
    points = grid.nearest_inside(centre[:, None] + np.outer(steps * ~grid.discrete, [-1, 0, 1]))
    mesh = list(np.meshgrid(*points, indexing="ij", sparse=True))
    return points, np.broadcast_to(function(mesh), (3,) * grid.dimension)


def _corner_near(
    grid: Grid, centre: Array, function: Callable[[list[Array]], Array]
) -> tuple[float, Array]:
    """The least value nearby and its place, by ever finer lattices that need no smoothness."""
    widths = grid.widths(centre)
    for cells in 0.5 ** np.arange(1, _HALVINGS):
        points, found = _lattice(grid, centre, cells * widths, function)
        best = np.unravel_index(found.argmin(), found.shape)
        if found[best] < found[(1,) * len(best)]:
            centre = points[np.arange(len(best)), best]
    return float(found.min()), centre


def _least_near(
    grid: Grid, centre: Array, function: Callable[[list[Array]], Array]
) -> tuple[float, Array, bool]:
    """The least value nearby and its place, by Newton's method; and whether it is smooth."""
    d, least, widths, curvatures = grid.dimension, np.inf, grid.widths(centre), []
    for cells in _LATTICES:
        found = _lattice(grid, centre, cells * widths, function)[1]
        least, middle = min(least, float(found.min())), (1,) * d
        slopes = [np.gradient(found, axis=i, edge_order=2) for i in range(d)]
        hessian = [[np.gradient(each, axis=i)[middle] for i in range(d)] for each in slopes]
        step = np.linalg.lstsq(hessian, [each[middle] for each in slopes], NEGLIGIBLE)[0]
        centre = centre - np.clip(cells * step, -1, 1) * widths
        curvatures.append(np.trace(hessian) / cells**2)
    smooth = bool(curvatures[0] / _ALIKE < curvatures[-1] < _ALIKE * curvatures[0])
    return least, np.where(grid.periodic, centre, centre.clip(grid.lower, grid.upper)), smooth


def cheapest_costs(operator: Operator, work: Workspace, blocked: Array) -> Array:
    """The running cost of each node's cheapest control; inf where blocked."""
    grid = operator.grid
    costs = np.empty(grid.size)

    def read(batch: Batch, span: slice) -> None:
        costs[span] = batch.cost[: batch.count]

    work.at_slopes(np.zeros(2 * grid.dimension), read)
    grid.exchange(costs)
    costs[blocked] = np.inf
    return costs


def least_running_cost(task: Task, grid: Grid, costs: Array) -> Least:
    def cheapest(mesh: list[Array]) -> Array:
        model = local_model(task.structure, mesh, Exact())
        return model.solve(np.zeros((2 * len(mesh), 3 ** len(mesh)))).cost.reshape((3,) * len(mesh))

    return least_of(grid, costs, cheapest)


def greatest_running_cost(task: Task, operator: Operator) -> float:
    return float(operator.grid.ranks.max(operator.hamiltonian.greatest_cost(task.functions)))


def budget_above(floor_cost: float, costs: Array, least: Least, scales: Scales) -> Budget:
    """What order 2 may spend, where staying at the floor costs `floor_cost` a unit of time."""
    spare = np.maximum(costs - floor_cost, 0).astype(np.float32)
    rests = abs(least.value - floor_cost) <= NEGLIGIBLE * scales.cost_rate
    return Budget(spare, floor_cost, rests, scales.speeds)
