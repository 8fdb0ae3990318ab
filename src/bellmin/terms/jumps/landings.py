"""Where a jump takes each node, and what it is then worth:

    W(x) = cost(x) + V(to(x)).

The landing is read from its cell's corners, whose weights are the chances of a Markov chain. At
order 2 the limited cubic's part is added to the cost, from a given array, so the chain stays
monotone.

A landing beyond a window is read at the edge, and marked, so that the node is not trusted. One
beyond a wall, or among infinite values, costs inf.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from bellmin.grid.grid import STRIDE, WALLS, WINDOW, Grid
from bellmin.grid.limiter import limited
from bellmin.grid.threads import Team
from bellmin.model.arrays import Array
from bellmin.model.jump_functions import JumpFunctions
from bellmin.terms.jumps.choosing import SLACK, Chooser, table_of

_AT_AN_EDGE = 0.05  # A choice that lands within so many cells of an edge is held back by it.


class Landings(NamedTuple):
    """The last axis of each array counts the nodes."""

    cells: Array  # the landing itself, which may lie beyond an edge
    corners: Array  # Bit k of a row's number says which end it has of the k-th axis that moves.
    weights: Array
    cost: Array
    is_held: Array  # whether a window's edge has limited the choice

    def read(self, nodal: Array) -> Array:
        """Any quantity at the landings. A corner of no weight is not read."""
        return (self.weights * np.where(self.weights > 0, nodal[self.corners], 0.0)).sum(axis=0)

    def worth(self, values: Array) -> Array:
        return self.cost + self.read(values)

    def where(self, mask: Array, other: "Landings") -> "Landings":
        return Landings(*(np.where(mask, a, b) for a, b in zip(self, other, strict=True)))

    def among(self, mask: Array) -> "Landings":
        """The same, but that the other nodes cannot jump."""
        return self._replace(cost=np.where(mask, self.cost, np.inf))

    def links(self, rates: Array, span: slice) -> tuple[Array, Array, Array]:
        """The chain's steps, rates and cost, for a range of nodes that jump at these rates."""
        rates = np.where(self.cost[span] < np.inf, rates, 0.0)
        steps = self.corners[:, span] - np.arange(span.start, span.stop)
        paid = rates * np.where(rates > 0, self.cost[span], 0.0)
        return steps, rates * self.weights[:, span] * (steps != 0), paid


def cheapest(options: Sequence[Landings], values: Array) -> Landings:
    return functools.reduce(lambda a, b: b.where(b.worth(values) < a.worth(values), a), options)


def past_edges(grid: Grid, cells: Array, edge: int) -> Array:
    """For each axis, by how many cells each position is past such an edge; or less than 0."""
    past = np.maximum(-cells, cells - (np.array(grid.nodes)[:, None] - 1))
    return np.where(grid.edges[:, None] == edge, past, -np.inf)


def is_outside(grid: Grid, landings: Landings) -> Array:
    return past_edges(grid, landings.cells, WINDOW).max(axis=0) > 2 * SLACK


def corners_of(grid: Grid, cells: Array, moved: Sequence[int]) -> tuple[Array, Array]:
    """The corners and the weights. Along the other axes, the landings are on nodes."""
    counts, strides = np.array(grid.nodes)[:, None], grid.geometry[STRIDE]
    cells = np.where(np.abs(cells - np.rint(cells)) < SLACK, np.rint(cells), cells)
    cells = np.where(grid.periodic[:, None], cells % counts, cells.clip(0, counts - 1))
    below = np.rint(cells).astype(int) % counts
    for i in moved:
        below[i] = np.minimum(cells[i].astype(int), grid.nodes[i] - 2 + grid.periodic[i])
    corners, weights = (strides @ below)[None], np.ones((1, cells.shape[1]))
    for i in moved:
        share, step = cells[i] - below[i], ((below[i] + 1) % grid.nodes[i] - below[i]) * strides[i]
        corners = np.vstack([corners, corners + step])
        weights = np.vstack([weights * (1 - share), weights * share])
    return corners, weights


def _cubic_part(grid: Grid, found: Landings, values: Array, moved: Sequence[int]) -> Array:
    added, rows = np.zeros(len(found.cost)), np.arange(len(found.corners))
    for k, axis in enumerate(moved):
        own = grid.second_differences(values, axis)[found.corners]
        with np.errstate(invalid="ignore"):
            curvature = (found.weights * limited(own, own[rows ^ 1 << k], np.inf)).sum(axis=0)
        share = found.weights[rows >> k & 1 == 1].sum(axis=0)
        added -= share * (1 - share) / 2 * curvature
    return added


@dataclass(frozen=True)
class NodalJumps:
    """Some jumps from every node of a grid, at one time."""

    jumps: tuple[JumpFunctions, ...]
    grid: Grid
    time: float
    team: Team
    price: float = 1.0  # Their costs count so many times, which is 0 for a chance.
    _last: dict[int, Landings] = field(default_factory=dict, init=False)  # see `_improved`

    @functools.cached_property
    def for_chances(self) -> "NodalJumps":
        return replace(self, price=0.0)

    @functools.cached_property
    def moved(self) -> list[int]:
        """The axes with a range along which any of them may move."""
        return sorted({i for jump in self.jumps for i in jump.changed if not self.grid.discrete[i]})

    @functools.cached_property
    def states(self) -> Array:
        return self.grid.positions(np.arange(self.grid.size))

    @functools.cached_property
    def _known(self) -> list[Landings | Chooser]:
        """What does not depend on the values."""
        return [Chooser(j, self.grid) if j.choices else self._landed(j, ()) for j in self.jumps]

    def _landed(self, jump: JumpFunctions, choice: Array | tuple[()]) -> Landings:
        grid, (ends, cost) = self.grid, jump.landing(self.states, choice, self.time)
        cells, is_held = grid.cells(ends), np.zeros(grid.size, bool)
        is_usable = (cost < np.inf) & (past_edges(grid, cells, WALLS).max(axis=0) <= 2 * SLACK)
        cost = np.where(is_usable, self.price * np.where(is_usable, cost, 0.0), np.inf)
        if jump.choices is not None:
            past = past_edges(grid, cells, WINDOW)[jump.changed].max(axis=0, initial=-np.inf)
            is_held = (past > -_AT_AN_EDGE) & ~np.asarray(jump.choices.on_boundary(choice))
        return Landings(cells, *corners_of(grid, cells, self.moved), cost, is_held)

    def _improved(self, k: int, found: Landings, values: Array) -> Landings:
        """The search reads a cubic, so its choice may be worse than the last one in the chain.

        Policy iteration could then go round in circles. So the last is kept, as a warm start is.
        """
        self._last[k] = cheapest([found, self._last.get(k, found)], values)
        return self._last[k]

    def landings(self, values: Array, is_cubic: bool, least_finite: float = 0.5) -> list[Landings]:
        """Each one's, under its best choice. They read only the corners that have finite values.

        A landing costs inf unless those have at least this share of its weight.
        """
        found, is_finite = [], values < np.inf
        table = functools.cache(lambda: table_of(self.grid, values, self.team))
        for k, own in enumerate(self._known):
            if isinstance(own, Chooser):
                choice = own(self.states, self.time, table(), self.team, self.price)
                own = self._landed(self.jumps[k], choice)
                own = own if is_cubic else self._improved(k, own, values)
            if is_cubic and self.moved:
                own = own._replace(cost=own.cost + _cubic_part(self.grid, own, values, self.moved))
            if not is_finite.all():
                total = (weights := own.weights * is_finite[own.corners]).sum(axis=0)
                own = own._replace(weights=weights / np.maximum(total, least_finite / 2))
                own = own.among(total >= least_finite - SLACK)
            found.append(own)
        return found

    def unknown(self, found: Landings, values: Array) -> Array:
        """About how much a window's edge has changed the worth of each; 0 if it has not."""
        grid, is_met = self.grid, is_outside(self.grid, found) | found.is_held
        if not is_met.any():
            return np.zeros(grid.size)
        edge = found.cells.clip(0, np.array(grid.nodes)[:, None] - 1)
        cells = np.where(grid.periodic[:, None], found.cells, 2 * edge - found.cells)
        corners, weights = corners_of(grid, cells, self.moved)
        with np.errstate(invalid="ignore"):
            change = found._replace(corners=corners, weights=weights).read(values) - found.read(
                values
            )
            size = np.abs(change) + found.read(grid.variation(values))
        return is_met * np.maximum(np.nan_to_num(size, posinf=0.0), np.finfo(np.float32).tiny)
