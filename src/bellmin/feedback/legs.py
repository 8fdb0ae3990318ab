"""Short runs of the closed loop from many states at once, with the user's own functions.

With no horizon each run has its own step, in which it crosses part of a cell. The control is held
over a step, and taken where the state is expected halfway through it: that loses a quarter as much
as the control at the start would.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bellmin.feedback.law import Law
from bellmin.feedback.plant import UNDEFINED, Plant, Stepper
from bellmin.grid.grid import Grid
from bellmin.model.arrays import Array

ARRIVED, GOING, STOPPED = 1, 0, -1
_CELLS_PER_STEP, _SHARE_OF_RANGE = 0.7, 0.01  # a step is no longer than either
_MOST_STEPS = 600  # of a leg: about the whole way
PYTHON = 60  # runs: what a step costs with none
_REMEMBERED = 0.9  # of the last step's pace: a control that switches may be as fast again
# For states as columns: whether each has ARRIVED, is GOING or must be STOPPED; and if it is clear.
Watch = Callable[[Array], tuple[Array, Array]]


@dataclass(frozen=True)
class Legs:
    """A run that arrives, is stopped or is no longer clear ends one step short of that."""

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


def run_legs(law: Law, plant: Plant, x: Array, flow: Array, pace: Pace, watch: Watch) -> Legs:
    """`flow` is the closed loop's at x."""
    (d, count), walls = x.shape, np.flatnonzero(plant.walls).tolist()
    steer, stepper = law.playing(count), Stepper(plant, count)
    legs = Legs(x.copy(), np.zeros(count), np.zeros(count), np.zeros(count, bool), watch(x)[1])
    going, (t, paid), clear = np.arange(count), np.zeros((2, count)), legs.clear.copy()

    def end(which: Array) -> None:
        runs = going[which]
        legs.ends[:, runs], legs.times[runs] = x[:, which], t[which]
        legs.costs[runs], legs.clear[runs] = paid[which], clear[which]

    rate, left = np.zeros(count), pace.steps * (count + PYTHON)
    fixed = np.diff(
        [0.0, *plant.step_ends(pace.steps / pace.slowest, 1 / pace.slowest)] * pace.is_fixed
    )
    for step in range(len(fixed) if pace.is_fixed else _MOST_STEPS):
        if pace.is_fixed:
            dt, now = np.full(len(t), fixed[step]), plant.start + t[0] + fixed[step] / 2
        else:
            rate = np.maximum(_REMEMBERED * rate, steps_per_time(law.grid, x, flow))
            dt, now = 1 / np.maximum(rate, pace.slowest), 0.0
        found = stepper.apart(x, steer(x + dt / 2 * flow, now), t, dt)
        status, is_clear = watch(found[:d])
        status[found[d + 1] == UNDEFINED] = STOPPED
        unconfined = found[d + 2 : 2 * d + 2]
        for axis in walls:
            status[unconfined[axis] != found[axis]] = STOPPED
        flow, clear = (unconfined - x) / dt, clear & is_clear
        later, after, cost = t + dt, found[:d], paid + found[d]
        status[~clear] = STOPPED
        if status.any():
            end(status != GOING)
            legs.arrived[going[status == ARRIVED]] = True
            kept = np.flatnonzero(status == GOING)
            going, later, cost, clear = going[kept], later[kept], cost[kept], clear[kept]
            after, flow, rate = after.take(kept, axis=1), flow.take(kept, axis=1), rate[kept]
        x, t, paid = after, later, cost
        left -= len(going) + PYTHON
        if not len(going) or (left <= 0 and not pace.is_fixed):
            break
    end(np.ones(len(going), bool))
    return legs
