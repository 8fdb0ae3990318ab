"""Which nodes a slope is taken from: the neighbours along one axis, and ghost nodes past an edge.

A range of nodes is cut into *runs*, within which the neighbours lie at the same offsets. A formula
is then one loop over a run, with no branch, which the compiler turns into vector instructions.
Along the last axis the first run goes straight across the ends of the lines, and so is wrong there.
The runs after it each take one index near an end, from every line, and overwrite those results.
"""

from typing import Any, NamedTuple

import numpy as np

from bellmin._jit import helper, inline
from bellmin.grid.grid import COUNT, STRIDE, WRAPS, index_along, step_along
from bellmin.model.arrays import Array


class Span(NamedTuple):
    """A range of nodes, and a stencil that takes `reach` nodes to each side along an axis."""

    start: int
    stop: int
    axis: int
    reach: int


class Run(NamedTuple):
    place: int  # its first node's index along the axis
    first: int
    length: int
    every: int  # the step from one of its nodes to the next


class Boundary(NamedTuple):
    """Each ghost node adds `slope` times the last difference within the grid, and then `lift`."""

    slope: Any
    lift: Any


@inline
def next_run(geometry: Array, span: Span, done: int) -> tuple[Run, int]:
    """The run that follows, and the new `done`. That starts at 0, and is -1 after the last run."""
    start, stop, axis, reach = span
    count, stride = geometry[COUNT, axis], geometry[STRIDE, axis]
    if axis < geometry.shape[1] - 1:
        first = start + done
        index = index_along(geometry, axis, first)
        planes = count - reach - index if reach <= index < count - reach else 1
        length = min(planes * stride - first % stride, stop - first)
        return Run(index, first, length, 1), done + length if first + length < stop else -1
    later = done + 1 if done < min(2 * reach, count) else -1
    if done == 0:
        first, size = max(start, reach), geometry[COUNT, 0] * geometry[STRIDE, 0]
        length = max(min(stop, size - reach) - first, 0) * (count > 2 * reach)
        return Run(reach, first, length, 1), later
    index = done - 1 if done <= reach else count + reach - done
    first = start + (index - start) % count
    return Run(index, first, (stop - first - 1) // count + 1, count), later


@inline
def is_inner(geometry: Array, span: Span, run: Run) -> bool:
    """Whether its stencils lie within the grid, without going round a periodic axis."""
    return span.reach <= run.place < geometry[COUNT, span.axis] - span.reach


@helper
def copy_neighbours(
    values: Array, geometry: Array, span: Span, run: Run, boundary: Boundary, rows: Array
) -> None:
    """Row k gets the values of the run's neighbours k - reach steps along the axis."""
    axis, (index, first, length, every) = span.axis, run
    count, stride = geometry[COUNT, axis], geometry[STRIDE, axis]
    for k in range(2 * span.reach + 1):
        wanted, out = index + k - span.reach, rows[k]
        nearest = wanted % count if geometry[WRAPS, axis] else min(max(wanted, 0), count - 1)
        last = values[first + (nearest - index) * stride :]
        for n in range(np.uint64(length)):  # An unsigned index is not checked for a minus sign.
            out[n] = last[n * np.uint64(every)]
        if nearest != wanted and not geometry[WRAPS, axis]:
            inner = values[first + (nearest - index + (-1 if nearest else 1)) * stride :]
            cells = rows.dtype.type(abs(wanted - nearest))
            slope, lift = cells * boundary.slope, cells * boundary.lift
            for n in range(np.uint64(length)):
                out[n] += slope * (out[n] - inner[n * np.uint64(every)]) + lift


@inline
def five_values(
    values: Array, geometry: Array, axis: int, index: int, node: int
) -> tuple[float, float, float, float, float]:
    """The values of one node's stencil. Past an edge, the edge's own stands in."""
    return (
        values[node + step_along(geometry, axis, index, -2)],
        values[node + step_along(geometry, axis, index, -1)],
        values[node],
        values[node + step_along(geometry, axis, index, 1)],
        values[node + step_along(geometry, axis, index, 2)],
    )
