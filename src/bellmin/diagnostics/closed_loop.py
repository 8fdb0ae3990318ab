"""The discrepancy G = J - V, between what runs of the closed loop pay and what the value says.

The chain diffuses into steep fronts that real paths pass by, and a coarser grid does too. Both then
say far too much. J uses none of the grid's tables. To run every state to its end would take far
longer than the solve, so from each node of a coarse lattice only one segment of the path is run, to
y in the time T, and the rest is interpolated on the lattice:

    G(x) = cost of the segment + exp(-discount T) V(y) - V(x) + exp(-discount T) G(y).

That diffuses once a segment, whereas the chain does once a cell.
"""

import math
from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array

from bellmin.diagnostics.richardson import carried
from bellmin.feedback.law import Law
from bellmin.feedback.plant import Plant
from bellmin.feedback.plant_stepper import Stepper
from bellmin.formulations.task import Outcome, Task
from bellmin.grid import cells
from bellmin.grid.grid import Grid
from bellmin.grid.threads import Team, spans
from bellmin.model.arrays import Array

_MOST_NODES, _FEWEST_NODES = 40_000, 400  # Every rank holds the lattice whole.
_TOGETHER = 2048  # So many runs are stepped at once, and their registers fit the cache.
# The check may take so many steps of runs for each unit of the solve's work, which costs about a
# fifth of a step.
_STEPS_PER_WORK = 0.1
_SEGMENTS, _FEWEST_STEPS = 3, 20  # So many cross the grid, and each has at least so many steps.
_CELLS_PER_STEP = 0.7
_LONGEST_PATH = 40  # The sum is taken over so many crossings of the grid.


def can_tell(task: Task, outcome: Outcome) -> bool:
    """Of a problem with no chance, and no geometry that would mislead the closed loop too."""
    is_slow = any(f.is_looped for f in task.functions.untraced())
    return outcome.record.settled and not (task.terms or is_slow)


def _segments(law: Law, plant: Plant, x: Array, flow: Array, steps: int, slowest: float) -> Array:
    """Rows of their ends, their costs and their durations. Each run has its own step.

    The control is taken where the state is expected halfway through a step, which loses a quarter
    as much as the control at its start would.
    """
    (d, count), grid = x.shape, law.grid
    stepper, steer = Stepper(plant, count), law.playing(count)
    t, paid, rates = np.zeros((3, count))
    for _ in range(steps):
        # A control may switch back, so a step allows for the last ones' speed too.
        rates = np.maximum(0.9 * rates, _steps_per_time(grid, x, flow))
        dt = 1 / np.maximum(rates, slowest)
        found = stepper(x, steer(x + dt / 2 * flow, 0.0), None, t, dt)
        flow, x = (plant.reached_in(found) - x) / dt, found[:d]
        t, paid = t + dt, paid + found[d]
    return np.vstack([x, paid, t])


def _steps_per_time(grid: Grid, x: Array, flow: Array) -> Array:
    return np.abs(flow / grid.widths(x)).max(axis=0) / _CELLS_PER_STEP


def _run(task: Task, law: Law, x: Array, steps: int) -> Array:
    plant, count = Plant(law, confined=True), x.shape[1]
    flow = law.motion(x.T.copy(), 0.0)[-len(x) :]
    rates = _steps_per_time(law.grid, x, flow)
    slowest = max(np.median(rates), rates.mean() / 2, task.problem.discount) or 1.0
    is_threaded = law.grid.ranks.size == 1 and not task.functions.untraced()
    parts = (task.team if is_threaded else Team()).map(
        lambda part, _: _segments(law, plant, x[:, part], flow[:, part], steps, slowest),
        spans(0, count, min(_TOGETHER, -(-count // 2))),
    )
    return np.hstack(parts)


def _onward(law: Law, lattice: Grid, ends: Array, fronts: Array) -> tuple[Array, Array]:
    """The corners of the cell in which each segment ends, and their weights.

    A front's error must not reach the paths that avoid it. So a corner counts for next to nothing
    if `fronts` is much larger there than at the end itself.
    """
    corners, weights = cells.corners(ends.T.copy(), lattice.geometry, cells.frame_of(lattice))
    data, states = law.data, lattice.positions(np.arange(lattice.size))
    at_nodes, at_ends = (
        data.across_ranks(lambda mine: data.multilinear(mine, fronts), x.T.copy())
        for x in (states, ends)
    )
    with np.errstate(invalid="ignore", divide="ignore"):
        weights *= np.fmin(at_ends[:, None] / at_nodes[corners], 1) ** 4
    return corners, weights / np.maximum(weights.sum(axis=1, keepdims=True), 1e-300)


def discrepancy(task: Task, outcome: Outcome, law: Law, fronts: Array) -> Array:
    """|G| at the nodes. `fronts` is large where the value is too steep."""
    grid, discount = outcome.grid, task.problem.discount
    steps = max(max(grid.nodes) // _SEGMENTS, _FEWEST_STEPS)
    nodes = np.clip(_STEPS_PER_WORK * outcome.work / steps, _FEWEST_NODES, _MOST_NODES)
    share = min(0.5, (nodes / grid.total) ** (1 / grid.dimension))
    counts = [max(3, math.ceil(share * count)) for count in grid.nodes]
    lattice = Grid(grid.states, counts, focus=task.options.focus)
    law = replace(law, data=law.data.tabulated())
    x = lattice.positions(np.arange(lattice.size))
    ends, (paid,), (lasted,) = np.split(_run(task, law, x, steps), [-2, -1])
    ends, fading = np.where(np.isfinite(ends), ends, x), np.exp(-discount * lasted)
    own = np.nan_to_num(paid + fading * law.value(ends) - law.value(x), posinf=0.0, neginf=0.0)
    corners, weights = _onward(law, lattice, ends, fronts)
    starts = np.arange(0, corners.size + 1, corners.shape[1])
    onward = csr_array(
        ((fading[:, None] * weights).ravel(), corners.ravel(), starts), (len(own),) * 2
    )
    found = own.copy()
    for _ in range(_LONGEST_PATH * _SEGMENTS):
        found += (own := onward @ own)
    if discount:  # What is left is at rest, where the steps are longest, and is a geometric series.
        found += own * fading.min() / max(1 - fading.min(), 1e-12)
    return carried(np.abs(found), lattice, grid, task.team)
