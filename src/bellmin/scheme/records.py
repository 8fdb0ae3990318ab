"""The values between the nodes.

The interpolant is the multilinear one, plus what a cubic adds to it along each axis through the
point. That is exact for every cubic polynomial, and reads 2^d records where the tensor cubic would
read 4^d values. A node's record holds its value and its second difference along each axis.

An unlimited cubic sinks beside a steep rise, and one that is held between its two nodes fills in a
narrow valley. So it may leave their range only as far as a cubic would whose curvature is limited
to twice the lesser of their second differences, and to 0 if those differ in sign. Nor may it leave
its lower node more gently than the cell before arrives there, which would make a level shelf at the
foot of a rise.

Where some values are infinite, a record also holds the `margin`, which is positive beyond their
border, and a flag for a cell that a thin wall divides. See `border`.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from bellmin.compiler.choices import clipped, greater, lesser, where
from bellmin.compiler.kernel import Kernel
from bellmin.compiler.node import Node
from bellmin.grid.formulas import Axes
from bellmin.grid.grid import DISCRETE, PERIODIC

_LIMIT = 2.0


class Layout(NamedTuple):
    """Which fields a record has after the value."""

    curvatures: int  # d, or with none the interpolant is multilinear
    has_margin: bool = False
    has_divided: bool = False

    @property
    def width(self) -> int:
        return max(1 + sum(self), 4)


class Reading(NamedTuple):
    value: Any
    lowest: Any  # of the cell's corners, leaving out those beyond the border
    margin: Any
    is_divided: Any


class _Face(NamedTuple):
    """The interpolant over a cell's later axes, at one corner of the earlier ones."""

    fields: list[Any]  # multilinear: the value, the margin, and the earlier axes' curvatures
    lines: list[list[Any]]  # for each later axis: the value and its curvature, at either end
    lowest: Any
    highest: Any


def _cubic(line: Sequence[Any], t: Any, is_limited: bool) -> Any:
    """What it adds to the straight line."""
    left, right, first, second = line
    bulge, straight = -0.5 * t * (1 - t), t * (right - left)
    free = (first + second + first + t * (second - first)) * (1 / 3)
    most, least = greater(lesser(first, second), 0.0), lesser(greater(first, second), 0.0)
    safe = bulge * clipped(free, _LIMIT * least, _LIMIT * most)
    if is_limited:
        return bulge * (least + most)
    ends = -straight, right - left - straight
    found = clipped(bulge * free, lesser(lesser(*ends), safe), greater(greater(*ends), safe))
    return greater(found, -greater(where(left < right, t * first, (1 - t) * second), 0.0))


def read(
    node: Node, axes: Axes, layout: Layout, cells: Sequence[Any], is_limited: bool = False
) -> Reading:
    """From the array "table", at a position in cells. Beyond an edge, the edge is read.

    `is_limited`: a line has only the curvature that both its ends have, so a kink is never felt.
    """
    d, counts, nodes, shares = len(cells), axes.counts(node), [], []
    for position, count, edge in zip(cells, counts, axes.edges, strict=True):
        if edge == PERIODIC:
            position = position - count * np.floor(position * (1 / count))
        last = count - (1 if edge in (PERIODIC, DISCRETE) else 2)
        below = clipped((np.rint if edge == DISCRETE else np.floor)(position), 0.0, last)
        nodes.append((below, where(below < last, below + 1, 0.0)))
        shares.append(clipped(position - below, 0.0, 1.0))
    # Round a periodic axis the next node is at no fixed offset, so each of its two has its own
    # cell.
    stepping = sum(1 << i for i in axes.ranged if axes.edges[i] != PERIODIC)

    @functools.cache
    def cell(wrapped: int) -> Any:
        indices = [pair[wrapped >> i & 1] for i, pair in enumerate(nodes)]
        return node.cell("table", layout.width, indices, counts, stepping)

    def field(corner: int, k: int) -> Any:
        return cell(corner & ~stepping)(corner & stepping, k)

    def face(axis: int, corner: int) -> _Face:
        if axis == d:
            value = field(corner, 0)
            margin = field(corner, 1 + layout.curvatures) if layout.has_margin else -1.0
            curvatures = [field(corner, 1 + i) for i in range(layout.curvatures)]
            return _Face([value, margin, *curvatures], [], where(margin > 0, np.inf, value), value)
        near = face(axis + 1, corner)
        if axis not in axes.ranged:
            return near._replace(fields=near.fields[: -1 if layout.curvatures else None])
        far = face(axis + 1, corner | 1 << axis)

        def between(a: Sequence[Any], b: Sequence[Any]) -> list[Any]:
            return [p + shares[axis] * (q - p) for p, q in zip(a, b, strict=True)]

        lines = [*map(between, near.lines, far.lines)]
        if layout.curvatures:
            lines.insert(0, [near.fields[0], far.fields[0], near.fields.pop(), far.fields.pop()])
        return _Face(
            between(near.fields, far.fields),
            lines,
            lesser(near.lowest, far.lowest),
            greater(near.highest, far.highest),
        )

    whole = face(0, 0)
    lines = zip(whole.lines, axes.ranged, strict=False)
    value = sum((_cubic(line, shares[i], is_limited) for line, i in lines), whole.fields[0])
    is_divided = field(0, sum(layout)) > 0 if layout.has_divided else np.False_
    # Where every path ends in a divided cell, one must be read. It then promises nothing from
    # beyond.
    value = where(is_divided, whole.highest, value) if layout.has_divided else value
    return Reading(value, whole.lowest, whole.fields[1], is_divided)


@functools.cache
def table_kernel(dimension: int, layout: Layout, single: bool) -> Kernel:
    """Writes the records. Where a second difference lacks a node, it is the next one's, or 0."""

    def formula(node: Node) -> None:
        here, curvatures = node.read("values"), []
        for i in range(layout.curvatures):
            line = node.line("values", i, 2)
            behind, centred, ahead = (line[k] - 2 * line[k + 1] + line[k + 2] for k in range(3))
            side = node.along(("sides", i), i, 0, float)
            found = where(side < 0, behind, where(side > 0, ahead, centred))
            if layout.has_divided:
                is_open = node.line(("open", i), i, 1, bool)
                found = where(is_open[0] & is_open[1], found, 0.0)
            curvatures.append(where(abs(found) < np.inf, found, 0.0))
        fields = [where(here < np.inf, here, node.number("unknown")), *curvatures]
        fields += [node.read("margin")] if layout.has_margin else []
        fields += [node.read("divided", bool)] if layout.has_divided else []
        node.write_record("table", fields)

    return Kernel(formula, dimension, single=single)


def sides_of(axes: Axes, nodes: Sequence[int]) -> dict[Any, Any]:
    """For `table_kernel`: 1 at an axis's first node, and -1 at its last."""
    found = {}
    for i, (edge, count) in enumerate(zip(axes.edges, nodes, strict=True)):
        found["sides", i] = sides = np.zeros((1, count))
        sides[0, [0, -1]] = (0, 0) if edge == PERIODIC else (1, -1)
    return found
