"""A problem's noise and Markov jumps, on a grid."""

import math
from dataclasses import replace

import numpy as np

from bellmin.formulations.task import Finding, Task
from bellmin.grid.grid import HALO, WALLS, Grid
from bellmin.model.arrays import Array
from bellmin.model.user_function import UserFunction, general_points
from bellmin.scheme.correlation import Covariance, misfit
from bellmin.scheme.links import Jumps
from bellmin.scheme.local_model import tabulate
from bellmin.scheme.operator import Operator, Terms
from bellmin.scheme.tables import Tables, compact

_SAMPLES, _NOTICEABLE = 256, 0.01  # states; a share of the variance


def random_terms(task: Task, grid: Grid, discount: float) -> Terms:
    functions, covariance = task.functions, None
    if functions.is_controlled or functions.is_correlated:
        rows = None if functions.is_controlled else _rows(grid, functions.covariance)
        tables = Tables.pack(rows, grid.shape) if rows else None
        covariance = Covariance.of(functions.entries, tables, _reach(grid, task.options.order))
        covariance = replace(
            covariance, is_monotone=task.options.order == 1, is_free_at_edges=task.varies_edges
        )
    jumps = Jumps.of(grid) if functions.has_jumps else None
    return Terms(discount, 0.0, _noise(grid, functions.noise), covariance, jumps)


def _reach(grid: Grid, order: int) -> Array:
    """Order 1 has no negative weights to fall back on, so its stencil must widen with the grid."""
    reach = np.array([max(HALO, math.isqrt(count) * (order == 1)) for count in grid.nodes])
    reach[0] = HALO if grid.ranks.size > 1 else reach[0]
    return reach


def if_clipped(task: Task, operator: Operator) -> tuple[Finding, ...]:
    grid, covariance = operator.grid, operator.terms.covariance
    if covariance is None or not covariance.links or task.options.order == 2:
        return ()
    x, u = general_points(task.problem, _SAMPLES)
    found = np.broadcast_arrays(*task.functions.covariance.given(x, u, t=task.structure.time), x[0])
    share = misfit(covariance, np.array(found[:-1]), 1 / grid.widths(x))
    return (Finding("correlation-clipped", {"share": share}),) * (share > _NOTICEABLE)


def reflecting(operator: Operator) -> Operator:
    """Walls that the noise reflects from hold the state for free, as the slope is 0 on them."""
    if operator.terms.noise is None:
        return operator
    grid, reflects = operator.grid, operator.grid.edges == WALLS
    shaken = {i: operator.shaken(i).reshape(grid.shape) for i in np.flatnonzero(reflects).tolist()}
    for axis, _, face in grid.faces(WALLS):
        reflects[axis] &= shaken[axis][face].all()
    slopes = operator.stencil.edge_slopes * grid.ranks.max(~reflects)
    return replace(operator, stencil=replace(operator.stencil, edge_slopes=slopes))


def _rows(grid: Grid, function: UserFunction) -> list[Array]:
    rows = tabulate(lambda x: [compact(row) for row in function(x)], grid.mesh(), grid.ranks)
    assert rows is not None
    return rows


def _noise(grid: Grid, noise: UserFunction | None) -> Tables | None:
    if noise is None:
        return None
    return Tables.pack([np.abs(row) for row in _rows(grid, noise)], grid.shape)
