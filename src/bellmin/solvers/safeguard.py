"""What keeps order 2 safe: a floor under the value, and a fall back to order 1 node by node.

The correction to the slopes is not monotone. Where the grid does not resolve the value it can
circle for ever instead of settling. The residual shows where: unlike the change in the value, it
does not spread along the flow. So when the iteration stalls, the nodes with the largest residuals
drop to order 1 for good. Each stall takes more, and with all nodes at order 1 the scheme is
monotone and settles, so the iteration always ends.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from bellmin.model.arrays import Array
from bellmin.scheme.slopes import FIRST, FREE
from bellmin.solvers.level import Level


def value_floor(level: Level, values: Array, least: float) -> float:
    """No path costs less than this, if the running cost is never below `least`."""
    grid, discount = level.grid, level.setup.discount
    paid = grid.ranks.min(values[level.arrived].min(initial=math.inf))
    if level.pins.conical:
        paid = min(paid, level.setup.functions.terminal_cost(level.points)[0].min())
    if len(level.boundary.terminal):
        paid = min(paid, grid.ranks.min(level.boundary.terminal.min()))
    if discount > 0:
        return float(min(least / discount, paid))
    return float(paid) if least >= 0 else -math.inf


@dataclass
class Safeguard:
    """Watches the changes of an iteration. `patience` iterations must bring them down."""

    patience: int
    changes: list[float] = field(default_factory=list)
    stalls: int = 0

    def stalled(self, change: float) -> bool:
        self.changes = [*self.changes[1 - 2 * self.patience :], change]
        older, newer = self.changes[: self.patience], self.changes[self.patience :]
        return len(newer) == self.patience and max(newer) > 0.7 * max(older)

    def fall_back(self, level: Level) -> None:
        """Drop the nodes with the largest residuals to order 1."""
        grid, chain = level.grid, level.chain
        residual = np.where(level.kinds == FREE, np.abs(chain.step), 0.0)
        largest = grid.ranks.max(residual[grid.own].max())
        marked = residual > largest * 0.2 / 1.5**self.stalls
        grid.exchange(marked)
        level.kinds[grid.grown(marked) & (level.kinds == FREE)] = FIRST
        grid.exchange(level.kinds)
        self.changes, self.stalls = self.changes[-self.patience // 2 :], self.stalls + 1
