"""Step back through time: dV/ds = F(V), where s is the time left and F the operator's residual.

Order 1 takes Euler steps, and order 2 the three stages of Shu and Osher, as long as the fastest
jump of the chain allows. Noise, or a fast flow in one corner, may allow far less than accuracy asks
for. Two stages are then solved through the chain A (the Rosenbrock method ROS2 of Verwer, Spee,
Blom and Hundsdorfer):

    (I + h A) k1 = F(V),    (I + h A) k2 = F(V + h k1) - 2 k1,
    V <- V + h (3 k1 + k2) / 2.

That is second order for any A, with Heun's error constant. It is stable while the true Jacobian is
at most 4 A. At order 2 a step is also taken in two halves, and the two results are extrapolated
to order 3, that of the explicit steps. Every stage is held within the bounds that the costs give
for its time. With stopping, k1 may not pass its price, and where it meets it k2 = -k1.

Such a step undershoots at the foot of a front, by a share of the front's height. While a steep
terminal cost is being paid off, that is more than all that will be left. So until then no step
outruns the flow.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from bellmin._jit import loop
from bellmin.grid.threads import Team
from bellmin.linear.capped import solve_capped, solve_holding
from bellmin.linear.solver import LinearSolver, cost_of_a_solve
from bellmin.methods.records import Record
from bellmin.methods.runge_kutta import STAGES, WITHIN_A_STEP, even_step
from bellmin.methods.step_limit import StepLimit
from bellmin.model.arrays import Array
from bellmin.scheme.evaluation import Tally, Workspace, linearize, new_chain
from bellmin.scheme.operator import Operator
from bellmin.scheme.stage import Stage, explicit_stage

Bounds = Callable[[float], tuple[float, float]]  # the floor and the ceiling, at a time left

# By order, in cells: what a step aims for, and the most that it may turn out to cross.
COURANT, _MOST_CELLS = {1: 0.6, 2: 1.1}, {1: 1.0, 2: 1.3}
# Only steps of at most this many cells, with the limited slopes, neither undershoot nor flicker.
# They are taken while the values are steep, and in an interval of so many cells, where they must
# settle.
_CAREFUL, _LONG = 0.5, 64
_DISCOUNT_STEPS = {
    1: 4,
    2: 7,
}  # a discount counts as this many jumps, so that its decay is followed
_GROWTH = 1.5  # the most that a step may grow, since the flow is only known where it has been
# An implicit step lets F change by this share of itself, over the nodes an axis. That is what a
# front does in crossing this many cells.
_CELLS_PER_STEP = 3.0
_BATCH = 8192  # nodes: a stage's rows then fit the second-level cache
_LINEAR_TOLERANCE = 1e-9  # ranks must agree to 1e-6 of the range, and a border's rates are huge
_ROUNDING = 1e-9  # of an interval of time


@dataclass(frozen=True)
class Schedule:
    horizon: float
    bounds: Bounds
    given_step: float | None = None
    steep_above: float = math.inf  # a range of the values
    has_a_front: bool = False  # no step may cross more than half a cell


@dataclass(frozen=True)
class _Step:
    now: float
    h: float
    room: float  # it is given up if any stage's speed, in cells, is above this
    gauged: bool
    sharp: bool


class Marching:
    """Marches operators that share one grid and one local model.

    A step writes the new values to `_spare[0]`. If it is gauged, it leaves k1 in `_rate`, and how
    much that changes over the step in `_change`.
    """

    def __init__(self, operator: Operator, team: Team, schedule: Schedule) -> None:
        self._schedule, self._first, self._work = (
            schedule,
            operator,
            Workspace(operator, team, _BATCH),
        )
        self._spare = list(np.zeros((2, operator.grid.size)))
        self._rate, self._change = np.zeros((2, operator.grid.size))
        self._limit = StepLimit(schedule.horizon, operator.grid)
        self._diffusion, self._noisy = operator.diffusion_rate(), operator.noisy_axes()
        self._cost, self._sweeps = cost_of_a_solve(operator.grid, self._noisy), 0

    @functools.cached_property
    def _linear(self) -> LinearSolver:
        return LinearSolver(self._first.grid, new_chain(self._first), self._work.team, self._noisy)

    def __call__(
        self, operator: Operator, start: Array, begin: float, end: float, longest: float
    ) -> tuple[Array, Record, float]:
        """From the time left `begin` to `end`, with a first step of at most `longest`.

        Returns the values, the record, and the length that the next step may have.
        """
        values, now, sweeps, inner = start.copy(), begin, self._sweeps, list[float]()
        given, order, accurate = self._schedule.given_step, operator.stencil.order, math.inf
        same_noise = operator.terms.noise is self._first.terms.noise
        other_rates = self._diffusion if same_noise else operator.diffusion_rate()
        other_rates += _DISCOUNT_STEPS[order] * operator.terms.discount
        steep = self._is_steep(start)
        first, rate = longest, other_rates  # as far as is known
        while end - now > _ROUNDING * (end - begin):
            is_plain = steep or (end - begin) * (rate - other_rates) > _LONG
            cells = COURANT[order] if not (is_plain or self._schedule.has_a_front) else _CAREFUL
            stable, h = cells / rate if rate else math.inf, even_step(end - now, given or longest)
            stiff = not given and end - begin > self._cost * min(stable, longest)
            gauged = stiff and (order == 2 or not inner)  # at order 1 that takes a stage more
            if stiff and h > self._cost * stable:
                step = _Step(now, h, math.inf, gauged, not is_plain)
                tally = self._extrapolated(operator, values, step)
            else:
                h = h if given else even_step(end - now, min(h, stable))
                room = _MOST_CELLS[order] * cells / COURANT[order] / h - other_rates
                step = _Step(now, h, math.inf if given else room, gauged, not is_plain)
                tally = self._explicit(operator, values, step)
            rate = tally.fastest + other_rates
            stable = cells / rate if rate else math.inf
            if (
                tally.fastest > step.room
            ):  # the control has switched to a flow that the step outruns
                longest = longest if not inner and h > self._cost * stable else stable
                continue
            values, self._spare[0], now = self._spare[0], values, now + h
            accurate = h * self._accurate_growth(operator, values) if gauged else accurate
            if (steep or self._schedule.has_a_front) and tally.fastest:
                accurate = min(accurate, _CAREFUL / tally.fastest)
            longest = min(_GROWTH * longest, max(accurate, stable), max(2 * (end - begin), first))
            inner.append(tally.inner_iterations)
            self._limit.count(h, now)
        operator.grid.exchange(values)
        record = Record(len(inner), self._sweeps - sweeps, 0.0, True, tuple(inner), tally.unsettled)
        return values, record, longest

    def _at(self, operator: Operator, now: float, h: float, share: float) -> Operator:
        horizon = self._schedule.horizon
        t = horizon - now - share * h - (1 - 2 * share) * WITHIN_A_STEP * horizon
        return operator.when(t).going_on()

    def _price(self, operator: Operator, left: float) -> Array | None:
        """Of stopping, with this time left; inf where the value is given."""
        limits = operator.limits
        price = limits.stop_at(self._schedule.horizon - left) if limits.stop_at else limits.stop
        return None if price is None else np.where(limits.fixed, np.inf, price)

    def _stop(self, operator: Operator, left: float, values: Array) -> None:
        if (price := self._price(operator, left)) is not None:
            np.minimum(values, price, out=values)

    def _is_steep(self, values: Array) -> bool:
        if self._schedule.steep_above == math.inf:
            return False
        lowest, highest = self._first.grid.finite_range(values)
        return highest - lowest > self._schedule.steep_above

    def _explicit(self, operator: Operator, values: Array, step: _Step) -> Tally:
        now, h, gauged, order = step.now, step.h, step.gauged, operator.stencil.order
        latest, tallies = values, []
        stages = STAGES[order] + [(1.0, 1.0, 0.0)] * bool(gauged and order == 1)
        for k, (reads, lands, kept) in enumerate(stages):
            stage = Stage(
                h, kept, self._schedule.bounds(now + lands * h), _MOST_CELLS[order], step.sharp
            )
            present, out = (
                self._at(operator, now, h, reads),
                self._spare[k % 2],
            )
            tallies.append(explicit_stage(present, latest, values, stage, self._work, out))
            if tallies[-1].fastest > step.room:
                return tallies[-1]
            self._stop(operator, now + lands * h, out)
            if gauged and k == 0:
                _difference(out, values, 1 / h, 0.0, self._rate, self._rate)
            latest = out
        if gauged:  # the last stage has come as far as one step of order 2, or as two of Euler's
            _difference(latest, values, order / h, -2.0, self._rate, self._change)
        return max(tallies, key=lambda tally: tally.fastest)

    def _extrapolated(self, operator: Operator, values: Array, step: _Step) -> Tally:
        now, h, halves = step.now, step.h, values
        if operator.stencil.order == 1:
            return self._implicit(operator, values, step)
        for start in (now, now + h / 2):
            self._implicit(operator, halves, replace(step, now=start, h=h / 2))
            halves = self._spare[0].copy()
        tally, whole = self._implicit(operator, values, step), self._spare[0]
        _difference(halves, whole, 1 / 3, 0.0, self._rate, self._spare[1])
        limits = operator.limits.fixed, *self._schedule.bounds(now + h)
        _advance(halves, 1.0, self._spare[1], 0.0, self._rate, *limits, whole)
        self._stop(operator, now + h, whole)
        return tally

    def _implicit(self, operator: Operator, values: Array, step: _Step) -> Tally:
        now, h, gauged = step.now, step.h, step.gauged
        linear, rate, change, shift = self._linear, self._rate, self._change, 1 / h
        chain, rounds = linear.chain, linear.rounds
        limits = operator.limits.fixed, *self._schedule.bounds(now + h)
        tally = linearize(
            self._at(operator, now, h, 0.0),
            values,
            self._work,
            chain,
            shift=shift,
            finds_fastest=True,
            sharp=step.sharp,
        )
        right, held = shift * chain.step, None
        if (price := self._price(operator, now + h)) is None:
            rate[:] = linear.solve(right, _LINEAR_TOLERANCE)
        else:
            room = shift * (price - np.where(values < np.inf, values, 0.0))
            rate[:], held = solve_capped(linear, operator.grid, right, room, _LINEAR_TOLERANCE)
        if gauged or operator.stencil.order == 2:
            _advance(values, h, rate, 0.0, rate, *limits, self._spare[1])
            linearize(
                self._at(operator, now, h, 1.0),
                self._spare[1],
                self._work,
                chain,
                shift=shift,
                sharp=step.sharp,
            )
            right = shift * (chain.step - 2 * rate * chain.inverse)
            if held is None:
                np.add(rate, linear.solve(right, _LINEAR_TOLERANCE), out=change)
            else:
                np.add(
                    rate, solve_holding(linear, right, held, -rate, _LINEAR_TOLERANCE), out=change
                )
        _advance(
            values, h, rate, h * (operator.stencil.order - 1) / 2, change, *limits, self._spare[0]
        )
        self._stop(operator, now + h, self._spare[0])
        self._sweeps += linear.rounds - rounds
        return tally

    def _accurate_growth(self, operator: Operator, values: Array) -> float:
        """How many times longer than the last step accuracy would let a step be."""
        grid = operator.grid
        rate, change = grid.ranks.sum(
            [np.abs(a[grid.own]).sum() for a in (self._rate, self._change)]
        )
        lowest, highest = grid.finite_range(values)
        rate += grid.total * (highest - lowest) / self._schedule.horizon  # so that F may die away
        return _CELLS_PER_STEP / max(grid.nodes) * rate / change if change else math.inf


@loop
def _difference(new: Array, old: Array, a: float, b: float, x: Array, out: Array) -> None:
    """out = a (new - old) + b x; and 0 where the values are infinite."""
    for n in range(len(out)):
        out[n] = a * (new[n] - old[n]) + b * x[n] if old[n] < np.inf else 0.0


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
