"""Solve x = min(right + P x, room), by Howard's method: hold some nodes at `room`, and solve.

From the second solve on the held set only shrinks, by at least one node each time.
"""

import numpy as np

from bellmin.grid.grid import Grid
from bellmin.linear.solver import LinearSolver
from bellmin.model.arrays import Array

_SLACK = 100  # A fault that is below so many times the solves' tolerance is their noise.


def solve_holding(
    linear: LinearSolver, right: Array, held: Array, given: Array, tolerance: float
) -> Array:
    """x is `given` at the `held` nodes."""
    inverse, free = linear.chain.inverse, linear.chain.inverse[held]
    inverse[held] = 0.0
    x = linear.solve(np.where(held, given, right), tolerance)
    inverse[held] = free
    return x


def solve_capped(
    linear: LinearSolver, grid: Grid, right: Array, room: Array, tolerance: float
) -> tuple[Array, Array]:
    """x, and the nodes at which it is held."""
    held, lacking = room < right, np.zeros(grid.size)
    for _ in range(sum(grid.nodes)):
        x = solve_holding(linear, right, held, room, tolerance)
        linear.smoother.share(x)
        linear.smoother.defect(right, 1.0, x, lacking)
        fault = np.abs(np.minimum(lacking, room - x))[grid.own].max()
        fault, size = grid.ranks.max([fault, np.abs(x[grid.own]).max()])
        if fault <= _SLACK * tolerance * size:
            break
        held = room - x < lacking
    return x, held
