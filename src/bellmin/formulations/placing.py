"""Put a problem on a grid: its obstacles, its target, its tables and its terms."""

import math
from dataclasses import dataclass, replace

import numpy as np

from bellmin.formulations.task import Finding, GridTooCoarse, Outcome, Task
from bellmin.grid.grid import WALLS, Grid
from bellmin.model.arrays import Array
from bellmin.model.errors import ProblemError
from bellmin.model.functions import Functions
from bellmin.model.retraction import no_control_at
from bellmin.model.user_function import UserFunction, inside, named_point
from bellmin.scheme.local_model import local_model
from bellmin.scheme.operator import CutCells, Limits, Operator, Stencil, Terms
from bellmin.scheme.point_targets import Pins, pin
from bellmin.scheme.regions import (
    crossings,
    forbidden,
    from_within,
    hidden_points,
    level_at_nodes,
    roughly_forbidden,
)
from bellmin.scheme.sticking import mesh_beside
from bellmin.terms.term import Ending

_NO_PINS = Pins(np.zeros(0, dtype=np.int64), np.zeros(0), False)
_ONE_PIECE = 1.5  # Points within so many cells were found from the neighbouring cells of one spot.


@dataclass(frozen=True)
class Placed:
    operator: Operator  # its fixed nodes are those where the run ends
    obstacle: Array  # the nodes that one comes near
    within_obstacle: Array  # those that lie in one
    pins: Pins  # values that are given next to a point
    points: Array  # as in `Outcome`
    paid: tuple[float, float]  # the least and the greatest that ending the run can cost
    findings: tuple[Finding, ...]

    def imposed(self, values: Array, blocked: Array) -> Array:
        """`values`, now with those that are given: in the target, and infinite where blocked."""
        if (cuts := self.operator.stencil.cuts) is not None:
            np.copyto(values, cuts.terminal if len(cuts.terminal) else 0.0, where=cuts.level <= 0)
        values[self.pins.nodes] = self.pins.values
        values[blocked] = np.inf
        self.operator.grid.exchange(values)
        return values

    def pinned(self, pins: Pins, paid: Array) -> "Placed":
        """The same with these nodes' values given. `paid` is what ending there costs."""
        fixed = self.operator.limits.fixed.copy()
        fixed[pins.nodes] = True
        self.operator.grid.exchange(fixed)
        ends = min(self.paid[0], paid.min()), max(self.paid[1], paid.max())
        operator = replace(self.operator, limits=replace(self.operator.limits, fixed=fixed))
        return replace(self, operator=operator, pins=pins, paid=ends)


def place(
    task: Task, grid: Grid, discount: float, beta: float, cones: bool, like: Placed | None = None
) -> Placed:
    """`cones`: with no noise, the value next to a point target is the cost of a straight line.

    `like` is the same problem at another time, from which all that stays the same is taken.
    """
    functions, barriers = task.functions, task.scales.barriers
    findings: tuple[Finding, ...] = ()
    if like is not None and not (functions.excuse and functions.excuse.is_timed):
        obstacle, within = like.obstacle, like.within_obstacle
    else:
        obstacle, within, findings = _obstacle(grid, functions.obstacle, like is None)
        if functions.room is not None:
            empty = _without_controls(task, grid, functions.room)
            obstacle, within = obstacle | empty, within | empty
    cuts = cut_cells(functions, grid, task.structure.time)
    if like is None:
        mesh = mesh_beside(grid, task.structure.sticking_points)
        model = local_model(
            task.structure, mesh, task.options.minimizer, grid.ranks, max(grid.nodes)
        )
    else:
        model = like.operator.when(task.structure.time).hamiltonian
    clamps = (task.options.edges == "clamp") & (grid.edges != WALLS)
    operator = Operator(
        grid,
        Stencil(task.options.order, beta, barriers, barriers * ~clamps, cuts),
        model,
        Terms(discount),
        Limits(np.zeros(grid.size, dtype=bool) if cuts is None else cuts.level <= 0),
    )
    terms, setting = task.terms, task.setting
    for term in terms:
        operator = term.placed(operator, setting)
    for term in terms if like is None else ():
        findings += tuple(Finding(*each) for each in term.doubts(operator, setting).items())
    paid, findings = paid_within(grid, cuts), findings + boolean_regions(functions)
    points = np.zeros((0, grid.dimension + 1))
    placed = Placed(operator, obstacle, within, _NO_PINS, points, paid, findings)
    if task.problem.target is not None:
        placed = _with_points(task, placed, cones and not functions.is_random)
    for term in terms:
        if (ending := term.ending(placed.operator, obstacle, setting)) is not None:
            placed = _with_ending(placed, ending)
    check_target(task, grid, grid.count(placed.operator.limits.fixed & ~obstacle), within)
    return placed


def paid_within(grid: Grid, cuts: CutCells | None) -> tuple[float, float]:
    """The least and the greatest terminal cost of a target."""
    if cuts is None:
        return math.inf, -math.inf
    return grid.finite_range(cuts.terminal) if len(cuts.terminal) else (0.0, 0.0)


def boolean_regions(functions: Functions) -> tuple[Finding, ...]:
    return tuple(
        Finding("boolean-region", {"region": region.label})
        for region in (functions.target, functions.obstacle)
        if region is not None and region.returns_booleans
    )


def check_target(task: Task, grid: Grid, count: int, within: Array) -> None:
    """Refuse one that has no places to end at. The nodes `within` lie in the obstacle."""
    if task.problem.target is None or task.has_escape or task.functions.has_moving_regions or count:
        return
    if grid.count(within) < grid.total:
        raise target_in_obstacle()
    raise GridTooCoarse(
        "Every node is inside the obstacle. Check that its function is negative inside it alone; "
        "or use more nodes, so that some fall in its gaps."
    )


def target_in_obstacle() -> GridTooCoarse:
    return GridTooCoarse(
        "The target is inside an obstacle, or within a cell of one, so nothing can reach "
        "it. Move one of them, or use more nodes."
    )


def _with_ending(placed: Placed, ending: Ending) -> Placed:
    grid, pins, upper = placed.operator.grid, placed.pins, placed.operator.limits.upper
    forced = grid.own_nodes(ending.forced)
    nodes, values = np.append(pins.nodes, forced), np.append(pins.values, ending.price[forced])
    values = values if upper is None else np.minimum(values, upper[nodes])
    pins = replace(pins, nodes=nodes, values=values)
    return placed.pinned(pins, np.array(grid.finite_range(ending.price)))


def _without_controls(task: Task, grid: Grid, room: UserFunction) -> Array:
    """The nodes at which some control's lower bound is above its upper one."""
    empty = grid.evaluate(lambda x: room(x)[0]) <= 0
    if task.functions.noise is not None and (place := grid.first_place(grid.own_nodes(empty))):
        if task.functions.stated.retracts:
            raise no_control_at(place)
        raise ProblemError(
            f"A control's bounds are reversed at ({place}), which makes that state infeasible; "
            "and no bounded control keeps a noisy state away for certain. Narrow the states' "
            "ranges, or guard the bound, as with np.maximum."
        )
    return empty


def _obstacle(
    grid: Grid, obstacle: UserFunction | None, is_first: bool
) -> tuple[Array, Array, tuple[Finding, ...]]:
    if obstacle is None:
        return (none := np.zeros(grid.size, dtype=bool)), none, ()
    if not is_first:
        return *roughly_forbidden(grid, obstacle), ()
    found = forbidden(grid, obstacle)
    places = {"thin-wall": found.thin_wall, "narrow-gap": found.narrow_gap}
    findings = tuple(Finding(code, {"place": at}) for code, at in places.items() if at)
    return found.nodes, found.within, findings


def cut_cells(functions: Functions, grid: Grid, time: float) -> CutCells | None:
    if functions.target is None:
        return None
    target = functions.target.when(time)
    level, terminal, paid = level_at_nodes(grid, target), np.zeros(0), functions.arrival_cost

    def terminal_at(t: float) -> Array:
        found = grid.evaluate(lambda x: paid.given(x, t=t)[0])
        return from_within(grid, crossed, found, lambda x: paid.given(x, t=t)[0])

    if functions.pays_to_end:
        crossed = crossings(grid, target, level)
        terminal = terminal_at(time)
    # A cost may jump at a boundary that moves, so then both are taken at the same time.
    return CutCells(level, terminal, terminal_at if paid.is_timed and not target.is_timed else None)


def cut_cells_through_time(task: Task, outcome: Outcome) -> list[CutCells]:
    """One for each slice; one for all if the target never changes; none without its function."""
    functions, grid = task.functions, outcome.grid
    if functions.target is None:
        return []
    is_timed = functions.target.is_timed or functions.terminal_cost.is_timed
    if not (is_timed or outcome.long_steps):
        return [*filter(None, [outcome.operator.stencil.cuts])]
    times = outcome.times[: None if is_timed else 1]
    return [*filter(None, (cut_cells(functions, grid, t) for t in times))]


def small_targets(task: Task, grid: Grid, cuts: CutCells | None) -> Array:
    """A point in each part of the target that holds no node, as columns."""
    functions = task.functions
    if cuts is None or functions.target is None:
        points = np.array(task.problem.target)[:, None]
    else:
        points = hidden_points(grid, functions.target, cuts.level)
        if not (grid.count(cuts.level <= 0) or points.size or functions.target.is_timed):
            raise no_target(grid, cuts.level)
    if functions.obstacle is not None and points.size:
        points = points[:, ~np.broadcast_to(inside(functions.obstacle, points), points.shape[1])]
    return points


def _with_points(task: Task, placed: Placed, cones: bool) -> Placed:
    functions, grid = task.functions, placed.operator.grid
    nodes_inside = grid.count(placed.operator.limits.fixed)
    points = small_targets(task, grid, placed.operator.stencil.cuts)
    if not points.size:
        return placed
    apart = np.abs(grid.offset(points, points[:, 0]).T / grid.widths(points[:, 0])).max()
    alone = not nodes_inside and apart <= _ONE_PIECE
    pins = pin(task.structure, task.scales, grid, points, placed.obstacle, alone, cones)
    paid = np.broadcast_to(functions.arrival_cost(points)[0], points.shape[1])
    return replace(placed.pinned(pins, paid), points=np.vstack([points, paid]).T.copy())


def no_target(grid: Grid, level: Array) -> GridTooCoarse:
    node = grid.own.start + int(level[grid.own].argmin())
    least, where = min(
        grid.ranks.gather((level[node], grid.positions(np.array([node])).ravel().tolist()))
    )
    on_edge = ~grid.periodic & ((where == grid.lower) | (where == grid.upper))
    place = named_point(grid.names, where)
    found = f"its function is never <= 0, and is least, {least:.3g}, at ({place})"
    if on_edge.any() and grid.ranks.max(level.max()) > least:
        name = grid.names[int(on_edge.argmax())]
        return GridTooCoarse(
            f"The target is off the grid: {found}. Widen the range of {name!r}, or move it."
        )
    return GridTooCoarse(
        f"The target is empty: {found}. Return the distance to it, which is <= 0 inside."
    )
