"""What keeps order 2 safe: a floor under the value, and help for the nodes that do not settle.

The correction to the slopes is not monotone, and at a kink it can circle instead of settling. The
residual shows where: unlike the change in the value, it does not spread along the flow. When the
iteration stalls, the nodes with the largest residuals are dealt with for good:

small changes   Their correction is frozen as it stands. That costs no accuracy, whereas order 1
                would put an error of the size of the cell in place of a far smaller one.
large changes   The damping is raised, once. After that they fall back to order 1. Changes of one
                sign are a front on the move and not an oscillation, and get more time.

Either way such a node is monotone from then on. Each stall takes more nodes, and with all of them
taken the iteration is that of order 1, which settles. So the iteration always ends.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from bellmin.model.arrays import Array
from bellmin.scheme.slopes import FIRST, FREE, FROZEN
from bellmin.solvers.level import Level

_SMALL = 3e-3  # of the range of the values
_DAMPING, _STRONG_DAMPING = 0.75, 0.55
_WAITS = 6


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


def _residuals(level: Level, values: Array, nodes: Array) -> Array:
    level.bellman.linearize(values, level.chain)
    inverse = level.chain.inverse[nodes]
    return level.chain.step[nodes] / np.where(inverse > 0, inverse, 1.0)


@dataclass
class Safeguard:
    """Watches an iteration, whose changes must halve every `patience` steps."""

    patience: int
    damping: float = _DAMPING
    history: list[tuple[float, float]] = field(default_factory=list)  # largest rise and fall
    freezes: int = 0
    fallbacks: int = 0
    waits: int = 0
    spikes: int = 0

    def watch(self, level: Level, values: Array, rise: float, fall: float) -> None:
        # A shift of all the values, as under a slow discount, is no oscillation until it is alone.
        spread = max(rise + fall, 1e-9 * max(rise, fall))
        self.history.append((min(rise, spread), min(fall, spread)))
        if len(self.history) < 2 * self.patience:
            return
        older, newer = np.reshape(self.history, (2, -1, 2)).max(axis=1)
        del self.history[: self.patience]
        if newer.max() <= 0.5 * older.max():
            return
        del self.history[: self.patience // 2]  # let the remedy act before it is judged
        lowest, highest = level.finite_range(values)
        if newer.max() < _SMALL * (highest - lowest):
            self.freezes += 1
            nodes = _unsettled(level, 0.2**self.freezes)
            second = _residuals(level, values, nodes)
            level.kinds[nodes] = FROZEN
            level.bellman.frozen[nodes] = second - _residuals(level, values, nodes)
            level.bellman.has_frozen = True
        elif newer.min() < newer.max() / 3 and self.waits < _WAITS:
            self.waits += 1
        elif self.damping > _STRONG_DAMPING:
            self.damping = _STRONG_DAMPING
        else:
            self.fallbacks += 1
            level.kinds[_unsettled(level, 0.5**self.fallbacks)] = FIRST


def _unsettled(level: Level, share: float) -> Array:
    """The free nodes at and around the largest residuals."""
    grid, free = level.grid, level.kinds == FREE
    residual = np.abs(level.chain.step) * free
    marked = residual > share * grid.ranks.max(residual[grid.own].max())
    grid.exchange(marked)
    return grid.own_nodes(grid.grown(marked) & free)


def thaw(level: Level) -> int:
    """Let the frozen nodes read their slopes like any other again. Returns their number."""
    frozen = level.kinds == FROZEN
    level.kinds[frozen] = FREE
    level.grid.exchange(level.kinds)
    if level.bellman.has_frozen:
        level.bellman.frozen.fill(0.0)
    level.bellman.has_frozen = False
    return level.grid.count(frozen)
