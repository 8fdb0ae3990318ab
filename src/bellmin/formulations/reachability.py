"""Reachable sets: march a game to its horizon, or until it settles, and keep slices on the way."""

import math
from dataclasses import dataclass, replace

import numpy as np

from bellmin.formulations.horizon import SLICE_BYTES
from bellmin.formulations.options import Options
from bellmin.grid.grid import Grid
from bellmin.grid.threads import Team
from bellmin.methods.fronts import FrontMarch
from bellmin.methods.records import FrontState, Monitor
from bellmin.minimizers.settings import Exact
from bellmin.model.arrays import Array
from bellmin.model.errors import ProblemError
from bellmin.model.reachability import Reachability, SetFunctions
from bellmin.scheme.game import STRAIGHT, UPHILL, Game
from bellmin.scheme.players import Players

INTERVALS = 32  # of a horizon, times a power of 2 that makes them about a third of the nodes
_LOOKS, _MOST_LOOKS = 4, 800  # at whether it has settled: in a crossing time, and in all
# Shares of the peak of a mean rate of change. Far from the zero level, values may drift for ever.
_SETTLED_NEAR, _SETTLED_FAR, _LONGER = 1e-4, 1e-4, 1.5
_NEAR = 3.0  # cells' rises from the zero level
_STILL = 1e-5  # of a cell's rise, in a look: rounding
_TO_COME = 8  # times the last look's change


@dataclass(frozen=True)
class SetTask:
    functions: SetFunctions
    players: Players
    options: Options
    team: Team

    @property
    def problem(self) -> Reachability:
        return self.functions.problem

    def game(self, grid: Grid, finest: Grid, halvings: int) -> Game:
        samples = self.players.samples(max(finest.nodes), halvings)
        # A run that leaves the window has not reached its set, so the law must see a price there.
        edge = STRAIGHT if self.problem.reach is None else UPHILL
        return Game(self.functions, self.players, grid, samples, self.options.order, edge)


@dataclass(frozen=True)
class Front:
    """One grid's answer, with the user's signs. The first slice has been marched the longest."""

    game: Game
    times: Array  # rising from 0: the time, or for a forward set the time before the horizon
    values: Array
    duration: float
    steps: int
    settled: bool = True
    remaining: Array | float = 0.0  # how far a longer march would move the values

    @property
    def grid(self) -> Grid:
        return self.game.grid


def check(task: SetTask) -> None:
    options, timed = task.options, task.problem.horizon is not None
    given = {
        "method": options.method != "policy",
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


def _for_the_user(game: Game, values: Array) -> Array:
    return values.astype(float) * (game.functions.sign * game.scale)


def march_for(
    task: SetTask, game: Game, duration: float, intervals: int, slices: int, monitor: Monitor
) -> Front:
    """In so many even intervals; of which `slices - 1` must be a divisor, or 0."""
    grid, march = game.grid, FrontMarch(game, task.team, task.options.step)
    state = monitor.stored(grid)
    if not isinstance(state, FrontState) or len(state.slices) != slices or state.looks > intervals:
        state = FrontState(
            first := game.first_values(), first.copy(), np.zeros((slices, grid.size))
        )
        state.slices[-1] = _for_the_user(game, first)
    every, least = intervals // max(slices - 1, 1), state.other if game.keeps_least else None
    for k in range(state.looks + 1, intervals + 1):
        ends = duration * (k - 1) / intervals, duration * k / intervals
        values, steps = march(state.values, *ends, least)
        if k % every == 0:
            state.slices[(intervals - k) // every] = _for_the_user(
                game, values if least is None else least
            )
        state = replace(state, values=values, looks=k, steps=state.steps + steps)
        monitor.progress(grid.label, k / intervals)
        monitor.offer(grid, state)
    monitor.offer(grid, state, last=True)
    return Front(game, np.linspace(0, duration, slices), state.slices, duration, state.steps)


def crossing_time(players: Players, grid: Grid, t: float = 0.0) -> float:
    """The least in which the state could cross the grid; 1 if it cannot move."""
    lattice = Grid(grid.states, [max(3, round(500 ** (1 / grid.dimension)))] * grid.dimension)
    x = [axis[np.abs(axis[:, None] - near.ravel()).argmin(axis=0)].reshape(near.shape)
         for axis, near in zip(grid.axes, lattice.mesh(), strict=True)]  # fmt: skip
    speeds = players.top_speeds(players.rows(x, t, players.samples(0)))
    return 1 / float((np.array(list(map(np.max, speeds))) / (grid.upper - grid.lower)).max() or 1.0)


def _changes(grid: Grid, values: Array, before: Array) -> list[float]:
    """The net change near the zero level and over all nodes, in cells' rises; and the largest.

    The true values move one way only, so a flicker at a kink cancels.
    """
    now, change = values[grid.own], values[grid.own] - before[grid.own]
    change[np.abs(change) < _STILL * (1 + np.abs(now))] = 0
    sums = grid.ranks.sum([change[np.abs(now) < _NEAR].sum(dtype=float), change.sum(dtype=float)])
    return [*np.abs(sums).tolist(), float(grid.ranks.max(np.abs(change).max()))]


def _has_settled(changes: list[list[float]], tol: float | None) -> bool:
    if len(changes) < 2:
        return False
    near, far, largest = np.transpose(changes)
    if tol is not None:
        return bool(largest[-1] <= tol)
    moving = np.flatnonzero(near > _SETTLED_NEAR * near.max())
    until = moving[-1] + 1 if len(moving) else 0
    quiet = far[-2:].max() <= _SETTLED_FAR * far.max()
    return bool(len(near) >= until + 2 and (quiet or len(near) >= _LONGER * until > 0))


def march_until_settled(task: SetTask, game: Game, monitor: Monitor) -> Front:
    grid, march, options = game.grid, FrontMarch(game, task.team, task.options.step), task.options
    look, state = crossing_time(task.players, grid) / _LOOKS, monitor.stored(grid)
    if not isinstance(state, FrontState) or len(state.changes) != state.looks:
        state = FrontState(first := game.first_values(), first.copy(), np.zeros((0, grid.size)))
    tol, most = options.tol and options.tol / game.scale, options.max_iterations
    while not (settled := _has_settled(state.changes, tol)):
        if state.steps >= most if most else state.looks >= _MOST_LOOKS:
            break
        before, k = state.values.copy(), state.looks + 1
        values, steps = march(state.values, (k - 1) * look, k * look, None)
        changes = [*state.changes, _changes(grid, values, before)]
        state = FrontState(values, before, state.slices, k, state.steps + steps, changes)
        monitor.progress(grid.label, 1 - changes[-1][1] / (max(c[1] for c in changes) or 1.0))
        monitor.offer(grid, state)
    monitor.offer(grid, state, last=True)
    remaining = np.abs(state.values - state.other) * np.float32(_TO_COME * game.scale)
    values = _for_the_user(game, state.values)[None]
    return Front(game, np.zeros(1), values, state.looks * look, state.steps, settled, remaining)
