"""Reachable sets: step a game to its horizon, or until it settles, and keep slices on the way.

The outcome's first slice has been stepped the longest. Its times rise from 0, and for a forward set
they count back from the horizon. Its values have the user's signs, and are still on the device.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from bellmin.compiler.devices import library_of
from bellmin.formulations.horizon import SLICE_BYTES, if_few_slices
from bellmin.formulations.task import Finding, Outcome, Task
from bellmin.grid.grid import Grid
from bellmin.methods.records import Monitor, Record, SetState
from bellmin.methods.time_stepping.sets import SetEquation
from bellmin.methods.time_stepping.stepper import Stepper
from bellmin.minimizers.settings import Exact
from bellmin.model.arrays import Array
from bellmin.model.errors import ProblemError
from bellmin.scheme.game import FARTHEST, LEVEL, STRAIGHT, UPHILL, Game
from bellmin.scheme.players import Players

# A horizon has so many, times the power of 2 that makes them about a third of the nodes.
INTERVALS = 32
MOMENTS = 5  # A coarser grid keeps so many slices, at which the error is then estimated.
# With no horizon, the values are checked so often in a crossing time, and in all.
_LOOKS, _MOST_LOOKS = 4, 800
# It has settled once the mean rate of change is this share of its peak. Values that have left
# the range of the first ones may drift for ever, so for them it goes on only `_LONGER` times as
# long.
_SETTLED, _LONGER = 1e-4, 1.5
_STILL = 1e-5  # A change of this share of that difference, in one look, is rounding.
_TO_COME = 8  # What a longer solve would add is taken as so many times the last look's change.
_USUAL_SIZE = 1e12  # First differences between this and its reciprocal suit single precision.
_SAMPLED_TIMES = 9  # at which a moving set is sought among the nodes


def check(task: Task) -> None:
    options, timed = task.options, task.problem.horizon is not None
    given = {
        "method": options.method == "value",
        "minimizer": not isinstance(options.minimizer, Exact),
        "edges": options.edges == "clamp" and options.step is None,
        "tol": timed and options.tol,
        "max_iterations": timed and options.max_iterations,
    }
    for key in filter(given.get, given):
        raise ProblemError(
            f"A Reachability is stepped through time, so {key} has no meaning for it"
            f"{' with a horizon' * (key in ('tol', 'max_iterations'))}; leave it out."
        )


def intervals_for(nodes: tuple[int, ...]) -> int:
    return INTERVALS * 2 ** max(round(math.log2(max(nodes) / 3 / INTERVALS)), 0)


def stored_slices(nodes: tuple[int, ...], ranks: int) -> int:
    """One more than a power of 2, so that they are evenly spaced and every grid has their times."""
    room = SLICE_BYTES * ranks // (8 * math.prod(nodes))
    return 1 + min(intervals_for(nodes), 2 ** max((room - 1).bit_length() - 1, 0) if room else 1)


def solve_grid(
    task: Task, grid: Grid, coarser: Outcome | None, final: bool, monitor: Monitor
) -> Outcome:
    """A coarser grid is stepped for as long as the finest was, in longer intervals."""
    players, horizon = task.players, task.problem.horizon
    finest = grid if task.checked is None else task.checked.grid
    halvings = 0 if final else max(round(math.log2(max(finest.nodes) / max(grid.nodes))), 1)
    # A run that leaves the window has not reached its set, so the law must see a price there.
    edge = STRAIGHT if players.functions.reach is None else UPHILL
    farthest = FARTHEST
    if task.varies_edges:  # The values may go as far as they could in a window twice as wide.
        edge, farthest = LEVEL if edge == STRAIGHT else STRAIGHT, max(grid.nodes) / 2
    samples = players.samples(max(finest.nodes), halvings)
    order, device = task.options.order, task.options.device
    game = Game(
        players.functions, players, grid, samples, order, finest.nodes, device, edge, farthest
    )
    intervals = intervals_for(finest.nodes) >> halvings
    slices = stored_slices(finest.nodes, finest.ranks.size)
    if task.checked is not None:
        slices = min(slices, MOMENTS) if horizon else 2
        return _stepped(task, game, task.checked.duration, (intervals, slices), monitor)
    if horizon is not None:
        found = _stepped(task, game, horizon, (intervals, slices), monitor)
    else:
        found = _until_settled(task, game, monitor)
    if horizon is None and players.functions.reach is not None:
        # All who reach the set have one settled value, so only the slices show the way there.
        again = _stepped(task, game, found.duration, (intervals, slices), monitor.without_memory())
        found = replace(found, times=again.times, values=again.values, bounds=again.bounds)
    return replace(found, findings=tuple(_findings(found)))


def _for_the_user(game: Game, values: Array) -> Array:
    """Single precision holds all their digits, and their size too unless the units are extreme."""
    real: Any = np.float32 if 1 / _USUAL_SIZE < game.scale < _USUAL_SIZE else np.float64
    return values.astype(real, copy=False) * real(game.functions.sign * game.scale)


def _on_device(game: Game, state: SetState) -> SetState:
    """A state from a checkpoint, as the stepping keeps it."""
    library, real = library_of(game.device), _for_the_user(game, state.values[:0]).dtype
    values, other, slices = map(
        library.asarray, (state.values, state.other, state.slices.astype(real))
    )
    return replace(state, values=values, other=other, slices=slices)


def _first_state(game: Game, count: int) -> SetState:
    first = game.first_values()
    stated = _for_the_user(game, first)
    slices = library_of(game.device).zeros((count, len(first)), stated.dtype)
    slices[-1:] = stated
    return SetState(first, first.copy() if game.keeps_least or not count else first, slices)


def _outcome(game: Game, values: Array, duration: float, record: Record) -> Outcome:
    times, bounds = np.linspace(0, duration, len(values)), [[-math.inf, math.inf]] * len(values)
    return Outcome(game, times, values, np.array(bounds), record, duration=duration)


def _stepped(
    task: Task, game: Game, duration: float, counts: tuple[int, int], monitor: Monitor
) -> Outcome:
    """`counts` has the even intervals and the slices. One less than those divides the intervals."""
    grid, (intervals, slices) = game.grid, counts
    state = monitor.stored(grid)
    if isinstance(state, SetState) and len(state.slices) == slices and state.looks <= intervals:
        state = _on_device(game, state)
    else:
        state = _first_state(game, slices)
    every, least = intervals // max(slices - 1, 1), state.other if game.keeps_least else None
    stepper = Stepper(grid, task.problem.horizon, state.values)
    equation = SetEquation(game, task.team, task.options.step, least)
    for k in range(state.looks + 1, intervals + 1):
        ends = duration * (k - 1) / intervals, duration * k / intervals
        values, steps = stepper(equation, state.values, *ends)
        if k % every == 0 or task.checked is None:  # Only the finest grid has checkpoints.
            equation.finish()
        if k % every == 0:
            kept = values if least is None else least
            state.slices[(intervals - k) // every] = _for_the_user(game, kept)
        state = SetState(
            values, values if least is None else least, state.slices, k, state.steps + steps
        )
        monitor.progress(grid.label, k / intervals)
        monitor.offer(grid, state)
    monitor.offer(grid, state, last=True)
    return _outcome(game, state.slices, duration, Record(state.steps))


def crossing_time(players: Players, grid: Grid, t: float = 0.0) -> float:
    """The least in which the state could cross the grid; 1 if it cannot move."""
    lattice = Grid(grid.states, [max(3, round(500 ** (1 / grid.dimension)))] * grid.dimension)
    x = [
        axis[np.abs(axis[:, None] - near.ravel()).argmin(axis=0)].reshape(near.shape)
        for axis, near in zip(grid.axes, lattice.mesh(), strict=True)
    ]
    speeds = players.top_speeds(players.rows(x, t, players.samples(0)))
    return 1 / float((np.array(list(map(np.max, speeds))) / (grid.upper - grid.lower)).max() or 1.0)


def _changes(grid: Grid, values: Array, before: Array, first: tuple[float, float]) -> list[float]:
    """The net change within the `first` range, that over all nodes, and the largest at any node.

    The true values move one way only, so an oscillation at a kink cancels in the net changes.
    """
    now, change = values[grid.own], values[grid.own] - before[grid.own]
    change *= np.abs(change) >= _STILL * (1 + max(map(abs, first)))
    is_within = (first[0] - 1 <= now) & (now <= first[1] + 1)
    sums = [float(each.sum(dtype=float)) for each in (change * is_within, change)]
    largest = grid.ranks.max(float(np.abs(change).max()))
    return [*np.abs(grid.ranks.sum(sums)).tolist(), float(largest)]


def _has_settled(changes: list[list[float]], tol: float | None) -> bool:
    if len(changes) < 2:
        return False
    near, far, largest = np.transpose(changes)
    if tol is not None:
        return bool(largest[-1] <= tol)
    moving = np.flatnonzero(near > _SETTLED * near.max())
    until = moving[-1] + 1 if len(moving) else 0
    quiet = far[-2:].max() <= _SETTLED * far.max()
    return bool(len(near) >= until + 2 and (quiet or len(near) >= _LONGER * until > 0))


def _until_settled(task: Task, game: Game, monitor: Monitor) -> Outcome:
    grid, options = game.grid, task.options
    look, state = crossing_time(task.players, grid) / _LOOKS, monitor.stored(grid)
    if isinstance(state, SetState) and len(state.changes) == state.looks:
        state = _on_device(game, state)
    else:
        state = _first_state(game, 0)
    stepper, equation = (
        Stepper(grid, None, state.values),
        SetEquation(game, task.team, options.step),
    )
    first = grid.finite_range(game.first_values())
    tol, most = options.tol and options.tol / game.scale, options.max_iterations
    while not (settled := _has_settled(state.changes, tol)):
        if state.steps >= most if most else state.looks >= _MOST_LOOKS:
            break
        before, k = state.values.copy(), state.looks + 1
        values, steps = stepper(equation, state.values, (k - 1) * look, k * look)
        equation.finish()
        changes = [*state.changes, _changes(grid, values, before, first)]
        state = SetState(values, before, state.slices, k, state.steps + steps, changes)
        monitor.progress(grid.label, 1 - changes[-1][1] / (max(c[1] for c in changes) or 1.0))
        monitor.offer(grid, state)
    monitor.offer(grid, state, last=True)
    remaining = np.abs(state.values - state.other) * np.float32(_TO_COME * game.scale)
    change = float(grid.ranks.max(float(remaining.max())))
    record = Record(state.steps, change=change, settled=settled, remaining=remaining)
    return _outcome(game, _for_the_user(game, state.values)[None], state.looks * look, record)


def _findings(outcome: Outcome) -> Iterator[Finding]:
    grid, game = outcome.grid, outcome.game
    for region in game.functions.regions:
        if region.returns_booleans:
            yield Finding("boolean-region", {"region": f"{region.label} set"})
        times = np.linspace(0, outcome.duration, _SAMPLED_TIMES if region.extras else 1)
        if not grid.ranks.any(any((game.level(region, s) <= 0).any() for s in times)):
            yield Finding("set-unseen", {"region": region.label})
    lowest, highest = grid.finite_range(outcome.values[0])
    if not (lowest <= 0 if game.functions.sign > 0 else highest > 0):
        yield Finding("nobody-wins", {"kind": "safe" if game.functions.sign < 0 else "reachable"})
    yield from if_few_slices(len(outcome.times))
