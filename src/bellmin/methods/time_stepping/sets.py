"""The Hamilton-Jacobi-Isaacs equation of a reachable set, for the stepper.

The players' top speeds are known beforehand, so no step ever has to be taken again.
"""

import functools
import math
from typing import Any, Protocol

import numpy as np

from bellmin.compiler.kernel import Call
from bellmin.compiler.queue import Queue
from bellmin.grid.threads import Team
from bellmin.methods.time_stepping.step_limit import MOST_STEPS, too_many_steps
from bellmin.methods.time_stepping.stepper import STAGES, Step, even_step
from bellmin.model.arrays import Array
from bellmin.scheme.game import Game
from bellmin.scheme.stage import Arrays, Update, stage_arguments, stage_kernel

# The CFL number, by order. Order 1 is monotone up to 1, and WENO5 is stable up to 1.43.
_CFL = {1: 0.95, 2: 1.4}
# With fewer nodes times steps in a stage, threads cost more than they save; and so in a queue.
_THREADED_FROM = 5_000_000, 500_000
_PER_E_FOLD = 8  # Under a discount, an e-fold counts as so many cells.
_TOLERATED = 0.98  # A step may break the CFL condition of the flow at its end by this factor.
_SHORTENED = 1.2  # Otherwise it is shortened by at least this one, and tried again.


class Jumps(Protocol):
    def at_once(self, values: Array, elapsed: float) -> None:
        """Change the values in place, at the end of a step."""


class SetEquation:
    """If there is a `least`, it is kept as the least of the values after any step."""

    def __init__(
        self,
        game: Game,
        team: Team,
        given_step: float | None,
        least: Array | None = None,
        jumps: Jumps | None = None,
    ) -> None:
        self._jumps = jumps
        self._game, self._team, self._given_step = game, team, given_step or math.inf
        self._least, self._range = least, (-math.inf, math.inf)
        self._moves = game.has_moving_flows, game.has_moving_limits
        # A step takes the coefficients at three times, and each is worked out once.
        self._flows = flows = functools.lru_cache(3)(game.flows)
        self._limits = functools.lru_cache(3)(game.limits)
        fading = _PER_E_FOLD * abs(game.functions.problem.discount)
        self._speed = functools.lru_cache(3)(lambda s: game.top_speed(flows(s), s) + fading)
        self._domain = game.grid.domain._replace(samples=game.sample_counts)
        # Unless anything must be looked at between the stages, those wait in a queue.
        self._is_steady = not any(self._moves) and game.grid.ranks.size == 1
        self._queue, self._calls = Queue(team.map), dict[Any, Call]()

    def _limits_speed(self, now: float, h: float) -> float:
        """About how many cells a moving set crosses in a unit of time. It must not skip a node."""
        if not self._moves[1]:
            return 0.0
        times = now, now + h
        return self._game.greatest_change(self._limits(now), self._limits(now + h), times) / h

    def next_step(self, values: Array, now: float, end: float) -> Step:
        cfl, horizon = _CFL[self._game.order], self._game.functions.problem.horizon

        def even(rate: float) -> float:
            longest = min(cfl / rate if rate else math.inf, self._given_step)
            if horizon and horizon > MOST_STEPS * longest:
                remedy = "Give a shorter one, or fewer nodes."
                raise too_many_steps(horizon, horizon / longest, remedy)
            return even_step(end - now, longest)

        h = even(rate := self._speed(now * self._moves[0]))
        h = even(rate := max(rate, self._limits_speed(now, h)))
        while _TOLERATED * h * (later := self._speed((now + h) * self._moves[0])) > cfl:
            h = even(rate := max(later, _SHORTENED * rate))
        self._range = self._game.range_kept(values)
        return Step(now, h, STAGES[self._game.order])

    def take_stage(self, step: Step, k: int, arrays: Arrays) -> bool:
        # The three arrays take turns, and steps of one length differ by rounding alone.
        key = k, *map(id, arrays), float(f"{step.h:.9e}")
        if (call := self._calls.get(key)) is None:
            call = self._call(step, k, arrays)
        self._queue.add(call)
        if self._is_steady:
            self._calls[key] = call
        else:
            self.finish()
            self._game.grid.exchange(arrays.out)
        return True

    def _call(self, step: Step, k: int, arrays: Arrays) -> Call:
        (now, h, _), (reads, lands, kept), grid = step, step.stages[k], self._game.grid
        flows = self._flows((now + reads * h) * self._moves[0])
        equation, given = self._game.equation(
            flows, self._limits((now + lands * h) * self._moves[1])
        )
        kernel, own = stage_kernel(equation), stage_arguments(arrays, Update(h, kept, *self._range))
        is_large = kernel.work(self._domain, grid.own) > _THREADED_FROM[self._is_steady]
        return kernel.prepared(
            self._domain, {**given, **own}, grid.shares(self._team.size if is_large else 1)
        )

    def finish(self) -> None:
        """Take the stages that still wait. Until then the values mean nothing."""
        self._queue.finish()

    def accept(self, step: Step, values: Array) -> None:
        if self._jumps is not None:
            self.finish()
            self._jumps.at_once(values, step.now + step.h)
        if self._least is not None:
            np.minimum(self._least, values, out=self._least)
