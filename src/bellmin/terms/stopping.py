"""Optimal stopping: a run may be ended at any time for a price, so V = min(price, going on).

That is a variational inequality, in which the price is the operator's upper limit. No state outside
an obstacle is then infeasible. One that every control takes into a wall or an obstacle must stop,
and its value is given.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from bellmin.model.arrays import Array
from bellmin.model.functions import Functions
from bellmin.model.jumps import JUST_AFTER
from bellmin.model.tolerances import ROUNDING
from bellmin.model.user_function import UserFunction
from bellmin.scheme.evaluation import Workspace, linearize, new_chain
from bellmin.scheme.operator import Operator
from bellmin.terms.cornered import cornered
from bellmin.terms.jumps.timed import TimedJumps
from bellmin.terms.term import Ending, RunStep, Setting, Term


@dataclass(frozen=True)
class Stopping(Term):
    MARKS = ("stops",)
    BYTES_A_NODE = 30
    is_escape = True

    horizon: float | None
    price: UserFunction
    timed: TimedJumps | None = None

    @classmethod
    def of(cls, functions: Functions) -> Self | None:
        price = functions.stopping_cost
        return (
            None
            if price is None
            else cls(functions.problem.horizon, price, TimedJumps.of(functions))
        )

    def placed(self, operator: Operator, setting: Setting) -> Operator:
        grid, price = operator.grid, self.price

        def price_at(t: float) -> Array:
            return grid.evaluate(lambda x: price.given(x, t=t)[0])

        upper_at = price_at if price.is_timed else None
        limits = replace(operator.limits, upper=price_at(setting.time), upper_at=upper_at)
        return replace(operator, limits=limits)

    def ending(self, operator: Operator, obstacle: Array, setting: Setting) -> Ending:
        assert operator.limits.upper is not None
        forced, leaping = cornered(operator, obstacle, setting), operator.limits.leaping
        return Ending(operator.limits.upper, forced if leaping is None else forced & ~leaping)

    def marks(
        self, operators: Iterable[Operator], times: Array, values: Array, setting: Setting
    ) -> dict[str, Array]:
        """Where it is strictly better to stop than to go on for a moment."""
        found = np.zeros(values.shape, np.uint8)
        moments = np.diff(times) if len(times) > 1 else [setting.scales.crossing_time]
        for k, operator in enumerate(operators):
            if k == 0:
                work, chain = Workspace(operator, setting.team), new_chain(operator)
            grid, limits, moment = operator.grid, operator.limits, moments[min(k, len(moments) - 1)]
            assert limits.upper is not None
            if (
                self.timed
                and (t := self.timed.time_within(times[k], times[k] + moment)) is not None
            ):
                jumped = self.timed.passed(
                    operator, values[min(k + 1, len(times) - 1)], t, setting.team
                )
                is_dearer = jumped[-1].values > limits.upper + ROUNDING * np.abs(limits.upper)
                found[k] = is_dearer & (values[k] < np.inf)
                continue
            linearize(operator.without_upper(), values[k], work, chain, shift=1 / float(moment))
            margin = chain.step - ROUNDING * np.abs(grid.finite_range(limits.upper)).max()
            if limits.upper_at is not None and k + 1 < len(times):
                margin += (limits.upper_at(times[k + 1]) - limits.upper) / moment * chain.inverse
            spare = limits.upper - values[k]
            found[k] = np.where(limits.fixed, spare == 0, spare < margin)
            grid.exchange(found[k])
        return {"stops": found}

    def after(self, step: RunStep) -> Array | None:
        """Stop where the solution says so. At the horizon, the terminal cost has this choice."""
        is_over = self.horizon is not None and step.t >= self.horizon * (1 - ROUNDING)
        if is_over and step.dt and self.timed and self.horizon in self.timed.times:
            return step.marked("stops", step.x, step.t * (1 - JUST_AFTER))  # Before that last jump.
        return None if is_over else step.marked("stops", step.x, step.t)
