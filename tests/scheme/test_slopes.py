"""The slopes' kernel against a slow, obvious version."""

import numpy as np
import pytest
from grids import SHAPES, random_grid

from bellmin.scheme.slopes import fill_slopes


def obvious_slope(line, j, by, periodic):
    """One side's slope per cell, from the formula at the head of `slopes`."""
    n = len(line)
    if not periodic and not 0 <= j + by < n:
        return None

    def at(k):
        return line[k % n]

    def bend(k):
        return at(k - 1) - 2 * at(k) + at(k + 1) if periodic or 0 < k < n - 1 else None

    centre = next(b for b in (bend(j), bend(j + by)) if b is not None)
    onward = next(b for b in (bend(j + by), bend(j - by), centre) if b is not None)
    inside = periodic or 0 < j < n - 1
    tilt = abs(at(j + 1) - at(j - 1)) if inside else abs(at(j + by) - at(j))
    sizes = (
        abs(centre) + min(abs(centre), tilt) / 2,
        1.5 * abs(onward),
        abs(2 * centre + onward) / 3,
    )
    rise, limited = at(j + by) - at(j), (centre * onward > 0) * np.sign(centre) * min(sizes)
    if not periodic and j + by in (0, n - 1):
        limited = min(limited, 2 * abs(rise))
    return rise - limited / 2


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("seed", range(3))
def test_slopes(shape, seed):
    rng = np.random.default_rng(seed)
    grid, d = random_grid(rng, shape), len(shape)
    values = rng.normal(size=shape)
    start, stop = sorted(rng.choice(grid.size + 1, 2, replace=False)) if seed else (0, grid.size)
    slopes, gaps = np.full((2, 2 * d, grid.size), np.nan)
    sources = values.ravel(), values.ravel(), np.ones(grid.size, np.float32), (0.5, 1.0, np.inf)
    scales = grid.geometry, 1 / grid.spacing, np.full(d, 1e9)
    fill_slopes(*sources, *scales, start, stop, slopes, gaps)
    for node in range(start, stop):
        index = np.unravel_index(node, shape)
        for side in range(2 * d):
            axis = side // 2
            line = values[(*index[:axis], slice(None), *index[axis + 1 :])]
            slope = obvious_slope(line, index[axis], 1 - side % 2 * 2, grid.periodic[axis])
            expected = (1e9, 0) if slope is None else np.array([slope, 1]) / grid.spacing[axis]
            assert (slopes[side, node - start], gaps[side, node - start]) == pytest.approx(expected)
