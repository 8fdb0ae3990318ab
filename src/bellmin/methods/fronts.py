"""March a game through time. Every stage is held within the limits of its own time."""

import functools
import math
from collections.abc import Callable

import numpy as np

from bellmin._jit import for_types_of
from bellmin.grid.threads import Team, spans
from bellmin.methods.runge_kutta import STAGES, even_step
from bellmin.methods.step_limit import MOST_STEPS, too_many_steps
from bellmin.model.arrays import Array
from bellmin.scheme.game import Flows, Game
from bellmin.scheme.game_stage import BlockTable, outer_axes, stage

_COURANT = {
    1: 0.95,
    2: 1.4,
}  # cells in a step. Order 1 is monotone up to 1, and 5 stable up to 1.43
_THREADED_FROM = 20_000  # nodes
_SHRINK = 0.98  # of a step that the flow at its end outruns


class FrontMarch:
    def __init__(self, game: Game, team: Team, given_step: float | None) -> None:
        self._game, self._team, self._given_step = game, team, given_step or math.inf
        self._flows = functools.lru_cache(3)(game.flows)
        self._limits = functools.lru_cache(3)(game.limits)
        self._groups, grid = game.players.groups(game.samples), game.grid
        self._stages, self._courant = STAGES[game.order], _COURANT[game.order]
        self._spare = list(np.zeros((2, grid.size), np.float32))
        size = math.prod(grid.shape[outer_axes(grid) :])
        first, last = grid.own.start // size, -(-grid.own.stop // size)
        most = -(-(last - first) // (team.size if grid.size > _THREADED_FROM else 1))
        self._pieces = [(part.start * size, part.stop * size) for part in spans(first, last, most)]
        self._kernel: Callable[..., None] | None = None

    def _flows_at(self, marched: float) -> Flows:
        return self._flows(marched * self._game.has_moving_flows)

    def _limits_at(self, marched: float) -> BlockTable:
        return self._limits(marched * self._game.has_moving_limits)

    def _limits_speed(self, now: float, h: float) -> float:
        """In cells a unit of time, about: a set must not jump over a node."""
        if not self._game.has_moving_limits:
            return 0.0
        before, after = (self._limits_at(s).flat for s in (now, now + h))
        change = np.abs(after - before).max() if after.shape == before.shape else 0.0
        return float(self._game.grid.ranks.max(change)) / h

    def _step_length(self, now: float, end: float) -> float:
        def even(rate: float) -> float:
            longest = min(self._courant / rate if rate else math.inf, self._given_step)
            if (horizon := self._game.functions.problem.horizon) and horizon > MOST_STEPS * longest:
                raise too_many_steps(
                    horizon, horizon / longest, "Give a shorter one, or fewer nodes."
                )
            return even_step(end - now, longest)

        rate = self._flows_at(now).fastest
        h = even(rate)
        h = even(rate := max(rate, self._limits_speed(now, h)))
        while _SHRINK * h * (later := self._flows_at(now + h).fastest) > self._courant:
            h = even(rate := max(later, 1.2 * rate))
        return h

    def _stage(
        self,
        arrays: tuple[Array, ...],
        times: tuple[float, float],
        h: float,
        weights: tuple[float, float, float],
    ) -> None:
        game, affine = self._game, self._game.players.affine is not None
        rest = (
            *(game.grid.geometry, *self._flows_at(times[0]).table, self._groups, affine),
            *(*self._limits_at(times[1]), game.order, game.edge, h, *weights),
        )
        run = self._kernel = self._kernel or for_types_of(stage, *arrays, 0, 0, *rest)
        self._team.map(lambda piece, _: run(*arrays, *piece, *rest), self._pieces)
        game.grid.exchange(arrays[2])

    def __call__(
        self, values: Array, now: float, end: float, least: Array | None
    ) -> tuple[Array, int]:
        """The values at `end`, and the steps. It overwrites `values`, and updates `least`."""
        steps = 0
        while end - now > 1e-12 * end:
            h, latest = self._step_length(now, end), values
            ends = self._game.range_kept(values)
            for k, (reads, lands, kept) in enumerate(self._stages):
                out = self._spare[k % 2]
                self._stage(
                    (latest, values, out),
                    (now + reads * h, now + lands * h),
                    h,
                    (float(kept), *ends),
                )
                latest = out
            values, self._spare[0], now, steps = latest, values, now + h, steps + 1
            if least is not None:
                np.minimum(least, values, out=least)
        return values, steps
