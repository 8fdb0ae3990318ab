"""The error of the values, from the coarser grids (Richardson).

If halving the spacing divides the error by rho, the error is the difference from the last grid,
over rho - 1. The measured ratios of the last differences are noisy, so they only choose between
three cases: slow convergence at a kink, the nominal order, and the third order of smooth values.

A difference can vanish where the error does not, so each node takes the largest around it and a
share of the mean, or less if a few nodes make that mean. The grids are compared at the coarser
one's nodes, where interpolation adds the least.
"""

from dataclasses import dataclass

import numpy as np

from bellmin.model.arrays import Array
from bellmin.scheme.grid import Grid
from bellmin.scheme.interpolation import resample
from bellmin.scheme.threads import Team

_SAFETY = 1.5
_SHARE_OF_MEAN = 0.35
_SECOND_ORDER, _THIRD_ORDER = 0.58, 0.42  # about 2 and 3 times 1 / (rho - 1)
_TELLING = 10  # nodes


@dataclass
class Estimate:
    grid: Grid  # the coarser one
    error: Array  # at its nodes; inf where it has nothing to say
    difference: float  # the mean
    ratios: list[float]  # of each difference to the next finer, the latest first
    slowest: float  # the ratio, if the grids agree that it is no higher; else inf

    def on(self, grid: Grid, team: Team) -> Array:
        error = resample(self.error, self.grid, grid, team, cubic=False).astype(np.float32)
        known = np.isfinite(self.error)
        if not self.grid.ranks.all(known.all()):
            error[np.isinf(error)] = self.grid.ranks.max(self.error[known].max(initial=0))
        return error


def difference(values: Array, others: Array) -> Array:
    """|values - others|, and 0 where either is infinite."""
    with np.errstate(invalid="ignore"):
        gap = np.abs(values - others)
    gap[~np.isfinite(gap)] = 0.0
    return gap


def richardson(
    grid: Grid,
    values: Array,
    last: Grid,
    coarse: Array,
    coarser: Estimate | None,
    order: int,
    team: Team,
) -> Estimate:
    fine = resample(values, grid, last, team)
    gap, known = difference(fine, coarse), np.isfinite(fine) & np.isfinite(coarse)
    mean = float(last.ranks.sum(gap[last.own].sum())) / max(last.count(known), 1)
    ratios = [coarser.difference / mean, *coarser.ratios[:1]] if mean and coarser else []
    # A ratio that rests on a grid of a few nodes is mostly chance.
    sure = len(ratios) > 1 or (coarser is not None and min(coarser.grid.nodes) >= _TELLING)
    slowest = max(ratios) if ratios and sure else np.inf
    if order == 1:
        factor = 1.2 * _SAFETY / (min(max(slowest, 1.5), 2.0) - 1)
    elif not ratios or last.count(known) < last.total:  # a forbidden region's rim is first order
        factor = _SAFETY / (min(max(slowest, 1.6), 2.0) - 1)
    elif slowest < 3:
        factor = _SAFETY / (max(slowest, 1.6 if len(ratios) > 1 else 2.25) - 1)
    else:
        factor = _THIRD_ORDER if ratios[0] > 6.5 and ratios[-1] > 5 else _SECOND_ORDER
    sample = gap[last.own][known[last.own]][:: last.total // 10_000 * 2 + 1]
    middle = np.median(np.concatenate([*last.ranks.gather(sample), [mean]]))
    error = (last.grown(gap) + _SHARE_OF_MEAN * min(mean, 3 * middle)) * factor
    error[~known] = np.inf
    last.exchange(error)
    return Estimate(last, error, mean, ratios, slowest)
