"""A run that may be ended at any time, for the price psi:  V = min(psi, the value of going on).

No state outside an obstacle is then infeasible. One that every control takes into a wall or an
obstacle must stop, and its value is given.
"""

from dataclasses import replace

import numpy as np

from bellmin.formulations.task import Outcome, Task
from bellmin.grid.grid import WINDOW
from bellmin.model.arrays import Array
from bellmin.scheme.evaluation import (
    Scratch,
    Workspace,
    linearize,
    new_chain,
    take_slopes,
)
from bellmin.scheme.operator import Operator

_STILL = 1e-5  # of an axis's top speed: ten times the flow that a barrier lets through
_ROUNDING = 1e-13  # of the largest price


def cornered(task: Task, operator: Operator, obstacle: Array) -> Array:
    grid, found = operator.grid, np.zeros(operator.grid.size, bool)
    if not grid.count(obstacle) and not (grid.edges > WINDOW).any():
        return found
    first = replace(operator, stencil=replace(operator.stencil, order=1, cuts=None))
    ground, sides = np.where(obstacle, np.inf, 0.0), range(2 * grid.dimension)
    beside = [grid.shifted(obstacle, side // 2, 1 - side % 2 * 2) for side in sides]
    calm = [~operator.shaken(axis) for axis in range(grid.dimension)]

    def each_batch(scratch: Scratch, span: slice) -> None:
        batch, n = scratch.batch, scratch.batch.count
        take_slopes(first, ground, scratch, span)
        barred = scratch.gaps[:, :n] == 0
        for side in sides:
            axis = side // 2
            barred[side] &= (beside[side][span] | (grid.edges[axis] != WINDOW)) & calm[axis][span]
            batch.slopes[side, :n] = barred[side] * task.scales.barriers[axis]
        operator.hamiltonian.minimizer(batch)
        for side in sides:
            leaves = batch.towards(side) > _STILL * task.scales.speeds[side // 2]
            found[span] |= barred[side] & leaves

    Workspace(first, task.team).each(first, each_batch)
    return found & ~obstacle & ~operator.limits.fixed


def stopped_nodes(task: Task, outcome: Outcome) -> Array:
    """For each slice, where it is strictly better to stop than to go on for a moment."""
    if outcome.operator.limits.stop is None:
        return np.zeros((1, 0), np.uint8)
    grid, times = outcome.grid, outcome.times
    work, chain = Workspace(outcome.operator, task.team), new_chain(outcome.operator)
    found = np.zeros(outcome.values.shape, np.uint8)
    moments = np.diff(times) if len(times) > 1 else [task.scales.crossing_time]
    for k, values in enumerate(outcome.values):
        operator, moment = outcome.operator_at(k), float(moments[min(k, len(moments) - 1)])
        limits = operator.limits
        assert limits.stop is not None
        linearize(operator.going_on(), values, work, chain, shift=1 / moment)
        margin = chain.step - _ROUNDING * np.abs(grid.finite_range(limits.stop)).max()
        if limits.stop_at is not None and k + 1 < len(times):
            margin += (limits.stop_at(times[k + 1]) - limits.stop) / moment * chain.inverse
        gap = limits.stop - values
        found[k] = np.where(limits.fixed, gap == 0, gap < margin)
        grid.exchange(found[k])
    return found
