"""The Hamilton-Jacobi-Bellman equation of a horizon, for the stepper. Here s is the time left.

The flow is that of the best control, so it is known only where it has been. A step is therefore
tried, and taken again shorter if it breaks the CFL condition. Where that condition allows far less
than accuracy asks for, the step is implicit (see `rosenbrock`); but on a GPU all are explicit.

An implicit step undershoots at the foot of a front, by a share of the front's height. While a steep
terminal cost is being paid off, that is more than all that will be left. So until then no step
outruns the flow.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bellmin.compiler.devices import library_of
from bellmin.grid.threads import Team
from bellmin.linear.solver import cost_of_a_solve
from bellmin.methods.records import Record
from bellmin.methods.time_stepping.rosenbrock import (
    Gauge,
    Interval,
    Rosenbrock,
    difference,
)
from bellmin.methods.time_stepping.stepper import (
    STAGES,
    WITHIN_A_STEP,
    Step,
    Stepper,
    even_step,
)
from bellmin.model.arrays import Array
from bellmin.scheme.cost_stage import CostStage
from bellmin.scheme.evaluation import Tally
from bellmin.scheme.operator import Operator
from bellmin.scheme.stage import Arrays, Update

Bounds = Callable[[float], tuple[float, float]]  # the floor and the ceiling, at a time left

# The CFL number that a step aims for, and the most that it may turn out to have, by order.
CFL, _MOST_CFL = {1: 0.6, 2: 1.1}, {1: 1.0, 2: 1.3}
# Only steps up to this CFL number, with limited slopes in place of WENO5, neither undershoot nor
# oscillate. They are taken while the values are steep, and in an interval so long that the flow
# crosses `_LONG` cells, where the values must settle.
_CAREFUL, _LONG = 0.5, 64
_DISCOUNT_STEPS = {1: 4, 2: 7}  # By order, the least steps in which the discount falls e-fold.
_GROWTH = 1.5  # A step is at most so many times as long as the last one.
# An implicit step lets F change by this share of itself, over the nodes of an axis. That is what a
# front does in crossing this many cells.
_CELLS_PER_STEP = 3.0


@dataclass(frozen=True)
class Schedule:
    horizon: float
    bounds: Bounds
    given_step: float | None = None
    steep_above: float = math.inf  # a range of the values
    has_a_front: bool = False  # Then no step may cross more than half a cell.


class CostStepper:
    """Steps operators that share one grid and one local model through time."""

    def __init__(self, operator: Operator, team: Team, schedule: Schedule, device: str) -> None:
        grid, self._library = operator.grid, library_of(device)
        self.schedule, self.first, self.diffusion = schedule, operator, operator.diffusion_rate()
        self.stage = CostStage(operator, team, _MOST_CFL[operator.stencil.order])
        self.cost_of_a_solve: float = math.inf  # in explicit steps
        if device == "cpu":
            self.cost_of_a_solve = cost_of_a_solve(grid, operator.noisy_axes())
        self._stepper = Stepper(grid, schedule.horizon, self._library.empty(grid.size))

    @functools.cached_property
    def gauge(self) -> Gauge:
        return Gauge(*np.zeros((2, self.first.grid.size)))

    @functools.cached_property
    def rosenbrock(self) -> Rosenbrock:
        return Rosenbrock(self.first, self.stage.work, self.gauge)

    def __call__(
        self, operator: Operator, start: Array, begin: float, end: float, longest: float
    ) -> tuple[Array, Record, float]:
        """Step from the time left `begin` to `end`, with a first step of at most `longest`.

        Returns the values, which are on the device; the record; and the length that the next step
        may have.
        """
        equation = _CostEquation(self, operator, start, end - begin, longest)
        values, _ = self._stepper(equation, self._library.array(start), begin, end)
        operator.grid.exchange(values)
        return values, equation.record, equation.longest


class _CostEquation:
    """The equation over one interval. It chooses each step from what earlier ones showed."""

    def __init__(
        self, shared: CostStepper, operator: Operator, start: Array, length: float, longest: float
    ) -> None:
        self._shared, self._schedule, self._operator = shared, shared.schedule, operator
        self._interval = Interval(operator, self._within_step, self._schedule.bounds, self._upper)
        self._order, self._length, self._first_step = operator.stencil.order, length, longest
        same_noise = operator.terms.noise is shared.first.terms.noise
        self._other_rates = shared.diffusion if same_noise else operator.diffusion_rate()
        self._other_rates += _DISCOUNT_STEPS[self._order] * abs(operator.terms.discount)
        self._is_steep = False
        if self._schedule.steep_above < math.inf:
            lowest, highest = operator.grid.finite_range(start)
            self._is_steep = highest - lowest > self._schedule.steep_above
        self.longest, self._accurate, self._rate = longest, math.inf, self._other_rates
        self._inner_iterations, self._sweeps = list[float](), 0

    @property
    def record(self) -> Record:
        inner = tuple(self._inner_iterations)
        return Record(len(inner), self._sweeps, 0.0, True, inner, self._tally.unsettled)

    @property
    def _stable(self) -> float:
        """The longest step that the CFL condition allows, as far as the flow is known."""
        return self._cfl / self._rate if self._rate else math.inf

    def _within_step(self, now: float, h: float, share: float) -> Operator:
        horizon = self._schedule.horizon
        t = horizon - now - share * h - (1 - 2 * share) * WITHIN_A_STEP * horizon
        return self._operator.when(t).without_upper()

    def _limit(self, left: float) -> Array | None:
        """The upper limit with this time left."""
        limits = self._operator.limits
        return limits.upper_at(self._schedule.horizon - left) if limits.upper_at else limits.upper

    def _upper(self, left: float) -> Array | None:
        """The same, but inf where the value is given."""
        upper = self._limit(left)
        return None if upper is None else np.where(self._operator.limits.fixed, np.inf, upper)

    def next_step(self, values: Array, now: float, end: float) -> Step:
        given, order, cost = self._schedule.given_step, self._order, self._shared.cost_of_a_solve
        is_long = self._length * (self._rate - self._other_rates) > _LONG
        self._weno = not (self._is_steep or is_long)
        self._cfl = CFL[order] if self._weno and not self._schedule.has_a_front else _CAREFUL
        # Values that grow by themselves make an implicit step singular, if it is an e-fold long.
        growth = _DISCOUNT_STEPS[2] * max(-self._operator.terms.discount, 0.0)
        h = even_step(end - now, given or min(self.longest, 1 / growth if growth else math.inf))
        is_stiff = not given and self._length > cost * min(self._stable, self.longest)
        # At order 1 it takes a further stage to gauge a step, so only the first one is.
        self._is_gauged = is_stiff and (order == 2 or not self._inner_iterations)
        self._is_implicit, self._top_speed = is_stiff and h > cost * self._stable, math.inf
        if self._is_implicit:
            # Unless noise damps them, WENO5's short waves grow in a step that crosses many cells.
            self._weno &= self._rate < 2 * self._other_rates
            return Step(now, h, STAGES[1])
        if not given:
            h = even_step(end - now, min(h, self._stable))
            self._top_speed = _MOST_CFL[order] * self._cfl / CFL[order] / h - self._other_rates
        further = [STAGES[1][0]._replace(reads=1.0)] * bool(self._is_gauged and order == 1)
        return Step(now, h, STAGES[order] + further)

    def take_stage(self, step: Step, k: int, arrays: Arrays) -> bool:
        tally = (
            self._implicit(step, arrays) if self._is_implicit else self._explicit(step, k, arrays)
        )
        if k == 0 or tally.fastest > self._tally.fastest:
            self._tally: Tally = tally
        self._rate = self._tally.fastest + self._other_rates
        if tally.fastest <= self._top_speed:
            return True
        # The control has switched to a flow that the step outruns.
        if self._inner_iterations or step.h <= self._shared.cost_of_a_solve * self._stable:
            self.longest = self._stable
        return False

    def _implicit(self, step: Step, arrays: Arrays) -> Tally:
        solver = self._shared.rosenbrock
        rounds, options = solver.linear.rounds, {"is_gauged": self._is_gauged, "weno": self._weno}
        tally = solver.step(self._interval, arrays.start, step[:2], arrays.out, **options)
        self._sweeps += solver.linear.rounds - rounds
        return tally

    def _explicit(self, step: Step, k: int, arrays: Arrays) -> Tally:
        (now, h, stages), (start, _, out) = step, arrays
        reads, lands, kept = stages[k]
        update = Update(h, kept, *self._schedule.bounds(now + lands * h))
        upper = self._limit(now + lands * h)
        tally = self._shared.stage(
            self._within_step(now, h, reads), arrays, update, self._weno, upper
        )
        if not self._is_gauged:
            return tally
        rate, change = self._shared.gauge
        if k == 0:
            difference(out, start, 1 / h, 0.0, rate, rate)
        if k + 1 == len(stages):
            # The last stage has come as far as one step of order 2, or as two of Euler's.
            difference(out, start, self._order / h, -2.0, rate, change)
        return tally

    def accept(self, step: Step, values: Array) -> None:
        self._operator.jump(values)
        if self._is_gauged:
            self._accurate = step.h * self._accurate_growth(values)
        if (self._is_steep or self._schedule.has_a_front) and self._tally.fastest:
            self._accurate = min(self._accurate, _CAREFUL / self._tally.fastest)
        self.longest = min(
            _GROWTH * self.longest,
            max(self._accurate, self._stable),
            max(2 * self._length, self._first_step),
        )
        self._inner_iterations.append(self._tally.inner_iterations)

    def _accurate_growth(self, values: Array) -> float:
        """How many times longer than the last step accuracy would let a step be."""
        grid = self._operator.grid
        rate, change = grid.ranks.sum([np.abs(a[grid.own]).sum() for a in self._shared.gauge])
        lowest, highest = grid.finite_range(values)
        rate += grid.total * (highest - lowest) / self._schedule.horizon  # F may die away.
        return _CELLS_PER_STEP / max(grid.nodes) * rate / change if change else math.inf
