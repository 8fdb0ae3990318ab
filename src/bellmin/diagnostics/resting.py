"""What the chain loses by resting on a node, where a state beside it would be a better rest.

The equation's residual H(x, grad V) - discount V is then lower at that state than at the node. At a
smooth optimum the difference is tiny. At a kink in the functions it is of first order, and grids
that share the node agree on it.
"""

import numpy as np

from bellmin.feedback.law import Law
from bellmin.formulations.task import Task
from bellmin.minimizers.settings import Exact
from bellmin.model.arrays import Array
from bellmin.scheme.local_model import local_model

_LINGERS = 0.1  # The chain stays on a resting node for this share of a time constant, or more.
_MOST = 1000  # More resting nodes make a region, within which no other state is better.


def lost_at_rest(task: Task, law: Law, inverse: Array) -> tuple[Array, Array]:
    """The nodes on which the chain stays longest, and the rate that each loses.

    `inverse` is the chain's.
    """
    grid, discount, d = law.grid, task.problem.discount, law.grid.dimension
    grid.exchange(inverse)
    nodes = grid.own_nodes((discount * inverse > _LINGERS) & (inverse >= grid.grown(inverse)))
    if not 0 < grid.ranks.sum(len(nodes)) <= _MOST or any(
        not term.is_escape for term in task.terms
    ):
        return nodes[:0], np.zeros(0)
    parts = grid.ranks.gather(grid.positions(nodes))
    x, first = np.hstack(parts), sum(part.shape[1] for part in parts[: grid.ranks.rank])
    ways = np.hstack([np.zeros((d, 1)), np.eye(d), -np.eye(d)])[..., None]
    x = grid.nearest_inside((x[:, None] + ways * grid.widths(x)[:, None] / 2).reshape(d, -1))
    p = np.nan_to_num(law.gradient(x, 0.0))
    slopes = np.stack([p, -p], axis=1).reshape(2 * d, -1)
    batch = local_model(task.structure, list(x), Exact()).solve(slopes)
    residuals = batch.cost + (p * batch.flow).sum(axis=0) - discount * law.value(x)
    residuals = np.where(np.isfinite(residuals), residuals, np.inf).reshape(2 * d + 1, -1)
    return nodes, (residuals[0] - residuals.min(axis=0))[first : first + len(nodes)]
