"""One explicit stage of a set's equation, over a range of blocks, in single precision.

    out = clip(kept * start + (1 - kept) * (values + h H(values)), floor, ceiling)

A block holds the nodes of the last few axes, which are contiguous.
Every coefficient is a row of `BlockTable`, which is contiguous over each block.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bellmin._jit import inline, kernel
from bellmin.grid.grid import COUNT, STRIDE, Grid
from bellmin.model.arrays import Array
from bellmin.scheme.game_rates import ABSENT, WORK_ROWS, Block, affine_rate, listed_rate
from bellmin.scheme.stencil import Span, next_run
from bellmin.scheme.weno import REACH, Rule, new_scratch, run_differences

# In nodes. With the fewest, a loop's start costs little; with the most, all still fits the cache.
_FEWEST_IN_A_BLOCK, _MOST_IN_A_BLOCK = 128, 4096
_AT_ONCE = 2048  # Differences are taken of several blocks, so that the lines' ends fill a vector.


def outer_axes(grid: Grid) -> int:
    """How many axes count the blocks. The first always does, if it can: ranks cut across it."""
    outer = grid.dimension - 1
    while outer > 1 and math.prod(grid.shape[outer:]) < _FEWEST_IN_A_BLOCK:
        if math.prod(grid.shape[outer - 1 :]) > _MOST_IN_A_BLOCK:
            break
        outer -= 1
    return outer


class BlockTable(NamedTuple):
    flat: Array
    # By row and column: each entry's offset or `ABSENT`, and then its stride along each outer axis.
    layout: Array

    @classmethod
    def of(cls, rows: Sequence[Sequence[Array | None]], grid: Grid) -> "BlockTable":
        """Pack arrays that broadcast over the slab."""
        outer, parts, size = outer_axes(grid), [], 0
        layout = np.zeros((len(rows), len(rows[0]), 1 + outer), np.int64)
        layout[..., 0] = ABSENT
        for k, i in np.ndindex(layout.shape[:2]):
            if (entry := rows[k][i]) is not None:
                shape = (*entry.shape[:outer], *grid.shape[outer:])
                strides = [math.prod(shape[a + 1 :]) * (shape[a] > 1) for a in range(outer)]
                layout[k, i], size = (size, *strides), size + math.prod(shape)
                parts.append((entry, shape))
        flat, start = np.empty(size, np.float32), 0
        for entry, shape in parts:
            flat[start : (start := start + math.prod(shape))].reshape(shape)[...] = entry
        return cls(flat, layout)


@inline
def _offsets(layout: Array, geometry: Array, start: int, index: Array, out: Array) -> None:
    for axis in range(len(index)):
        index[axis] = start // geometry[STRIDE, axis] % geometry[COUNT, axis]
    for k in range(layout.shape[0]):
        for i in range(layout.shape[1]):
            out[k, i] = layout[k, i, 0]
            for axis in range(len(index)):
                out[k, i] += index[axis] * layout[k, i, axis + 1]


class Coefficients(NamedTuple):
    flows: BlockTable
    groups: Array  # of its rows; see `game_rates`
    is_affine: bool
    limits: BlockTable  # the floor, then the ceiling


class Update(NamedTuple):
    rule: Rule
    h: float
    kept: float
    lowest: float
    highest: float


@kernel
def stage(
    start: Array,
    values: Array,
    out: Array,
    geometry: Array,
    coefficients: Coefficients,
    update: Update,
    first: int,
    last: int,
) -> None:
    """Take the stage from node `first` to `last`, in whole blocks."""
    (flat, layout), groups, affine, (limits, limit_layout) = coefficients
    rule, h, kept, lowest, highest = update
    d, outer = geometry.shape[1], layout.shape[2] - 1
    size = geometry[STRIDE, outer] * geometry[COUNT, outer]
    together = max(_AT_ONCE // size, 1) * size
    scratch = new_scratch(together, rule)
    differences = np.empty((2 * d, together), np.float32)
    speeds, rate = np.empty((2 * d, size), np.float32), np.empty(size, np.float32)
    work = np.empty((WORK_ROWS + len(layout) * affine, size), np.float32)
    at, ends = np.empty(layout.shape[:2], np.int64), np.empty((1, 2), np.int64)
    index, step, old = np.empty(outer, np.int64), np.float32(h), np.float32(kept)
    low, high = np.float32(lowest), np.float32(highest)
    for node in range(first, last, size):
        here, before, found = values[node:], start[node:], out[node:]
        block = Block(differences, (node - first) % together, size)
        for axis in range(0 if block.first else d):
            span, done = Span(node, min(node + together, last), axis, REACH), 0
            while done >= 0:
                run, done = next_run(geometry, span, done)
                run_differences(values, geometry, span, run, rule, scratch, differences)
        _offsets(layout, geometry, node, index, at)
        if affine:
            affine_rate(flat, at, groups, block, speeds, work, rate)
        else:
            listed_rate(flat, at, groups, block, work, rate)
        for n in range(size):
            moved = here[n] + step * rate[n]
            found[n] = min(max(moved + old * (before[n] - moved), low), high)
        _offsets(limit_layout, geometry, node, index, ends)
        if ends[0, 1] != ABSENT:
            ceiling = limits[ends[0, 1] :]
            for n in range(size):
                found[n] = min(found[n], ceiling[n])
        if ends[0, 0] != ABSENT:
            floor = limits[ends[0, 0] :]
            for n in range(size):
                found[n] = max(found[n], floor[n])
