"""The closed loop's stationary distribution: p with A'p = 0, where A is the chain's generator.

Upwind rates of order 1 add a diffusion of |f| k / 2, which can outweigh all the rest. So they only
say which nodes the state keeps returning to. On those, A takes slopes of order 3 and curvatures of
order 2. A mean under p is then right to the order to which A is right on smooth functions. Such a p
can dip below 0 beside a point mass, and is clipped there.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph, linalg

from bellmin.feedback.law import Law, needs_functions
from bellmin.grid.grid import WALLS, WINDOW, Grid
from bellmin.model.arrays import Array
from bellmin.model.axes import markov_axes
from bellmin.model.errors import ProblemError, warn
from bellmin.model.statement import PRICES
from bellmin.model.tolerances import NEGLIGIBLE
from bellmin.model.user_function import named_point
from bellmin.terms.markov import links_of

Rates = Iterator[tuple[Array, Array]]  # for each node, where it jumps to and how often

# It is warned of if these shares of the mass lie on an edge, or below 0.
_PILED, _RAGGED = 1e-3, 0.1
# Inverse iteration shifts the matrix by this share of the fastest rate, and takes so many steps.
_SHIFT, _INVERSIONS = 1e-13, 3
_FACTORISED = 8000  # With three or more states, the factors of more nodes would fill the memory.
_TOLERANCE, _MOST_ROUNDS = 1e-10, 300
# A slope's weights for the nodes behind, ahead and two ahead. The row depends on whether the first
# and the last of those can be used.
_SLOPES = np.array([[0, 1, 0], [0, 2, -1 / 2], [-1 / 2, 1 / 2, 0], [-1 / 3, 1, -1 / 6]])


@dataclass(frozen=True)
class _Loop:
    grid: Grid
    flow: Array
    covariance: dict[tuple[int, int], Array]
    usable: Array

    def step(self, *moves: tuple[int, int]) -> tuple[Array, Array]:
        """Each node's number after these (axis, cells), and whether that node can be used."""
        grid, ends, within = self.grid, np.arange(self.grid.size), self.usable
        for axis, by in moves:
            ends, reached = grid.shifted(ends, axis, by), self.index(axis) + by
            within = within & (grid.periodic[axis] | (reached >= 0) & (reached < grid.nodes[axis]))
        return ends, within & self.usable[ends]

    def index(self, axis: int) -> Array:
        return np.unravel_index(np.arange(self.grid.size), self.grid.nodes)[axis]

    def per_length(self, order: int, axis: int, by: int = 1) -> Array:
        closeness = self.grid.closeness[order - 1, 2 * axis + (by < 0)]
        return closeness[self.index(axis)] / self.grid.spacing[axis]


def _flowing(loop: _Loop, order: int) -> Rates:
    for axis, by in itertools.product(np.flatnonzero(~loop.grid.discrete).tolist(), (1, -1)):
        ends, (back, near, far) = zip(*(loop.step((axis, k * by)) for k in (-1, 1, 2)), strict=True)
        rate = np.maximum(by * loop.flow[axis], 0) * near * loop.per_length(order, axis, by)
        yield from zip(ends, rate * _SLOPES[(2 * back + far) * (order - 1)].T, strict=True)


def _diffusing(loop: _Loop, order: int) -> Rates:
    """As in the solver, a wall reflects and there is no noise across a window's edge."""
    for (i, j), entry in loop.covariance.items():
        if i == j:
            steps = [loop.step((i, by)) for by in (1, -1)]
            widths = [
                s[1] * loop.per_length(1, i, by) for s, by in zip(steps, (1, -1), strict=True)
            ]
            both, mirrored = widths[0] * widths[1], (loop.grid.edges[i] == WALLS) * sum(widths)
            weight = entry * np.divide(both, sum(widths), out=mirrored, where=both > 0)
            yield from (
                (step[0], weight * width) for step, width in zip(steps, widths, strict=True)
            )
        elif order == 2:  # along the diagonal that the noise follows, less along the axes
            for sign in (1, -1):
                moves = [[(i, by), (j, sign * by)] for by in (1, -1)]
                moves += [[move] for pair in moves for move in pair]
                ends, usable = zip(*(loop.step(*each) for each in moves), strict=True)
                rate = np.maximum(sign * entry, 0) * np.all(usable, 0) / 2
                rate = rate * loop.per_length(2, i) * loop.per_length(2, j)
                yield from zip(ends, [rate] * 2 + [-rate] * 4, strict=True)


def _jumping(loop: _Loop, order: int) -> Rates:
    for axis, steps, rates in zip(*links_of(markov_axes(loop.grid.states)), strict=True):
        index, stride = loop.index(axis), np.prod(loop.grid.nodes[axis + 1 :], dtype=int)
        ends = np.arange(loop.grid.size) + steps[index] * stride
        yield ends, rates[index] * loop.usable[ends]


def _rates(loop: _Loop, order: int) -> Any:
    """The chain's rates between the usable nodes, as a sparse matrix."""
    parts = (part for each in (_flowing, _diffusing, _jumping) for part in each(loop, order))
    ends, rates = (np.array(each)[:, loop.usable] for each in zip(*parts, strict=True))
    numbers, count = (np.cumsum(loop.usable) - 1).astype(np.intc), ends.shape[1]
    places = np.nonzero(rates)[1].astype(np.intc), numbers[ends[rates != 0]]
    return sparse.csr_array((rates[rates != 0], places), shape=(count, count))


def _on_edges(grid: Grid) -> Array:
    """Rows for each state: the nodes on an edge of its window."""
    found = np.zeros((grid.dimension, *grid.nodes), bool)
    for axis, _, face in grid.faces(WINDOW):
        found[axis][face] = True
    return found.reshape(grid.dimension, -1)


def _recurrent(law: Law, loop: _Loop) -> Array:
    """The one set of nodes that the chain never leaves. An edge alone may hold others."""
    rates, nodes = _rates(loop, 1), np.flatnonzero(loop.usable)
    count, labels = csgraph.connected_components(rates, connection="strong")
    starts, ends = (labels[each] for each in rates.nonzero())
    closed = np.setdiff1d(np.arange(count), starts[starts != ends])
    inner = np.intersect1d(closed, labels[~_on_edges(loop.grid)[:, nodes].any(axis=0)])
    closed = inner if len(inner) else closed
    if len(closed) > 1:
        firsts = loop.grid.positions(nodes[[(labels == k).argmax() for k in closed[[0, -1]]]])
        one, other = (named_point(law.grid.names, law.outline.stated_state(x)) for x in firsts.T)
        raise ProblemError(
            f"There is no unique stationary distribution: a run that starts at ({one}) never "
            f"comes to ({other}), nor the reverse. Add noise or jumps that join them, or simulate "
            "from the states that you care about."
        )
    return np.isin(np.arange(loop.grid.size), nodes[labels == closed[0]])


def _stationary(loop: _Loop) -> Array:
    """The usable nodes' masses, by inverse iteration or, for a large chain, by GMRES."""

    def balance(order: int) -> Any:
        rates = _rates(loop, order)
        leaving = np.ravel(rates.sum(axis=1))
        diagonal = sparse.diags(leaving + _SHIFT * (np.abs(leaving).max() or 1.0))
        return sparse.csc_matrix(diagonal - rates.T)

    matrix = balance(2)
    mass = np.full(matrix.shape[0], 1 / matrix.shape[0])
    if len(loop.grid.ranged_nodes) < 3 or len(mass) <= _FACTORISED:
        factors = linalg.splu(matrix)
        for _ in range(_INVERSIONS):
            mass = factors.solve(mass)
            mass /= mass.sum()
        return mass
    scale = 1 / balance(1).diagonal()
    operator = linalg.LinearOperator(matrix.shape, lambda y: matrix @ (scale * y), dtype=float)
    start = matrix @ mass
    tolerance = {"atol": _TOLERANCE * np.linalg.norm(start), "maxiter": _MOST_ROUNDS}
    change, failed = linalg.lgmres(operator, -start, **tolerance)
    if failed:
        raise ProblemError("The stationary distribution did not settle. Use fewer nodes.")
    mass += scale * change
    return mass / mass.sum()


def _closed_loop(law: Law) -> _Loop:
    """The closed loop's flow and noise on the whole grid, which every rank gets."""
    own, functions, m = law.grid, law.functions, len(law.outline.controls)
    focus: Any = dict(zip(own.names, own.stretches, strict=True))
    grid = Grid(own.states, own.nodes, focus=focus)
    x, covariance = grid.positions(np.arange(grid.size)), {}
    u, flow = np.split(law.motion(x.T.copy(), 0.0), [m])
    flow[np.abs(flow) <= NEGLIGIBLE * np.abs(flow).max(axis=1, keepdims=True)] = 0.0
    if "noise" in law.outline.features:
        if functions is None:
            raise needs_functions("The distribution under noise")
        found = functions.covariance.given(x, u, t=0.0)
        covariance = dict(zip(functions.entries, found, strict=True))
    return _Loop(grid, flow, covariance, np.isfinite(law.value(x)))


def distribution(law: Law) -> tuple[Array, list[str]]:
    """The distribution over the whole grid, and any warnings about it."""
    ends = {"horizon": law.outline.horizon is not None}
    ends |= {key: key in ("target", *PRICES) for key in law.outline.features}
    if law.outline.is_of_sets:
        raise ProblemError("A Reachability has no stationary distribution; simulate it instead.")
    for key in filter(ends.get, ends):
        raise ProblemError(
            f"A problem with a {key} has runs that end, and so no stationary distribution. "
            "Simulate many runs instead."
        )
    if law.outline.period is not None:
        raise ProblemError(
            "The stationary distribution is found in continuous time only, and this problem has a "
            "period. Simulate many runs instead."
        )
    if law.outline.jumps or (law.functions and law.functions.jumps):
        raise ProblemError(
            "The stationary distribution is not found where there are jumps, or Markov rates that "
            "are a function. Simulate many runs instead."
        )
    loop = _closed_loop(law)
    loop = _Loop(loop.grid, loop.flow, loop.covariance, _recurrent(law, loop))
    mass = np.zeros(loop.grid.size)
    mass[loop.usable] = _stationary(loop)
    below, mass = -mass.clip(max=0).sum(), mass.clip(0) / mass.clip(0).sum()
    piled, doubts = _on_edges(loop.grid) @ mass, []
    if piled.max() > _PILED:
        doubts.append(
            f"{piled.max():.1%} of the distribution piles up on an edge of "
            f"{loop.grid.names[piled.argmax()]!r}, so it is the window's, not the model's. Widen "
            "that range, or make it Walls if it is so. There may be no stationary distribution."
        )
    if below > _RAGGED:
        doubts.append(
            "The distribution is only about a cell wide in places, so its spread is the grid's. "
            "Use more nodes, or crowd them there with focus=."
        )
    return mass.reshape(loop.grid.nodes), doubts


def own_distribution(law: Law) -> Array:
    """This rank's slab of it."""
    (mass, doubts), grid = distribution(law), law.grid
    for doubt in doubts * (grid.ranks.rank == 0):
        warn(doubt)
    return mass[grid.cuts[grid.ranks.rank] : grid.cuts[grid.ranks.rank + 1]]
