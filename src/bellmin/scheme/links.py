"""Jumps of the chain that go to other nodes than the neighbours along an axis.

A *link* of rate r adds r (V[end] - V[node]) to the Hamiltonian. Markov states jump along links, and
so does correlated noise (`correlation`), whose rates can be negative. Those are left out at order
1. At order 2 they read the reference array, so that they are a cost and the chain stays monotone.
"""

from dataclasses import dataclass

import numpy as np

from bellmin._jit import loop
from bellmin.grid.grid import COUNT, STRIDE, Grid, index_along
from bellmin.model.arrays import Array
from bellmin.model.axes import markov_axes


@dataclass(frozen=True)
class Jumps:
    """A row for each link: its axis; and from each index there, how far it goes and how often."""

    axes: Array
    steps: Array
    rates: Array
    fastest: float  # the highest rate of all jumps from a node

    @classmethod
    def of(cls, grid: Grid) -> "Jumps | None":
        matrices = {i: np.array(axis.rates) for i, axis in markov_axes(grid.states).items()}
        rows = [(i, k) for i, each in matrices.items() for k in range((each > 0).sum(axis=1).max())]
        if not rows:
            return None
        shape = len(rows), max(map(len, matrices.values()))
        steps, rates = np.zeros(shape, np.int64), np.zeros(shape)
        for row, (i, k) in enumerate(rows):
            ends, starts = np.argsort(-matrices[i], axis=1)[:, k], np.arange(len(matrices[i]))
            steps[row, starts], rates[row, starts] = ends - starts, matrices[i][starts, ends]
        fastest = sum(float(each.sum(axis=1).max()) for each in matrices.values())
        return cls(np.array([i for i, _ in rows]), steps, rates, fastest)


@loop
def write_jumps(
    geometry: Array,
    axes: Array,
    moves: Array,
    often: Array,
    start: int,
    count: int,
    steps: Array,
    rates: Array,
) -> None:
    """The first links of a batch, from a `Jumps`. `steps` are changes of the node's number."""
    for row, axis in enumerate(axes):
        stride = geometry[STRIDE, axis]
        index, left = index_along(geometry, axis, start), stride - start % stride
        for n in range(count):
            steps[row, n], rates[row, n] = moves[row, index] * stride, often[row, index]
            left -= 1
            if left == 0:
                index, left = index + 1 if index + 1 < geometry[COUNT, axis] else 0, stride


@loop
def add_links(
    values: Array,
    reference: Array,
    signed: bool,
    start: int,
    count: int,
    steps: Array,
    rates: Array,
    cost: Array,
) -> None:
    """Add their terms to `cost`, and leave in `rates` those that the chain takes."""
    for row in range(len(rates)):
        for n in range(count):
            rate, node, end = rates[row, n], start + n, start + n + steps[row, n]
            rise = values[end] - values[node] if rate > 0 else reference[end] - reference[node]
            counts = (abs(rise) < np.inf) & (signed | (rate > 0))
            cost[n] += rate * rise if counts else 0.0
            rates[row, n] = max(rate, 0.0) if counts else 0.0


def over_reachable(grid: Grid, nodal: Array) -> Array:
    """At each node, the largest entry among the nodes that its Markov states can come to."""
    for i, axis in markov_axes(grid.states).items():
        reaches = (np.array(axis.rates) > 0) | np.eye(grid.nodes[i], dtype=bool)
        for _ in range(grid.nodes[i].bit_length()):
            reaches = reaches @ reaches
        along = np.moveaxis(nodal.reshape(grid.shape), i, 0)
        nodal = np.stack([along[row].max(axis=0) for row in reaches], i).ravel()
    return nodal
