"""A grid as a compiled formula sees it: its form, and the numbers that place a state in it."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from bellmin.compiler.choices import clipped, where
from bellmin.compiler.node import Node
from bellmin.grid.grid import DISCRETE, PERIODIC, Grid

# Columns of the table of axes. The last four are those of a `Stretch`.
_LOWER, _UPPER, _COUNT, _INVERSE, _CENTRE, _INDEX, _UP, _DOWN = range(_COLUMNS := 8)


class Axes(NamedTuple):
    """The form of a grid. Its methods are formulas."""

    edges: tuple[int, ...]
    stretched: tuple[bool, ...]

    @classmethod
    def of(cls, grid: Grid) -> "Axes":
        return cls(tuple(grid.edges.tolist()), tuple(map(bool, grid.stretches)))

    @property
    def ranged(self) -> tuple[int, ...]:
        """The axes along which a node has neighbours."""
        return tuple(i for i, edge in enumerate(self.edges) if edge != DISCRETE)

    def ends(self, node: Node, i: int) -> tuple[Any, Any]:
        return _number(node, i, _LOWER), _number(node, i, _UPPER)

    def counts(self, node: Node) -> list[Any]:
        return [_number(node, i, _COUNT) for i in range(len(self.edges))]

    def on_grid(self, node: Node, x: Sequence[Any]) -> list[Any]:
        """The nearest state within the ranges, where alone the functions need be defined."""
        found = []
        for i, part in enumerate(x):
            lo, hi = self.ends(node, i)
            if self.edges[i] == PERIODIC:
                found.append(part - (hi - lo) * np.floor((part - lo) * (1 / (hi - lo))))
            else:
                found.append(clipped(part, lo, hi))
        return found

    def offset(self, node: Node, i: int, x: Any, origin: Any) -> Any:
        """The short way round, on a periodic axis."""
        if self.edges[i] != PERIODIC:
            return x - origin
        lo, hi = self.ends(node, i)
        return x - origin - (hi - lo) * np.rint((x - origin) * (1 / (hi - lo)))

    def _stretch(self, node: Node, i: int, x: Any) -> tuple[Any, Any]:
        """The offset from the centre in narrowest cells, and that side's rate."""
        cells = self.offset(node, i, x, _number(node, i, _CENTRE)) * _number(node, i, _INVERSE)
        return cells, where(cells > 0, _number(node, i, _UP), _number(node, i, _DOWN))

    def cells(self, node: Node, i: int, x: Any) -> Any:
        """As `Grid.cells_along`, but for whole turns."""
        if not self.stretched[i]:
            return (x - _number(node, i, _LOWER)) * _number(node, i, _INVERSE)
        cells, rate = self._stretch(node, i, x)
        return _number(node, i, _INDEX) + np.arcsinh(rate * cells) / rate

    def cells_after(self, node: Node, i: int, x: Any, cells: Any, moved: Any) -> Any:
        """From a state whose own `cells` are known exactly, as a node's are."""
        if self.stretched[i]:
            return self.cells(node, i, x + moved)
        return cells + moved * _number(node, i, _INVERSE)

    def state(self, node: Node, i: int, cells: Any) -> Any:
        """The inverse of `cells`."""
        if not self.stretched[i]:
            return _number(node, i, _LOWER) + cells / _number(node, i, _INVERSE)
        steps = cells - _number(node, i, _INDEX)
        rate = where(steps > 0, _number(node, i, _UP), _number(node, i, _DOWN))
        return _number(node, i, _CENTRE) + np.sinh(rate * steps) / (
            rate * _number(node, i, _INVERSE)
        )

    def width(self, node: Node, i: int, x: Any) -> Any:
        """That of a stretched axis's cells at x, over that of even ones."""
        (cells, rate), (lo, hi) = self._stretch(node, i, x), self.ends(node, i)
        even = _number(node, i, _COUNT) - (self.edges[i] != PERIODIC)
        return np.sqrt(1 + (rate * cells) ** 2) * even / ((hi - lo) * _number(node, i, _INVERSE))

    def of_node(self, node: Node) -> tuple[list[Any], list[Any]]:
        """The state and the indices of a node, where the kernel runs over the flat array."""
        rest, x, cells = node.index(0), list[Any](), list[Any]()
        for i in reversed(range(len(self.edges))):
            count = node.item("axes", _COLUMNS * i + _COUNT, precise=True)
            higher = np.floor((rest + 0.5) * (1 / count)) if i else 0.0
            index, rest = rest - higher * count, higher
            x.insert(0, node.narrowed(node.fetch(("nodes", i), index, float)))
            cells.insert(0, node.narrowed(index))
        return x, cells


def _number(node: Node, axis: int, column: int) -> Any:
    return node.item("axes", _COLUMNS * axis + column)


def numbers_of_grid(grid: Grid) -> dict[Any, Any]:
    table = np.zeros((grid.dimension, _COLUMNS))
    table[:, :_CENTRE] = np.transpose([grid.lower, grid.upper, grid.nodes, 1 / grid.spacing])
    for row, stretch in zip(table, grid.stretches, strict=True):
        if stretch is not None:
            row[_CENTRE:] = stretch.centre, stretch.index, stretch.up, stretch.down
    return {"axes": table.ravel()} | {("nodes", i): axis for i, axis in enumerate(grid.axes)}
