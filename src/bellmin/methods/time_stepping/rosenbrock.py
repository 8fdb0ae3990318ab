"""Linearly implicit steps, for when noise or a fast flow makes the CFL condition far too strict.

Two stages are solved with the chain's generator A. This is the Rosenbrock method ROS2 of Verwer,
Spee, Blom and Hundsdorfer:

    (I + h A) k1 = F(V),    (I + h A) k2 = F(V + h k1) - 2 k1,
    V <- V + h (3 k1 + k2) / 2.

It is of second order for any A, with Heun's error constant, and stable while the true Jacobian is
at most 4 A. At order 2 a step is also taken in two halves, and the two results are extrapolated to
order 3, that of the explicit steps. k1 may not take a value past its upper limit, and where it
meets that limit k2 = -k1.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bellmin._jit import loop
from bellmin.linear.capped import solve_capped, solve_holding
from bellmin.linear.solver import LinearSolver
from bellmin.model.arrays import Array
from bellmin.scheme.evaluation import Tally, Workspace, linearize, new_chain
from bellmin.scheme.operator import Operator

_LINEAR_TOLERANCE = 1e-9  # Ranks must agree to 1e-6 of the range, and a border's rates are huge.


class Interval(NamedTuple):
    """What a step needs to know of the problem, by the time left."""

    operator: Operator
    within_step: Callable[[float, float, float], Operator]  # from its start, length and a share
    bounds: Callable[[float], tuple[float, float]]  # the floor and the ceiling
    upper: Callable[[float], Array | None]  # the limit at each node, if there is one


class Gauge(NamedTuple):
    """A measure of the last step. The ratio of its arrays tells how long a step may be."""

    rate: Array  # F, or k1
    change: Array  # how much that changed over the step


class Rosenbrock:
    def __init__(self, operator: Operator, work: Workspace, gauge: Gauge) -> None:
        self._work, self._gauge, self._spare = work, gauge, np.zeros(operator.grid.size)
        noisy = operator.noisy_axes()
        self.linear = LinearSolver(operator.grid, new_chain(operator), work.team, noisy)

    def step(
        self,
        interval: Interval,
        values: Array,
        times: tuple[float, float],
        out: Array,
        *,
        is_gauged: bool,
        weno: bool,
    ) -> Tally:
        """`times` has the time left at the start, and the step's length."""
        now, h = times

        def one(start: Array, now: float, h: float) -> Tally:
            return self._ros2(interval, start, (now, h), out, is_gauged, weno)

        if interval.operator.stencil.order == 1:
            return one(values, now, h)
        one(values, now, h / 2)
        one(halves := out.copy(), now + h / 2, h / 2)
        halves[:] = out
        tally, rate = one(values, now, h), self._gauge.rate
        difference(halves, out, 1 / 3, 0.0, rate, self._spare)
        _advance(halves, 1.0, self._spare, 0.0, rate, _limits(interval, now + h), out)
        _hold_below_upper(interval, now + h, out)
        return tally

    def _ros2(
        self,
        interval: Interval,
        values: Array,
        times: tuple[float, float],
        out: Array,
        is_gauged: bool,
        weno: bool,
    ) -> Tally:
        (now, h), (rate, change), linear = times, self._gauge, self.linear
        chain, shift, limits = linear.chain, 1 / h, _limits(interval, now + h)
        grid, order = interval.operator.grid, interval.operator.stencil.order
        first = interval.within_step(now, h, 0.0)
        tally = linearize(
            first, values, self._work, chain, shift=shift, finds_fastest=True, weno=weno
        )
        right, held = shift * chain.step, None
        if (upper := interval.upper(now + h)) is None:
            rate[:] = linear.solve(right, _LINEAR_TOLERANCE)
        else:
            room = shift * (upper - np.where(values < np.inf, values, 0.0))
            rate[:], held = solve_capped(linear, grid, right, room, _LINEAR_TOLERANCE)
        if is_gauged or order == 2:
            _advance(values, h, rate, 0.0, rate, limits, self._spare)
            last = interval.within_step(now, h, 1.0)
            linearize(last, self._spare, self._work, chain, shift=shift, weno=weno)
            right = shift * (chain.step - 2 * rate * chain.inverse)
            if held is None:
                second = linear.solve(right, _LINEAR_TOLERANCE)
            else:
                second = solve_holding(linear, right, held, -rate, _LINEAR_TOLERANCE)
            np.add(rate, second, out=change)
        _advance(values, h, rate, h * (order - 1) / 2, change, limits, out)
        _hold_below_upper(interval, now + h, out)
        return tally


def _limits(interval: Interval, left: float) -> tuple[Array, float, float]:
    floor, ceiling = interval.bounds(left)
    return interval.operator.limits.fixed, float(floor), float(ceiling)


def _hold_below_upper(interval: Interval, left: float, values: Array) -> None:
    if (upper := interval.upper(left)) is not None:
        np.minimum(values, upper, out=values)


@loop
def difference(new: Array, old: Array, a: float, b: float, x: Array, out: Array) -> None:
    """out = a (new - old) + b x; and 0 where the values are infinite."""
    for n in range(len(out)):
        out[n] = a * (new[n] - old[n]) + b * x[n] if old[n] < np.inf else 0.0


@loop
def _advance(
    values: Array, a: float, x: Array, b: float, y: Array, limits: tuple, out: Array
) -> None:
    """out = values + a x + b y, between the floor and the ceiling, where a node is not fixed."""
    fixed, floor, ceiling = limits
    for n in range(len(out)):
        moved = min(max(values[n] + a * x[n] + b * y[n], floor), ceiling)
        out[n] = values[n] if fixed[n] else moved
