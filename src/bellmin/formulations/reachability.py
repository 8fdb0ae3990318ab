"""Reachable sets: step a game to its horizon, or until it settles, and keep slices on the way.

The outcome's first slice has been stepped the longest. Its times rise from 0, and for a forward set
they count back from the horizon. Its values have the user's signs, and are still on the device.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from bellmin.compiler.devices import library_of, not_on_gpu
from bellmin.formulations.horizon import SLICE_BYTES, if_few_slices
from bellmin.formulations.task import Finding, Outcome, Task
from bellmin.grid.grid import Grid, with_discrete
from bellmin.grid.interpolation import resample
from bellmin.methods.coarse_to_fine import coarser_grids
from bellmin.methods.records import Monitor, Record, SetState
from bellmin.methods.time_stepping.sets import SetEquation
from bellmin.methods.time_stepping.stepper import Stepper
from bellmin.minimizers.settings import Exact
from bellmin.model.arrays import Array
from bellmin.model.errors import ProblemError
from bellmin.model.retraction import no_control_at
from bellmin.scheme.game import FARTHEST, LEVEL, STRAIGHT, UPHILL, Game
from bellmin.scheme.players import Players
from bellmin.terms.jumps.in_sets import SetJumps
from bellmin.terms.jumps.timed import TimedJumps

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
_TIMID = 0.02  # A warm start may end so many of those differences on the safe side.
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
    if task.functions.jumps and options.device != "cpu":
        raise not_on_gpu("a Reachability with jumps")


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
    _check_room(game)
    intervals = intervals_for(finest.nodes) >> halvings
    slices = stored_slices(finest.nodes, finest.ranks.size)
    if task.checked is not None:
        slices = min(slices, MOMENTS) if horizon else 2
        return _stepped(task, game, task.checked.duration, (intervals, slices), monitor)
    if horizon is not None:
        found = _stepped(task, game, horizon, (intervals, slices), monitor)
    else:
        found = _until_settled(task, game, monitor, _warm_start(task, game))
    if horizon is None and players.functions.reach is not None:
        # All who reach the set have one settled value, so only the slices show the way there.
        again = _stepped(task, game, found.duration, (intervals, slices), monitor.without_memory())
        found = replace(found, times=again.times, values=again.values, bounds=again.bounds)
    return replace(found, findings=tuple(_findings(found)))


def _check_room(game: Game) -> None:
    if (room := game.functions.room) is None:
        return
    for t in np.linspace(0, game.functions.problem.horizon or 0.0, _SAMPLED_TIMES**room.is_timed):
        empty = game.grid.evaluate(lambda x, t=t: room.given(x, t=t)[0]) <= 0  # type: ignore[misc]
        if place := game.grid.first_place(game.grid.own_nodes(empty)):
            raise no_control_at(place)


def _jumps_of(task: Task, game: Game) -> SetJumps | None:
    return SetJumps(game, task.team, task.varies_edges) if game.functions.jumps else None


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


def _first_state(game: Game, count: int, jumps: SetJumps | None) -> SetState:
    first = game.first_values()
    if jumps is not None:
        jumps.at_once(first, 0.0)
    stated = _for_the_user(game, first)
    slices = library_of(game.device).zeros((count, len(first)), stated.dtype)
    slices[-1:] = stated
    return SetState(first, first.copy() if game.keeps_least or not count else first, slices)


def _outcome(game: Game, values: Array, elapsed: Array, record: Record) -> Outcome:
    """`elapsed` has each slice's time in the stepping, the longest first."""
    times, bounds = elapsed[0] - elapsed, np.array([[-math.inf, math.inf]] * len(values))
    return Outcome(game, times, values, bounds, record, duration=float(elapsed[0]))


def _timetable(
    duration: float, counts: tuple[int, int], timed: TimedJumps | None
) -> tuple[Array, Array]:
    """When each interval ends, and those that get a slice. Both sides of a timed jump do."""
    ends, kept = (np.linspace(0, duration, count) for count in (counts[0] + 1, counts[1]))
    if timed is not None:
        ends, kept = timed.with_intervals(ends), timed.with_intervals(kept)
    return ends, np.abs(ends[:, None] - kept).argmin(axis=0)[::-1]


def _stepped(
    task: Task, game: Game, duration: float, counts: tuple[int, int], monitor: Monitor
) -> Outcome:
    """`counts` has the even intervals and the slices. One less than those divides the intervals."""
    grid, jumps, timed = game.grid, _jumps_of(task, game), TimedJumps.of(task.functions)
    (ends, kept), state = _timetable(duration, counts, timed), monitor.stored(grid)
    if isinstance(state, SetState) and len(state.slices) == len(kept) and state.looks < len(ends):
        state = _on_device(game, state)
    else:
        state = _first_state(game, len(kept), jumps)
    rows = {k: row for row, k in enumerate(kept.tolist())}
    least = state.other if game.keeps_least else None
    stepper = Stepper(grid, task.problem.horizon, state.values)
    equation = SetEquation(game, task.team, task.options.step, least, jumps)
    for k in range(state.looks + 1, len(ends)):
        (begin, end), values, steps = ends[k - 1 : k + 1].tolist(), state.values, 0
        t = timed.time_within(duration - end, duration - begin) if timed else None
        if jumps is None or t is None:
            values, steps = stepper(equation, values, begin, end)
        else:
            jumps.at_set_time(values, end, t)
        if k in rows or task.checked is None:  # Only the finest grid has checkpoints.
            equation.finish()
        if k in rows:
            state.slices[rows[k]] = _for_the_user(game, values if least is None else least)
        state = SetState(
            values, values if least is None else least, state.slices, k, state.steps + steps
        )
        monitor.progress(grid.label, end / duration)
        monitor.offer(grid, state)
    monitor.offer(grid, state, last=True)
    return _outcome(game, state.slices, ends[kept], Record(state.steps))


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
    grid, options, jumps = game.grid, task.options, _jumps_of(task, game)
    look, state = crossing_time(task.players, grid) / _LOOKS, monitor.stored(grid)
    if isinstance(state, SetState) and len(state.changes) == state.looks:
        state = _on_device(game, state)
    else:
        state = _first_state(game, 0, jumps)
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


def _warm_start(task: Task, game: Game) -> _Warm | None:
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


def _until_settled(task: Task, game: Game, monitor: Monitor, warm: _Warm | None) -> Outcome:
    grid, (state, settled) = game.grid, _settling(task, game, monitor, warm)
    remaining = np.abs(state.values - state.other) * np.float32(_TO_COME * game.scale)
    change = float(grid.ranks.max(float(remaining.max())))
    record = Record(state.steps, change=change, settled=settled, remaining=remaining)
    duration = state.looks * crossing_time(task.players, grid) / _LOOKS
    elapsed = np.array([max(duration, warm.duration if warm else 0.0)])
    return _outcome(game, _for_the_user(game, state.values)[None], elapsed, record)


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
