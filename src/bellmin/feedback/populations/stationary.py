"""The stationary distribution: p with A'p = 0.

The upwind chain says which nodes the state keeps returning to, and on those A is of order 2. Runs
that end pass through one more state, from which they begin again.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph, linalg

from bellmin.feedback.populations.evolution import is_factorised
from bellmin.feedback.populations.generator import generator_of
from bellmin.feedback.populations.ground import Ground
from bellmin.grid.grid import WINDOW, Grid
from bellmin.model.arrays import Array
from bellmin.model.errors import ProblemError
from bellmin.model.user_function import named_point

# Inverse iteration shifts the matrix by this share of the fastest rate, and takes so many steps.
_SHIFT, _INVERSIONS = 1e-13, 3
_TOLERANCE, _MOST_ROUNDS = 1e-10, 300


def on_edges(grid: Grid) -> Array:
    """Rows for each state: the nodes on an edge of its window."""
    found = np.zeros((grid.dimension, *grid.nodes), bool)
    for axis, _, face in grid.faces(WINDOW):
        found[axis][face] = True
    return found.reshape(grid.dimension, -1)


def _with_entry(ground: Ground, order: int, entry: Array) -> Any:
    """The generator on the nodes where a run stays, and last on the state of those that end."""
    (matrix, ending), nodes = generator_of(ground, order), np.flatnonzero(ground.stays)
    rate = np.abs(matrix.diagonal()).mean() or 1.0
    again = rate * entry[None, nodes]
    blocks = [[matrix[nodes][:, nodes], ending[nodes, None]], [again, -again.sum(keepdims=True)]]
    return sparse.csr_array(sparse.bmat([[*map(sparse.coo_array, row)] for row in blocks]))


def _recurrent(ground: Ground, entry: Array) -> Array:
    """The one set of nodes that the chain never leaves. An edge alone may hold others."""
    rates = _with_entry(ground, 0, entry)
    nodes = np.flatnonzero(ground.stays)
    grid = ground.lattice.grid
    rates.eliminate_zeros()
    count, labels = csgraph.connected_components(rates, connection="strong")
    starts, ends = (labels[each] for each in rates.nonzero())
    closed, labels = np.setdiff1d(np.arange(count), starts[starts != ends]), labels[:-1]
    inner = np.intersect1d(closed, labels[~on_edges(grid)[:, nodes].any(axis=0)])
    drains = not entry.any() and ground.passes.any() and rates[:, [-1]].nnz > 0
    closed = inner if len(inner) or drains else np.intersect1d(closed, labels)
    if not len(closed):
        raise ProblemError(
            "Every run ends in time, so the population only drains, and has no stationary "
            "distribution. Give entry, to say where runs begin again; or give t and start."
        )
    if len(closed) > 1:
        firsts = grid.positions(nodes[[(labels == k).argmax() for k in closed[[0, -1]]]])
        one, other = (named_point(grid.names, ground.law.outline.stated_state(x)) for x in firsts.T)
        raise ProblemError(
            f"There is no unique stationary distribution: a run that starts at ({one}) never "
            f"comes to ({other}), nor the reverse. Add noise or jumps that join them, or give t "
            "and start."
        )
    return np.isin(ground.lattice.nodes, nodes[labels == closed[0]])


def _balanced(ground: Ground, entry: Array) -> Array:
    """The masses, by inverse iteration or, for a large chain, by GMRES."""

    def balance(order: int) -> Any:
        own = slice(None if entry.any() else -1)
        rates = _with_entry(ground, order, entry)[own, own]
        shift = _SHIFT * (np.abs(rates.diagonal()).max() or 1.0)
        return sparse.csc_matrix(shift * sparse.identity(rates.shape[0]) - rates.T)

    matrix = balance(2)
    mass = np.full(matrix.shape[0], 1 / matrix.shape[0])
    if is_factorised(ground.lattice.grid, len(mass)):
        factors = linalg.splu(matrix)
        for _ in range(_INVERSIONS):
            mass = factors.solve(mass)
            mass /= mass.sum()
        return mass
    scale = 1 / balance(0).diagonal()
    operator = linalg.LinearOperator(matrix.shape, lambda y: matrix @ (scale * y), dtype=float)
    start = matrix @ mass
    tolerance = {"atol": _TOLERANCE * np.linalg.norm(start), "maxiter": _MOST_ROUNDS}
    change, failed = linalg.lgmres(operator, -start, **tolerance)
    if failed:
        raise ProblemError("The stationary distribution did not settle. Use fewer nodes.")
    return mass + scale * change


def stationary(ground: Ground, entry: Array) -> tuple[Array, Ground]:
    """The masses, which may dip below 0, and the ground that they cover. `entry` may be all 0."""
    ground = replace(ground, within=_recurrent(ground, entry))
    mass = np.zeros(len(entry))
    mass[ground.stays] = _balanced(ground, entry * ground.stays)[: ground.stays.sum()]
    return mass / mass.sum(), ground
