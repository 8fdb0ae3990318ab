"""The fast kernels against slow, obvious versions."""

import numpy as np
import pytest
import scipy.sparse as sparse
from scipy.sparse.linalg import spsolve

import bellmin as bm
from bellmin.model.axes import Axis
from bellmin.scheme.chain import DOWN, Chain
from bellmin.scheme.grid import Grid
from bellmin.scheme.interpolation import resample
from bellmin.scheme.slopes import fill_slopes
from bellmin.scheme.tables import Tables
from bellmin.scheme.threads import Team
from bellmin.solvers.linear import LinearSolver

SHAPES = [(3,), (4,), (50,), (3, 3), (9, 4), (5, 12), (4, 7, 6), (3, 5, 4, 6)]


def random_grid(rng, shape):
    kinds = rng.choice([Axis, bm.Periodic], len(shape))
    return Grid({f"s{i}": kind(0, 1 + i) for i, kind in enumerate(kinds)}, shape)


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
    return at(j + by) - at(j) - (centre * onward > 0) * np.sign(centre) * min(sizes) / 2


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("seed", range(3))
def test_slopes(shape, seed):
    rng = np.random.default_rng(seed)
    grid, d = random_grid(rng, shape), len(shape)
    values = rng.normal(size=shape)
    start, stop = sorted(rng.choice(grid.size + 1, 2, replace=False)) if seed else (0, grid.size)
    slopes, gaps = np.full((2, 2 * d, grid.size), np.nan)
    scales = grid.geometry, 1 / grid.spacing, np.full(d, 1e9), 2
    fill_slopes(
        values.ravel(), np.zeros(grid.size, np.uint8), *scales, start, stop - start, slopes, gaps
    )
    for node in range(start, stop):
        index = np.unravel_index(node, shape)
        for side in range(2 * d):
            axis = side // 2
            line = values[(*index[:axis], slice(None), *index[axis + 1 :])]
            slope = obvious_slope(line, index[axis], 1 - side % 2 * 2, grid.periodic[axis])
            expected = (1e9, 0) if slope is None else np.array([slope, 1]) / grid.spacing[axis]
            assert (slopes[side, node - start], gaps[side, node - start]) == pytest.approx(expected)


@pytest.mark.parametrize("noisy", [False, True])
@pytest.mark.parametrize("shape", [*SHAPES, (260, 200)])
def test_linear_solver(shape, noisy):
    rng = np.random.default_rng(1)
    grid, nodes = random_grid(rng, shape), np.arange(np.prod(shape))
    chain, jumps = Chain(len(shape), grid.size), sparse.csr_matrix((grid.size, grid.size))
    for axis in range(len(shape)):
        flow = rng.normal(size=grid.size)
        chain.heading |= np.where(flow > 0, 1 << axis, 1 << DOWN + axis).astype(np.uint16)
        for side, by in enumerate((1, -1)):
            neighbours = grid.shifted(nodes, axis, by)
            chain.rates[2 * axis + side] = (np.maximum(by * flow, 0) + 5 * noisy) * (
                neighbours != nodes
            )
            jumps += sparse.csr_matrix(
                (chain.rates[2 * axis + side].astype(float), (nodes, neighbours)), jumps.shape
            )
    chain.inverse[:] = 1 / (0.05 + chain.rates.sum(axis=0, dtype=float))
    right, team = rng.normal(size=grid.size), Team(2)
    solver = LinearSolver(grid, chain, team, np.full(len(shape), noisy))
    solver.refresh()
    expected = spsolve((sparse.eye(grid.size) - sparse.diags(chain.inverse) @ jumps).tocsc(), right)
    assert solver.solve(right, 1e-10) == pytest.approx(expected, abs=1e-6)
    team.close()


@pytest.mark.parametrize("shape", SHAPES)
def test_tables_gather_what_broadcasting_gives(shape):
    rng = np.random.default_rng(2)
    rows = [rng.normal(size=np.where(rng.random(len(shape)) < 0.5, shape, 1)) for _ in range(12)]
    tables, size = Tables.pack(rows, shape), int(np.prod(shape))
    found = np.empty((12, size - 1))
    tables.fill_constants(found)
    tables.fill(1, size - 1, found)
    assert np.array_equal(found, [np.broadcast_to(row, shape).ravel()[1:] for row in rows])


def test_resampling_is_exact_on_quadratics():
    def quadratic(x):
        return x[0] ** 2 - 3 * x[0] * x[1] + 2 * x[1] ** 2 + x[1]

    coarse, fine = (Grid({"x": Axis(-1, 1), "y": Axis(0, 3)}, n) for n in [(5, 8), (12, 15)])
    assert resample(coarse.evaluate(quadratic), coarse, fine, Team()) == pytest.approx(
        fine.evaluate(quadratic)
    )
