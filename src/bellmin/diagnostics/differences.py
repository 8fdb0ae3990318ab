"""How two grids differ, and what that says of the error (Richardson).

If halving the spacing divides the error by ρ, the error is the difference from the last grid, over
ρ − 1. Grids are compared at the coarser one's nodes, where interpolation adds the least. How far ρ
can be believed depends on the method: see `iterated`, `marched` and `sets`.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from bellmin.formulations.task import Outcome, Task
from bellmin.grid.grid import Grid
from bellmin.grid.interpolation import resample
from bellmin.grid.threads import Team
from bellmin.model.arrays import Array

USED = 4  # So many grids give three differences, and so two ratios.
TELLING = 10  # A ratio that rests on a grid of fewer nodes along an axis is mostly chance.
_MEDIANS = 3  # A mean difference counts for at most so many medians, in case a few nodes make it.
SAMPLES = 10_000  # So many nodes give a median.


class SolveAgain(Protocol):
    def __call__(self, variants: Sequence[tuple[Task, Grid]]) -> list[Outcome | None]:
        """Solve each variant. One gives None if its grid is too coarse, or does not settle."""


@dataclass(frozen=True)
class Convergence:
    """What the grids say at time 0."""

    error: Array  # at the finest grid's nodes
    factor: float  # the error over the last difference
    difference: float  # the mean, from the next coarser grid, beyond what stopping early explains
    slowest: float = np.inf  # ρ, if the grids agree that it is no higher
    by_chance: Array | float = 0.0  # what earlier grids add, in case the last two agree by luck
    at_full_order: bool = False
    is_resolved: bool = True  # whether the last two grids are near enough for a rate to mean much


class Difference(NamedTuple):
    at_nodes: Array  # of the coarser grid; 0 where either value is infinite
    known: Array  # where neither is
    counted: Array  # those of them that speak for the whole
    mean: float


def difference(
    grid: Grid, coarse: Array, fine: Array, excused: Array | None = None, inner: Array | None = None
) -> Difference:
    """`fine` has been read at the nodes of this coarser grid. Up to `excused` does not count.

    An edge's effect converges slowly, so the mean is of the `inner` nodes if there are enough.
    """
    with np.errstate(invalid="ignore"):
        found = np.abs(fine - coarse)
        if excused is not None:
            found = np.maximum(found - excused, 0)
    counted = known = found < np.inf
    found[~known] = 0.0
    if inner is not None and grid.count(known & inner) >= TELLING:
        counted = known & inner
    total = grid.ranks.sum(found[grid.own].sum(where=counted[grid.own]))
    return Difference(found, known, counted, float(total) / max(grid.count(counted), 1))


def with_neighbours(last: Difference, grid: Grid, median: float, share_of_mean: float) -> Array:
    """A difference can vanish where the error does not, so each node takes the largest around it.

    To that it adds a share of the mean. It is infinite where the difference is not known.
    """
    background = share_of_mean * min(last.mean, _MEDIANS * median)
    return np.where(last.known, grid.grown(last.at_nodes) + background, np.inf)


def carried(error: Array, source: Grid, grid: Grid, team: Team) -> Array:
    """Interpolate an error from a coarser grid. Where that knows none, take its greatest."""
    source.exchange(error)
    found = resample(error, source, grid, team, cubic=False, dtype=np.float32)
    if source.count(np.isinf(error)):
        found[np.isinf(found)] = max(source.finite_range(error)[1], 0.0)
    return found
