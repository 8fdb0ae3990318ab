"""The Hamilton-Jacobi-Isaacs equation of a set, on one grid.

With s the time that has elapsed in the stepping, and W the value times its sign,

    dW/ds = min over u of max over d of f.grad W,    -avoid <= W <= reach.

A forward set follows -f from `start`, and both players lower W.
"""

import functools
from dataclasses import dataclass

import numpy as np

from bellmin.grid.grid import WINDOW, Grid
from bellmin.model.arrays import Array
from bellmin.model.reachability import SetFunctions
from bellmin.model.user_function import UserFunction, level
from bellmin.scheme.game_stage import BlockTable
from bellmin.scheme.players import Players

# Boundary conditions at a window's edge. From one ghost node to the next, W grows by the first
# number times its last difference, and by the second times the sets' largest difference.
STRAIGHT, LEVEL, UPHILL = (1.0, 0.0), (0.0, 0.0), (0.0, 1.0)


@dataclass(frozen=True)
class Flows:
    table: BlockTable
    fastest: float  # in cells a unit of time, summed over the axes


@dataclass(frozen=True)
class Game:
    """The equation on one grid. Its arrays are in single precision, and hold W over `scale`."""

    functions: SetFunctions
    players: Players
    grid: Grid
    samples: list[Array]
    order: int
    edge: tuple[float, float] = STRAIGHT

    def time(self, elapsed: float) -> float:
        horizon = self.functions.problem.horizon
        return elapsed if self.players.is_forward or not horizon else max(horizon - elapsed, 0.0)

    def level(self, region: UserFunction, elapsed: float) -> Array:
        return level(region, self.grid.mesh(), self.time(elapsed))

    @functools.cached_property
    def scale(self) -> float:
        """The largest change of a region's function from a node to the next."""
        ends = {0.0, self.functions.problem.horizon or 0.0}
        levels = [self.level(region, s) for region in self.functions.regions for s in ends]
        differences = [
            np.abs(np.diff(a, axis=i)).max(initial=0) for a in levels for i in range(a.ndim)
        ]
        return float(self.grid.ranks.max(max(differences))) or 1.0

    def _bounds(self, elapsed: float) -> tuple[Array | None, Array | None]:
        below, above = self.functions.avoid, self.functions.reach or self.functions.start
        return (
            None if below is None else self.level(below, elapsed) / -self.scale,
            None if above is None else self.level(above, elapsed) / self.scale,
        )

    def first_values(self) -> Array:
        first = functools.reduce(np.maximum, (b for b in self._bounds(0.0) if b is not None))
        return np.broadcast_to(first, self.grid.shape).astype(np.float32).ravel()

    @functools.cached_property
    def _first_range(self) -> tuple[float, float]:
        """Infinite on a side where the extreme lies on an edge, and may go on beyond it."""
        grid, first = self.grid, self.first_values()
        faces = [first.reshape(grid.shape)[face] for _, _, face in grid.faces(WINDOW)]
        deepest, highest = grid.ranks.max(
            [max((sign * face).max() for face in faces) if faces else -np.inf for sign in (-1, 1)]
        )
        ends, between = grid.finite_range(first), grid.dimension**0.5 / 2  # half a cell's diagonal
        return (
            ends[0] - between if ends[0] < -deepest else -np.inf,
            ends[1] + between if ends[1] > highest else np.inf,
        )

    def range_kept(self, values: Array) -> tuple[float, float]:
        """The flow makes no new extreme, though a moving limit may."""
        lowest, highest = (
            self.grid.finite_range(values) if self.has_moving_limits else self._first_range
        )
        return min(lowest, self._first_range[0]), max(highest, self._first_range[1])

    @property
    def has_moving_flows(self) -> bool:
        return "t" in self.functions.dynamics.extras

    @property
    def keeps_least(self) -> bool:
        """A forward tube whose flow changes is the least of its sets. A ceiling would let paths set
        out later than time 0."""
        return (
            self.players.is_forward and self.has_moving_flows and not self.functions.problem.at_end
        )

    @property
    def has_moving_limits(self) -> bool:
        counts = not (self.players.is_forward or self.functions.problem.at_end)
        return counts and any(region.extras for region in self.functions.regions)

    def limits(self, elapsed: float) -> BlockTable:
        if self.functions.problem.at_end or self.keeps_least:
            return BlockTable.of([[None, None]], self.grid)
        return BlockTable.of([self._bounds(elapsed * self.has_moving_limits)], self.grid)

    def flows(self, elapsed: float) -> Flows:
        rows = self.players.rows(self.grid.mesh(), self.time(elapsed), self.samples)
        widths = [-w if self.players.is_forward else w for w in self.grid.mesh_widths()]
        rows = [
            [p if p is None else p / w for p, w in zip(row, widths, strict=True)] for row in rows
        ]
        fastest = np.max(sum(self.players.top_speeds(rows)))
        return Flows(BlockTable.of(rows, self.grid), float(self.grid.ranks.max(fastest)))
