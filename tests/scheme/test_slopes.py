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
    fill_slopes(*sources, *scales, start, stop, slopes, gaps, None)
    for node in range(start, stop):
        index = np.unravel_index(node, shape)
        for side in range(2 * d):
            axis = side // 2
            line = values[(*index[:axis], slice(None), *index[axis + 1 :])]
            slope = obvious_slope(line, index[axis], 1 - side % 2 * 2, grid.periodic[axis])
            expected = (1e9, 0) if slope is None else np.array([slope, 1]) / grid.spacing[axis]
            assert (slopes[side, node - start], gaps[side, node - start]) == pytest.approx(expected)


@pytest.mark.parametrize("shape", [*SHAPES, (8, 9, 7)])
def test_sharp_slopes_are_wenos_where_there_is_room(shape):
    rng = np.random.default_rng(0)
    grid, d = random_grid(rng, shape), len(shape)
    values = np.where(rng.random(shape) < 0.03, np.inf, rng.normal(size=shape))
    sources = values.ravel(), values.ravel(), np.ones(grid.size, np.float32), (0.5, 1.0, np.inf)
    where = grid.geometry, 1 / grid.spacing, np.full(d, 1e9), 0, grid.size
    plain, sharp = np.full((2, 2, 2 * d, grid.size), np.nan)
    fill_slopes(*sources, *where, *plain, None)
    fill_slopes(*sources, *where, *sharp, True)
    for node, axis in np.ndindex(grid.size, d):
        index, sides = np.unravel_index(node, shape), slice(2 * axis, 2 * axis + 2)
        near = index[axis] + np.arange(-3, 4)
        seven = values[(*index[:axis], near % shape[axis], *index[axis + 1 :])]
        fits = grid.periodic[axis] or (near % shape[axis] == near).all()
        wanted = plain[0, sides, node]
        if fits and np.isfinite(seven).all():
            wanted = np.array([_weno(seven[::-1][:6]), _weno(seven[:6])]) / grid.spacing[axis]
        assert sharp[0, sides, node] == pytest.approx(wanted)
    assert np.array_equal(sharp[1] > 0, plain[1] > 0)


def _weno(six):
    """The rise from the fourth towards the third, as Osher and Fedkiw write it, with Z weights."""
    a, b, c, d, e = np.diff(six)
    guesses = np.array([2 * a - 7 * b + 11 * c, -b + 5 * c + 2 * d, 2 * c + 5 * d - e]) / 6
    bends = np.array([a - 2 * b + c, b - 2 * c + d, c - 2 * d + e])
    rough = 13 / 12 * bends**2 + np.array([a - 4 * b + 3 * c, b - d, 3 * c - 4 * d + e]) ** 2 / 4
    weights = np.array([0.1, 0.6, 0.3]) * (1 + abs(rough[0] - rough[2]) / rough)
    return -weights @ guesses / weights.sum()
