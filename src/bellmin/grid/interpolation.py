"""Carry nodal arrays from one grid to another.

Between two nodes at the share t of the cell, with L as in `limiter`,

    V = (1 - t) V0 + t V1 - t (1 - t) / 2 * ((1 - t) L(C0, C1) + t L(C1, C0)),

which is the cubic through four nodes where V is smooth, and the straight line at a kink. In more
states each axis's second difference is taken from the source itself and carried straight along the
others, so the order of the axes does not matter. Next to an infinite value the cubic is infinite,
so that nothing leaks through a wall; the straight line alone takes the finite end.
"""

import functools
import math
from typing import Any

import numpy as np

from bellmin.compiler.choices import lesser, where
from bellmin.compiler.devices import library_for
from bellmin.compiler.kernel import Domain, Kernel
from bellmin.compiler.node import Node
from bellmin.grid.grid import Grid
from bellmin.grid.limiter import limited
from bellmin.grid.threads import Team, spans
from bellmin.model.arrays import Array

_THREADED_FROM = 100_000  # With fewer entries, waking a thread costs more than it saves.
_ON_NODE = 1e-6  # A point within so many cells of a node is on it, however far the range is from 0.
# What to take along one axis. `_FINITE_END` is the straight line that takes the finite end.
_LINE, _FINITE_END, _CURVATURE, _CUBIC = range(4)
_REMEMBERED_BELOW = 4096  # A shorter axis's plan takes longer to make than to use.
_AROUND = np.array([[-1], [0], [1], [2]])


@functools.cache
def _kernel(part: int, is_last_axis: bool, source_type: Any, result_type: Any) -> Kernel:
    """The arrays are seen as (outer, the axis, inner), with no inner for the last axis."""

    def between(node: Node) -> None:
        *cells, t, end = (node.along("plan", 1, row) for row in range(6))
        inner, offset = (1, 0) if is_last_axis else (node.number("inner"), node.index(2))
        offset += node.index(0) * node.number("plane")
        before, left, right, after = (
            node.fetch("source", offset + cell * inner, source_type, in_line=not is_last_axis)
            for cell in cells
        )
        found = left + t * (right - left)
        beside_infinity = lesser(left, right) if part == _FINITE_END else np.inf
        found = where(abs(found) < np.inf, found, beside_infinity)
        if part >= _CURVATURE:
            first, second = before - 2 * left + right, left - 2 * right + after
            first, second = where(end == 1, second, first), where(end == 2, first, second)
            curvature = (1 - t) * limited(first, second, np.inf) + t * limited(
                second, first, np.inf
            )
            found = (found if part == _CUBIC else 0.0) - 0.5 * t * (1 - t) * curvature
        node.write("out", found, result_type)

    return Kernel(between, 2 if is_last_axis else 3)


def _plan(source: Grid, axis: int, x: Array) -> Array:
    """Rows of four nodes, the share of the cell, and 1 in the first cell or 2 in the last."""
    recipe = _recent_plan if len(x) < _REMEMBERED_BELOW else _recent_plan.__wrapped__
    return recipe(source.cells_along(axis, x).tobytes(), source.nodes[axis], source.periodic[axis])


@functools.lru_cache(64)
def _recent_plan(cells: bytes, count: int, wraps: bool) -> Array:
    position = np.frombuffer(cells)
    cell, plan = np.floor(position + _ON_NODE), np.zeros((6, len(position)))
    between = position - cell > _ON_NODE
    plan[:4], plan[4] = cell + between * _AROUND, (position - cell) * between  # a node is its own
    if wraps:
        plan[:4] %= count
    else:
        np.minimum(np.maximum(plan[:4], 0), count - 1, out=plan[:4])
        plan[5] = (cell == 0) + 2 * (cell == count - 2)
    return plan


def _carried(array: Array, axis: int, plan: Array, part: int, dtype: Any, team: Team) -> Array:
    before, count, after = array.shape[:axis], plan.shape[1], array.shape[axis + 1 :]
    out, inner = library_for(array).empty((*before, count, *after), dtype), math.prod(after)
    kernel = _kernel(part, not after, array.dtype, out.dtype)
    domain = Domain((math.prod(before), count, inner)[: kernel.plan.dimension])
    given = {"source": array, "plan": plan, "inner": inner, "plane": array.shape[axis] * inner}
    if out.size < _THREADED_FROM or not isinstance(out, np.ndarray):
        kernel(domain, given | {"out": out})
    else:
        lines, line = out.size // domain.shape[-1], domain.shape[-1]
        parts = [
            slice(s.start * line, s.stop * line) for s in spans(0, lines, -(-lines // team.size))
        ]
        team.map(lambda each, _: kernel(domain, given | {"out": out}, each), parts)
    return out


def resample(
    nodal: Array, source: Grid, grid: Grid, team: Team, cubic: bool = True, dtype: Any = float
) -> Array:
    """An array of `source`, at the nodes of `grid`'s slab and on the same device."""
    array = nodal.ravel().reshape(source.shape)
    array = array if array.dtype.kind == "f" else array.astype(dtype)
    axes = np.flatnonzero(~grid.discrete).tolist()  # the first is among them, on several ranks
    plans = {axis: _plan(source, axis, grid.local_axes[axis]) for axis in axes}
    if source.ranks.size > 1:
        mine, owned = np.unique(plans[0][:4]).astype(int), array[source.own_planes]
        array = np.empty((len(mine), *source.nodes[1:]), array.dtype)
        into = [array[k : k + 1] for k in range(len(mine))]
        source.ranks.copy_planes(owned, source.cuts, source.ranks.gather(mine), into)
        plans[0] = np.vstack([np.searchsorted(mine, plans[0][:4]), plans[0][4:]])
    # Along the last axis each lane reads its own entries, so it is done while the array is small.
    axes = axes[:: -1 if grid.total > source.total else 1]
    result, line = array, _LINE if cubic else _FINITE_END
    for k, axis in enumerate(axes):
        result = _carried(
            result, axis, plans[axis], _CUBIC if cubic and not k else line, dtype, team
        )
        if cubic and k and plans[axis][4].any():
            curvature = _carried(array, axis, plans[axis], _CURVATURE, dtype, team)
            for earlier in axes[:k]:
                curvature = _carried(curvature, earlier, plans[earlier], _LINE, dtype, team)
            result += curvature
    return result.ravel()
