"""The Hamilton-Jacobi-Isaacs equation of a reachable set, for the stepper.

The players' top speeds are known beforehand, so no step ever has to be taken again.
"""

import functools
import math
from collections.abc import Callable

import numpy as np

from bellmin._jit import for_types_of
from bellmin.grid.threads import Team, spans
from bellmin.methods.time_stepping.step_limit import MOST_STEPS, too_many_steps
from bellmin.methods.time_stepping.stepper import STAGES, Arrays, Step, even_step
from bellmin.model.arrays import Array
from bellmin.scheme.game import Flows, Game
from bellmin.scheme.game_stage import BlockTable, Coefficients, Update, outer_axes, stage
from bellmin.scheme.weno import Rule

# The CFL number, by order. Order 1 is monotone up to 1, and WENO5 is stable up to 1.43.
_CFL = {1: 0.95, 2: 1.4}
_THREADED_FROM = 20_000  # With fewer nodes, waking a thread costs more than it saves.
_TOLERATED = 0.98  # A step may break the CFL condition of the flow at its end by this factor.
_SHORTENED = 1.2  # Otherwise it is shortened by at least this one, and tried again.


class SetEquation:
    """If there is a `least`, it is kept as the least of the values after any step."""

    def __init__(
        self, game: Game, team: Team, given_step: float | None, least: Array | None = None
    ) -> None:
        self._game, self._team, self._given_step = game, team, given_step or math.inf
        self._flows = functools.lru_cache(3)(game.flows)
        self._limits = functools.lru_cache(3)(game.limits)
        self._groups, self._least, grid = game.players.groups(game.samples), least, game.grid
        size = math.prod(grid.shape[outer_axes(grid) :])
        first, last = grid.own.start // size, -(-grid.own.stop // size)
        most = -(-(last - first) // (team.size if grid.size > _THREADED_FROM else 1))
        self._pieces = [(part.start * size, part.stop * size) for part in spans(first, last, most)]
        self._kernel: Callable[..., None] | None = None
        self._range, self._rule = (-math.inf, math.inf), Rule.of(np.float32, game.order, game.edge)

    def _flows_at(self, elapsed: float) -> Flows:
        return self._flows(elapsed * self._game.has_moving_flows)

    def _limits_at(self, elapsed: float) -> BlockTable:
        return self._limits(elapsed * self._game.has_moving_limits)

    def _limits_speed(self, now: float, h: float) -> float:
        """About how many cells a moving set crosses in a unit of time. It must not skip a node."""
        if not self._game.has_moving_limits:
            return 0.0
        before, after = (self._limits_at(s).flat for s in (now, now + h))
        change = np.abs(after - before).max() if after.shape == before.shape else 0.0
        return float(self._game.grid.ranks.max(change)) / h

    def next_step(self, values: Array, now: float, end: float) -> Step:
        cfl, horizon = _CFL[self._game.order], self._game.functions.problem.horizon

        def even(rate: float) -> float:
            longest = min(cfl / rate if rate else math.inf, self._given_step)
            if horizon and horizon > MOST_STEPS * longest:
                remedy = "Give a shorter one, or fewer nodes."
                raise too_many_steps(horizon, horizon / longest, remedy)
            return even_step(end - now, longest)

        h = even(rate := self._flows_at(now).fastest)
        h = even(rate := max(rate, self._limits_speed(now, h)))
        while _TOLERATED * h * (later := self._flows_at(now + h).fastest) > cfl:
            h = even(rate := max(later, _SHORTENED * rate))
        self._range = self._game.range_kept(values)
        return Step(now, h, STAGES[self._game.order])

    def take_stage(self, step: Step, k: int, arrays: Arrays) -> bool:
        game, (reads, lands, kept) = self._game, step.stages[k]
        coefficients = Coefficients(
            flows=self._flows_at(step.now + reads * step.h).table,
            groups=self._groups,
            is_affine=game.players.affine is not None,
            limits=self._limits_at(step.now + lands * step.h),
        )
        update = Update(self._rule, *map(float, (step.h, kept, *self._range)))
        given = *arrays, game.grid.geometry, coefficients, update
        run = self._kernel = self._kernel or for_types_of(stage, *given, 0, 0)
        self._team.map(lambda piece, _: run(*given, *piece), self._pieces)
        game.grid.exchange(arrays.out)
        return True

    def accept(self, step: Step, values: Array) -> None:
        if self._least is not None:
            np.minimum(self._least, values, out=self._least)
