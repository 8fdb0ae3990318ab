"""Step back through time: dV/ds = F(V), where s is the time left and F the operator's residual.

Order 1 takes Euler steps, and order 2 Heun's, as long as the fastest jump of the chain allows.
Noise, or a fast flow in one corner, may allow far less than accuracy asks for. The two stages are
then solved through the chain A (the Rosenbrock method ROS2 of Verwer, Spee, Blom and Hundsdorfer):

    (I + h A) k1 = F(V),    (I + h A) k2 = F(V + h k1) - 2 k1,
    V <- V + h (3 k1 + k2) / 2.

That is second order for any A, with Heun's error constant, and with A = 0 it is Heun's method. It
is stable while the true Jacobian is at most 4 A. Every stage is held within the bounds that the
costs give for its time.

Such a step undershoots at the foot of a front, by a share of the front's height. While a steep
terminal cost is being paid off, that is more than all that will be left. So until then no step
outruns the flow.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bellmin._jit import loop
from bellmin.grid.threads import Team
from bellmin.linear.solver import LinearSolver
from bellmin.methods.records import Record
from bellmin.methods.step_limit import StepLimit
from bellmin.model.arrays import Array
from bellmin.scheme.chain import explicit_rates
from bellmin.scheme.evaluation import Workspace, linearize, new_chain
from bellmin.scheme.operator import Operator

Bounds = Callable[[float], tuple[float, float]]  # the floor and the ceiling, at a time left

COURANT = 0.6  # of a cell in a step: the limited slope is at most 1.75 times the plain one
_DISCOUNT_STEPS = 4  # a discount counts as this many jumps, so that Heun follows its decay
_GROWTH = 1.5  # the most that a step may grow, since the flow is only known where it has been
# An implicit step lets F change by this share of itself, over the nodes an axis. That is what a
# front does in crossing this many cells.
_CELLS_PER_STEP = 2.0
_LINEAR_TOLERANCE = 1e-9  # ranks must agree to 1e-6 of the range, and a border's rates are huge
_ROUNDING = 1e-9  # of an interval of time


@dataclass(frozen=True)
class Schedule:
    horizon: float
    bounds: Bounds
    given_step: float | None = None
    steep_above: float = math.inf  # a range of the values


class Marching:
    """Marches operators that share one grid, Hamiltonian and noise."""

    def __init__(self, operator: Operator, team: Team, schedule: Schedule) -> None:
        chain = new_chain(operator)
        self._schedule, self._where = schedule, (Workspace(operator, team), chain)
        self._linear = LinearSolver(operator.grid, chain, team, operator.noisy_axes())
        self._rate, self._change, self._trial = np.zeros((3, operator.grid.size))
        self._limit = StepLimit(schedule.horizon, operator.grid)
        self._noise, self._diffusion = operator.terms.noise, operator.diffusion_rate()

    def __call__(
        self, operator: Operator, start: Array, begin: float, end: float, longest: float
    ) -> tuple[Array, Record, float]:
        """From the time left `begin` to `end`, with a first step of at most `longest`.

        Returns the values, the record, and the length that the next step may have.
        """
        values, now, rounds = start.copy(), begin, self._linear.rounds
        inner: list[float] = []
        diffusion = (
            self._diffusion if operator.terms.noise is self._noise else operator.diffusion_rate()
        )
        other_rates = diffusion + _DISCOUNT_STEPS * operator.terms.discount
        given, order, accurate = self._schedule.given_step, operator.stencil.order, math.inf
        lowest, highest = operator.grid.finite_range(start)
        steep = highest - lowest > self._schedule.steep_above
        while end - now > _ROUNDING * (end - begin):
            h = _even_step(end - now, given or longest)
            shift = 1 / h
            present = operator.when(self._schedule.horizon - now)
            tally = linearize(present, values, *self._where, shift=shift, finds_fastest=not given)
            rate = tally.fastest + other_rates
            stable = COURANT / rate if rate else math.inf
            stiff = not given and end - begin > self._linear.cost * stable
            implicit = stiff and h > self._linear.cost * stable
            h = h if implicit or given else _even_step(end - now, min(h, stable))
            gauged = stiff and (order == 2 or not inner)  # at order 1 that takes a stage more
            timing = now + h, h, shift
            if sudden := self._step(operator, values, timing, implicit, order == 2 or gauged):
                longest = COURANT / (sudden + other_rates)
                continue
            accurate = h * self._accurate_growth(operator, values) if gauged else accurate
            if steep and tally.fastest:
                accurate = min(accurate, COURANT / tally.fastest)
            longest = min(_GROWTH * longest, max(accurate, stable), 2 * (end - begin))
            inner.append(tally.inner_iterations)
            now += h
            self._limit.count(h, now)
        operator.grid.exchange(values)
        sweeps = self._linear.rounds - rounds
        return values, Record(len(inner), sweeps, 0.0, True, tuple(inner), tally.unsettled), longest

    def _step(
        self,
        operator: Operator,
        values: Array,
        timing: tuple[float, float, float],
        implicit: bool,
        two_stages: bool,
    ) -> float:
        """Advance `values`, whose chain is written. Leaves k1 in `_rate`, k1 + k2 in `_change`.

        But if the control switches to a flow that the step outruns, only return that flow's rate.
        """
        (arrival, h, shift), chain, rate, change = timing, self._where[1], self._rate, self._change
        limits = operator.limits.fixed, *self._schedule.bounds(arrival)
        if implicit:
            rate[:] = self._linear.solve(shift * chain.step, _LINEAR_TOLERANCE)
        else:
            explicit_rates(chain.step, chain.inverse, shift, h, rate)
        if two_stages:
            _advance(values, h, rate, 0.0, rate, *limits, self._trial)
            checks = not (implicit or self._schedule.given_step)
            later = operator.when(self._schedule.horizon - arrival)
            tally = linearize(later, self._trial, *self._where, shift=shift, finds_fastest=checks)
            if h * tally.fastest > 1:
                return tally.fastest
            if implicit:
                right = shift * (chain.step - 2 * rate * chain.inverse)
                np.add(rate, self._linear.solve(right, _LINEAR_TOLERANCE), out=change)
            else:
                explicit_rates(chain.step, chain.inverse, shift, h, change)
                change -= rate
        _advance(values, h, rate, h * (operator.stencil.order - 1) / 2, change, *limits, values)
        return 0.0

    def _accurate_growth(self, operator: Operator, values: Array) -> float:
        """How many times longer than the last step accuracy would let a step be."""
        grid = operator.grid
        rate, change = grid.ranks.sum(
            [np.abs(a[grid.own]).sum() for a in (self._rate, self._change)]
        )
        lowest, highest = grid.finite_range(values)
        rate += grid.total * (highest - lowest) / self._schedule.horizon  # so that F may die away
        return _CELLS_PER_STEP / max(grid.nodes) * rate / change if change else math.inf


def _even_step(left: float, longest: float) -> float:
    return left / math.ceil(left / longest - _ROUNDING)


@loop
def _advance(
    values: Array,
    a: float,
    x: Array,
    b: float,
    y: Array,
    fixed: Array,
    floor: float,
    ceiling: float,
    out: Array,
) -> None:
    """out = values + a x + b y, within the bounds."""
    for n in range(len(out)):
        moved = min(max(values[n] + a * x[n] + b * y[n], floor), ceiling)
        out[n] = values[n] if fixed[n] else moved
