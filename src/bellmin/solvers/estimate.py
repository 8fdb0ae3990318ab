"""The error of the values, from the coarser grids (Richardson).

If halving the spacing divides the error by rho, the error is the difference from the last grid,
over rho - 1. The ratio rho is measured from the last differences, and held to what the order
allows. A difference can vanish where the error does not, so each node takes the largest around it
and a share of the mean. The grids are compared at the coarser one's nodes, where interpolation
adds the least.
"""

from dataclasses import dataclass

import numpy as np

from bellmin.model.arrays import Array
from bellmin.scheme.grid import Grid
from bellmin.scheme.interpolation import resample

_SAFETY = 1.5
_SHARE_OF_MEAN = 0.35
_RATIOS = {1: (1.5, 2.0), 2: (1.6, 4.0)}


@dataclass
class Estimate:
    grid: Grid  # the coarser one
    error: Array  # at its nodes; inf where it has nothing to say
    difference: float  # the mean
    ratio: float  # of the coarser difference to this one; NaN if unknown

    def on(self, grid: Grid) -> Array:
        error = resample(self.error, self.grid, grid, cubic=False).astype(np.float32)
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
    grid: Grid, values: Array, last: Grid, coarse: Array, coarser: Estimate | None, order: int
) -> Estimate:
    fine = resample(values, grid, last)
    gap, known = difference(fine, coarse), np.isfinite(fine) & np.isfinite(coarse)
    mean = float(last.ranks.sum(gap[last.own].sum())) / max(last.count(known), 1)
    ratio = coarser.difference / mean if mean and coarser else np.nan
    before = ratio if coarser is None or np.isnan(coarser.ratio) else coarser.ratio
    latest, earlier = np.clip(np.nan_to_num([ratio, before]), *_RATIOS[order])
    rho = min(latest, (2 * latest + earlier) / 3)  # one high ratio may only be a bad coarse grid
    error = (last.grown(gap) + _SHARE_OF_MEAN * mean) * (_SAFETY / (rho - 1))
    error[~known] = np.inf
    last.exchange(error)
    return Estimate(last, error, mean, ratio)
