"""Reachable sets: step a game to its horizon, or until it settles, and keep slices on the way.

The outcome's first slice has been stepped the longest. Its times rise from 0, and for a forward set
they count back from the horizon. Its values have the user's signs, and are still on the device.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from bellmin.compiler.devices import not_on_gpu
from bellmin.formulations.set_states import (
    first_state,
    for_the_user,
    jumps_of,
    on_device,
    outcome_of,
)
from bellmin.formulations.settling import until_settled, warm_start
from bellmin.formulations.slices import SLICE_BYTES, if_few_slices
from bellmin.formulations.task import Finding, Outcome, Task
from bellmin.grid.grid import Grid
from bellmin.methods.records import Monitor, Record, SetState
from bellmin.methods.time_stepping.sets import SetEquation
from bellmin.methods.time_stepping.stepper import Stepper
from bellmin.minimizers.settings import Exact
from bellmin.model.arrays import Array
from bellmin.model.errors import ProblemError
from bellmin.model.retraction import no_control_at
from bellmin.scheme.game import FARTHEST, LEVEL, STRAIGHT, UPHILL, Game
from bellmin.terms.jumps.timed import TimedJumps

# A horizon has so many, times the power of 2 that makes them about a third of the nodes.
INTERVALS = 32
MOMENTS = 5  # A coarser grid keeps so many slices, at which the error is then estimated.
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
        found = until_settled(task, game, monitor, warm_start(task, game))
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
    grid, jumps, timed = game.grid, jumps_of(task, game), TimedJumps.of(task.functions)
    (ends, kept), state = _timetable(duration, counts, timed), monitor.stored(grid)
    if isinstance(state, SetState) and len(state.slices) == len(kept) and state.looks < len(ends):
        state = on_device(game, state)
    else:
        state = first_state(game, len(kept), jumps)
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
            state.slices[rows[k]] = for_the_user(game, values if least is None else least)
        state = SetState(
            values, values if least is None else least, state.slices, k, state.steps + steps
        )
        monitor.progress(grid.label, end / duration)
        monitor.offer(grid, state)
    monitor.offer(grid, state, last=True)
    return outcome_of(game, state.slices, ends[kept], Record(state.steps))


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
