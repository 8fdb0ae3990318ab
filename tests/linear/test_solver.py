"""The linear solver against a sparse factorisation."""

import numpy as np
import pytest
import scipy.sparse as sparse
from grids import SHAPES, random_grid
from scipy.sparse.linalg import spsolve

from bellmin.grid.threads import Team
from bellmin.linear.solver import LinearSolver
from bellmin.scheme.chain import DOWN, Chain


@pytest.mark.parametrize("noisy", [False, True])
@pytest.mark.parametrize("shape", [*SHAPES, (260, 200)])
def test_linear_solver(shape, noisy):
    rng = np.random.default_rng(1)
    grid, nodes = random_grid(rng, shape), np.arange(np.prod(shape))
    chain, jumps = Chain(len(shape), grid.size, noisy), sparse.csr_matrix((grid.size, grid.size))
    for axis in range(len(shape)):
        flow = rng.normal(size=grid.size).astype(np.float32)
        inner = [grid.shifted(nodes, axis, by) != nodes for by in (1, -1)]
        chain.drift[axis] = flow * np.where(flow > 0, *inner)
        if noisy:
            chain.diffusion[axis] = 5 * (inner[0] & inner[1])
        if axis < len(shape) - 1:
            chain.heading |= np.where(flow > 0, 1 << axis, 1 << DOWN + axis).astype(np.uint16)
        for by in (1, -1):
            rate = np.maximum(by * chain.drift[axis], 0, dtype=float)
            rate += chain.diffusion[axis] if noisy else 0
            jumps += sparse.csr_matrix((rate, (nodes, grid.shifted(nodes, axis, by))), jumps.shape)
    chain.inverse[:] = 1 / (0.05 + np.ravel(jumps.sum(axis=1)))
    right, team = rng.normal(size=grid.size), Team(2)
    solver = LinearSolver(grid, chain, team, np.full(len(shape), noisy))
    expected = spsolve((sparse.eye(grid.size) - sparse.diags(chain.inverse) @ jumps).tocsc(), right)
    assert solver.solve(right, 1e-10) == pytest.approx(expected, abs=1e-6)
    team.close()
