"""Carry nodal arrays from one grid to another.

Between two nodes at the share t of the cell, with L as in `limiter`,

    V = (1 - t) V0 + t V1 - t (1 - t) / 2 * ((1 - t) L(C0, C1) + t L(C1, C0)),

which is the cubic through four nodes where V is smooth, and the straight line at a kink. In more
states each axis's second difference is taken from the source itself and carried straight along the
others, so the order of the axes does not matter. Next to an infinite value the cubic is infinite,
so that nothing leaks through a wall; the straight line alone takes the finite end.
"""

import math

import numpy as np

from bellmin._jit import inline, loop
from bellmin.grid.grid import Grid
from bellmin.grid.limiter import limited
from bellmin.grid.threads import Team, spans
from bellmin.model.arrays import Array

_THREADED_FROM = 100_000  # With fewer entries, waking a thread costs more than it saves.
_ON_NODE = 1e-6  # A point within so many cells of a node is on it, however far the range is from 0.
# What to take along one axis. `_FINITE_END` is the straight line that takes the finite end.
_LINE, _FINITE_END, _CURVATURE, _CUBIC = range(4)


@inline
def _between(
    before: float, left: float, right: float, after: float, t: float, end: int, part: int
) -> float:
    """`end` is 1 in the first cell, 2 in the last, and otherwise 0."""
    line = left + t * (right - left)
    if not abs(line) < np.inf:
        line = min(left, right) if part == _FINITE_END else np.inf
    if part < _CURVATURE:
        return line
    first, second = before - 2 * left + right, left - 2 * right + after
    first, second = second if end == 1 else first, first if end == 2 else second
    curvature = (1 - t) * limited(first, second, np.inf) + t * limited(second, first, np.inf)
    return (line if part == _CUBIC else 0.0) - 0.5 * t * (1 - t) * curvature


@loop
def _along(
    source: Array, stencils: Array, shares: Array, part: int, first: int, last: int, out: Array
) -> None:
    """Arrays are (outer, axis, inner). A row of `stencils` is four nodes, then `end`."""
    for outer in range(len(out)):
        for k in range(first, last):
            before = stencils[k, 0]
            left = stencils[k, 1]
            right = stencils[k, 2]
            after = stencils[k, 3]
            t, end = shares[k], stencils[k, 4]
            for n in range(np.uint64(out.shape[2])):
                out[outer, k, n] = _between(
                    source[outer, before, n], source[outer, left, n], source[outer, right, n],
                    source[outer, after, n], t, end, part,
                )  # fmt: skip


def _stencils(source: Grid, axis: int, x: Array) -> tuple[Array, Array]:
    count, position = source.nodes[axis], source.cells_along(axis, x)
    cell = np.floor(position + _ON_NODE).astype(np.int64)
    between = position - cell > _ON_NODE
    stencils = cell[:, None] + between[:, None] * np.array([-1, 0, 1, 2, 0])  # a node is its own
    if source.periodic[axis]:
        stencils %= count
        stencils[:, 4] = 0
    else:
        np.minimum(np.maximum(stencils, 0, out=stencils), count - 1, out=stencils)
        stencils[:, 4] = (cell == 0) + 2 * (cell == count - 2)
    return stencils, (position - cell) * between


def _carried(array: Array, axis: int, plan: tuple[Array, Array], part: int, team: Team) -> Array:
    before, count, after = array.shape[:axis], len(plan[1]), array.shape[axis + 1 :]
    out = np.empty((math.prod(before), count, math.prod(after)))
    source = array.reshape(len(out), -1, out.shape[2])
    if out.size < _THREADED_FROM:
        _along(source, *plan, part, 0, count, out)
    else:
        pieces = spans(0, count, -(-count // team.size))
        team.map(lambda each, _: _along(source, *plan, part, each.start, each.stop, out), pieces)
    return out.reshape(*before, count, *after)


def resample(nodal: Array, source: Grid, grid: Grid, team: Team, cubic: bool = True) -> Array:
    """An array of `source`, at the nodes of `grid`'s slab."""
    array = nodal.reshape(source.shape).astype(float, copy=False)
    axes = np.flatnonzero(~grid.discrete).tolist()  # the first is among them, on several ranks
    plans = {axis: _stencils(source, axis, grid.local_axes[axis]) for axis in axes}
    if source.ranks.size > 1:
        mine, owned = np.unique(plans[0][0][:, :4]), array[source.own_planes]
        array = np.empty((len(mine), *source.nodes[1:]))
        into = [array[k : k + 1] for k in range(len(mine))]
        source.ranks.copy_planes(owned, source.cuts, source.ranks.gather(mine), into)
        plans[0][0][:, :4] = np.searchsorted(mine, plans[0][0][:, :4])
    # The last axis does not vectorise, so it is done while the array is small.
    axes = axes[:: -1 if grid.total > source.total else 1]
    result, line = array, _LINE if cubic else _FINITE_END
    for k, axis in enumerate(axes):
        result = _carried(result, axis, plans[axis], _CUBIC if cubic and not k else line, team)
        if cubic and k and plans[axis][1].any():
            curvature = _carried(array, axis, plans[axis], _CURVATURE, team)
            for earlier in axes[:k]:
                curvature = _carried(curvature, earlier, plans[earlier], _LINE, team)
            result += curvature
    return result.ravel()
