"""The error that a jump in the value's curvature makes, which a comparison of grids can miss.

Such a jump, as at the edge of an l1 cost's band, falls somewhere inside a cell, and the error that
it makes depends on where. Two grids may then agree by chance. But the limiter acts there on every
grid. How far it moves a slope, carried along the chain, is a bound that does not vanish by chance.

A jump in the dynamics or the cost is misplaced by up to half a cell in the same way. There the
whole second difference counts. Under noise a switch of the control makes no kink, and the two
controls tie at it, so that an eighth as much is lost.
"""

import functools
from collections.abc import Iterable
from typing import Any

import numpy as np

from bellmin._jit import loop
from bellmin.compiler.choices import greater, lesser, where
from bellmin.compiler.devices import library_for
from bellmin.compiler.kernel import Kernel
from bellmin.compiler.node import Node
from bellmin.diagnostics.transport import Transport
from bellmin.formulations.task import Outcome
from bellmin.grid.grid import HALO, Grid, index_along, step_along
from bellmin.grid.limiter import limited
from bellmin.grid.threads import Team
from bellmin.model.arrays import Array
from bellmin.model.tolerances import NEGLIGIBLE, SUDDEN
from bellmin.scheme.operator import Operator
from bellmin.scheme.stencil import counts_beside, room_at
from bellmin.scheme.weno import differences

_ROUGHLY = 0.02  # The bound is carried along the chain to this tolerance.


@loop
def _limited_part(
    values: Array,
    fixed: Array,
    geometry: Array,
    drift: Array,
    jumps: Array,
    ties: Array,
    start: int,
    stop: int,
    out: Array,
) -> None:
    for node in range(start, stop):
        for axis in range(geometry.shape[1]):
            index, rate = index_along(geometry, axis, node), np.float64(drift[axis, node])
            by = -1 if rate < 0 else 1
            behind = node + step_along(geometry, axis, index, -by)
            ahead = node + step_along(geometry, axis, index, by)
            beyond = node + step_along(geometry, axis, index, 2 * by)
            centre = values[behind] - 2 * values[node] + values[ahead]
            onward = values[node] - 2 * values[ahead] + values[beyond]
            cut = abs((2 * centre + onward) / 3 - limited(centre, onward, np.inf))
            room = room_at(geometry, axis, index)
            plain = room.far_behind & room.far_ahead
            if jumps[node] >> axis & 1 and abs(centre) < np.inf:
                out[node] += abs(rate * centre)
            elif ties[node] >> axis & 1 and abs(centre) < np.inf:
                out[node] += abs(rate * centre) / 8
            elif plain & (cut < np.inf) and not (fixed[behind] | fixed[ahead] | fixed[beyond]):
                out[node] += abs(rate) * min(cut, min(abs(centre), abs(onward))) / 2


def _steps(along: Array) -> Array:
    """For each inner cell along the first axis, whether the array steps in it."""
    change = np.abs(along[1:] - along[:-1])
    last_place = np.finfo(along.dtype).eps * max(along.max(), -along.min())
    rounding = NEGLIGIBLE * change.max() + SUDDEN * last_place
    return change[1:-1] > SUDDEN * (change[:-2] + change[2:]) + rounding


def switches(operator: Operator, drift: Array) -> bool:
    """Whether the closed loop's flow jumps, away from a target. The error then has a phase."""
    grid, found = operator.grid, False
    free = ~operator.limits.fixed.reshape(grid.shape)
    for axis, row in enumerate(drift.reshape(-1, *grid.shape)):
        grid.exchange(drift[axis])
        if row.shape[axis] > 3 and (steps := _steps(row.swapaxes(0, axis))).any():
            along = free.swapaxes(0, axis)
            found |= bool((steps & along[1:-2] & along[2:-1]).any())
    return grid.ranks.any(found)


def _jumps(grid: Grid, rows: Iterable[Array]) -> Array:
    """Bit i marks the nodes on both sides of a step, along axis i, in some coefficient."""
    jumps = np.zeros(grid.shape, dtype=np.uint8)
    for row in rows:
        for axis in (i for i, count in enumerate(row.shape) if count > 3):
            sudden, marks = _steps(row.swapaxes(0, axis)), jumps.swapaxes(0, axis)
            if sudden.any():
                marks[1:-2] |= sudden * np.uint8(1 << axis)
                marks[2:-1] |= sudden * np.uint8(1 << axis)
    return jumps.ravel()


def _kink_along(node: Node, axis: int, dtype: Any) -> Any:
    """How far a node's second difference stands out from those two nodes away.

    An edge has none of its own, and takes the nearest.
    """
    second = differences(differences(node.line("values", axis, HALO, dtype)))
    sizes = [where(abs(each) < np.inf, abs(each), 0.0) for each in second]
    ahead, behind = counts_beside(node, axis)
    here = where(ahead == 0, sizes[1], where(behind == 0, sizes[3], sizes[2]))
    beside = [
        where(count > 2, line[4], where(count > 1, line[3], where(count > 0, line[2], line[1])))
        for count, line in ((ahead, sizes), (behind, sizes[::-1]))
    ]
    return where(ahead + behind > 0, here - SUDDEN * lesser(*beside), 0.0)


@functools.cache
def _kink_kernel(dimension: int, dtype: Any) -> Kernel:
    def formula(node: Node) -> None:
        kinks = (_kink_along(node, axis, dtype) for axis in node.axes)
        node.write("out", functools.reduce(greater, kinks, 0.0), np.float32)

    return Kernel(formula, dimension, single=dtype == np.float32)


def within_cells(grid: Grid, values: Array) -> Array:
    """The error of reading across a kink or a jump: the second difference that the limiter cuts."""
    found = library_for(values).empty(grid.size, np.float32)
    given = {"values": values, "neighbours": grid.neighbours[0], "out": found}
    _kink_kernel(grid.dimension, values.dtype)(grid.domain, given)
    return found


def roughness(outcome: Outcome, team: Team) -> Array | None:
    """The bound at each node, for a grid of half this spacing; None if it is 0."""
    operator, values, grid = outcome.operator_at(0), outcome.values[0], outcome.grid
    transport, right = Transport(operator, team), np.zeros(grid.size)
    transport.follow(operator, values, outcome.times[-1])
    drift = transport.chain.drift
    jumps = _jumps(grid, operator.hamiltonian.tables.rows())
    ties = _jumps(grid, () if operator.terms.noise is None else drift.reshape(-1, *grid.shape))
    nodal = values, operator.limits.fixed, grid.geometry, drift, jumps, ties
    _limited_part(*nodal, grid.own.start, grid.own.stop, right)
    if not grid.ranks.any(right.any()):
        return None
    lowest, highest = grid.finite_range(values)
    return np.minimum(
        np.abs(transport.solve(right * transport.chain.inverse, _ROUGHLY)) / 2, highest - lowest
    )
