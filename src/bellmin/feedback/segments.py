"""Short runs of the closed loop from many states at once, which check the value against it.

With no horizon each run has its own step, in which it crosses part of a cell. The control is held
over a step, and taken where the state is expected halfway through it: that loses a quarter as much
as the control at the start would.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bellmin.feedback.events import Event, Move
from bellmin.feedback.law import Law
from bellmin.feedback.plant import BLOCKED, FINISHED, REACHED, Plant
from bellmin.feedback.runs import Runs
from bellmin.grid.grid import Grid
from bellmin.model.arrays import Array

_CELLS_PER_STEP, _SHARE_OF_RANGE = 0.7, 0.01  # A step is no longer than either.
_MOST_STEPS = 600  # So many lead about the whole way across the grid.
PYTHON = 60  # A step with no runs in it costs as much as so many runs add.
# A step allows for this share of the last one's speed, since a control may switch back.
_REMEMBERED = 0.9
# For states as columns: each one's status, with FINISHED to go on; and if it is clear of the edges.
Watch = Callable[[Array], tuple[Array, Array]]


@dataclass(frozen=True)
class Segments:
    """A run that arrives, is blocked or is no longer clear ends one step short of that."""

    ends: Array
    times: Array  # that each took
    costs: Array
    arrived: Array
    clear: Array  # whether it was so all the way


@dataclass(frozen=True)
class Pace:
    steps: int  # on average: with no horizon, a run that ends leaves its steps to the others
    slowest: float  # in steps a unit of time; a run at rest takes steps of this length
    is_fixed: bool = False  # all runs take such steps, as they must with a horizon


def steps_per_time(grid: Grid, x: Array, flow: Array) -> Array:
    widths = grid.spacing[:, None] if grid.is_even else grid.widths(x)
    longest = np.minimum(
        _CELLS_PER_STEP * widths, _SHARE_OF_RANGE * (grid.upper - grid.lower)[:, None]
    )
    return np.abs(flow / longest).max(axis=0)


class _Watched(Event):
    """It keeps whether each run has been clear, and the last flow of those that are going."""

    sees_every_step = True

    def __init__(self, plant: Plant, watch: Watch, x: Array, flow: Array) -> None:
        self._walls, self._watch = np.flatnonzero(plant.walls).tolist(), watch
        self.clear, self.flow = watch(x)[1], flow

    def during(self, move: Move) -> tuple[Array, Array]:
        status, is_clear = self._watch(move.after)
        self.clear[move.runs] = is_clear = is_clear & self.clear[move.runs]
        is_blocked = move.is_undefined | ~is_clear
        for axis in self._walls:
            is_blocked |= move.after[axis] - move.x[axis] != move.moved[axis]
        status[is_blocked] = BLOCKED
        goes_on = status == FINISHED
        self.flow = (move.moved / move.dt).compress(goes_on, axis=1)
        return np.where(goes_on, np.inf, 0.0), status


def run_segments(
    law: Law, plant: Plant, x: Array, flow: Array, pace: Pace, watch: Watch
) -> Segments:
    """`flow` is the closed loop's at x."""
    count, watched = x.shape[1], _Watched(plant, watch, x, flow)
    runs, steer = Runs(law, plant, x, [watched]), law.playing(count)
    rates, left = np.zeros(count), pace.steps * (count + PYTHON)
    if pace.is_fixed:
        for until in plant.step_ends(pace.steps / pace.slowest, 1 / pace.slowest):
            if not len(runs.going):
                break
            half = (until - float(runs.t)) / 2
            runs.advance(steer(runs.x + half * watched.flow, runs.now + half), None, until)
    for _ in range(0 if pace.is_fixed else _MOST_STEPS):
        going, x, flow = runs.going, runs.x, watched.flow
        if not len(going) or left <= 0:
            break
        rate = np.maximum(_REMEMBERED * rates[going], steps_per_time(law.grid, x, flow))
        rates[going], dt = rate, 1 / np.maximum(rate, pace.slowest)
        runs.advance(steer(x + dt / 2 * flow, 0.0), None, runs.t + dt)
        left -= len(runs.going) + PYTHON
    runs.finish()
    return Segments(
        runs.end_state, runs.end_time, runs.total, runs.status == REACHED, watched.clear
    )
