"""A start from the solution of a similar problem.

Its values alone are a poor start: a parameter's change moves them by far more than a grid's error.
But that change is nearly the same on the next coarser grid, where it is cheap to find. So

    start = earlier fine + (new coarse - earlier coarse),

which is off only by the change of the grid's error.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bellmin.grid.grid import Grid
from bellmin.grid.interpolation import resample
from bellmin.grid.threads import Team
from bellmin.model.arrays import Array

Level = tuple[Grid, Array]
# Two problems are similar if their values differ, in shape, by this share of the range.
_SIMILAR = 0.1


@dataclass(frozen=True)
class Start:
    values: Array
    gain: float = 0.0  # of this grid over the coarser one, in the mean; 0 if it is a mere guess


@dataclass(frozen=True)
class Moved:
    """A grid that gives a second opinion on the error (see `diagnostics.variants`)."""

    grid: Grid
    values_at: Callable[[float], Array]
    drift: float = 0.0  # as in `_change`, since it was solved for


def _change(grid: Grid, old: Array, new: Array) -> tuple[Array, float]:
    """The change of the values, and how much it alters their shape, as a share of the range."""
    change = np.subtract(new, old, out=np.zeros(grid.size), where=(old < np.inf) & (new < np.inf))
    if grid.count(np.isinf(new) != np.isinf(old)):
        return change, np.inf
    return change, float(
        np.ptp(grid.finite_range(change)) / (np.ptp(grid.finite_range(new)) + 1e-300)
    )


@dataclass(frozen=True)
class Earlier:
    """The values on the grids of one solve, the finest last. A file has that one alone."""

    levels: tuple[Level, ...]
    chose_its_grid: bool = False
    moved: Moved | None = None

    def _on(self, grid: Grid) -> Array | None:
        alike = (v for own, v in self.levels if (own.nodes, own.cuts) == (grid.nodes, grid.cuts))
        return next(alike, None)

    def start(self, grid: Grid, coarser: Level | None, team: Team) -> Start | None:
        """A start on this grid; None if the coarser grid's own values are a better one."""
        own, (finest, values) = self._on(grid), self.levels[-1]
        if coarser is None:
            if own is None and finest.ranks.size > 1:
                return None
            return Start(resample(values.copy(), finest, grid, team) if own is None else own.copy())
        (coarse, new), old = coarser, self._on(coarser[0])
        if own is None or old is None:
            return None
        change, drift = _change(coarse, old, new)
        if drift > _SIMILAR:
            return None
        with np.errstate(invalid="ignore"):
            changes = np.abs(own - resample(old, coarse, grid, team))[grid.own]
        gain = float(grid.ranks.sum(changes.sum(where=changes < np.inf))) / grid.total
        return Start(own + resample(change, coarse, grid, team), gain)

    def moved_along(self, coarse: Grid, new: Array, team: Team) -> Moved | None:
        """Reuse the earlier second opinion, since a small change leaves a grid's error alike."""
        moved, (own, old) = self.moved, self.levels[-2:][0]
        if moved is None or own.cuts != coarse.cuts:
            return None
        if not all(map(np.array_equal, own.axes, coarse.axes)):
            return None
        change, drift = _change(coarse, old, new)
        if moved.drift + drift > _SIMILAR:
            return None
        values = moved.values_at(0.0) + resample(change, coarse, moved.grid, team)
        return Moved(moved.grid, lambda t: values, moved.drift + drift)
