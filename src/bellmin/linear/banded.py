"""A chain of one state with a range and a few Markov values, solved outright.

With the Markov states counted fastest, no jump goes further than there are values.
"""

import numpy as np

from bellmin._jit import loop
from bellmin.grid.grid import STRIDE, Grid
from bellmin.model.arrays import Array
from bellmin.model.tolerances import SINGULAR
from bellmin.scheme.chain import Chain

MOST_VALUES = 32  # Each Markov value adds 24 bytes a node, and the time grows with their square.


def band_of(grid: Grid) -> int:
    """The band's width to each side; 0 if the grid's chain is not to be solved in this way."""
    values = grid.total // grid.fineness
    fits = len(grid.ranged_nodes) == 1 == grid.ranks.size and not grid.periodic.any()
    return values if fits and 1 < values <= MOST_VALUES else 0


@loop
def _fill(
    places: Array,
    stride: int,
    drift: Array,
    diffusion: Array,
    steps: Array,
    rates: Array,
    inverse: Array,
    band: Array,
) -> None:
    """Write LAPACK's band, transposed. `drift` and `diffusion` are along the state with a range."""
    width = band.shape[1] // 3
    for row in range(len(band)):
        for k in range(band.shape[1]):
            band[row, k] = (k == 2 * width) * (1 + SINGULAR)
    for node, row in enumerate(places):
        both, net = np.float64(diffusion[node]) if len(diffusion) else 0.0, np.float64(drift[node])
        for k in range(-2, len(rates)):
            by = 2 * k + 3
            rate = np.float64(rates[k, node]) if k >= 0 else both + max(by * net, 0.0)
            if rate > 0:
                column = places[node + (steps[k, node] if k >= 0 else by * stride)]
                band[column, 2 * width + row - column] -= inverse[node] * rate


class Banded:
    def __init__(self, grid: Grid, chain: Chain) -> None:
        self._chain, self._width, self._axis = chain, band_of(grid), int(grid.discrete.argmin())
        self._stride = int(grid.geometry[STRIDE, self._axis])
        self._nodes = np.moveaxis(np.arange(grid.size).reshape(grid.shape), self._axis, 0).ravel()
        self._places, self._band = self._nodes.argsort(), np.empty((grid.size, 3 * self._width + 1))

    def solve(self, right: Array, x: Array) -> Array:
        from scipy.linalg.lapack import dgbsv

        chain, width = self._chain, self._width
        along = chain.drift[self._axis], chain.diffusion[self._axis : self._axis + 1].ravel()
        links = chain.link_steps, chain.link_rates
        _fill(self._places, self._stride, *along, *links, chain.inverse, self._band)
        x[self._nodes] = dgbsv(width, width, self._band.T, right[self._nodes], True, True)[2]
        return x
