"""Jumps of the chain that go to other nodes than the neighbours along an axis.

A *link* of rate r adds r (V[end] - V[node]) to the Hamiltonian. Markov states jump along links, and
so does correlated noise (`correlation`), whose rates can be negative. Those are left out at order
1. At order 2 they read the reference array, so that they are a cost and the chain stays monotone.
"""

import numpy as np

from bellmin._jit import loop
from bellmin.model.arrays import Array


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
            difference = (
                values[end] - values[node] if rate > 0 else reference[end] - reference[node]
            )
            counts = (abs(difference) < np.inf) & (signed | (rate > 0))
            cost[n] += rate * difference if counts else 0.0
            rates[row, n] = max(rate, 0.0) if counts else 0.0
