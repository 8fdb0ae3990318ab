"""Targets and obstacles on the grid, including the parts of them that no node falls in."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bellmin.grid.grid import BLOCK, WRAPS, Grid
from bellmin.grid.threads import spans
from bellmin.model.arrays import Array
from bellmin.model.sequences import recurrence_steps
from bellmin.model.user_function import UserFunction, level
from bellmin.scheme.cut_cells import NEAREST

# A node is forbidden if an obstacle comes this many cells near, along every axis. Half a cell
# covers the grid; the rest is for the controller's overshoot in one step of `simulate`.
MARGIN = 0.6
# A wall of no thickness only touches 0, to this share of its function's change in a cell.
_TOUCHING = 1e-7
_HALVINGS = 30  # The search halves its step so many times, down to a billionth of a cell.
# Along a gap the function falls off on both sides, by more than the first share of its steepest
# slope together. At a corner it also climbs along the ridge, by more than the second.
_PEAKED, _CLIMBING = 0.5, 0.75
# A function jumps at a boundary if, within so many cells of it, it makes this share of its change
# from the next node.
_BESIDE, _JUMP = 1e-7, 0.1
_STEP = 0.2  # A function has a step where it changes by this share of its range within a cell.
_IN_A_CELL = (4096, 512, 128, 32)  # A cell's mean is over so many points, by the number of states.


def search_cells(
    grid: Grid,
    function: Callable[[Array], Array],
    nodes: Array,
    change: Array,
    reach: float,
    deepest: bool = False,
) -> tuple[Array, Array]:
    """Look for function <= 0 within `reach` cells of each node. Returns (found, where).

    With `deepest`, the search goes on to the function's minimum.
    """
    x = grid.positions(nodes)
    if not len(nodes):
        return np.zeros(0, dtype=bool), x
    half = reach * grid.widths(x) * ~grid.discrete[:, None]
    lower, upper = (grid.states_at(grid.cells(x) + by) for by in (-reach, reach))
    lower = np.maximum(lower, np.where(grid.periodic, -np.inf, grid.lower)[:, None])
    upper = np.minimum(upper, np.where(grid.periodic, np.inf, grid.upper)[:, None])
    least, open_ = np.full(len(nodes), np.inf), np.arange(len(nodes))

    def attempt(trial: Array) -> None:
        trial = np.clip(trial, lower[:, open_], upper[:, open_])
        found = np.broadcast_to(function(grid.wrap(trial)), len(open_))
        better = found < least[open_]
        x[:, open_[better]], least[open_[better]] = trial[:, better], found[better]

    centres = x.copy()
    for corner in [(0,) * grid.dimension, *itertools.product((-1, 1), repeat=grid.dimension)]:
        attempt(centres + half * np.array(corner)[:, None])
    for share in 0.5 ** np.arange(_HALVINGS):
        open_ = open_[((least[open_] > 0) | deepest) & (least[open_] <= 4 * share * change[open_])]
        if not len(open_):
            break
        for direction in np.vstack([np.eye(grid.dimension), -np.eye(grid.dimension)]):
            attempt(x[:, open_] + share * half[:, open_] * direction[:, None])
    return least <= _TOUCHING * change, grid.wrap(x)


def hidden_points(grid: Grid, region: UserFunction, phi: Array) -> Array:
    """Points of a region in the cells that have no inside node nearby, the deepest first."""
    change = grid.variation(phi)
    nodes = grid.own_nodes((phi <= change) & ~grid.grown(phi <= 0))
    found, where = search_cells(grid, lambda x: level(region, x), nodes, change[nodes], 0.5, True)
    points = np.hstack(grid.ranks.gather(where[:, found]))
    return points[:, np.argsort(level(region, points), kind="stable")] if points.size else points


@dataclass(frozen=True)
class Forbidden:
    """The nodes that an obstacle comes near, and where the grid cannot resolve it, in words."""

    nodes: Array
    within: Array  # those that lie in it
    thin_wall: str
    narrow_gap: str


def level_at_nodes(grid: Grid, region: UserFunction) -> Array:
    """A region's function. A node on its boundary is inside, whichever way the rounding went."""
    phi = grid.evaluate(lambda x: level(region, x))
    if grid.ranks.any((np.abs(phi) < NEAREST * np.abs(phi).max()).any()):
        phi[np.abs(phi) < NEAREST * grid.variation(phi)] = 0.0
        grid.exchange(phi)
    return phi


def forbidden(grid: Grid, obstacle: UserFunction) -> Forbidden:
    """The cells around the other nodes are clear of the obstacle, however thin it is.

    So no jump of the chain, and no path of the controller, crosses one.
    """
    phi = level_at_nodes(grid, obstacle)
    blocked, change = phi <= 0, grid.variation(phi)
    beside = grid.grown(blocked)
    nodes = grid.own_nodes(~blocked & (beside | (phi <= 2 * change)))
    found, _ = search_cells(grid, lambda x: level(obstacle, x), nodes, change[nodes], MARGIN)
    blocked[nodes[found]] = True
    grid.exchange(blocked)
    thin_wall = grid.first_place(grid.own_nodes(blocked & ~grid.grown(beside)))
    nodes = grid.own_nodes(blocked & _ridges(grid, phi, blocked) & (phi > -change))
    found, _ = search_cells(grid, lambda x: -level(obstacle, x), nodes, change[nodes], 0.5)
    pinched = grid.own_nodes(_pinches(grid, blocked, phi > 0))
    return Forbidden(
        blocked, phi <= 0, thin_wall, grid.first_place(np.union1d(nodes[found], pinched))
    )


def thin_axis(grid: Grid, inside: Array) -> int | None:
    """The first along which a set is nowhere three nodes across."""
    for axis in range(grid.dimension):
        if not grid.count(inside & grid.shifted(inside, axis, 1) & grid.shifted(inside, axis, -1)):
            return axis
    return None


def roughly_forbidden(grid: Grid, obstacle: UserFunction) -> tuple[Array, Array]:
    """`Forbidden.nodes` and `within`, from the function's slopes and no search."""
    phi = grid.evaluate(lambda x: level(obstacle, x))
    grid.exchange(near := phi <= MARGIN * grid.variation(phi))
    return near, phi <= 0


def _pinches(grid: Grid, blocked: Array, outside: Array) -> Array:
    """Free nodes with a free diagonal neighbour, which only the margin keeps the chain from."""
    found = np.zeros(grid.size, dtype=bool)
    for (i, j), by in itertools.product(itertools.combinations(range(grid.dimension), 2), (1, -1)):
        first, second = grid.shifted(blocked, i, 1), grid.shifted(blocked, j, by)
        is_open = grid.shifted(outside, i, 1) | grid.shifted(outside, j, by)
        found |= ~blocked & first & second & is_open & ~grid.shifted(first, j, by)
    return found


def _ridges(grid: Grid, phi: Array, blocked: Array) -> Array:
    """Where the obstacle's function peaks between forbidden nodes, as it does along a gap."""
    peak, steepest, tilt = np.zeros((3, grid.size))
    for axis in range(grid.dimension):
        ahead, behind = phi - grid.shifted(phi, axis, 1), phi - grid.shifted(phi, axis, -1)
        between = grid.shifted(blocked, axis, 1) & grid.shifted(blocked, axis, -1)
        if not grid.geometry[WRAPS, axis]:
            np.moveaxis(between.reshape(grid.shape), axis, 0)[[0, -1]] = False
        np.maximum(peak, (ahead + behind) * (between & (ahead >= 0) & (behind >= 0)), out=peak)
        np.maximum(steepest, np.maximum(np.abs(ahead), np.abs(behind)), out=steepest)
        np.maximum(tilt, np.abs(ahead - behind) / 2, out=tilt)
    return (peak > _PEAKED * steepest) & (tilt < _CLIMBING * steepest)


class Crossings(NamedTuple):
    """Where the grid's edges enter a region."""

    nodes: Array  # at their outer ends
    sides: Array  # (states, 2, edges): a point just outside the boundary, and one just inside


def crossings(grid: Grid, region: UserFunction, phi: Array) -> Crossings:
    ways = [*itertools.product(np.flatnonzero(~grid.discrete).tolist(), (1, -1))]
    found = [grid.own_nodes((phi > 0) & (grid.shifted(phi, *way) <= 0)) for way in ways]
    moves = np.array([by * np.eye(grid.dimension)[axis] for axis, by in ways]).T
    moves, nodes = moves.repeat([*map(len, found)], axis=1), np.concatenate(found)
    start, shares = grid.cells(grid.positions(nodes)), np.zeros(len(nodes))

    def at(shares: Array) -> Array:
        return grid.nearest_inside(grid.states_at(start + shares * moves))

    for step in 0.5 ** np.arange(1, _HALVINGS * bool(len(nodes))):
        shares += step * (level(region, at(shares + step)) > 0)
    return Crossings(nodes, np.stack([at(shares + by) for by in (-_BESIDE, _BESIDE)], axis=1))


def has_step(grid: Grid, nodal: Array) -> Array:
    return grid.variation(nodal) > _STEP * np.ptp(grid.finite_range(nodal))


def cell_means(grid: Grid, nodal: Array, function: UserFunction) -> Array:
    """A function's `nodal` values, with its mean over each cell beside a step in it.

    Noise smooths a step at once. What it leaves depends on where in its cell the step lay.
    """
    nodes = np.flatnonzero(has_step(grid, nodal))
    count = _IN_A_CELL[min(grid.dimension, len(_IN_A_CELL)) - 1]
    offsets = (0.5 + recurrence_steps(grid.dimension)[:, None] * np.arange(count)) % 1 - 0.5
    offsets[grid.discrete], found = 0.0, nodal.copy()
    for part in spans(0, len(nodes), BLOCK // count):
        cells = grid.cells(grid.positions(nodes[part]))[..., None] + offsets[:, None]
        x = grid.nearest_inside(grid.states_at(cells))
        found[nodes[part]] = np.broadcast_to(function(x)[0], x.shape[1:]).mean(axis=1)
    grid.exchange(found)
    return found


def from_within(
    grid: Grid, crossed: Crossings, nodal: Array, function: Callable[[Array], Array]
) -> Array:
    """A function's `nodal` values, with any jump at the boundary taken out of those outside it."""
    if len(crossed.nodes):
        outer, inner = np.broadcast_to(function(crossed.sides), crossed.sides.shape[1:])
        nodes, which = np.unique(crossed.nodes, return_inverse=True)
        jumps = np.bincount(which, inner - outer) / np.bincount(which)
        is_jump = np.abs(jumps) > _JUMP * np.abs(
            nodal[nodes] - np.bincount(which, inner) / np.bincount(which)
        )
        nodal[nodes] += np.where(is_jump, jumps, 0.0)
    grid.exchange(nodal)
    return nodal
