"""Coefficients over the grid, each stored only along the axes on which it varies."""

import functools
import math
from collections.abc import Sequence

import numpy as np

from bellmin._jit import loop
from bellmin.compiler.coefficients import Coefficients
from bellmin.grid.ranks import Ranks
from bellmin.minimizers.closed import ZERO
from bellmin.model.arrays import Array
from bellmin.model.tolerances import CANCELLATION


class Tables:
    """All rows in one flat array. Row s of `layout` is [offset, the stride of each axis]."""

    def __init__(self, flat: Array, shapes: Array, nodes: Sequence[int]) -> None:
        self.flat, self.shapes, self.nodes = flat, shapes, np.array(nodes, dtype=np.int64)
        sizes = shapes.prod(axis=1)
        strides = sizes[:, None] // shapes.cumprod(axis=1) * (shapes > 1)
        self.layout = np.column_stack([sizes.cumsum() - sizes, strides]).astype(np.int64)
        self._varying = np.flatnonzero(sizes > 1)

    @classmethod
    def pack(cls, rows: Sequence[Array], nodes: Sequence[int]) -> "Tables":
        shapes = np.array([row.shape for row in rows], dtype=np.int64)
        return cls(np.concatenate([row.ravel() for row in rows]), shapes, nodes)

    def __len__(self) -> int:
        return len(self.shapes)

    def rows(self) -> list[Array]:
        starts = zip(self.layout[:, 0], self.shapes, strict=True)
        return [self.flat[at : at + math.prod(shape)].reshape(shape) for at, shape in starts]

    @functools.cached_property
    def coefficients(self) -> Coefficients:
        """The same rows, for a traced formula."""
        return Coefficients.of_arrays(self.rows(), len(self.nodes))

    def extremes(self) -> tuple[Array, Array]:
        """Each row's least and greatest entry."""
        starts = self.layout[:, 0]
        return np.minimum.reduceat(self.flat, starts), np.maximum.reduceat(self.flat, starts)

    def fill_constants(self, into: Array) -> None:
        into[:] = self.flat[self.layout[:, 0], None]

    def fill(self, start: int, count: int, into: Array) -> None:
        """Write the rows that vary, for a range of nodes. `fill_constants` writes the others."""
        if len(self._varying):
            _gather(self.flat, self.layout, self._varying, self.nodes, start, count, into)


@loop
def _gather(
    flat: Array, layout: Array, varying: Array, nodes: Array, start: int, count: int, into: Array
) -> None:
    d = len(nodes)
    for slot in varying:
        # The longest stretch of nodes over which this row is constant, or contiguous.
        strides, stretch, axis = layout[slot, 1:], 1, d
        moves = strides[d - 1] != 0
        while axis > 0 and (strides[axis - 1] != 0) == moves:
            axis -= 1
            stretch *= nodes[axis]
        done = 0
        while done < count:
            outer, within = divmod(start + done, stretch)
            at = layout[slot, 0] + (within if moves else 0)
            for i in range(axis - 1, -1, -1):
                at += outer % nodes[i] * strides[i]
                outer //= nodes[i]
            length = min(stretch - within, count - done)
            source, out = flat[at:], into[slot][done:]
            if moves:
                for n in range(length):
                    out[n] = source[n]
            else:
                constant = source[0]
                for n in range(length):
                    out[n] = constant
            done += length


def compact(row: Array, noise: Array | float = 0.0) -> Array:
    """Drop the axes along which a row changes by no more than its rounding noise."""
    noisy = isinstance(noise, np.ndarray)
    if (noisy or row.size == 1) and (np.abs(row) <= noise).all():
        return np.zeros((1,) * row.ndim)
    if row.size == 1:
        return row
    spread = np.broadcast_to(noise, row.shape) if noisy else np.zeros((1,) * row.ndim)
    cleanest = np.unravel_index(spread.argmin(), spread.shape)
    for axis in [axis for axis, count in enumerate(row.shape) if count > 1]:
        before, middle = (slice(None),) * axis, row.shape[axis] // 2
        kept = (*before, slice(cleanest[axis], cleanest[axis] + 1))
        for part in ((*before, slice(middle, middle + 1)), ...):  # most rows fail the quick look
            allowed = spread[part] + spread[kept] if noisy else 0.0
            if not (np.abs(row[part] - row[kept]) <= allowed).all():
                break
        else:
            row, spread = row[kept], spread[kept]
    return row


def _alike(first: Array, second: Array) -> bool:
    one, other = first.item(-1), second.item(-1)
    if first.shape != second.shape or abs(one - other) > CANCELLATION * abs(one):
        return False
    return first.size == 1 or bool((np.abs(first - second) <= CANCELLATION * np.abs(first)).all())


def join(pieces: Sequence[Array], lengths: Sequence[int], ranks: Ranks) -> Array:
    """One row from its blocks along the first axis, with the same form on every rank."""
    if len(pieces) == 1 == ranks.size:
        return pieces[0]
    shape = [max(sizes) for sizes in zip(*(piece.shape for piece in pieces), strict=True)]
    if ranks.size > 1:
        shape = list(ranks.max(shape))
    if shape[0] == 1:
        first = ranks.of_first(pieces[0])
        if ranks.all(all(piece is first or _alike(first, piece) for piece in pieces)):
            return first
    blocks = [np.broadcast_to(p, (n, *shape[1:])) for p, n in zip(pieces, lengths, strict=True)]
    return np.concatenate(blocks) if len(blocks) > 1 else blocks[0]


def share(rows: Sequence[Array], ranks: Ranks) -> tuple[Array, list[Array]]:
    """Give equal rows one slot. Returns each row's slot, and the rows of the slots."""
    rows = [np.zeros((1,) * rows[0].ndim), *rows]
    seen: dict[tuple[object, ...], list[int]] = {}
    twins = []
    for k, row in enumerate(rows):
        similar = seen.setdefault((row.shape, f"{row.item(-1) + 0.0:.9e}"), [])
        twins.append(next((other for other in similar if _alike(rows[other], row)), k))
        if twins[k] == k:
            similar.append(k)
    agreed = zip(*ranks.gather(twins), strict=True)
    twins = [votes[0] if len(set(votes)) == 1 else k for k, votes in enumerate(agreed)]
    kept = sorted(set(twins))
    slot_of = {k: slot for slot, k in enumerate(kept)}
    assert slot_of[0] == ZERO
    return np.array([slot_of[k] for k in twins[1:]]), [rows[k] for k in kept]
