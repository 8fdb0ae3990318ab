"""Carry nodal arrays from one grid to another, one axis at a time.

Between two nodes at the share t of the cell, with L as in `limiter`,

    V = (1 - t) V0 + t V1 - t (1 - t) / 2 * ((1 - t) L(C0, C1) + t L(C1, C0)),

which is the cubic through four nodes where V is smooth, and the straight line at a kink. Next to
an infinite value the cubic is infinite, so that nothing leaks through a wall; the straight line
takes the finite end.
"""

import math

import numpy as np

from bellmin._jit import inline, loop
from bellmin.grid.grid import Grid
from bellmin.grid.limiter import limited
from bellmin.grid.threads import Team, spans
from bellmin.model.arrays import Array

_THREADED_FROM = 100_000  # entries; below this, waking a thread costs more than it saves
_ON_NODE = 1e-9  # of a cell: rounding in the nodes' coordinates


@inline
def _between(before: float, left: float, right: float, after: float, t: float, ends: int) -> float:
    if ends == 3:
        value = left + t * (right - left)
        return value if abs(value) < np.inf else min(left, right)
    first, second = before - 2 * left + right, left - 2 * right + after
    first, second = second if ends == 1 else first, first if ends == 2 else second
    bend = (1 - t) * limited(first, second) + t * limited(second, first)
    value = left + t * (right - left) - 0.5 * t * (1 - t) * bend
    alone = left if t < _ON_NODE else right if t > 1 - _ON_NODE else np.inf
    return value if abs(value) < np.inf else alone


@loop
def _along(
    source: Array, stencils: Array, shares: Array, first: int, last: int, out: Array
) -> None:
    """Arrays are (outer, axis, inner). A row of `stencils` is four nodes, then `ends`.

    That is 1 in the first cell, 2 in the last, and 3 for a straight line.
    """
    for outer in range(len(out)):
        block, result = source[outer], out[outer]
        for k in range(first, last):
            i, t = stencils[k], shares[k]
            if out.shape[2] == 1:
                four = block[i[0], 0], block[i[1], 0], block[i[2], 0], block[i[3], 0]
                result[k, 0] = _between(*four, t, i[4])
                continue
            before, left, right, after = block[i[0]], block[i[1]], block[i[2]], block[i[3]]
            row, ends = result[k], i[4]
            if t == 0 and ends != 3:
                for n in range(len(row)):
                    row[n] = left[n]
                continue
            for n in range(len(row)):
                row[n] = _between(before[n], left[n], right[n], after[n], t, ends)


def _spread(team: Team, source: Array, plan: tuple[Array, Array], out: Array) -> None:
    parts = spans(
        0, out.shape[1], -(-out.shape[1] // (team.size if out.size > _THREADED_FROM else 1))
    )
    team.map(lambda part, thread: _along(source, *plan, part.start, part.stop, out), parts)


def _stencils(source: Grid, axis: int, x: Array, cubic: bool) -> tuple[Array, Array]:
    count, position = source.nodes[axis], source.cells_along(axis, x)
    cell = np.minimum(position.astype(np.int64), count - 2 + source.periodic[axis])
    nodes = cell[:, None] + np.arange(-1, 3)
    if source.periodic[axis]:
        nodes, ends = nodes % count, np.zeros_like(cell)
    else:
        nodes, ends = (
            np.minimum(np.maximum(nodes, 0), count - 1),
            (cell == 0) + 2 * (cell == count - 2),
        )
    return np.column_stack([nodes, ends if cubic else np.full_like(cell, 3)]), position - cell


def resample(nodal: Array, source: Grid, grid: Grid, team: Team, cubic: bool = True) -> Array:
    """An array of `source`, at the nodes of `grid`'s slab."""
    array, plans = nodal.reshape(source.shape).astype(float, copy=False), []
    for axis, x in enumerate(grid.local_axes):
        plans.append(_stencils(source, axis, x, cubic))
    if source.ranks.size > 1:
        mine, owned = np.unique(plans[0][0][:, :4]), array[source.own_planes]
        wanted = source.ranks.gather(mine)
        array = np.empty((len(mine), *source.nodes[1:]))
        source.ranks.copy_planes(
            owned, source.cuts, wanted, [array[k : k + 1] for k in range(len(mine))]
        )
        plans[0][0][:, :4] = np.searchsorted(mine, plans[0][0][:, :4])
    # The last axis does not vectorise, so it is done while the array is small.
    for axis in range(grid.dimension)[:: -1 if grid.total > source.total else 1]:
        before, after = array.shape[:axis], array.shape[axis + 1 :]
        out = np.empty((math.prod(before), grid.shape[axis], math.prod(after)))
        _spread(team, array.reshape(len(out), -1, out.shape[2]), plans[axis], out)
        array = out.reshape(*before, -1, *after)
    return array.ravel()
