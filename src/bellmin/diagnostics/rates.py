"""The rate at which an iterated or time-stepped solve converges, and the error that follows.

The measured ratios of the last differences are noisy, so they only choose between three cases: slow
convergence at a kink, the nominal order, and the third order of smooth values.

The constants are empirical: they were set on 113 solves of problems with closed forms.
"""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from bellmin.diagnostics.differences import (
    SAMPLES,
    TELLING,
    USED,
    Convergence,
    Difference,
    carried,
    difference,
    with_neighbours,
)
from bellmin.formulations.earlier import Moved
from bellmin.formulations.task import Outcome
from bellmin.grid.grid import Grid
from bellmin.grid.interpolation import resample
from bellmin.grid.threads import Team
from bellmin.model.arrays import Array
from bellmin.model.tolerances import LAST_PLACES

# This margin is wider at order 1, whose error has one sign, so that nothing cancels it.
_SAFETY = {1: 1.8, 2: 1.5}
_SHARE_OF_MEAN = 0.35  # This share of the mean difference is added at every node.
_SLOWEST = 1.5  # No lower rho is believed. It is that of an order of 0.6.
# These ratios lie on either side of order 2's 4, and below order 3's 8.
_KINKED, _SMOOTH = 3.0, 5.5
_RESOLVED = 5e-3  # A median difference of this share of the range is the width of a line in a plot.
_DIFFUSED = 3.0  # This is the factor at an order of 1/2, which is that of numerical diffusion.
# This is the least factor with noise or cut cells. They are of order 2 and the flow of 3, so that
# their errors can cancel.
_MIXED = 0.75
# This is the factor at the order 2/3, at which a ball that stands in for a point shrinks.
_STAND_IN = 1.7
# By order, grids that differ by more than this share of the range may have a good ratio by luck.
_CLOSE = {1: 2e-2, 2: 1e-3}
# A ratio below the first, by order, or one that has risen by more than the second, shows an error
# that depends on where in its cell a kink lies.
_REGULAR, _ALIKE = {1: 1.75, 2: 3.5}, 2.0
# That can vary the error fourfold, up to this share of the difference before the last.
_BEFORE = 0.4
# Noise is of order 2 at best, so the error is at least this share of the first of three
# differences.
_FIRST = 2 / 48
# By order, a scheme is taken to keep its order where its ratios are above this.
_FULL = {1: 1.75, 2: _KINKED}
# This is well above any order's ratio. After a low one, it shows that two grids agree by luck.
_BY_CHANCE = 12.0
_SECOND_ORDER, _THIRD_ORDER = 0.58, 0.42  # These factors are about 2 and 3 times 1 / (rho - 1).


def _difference(
    coarse: Outcome | Moved,
    fine: Outcome,
    t: float,
    team: Team,
    inner: tuple[Grid, Array] | None = None,
) -> Difference:
    grid = coarse.grid
    read = resample(fine.values_at(t), fine.grid, grid, team)
    is_inner = inner and resample(inner[1], inner[0], grid, team, cubic=False) > 0.5
    return difference(grid, coarse.values_at(t), read, inner=is_inner)


def _factor(order: int, ratios: list[float], slowest: float, all_finite: bool) -> float:
    """The error over the last difference."""
    erratic = len(ratios) > 1 and ratios[-1] > _BY_CHANCE and ratios[0] < _KINKED
    if order == 1 or not ratios or erratic or not all_finite:  # a forbidden border is first order
        return _SAFETY[order] / (min(max(slowest, _SLOWEST), 2.0) - 1)
    if ratios[-1] < _KINKED and slowest < math.inf:
        return _SAFETY[order] / (min(max(slowest, _SLOWEST), _KINKED) - 1)
    return _THIRD_ORDER if min(ratios) > _SMOOTH else _SECOND_ORDER


def _is_regular(ratios: list[float], order: int) -> bool:
    return min(ratios) > _REGULAR[order] and ratios[-1] < _ALIKE * ratios[0]


def _unfinished(outcome: Outcome) -> float:
    """What an iteration that was stopped early has left, which no grid is to blame for."""
    return outcome.record.remaining if isinstance(outcome.record.remaining, float) else 0.0


def _median(last: Difference, grid: Grid) -> float:
    """The median difference of the counted nodes, or of all nodes if that is less."""
    found = []
    for nodes in [last.known, last.counted][: 1 + (last.counted is not last.known)]:
        sample = grid.sample(np.where(nodes, last.at_nodes, np.inf), SAMPLES)
        sample = np.sort(np.append(sample[sample < np.inf], last.mean))
        found.append(float(sample[len(sample) // 2]))
    return min(found)


def error_at(coarse: Outcome, fine: Outcome, t: float, factor: float, team: Team) -> Array:
    last = _difference(coarse, fine, t, team)
    error = factor * with_neighbours(last, coarse.grid, _median(last, coarse.grid), _SHARE_OF_MEAN)
    return carried(error, coarse.grid, fine.grid, team)


def second_opinion(other: Moved, fine: Outcome, t: float, factor: float, team: Team) -> Array:
    """The error as estimated from another grid that is as coarse as the last."""
    return carried(factor * _difference(other, fine, t, team).at_nodes, other.grid, fine.grid, team)


def richardson(outcomes: Sequence[Outcome], inner: Array | None, team: Team) -> Convergence | None:
    """Estimate the error from successive grids, the finest last; None if there is only one.

    `inner` marks the finest grid's nodes that the edges leave alone; None stands for all.
    """
    if len(outcomes) < 2:
        return None
    outcomes, (coarse, fine) = outcomes[-USED:], outcomes[-2:]
    weights = None if inner is None else (fine.grid, inner * 1.0)
    differences = [_difference(*pair, 0.0, team, weights) for pair in itertools.pairwise(outcomes)]
    last, grid, order = differences[-1], coarse.grid, fine.operator.stencil.order
    lowest, highest = grid.finite_range(coarse.values[0])
    if last.mean <= LAST_PLACES * max(-lowest, highest):  # Both grids are exact, but for rounding.
        last = last._replace(mean=0.0)
    ratios = [a.mean / b.mean for a, b in itertools.pairwise(differences) if b.mean and last.mean]
    sure = len(ratios) > 1 or (ratios and min(outcomes[-3].grid.ranged_nodes) >= TELLING)
    slowest = max(ratios) if sure else math.inf
    all_finite = grid.count(last.known) == grid.total
    factor = _factor(order, ratios, slowest, all_finite)
    is_diffused = fine.risks.size and fine.grid.count((fine.risks[0] > 0) & (fine.risks[0] < 1))
    if is_diffused or fine.has_thin_layer:
        factor = max(factor, _DIFFUSED)
    noisy = fine.operator.terms.noise is not None
    if noisy or fine.operator.stencil.cuts is not None:
        factor = max(factor, _MIXED)
    if len(fine.times) > 1 and math.prod(ratio / _KINKED for ratio in ratios) < 1:
        factor = max(factor, _SAFETY[2])
    if fine.stand_in:
        factor = max(factor, _STAND_IN)
    full = min(ratios, default=0.0 if last.mean else math.inf) > _FULL[order]
    full = full and (len(ratios) != 1 or len(fine.times) == 1)  # a switch in time has a phase too
    full = full and all_finite and last.mean <= _CLOSE[order] * (highest - lowest)
    median = _median(last, grid)
    error = carried(
        factor * with_neighbours(last, grid, median, _SHARE_OF_MEAN), grid, fine.grid, team
    )
    by_chance: Array | float = 0.0
    too_good = noisy and ratios and ratios[-1] > _SMOOTH
    if ratios and (fine.has_thin_layer or too_good or not _is_regular(ratios, order)):
        by_chance = carried(_BEFORE * differences[-2].at_nodes, outcomes[-3].grid, fine.grid, team)
    if noisy and len(differences) > 2:
        first = carried(_FIRST * differences[0].at_nodes, outcomes[0].grid, fine.grid, team)
        by_chance = np.maximum(by_chance, first)
    if fine.has_thin_layer:  # its error is of first order, with a constant that jumps about
        error += factor * by_chance
    return Convergence(
        error=error,
        factor=factor,
        difference=max(last.mean - _unfinished(coarse) - _unfinished(fine), 0.0),
        slowest=slowest,
        by_chance=by_chance,
        at_full_order=full,
        is_resolved=median <= _RESOLVED * (highest - lowest),
    )
