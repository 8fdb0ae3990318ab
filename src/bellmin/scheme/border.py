"""Keeping to the feasible set: the rule for the control on its border.

`risk` is the least chance that the chain is lost from a node (see `formulations.feasible`), and
the value is infinite where it passes 1/2. Next to such a node, or where the risk is above
`caution`, the slopes of the risk are added with a large weight. The control then lowers the risk
first and the cost second. Where the risk is 0 or 1 this just closes the way to the neighbour.
"""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from bellmin._jit import helper, loop
from bellmin.compiler.choices import where
from bellmin.compiler.node import Node
from bellmin.grid.grid import Grid, index_along, step_along
from bellmin.model.arrays import Array
from bellmin.scheme.stencil import room_of

_WEIGHT = 0.5  # The risk's slope counts for this share of the barrier, so that an edge comes first.
# The risk is rounded to so many steps. One of them, times the barrier, still outweighs any cost a
# thousandfold.
_STEPS = 256


@dataclass(frozen=True)
class Border:
    risk: Array  # in steps, over the slab
    caution: float
    nodes: Array  # where the rule applies; sorted

    @classmethod
    def of(cls, grid: Grid, blocked: Array, risk: Array, caution: float) -> "Border":
        near = risk > caution
        for axis in range(grid.dimension):
            near |= grid.shifted(blocked, axis, 1) | grid.shifted(blocked, axis, -1)
        return cls(risk, caution, grid.own_nodes(near & ~blocked))

    @functools.cached_property
    def _applies(self) -> Array:
        found = np.zeros(len(self.risk), bool)
        found[self.nodes] = True
        return found

    def given(self, barriers: Array) -> dict[Any, Array]:
        """The arguments of `with_pushes`."""
        return {"risk": self.risk, "on_border": self._applies, "barriers": barriers}


def in_steps(risk: Array) -> Array:
    """The risk, rounded. Then a push is 0 or overwhelming, and never in balance with the cost."""
    return (np.rint(risk * _STEPS) / _STEPS).astype(np.float32)


@helper
def on_border(values: Array, risk: Array, geometry: Array, caution: float, node: int) -> bool:
    found = risk[node] > caution
    for axis in range(geometry.shape[1]):
        index = index_along(geometry, axis, node)
        for by in (1, -1):
            found |= values[node + step_along(geometry, axis, index, by)] == np.inf
    return found


@helper
def push(risk: Array, geometry: Array, axis: int, by: int, node: int) -> float:
    """The risk's slope to one side, as a share of the barrier; 1 past the grid's edge."""
    step = step_along(geometry, axis, index_along(geometry, axis, node), by)
    return _WEIGHT * (np.float64(risk[node + step]) - np.float64(risk[node])) if step else 1.0


@loop
def add_pushes(
    risk: Array,
    geometry: Array,
    barriers: Array,
    nodes: Array,
    start: int,
    unit_rates: Array,
    slopes: Array,
) -> None:
    """Add the push to the slopes of these nodes, in a batch that begins at `start`."""
    for node in nodes:
        n = node - start
        for side in range(len(slopes)):
            pushed = barriers[side // 2] * push(risk, geometry, side // 2, 1 - side % 2 * 2, node)
            slopes[side, n] = pushed + (slopes[side, n] if unit_rates[side, n] > 0 else 0.0)


def with_pushes(node: Node, slopes: list[Any], unit_rates: list[Any]) -> list[Any]:
    """`add_pushes`, for a time step's kernel."""
    pushed = []
    for side, (slope, unit_rate) in enumerate(zip(slopes, unit_rates, strict=True)):
        room, risk = room_of(node, side // 2), node.line("risk", side // 2, 1, np.float32)
        exists, there = (room.behind, risk[0]) if side % 2 else (room.ahead, risk[2])
        share = where(exists, _WEIGHT * (there - risk[1]), 1.0)
        pushed.append(node.item("barriers", side // 2) * share + where(unit_rate > 0, slope, 0.0))
    return node.seldom(node.read("on_border", bool), pushed, slopes)
