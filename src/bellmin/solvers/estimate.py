"""The error of the values, from the coarser grids (Richardson).

If halving the spacing divides the error by rho, the error is the difference from the last grid,
over rho - 1. The ratio rho is measured from the last two differences and held to what the order
allows. A difference can vanish where the error does not, so each node takes the largest around it
and a share of the mean.
"""

from dataclasses import dataclass

import numpy as np

from bellmin.model.arrays import Array
from bellmin.scheme.grid import Grid

_SAFETY = 1.6
_SHARE_OF_MEAN = 0.35
_RATIOS = {1: (1.5, 2.0), 2: (1.6, 5.0)}


@dataclass
class Estimate:
    error: Array
    difference: float  # its mean; inf with no coarser grid
    ratio: float  # of the coarser difference to this one; NaN if unknown


def difference(values: Array, coarse: Array) -> Array:
    with np.errstate(invalid="ignore"):
        gap = np.abs(values - coarse)
    gap[~np.isfinite(gap)] = 0.0
    return gap


def richardson(
    grid: Grid, values: Array, coarse: Array, coarser_difference: float, order: int
) -> Estimate:
    """`coarse` holds the last grid's values, at this grid's nodes."""
    gap = difference(values, coarse)
    known = np.isfinite(values) & np.isfinite(coarse)
    mean = float(grid.ranks.sum(gap[grid.own].sum())) / max(grid.count(known), 1)
    ratio = coarser_difference / mean if mean and np.isfinite(coarser_difference) else np.nan
    least, most = _RATIOS[order]
    used = least if np.isnan(ratio) else min(max(ratio, least), most)
    gap = gap.astype(np.float32)
    grid.exchange(gap)
    error = grid.grown(gap)
    error += np.float32(_SHARE_OF_MEAN * mean)
    error *= np.float32(_SAFETY / (used - 1))
    new = np.isfinite(values) & ~known  # the last grid had nothing to say here
    if grid.count(new):
        error[new] = grid.ranks.max(error.max())
    return Estimate(error, mean, ratio)
