"""What the chain loses by resting on a node, where a state beside it would be a better rest.

With p the value's slope, a rest at the offset y is better by discount p.y - H(x + y, p) + H(x, p)
in each unit of time. At a smooth optimum that is of second order. At a kink in the functions it is
of first order, and grids that share the node agree on it.
"""

import numpy as np

from bellmin.formulations.task import Outcome, Task
from bellmin.minimizers.settings import Exact
from bellmin.model.arrays import Array
from bellmin.scheme.local_model import local_model

_LINGERS = 0.1  # The chain stays on a resting node for this share of a time constant, or more.
_MOST = 1000  # More resting nodes make a region, within which no other state is better.


def lost_at_rest(task: Task, outcome: Outcome, inverse: Array) -> tuple[Array, Array]:
    """The nodes on which the chain stays longest, and the rate that each loses.

    `inverse` is the chain's.
    """
    grid, discount, d = outcome.grid, task.problem.discount, outcome.grid.dimension
    grid.exchange(inverse)
    nodes = grid.own_nodes((discount * inverse > _LINGERS) & (inverse >= grid.grown(inverse)))
    if grid.ranks.sum(len(nodes)) > _MOST or not len(nodes) or task.functions.is_random:
        return nodes[:0], np.zeros(0)
    values, x = outcome.values[0], grid.positions(nodes)
    with np.errstate(invalid="ignore"):
        rises = [
            (grid.shifted(values, i, 1) - grid.shifted(values, i, -1))[nodes] for i in range(d)
        ]
    p = np.nan_to_num(rises, posinf=0.0, neginf=0.0) / (2 * grid.widths(x))
    y = (
        np.hstack([np.zeros((d, 1)), np.eye(d), -np.eye(d)])[..., None]
        * grid.widths(x)[:, None]
        / 2
    )
    beside = grid.wrap((x[:, None] + y).reshape(d, -1)).clip(
        grid.lower[:, None], grid.upper[:, None]
    )
    x, p = np.tile(x, 2 * d + 1), np.tile(p, 2 * d + 1)
    slopes = np.stack([p, -p], axis=1).reshape(2 * d, -1)
    batch = local_model(task.structure, list(beside), Exact()).solve(slopes)
    rates = batch.cost + (p * (batch.flow - discount * grid.offset(beside, x))).sum(axis=0)
    rates = rates.reshape(2 * d + 1, -1)
    return nodes, rates[0] - rates.min(axis=0)
