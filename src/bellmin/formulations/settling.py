"""A set with no horizon: step until the values settle, perhaps from an earlier solution."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bellmin.compiler.devices import library_of
from bellmin.formulations.set_states import (
    first_state,
    for_the_user,
    jumps_of,
    on_device,
    outcome_of,
)
from bellmin.formulations.task import Outcome, Task
from bellmin.grid.grid import Grid, with_discrete
from bellmin.grid.interpolation import resample
from bellmin.methods.coarse_to_fine import coarser_grids
from bellmin.methods.records import Monitor, Record, SetState
from bellmin.methods.time_stepping.sets import SetEquation
from bellmin.methods.time_stepping.stepper import Stepper
from bellmin.model.arrays import Array
from bellmin.scheme.game import Game
from bellmin.scheme.players import Players

# With no horizon, the values are checked so often in a crossing time, and in all.
_LOOKS, _MOST_LOOKS = 4, 800
# It has settled once the mean rate of change is this share of its peak. Values that have left
# the range of the first ones may drift for ever, so for them it goes on only `_LONGER` times as
# long.
_SETTLED, _LONGER = 1e-4, 1.5
_STILL = 1e-5  # A change of this share of that difference, in one look, is rounding.
_TO_COME = 8  # What a longer solve would add is taken as so many times the last look's change.
_TIMID = 0.02  # A warm start may end so many of those differences on the safe side.


def crossing_time(players: Players, grid: Grid, t: float = 0.0) -> float:
    """The least in which the state could cross the grid; 1 if it cannot move."""
    count = max(3, round(500 ** (1 / grid.dimension)))
    lattice = Grid(grid.states, with_discrete(grid.states, [count] * grid.dimension))
    x = [
        axis[np.abs(axis[:, None] - near.ravel()).argmin(axis=0)].reshape(near.shape)
        for axis, near in zip(grid.axes, lattice.mesh(), strict=True)
    ]
    speeds = players.top_speeds(players.rows(x, t, players.samples(0)))
    return 1 / float((np.array(list(map(np.max, speeds))) / (grid.upper - grid.lower)).max() or 1.0)


def _changes(
    grid: Grid, values: Array, before: Array, first: tuple[float, float], goes_both_ways: bool
) -> list[float]:
    """The net change within the `first` range, that over all nodes, and the largest at any node.

    Unless they are given a start, the true values move one way only. So an oscillation at a kink
    cancels in the net changes.
    """
    now, change = values[grid.own], values[grid.own] - before[grid.own]
    change *= np.abs(change) >= _STILL * (1 + max(map(abs, first)))
    change = np.abs(change) if goes_both_ways else change
    is_within = (first[0] - 1 <= now) & (now <= first[1] + 1)
    sums = [float(each.sum(dtype=float)) for each in (change * is_within, change)]
    largest = grid.ranks.max(float(np.abs(change).max()))
    return [*np.abs(grid.ranks.sum(sums)).tolist(), float(largest)]


def _has_settled(changes: list[list[float]], tol: float | None, peaks: Sequence[float]) -> bool:
    """The changes are judged against their own greatest, or against these two if they are more."""
    if len(changes) < 2:
        return False
    near, far, largest = np.transpose(changes)
    if tol is not None:
        return bool(largest[-1] <= tol)
    moving = np.flatnonzero(near > _SETTLED * max(near.max(), peaks[0]))
    until = moving[-1] + 1 if len(moving) else 0
    quiet = far[-2:].max() <= _SETTLED * max(far.max(), peaks[1])
    return bool(len(near) >= until + 2 and (quiet or len(near) >= _LONGER * until > 0))


class _Warm(NamedTuple):
    values: Array  # W over the game's scale
    peaks: Sequence[float] = (0.0, 0.0)  # of the changes that a start from nothing would have had
    duration: float = 0.0  # that it would have taken


def _settling(
    task: Task, game: Game, monitor: Monitor, warm: _Warm | None
) -> tuple[SetState, bool]:
    grid, options, jumps = game.grid, task.options, jumps_of(task, game)
    look, state = crossing_time(task.players, grid) / _LOOKS, monitor.stored(grid)
    if isinstance(state, SetState) and len(state.changes) == state.looks:
        state = on_device(game, state)
    else:
        state = first_state(game, 0, jumps)
        if warm is not None:
            state.values[:] = library_of(game.device).asarray(game.within_limits(warm.values, 0.0))
    stepper = Stepper(grid, None, state.values)
    equation = SetEquation(game, task.team, options.step, None, jumps)
    first, peaks = grid.finite_range(game.first_values()), warm.peaks if warm else (0.0, 0.0)
    tol, most = options.tol and options.tol / game.scale, options.max_iterations
    goes_both_ways = warm is not None or game.functions.terminal_value is not None
    while not (settled := _has_settled(state.changes, tol, peaks)):
        if state.steps >= most if most else state.looks >= _MOST_LOOKS:
            break
        before, k = state.values.copy(), state.looks + 1
        values, steps = stepper(equation, state.values, (k - 1) * look, k * look)
        equation.finish()
        changes = [*state.changes, _changes(grid, values, before, first, goes_both_ways)]
        state = SetState(values, before, state.slices, k, state.steps + steps, changes)
        monitor.progress(grid.label, 1 - changes[-1][1] / (max(c[1] for c in changes) or 1.0))
        monitor.offer(grid, state)
    monitor.offer(grid, state, last=True)
    return state, settled


def warm_start(task: Task, game: Game) -> _Warm | None:
    """The earlier solution's values, if on a coarser grid they lead to the same as no start does.

    Values that are too timid stay so wherever the state can rest (Herbert and others). With
    `reach`, the slices must be stepped from the start anyway.
    """
    grid, functions = game.grid, game.functions
    grids = coarser_grids(grid, task.options.focus, False)
    is_possible = functions.sign < 0 and functions.terminal_value is None and grid.ranks.size == 1
    if task.earlier is None or not (is_possible and grids):
        return None
    coarse, (theirs, known) = replace(game, grid=grids[-1], device="cpu"), task.earlier.levels[-1]

    def read(own: Game) -> Array:
        return resample(known.astype(float), theirs, own.grid, task.team) / -own.scale

    if theirs.ranks.size > 1 or not np.isfinite(start := read(game)).all():
        return None
    cold = _settling(task, coarse, Monitor(), None)[0]
    peaks = np.max(cold.changes, axis=0)[:2]
    warmed = _settling(task, coarse, Monitor(), _Warm(read(coarse), peaks))[0]
    if warmed.looks >= cold.looks or (warmed.values - cold.values).max() > _TIMID:
        return None
    ratio = grid.total / coarse.grid.total * coarse.scale / game.scale
    return _Warm(start, ratio * peaks, cold.looks * crossing_time(task.players, grid) / _LOOKS)


def until_settled(task: Task, game: Game, monitor: Monitor, warm: _Warm | None) -> Outcome:
    grid, (state, settled) = game.grid, _settling(task, game, monitor, warm)
    remaining = np.abs(state.values - state.other) * np.float32(_TO_COME * game.scale)
    change = float(grid.ranks.max(float(remaining.max())))
    record = Record(state.steps, change=change, settled=settled, remaining=remaining)
    duration = state.looks * crossing_time(task.players, grid) / _LOOKS
    elapsed = np.array([max(duration, warm.duration if warm else 0.0)])
    return outcome_of(game, for_the_user(game, state.values)[None], elapsed, record)
