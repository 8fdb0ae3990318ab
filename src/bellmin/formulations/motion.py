"""Where the state can go, whatever it costs. Each answer is a minimisation at chosen slopes."""

from dataclasses import replace

import numpy as np

from bellmin.formulations.placing import place
from bellmin.formulations.task import Task
from bellmin.grid.grid import Grid
from bellmin.minimizers.games.net import NetGame
from bellmin.minimizers.games.split import SplitGame
from bellmin.minimizers.local import Batch
from bellmin.minimizers.points import directions
from bellmin.model.arrays import Array
from bellmin.model.errors import ProblemError
from bellmin.model.tolerances import NEGLIGIBLE
from bellmin.scheme.evaluation import Scratch, Workspace, cells_per_time, minimize, take_slopes
from bellmin.scheme.operator import Limits, Operator, Stencil, Terms
from bellmin.scheme.scales import BARRIER, STILL

# A pull of this share of the barrier along one axis does not outweigh the others' barriers.
_GENTLE = 0.01
_NORMALS = 12  # So many directions are tried for each state beyond the first.


def without_cost(task: Task, operator: Operator, fixed: Array, terms: Terms) -> Operator:
    """The first-order operator for a chance, which lies between 0 and 1."""
    grid, stencil, scale = operator.grid, operator.stencil, task.scales.value
    slopes = stencil.barriers / scale, stencil.edge_slopes / scale
    return Operator(
        grid,
        Stencil(1, 1.0, *slopes, clamped=stencil.clamped),
        operator.hamiltonian.without_cost(task.structure),
        replace(terms, parts=(*terms.parts, *operator.terms.diffusions)),
        Limits(fixed, 0.0, 1.0, resting=operator.limits.resting),
    )


def chance_of(task: Task, operator: Operator, fixed: Array, terms: Terms) -> Operator:
    """`without_cost`, where in a game the chain follows the net flow."""
    found = without_cost(task, operator, fixed, terms)
    if not isinstance(game := found.hamiltonian.minimizer, SplitGame):
        return found
    return replace(found, hamiltonian=replace(found.hamiltonian, minimizer=NetGame(game)))


def forced_exits(task: Task, operator: Operator, edge: int) -> list[Array]:
    """For each side of each axis, the nodes on such an edge at which every control leaves."""
    grid, scales = operator.grid, task.scales
    found = [np.zeros(grid.size if kind == edge else 0, bool) for kind in grid.edges.repeat(2)]
    for axis, side, face in grid.faces(edge):
        model, slopes = operator.hamiltonian.on_face(axis, face[-1]), np.zeros(2 * grid.dimension)
        slopes[2 * axis + side] = scales.barriers[axis]
        speeds = np.concatenate([each.towards(2 * axis + side) for each in model.at_slopes(slopes)])
        leaving = found[2 * axis + side].reshape(grid.shape)[(*face, None)]
        leaving[...] = speeds.reshape(leaving.shape) > STILL * scales.speeds[axis]
    for nodes in filter(len, found):
        grid.exchange(nodes)
    return found


def _only_moves(
    task: Task, work: Workspace, idle: Array, side: int | None, base: float, costs: Array
) -> bool:
    """Whether each of this rank's nodes can move to one side and no other way, or stop for None.

    `costs` gets what a unit of distance costs that way, above the running cost `base`.
    """
    slopes, limit = np.repeat(task.scales.barriers, 2), STILL * task.scales.speeds
    if side is not None:
        slopes[side] *= -_GENTLE

    def read(batch: Batch, span: slice) -> bool:
        flow = batch.flow[:, : batch.count]
        fits = np.abs(flow) <= limit[:, None]
        fits |= task.problem.is_game  # an opponent moves it about; see `_holds_its_ground`
        if side is not None:
            speed, least = flow[side // 2] * (1 - side % 2 * 2), NEGLIGIBLE * limit[side // 2]
            fits[side // 2] = speed > least
            costs[span] = np.maximum(batch.cost[: batch.count] - base, 0) / np.maximum(speed, least)
        return bool((fits.all(axis=0) | idle[span]).all())

    return all(work.at_slopes(slopes, read))


def _holds_its_ground(task: Task, operator: Operator, idle: Array, gain: float) -> bool:
    """Whether the control can advance at this share of the top speed, any way, against any d."""
    grid, d, speeds = operator.grid, operator.grid.dimension, task.scales.speeds
    work = Workspace(without_cost(task, operator, operator.limits.fixed, Terms()), task.team)
    for normal in np.hstack([np.eye(d), -np.eye(d), directions(d, _NORMALS * (d - 1))]).T / speeds:

        def read(batch: Batch, span: slice, p: Array = normal) -> bool:
            return bool(((p @ batch.flow[:, : batch.count] < -gain) | idle[span]).all())

        slopes = np.outer(normal / task.scales.crossing_time, [1, -1]).ravel()
        if not grid.ranks.all(all(work.at_slopes(slopes, read))):
            return False
    return True


def halts_anywhere(task: Task, operator: Operator, work: Workspace, idle: Array) -> bool:
    """`idle` nodes do not count, here and below."""
    if task.problem.is_game:
        return _holds_its_ground(task, operator, idle, -STILL)
    return operator.grid.ranks.all(_only_moves(task, work, idle, None, 0.0, np.zeros(0)))


def step_costs(
    task: Task, operator: Operator, work: Workspace, idle: Array, base: float
) -> Array | None:
    """A step's cost above `base` to each side, if every node can move along each axis alone."""
    grid = operator.grid
    if task.problem.is_game and not _holds_its_ground(task, operator, idle, STILL):
        return None
    costs = np.zeros((2 * grid.dimension, grid.size), np.float32)
    for side, row in enumerate(costs):
        if not grid.ranks.all(_only_moves(task, work, idle, side, base, row)):
            return None
        row.reshape(grid.shape)[...] *= grid.mesh_widths()[side // 2]
    return costs


def possible_moves(task: Task, operator: Operator, blocked: Array) -> Array:
    """For each side, the nodes from which the chain can jump that way, under the border's rule."""
    grid, chance = operator.grid, without_cost(task, operator, operator.limits.fixed, Terms())
    chance = replace(chance, stencil=replace(chance.stencil, border=operator.stencil.border))
    level_ground, noisy = np.where(blocked, np.inf, 0.0), operator.noisy_axes()
    moves = np.zeros((2 * grid.dimension, grid.size), dtype=bool)

    def each_batch(scratch: Scratch, span: slice) -> None:
        batch, n = scratch.batch, scratch.batch.count
        for side, row in enumerate(moves):
            axis = side // 2
            take_slopes(chance, level_ground, scratch, span)
            batch.slopes[side, :n] -= chance.stencil.barriers[axis] / BARRIER
            minimize(chance, scratch, span)
            goes = batch.towards(side) > STILL * task.scales.speeds[axis]
            row[span] = (goes | noisy[axis]) & (scratch.unit_rates[side, :n] > 0)

    Workspace(chance, task.team).each(chance, each_batch)
    return moves


def step_bound(task: Task, operator: Operator) -> float:
    """The largest h for which every control's arrival point stays among a node's neighbours."""
    grid = operator.grid

    def read(batch: Batch, span: slice) -> float:
        return float(cells_per_time(grid, batch, span).max())

    work = Workspace(without_cost(task, operator, operator.limits.fixed, Terms()), task.team)
    fastest = grid.ranks.max(max(work.at_slopes(np.repeat(-1 / grid.spacing, 2), read)))
    if task.problem.is_game:  # at those slopes the opponent holds still
        against = grid.ranks.max(max(work.at_slopes(np.repeat(1 / grid.spacing, 2), read)))
        fastest = max(fastest + against, (task.scales.speeds / grid.spacing).sum())
    return 1 / (
        max(fastest + operator.diffusion_rate(), abs(operator.terms.discount))
        or 1 / task.scales.crossing_time
    )


def check_step(task: Task, grid: Grid) -> None:
    if (step := task.options.step) is None or task.is_of_sets:  # For sets it is an upper limit.
        return
    bound = step_bound(task, place(task, grid, task.problem.discount, 1.0, cones=False).operator)
    if step > bound * (1 + 1e-9):  # a step that was computed from the bound may round above it
        raise ProblemError(
            f"step = {step:g} is past the stability bound {bound:.6g} of this grid, beyond which "
            "the state skips nodes (h·Σ|f_i|/k_i must be <= 1). Give a smaller step, or none."
        )
